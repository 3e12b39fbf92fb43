"""Every public function in JAX's default float32, before and after those that switch to float64 on the host."""

import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sources import reference
from support import ou_mle, ou_path

import jaxdens as jd
from jaxdens import conditional, gmm, nonparametric, plot, pricing

K, A, S, R = 0.5, 0.06, 0.02, 0.05
MODEL, STOCK, BOX = jd.Vasicek(K, A, S), jd.GBM(0.05, 0.2), (300.0, 800.0)
PATH = ou_path(200, K, A, S, dt=0.25)


def law(t, x0=R, forward=False, values=(K, A, S)):
    """Of the rate, if `forward` under the measure of the bond that matures then."""
    k, a, s = values
    mean = a + (x0 - a) * np.exp(-k * t) - forward * (s / k * np.expm1(-k * t)) ** 2 / 2
    return stats.norm(mean, s * np.sqrt(-np.expm1(-2 * k * t) / 2 / k))


def bond(t, r=R):
    b = -np.expm1(-K * t) / K
    return np.exp((A - S**2 / 2 / K**2) * (b - t) - S**2 * b**2 / 4 / K - b * r)


def worth(payoff, t=1.0):
    z = np.linspace(-8, 8, 4001)
    return bond(t) * np.trapezoid(payoff(law(t, forward=True).ppf(0.5) + law(t).std() * z) * stats.norm.pdf(z), z)


def stream(flow):
    return integrate.fixed_quad(np.vectorize(lambda u: 2 * u * worth(flow, u**2)), 0, 1, n=20)[0]


def on_a_stock(name, key, *arguments):
    row = reference("conditional")["gbm"][key][0]
    call = lambda function: lambda: function(STOCK, *(float(row[a]) for a in arguments), *BOX)
    return {f: (call(f), row["value"], 5e-3) for f in (getattr(conditional, p + name) for p in ("", "gbm_"))}


def killed(x, x0, t):
    """The density of Brownian motion that has stayed above zero."""
    return stats.norm(x0, t**0.5).pdf(x) - stats.norm(-x0, t**0.5).pdf(x)


