"""Backtests of a hidden state, against the joint normal law and a filter on a mesh."""

import jax.numpy as jnp
import numpy as np
import pytest
from backtests import normal_figures
from hiding import noisy_ou, with_gaps
from numpy.testing import assert_allclose
from scipy import stats

import jaxdens as jd

NOISY, TRUTH = jd.with_noise(jd.Vasicek), dict(kappa=0.8, alpha=2.0, sigma=0.6, noise=0.3)
LAW = noisy_ou(0.5 * np.arange(60), *TRUTH.values())
VALUES = with_gaps(LAW.draw())
FIGURES = ["pit", "log_score", "crps", "quantile", "shortfall", "mean"]


def conditional(known, target, mean=LAW.mean, covariance=LAW.covariance):
    known = known[np.isfinite(VALUES[known])]
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, target])
    return mean[target] + gain @ (VALUES - mean)[known], (
        covariance[target, target] - gain @ covariance[known, target]
    ) ** 0.5


def expected(horizon, window=None, *law):
    first = lambda row: 0 if window is None else 40 + (row - 39) // 8 * 8 - window
    moments = [conditional(np.arange(first(row), row + 1), row + horizon, *law) for row in range(39, 60 - horizon)]
    return normal_figures(VALUES[39 + horizon :], *np.transpose(moments), 0.1)


def run(model=NOISY, **options):
    return jd.backtest(model, VALUES, 0.5, start=40, refit=8, probability=0.1, fixed=TRUTH, **options)


@pytest.mark.parametrize("horizon, window", [(1, None), (3, None), (2, 4)])
def test_kalman_gives_the_conditional_law(horizon, window):
    assert np.isnan(VALUES[42:]).any()
    assert_allclose(run(horizon=horizon, window=window).table[FIGURES], expected(horizon, window)[FIGURES], atol=1e-8)


def test_an_initial_law_stays_at_the_first_row_of_a_rolling_window():
    class Started(NOISY):
        def initial(self):
            return 5.0, 0.0

    options, t = dict(start=6, refit=100, window=3, probability=0.1, fixed=TRUTH), 0.5 * np.arange(8)
    decay = np.exp(-0.8 * t)
    law = 2 + 3 * decay, LAW.covariance[:8, :8] - 0.36 / 1.6 * np.outer(decay, decay)
    mean, spread = conditional(np.arange(3, 6), 6, np.r_[law[0], np.zeros(52)], law[1])
    found = jd.backtest(Started, VALUES[:8], 0.5, **options).table.iloc[0]
    assert_allclose([found["mean"], found["quantile"]], stats.norm.ppf([0.5, 0.1], mean, spread))


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 2])
@pytest.mark.parametrize(
    "method", [jd.GridFilter(), jd.Laplace(), jd.ParticleFilter(2048)], ids=lambda m: type(m).__name__
)
def test_other_filters_simulate_it(method, horizon):
    found, right = run(horizon=horizon, method=method), expected(horizon)
    for name in FIGURES:
        assert_allclose(found.table[name], right[name], atol=1e-4 + 5 * found.errors[name])
    assert max(found.errors.values()) < 0.1 and "simulated" in found.summary()


@pytest.mark.slow
def test_counts():
    class Counts(jd.Vasicek):
        def observe(self, x):
            return jd.Poisson(jnp.exp(x))

    mesh, counts, decay = np.linspace(-4, 6, 501), np.random.default_rng(0).poisson(3, 30) * 1.0, np.exp(-0.5)
    found = jd.backtest(Counts, counts, 0.5, start=20, refit=99, fixed=dict(kappa=1, alpha=1, sigma=0.7))
    kernel = stats.norm.pdf(mesh, 1 + (mesh[:, None] - 1) * decay, 0.7 * np.sqrt((1 - decay**2) / 2))
    belief = stats.norm.pdf(mesh, 1, 0.7 / 2**0.5)
    for row, count in enumerate(counts.astype(int)):
        chances = stats.poisson.pmf(np.arange(80)[:, None], np.exp(mesh)) @ belief / belief.sum()
        if row >= 20:
            own, sums = found.table.loc[row], np.cumsum(chances)
            assert own["log_score"] == pytest.approx(np.log(chances[count]), abs=1e-4)
            assert sums[count] - chances[count] - 0.02 < own["pit"] < sums[count] + 0.02
            assert own["crps"] == pytest.approx(np.sum((sums - (np.arange(80) >= count)) ** 2), abs=0.07)
        belief = belief * stats.poisson.pmf(count, np.exp(mesh)) @ kernel
