import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sources import reference, series
from support import ou_mle, ou_path

import jaxdens as jd
from jaxdens import nonparametric
from jaxdens.nonparametric._kernels import KERNELS

pytestmark = pytest.mark.usefixtures("x64")
PATH = ou_path(20_000, alpha=-1)


def test_eurodollar_against_the_reference():
    expected, result = reference("nonparametric")["sigma2"], nonparametric.fit(*series("eurodollar"))
    r, curves = expected["r"] + expected["r_tail"], expected["ols_drift"]
    assert result.bandwidth == pytest.approx(0.016033, rel=1e-8)
    assert_allclose(result.density(expected["r"]), expected["density"], rtol=1e-6)
    assert_allclose(result.variance(r), curves["centred"] + curves["centred_tail"], rtol=1e-5)
    assert_allclose(result.model.diffusion(np.array(r)) ** 2, curves["centred"] + curves["centred_tail"], rtol=1e-5)
    with pytest.warns(jd.AccuracyWarning, match="literal formula is not positive"):
        literal = nonparametric.fit(*series("eurodollar"), literal=True)
    assert_allclose(literal.variance(r), curves["literal"] + curves["literal_tail"], rtol=1e-5, atol=1e-8)


def test_fgls_against_the_reference():
    expected = reference("nonparametric")["table3"]["fgls"]["variants"]["centred"]["recomputed"]
    result = nonparametric.fit(*series("eurodollar"), estimator="fgls")
    assert_allclose(result.params, [expected["beta"], expected["alpha"]], rtol=1e-5)
    assert_allclose(
        result.params / result.std_errors, [expected["t_beta_sandwich"], expected["t_alpha_sandwich"]], rtol=1e-3
    )


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name):
    kernel, r = KERNELS[name], np.array([-2.0, -1.0, 0.5])
    moment = lambda g: integrate.quad(lambda u: g(u, kernel.function(u)), -kernel.reach, kernel.reach, points=[0])[0]
    moments = [moment(g) for g in (lambda u, k: k, lambda u, k: k * k, lambda u, k: u * u * k)]
    assert_allclose(moments, [1, kernel.roughness, kernel.variance], atol=1e-8)
    assert_allclose(
        nonparametric.density(PATH, r, 0.2, name),
        kernel.function((r[:, None] - PATH) / 0.2).mean(axis=1) / 0.2,
        rtol=2e-4,
    )
    with warnings.catch_warnings(action="ignore"):  # a kernel of order 4 goes negative beyond the last values
        assert nonparametric.fit(PATH, 0.1, kernel=name).variance(-1.0) == pytest.approx(1, rel=0.15)


def test_bandwidths():
    sample = np.random.default_rng(0).normal(size=5000)
    best = 1.06 * sample.std(ddof=1) * 5000**-0.2
    assert nonparametric.select_bandwidth(sample, "silverman") == pytest.approx(best)
    assert 0.6 < nonparametric.select_bandwidth(sample, "cv") / best < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("truth", [jd.CIR(1.0, 0.08, 0.15), jd.CKLS(1.0, 0.08, 0.5, 1.0)], ids=repr)
def test_recovers_the_variance_and_is_a_diffusion(truth):
    path = np.asarray(jd.simulate(truth, 0.08, 0.1, 200_000, key=0))
    result, r = nonparametric.fit(path, 0.1), np.quantile(path, [0.25, 0.5, 0.75, 0.9])
    assert_allclose(result.variance(r), truth.diffusion(r) ** 2, rtol=0.08)
    assert_allclose(jd.pricing.bond(result.model, r, 5.0), jd.pricing.bond(truth, r, 5.0), rtol=3e-3)
    assert stats.kstest(jd.simulate(result.model, 0.08, 8.0, 1, 0, 500)[:, 1], path).pvalue > 0.01


def test_band_is_theorem_two():
    result = nonparametric.fit(PATH, 0.1, 0.1)
    band, density = result.band(-1.0, kind="paper").iloc[0], stats.norm.pdf(PATH, -1.0, 0.1).mean()
    assert band["std_error"] / band["estimate"] == pytest.approx(
        (2 * np.sqrt(np.pi) * density * len(PATH) * 0.1) ** -0.5, rel=1e-5
    )


def test_band_covers_the_true_variance():
    bands = [nonparametric.fit(ou_path(2000, seed=seed), 0.1).band([-0.5, 0.0, 0.5]) for seed in range(40)]
    lower, upper = np.array([band[["lower", "upper"]] for band in bands]).T
    assert np.mean((lower < 1) & (upper > 1)) > 0.85 and (upper - lower).max() < 2


@pytest.mark.slow
def test_nonlinear_drift():
    assert_allclose(nonparametric.fit(PATH, 0.1, drift=jd.Vasicek).params, ou_mle(PATH, 0.1)[:2], rtol=1e-4)
    result = nonparametric.fit(
        jd.simulate(jd.DoubleWell(1, 1, 1), 1.0, 0.2, 50_000, key=0), 0.2, 0.05, drift=jd.DoubleWell
    )
    assert ((result.params - 1) / result.std_errors).abs().max() < 3
    assert_allclose(result.variance([-1.0, 0.0, 1.0]), 1, rtol=0.1)


def test_stanton_orders_reduce_the_bias():
    path = ou_path(400_000, dt=0.3)
    for order, weights in ((1, [1]), (2, [2, -1 / 2]), (3, [3, -3 / 2, 1 / 3])):
        t, found = 0.3 * np.arange(1, order + 1), nonparametric.stanton(path, 0.3, [0.7], 0.05, order=order).iloc[0]
        assert_allclose(found, [0.7 * np.expm1(-t) @ weights / 0.3, -np.expm1(-2 * t) @ weights / 0.6], atol=0.03)


def test_block_bootstrap_matches_the_regressions_errors():
    result = nonparametric.fit(PATH[:8000], 0.1)
    boot = nonparametric.bootstrap(result, lambda model: model.drift(0.0) - model.drift(1.0))
    assert boot.params[0] == pytest.approx(result.params["kappa"]) and len(boot.draws) == 100
    assert boot.std_errors[0] == pytest.approx(result.std_errors["kappa"], rel=0.3)


def test_series_without_mean_reversion():
    with pytest.raises(jd.DataError, match="no mean reversion"):
        nonparametric.fit(np.exp(np.linspace(0, 2, 500)) + PATH[:500] / 100, 0.1)
    with pytest.warns(jd.JaxdensWarning, match="Dickey-Fuller"):
        nonparametric.fit(np.cumsum(np.random.default_rng(1).normal(size=2000)), 0.1)
