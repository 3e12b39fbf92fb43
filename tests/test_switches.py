"""A step is cut where the model switches in time, however the switch is spelt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from spectral import Spectral
from support import newton
from switching import Infused, Saturated, driven_law, infused_moments, timed

import jaxdens as jd
from jaxdens._dynamics.switches import cuts_of

pytestmark = pytest.mark.usefixtures("x64")
VALUES = (0.1, 20.0, 0.5, 12.0, 2.0)
EDGES, LEVELS = np.array([12.0, 12.5]), np.array([0.0, 1.0, 0.0])
SPELLINGS = {
    "comparisons": lambda t: (12 < t) & (t < 12.5),
    "where": lambda t: jnp.where(abs(t - 12.25) < 0.25, t * 0 + 1, 0) * 1.0,
    "remainder": lambda t: (t % 12 < 0.5) * 1.0,
    "floor": lambda t: jnp.floor((t - 2) / 10) - jnp.floor((t - 2.5) / 10),
    "table": lambda t: jnp.asarray(LEVELS)[jnp.searchsorted(EDGES, t)],
    "sign": lambda t: jnp.sign((t - 12) * (12.5 - t)),
    "ramp": lambda t: jnp.interp(t, EDGES, LEVELS[:2]),
    "branch": lambda t: jax.lax.cond(t < 12, lambda: 0.0, lambda: 1.0 * (t < 12.5)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_is_found(spelling):
    model = timed(lambda x, t: SPELLINGS[spelling](t) - x, lambda x, t: 1.0)
    shares, complete = jax.jit(lambda t0: cuts_of(model, t0, 8.0, 0.0, 4))(8.0)
    assert complete
    assert_allclose(np.setdiff1d(np.round(8 + 8 * shares, 7), [12.25, 16]), EDGES)  # abs has a corner


def test_a_dose_inside_a_step():
    model = timed(lambda x, t: -0.1 * x + 20 * SPELLINGS["comparisons"](t), lambda x, t: 0.5)
    law = driven_law(lambda t: 20 * (12 < t < 12.5), 0.1, 0.5, 5, 8, 16, EDGES)
    assert (law.logpdf(9.12), law.mean()) == pytest.approx((-0.9178, 9.120), abs=5e-4)
    assert jd.log_density(model, 9.12, 5.0, 8.0, t0=8.0) == pytest.approx(law.logpdf(9.12), abs=1e-4)
    ends = jd.simulate(model, 5.0, 8.0, 1, key=0, paths=10_000, t0=8.0)[:, 1]
    assert stats.kstest(ends, law.cdf).pvalue > 0.01


@pytest.mark.slow
def test_the_gradient_includes_the_time_of_the_switch():
    def truth(values):
        mean, variance = infused_moments(*values, 5.0, 8.0, 8.0)
        return jax.scipy.stats.norm.logpdf(8.0, mean, variance**0.5)

    ours = lambda values: jd.log_density(Infused(*values), 8.0, 5.0, 8.0, jd.Exact(), t0=8.0)
    found, expected = (np.hstack(jax.jit(jax.value_and_grad(f))(np.array(VALUES))) for f in (ours, truth))
    assert_allclose(found, expected, rtol=1e-4)


def test_a_narrow_smooth_pulse_is_resolved():
    pulse = lambda t: 100 * jnp.exp(-(((t - 12.3) / 0.01) ** 2))
    law = driven_law(pulse, 0.1, 0.5, 5, 8, 16, (12.2, 12.4))
    model = timed(lambda x, t: pulse(t) - 0.1 * x, lambda x, t: 0.5)
    assert jd.log_density(model, 4.0, 5.0, 8.0, jd.Exact(), t0=8.0) == pytest.approx(law.logpdf(4.0), abs=1e-4)


def test_a_function_of_time_with_no_bounds_is_warned_of_until_breaks_names_its_times():
    mu = lambda x, t: jax.scipy.special.gammainc(2.0, t**2) - x
    shape = lambda model: jax.eval_shape(lambda: jd.log_density(model, 0.0, 0.0, 1.0, jd.Exact()))
    with pytest.warns(jd.AccuracyWarning, match="igamma.*breaks"):
        shape(timed(mu, lambda x, t: 1.0))
    shape(named := timed(mu, lambda x, t: 1.0, breaks=lambda self: [0.3, 0.31]))
    assert_allclose(jax.jit(lambda t0: cuts_of(named, t0, 1.0, 0.0, 3))(0.0).shares, [0.3, 0.31, 1], atol=1e-8)


def saturated_pieces(model, t0, dt):
    ends = np.clip([t0, model.start, model.start + 0.5, t0 + dt], t0, t0 + dt)
    drift = lambda on: lambda x: on * model.dose - model.kappa * x - model.cubic * x**3
    noise = lambda on: lambda x: model.sigma * model.surge**on
    return [(length, drift(on), noise(on)) for length, on in zip(np.diff(ends), (0, 1, 0))]


@pytest.mark.slow
def test_a_nonlinear_density_across_a_switch():
    model, grid, x = Saturated(0.5, 2.0, 0.5, 12.0, 1.5, 0.1), Spectral(-6, 6), np.array([0.6, 1.2, 1.8])
    truth = grid.log_density(x, 0.5, *saturated_pieces(model, 11.9, 0.7))
    assert_allclose(jd.log_density(model, x, 0.5, 0.7, t0=11.9), truth, atol=1e-3)


@pytest.mark.parametrize("cubic", [0.0, pytest.param(0.1, marks=pytest.mark.slow)], ids=["Kalman", "grid"])
def test_filters_across_a_switch(cubic):
    class Seen(Saturated):
        def observe(self, x):
            return x, 0.3

        def initial(self):
            return 0.0, 1.0

    model, grid, y = Seen(0.5, 2.0, 0.5, 0.55, 1.5, cubic), Spectral(-7, 7, 384), np.array([0.1, 0.0, 0.7, 1.1, 0.6])
    kernels = [grid.kernel(*saturated_pieces(model, 0.4 * k, 0.4)) for k in range(4)]
    assert jd.log_likelihood(model, y, 0.4) == pytest.approx(
        grid.log_likelihood(y, 0.3, stats.norm(), kernels), abs=3e-3
    )


@pytest.mark.slow
def test_a_rate_of_jumps_that_switches():
    """Merton's law depends on the rate only through its integral, here 1."""
    law = lambda x, t: jd.NormalJumps(10.0 * ((3.3 < t) & (t < 3.4)), 0.5, 0.3)
    model, x, n = timed(lambda x, t: 0.0, lambda x, t: 0.4, law), np.array([-0.5, 0.4, 2.0]), np.arange(30)[:, None]
    truth = stats.poisson(1).pmf(n).T @ stats.norm(0.5 * n, np.sqrt(0.16 + 0.09 * n)).pdf(x)
    assert_allclose(jd.log_density(model, x, 0.0, 1.0, t0=3.0), np.log(truth[0]), atol=1e-4)
    ends = np.asarray(jd.simulate(model, 0.0, 1.0, 1, key=0, paths=10_000, t0=3.0))[:, 1]
    assert ends.mean() == pytest.approx(0.5, abs=4 * np.sqrt(0.5 / 10_000))


