"""The whole fit as a pure function."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sources import reference, series
from support import RATES, compilations, ou_mle, ou_path, slow_after

import jaxdens as jd

X = RATES.to_numpy()
RECENT = jd.datasets.fed_funds().to_numpy()[-len(X) :]  # so near zero that the expansion diverges at the start
START = jd.CKLS(0.5, 0.06, 0.5, 1.0)
(EXPECTED,) = (r for r in reference("fits") if (r["data"], r["model"], r["method"]) == ("fed_funds", "CKLS", "log4"))
ESTIMATES, ERRORS = (np.array(list(EXPECTED[key].values())) for key in ("params", "se_hessian"))


def values(model):
    return jnp.stack(jax.tree.leaves(model), axis=-1)


def vasicek_in_closed_form(path, dt):
    """The regression's estimates, the Gaussian log-likelihood there, and the inverse of its Hessian."""
    x, x0 = path[1:], path[:-1]
    slope = jnp.cov(x, x0)[0, 1] / x0.var(ddof=1)
    kappa, rest = -jnp.log(slope) / dt, x - slope * x0
    theta = jnp.stack([kappa, rest.mean() / (1 - slope), jnp.sqrt(2 * kappa * rest.var() / (1 - slope**2))])

    def total(theta):
        kappa, alpha, sigma = theta
        spread = sigma * jnp.sqrt(-jnp.expm1(-2 * kappa * dt) / 2 / kappa)
        return jax.scipy.stats.norm.logpdf(x, alpha + (x0 - alpha) * jnp.exp(-kappa * dt), spread).sum()

    return theta, total(theta), jnp.linalg.inv(-jax.hessian(total)(theta))


@pytest.mark.parametrize(("double", "shift", "value"), slow_after(1, [(True, 1e-3, 1e-5), (False, 0.02, 0.001)]))
def test_reference_fit_and_a_status_for_each_series(double, shift, value):
    x = series("fed_funds")[0].to_numpy()
    spoilt = lambda bad: np.where(np.arange(len(x)) == 100, bad, x)
    batch = np.array([x, spoilt(np.nan), spoilt(-0.01), spoilt(np.inf), 0 * x + 0.05, x, RECENT])
    with jax.enable_x64(double):
        many = jax.jit(jax.vmap(lambda row: jd.mle(START, row, 1 / 12)))
        result = jax.device_get(many(batch))
        with compilations() as seen:
            many(batch[::-1])
        found = np.asarray(values(result.model))
    assert result.converged.tolist() == [True, False, False, False, False, True, True] and not seen
    assert found.dtype == result.covariance.dtype == (np.float64 if double else np.float32)
    assert np.isnan(found[1:4]).all() and np.isnan(result.log_likelihood[1:4]).all()
    assert np.abs((found[[0, 5]] - ESTIMATES) / ERRORS).max() < shift
    assert_allclose(np.diag(result.covariance[0]) ** 0.5, ERRORS, rtol=10 * shift)
    assert result.log_likelihood[0] == pytest.approx(EXPECTED["log_likelihood"], abs=value)
    assert result.log_likelihood[6] == pytest.approx(jd.fit(jd.CKLS, RECENT, 1 / 12).log_likelihood, abs=value)
    assert 0 < result.truncation_error[0] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.Exact(), jd.Expansion()], ids=str)
def test_derivatives_in_the_data_are_those_of_the_closed_form(method, x64):
    def ours(path, dt):
        result = jd.mle(jd.Vasicek(2.0, 0.5, 0.5), path, dt, method)
        return values(result.model), result.log_likelihood, result.covariance

    inputs = ou_path(150, dt=0.05), 0.05
    slopes = lambda function: jax.jit(jax.jacrev(lambda *a: (function(*a),) * 2, (0, 1), has_aux=True))(*inputs)
    for found, expected in zip(*(jax.tree.leaves(slopes(f)) for f in (ours, vasicek_in_closed_form))):
        assert_allclose(found, expected, atol=1e-6 + 2e-4 * np.abs(expected).max())


