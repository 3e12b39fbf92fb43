"""Recompute the papers' tables beside their printed values.

    python benchmarks/replicate.py [TABLE ...]

Each table has a row per cell, with the `printed` and the `computed` value.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sources import VARIANCE_MODELS, method_named, reference, series

import jaxdens as jd

STARTS = np.linspace(0.02, 0.18, 9)
RATE_MODELS = {"Vasicek": jd.Vasicek(0.258, 0.0717, 0.02213), "CIR": jd.CIR(0.145, 0.0732, 0.06521)}
TABLES = {}


def table(*columns):
    def register(rows):
        @functools.wraps(rows)
        def build():
            with jax.enable_x64(True):
                return pd.DataFrame(rows(), columns=columns)

        TABLES[rows.__name__] = build
        return build

    return register


def estimates(result, printed):
    """Name, printed value, estimate and standard error of each free parameter."""
    free = result.params.drop(list(result.fixed))
    return zip(free.index, printed, free, result.std_errors[free.index], strict=True)


@table("model", "method", "cell", "printed", "computed", "std_error")
def ait_sahalia_1999_table_6():
    for row in reference("published")["ait_sahalia_6"]:
        fixed = {"rho": 1.5} if row["model"] == "NonlinearDrift" else {}
        result = jd.fit(getattr(jd, row["model"]), *series("fed_funds"), method_named(row["method"]), fixed)
        mean = ("ln L", row["mean_log_likelihood"], result.log_likelihood / result.n_transitions, np.nan)
        for cell in (*estimates(result, row["params"]), mean):
            yield row["model"], row["method"], *cell


def largest_error(model, x0, dt, method):
    """The largest absolute error in the density within six standard deviations."""
    x = x0 + model.drift(x0) * dt + model.diffusion(x0) * dt**0.5 * np.linspace(-6, 6, 1201)
    exact, approximate = (np.exp(jd.log_density(model, x, x0, dt, m)) for m in (jd.Exact(), method))
    # Towards zero the expansions diverge, at points that hold no probability.
    return float(np.nanmax(np.abs(exact - approximate)[exact > 1e-7 * exact.max()]))


@table("model", "method", "x0", "printed", "computed")
def bakshi_ju_table_1():
    methods = {"basic": jd.Hermite(standardize=False), "refined": jd.Hermite(), "enhanced": jd.Expansion(3, "density")}
    for row in reference("published")["bakshi_ju_1"]:
        for x0, printed in zip(STARTS, row["values"]):
            error = largest_error(RATE_MODELS[row["model"]], x0, 1 / 12, methods[row["method"]])
            yield row["model"], row["method"], x0, printed, error


@table("model", "method", "eta", "x0", "printed", "computed")
def bakshi_ju_table_2():
    for row in reference("published")["bakshi_ju_2"]:
        eta = jd.Hermite(standardize=row["method"] == "refined").eta(RATE_MODELS[row["model"]], STARTS, 1 / 12)
        for cell in zip(STARTS, row["values"], np.asarray(eta)[:, row["eta"]]):
            yield row["model"], row["method"], row["eta"], *cell


@table("panel", "order", "column", "printed", "computed")
def bakshi_ju_ouyang_table_1():
    stocks = [(jd.CEV(mu, 0.3 * 50 ** (1 - rho), rho), 50.0) for mu in (0.04, 0.06, 0.08) for rho in (0.5, 0.7, 0.9)]
    for row in reference("published")["bakshi_ju_ouyang_1"]:
        method = jd.Euler() if row["order"] == "Euler" else jd.Expansion(row["order"], "density")
        cases = [(RATE_MODELS["CIR"], x0) for x0 in STARTS] if row["panel"] in "AB" else stocks
        for column, (case, printed) in enumerate(zip(cases, row["values"]), 1):
            error = largest_error(*case, 1 / 12 if row["panel"] in "AC" else 1.0, method)
            yield row["panel"], row["order"], column, printed, error


@table("model", "cell", "printed", "computed", "std_error", "printed_std_error")
def bakshi_ju_ouyang_table_2():
    comparison = jd.compare([getattr(jd, name) for name in VARIANCE_MODELS], *series("vxo"), fixed={"beta0": 0})
    for row in reference("published")["bakshi_ju_ouyang_2"]:
        result = comparison.fits[row["model"]]
        for cell, error in zip(estimates(result, row["params"]), row["std_errors"]):
            yield row["model"], *cell, error
        yield row["model"], "L", row["log_likelihood"], result.log_likelihood, np.nan, np.nan
    tests = comparison.tests.set_index(["restricted", "full"])["statistic"]
    for row in reference("published")["bakshi_ju_ouyang_tests"]:
        pair = row["restricted"], row["full"]
        yield " in ".join(pair), "LR", row["statistic"], tests[pair], np.nan, np.nan


@table("estimator", "cell", "printed", "computed")
def ait_sahalia_1996_table_3():
    printed = reference("nonparametric")["table3"]
    ols, fgls = (jd.nonparametric.fit(*series("eurodollar"), estimator=name) for name in ("ols", "fgls"))
    for ours, theirs in (("alpha", "alpha"), ("kappa", "beta")):
        yield "OLS", theirs, printed["ols"][theirs]["published"], ols.params[ours]
        yield "OLS", f"t({theirs})", printed["ols"][f"t_{theirs}"]["published"], (ols.params / ols.std_errors)[ours]
        yield "FGLS", theirs, printed["fgls"]["published"][theirs], fgls.params[ours]
    for family in (jd.CIR, jd.Vasicek):
        options = dict(moments="exact", weighting="two-step", centered=False)
        model = jd.gmm.fit(family, *series("eurodollar"), **options).model
        values = printed[f"gmm_{family.__name__.lower()}"]["published"]
        for cell in zip(("alpha", "beta", "sigma2"), values, (model.alpha, model.kappa, model.sigma**2)):
            yield f"GMM {family.__name__}", *cell


@table("r", "computed", "std_error", "lower", "upper")
def ait_sahalia_1996_variance():
    """The paper draws σ² and its band, and prints no values. This has its drift, bandwidth and band."""
    result = jd.nonparametric.fit(*series("eurodollar"), "paper", fixed={"alpha": 0.084387, "kappa": 0.97788})
    return result.band(np.linspace(0.04, 0.2, 9), kind="paper").itertuples(name=None)


class OwnRate(jd.Diffusion):
    """Vasicek as a user would write it, so that nothing can take a short cut."""

    beta: float
    alpha: float
    sigma: float

    def drift(self, x):
        return self.beta * (self.alpha - x)

    def diffusion(self, x):
        return self.sigma


class OwnSquareRoot(OwnRate):
    domain = jd.POSITIVE

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)


def pricers():
    """Name, way, bond(r, maturity) and call(r, expiry, maturity, strike), at the printed parameters."""
    pricing, bind = jd.pricing, functools.partial
    for name, family, own in (("cir", jd.CIR, OwnSquareRoot), ("vasicek", jd.Vasicek, OwnRate)):
        p = reference("nonparametric")["table5"][name]["parameters"]
        values, premium = (p["beta"], p["alpha"], p["sigma2"] ** 0.5), p["lambda"]
        keyword = {"premium" if name == "cir" else "risk_price": premium}
        closed = (bind(getattr(pricing, name + f), family(*values), **keyword) for f in ("_bond", "_bond_option"))
        yield name, "closed form", *closed
        risk_price = (lambda r, k=premium / values[2]: k * jnp.sqrt(r)) if name == "cir" else premium
        yield (
            name,
            "solver",
            *(bind(f, own(*values), risk_price=risk_price) for f in (pricing.bond, pricing.bond_option)),
        )
    model = jd.nonparametric.fit(*series("eurodollar"), 0.016033, fixed={"alpha": 0.084387, "kappa": 0.97788}).model
    yield "nonparametric", "solver", *(bind(f, model, risk_price=-0.24451) for f in (pricing.bond, pricing.bond_option))


@table("model", "way", "maturity", "r", "printed", "computed")
def ait_sahalia_1996_table_5():
    printed = reference("nonparametric")["table5"]
    maturities, rates = np.array(printed["rows_maturity"]), np.array(printed["columns_r"])
    for name, way, bond, _ in pricers():
        for (i, j), price in np.ndenumerate(100 * bond(rates, maturities[:, None])):
            yield name, way, maturities[i], rates[j], printed[name]["published"][i][j], price


@table("model", "way", "r", "expiry", "strike", "printed", "computed")
def ait_sahalia_1996_table_6():
    printed = reference("nonparametric")["table6"]
    rows, ratios = np.array(printed["rows_r_expiry"]), np.array(printed["columns_strike_ratio"])
    for name, way, bond, call in pricers():
        prices = 100 * call(rows[:, :1], rows[:, 1:], 5.0, ratios * bond(rows[:, :1], 5.0))
        for (i, j), price in np.ndenumerate(prices):
            yield name, way, *rows[i], ratios[j], printed[name]["published"][i][j], price


@table("orders", "cell", "printed", "computed", "std_error", "converged")
def li_pearson_poteshman_table_1():
    truth, dt = jd.CHLS(0.063, -0.74, 0, 0, 2.11, 1.34), reference("conditional")["conventions"]["dt"]
    paths = jd.simulate(truth, jd.stationary(truth).sample(0, 1000), dt, 5504, key=1, paths=1000)
    for row in reference("published")["li_pearson_poteshman_1"]:
        fits = jd.gmm.fit_many(jd.CHLS, paths, dt, moment_order=tuple(row["orders"]))
        draws = fits.params[fits.converged]
        for cell in zip(draws.columns, row["means"], draws.mean(), draws.sem()):
            yield str(row["orders"]), *cell, len(draws)


@table("cell", "printed", "computed")
def li_pearson_poteshman_section_4():
    printed, linear = reference("conditional"), lambda x: jnp.array([1, x])
    options = dict(fixed={"alpha2": 0, "alpha3": 0}, moment_order=2, instruments=linear)
    result = jd.gmm.fit(jd.CHLS, series("eurodollar")[0], printed["conventions"]["dt"], **options)
    for cell in estimates(result, printed["section4"]["published"]):
        yield cell[:3]


@table("table", "row", "cell", "printed", "computed", "std_error", "printed_std_error")
def li_pearson_poteshman_tables_2_and_3():
    rates, printed = series("eurodollar")[0], reference("conditional")
    for name, fixed in (("table2", {}), ("table3", {"alpha2": 0, "alpha3": 0})):
        for key in ("unconditioned", "60", "40", "20", "10"):
            row, within = printed[name][key], None
            if key.isdigit():
                margin = int(key) * np.ptp(rates) / 500
                within = rates.min() - margin, rates.max() + margin
            start = jd.CHLS(*row["published"][:2], *fixed.values(), *row["published"][2:])
            result = jd.gmm.fit(start, rates, printed["conventions"]["dt"], within, fixed, restarts=0)
            for cell, error in zip(estimates(result, row["published"]), row["published_se"]):
                yield name, key, *cell, error
            if "published_J" in row:
                yield name, key, "J", row["published_J"], result.j_statistic, np.nan, np.nan


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"The tables are: {', '.join(TABLES)}")
    for name in sys.argv[1:] or TABLES:
        print(f"\n{name}\n{TABLES[name]().to_string(index=False, float_format='{:.7g}'.format, na_rep='')}", flush=True)
