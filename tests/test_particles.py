"""Several hidden coordinates, with weak readings or with jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hiding import Spring, spring, with_gaps
from numpy.testing import assert_allclose
from readings import Epidemic, epidemic_by_particles, leaping_on, on_a_mesh, outbreak, reverting_on
from scipy import stats

import jaxdens as jd

slow = pytest.mark.slow
MESH = np.linspace(-7, 7, 701)


class Apart(jd.Diffusion):
    """Two independent states, of which the first jumps, so that the likelihood is a product of two on a mesh."""

    sigma: float = jd.param(lower=0)
    rate: float = jd.param(lower=0)
    level: float
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return -x

    def diffusion(self, x):
        return jnp.diag(jnp.array([0.5, self.sigma]))

    def jumps(self, x):
        return jd.NormalJumps(self.rate, jnp.zeros(2), jnp.array([1.0, 0]))

    def observe(self, x):
        return [(x[0], 0.15), jd.Poisson(jnp.exp(self.level + x[1]))]

    def initial(self):
        return 0.0, 0.25


def of_apart(theta, values):
    (sigma, rate, level), first = theta, stats.norm(0, 0.5).pdf(MESH) * 0.02
    kernels = (
        leaping_on(MESH, 1, 0.5, rate, lambda u: np.exp(-(u**2) / 2), 0.2)[0],
        reverting_on(MESH, 1, 0, sigma, 0.2)[1],
    )
    seen = stats.norm(MESH, 0.15).pdf(values[:, :1]), stats.poisson(np.exp(level + MESH)).pmf(values[:, 1:])
    return sum(on_a_mesh(first, *pair)[0] for pair in zip(kernels, seen))


@slow
@pytest.mark.optimised
def test_a_fit_with_jumps_in_two_states_is_near_the_exact_one(tmp_path):
    values = np.asarray(jd.simulate(Apart(1.0, 1.0, 1.5), None, 0.2, 99, 0).observations, float)
    result = jd.fit(Apart, values, 0.2)
    theta, exact = result.params.to_numpy(), of_apart(result.params, values)
    assert result.converged and isinstance(result.method, jd.ParticleFilter) and "Monte Carlo" in result.summary()
    assert abs(result.log_likelihood - exact) < result.truncation_error < 1
    for axis in np.linalg.cholesky(result.covariance).T / 10:  # in these the Hessian is minus the identity
        above, below = (of_apart(theta + side * axis, values) - exact for side in (1, -1))
        assert abs(above - below) * 5 < 0.25 and (above + below) * 100 == pytest.approx(-1, abs=0.25)
    result.save(tmp_path / "fit.json")
    assert jd.load(tmp_path / "fit.json").method == result.method


@slow
@pytest.mark.optimised
def test_an_epidemic_agrees_with_a_large_bootstrap_filter():
    truth = Epidemic(0.5, 0.2, 0.3, 10.0)
    result = jd.fit(Epidemic, counts := outbreak(truth, 45), 1.0)
    assert result.converged and result.truncation_error < 0.1
    assert (abs(result.params - list(vars(truth).values())) < 3 * result.std_errors).all()
    totals, means = zip(*(epidemic_by_particles(result.model, counts, 10_000, seed) for seed in range(8)))
    assert abs(result.log_likelihood - np.mean(totals)) < 2 * np.std(totals, ddof=1) / 8**0.5 + result.truncation_error
    assert_allclose(result.states()["filtered", "mean", "infected"], np.mean(means, axis=0), rtol=0.02)
    assert jd.specification_test(result).p_value > 0.01


@slow
def test_particles_that_look_ahead_are_nearly_exact_for_a_linear_model_in_float32():
    theta, t = np.array([2.0, 0.5, 1.0, 0.4]), 0.3 * np.arange(80)
    values = with_gaps(spring(t, *theta).draw().reshape(-1, 2))
    total = lambda theta: jd.log_likelihood(Spring(*theta), values, 0.3, jd.ParticleFilter(1024))
    value, score = jax.jit(jax.value_and_grad(total))(jnp.asarray(theta))
    exact = lambda theta: spring(t, *theta).log_likelihood(values)
    assert value == pytest.approx(exact(theta), abs=0.03)
    assert_allclose(score, [(exact(theta + h) - exact(theta - h)) * 5e4 for h in np.eye(4) / 1e5], atol=0.1)


@pytest.mark.parametrize("options", [{"particles": 8}, {"substeps": 0}, {"seed": None}, {"seed": 0.5}])
def test_its_settings_are_checked(options):
    with pytest.raises(jd.InputError, match=next(iter(options))):
        jd.ParticleFilter(**options)