class Daily(jd.Vasicek):
    dose: float

    def drift(self, x, t):
        return super().drift(x) + self.dose * (t % 1 < 0.1)


@pytest.mark.slow
def test_a_fit_its_residuals_and_its_forecast():
    def moments(values, x0, t0, dt=0.37):
        """At most one dose falls in a step."""
        kappa, alpha, sigma, dose = values
        ends = np.clip(np.floor(t0 + dt) + np.array([[0], [0.1]]), t0, t0 + dt)
        gain = dose * np.diff(np.exp(-kappa * (t0 + dt - ends)), axis=0)[0] / kappa
        spread = sigma * np.sqrt(-np.expm1(-2 * kappa * dt) / (2 * kappa))
        return alpha + (x0 - alpha) * np.exp(-kappa * dt) + gain, spread

    t, path, random = 0.37 * np.arange(301), [1.0], np.random.default_rng(0)
    for t0 in t[:-1]:
        path.append(random.normal(*moments((1.0, 0.0, 0.3, 10.0), path[-1], t0))[0])
    result, path = jd.fit(Daily, path, 0.37), np.array(path)
    law = lambda values: stats.norm(*moments(values, path[:-1], t[:-1]))
    step, errors = newton(lambda values: law(values).logpdf(path[1:]).sum(), result)
    assert result.converged and abs(step).max() < 0.01
    assert_allclose(errors, 1, rtol=0.01)
    assert_allclose(jd.residuals(result)["uniform"], law(result.params).cdf(path[1:]), atol=1e-4)
    assert_allclose(jd.forecast(result, steps=1)["median"], moments(result.params, path[-1], t[-1])[0], atol=1e-4)
