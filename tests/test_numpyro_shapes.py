"""NumPyro's contract for a distribution: batches, events, validation and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hiding import noisy_ou
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import jaxdens as jd
from jaxdens.numpyro import Observations, Path, Transition

EULER, WEIGHTS, SIGMAS = jd.Euler(), np.array([0.1, -1.0, 0.3]), np.array([0.5, 1.0, 2.0])


class Undeclared(jd.Diffusion):
    weights: jax.Array
    sigma: float = jd.param(lower=0)

    def drift(self, x):
        return jnp.polyval(self.weights, x)

    def diffusion(self, x):
        return self.sigma


class Declared(Undeclared):
    weights: jax.Array = jd.param(shape=(3,))


def euler(x, x0, drift, sigma):
    return stats.norm(x0 + 0.1 * drift, sigma * 0.1**0.5).logpdf(x)


def test_a_vector_as_long_as_the_plate_is_shared():
    step = Transition(Declared(WEIGHTS, SIGMAS), 0.4, 0.1, EULER)
    assert step.batch_shape == (3,)
    assert_allclose(step.log_prob(0.5), euler(0.5, 0.4, np.polyval(WEIGHTS, 0.4), SIGMAS), rtol=1e-5)
    rows = np.array([WEIGHTS, -WEIGHTS])
    expected = euler(0.5, 0.4, np.polyval(rows.T, 0.4), 1.0)
    assert_allclose(Transition(Declared(rows, 1.0), 0.4, 0.1, EULER).log_prob(0.5), expected, rtol=1e-5)


def test_an_undeclared_vector_is_refused_only_beside_a_batch():
    assert Transition(Undeclared(WEIGHTS, 1.0), np.zeros(3), 0.1).batch_shape == (3,)
    assert Transition(Undeclared(WEIGHTS, 1.0), 0.0, 0.1).batch_shape == ()
    with pytest.raises(jd.ModelError, match=r"jd.param\(shape="):
        Transition(Undeclared(WEIGHTS, SIGMAS), 0.4, 0.1)
    with pytest.raises(jd.ModelError, match="shape"):
        Declared(np.zeros(4), 1.0)


def test_nested_plates():
    paths = np.random.default_rng(0).normal(size=(2, 3, 5))

    def model():
        with numpyro.plate("columns", 3):
            sigma = numpyro.sample("sigma", dist.Uniform(0, 3).mask(False))
            with numpyro.plate("rows", 2):
                kappa = numpyro.sample("kappa", dist.Uniform(0, 9).mask(False))
                numpyro.sample("x", Path(jd.Vasicek(kappa, 0, sigma), paths[..., 0], 0.1, 4, EULER), obs=paths[..., 1:])

    kappa = np.arange(1.0, 7).reshape(2, 3)
    expected = euler(paths[..., 1:], paths[..., :-1], -kappa[..., None] * paths[..., :-1], SIGMAS[:, None]).sum()
    found = jax.jit(lambda values: log_density(model, (), {}, values)[0])({"kappa": kappa, "sigma": SIGMAS})
    assert found == pytest.approx(expected, rel=1e-5)
    draws = Path(jd.Vasicek(kappa, 0, SIGMAS), 0.0, 0.1, 4).expand((5, 2, 3)).sample(jax.random.key(0), (7,))
    assert draws.shape == (7, 5, 2, 3, 4) and len(np.unique(draws)) > 800


def test_under_vmap_and_scan():
    make = lambda sigma: Transition(jd.Vasicek(2.0, 0, sigma), 0.4, 0.1, EULER)
    expected, stacked = euler(0.5, 0.4, -0.8, SIGMAS), jax.vmap(make)(SIGMAS)
    assert_allclose(jax.vmap(lambda sigma: make(sigma).log_prob(0.5))(SIGMAS), expected, rtol=1e-5)
    assert_allclose(stacked.log_prob(0.5), expected, rtol=1e-5)
    assert_allclose(jax.vmap(lambda step: step.log_prob(0.5))(stacked), expected, rtol=1e-5)
    assert jax.vmap(make(1.0).sample)(jax.random.split(jax.random.key(0), 4)).shape == (4,)
    path = np.array([0.4, 0.5, 0.2, 0.3], np.float32)

    def step(x0, x):
        return numpyro.sample("x", Transition(jd.Vasicek(2.0, 0, 1.0), x0, 0.1, EULER), obs=x), None

    total = log_density(lambda: scan(step, path[0], path[1:]), (), {}, {})[0]
    assert total == pytest.approx(euler(path[1:], path[:-1], -2 * path[:-1], 1.0).sum(), rel=1e-5)


def test_validate_args():
    for model, x0, message in [
        (jd.CIR(-1.0, 0.06, 0.1), 0.05, "invalid kappa"),
        (jd.CIR(1.0, 0.06, 0.1), -0.05, "outside the domain"),
        (jd.CIR(1.0, 0.06, 0.0), 0.05, "σ is not positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            Transition(model, x0, 0.1, validate_args=True)
        assert Transition(model, x0, 0.1, validate_args=False).batch_shape == ()
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert Transition(jd.CIR(1.0, 0.06, 0.1), 0.05, 0.1, EULER, validate_args=True).log_prob(-1.0) == -np.inf


@pytest.mark.parametrize("rows", [3, 4], ids=["other", "as many as the steps"])
def test_paths_stacked_by_scan(rows):
    blocks = np.random.default_rng(0).normal(size=(rows, 4)).astype(np.float32)

    def step(x0, block):
        return numpyro.sample("x", Path(jd.Vasicek(2.0, 0, 1.0), x0, 0.1, 4, EULER), obs=block)[-1], None

    path = np.r_[0.4, blocks.ravel()]
    total = jax.jit(lambda: log_density(lambda: scan(step, np.float32(0.4), blocks), (), {}, {})[0])()
    assert total == pytest.approx(euler(path[1:], path[:-1], -2 * path[:-1], 1.0).sum(), rel=1e-5)


def test_draws_with_jumps_are_not_reparametrised():
    jumping = jd.MertonJump(0.0, 0.2, 1.0, 0.1, 0.1)
    assert not Transition(jumping, 0.0, 0.1).has_rsample and not Path(jumping, 0.0, 0.1, 3).has_rsample
    assert Path(jd.Merton(0.0, 0.2), 0.0, 0.1, 3).has_rsample


def test_observations_batch_and_validate():
    y, t = np.random.default_rng(0).normal(size=(2, 1, 5)), 0.1 * np.arange(5)
    law = lambda sigma, **options: Observations(jd.with_noise(jd.Vasicek(2.0, 0, sigma), 0.3), 0.1, 5, **options)
    assert (law(SIGMAS).batch_shape, law(SIGMAS).event_shape) == ((3,), (5,))
    expected = [[noisy_ou(t, 2.0, 0, sigma, 0.3).log_likelihood(row) for sigma in SIGMAS] for row in y]
    assert_allclose(jax.jit(lambda sigma: law(sigma).log_prob(y))(SIGMAS), expected, rtol=1e-4)
    assert jax.eval_shape(lambda key: law(SIGMAS).sample(key, (2,)), jax.random.key(0)).shape == (2, 3, 5)
    with pytest.raises(ValueError, match="invalid sigma"):
        law(-1.0, validate_args=True)
