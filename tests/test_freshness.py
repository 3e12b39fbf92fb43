"""A function that reads a global or a closure gives today's answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import compilations, ou_mle, ou_path

import jaxdens as jd

PATH = ou_path(300, dt=0.05)


def scaled_model():
    """An Ornstein–Uhlenbeck class whose σ is multiplied by the first entry of an array outside it."""
    factor = np.ones(2)

    class Scaled(jd.Vasicek):
        def diffusion(self, x):
            return (self.sigma * factor)[0]

    return Scaled, factor


def test_fits_follow_a_change_and_old_results_refuse_to_mix():
    family, factor = scaled_model()
    first = jd.fit(family, PATH, 0.05)
    factor[0] = 2
    assert_allclose(jd.fit(family, PATH, 0.05).params, ou_mle(PATH, 0.05) * [1, 1, 0.5], rtol=1e-3)
    for analysis in (jd.bootstrap, lambda result: jd.profile_interval(result, "sigma")):
        with pytest.raises(jd.ModelError, match="changed since this fit"):
            analysis(first)
    assert "scores were not checked" in " ".join(first.summary().split())
    factor[0] = 1
    assert "scores were not checked" not in " ".join(first.summary().split())
    with compilations() as seen:
        assert_allclose(jd.fit(family, PATH, 0.05).params, ou_mle(PATH, 0.05), rtol=1e-3)
    assert seen == []


@pytest.mark.slow
def test_pure_and_host_functions_follow_a_change_in_either_precision():
    family, factor = scaled_model()
    model = family(0.5, 0.0, 1.0)
    for factor[0] in (1.0, 3.0):
        law = stats.norm(0, factor[0] * np.sqrt(-np.expm1(-0.1)))
        assert jd.log_density(model, 0.1, 0.0, 0.1) == pytest.approx(law.logpdf(0.1), abs=1e-4)
        assert jd.stationary(model).variance == pytest.approx(factor[0] ** 2)
        assert jd.mean_and_variance(model, 0.0, 0.1)[1] == pytest.approx(law.var(), rel=1e-3)
        assert jd.simulate(model, 0.0, 0.1, 1, 0, 4000)[:, 1].std() == pytest.approx(law.std(), rel=0.05)


def test_payoffs_follow_a_change():
    strike, model = 0.03, jd.Merton(0.0, 1e-9)
    payoff = lambda r: jnp.maximum(r - strike, 0)
    for strike in (0.03, 0.04):
        found = jd.pricing.monte_carlo(model, 0.05, 1.0, payoff, paths=2, steps=4).price
        assert found == pytest.approx((0.05 - strike) * np.exp(-0.05), rel=1e-4)


def test_moment_conditions_follow_a_change():
    shift = 0.0
    moments = lambda model, x, x0, dt: x - x0 - (model.mu + shift) * dt
    for shift in (0.0, 1.0):
        result = jd.gmm.fit(jd.Merton, PATH, 0.05, fixed={"sigma": 1}, moments=moments)
        assert result.params["mu"] == pytest.approx(np.diff(PATH).mean() / 0.05 - shift, abs=1e-4)


def test_a_closure_over_a_traced_value():
    def total(sigma):
        class Closed(jd.Merton):
            def diffusion(self, x):
                return sigma

        return jd.log_density(Closed(0.0, 1.0), 0.0, 0.0, 1.0, jd.Euler())

    assert [float(jax.grad(total)(sigma)) for sigma in (1.0, 2.0)] == pytest.approx([-1, -0.5])
