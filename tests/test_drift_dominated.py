"""The solvers where the drift dominates the noise or the horizon is long, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import cir_law, ou_path

import jaxdens as jd
from jaxdens import conditional, pricing

pytestmark = pytest.mark.usefixtures("x64")
SIGMAS, HORIZONS = [1e-10, 1e-6, 1e-4, 0.01, 0.3, 3.0], [1 / 365, 1.0, 10.0, 100.0]
P = np.array([0.001, 0.025, 0.6])


def vasicek_law(kappa, alpha, sigma, x0, t):
    return stats.norm(alpha + (x0 - alpha) * np.exp(-kappa * t), sigma * np.sqrt(-np.expm1(-2 * kappa * t) / 2 / kappa))


def black_scholes(sigma, t, strike=100.0):
    spread, discounted = sigma * t**0.5, strike * np.exp(-0.05 * t)
    d = np.log(100 / discounted) / spread + spread / 2
    return 100 * stats.norm.cdf(d) - discounted * stats.norm.cdf(d - spread)


@pytest.mark.slow
def test_distribution_of_a_growing_price():
    law = stats.lognorm(0.005 * 30**0.5, scale=np.exp(30 * (0.04 - 0.005**2 / 2)))
    assert_allclose(jd.cdf(jd.GBM(0.04, 0.005), law.ppf(P), 1.0, 30.0), P, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mu, sigma, t", [(0.04, 0.01, 10.0), (0.0381529, 0.0236203, 48.3045097)])
def test_tail_between_the_linear_guess_and_the_median(mu, sigma, t):
    levels = np.array([1e-6, 0.025, 0.3])
    x = stats.lognorm.ppf(levels, sigma * t**0.5, scale=np.exp(t * (mu - sigma**2 / 2)))
    assert_allclose(jd.cdf(jd.GBM(mu, sigma), x, 1.0, t), levels, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kappa, sigma, x0, t", [(0.029, 0.135, 0.0585, 0.66), (0.475, 0.107, 0.08, 0.382)])
def test_tail_that_is_heavier_than_the_frames(kappa, sigma, x0, t):
    model = jd.CIR(kappa, 0.06, sigma)
    assert jd.cdf(model, cir_law(model, x0, t).ppf(1e-6), x0, t) == pytest.approx(1e-6, rel=1e-4)


@pytest.mark.slow
def test_densities_on_which_the_meshes_agree_by_chance():
    """About one point in 500 makes the highest orders of the extrapolation cross."""
    law = stats.lognorm(0.00909301 * 2.5586**0.5, scale=np.exp(2.5586 * (-0.0773117 - 0.00909301**2 / 2)))
    x = law.ppf(np.linspace(0.001, 0.999, 999))
    assert_allclose(
        jd.log_density(jd.GBM(-0.0773117, 0.00909301), x, 1.0, 2.5586, jd.Kolmogorov()), law.logpdf(x), atol=3e-4
    )


@pytest.mark.slow
def test_growth_over_noise_and_time():
    """At the last, the median is 1e-194, whose square underflows."""
    for sigma in SIGMAS:
        for t in HORIZONS:
            x = np.exp((0.04 - sigma**2 / 2) * t + sigma * t**0.5 * stats.norm.ppf(P))
            assert_allclose(jd.cdf(jd.GBM(0.04, sigma), x, 1.0, t), P, rtol=1e-4 + 1e-14 / sigma / t**0.5)


@pytest.mark.slow
@pytest.mark.optimised
def test_cooling_from_far_above_the_mean():
    times = np.arange(61.0)
    path = ou_path(60, 0.1, 20, 0.5, 1.0) + 70 * np.exp(-0.1 * times)
    result = jd.fit(jd.Vasicek, path, 1.0)
    steps = vasicek_law(*result.params, path[:-1], 1.0)
    assert_allclose(jd.residuals(result)["normal"], (path[1:] - steps.mean()) / steps.std(), atol=1e-4)
    ahead = vasicek_law(*result.params, 90, times[1:31, None])
    assert_allclose(jd.forecast(result, 30, x0=90), ahead.ppf([0.5, 0.025, 0.975]), atol=1e-5)
    assert_allclose(jd.quantile(result.model, P, 90.0, times[1:31, None]), ahead.ppf(P), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jd.Vasicek, jd.CIR])
def test_transition_laws_over_noise_and_time(family):
    """Doubles place a point only to about 1e-4 of the narrowest laws' deviations."""
    for sigma in SIGMAS if family is jd.Vasicek else [1e-4, 0.01, 0.3, 1.0]:
        for t in HORIZONS:
            model = family(0.5, 0.06, sigma)
            law = vasicek_law(0.5, 0.06, sigma, 0.01, t) if family is jd.Vasicek else cir_law(model, 0.01, t)
            x, tolerance = law.ppf(P), 1e-4 + 1e-15 / law.std()
            assert_allclose(jd.cdf(model, x, 0.01, t), P, rtol=tolerance, err_msg=f"{sigma} {t}")
            if not np.isfinite(expected := law.logpdf(x)).all():  # SciPy's Bessel function underflows
                expected = np.log((law.cdf(x + 1e-3 * law.std()) - law.cdf(x - 1e-3 * law.std())) / 2e-3 / law.std())
            found = jd.log_density(model, x, 0.01, t, jd.Kolmogorov())
            assert_allclose(found, expected, atol=tolerance, err_msg=f"{sigma} {t}")


