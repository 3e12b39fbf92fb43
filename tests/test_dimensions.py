"""Any number of coordinates, and noise of any rank."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bent import REFERENCE, BentChain, BentOscillator, Positions, lorenz, reference
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from support import cir_law

import jaxdens as jd
from jaxdens._dynamics.curvature import heat_coefficient
from jaxdens._models.coordinates import Moves
from jaxdens._transitions.semiclassical import AlongRay
from jaxdens._transitions.split_step import SplitStep

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
TRUTH = np.array([4.0, 1.0, 2.0])


def by(solver, model, x, x0, dt):
    return jax.jit(solver._moves)(model, Moves(x, x0, dt, 0 * x[:, 0], 0 * x[:, 0]))


def exact_total(theta, path, dt):
    ahead, covariance = BentOscillator(*theta).as_bent().law(dt)
    y = path - np.c_[0 * path[:, 0], 0.8 * np.sin(path[:, 0])]
    return stats.multivariate_normal(cov=covariance).logpdf(y[1:] - y[:-1] @ ahead.T).sum()


def slopes(function, theta, h=1e-4):
    return np.array([(function(theta + step) - function(theta - step)) / (2 * h) for step in h * np.eye(len(theta))])


@functools.cache
def oscillating():
    with jax.enable_x64(True):
        path = BentOscillator(*TRUTH).as_bent().path(0.1, 300)[0]
    return path, jd.fit(BentOscillator, path, 0.1)


@pytest.mark.parametrize(
    ("name", "double", "limits"),
    [
        ("oscillator", False, (2e-3, 1e-2)),
        pytest.param("radial8", False, (3e-4, 5e-3), marks=slow),
        pytest.param("bent6", True, (3e-4, 5e-3), marks=slow),
    ],
)
def test_the_default_density_is_near_the_exact_one(name, double, limits):
    with jax.enable_x64(double):
        model, x, x0, dt, exact = reference(name)
        errors = np.asarray(jax.jit(jd.log_density)(model, x, x0, dt)) - exact
    assert (np.array([np.mean(errors[dt == h] ** 2) ** 0.5 for h in (0.02, 0.1)]) < limits).all()


def test_the_correction_raises_the_order_and_each_knows_its_error():
    model, dt, x0 = jd.CIR(1.0, 0.06, 0.15), np.repeat([0.04, 0.02], 5), np.full(10, 0.05)
    laws = [cir_law(model, 0.05, h) for h in dt]
    x = np.array([law.ppf(level) for law, level in zip(laws, np.tile([0.02, 0.2, 0.5, 0.8, 0.98], 2))])
    found = by(AlongRay(1), model, x[:, None], x0[:, None], dt)
    errors = abs(found.log - np.array([law.logpdf(value) for law, value in zip(laws, x)])).reshape(2, 5)
    assert errors[0].sum() / errors[1].sum() == pytest.approx(4, rel=0.2)
    assert (errors.ravel() < found.error).all() and found.error.sum() < 3 * errors.sum()


def test_the_heat_coefficient_of_hyperbolic_space_in_any_linear_coordinates():
    """With σ = zI in three dimensions R = −6, |b|² = 1/4 and div b = −1."""
    random = np.random.default_rng(0)
    mixing, turn = random.normal(size=(3, 3)), stats.ortho_group.rvs(4, random_state=random)[:3]
    noise = lambda u: (np.linalg.inv(mixing) @ u)[2] * mixing @ turn
    assert jax.jit(heat_coefficient, static_argnums=0)(noise, mixing @ [0.3, -1, 0.7]) == pytest.approx(-1 / 8)


@slow
def test_a_split_step_reaches_what_one_ray_cannot():
    model, x, x0 = jd.DoubleWell(1.0, 1.0, 1.0), np.array([-1.2, -0.3, 0.5, 1.4]), np.array([1.0, 0.2, -0.8, 1.1])
    exact = jd.log_density(model, x, x0, 1.0, jd.Kolmogorov())
    one, split = (by(solver, model, x[:, None], x0[:, None], 1.0 + 0 * x) for solver in (AlongRay(1, 32), SplitStep()))
    assert (abs(split.log - exact) < split.error).all() and 3 * abs(split.log - exact).sum() < abs(
        one.log - exact
    ).sum()


def test_the_fit_of_a_degenerate_model_is_the_exact_one():
    path, result = oscillating()
    total = functools.partial(exact_total, path=path, dt=0.1)
    covariance = np.linalg.inv(-slopes(lambda theta: slopes(total, theta), theta := result.params.to_numpy()))
    assert result.converged and abs(covariance @ slopes(total, theta) / result.std_errors).max() < 0.01
    assert_allclose(result.std_errors, np.diag(covariance) ** 0.5, rtol=0.01)
    assert abs(result.log_likelihood - total(theta)) < 2 * result.truncation_error < 0.01
    assert "300 by the semiclassical density" in str(result.summary())


@slow
def test_its_residuals_are_the_exact_ones():
    path, result = oscillating()
    ahead, covariance = result.model.as_bent().law(0.1)
    y = path - np.c_[0 * path[:, 0], 0.8 * np.sin(path[:, 0])]
    exact = np.linalg.solve(np.linalg.cholesky(covariance), (y[1:] - y[:-1] @ ahead.T).T).T
    assert_allclose(jd.residuals(result, last=64)["normal"], exact[-64:], atol=0.03)


@slow
def test_two_derivatives_are_right_and_pass_a_pair_that_fails():
    path = oscillating()[0][:12]
    x, x0 = np.r_[path[1:], [[1e3, -1e9]]], np.r_[path[:-1], path[:1]]
    total = lambda theta: jd.log_density(BentOscillator(*theta), x, x0, 0.1)[:-1].sum()
    hessian, score = jax.jit(jax.jacfwd(lambda theta: (jax.grad(total)(theta),) * 2, has_aux=True))(TRUTH)
    exact = functools.partial(exact_total, path=path, dt=0.1)
    assert_allclose(score, slopes(exact, TRUTH), atol=1e-4)
    assert_allclose(hessian, slopes(lambda theta: slopes(exact, theta), TRUTH), atol=1e-3)


@slow
def test_time_switches_and_covariates():
    class Pushed(BentOscillator):
        def drift(self, x, t, z):
            return super().drift(x) + jnp.array([0, z * (t > 1.03)])

    model, y0, y = Pushed(*TRUTH), np.array([0.4, -0.3]), np.array([0.38, -0.1])
    ahead, covariance = model.as_bent().law(0.1)
    pushed = expm(np.array([[0, 1, 0], [-4, -1, 5.0], [0, 0, 0]]) * 0.07)[:2, 2]
    x, x0 = (a + [0, 0.8 * np.sin(a[0])] for a in (y, y0))
    found = jd.log_density(model, x, x0, 0.1, t0=1.0, covariates=5.0)
    assert found == pytest.approx(stats.multivariate_normal(ahead @ y0 + pushed, covariance).logpdf(y), abs=1e-4)


@slow
def test_lorenz_in_six_coordinates_is_fitted_and_saved(tmp_path):
    result = jd.fit(jd.Lorenz96, lorenz(6, 200, forcing=5.0, sigma=0.4), 0.05)
    assert result.converged and abs((result.params - [5.0, 0.4]) / result.std_errors).max() < 3
    assert jd.compare_methods(result).shifts.loc["sigma", "Euler"] > 10
    result.save(tmp_path / "ring.json")
    assert eqx.tree_equal(jd.load(tmp_path / "ring.json").model, result.model)


def test_shoji_and_ozaki_are_exact_for_a_linear_model_of_any_rank():
    d, random = 12, np.random.default_rng(0)
    model = BentChain(random.normal(size=(d, d)) - 2 * np.eye(d), np.eye(d, 8) + random.normal(0, 0.3, (d, 8)), 0.0)
    path, exact = model.path(0.3, 5)
    assert_allclose(jd.log_density(model, path[1:], path[:-1], 0.3, jd.ShojiOzaki()), exact, atol=1e-4)


def test_shoji_and_ozaki_in_a_vector_are_the_scalar_method():
    class Wells(jd.Diffusion):
        domain = (jd.REAL, jd.REAL)
        drift = lambda self, x: x - x**3
        diffusion = lambda self, x: 0.7 * jnp.eye(2)

    x, x0 = np.array([0.3, -1.4]), np.array([0.6, -1.1])
    alone = jd.log_density(jd.DoubleWell(1.0, 1.0, 0.7), x, x0, 0.2, jd.ShojiOzaki()).sum()
    assert jd.log_density(Wells(), x, x0, 0.2, jd.ShojiOzaki()) == pytest.approx(float(alone), abs=1e-7)


def test_a_particle_feels_its_potential():
    class Ring(jd.Langevin):
        pull: float
        domain = (jd.REAL,) * 4

        def potential(self, q):
            return self.pull * q[0] ** 2 * q[1]

    model = Ring(damping=0.5, sigma=0.3, pull=2.0)
    assert_allclose(model.drift(x := jnp.array([1.0, 3.0, 0.2, -0.4])), [0.2, -0.4, -12.1, -1.8])
    assert_allclose(model.diffusion(x), [[0, 0], [0, 0], [0.3, 0], [0, 0.3]])
    assert_allclose(jd.Duffing(0.5, 0.3, 1.0, 2.0).drift(x[1:3]), [0.2, 3 - 54 - 0.1])
    with pytest.raises(jd.ModelError, match="needs a potential"):
        jd.fit(jd.Langevin, np.ones((9, 2)), 0.1)


class Decaying(jd.Diffusion):
    """The first coordinate is 2 exp(−t), and the second reverts to its square."""

    sigma: float
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return jnp.array([-x[0], x[0] ** 2 - x[1]])

    def diffusion(self, x):
        return jnp.array([[0], [self.sigma]])


class Driven(Decaying):
    doubt: float = eqx.field(static=True, default=0.0)

    def observe(self, x):
        return x[1], 0.2

    def initial(self):
        return jnp.array([2.0, 0]), jnp.diag(jnp.array([self.doubt, 0.5]))


def test_what_has_no_density_is_refused_by_name():
    x = np.array([0.3, 0.4])
    with pytest.raises(jd.ModelError, match="never reaches x1"):
        jd.log_density(Decaying(1.0), x, x, 0.1)
    with pytest.raises(jd.ModelError, match="never reaches clock"):
        model = jd.from_formulas(["1", "sin(clock) - y"], ["0", "s"], state=["clock", "y"])
        jd.log_density(model(1.0), x, x, 0.1)
    with pytest.raises(jd.ModelError, match="never reaches x1, which must then"):
        jd.log_likelihood(Driven(1.0, 0.3), np.arange(5.0), 0.1)
    for method in (jd.Euler(), jd.Expansion()):
        with pytest.raises(jd.ModelError, match="singular.*leave method out"):
            jd.log_density(BentOscillator(*TRUTH), x, x, 0.1, method)


@slow
def test_a_hidden_coordinate_needs_no_noise():
    t = 0.25 * np.arange(12)
    spread = np.exp(-np.add.outer(t, t))
    covariance = 0.5 * spread + 0.18 * (np.exp(-abs(np.subtract.outer(t, t))) - spread) + 0.04 * np.eye(12)
    law = stats.multivariate_normal(4 * (np.exp(-t) - np.exp(-2 * t)), covariance)
    y = law.rvs(random_state=0)
    assert jd.log_likelihood(Driven(0.6), y, 0.25) == pytest.approx(law.logpdf(y), abs=1e-4)


class Straight(Positions):
    """The same positions, from a linear model."""

    def drift(self, x):
        return jnp.array([x[1], -self.stiffness * x[0] - self.damping * x[1]])


@slow
def test_exact_positions_in_single_precision():
    class Exactly(Positions):
        def observe(self, x):
            return x[0], 0.0

        def initial(self):
            return jnp.zeros(2), jnp.diag(jnp.array([0.5, 1e-8]))

    class Linearly(Exactly):
        drift = Straight.drift

        def initial(self):  # given the first position
            return jnp.array([0, -0.8 * np.sin(0.5)]), jnp.diag(jnp.array([0.5, 1e-8]))

    y = oscillating()[0][:8, 0]
    with jax.enable_x64(False):
        found = jd.log_likelihood(Exactly(*TRUTH, 0.0), y, 0.1)
    assert found == pytest.approx(float(jd.log_likelihood(Linearly(*TRUTH, 0.0), y, 0.1, jd.Kalman())), abs=0.02)


@slow
def test_noisy_positions():
    known = REFERENCE["positions_fit"]
    found = jd.log_likelihood(Positions(**known["params"]), np.array(known["series"]), known["dt"])
    assert found == pytest.approx(known["log_likelihood"], abs=0.02)


@slow
def test_over_long_steps_laplace_takes_the_semiclassical_density():
    model, path = Positions(*TRUTH, 0.05), BentOscillator(*TRUTH).as_bent().path(0.4, 60)[0]
    y = np.random.default_rng(0).normal(path[:, 0] - 0.5, 0.05)
    exact = float(jd.log_likelihood(Straight(*TRUTH, 0.05), y, 0.4, jd.Kalman()))
    held = jd.fit(model, y, 0.4, fixed=dict(stiffness=4.0, damping=1.0, sigma=2.0, noise=0.05))
    assert "on semiclassical steps" in str(held.summary())
    assert abs(held.log_likelihood - exact) < held.truncation_error < 0.02
