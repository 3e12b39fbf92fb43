"""`cdf` and `quantile` with time and covariates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jumping import OwnMerton, merton_cdf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import cir_law
from systems import Paced

import jaxdens as jd

LEVELS = np.array([1e-3, 0.3, 0.95])
pytestmark = pytest.mark.usefixtures("x64")


def assert_law(model, x, x0, dt, tolerance, **driving):
    assert_allclose(jd.cdf(model, x, x0, dt, **driving), LEVELS, rtol=tolerance)
    assert_allclose(jd.quantile(model, LEVELS, x0, dt, **driving), x, rtol=tolerance)


def test_hull_white_is_normal():
    model = jd.HullWhite(0.5, 0.02, lambda t: 0.01 * jnp.sin(3 * t))
    pull = integrate.quad(lambda s: np.exp(-0.5 * (2 - s)) * 0.01 * np.sin(3 * s), 1, 2)[0]
    law = stats.norm(0.04 * np.exp(-0.5) + pull, 0.02 * np.sqrt(-np.expm1(-1.0)))
    assert_law(model, law.ppf(LEVELS), 0.04, 1.0, 1e-6, t0=1.0)
    assert jax.grad(lambda x: jd.cdf(model, x, 0.04, 1.0, t0=1.0))(0.03) == pytest.approx(law.pdf(0.03), rel=1e-6)
    with pytest.raises(jd.DataError, match="takes no covariates"):
        jd.cdf(model, 0.03, 0.04, 1.0, covariates=1.0)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_square_root_process_on_its_own_clock():
    t0 = np.array([0.1, 0.3, 0.6])
    clock = 0.5 + 0.4 * (np.sin(2 * np.pi * (t0 + 0.5)) - np.sin(2 * np.pi * t0)) / (2 * np.pi)
    x = cir_law(jd.CIR(0.5, 0.06, 0.15), 0.05, clock).ppf(LEVELS)
    assert_law(Paced(0.5, 0.06, 0.15, 0.4), x, 0.05, 0.5, 1e-4, t0=t0)


@pytest.mark.slow
def test_a_row_of_covariates_for_each_value():
    model = jd.from_formulas("a*(b-x)", "0.3*sqrt(a*x)", "positive", covariates=["a", "b"])()
    z = np.array([[0.5, 1.0], [1.0, 2.0], [2.0, 0.7]])
    x = [cir_law(jd.CIR(1.0, b, 0.3), 1.0, 0.4 * a).ppf(level) for (a, b), level in zip(z, LEVELS)]
    assert_law(model, np.array(x), 1.0, 0.4, 1e-4, covariates=z)
    with pytest.raises(jd.DataError, match="takes covariates"):
        jd.quantile(model, 0.5, 1.0, 0.4)


@pytest.mark.slow
def test_jumps_whose_rate_is_a_covariate():
    class Excited(OwnMerton):
        def jumps(self, x, z):
            return jd.NormalJumps(self.rate * z, self.mean, self.std)

    model, x = Excited(0.05, 0.2, 2.0, -0.05, 0.1), np.array([-0.4, 0.0, 0.1])
    expected = merton_cdf(jd.MertonJump(0.05, 0.2, 6.0, -0.05, 0.1), x, 0.25)
    assert_allclose(jd.cdf(model, x, 0.0, 0.25, covariates=3.0), expected, rtol=1e-5)
    assert_allclose(jd.quantile(model, expected, 0.0, 0.25, covariates=3.0), x, atol=1e-6)