@pytest.mark.slow
@pytest.mark.parametrize("family", [jd.GBM, pytest.param(jd.Dothan, marks=pytest.mark.slow)])
def test_european_over_noise_and_time(family):
    make = lambda sigma: jd.GBM(0.0, sigma) if family is jd.GBM else jd.Dothan(sigma)
    for sigma, t in [(5e-4, 5.0), (1e-4, 10.0), (3.0, 10.0), *((s, t) for s in SIGMAS[:-1] for t in HORIZONS)]:
        assert pricing.european(make(sigma), 100.0, t, 100.0, 0.05) == pytest.approx(black_scholes(sigma, t), abs=1e-5)


def test_european_by_the_exact_law_with_a_heavy_tail():
    assert pricing.european(jd.GBM(0, 3.0), 100, 10, 100, 0.05, method=jd.Exact()) == pytest.approx(99.99984, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vasicek", "cir"])
def test_bonds_over_noise_and_time(name):
    family, closed = {"vasicek": jd.Vasicek, "cir": jd.CIR}[name], getattr(pricing, f"{name}_bond")
    for sigma in SIGMAS if name == "cir" else SIGMAS[:-1]:
        for t in HORIZONS:
            model = family(0.5, 0.06, sigma)
            assert pricing.bond(model, 0.01, t) == pytest.approx(float(closed(model, 0.01, t)), rel=1e-5), (sigma, t)
    if name == "cir":
        assert pricing.bond(jd.CIR(0.5, 0.06, 0.01), 0.01, 10.0) == pytest.approx(0.6061619, abs=1e-7)
    else:
        assert pricing.bond(jd.Vasicek(0.0, 0.0, 0.01), 0.05, 100.0) == pytest.approx(np.exp(100 / 6 - 5), rel=1e-6)


@pytest.mark.slow
def test_bond_option_at_the_forward():
    model = jd.Vasicek(0.5, 0.06, 1e-4)
    forward = pricing.vasicek_bond(model, 0.01, 5.0) / pricing.vasicek_bond(model, 0.01, 2.0)
    assert pricing.bond_option(model, 0.01, 2.0, 5.0, forward) == pytest.approx(4.68046e-5, rel=1e-5)


@pytest.mark.slow
def test_survival_when_the_drift_just_reaches_the_barrier():
    assert conditional.survival(jd.Merton(-1.0, 0.01), 1.0, 1.0, lower=0) == pytest.approx(0.498005, abs=1e-5)


def test_stationary_variance_with_a_heavy_tail():
    assert jd.stationary(jd.Courtadon(0.25, 0.06, 0.7)).variance == pytest.approx(0.06**2 * 0.49 / 0.01, rel=1e-5)


@pytest.mark.parametrize("family", [jd.Vasicek, jd.CIR])
@pytest.mark.parametrize("values", [(0.0, 0.06, 0.1), (0.5, 0.0, 0.1), (0.5, 0.06, 0.0)], ids=str)
def test_simulation_with_a_parameter_at_zero(family, values):
    ends = np.asarray(jd.simulate(family(*values), 0.05, 0.5, 2, 0, 4000))[:, -1]
    expected = values[1] + (0.05 - values[1]) * np.exp(-values[0])
    assert abs(ends.mean() - expected) <= 4 * ends.std() / 4000**0.5 + 1e-15
