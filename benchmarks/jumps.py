"""Seeded studies of models with jumps.

python benchmarks/jumps.py [STUDY ...]
"""

import warnings

import jax
import numpy as np
import pandas as pd
from affine_jumps import exact_log_density
from heston import heston_log_density
from monte_carlo import run
from sources import series

import jaxdens as jd

jax.config.update("jax_enable_x64", True)
MERTON = jd.MertonJump(0.1, 0.15, 20.0, -0.01, 0.03)


def _random_models(random, dt):
    """With 0.003 to 5 jumps in a step, of 0.5 to 20 times the noise's size."""
    between = lambda low, high: float(np.exp(random.uniform(np.log(low), np.log(high))))
    rate, kappa, size = between(0.003, 5) / dt, between(0.1, 5), between(0.5, 20) * dt**0.5
    yield jd.MertonJump(0.1, 0.2, rate, 0.2 * size * random.normal(), 0.2 * size), 0.0
    yield jd.Kou(0.1, 0.2, rate, random.uniform(0.1, 0.9), 0.2 * size, 0.2 * size * between(0.5, 2)), 0.0
    yield jd.VasicekJump(kappa, 1.0, 0.5, rate, 0.5 * size * random.normal(), 0.5 * size), random.uniform(0, 2)
    yield jd.CIRJump(kappa, 0.06, 0.1 * kappa**0.5, rate, 0.025 * kappa**0.5 * size), between(0.02, 0.15)


def densities(draws=25):
    """Errors against Fourier inversion, at seven ranks of 4,000 simulated moves from the least to the greatest."""
    random, rows = np.random.default_rng(0), []
    for step, dt in (("day", 1 / 252), ("month", 1 / 12)):
        for key in range(draws):
            for model, x0 in _random_models(random, dt):
                x = np.sort(jd.simulate(model, x0, dt, 1, key, 4000)[:, 1])[[0, 40, 800, 2000, 3200, 3960, -1]]
                with warnings.catch_warnings(record=True, action="always") as raised:
                    error = float(max(abs(jd.log_density(model, x, x0, dt) - exact_log_density(model, x, x0, dt))))
                rows.append((type(model).__name__, step, error, bool(raised), 0 if raised else error))
    table = pd.DataFrame(rows, columns="model step error warned quiet".split()).fillna(np.inf)
    summaries = {"median": ("error", "median"), "worst": ("error", "max"), "worst_unwarned": ("quiet", "max")}
    return table.groupby(["model", "step"], as_index=False).agg(**summaries, warned=("warned", "sum"))


def coverage():
    """How often `conf_int` holds the truth, among the fits from the automatic start that converge."""
    rows = []
    for truth, x0, dt, steps, paths in (
        (MERTON, 0.0, 1 / 252, 2520, 1000),
        (MERTON, 0.0, 1 / 252, 252, 1000),
        (jd.VasicekJump(3.0, 1.0, 0.5, 6.0, 0.1, 0.3), 1.2, 1 / 252, 2520, 400),
        (jd.Kou(0.1, 0.15, 10.0, 0.3, 0.02, 0.04), 0.0, 1 / 252, 2520, 100),
        (jd.CIRJump(0.8, 0.05, 0.1, 2.0, 0.015), 0.09, 1 / 52, 1000, 100),
    ):
        fits = (jd.fit(type(truth), path, dt) for path in np.asarray(jd.simulate(truth, x0, dt, steps, 1, paths)))
        ends, true = np.array([fit.conf_int() for fit in fits if fit.converged]), np.array(jax.tree.leaves(truth))
        shares = ((ends[..., 0] < true) & (true < ends[..., 1])).mean(axis=0)
        covered = ", ".join(f"{name} {share:.0%}" for name, share in zip(vars(truth), shares))
        rows.append((type(truth).__name__, round(steps * dt), f"{len(ends)} of {paths}", covered))
    return pd.DataFrame(rows, columns="model years converged coverage".split())


def testing(paths=200):
    """How often `jump_test`, with 19 replications, rejects at 5% on two years of daily data. And χ², were it used."""
    rows = []
    for rate in (0.0, 2.0):
        data = np.asarray(jd.simulate(jd.MertonJump(0.1, 0.15, rate, -0.01, 0.03), 0.0, 1 / 252, 504, 2, paths))
        tests = [jd.jump_test(jd.fit(jd.MertonJump, path, 1 / 252), 19, key) for key, path in enumerate(data)]
        rejected = np.mean([(test.p_value <= 0.05, test.statistic > 7.815) for test in tests], axis=0)
        rows.append((rate, *rejected))
    return pd.DataFrame(rows, columns=["rate", "bootstrap", "chi-square"])


def bates():
    """The fit to the S&P 500 and the VIX against the exact law. The distance is one Newton step, in standard errors."""
    values, dt = series("spx_vix")[0].to_numpy(), 1 / 252

    def exact(theta):
        heston, jumps = jd.Heston(*theta[:6]), (theta[6], 0, *theta[7:])
        return sum(heston_log_density(heston, x, x0, dt, jumps) for x, x0 in zip(values[1:], values[:-1]))

    fit = jd.fit(jd.Bates, values, dt)
    centre, root = fit.params.to_numpy(), np.linalg.cholesky(fit.covariance)
    value = exact(centre)
    step = root @ [(exact(centre + 1e-3 * axis) - value) / 1e-3 for axis in root.T]
    found = fit.log_likelihood - value, fit.truncation_error, np.max(abs(step / fit.std_errors))
    return pd.DataFrame([found], columns=["error", "estimated", "distance"])


if __name__ == "__main__":
    run(densities, coverage, testing, bates)