def pure_calls():
    """For each function a call, the right value and a relative tolerance."""
    call, alive = worth(lambda r: np.maximum(bond(4.0, r) - 0.79, 0)), lambda x, t: 2 * stats.norm.cdf(x / t**0.5) - 1
    cir, table = reference("nonparametric")["table5"]["cir"], reference("nonparametric")["table6"]
    p, (r, expiry), walk = cir["parameters"], table["rows_r_expiry"][0], jd.Merton(0.0, 1.0)
    root, strike = jd.CIR(p["beta"], p["alpha"], p["sigma2"] ** 0.5), table["columns_strike_ratio"][0]
    first = reference("nonparametric")["table5"]
    return {
        jd.log_density: (lambda: jd.log_density(MODEL, 0.06, R, 3.0, jd.Kolmogorov()), law(3).logpdf(0.06), 1e-3),
        jd.log_likelihood: (
            lambda: jd.log_likelihood(MODEL, PATH, 0.25),
            law(0.25, PATH[:-1]).logpdf(PATH[1:]).sum(),
            1e-4,
        ),
        jd.coefficients: (lambda: jd.coefficients(jd.Merton(0.6, 2.0), 0.3, 0.0, 1)[-1], -0.045, 1e-3),
        jd.cdf: (lambda: jd.cdf(MODEL, 0.04, R, 3.0), law(3).cdf(0.04), 1e-3),
        jd.quantile: (lambda: jd.quantile(MODEL, 0.9, R, 3.0), law(3).ppf(0.9), 1e-3),
        jd.conditional_moment: (lambda: jd.conditional_moment(MODEL, jnp.square, R, 0.1), law(0.1).moment(2), 1e-4),
        jd.mean_and_variance: (lambda: jnp.array(jd.mean_and_variance(MODEL, R, 0.1)), law(0.1).stats(), 1e-3),
        jd.simulate: (
            lambda: jd.simulate(jd.CKLS(K, A, 0.1, 1.0), R, 1.0, 1, 0, 4000)[:, 1].mean(),
            law(1).mean(),
            0.01,
        ),
        jd.mle: (lambda: jd.mle(MODEL, PATH, 0.25, jd.Exact()).model.kappa, ou_mle(PATH, 0.25)[0], 0.01),
        pricing.bond: (lambda: pricing.bond(MODEL, R, 5.0), bond(5), 1e-4),
        pricing.vasicek_bond: (lambda: pricing.vasicek_bond(MODEL, R, 5.0), bond(5), 1e-5),
        pricing.yield_curve: (lambda: pricing.yield_curve(MODEL, R, 1 / 365), -365 * np.log(bond(1 / 365)), 2e-5),
        pricing.coupon_bond: (
            lambda: pricing.coupon_bond(MODEL, R, 1.0, 0.06),
            1.03 * bond(1) + 0.03 * bond(0.5),
            1e-4,
        ),
        pricing.bond_option: (lambda: pricing.bond_option(MODEL, R, 1.0, 5.0, 0.79), call, 3e-3),
        pricing.vasicek_bond_option: (lambda: pricing.vasicek_bond_option(MODEL, R, 1.0, 5.0, 0.79), call, 1e-3),
        pricing.cir_bond: (
            lambda: 100 * pricing.cir_bond(root, first["columns_r"][0], first["rows_maturity"][0], p["lambda"]),
            cir["recomputed"][0][0],
            1e-5,
        ),
        pricing.cir_bond_option: (
            lambda: (
                100
                * pricing.cir_bond_option(
                    root, r, expiry, 5, strike * pricing.cir_bond(root, r, 5, p["lambda"]), "call", p["lambda"]
                )
            ),
            table["cir"]["recomputed"][0][0],
            1e-3,
        ),
        pricing.price: (lambda: pricing.price(MODEL, R, 1.0, jnp.square), worth(np.square), 1e-3),
        pricing.monte_carlo: (lambda: pricing.monte_carlo(MODEL, R, 1.0, jnp.square).price, worth(np.square), 0.015),
        pricing.cap: (lambda: pricing.cap(MODEL, R, 1.0, R), stream(lambda r: np.maximum(r - R, 0)), 1e-3),
        pricing.floor: (lambda: pricing.floor(MODEL, R, 1.0, R), stream(lambda r: np.maximum(R - r, 0)), 1e-3),
        pricing.swap: (lambda: pricing.swap(MODEL, R, 1.0, 0.04), stream(lambda r: r - 0.04), 1e-3),
        pricing.swap_rate: (lambda: pricing.swap_rate(MODEL, R, 1.0), (1 - bond(1)) / stream(np.ones_like), 1e-3),
        pricing.yield_option: (
            lambda: pricing.yield_option(MODEL, R, 1.0, 2.0, R),
            worth(lambda r: np.maximum(-np.log(bond(2, r)) / 2 - R, 0)),
            3e-3,
        ),
        pricing.european: (lambda: pricing.european(STOCK, 100.0, 1.0, 100.0, 0.05), 10.450584, 1e-4),
        **on_a_stock("survival", "survival", "x", "tau"),
        **on_a_stock("drift", "conditioned_drift", "x", "tau"),
        **on_a_stock("expected_change", "conditioned_expected_change", "x", "dt", "tau"),
        **on_a_stock("bridge_survival", "bridge_survival", "y", "x", "dt"),
        conditional.log_survival: (lambda: conditional.log_survival(walk, 0.5, 2.0, 0.0), np.log(alive(0.5, 2)), 1e-3),
        conditional.log_density: (
            lambda: conditional.log_density(walk, 0.7, 0.5, 1.0, 2.0, 0.0),
            np.log(killed(0.7, 0.5, 1) * alive(0.7, 1) / alive(0.5, 2)),
            1e-3,
        ),
        conditional.simulate: (
            lambda: conditional.simulate(walk, 0.5, 1.0, 1, 0, 0.0, paths=4000)[:, 1].mean(),
            0.5 / alive(0.5, 1),
            0.03,
        ),
    }


