"""What a model is comes from its trace, and holds for every state, time and covariate."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from spectral import Spectral
from switching import timed

import jaxdens as jd
from jaxdens._dynamics.visibility import visibility_of
from jaxdens._models.parameters import parameters_of
from jaxdens._models.structure import structure_of

NO_Z, ONE = np.zeros(()), lambda x, t: 1.0


class Cubic(jd.Diffusion):
    """Linear only while the covariate is 0."""

    def drift(self, x, z):
        return -0.5 * x - 2 * z * x**3

    def diffusion(self, x):
        return 1.5

    def observe(self, x):
        return x, 0.2

    def initial(self):
        return 0.0, 1.0


class Wavy(Cubic):
    def drift(self, x):
        return -x - 3 * jnp.sin(x)

    def diffusion(self, x):
        return 1.2

    def observe(self, x):
        return x, 0.25


@pytest.mark.parametrize(
    "model",
    [
        timed(lambda x, t: jnp.where(t > 40, -x, 3 * x) + jnp.sin(t), lambda x, t: 1 + t**2),
        timed(lambda x, t: (x + 1) ** 2 - x**2, ONE),
        timed(lambda x, t: x * (t - jnp.log(x)), lambda x, t: 0.2 * x, on=jd.POSITIVE),
        timed(lambda x, t: x * (1 - x) * (0.5 - x), lambda x, t: x * (1 - x), on=jd.Interval(0, 1)),
        timed(lambda x, t: jnp.ones((2, 2)) @ x, lambda x, t: jnp.eye(2), on=(jd.REAL, jd.REAL)),
    ],
    ids=["time", "cancelling", "logarithm", "logit", "matrix"],
)
def test_linear_models_are_proved_so(model):
    assert structure_of(model, NO_Z).linear


@pytest.mark.parametrize(
    "mu, sigma",
    [
        (lambda x, t: -x + jnp.exp(-1e4 * (x - 37.3) ** 2), ONE),
        (lambda x, t: jnp.where(x > 1e6, 0, -x), ONE),
        (lambda x, t: -x - (t > 1e3) * x**3, ONE),
        (lambda x, t: -x + 1e-30 * x**2, ONE),
        (lambda x, t: -x, lambda x, t: jnp.where(t > 10, jnp.hypot(1, x), 1)),
    ],
    ids=["bump", "far", "late", "tiny", "late noise"],
)
def test_what_no_sample_would_show_is_not_linear(mu, sigma):
    assert not structure_of(timed(mu, sigma), NO_Z).linear


def test_formulas_too_long_to_spell_out_keep_their_degree():
    weights = np.linspace(0.1, 2, 1000)
    assert structure_of(timed(lambda x, t: jnp.sum(jnp.sin(weights * t) * x), ONE), NO_Z).linear
    assert not structure_of(timed(lambda x, t: x / jnp.sum(jnp.exp(-weights * x)), ONE), NO_Z).linear


def test_a_coordinate_that_is_read_only_somewhere_is_read():
    drift = lambda x, t: jnp.array([-x[0], -x[1] + jnp.where(t > 99, x[0], 0), jnp.maximum(x[1] - 1e4, 0)])
    assert structure_of(timed(drift, lambda x, t: jnp.eye(3), on=(jd.REAL,) * 3), NO_Z).reads == ((0,), (0, 1), (1,))
    clipped = timed(lambda x, t: -x, ONE, observe=lambda self, x: (jnp.minimum(x, 50), 0.1), initial=Cubic.initial)
    assert not visibility_of(clipped, NO_Z).gaussian


def test_a_parameter_that_starts_at_zero_counts_unless_it_is_held():
    model = jd.from_formulas("-x - c*x^3 + t", "s")(c=0.0, s=1.0)
    assert not structure_of(parameters_of(model), NO_Z).linear
    assert structure_of(parameters_of(model, {"c": 0.0}), NO_Z).linear


@pytest.mark.slow
def test_a_covariate_that_starts_at_zero_does_not_bring_kalmans_filter(x64):
    y, z, grid = np.array([0, 1, 1.2, 0.9]), np.array([0.0, 1, 1, 1]), Spectral(-7, 7, 384)
    kernels = [grid.kernel((0.2, lambda x, z=z: Cubic().drift(x, z), lambda x: 1.5)) for z in z[:-1]]
    assert (truth := grid.log_likelihood(y, 0.2, stats.norm(), kernels)) == pytest.approx(-3.6868, abs=1e-4)
    assert jd.log_likelihood(Cubic(), y, 0.2, covariates=z) == pytest.approx(truth, abs=3e-3)
    with pytest.raises(jd.ModelError, match="linear"):
        jd.log_likelihood(Cubic(), y, 0.2, jd.Kalman(), covariates=z)


def test_the_grid_filter_counts_its_kernels_error_and_so_refines(x64):
    y, grid = np.array([0.2, 1.4, 1.6, 0.7, 1.5]), Spectral(-7, 7, 384)
    kernel = grid.kernel((0.25, lambda x: -x - 3 * np.sin(x), lambda x: 1.2))
    assert (truth := grid.log_likelihood(y, 0.25, stats.norm(), [kernel] * 4)) == pytest.approx(-11.345, abs=1e-3)
    assert jd.log_likelihood(Wavy(), y, 0.25) == pytest.approx(truth, abs=3e-3)


def test_noise_that_comes_to_depend_on_the_state_is_simulated_so():
    """After t = 10, dX = √(1 + X²) dW, so 1 + E X² grows as eᵗ."""
    model = timed(lambda x, t: 0.0, lambda x, t: jnp.where(t > 10, jnp.hypot(1, x), 1))
    squares = np.asarray(jd.simulate(model, 2.0, 0.75, 1, key=0, paths=20_000, t0=9.5), float)[:, 1] ** 2
    assert squares.mean() == pytest.approx(5.5 * np.exp(0.25) - 1, abs=4 * squares.std() / 20_000**0.5)