@pytest.mark.slow
def test_held_parameters_bounds_and_uneven_steps(x64):
    """With μ held, the estimate of σ is a root mean square."""
    dt = np.random.default_rng(0).uniform(0.5, 2, 100)
    steps = np.random.default_rng(1).normal(-0.5 * dt, dt**0.5)
    walk = np.r_[0, np.cumsum(steps)]
    expected = lambda mu: jnp.mean((steps - mu * dt) ** 2 / dt) ** 0.5
    sigma = lambda mu: jd.mle(jd.Merton(mu, 1.0), walk, dt, jd.Euler(), fixed="mu").model.sigma
    assert_allclose(jax.value_and_grad(sigma)(0.3), jax.value_and_grad(expected)(0.3), rtol=1e-5)

    class Rising(jd.Merton):
        mu: float = jd.param(lower=0)

    result = jd.mle(Rising(1.0, 1.0), walk, dt, jd.Euler())
    assert result.converged and result.model.mu == 0 and np.isnan(result.covariance[0]).all()
    assert_allclose([result.model.sigma, result.covariance[1, 1]], [expected(0), expected(0) ** 2 / 200], rtol=1e-4)
    held_at = lambda mu: jd.mle(Rising(mu, 1.0), walk, dt, jd.Euler(), fixed=["mu"]).converged
    assert jax.vmap(held_at)(jnp.array([0.0, 0.2, -0.2])).tolist() == [True, True, False]
    nothing_free = jd.mle(jd.Merton(0.0, 2.0), walk, dt, jd.Euler(), fixed=("mu", "sigma"))
    assert nothing_free.log_likelihood == pytest.approx(jax.scipy.stats.norm.logpdf(steps, 0, 2 * dt**0.5).sum())


def test_a_limit_on_the_steps(x64):
    """Euler's estimate of σ in Brownian motion is the standard deviation of the moves."""
    path = ou_path(100)
    short, whole = (jd.mle(jd.Merton(5.0, 3.0), path, 1.0, jd.Euler(), max_iterations=n) for n in (1, 100))
    assert whole.converged and whole.model.sigma == pytest.approx(np.diff(path).std(), rel=1e-4)
    assert not short.converged and short.log_likelihood < whole.log_likelihood - 1


def test_no_estimate_and_no_derivative_without_identification(x64):
    twice = jd.from_formulas("a + b", "sigma")(a=0.1, b=0.2, sigma=1.0)
    run = lambda path: (lambda r: (r.model.a, r.converged))(jd.mle(twice, path, 0.1, jd.Euler()))
    slope, converged = jax.jit(jax.grad(run, has_aux=True))(ou_path(50))
    assert not converged and np.isnan(slope).all()


@pytest.mark.slow
def test_a_grid_that_is_off_is_left_for_the_pairs(x64):
    """σ has more waves over the range of the data than the grid has nodes."""
    wavy = jd.from_formulas("0", "sigma*(1 + 0.1*sin(x))")
    path = np.r_[0, np.cumsum(np.random.default_rng(0).normal(0.3, 0.2, 1000))]
    result, expected = jd.mle(wavy(sigma=0.5), path, 1.0), jd.fit(wavy, path, 1.0, compression=False)
    assert result.converged and result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)


@pytest.mark.slow
def test_rolling_windows_are_regressions():
    windows = np.lib.stride_tricks.sliding_window_view(ou_path(700, dt=0.05), 300)[::20]
    result = jax.vmap(lambda window: jd.mle(jd.Vasicek(1.0, 0.0, 1.0), window, 0.05))(windows)
    errors = np.diagonal(result.covariance, axis1=1, axis2=2) ** 0.5
    assert result.converged.all()
    assert np.abs((values(result.model) - np.array([ou_mle(w, 0.05) for w in windows])) / errors).max() < 0.02


def test_lowers_for_cuda_without_callbacks(x64):
    influence = jax.vmap(jax.grad(lambda row: jd.mle(START, row, 1 / 12).model.rho))
    exported = jax.export.export(jax.jit(influence), platforms=["cuda"])(np.array([X, X]))
    assert exported.platforms == ("cuda",) and not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.parametrize(
    ("arguments", "options", "remedy"),
    [
        ((jd.CKLS, X, 0.1), {}, "is a class"),
        ((START, np.array([X, X]), 0.1), {}, "vmap"),
        ((START, X[:4], 0.1), {}, "at least 6"),
        ((START, RATES.to_numpy(), None), {}, "dt is needed"),
        ((START, X, -0.1), {}, "positive"),
        ((START, X, np.ones(len(X))), {}, "one number or 431"),
        ((START, X, 0.1), {"fixed": {"rho": 1}}, "only names them"),
        ((START, X, 0.1), {"fixed": ["gamma"]}, "rho"),
        ((jd.CKLS(-1.0, 0.06, 0.5, 1.0), X, 0.1), {}, "kappa"),
    ],
)
def test_bad_input(arguments, options, remedy):
    with pytest.raises(jd.InputError, match=remedy):
        jd.mle(*arguments, **options)
