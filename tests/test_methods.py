import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sources import reference
from support import cir_law, columns

import jaxdens as jd
from jaxdens._models.laws import LAWS
from jaxdens._numerics.special import log_scaled_bessel_i

pytestmark = pytest.mark.usefixtures("x64")
CIR = jd.CIR(0.5, 0.06, 0.15)


def test_exact_cir_at_hard_points():
    evaluate = jax.jit(jax.value_and_grad(lambda *a: jd.log_density(*a, jd.Exact())))
    for point in reference("cir_exact"):
        value, score = evaluate(jd.CIR(**point["params"]), *map(float, (point["x"], point["x0"], point["dt"])))
        assert value == pytest.approx(point["log_density"], rel=1e-9, abs=1e-9)
        assert {name: getattr(score, name) for name in point["score"]} == pytest.approx(
            point["score"], rel=1e-6, abs=1e-6
        )


bessel = jax.jit(log_scaled_bessel_i)


@given(st.floats(-0.99, 200), st.floats(-20, 7))
def test_bessel(order, log_z):
    z = mpmath.exp(log_z)
    assert bessel(order + 1, log_z) == pytest.approx(
        float(mpmath.log(mpmath.besseli(order, z)) - z), rel=1e-11, abs=1e-11
    )


@pytest.mark.parametrize("point", [(0.3, 1.0), (25.0, 2.8), (4.0, 5.0)])
def test_bessel_second_derivatives(point):
    exact = lambda a, b: mpmath.log(mpmath.besseli(a - 1, mpmath.exp(b))) - mpmath.exp(b)
    expected = [float(mpmath.diff(exact, point, orders)) for orders in ((2, 0), (1, 1), (1, 1), (0, 2))]
    assert_allclose(np.ravel(jax.hessian(bessel, (0, 1))(*point)), expected, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("family", LAWS, ids=lambda family: family.__name__)
def test_each_exact_law_belongs_to_its_drift_and_diffusion(family):
    model, x = family(*[0.7, 0.9, 0.4][-len(family.__annotations__) :]), np.array([1.0, 1.2, 1.3])
    assert_allclose(jd.log_density(model, x, 1.2, 0.01, jd.Exact()), jd.log_density(model, x, 1.2, 0.01), atol=1e-8)


@pytest.mark.parametrize("rho", [0.5, 0.998, 0.9995, 1.0, 1.4])
def test_exact_cev_through_the_lognormal(rho):
    model, x = jd.CEV(0.05, 0.3 * 50 ** (1 - rho), rho), np.array([40.0, 50.0, 63.0])
    assert_allclose(jd.log_density(model, x, 50.0, 0.1, jd.Exact()), jd.log_density(model, x, 50.0, 0.1), atol=1e-9)


def test_exact_refuses_a_changed_model():
    class Changed(jd.CIR):
        def drift(self, x):
            return -x

    with pytest.raises(jd.ModelError, match="No exact density"):
        jd.log_density(Changed(1, 1, 1), 1.0, 1.0, 0.1, jd.Exact())


@pytest.mark.parametrize(
    "model", [jd.CIR(0.145, 0.0732, 0.06521), jd.CIR(0.5, 0.04, 0.3), jd.CIR(0.1, 0.02, 0.3)], ids=repr
)
@pytest.mark.parametrize("dt", [1.0, 5.0])
def test_kolmogorov_within_four_deviations(model, dt):
    x0 = np.array([[0.002], [0.05], [0.18]])
    law = cir_law(model, x0, dt)
    x = np.maximum(law.mean() + law.std() * np.linspace(-4, 4, 9), law.mean() / 1000)
    assert_allclose(jd.log_density(model, x, x0, dt, jd.Kolmogorov()), law.logpdf(x), rtol=0, atol=1e-5)


def test_kolmogorov_under_fast_reversion_gives_the_stationary_law():
    x, x0 = np.linspace(0.025, 0.078, 9), np.array([[0.002], [0.05], [0.18]])
    expected = stats.gamma(50, scale=0.001).logpdf(x) + 0 * x0
    assert_allclose(jd.log_density(jd.CIR(20, 0.05, 0.2), x, x0, 2.0, jd.Kolmogorov()), expected, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_kolmogorov_derivatives():
    at = (jd.CIR(0.5, 0.04, 0.3), 0.02, 0.05, 1.0)
    ours, exact = (
        jax.tree.leaves(jax.grad(jd.log_density, (0, 1, 2, 3))(*at, m)) for m in (jd.Kolmogorov(), jd.Exact())
    )
    assert_allclose(ours, exact, rtol=1e-5)


def slope_of(error):
    return float(np.log(error(0.004) / error(0.001)) / np.log(4))


@pytest.mark.parametrize(
    ("method", "density", "mean", "variance"),
    [
        (jd.Euler(), 0.5, 2, 2),
        (jd.Kessler(), 0.5, 3, 3),
        (jd.Ozaki(), 0.5, None, 2),
        (jd.Elerian(), 1, 2, 2),
        (jd.ShojiOzaki(), 1.5, 3, 3),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "_block") else "",
)
def test_orders_of_the_baselines(method, density, mean, variance):
    """The power of Δ in the error of the log-density over typical moves, of the mean and of the variance."""

    def errors(dt):
        law = cir_law(CIR, 0.04, dt)
        x = law.mean() + law.std() * np.linspace(-9, 9, 721)
        log = np.asarray(jd.log_density(CIR, x, 0.04, dt, method))
        first = np.trapezoid(np.exp(log) * (x - law.mean()), x)
        second = np.trapezoid(np.exp(log) * (x - law.mean() - first) ** 2, x)
        return np.abs([np.abs(log - law.logpdf(x))[280:441].max(), first, second - law.var()])

    for k, expected in enumerate((density, mean, variance)):
        if expected is None:  # exact for a linear drift
            assert errors(0.004)[k] < 1e-15
        else:
            assert slope_of(lambda dt, k=k: errors(dt)[k]) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("method", [jd.Ozaki(), jd.ShojiOzaki()], ids=repr)
def test_linearisations_are_exact_for_vasicek(method):
    expected = stats.norm(1 + np.exp(-2), 0.5 * np.sqrt((1 - np.exp(-4)) / 4)).logpdf(1.4)
    assert jd.log_density(jd.Vasicek(2, 1, 0.5), 1.4, 2.0, 1.0, method) == pytest.approx(expected, abs=1e-12)


def test_elerian_is_a_noncentral_chi_square():
    a, x = 0.8**2 / 2, np.array([0.4, 1.0, 3.0])
    expected = stats.ncx2(1, 1 / 0.8**2, loc=1 + 0.1 - a - 0.5, scale=a).logpdf(x)
    assert_allclose(jd.log_density(jd.GBM(0.1, 0.8), x, 1.0, 1.0, jd.Elerian()), expected, atol=1e-12)


@pytest.mark.parametrize("degree", [2, 4])
def test_taylor_error_falls_with_the_move(degree):
    """For a short step the error is that of D²/2Δ: the move times the first term left out of D."""
    x, method = 0.06 + np.array([0.002, 0.001]), jd.TaylorExpansion(degree=degree)
    error = np.abs(jd.log_density(CIR, x, 0.06, 2e-4, method) - cir_law(CIR, 0.06, 2e-4).logpdf(x))
    assert np.log2(error[0] / error[1]) == pytest.approx(degree + 2, abs=0.2)


def test_taylor_of_high_degree_meets_the_reference():
    case = next(c for c in reference("densities") if c["name"] == "CIR")
    x, x0, dt, expected = columns(
        [p for p in case["points"] if abs(p["x"] / p["x0"] - 1) < 0.1 and p["dt"] < 0.1], "x", "x0", "dt", "log_density"
    )
    assert_allclose(
        jd.log_density(jd.CIR(**case["params"]), x, x0, dt, jd.TaylorExpansion(degree=10)), expected[:, 4], atol=1e-8
    )


def test_hermite_converges():
    law = cir_law(CIR, 0.06, 0.02)
    x = law.mean() + law.std() * np.linspace(-3, 3, 13)
    errors = [
        np.abs(jd.log_density(CIR, x, 0.06, 0.02, jd.Hermite(*h)) - law.logpdf(x)).max()
        for h in ((2, 1), (6, 3), (9, 5))
    ]
    assert errors[2] < 1e-7 and errors[1] < 1e-4 < errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 5])