def host_calls(folder):
    """Runs the functions that compute in float64 whatever the setting, and returns them."""
    used = set()

    def run(function, *arguments, **options):
        used.add(function)
        return function(*arguments, **options)

    (folder / "rates.csv").write_text("\n".join(["rate", *map(str, PATH)]))
    data, best = run(jd.read_series, folder / "rates.csv"), ou_mle(PATH, 0.25)
    result, held = run(jd.fit, jd.Vasicek, data, 0.25), jd.fit(jd.Vasicek, data, 0.25, fixed={"kappa": K})
    result.save(folder / "fit.json")
    own = run(jd.from_formulas, "kappa*(alpha-x)", "sigma")
    for other in (
        run(jd.load, folder / "fit.json"),
        run(jd.fit_many, own, [PATH], 0.25)[0],
        run(jd.select_order, jd.Vasicek, PATH, 0.25),
        jd.fit(jd.Vasicek, run(jd.compress, PATH, 0.25)),
        jd.fit(jd.Vasicek, run(jd.shard, PATH, 0.25)),
    ):
        assert_allclose(other.params, best, rtol=3e-3)
    steps = law(0.25, PATH[:-1], values=best)
    assert_allclose(run(jd.residuals, result)["uniform"], steps.cdf(PATH[1:]), atol=1e-4)
    assert_allclose(
        run(jd.forecast, result, 1).iloc[0], law(0.25, PATH[-1], values=best).ppf([0.5, 0.025, 0.975]), 1e-4
    )
    assert run(jd.stationary, MODEL).variance == pytest.approx(S**2 / 2 / K, rel=1e-5)
    for test in (run(jd.lr_test, held, result), run(jd.score_test, held), run(jd.specification_test, result)):
        assert test.p_value > 0.01
    assert run(jd.compare, [jd.Merton, jd.Vasicek], PATH, 0.25).table["aic"].idxmin() == "Vasicek"
    for low, high in (run(jd.profile_interval, result, "sigma"), run(jd.bootstrap, result, 40).conf_int().loc["sigma"]):
        assert low < S < high < 1.3 * low
    methods = run(jd.compare_methods, result)
    assert methods.params.loc["kappa", "Euler"] == pytest.approx(-np.expm1(-best[0] / 4) * 4, rel=1e-4)
    assert run(plot.shifts, methods).containers[0][0].get_width() == methods.shifts.loc["kappa", "Euler"]
    replay = run(jd.backtest, jd.Vasicek, PATH, 0.25, start=150, refit=99)
    quantiles = law(0.25, PATH[149:-1], values=ou_mle(PATH[:150], 0.25)).ppf(0.01)
    assert_allclose(run(plot.backtest, replay, centred=False).lines[1].get_ydata(), quantiles, atol=1e-6)
    assert float(run(jd.summary_table, [result]).to_frame().loc["sigma"].item()) == pytest.approx(best[2], rel=3e-3)
    spiked = jd.fit(jd.MertonJump, PATH + 0.2 * (np.arange(201) // 20) ** 1.5, 0.25)
    assert run(jd.jump_test, spiked, 4).p_value == 0.2
    found = run(pricing.calibrate_risk_price, MODEL, R, [5.0], [-np.log(bond(5)) / 5])
    assert abs(found.scale) < 1e-5

    moments = run(gmm.fit, jd.Vasicek, PATH, 0.25)
    assert moments.params["kappa"] == pytest.approx(-np.expm1(-best[0] / 4) * 4, rel=0.1)
    assert_allclose(run(gmm.fit_many, jd.Vasicek, [PATH], 0.25).params.iloc[0], moments.params, rtol=1e-3)
    assert run(gmm.difference_test, gmm.fit(jd.Vasicek, PATH, 0.25, fixed={"alpha": A}), moments).p_value > 0.01
    width = run(nonparametric.select_bandwidth, PATH, "silverman")
    assert run(nonparametric.density, PATH, A, width) == pytest.approx(stats.norm(PATH, width).pdf(A).mean(), rel=1e-3)
    curve = run(nonparametric.fit, PATH, 0.25)
    assert_allclose(curve.params, best[:2], rtol=1e-4)
    assert run(nonparametric.stanton, PATH, 0.25, [A]).iloc[0, 1] == pytest.approx(S**2, rel=0.3)
    pull = run(nonparametric.bootstrap, curve, lambda model: model.drift(0.0) - model.drift(1.0), 10, 50)
    assert pull.params[0] == pytest.approx(best[0], rel=1e-4)
    run(plot.report, result, folder / "report.html"), run(plot.drifts, {"fit": result})
    pair = jd.fit(jd.Linear, np.c_[PATH, PATH[::-1]], 0.25, jd.Euler())
    assert_allclose(run(plot.phase, pair).lines[0].get_xdata(), PATH)
    noisy = jd.fit(run(jd.with_noise, jd.Vasicek), PATH, 0.25, fixed={"noise": 1e-7})
    assert type(run(jd.state_model, noisy.model)) is jd.Vasicek
    assert_allclose(
        [noisy.states()["smoothed", "mean"], run(plot.states, noisy).lines[1].get_ydata()], [PATH] * 2, atol=1e-6
    )
    levels = np.array([[-1.2, -0.9], [0.1, 0.4], [0.8, 1.1], [2.3, 1.7]])  # a one-way layout, once the state is quiet
    held = {"kappa": 1, "sigma": 1e-6, "noise": 0.2}
    mixed = jd.fit(run(jd.with_effects, type(noisy.model), "alpha"), levels, 1.0, fixed=held)
    means, between = levels.mean(axis=1), levels.mean(axis=1).var() - 0.2**2 / 2
    assert_allclose(mixed.params[["alpha", "sd_alpha"]], [means.mean(), between**0.5], rtol=1e-3)
    shrunk = means.mean() + between / means.var() * (means - means.mean())
    assert_allclose([ax.lines[1].get_ydata()[0] for ax in run(plot.units, mixed)], shrunk, atol=1e-3)
    assert_allclose(run(plot.predictive_check, mixed).lines[2].get_ydata(), np.median(levels))
    (kappa, alpha, sigma), decay = best, np.exp(-best[0] / 4)
    scores = (PATH[1:] - alpha - decay * (PATH[:-1] - alpha)) / (sigma * np.sqrt((1 - decay**2) / (2 * kappa)))
    curves = {
        plot.series: (0, lambda t: PATH),
        plot.drift: (1, lambda x: kappa * (alpha - x)),
        plot.diffusion: (0, lambda x: sigma + 0 * x),
        plot.stationary: (0, stats.norm(alpha, sigma / np.sqrt(2 * kappa)).pdf),
        plot.residuals: (0, lambda normal: np.sort(scores)),
        plot.forecast: (1, lambda t: alpha + (PATH[-1] - alpha) * np.exp(-kappa * t)),
    }
    for function, (line, expected) in curves.items():
        x, y = run(function, result).lines[line].get_xydata().T
        assert_allclose(y, expected(x), atol=2e-3 * abs(y).max(), err_msg=function.__name__)
    assert {"Series", "Drift", "Diffusion", "Forecast"} <= {ax.get_title() for ax in run(plot.overview, result).axes}
    plt.close("all")
    return used


def check(functions=None):
    for function, (call, expected, tolerance) in pure_calls().items():
        if functions is None or function in functions:
            assert (value := call()).dtype == np.float32, function
            assert_allclose(value, expected, rtol=tolerance, err_msg=str(function))


@pytest.mark.slow
def test_solvers_after_a_forecast():
    jd.forecast(jd.fit(jd.Vasicek, PATH, 0.25))
    check({jd.cdf, jd.log_density, pricing.yield_curve})


@pytest.mark.slow
def test_every_function_before_and_after_the_hosts(tmp_path):
    """JAX keeps a constant in the width in which it first met it, until its caches are cleared."""
    jax.clear_caches()
    check()
    used = host_calls(tmp_path)
    jax.clear_caches()
    host_calls(tmp_path)
    check()
    modules = (jd, conditional, gmm, nonparametric, plot, pricing)
    public = {f for module in modules for name in module.__all__ if inspect.isroutine(f := getattr(module, name))}
    assert public - used - set(pure_calls()) == {jd.param} and not jax.config.jax_enable_x64
