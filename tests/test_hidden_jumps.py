"""Jumps behind a hidden state, on a grid."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from readings import Leaping, exact_bates_likelihood, leaping_on, on_a_mesh
from scipy import linalg, stats
from sources import reference, series
from test_readings import require_reference

import jaxdens as jd

slow = pytest.mark.slow
CASE, MESH = reference("readings")["jumping_fit"], np.linspace(-7, 7, 1001)
MODEL, VALUES = Leaping(**CASE["params"]), np.array(CASE["series"][:150])
VALUES[[20, 21, 63, 100]] = np.nan


def by_mesh(kernel, values, noise, first=stats.norm(0, 0.5), x=MESH):
    seen = np.where(np.isnan(values)[:, None], 1, stats.norm(x, noise).pdf(values[:, None]))
    return *on_a_mesh(first.pdf(x) * np.gradient(x), kernel, seen), seen


@functools.cache
def exactly():
    """The log-likelihood, the predicted and the smoothed masses, and each step's probability of a jump."""
    kernel, calm = leaping_on(
        MESH, MODEL.kappa, MODEL.sigma, MODEL.rate, lambda u: np.exp(-((u * MODEL.std) ** 2) / 2), 0.1
    )
    total, ahead, smoothed, seen = by_mesh(kernel, VALUES, MODEL.noise)
    filtered = ahead * seen / np.sum(ahead * seen, axis=1, keepdims=True)
    return total, ahead, smoothed, 1 - np.sum(smoothed[1:] * (filtered[:-1] @ calm) / (ahead[1:] + 1e-300), axis=1)


@functools.cache
def held(method=jd.Auto()):
    return jd.fit(MODEL, VALUES, 0.1, method, CASE["params"])


@slow
def test_the_reference_fit():
    require_reference(jd.fit(Leaping, np.array(CASE["series"]), CASE["dt"]), CASE, 0.05)


def test_the_likelihood_with_gaps_is_within_its_estimated_error():
    assert abs(held().log_likelihood - exactly()[0]) < held().truncation_error < 0.01


@slow
@pytest.mark.parametrize("method", [jd.Auto(), jd.GridFilter(128, 2)], ids=["whole steps", "sub-steps"])
def test_each_steps_probability_of_a_jump(method):
    assert_allclose(held(method).jumps(), exactly()[3], atol=2e-3)


@slow
def test_states_and_residuals():
    _, ahead, smoothed, _ = exactly()
    assert_allclose(held().states()["smoothed", "mean"], smoothed @ MESH, atol=1e-3)
    right = np.sum(ahead * stats.norm(MESH, MODEL.noise).cdf(VALUES[:, None]), axis=1)[1:]
    assert_allclose(jd.residuals(held())["normal"], stats.norm.ppf(right), atol=0.01)


@slow
@pytest.mark.optimised
def test_particles_agree_within_their_error():
    result = held(jd.ParticleFilter(8192, 1))
    assert abs(result.log_likelihood - exactly()[0]) < result.truncation_error < 0.5
    with pytest.warns(jd.AccuracyWarning, match="probabilities are rough"):
        misses = abs((chances := result.jumps()) - exactly()[3])
    assert misses.mean() < 0.01 and misses.max() < 3 * chances.attrs["error"]
    assert np.mean(abs(result.states()["smoothed", "mean"] - exactly()[2] @ MESH)) < 0.01


@slow
def test_sizes_that_are_not_normal(x64):
    class Lopsided(Leaping):
        def jumps(self, x):
            return jd.DoubleExponentialJumps(self.rate, 0.3, self.std, 0.4)

    kernel = leaping_on(MESH, 1, 0.5, 2, lambda u: 0.3 / (1 - 0.7j * u) + 0.7 / (1 + 0.4j * u), 0.1)[0]
    found = jd.log_likelihood(Lopsided(1, 0.5, 2, 0.7, 0.09), VALUES, 0.1)
    assert found == pytest.approx(by_mesh(kernel, VALUES, 0.09)[0], abs=0.02)


