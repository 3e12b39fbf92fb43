"""The laws of a reading by themselves, and what is refused before any filter runs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import Reverting

import jaxdens as jd

COUNTS, NUMBERS = np.array([0.0, 1, 2, 7, 11, 12, 13, 30]), np.array([-40.0, -1, 0.3, 2, 9])
LAWS = {
    "poisson": (lambda: jd.Poisson(6.5), stats.poisson(6.5), COUNTS),
    "negative binomial": (lambda: jd.NegativeBinomial(6.5, 2.5), stats.nbinom(2.5, 2.5 / 9), COUNTS),
    "binomial": (lambda: jd.Binomial(30, 0.3), stats.binom(30, 0.3), COUNTS),
    "student": (lambda: jd.StudentT(3.5, 1, 2), stats.t(3.5, 1, 2), NUMBERS),
    "nearly normal": (lambda: jd.StudentT(300, 1, 2), stats.t(300, 1, 2), NUMBERS),
    "normal": (lambda: jd.Normal(1, 2), stats.norm(1, 2), NUMBERS),
}


def seen_as(law):
    class Seen(Reverting):
        def observe(self, x):
            return law(x)

    return Seen


@pytest.mark.parametrize("name", LAWS)
def test_a_law_is_scipys(name, x64):
    law, peer, values = LAWS[name]
    log = peer.logpmf if values is COUNTS else peer.logpdf
    found, (below, at, above) = jax.jit(lambda: (law().log_prob(values), law()._chances(jnp.asarray(values))))()
    assert_allclose(found, log(values), rtol=1e-11)
    assert_allclose([below + at, above], [peer.cdf(values), peer.sf(values)], rtol=1e-8)
    draws = jax.jit(jax.vmap(lambda key: law().sample(key)))(jax.random.split(jax.random.key(0), 20_000))
    assert_allclose(np.mean(draws[:, None] <= values, axis=0), peer.cdf(values), atol=0.012)


_counted = jax.jit(lambda mean, size, y: (jd.Poisson(mean).log_prob(y), jd.NegativeBinomial(mean, size).log_prob(y)))


@given(st.floats(0, 15), st.floats(-1, 15), st.floats(-3, 3))
def test_large_counts_keep_their_digits_in_float32(level, size, score):
    mean, size = np.exp([level, size]).astype(np.float32)
    count = max(np.round(mean + score * np.sqrt(mean)), 0)
    mean64, size64 = float(mean), float(size)
    right = stats.poisson.logpmf(count, mean64), stats.nbinom.logpmf(count, size64, size64 / (size64 + mean64))
    assert_allclose(_counted(mean, size, count), right, atol=2e-3)


def test_large_counts_are_drawn_with_their_own_variance():
    draws = np.asarray(jd.Poisson(np.full(20_000, 4e6)).sample(jax.random.key(0)), float)
    assert abs(draws.mean() - 4e6) < 60 and draws.var() == pytest.approx(4e6, rel=0.04)


def test_a_censored_value_has_the_probability_of_its_side(x64):
    law, peer = jd.CensoredNormal(1, 2, np.log(0.7), 4), stats.norm(1, 2)
    values = np.array([-9, float(np.float32(np.log(0.7))), 0.5, 4, 70])
    right = [*[peer.logcdf(np.log(0.7))] * 2, peer.logpdf(0.5), *[peer.logsf(4)] * 2]
    assert_allclose(law.log_prob(values), right, rtol=1e-12)
    draws = jd.CensoredNormal(np.ones(20_000), 2, 0).sample(jax.random.key(0))
    assert draws.min() == 0 and np.mean(draws == 0) == pytest.approx(peer.cdf(0), abs=0.01)


def test_edges_and_invalid_arguments():
    edges = jd.Poisson(np.array([0, 0, 1, 1, -1.0])).log_prob(np.array([0, 1, 2.5, -1, 1]))
    assert_allclose(edges, [0, -np.inf, -np.inf, -np.inf, np.nan])
    sure = jd.Binomial(3, np.array([0, 1, 1, 0.5, 1.5])).log_prob(np.array([0, 3, 2, 4, 1]))
    assert_allclose(sure, [0, 0, -np.inf, -np.inf, np.nan], atol=1e-6)
    assert jax.grad(lambda rate: jd.Poisson(rate).log_prob(0))(0.0) == -1


class OwnPoisson:
    def __init__(self, rate):
        self.rate = rate

    def log_prob(self, value):
        return jax.scipy.stats.poisson.logpmf(value, self.rate)


@pytest.mark.parametrize(
    ("law", "value", "message"),
    [
        (lambda x: jd.Poisson(jnp.exp(x)), 2.5, "Poisson gives only whole numbers"),
        (lambda x: jd.NegativeBinomial(jnp.exp(x), 3), -1, "from 0 up"),
        (lambda x: jd.Binomial(20, jax.nn.sigmoid(x)), 21, "to its count"),
        (lambda x: dist.Poisson(jnp.exp(x)), 2.5, "Poisson gives only"),
        (lambda x: dist.Gamma(2.0, jnp.exp(x)), -3, "Gamma gives only"),
        (lambda x: OwnPoisson(jnp.exp(x)), -2, "OwnPoisson gives no such"),
    ],
)
def test_a_value_that_the_law_cannot_give_is_refused_with_its_row(law, value, message):
    counts = pd.Series(np.arange(12.0) % 5 + 1, pd.date_range("2020-01-01", periods=12, freq="MS"))
    counts.iloc[[3, 7]] = np.nan, value
    with pytest.raises(jd.DataError, match=f"{value} at 2020-08-01.*{message}"):
        jd.fit(seen_as(law), counts)
    with pytest.raises(jd.DataError, match=f"{value} at position 7.*{message}"):
        jd.log_likelihood(seen_as(law)(1, 0, 1), counts.to_numpy(), 1.0)


@pytest.mark.parametrize(
    ("law", "method", "message"),
    [
        (lambda x: jd.Poisson(jnp.exp(x)), jd.Kalman(), "readings are not normal. Use method=jd.GridFilter"),
        (lambda x: jd.Poisson, jd.Auto(), "or else a law such as|Or else a law such as"),
        (lambda x: [jd.Poisson(x), x], jd.Auto(), "a law or a pair for each column"),
        (lambda x: jd.Poisson(x * jnp.ones((2, 2))), jd.Auto(), r"Poisson of shape \(2, 2\)"),
        (lambda x: jd.StudentT(jnp.ones(3), x * jnp.ones(2), 1), jd.Auto(), "one entry for each column"),
    ],
)
def test_a_law_that_is_miswritten_is_refused(law, method, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.fit(seen_as(law), np.arange(12.0) % 5, 1.0, method)


def test_a_joint_law_takes_whole_rows():
    values = np.random.default_rng(0).normal(size=(12, 2))
    values[4, 1] = np.nan
    with pytest.raises(jd.DataError, match="joint law.*position 4"):
        jd.fit(seen_as(lambda x: dist.MultivariateNormal(jnp.stack([x, -x]), jnp.eye(2))), values, 1.0)


def test_a_law_that_cannot_be_drawn_from_says_so():
    with pytest.raises(jd.ModelError, match="OwnPoisson has only log_prob.*sample"):
        jd.simulate(seen_as(lambda x: OwnPoisson(jnp.exp(x)))(1, 0, 1), 0.0, 1.0, 3, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": "gamma(x)"}, r"not one of normal\(loc, scale\)"),
        ({"observe": "poisson(x, 1)"}, "not one of"),
        ({"observe": "poisson(__import__('os'))"}, "not allowed"),
        ({"initial": (0, 1)}, "initial goes with observe"),
        ({"observe": "poisson(exp(x))", "initial": ("x", 1)}, "cannot depend on the state"),
        ({"observe": "poisson(observe)"}, "cannot name a parameter"),
    ],
)
def test_a_formula_for_readings_is_checked(options, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.from_formulas("-kappa*x", "sigma", **options)