@pytest.mark.filterwarnings("ignore:The next term")
def test_moments_are_the_taylor_series_of_the_exact_ones(order):
    model, series = (
        jd.GBM(0.3, 0.5),
        lambda rate: sum((rate * 0.4) ** k / mpmath.factorial(k) for k in range(order + 1)),
    )
    assert jd.conditional_moment(model, jnp.sqrt, 4.0, 0.4, order) == pytest.approx(
        float(2 * series(0.15 - 0.25 / 8)), rel=1e-10
    )
    assert_allclose(
        jd.mean_and_variance(model, 4.0, 0.4, order),
        [float(4 * series(0.3)), float(16 * (series(0.85) - series(0.6)))],
        rtol=1e-9,
    )


def test_moments_warn_where_their_series_fails():
    model = jd.Vasicek(2.0, 1.0, 0.5)
    assert jd.mean_and_variance(model, 3.0, 0.05, 2)[0] == pytest.approx(1 + 2 * np.exp(-0.1), rel=2e-4)
    with pytest.warns(jd.TruncationWarning, match="next term"):
        jd.mean_and_variance(model, 3.0, 5.0, 2)
    with pytest.warns(jd.TruncationWarning, match="next term"):
        jd.conditional_moment(model, jnp.square, 3.0, 5.0, 1)