@slow
def test_a_nonlinear_positive_state_whose_rate_depends_on_it():
    """The reference is the exponential of the generator, by differences."""

    class Excited(jd.CIR):
        def drift(self, x):
            return self.kappa * (self.alpha - x) - 0.2 * x**2

        def jumps(self, x):
            return jd.ExponentialJumps(1 + x, 0.5)

        def observe(self, x):
            return x, 0.08

        def initial(self):
            return 1.0, 0.04

    (x, h), model = np.linspace(0.01, 10, 1000, retstep=True), Excited(2.0, 0.8, 0.5)
    values = np.asarray(jd.simulate(model, 1.0, 0.1, 99, 0).observations, float)
    drift, half, gaps = model.drift(x) / 2 / h, model.sigma**2 * x / 2 / h**2, x - x[:, None]
    rates = np.diag((half + drift)[:-1], 1) + np.diag((half - drift)[1:], -1)
    rates += (1 + x[:, None]) * np.where(gaps > 0, 2 * h * np.exp(-2 * abs(gaps)), 0)
    right = by_mesh(linalg.expm((rates - np.diag(rates.sum(axis=1))) * 0.1), values, 0.08, stats.norm(1, 0.2), x)[0]
    result = jd.fit(model, values, 0.1, fixed=dict(kappa=2.0, alpha=0.8, sigma=0.5))
    assert abs(result.log_likelihood - right) < min(result.truncation_error + 0.01, 0.05)


@slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxdens.TruncationWarning")
def test_volatility_with_jumps_finds_the_higher_of_its_optima_on_the_index():
    result = jd.fit(jd.StochasticVolatilityJump, series("spx_vix")[0]["log_price"], 1 / 252)
    rare = jd.StochasticVolatilityJump(-0.072, 5.29, 8.55, 0.0294, 0.6, -0.798, 0.257, -0.0277, 0.0042)
    assert result.converged and result.truncation_error < 1
    with pytest.warns(jd.AccuracyWarning):
        assert result.log_likelihood > jd.log_likelihood(rare, series("spx_vix")[0]["log_price"], 1 / 252) + 30


@slow
@pytest.mark.optimised
def test_volatility_with_jumps_recovers_known_parameters():
    truth = jd.StochasticVolatilityJump(0.05, 1.0, 5.0, 0.04, 0.4, -0.6, 6.0, -0.03, 0.04)
    path, prices = (np.asarray(a, float) for a in jd.simulate(truth, None, 1 / 252, 2500, 1))
    result = jd.fit(jd.StochasticVolatilityJump, prices, 1 / 252)
    assert result.converged and ((result.params - pd.Series(vars(truth))) / result.std_errors).abs().max() < 3
    chances, leaps = result.jumps().to_numpy(), abs(np.diff(prices)) > 6 * np.sqrt(path[:-1, 1] / 252)
    assert leaps.sum() > 5 and chances[leaps].min() > 0.5
    # At the optimum the expected jumps are the rate's. A step may hold two, but has a probability of at most 1.
    hazard = result.params["rate"] / 252
    assert hazard * (1 - hazard) < chances.mean() < hazard
    assert np.corrcoef(result.states()["smoothed", "mean", "variance"], path[:, 1])[0, 1] > 0.8
    assert jd.residuals(result)["normal"].std() == pytest.approx(1, abs=0.03)
    found = jd.log_likelihood(truth, prices[:120], 1 / 252)
    assert found == pytest.approx(exact_bates_likelihood(truth, prices[:120], 1 / 252, 70, 100), abs=0.01)


def test_what_does_not_take_hidden_jumps_says_so():
    class Both(jd.StochasticVolatilityJump):
        def drift(self, x):
            return jnp.array([-x[0], self.kappa * (self.theta - x[1])])

        def initial(self):
            return jnp.array([0, 0.04]), 1e-4

    for call, message in (
        (lambda: jd.fit(Leaping, VALUES, 0.1, jd.Laplace()), "its state jumps. Use method=jd.GridFilter"),
        (lambda: jd.fit(Leaping, VALUES, 0.1, jd.Euler()), "Euler's steps with jumps"),
        (lambda: jd.fit(jd.with_noise(jd.Kou), VALUES, 0.1, jd.ParticleFilter()), "jumps are not normal"),
        (lambda: jd.fit(Both, VALUES, 0.1, jd.GridFilter()), "nothing depends. Use method=jd.ParticleFilter"),
        (lambda: jd.jump_test(held()), "AIC"),
    ):
        with pytest.raises(jd.ModelError, match=message):
            call()
