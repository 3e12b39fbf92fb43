import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import RATES, cir_law, compilations, fitted, ou_mle, ou_path

import jaxdens as jd

STEPS = np.random.default_rng(0).normal(0.1, 2, 200)
WALK = np.r_[0, np.cumsum(STEPS)]  # Merton's model is a normal sample, whose tests are known


def test_the_three_tests_on_a_normal_sample():
    full, held = jd.fit(jd.Merton, WALK, 1), jd.fit(jd.Merton, WALK, 1, fixed={"mu": 0.5})
    gap = STEPS - 0.5
    ratio = gap.mean() ** 2 / gap.var()
    assert full.wald_test({"mu": 0.5}).statistic == pytest.approx(200 * ratio, rel=1e-4)
    assert full.wald_test(lambda m: m.mu - 0.5).p_value == pytest.approx(stats.chi2(1).sf(200 * ratio), rel=1e-3)
    assert jd.lr_test(held, full).statistic == pytest.approx(200 * np.log1p(ratio), rel=1e-6)
    scores = np.c_[gap, gap**2 - np.mean(gap**2)]
    assert jd.score_test(held).statistic == pytest.approx(
        scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)), rel=1e-4
    )


def test_profile_interval_of_a_normal_deviation():
    drop = lambda s: 200 * (2 * np.log(s / STEPS.std()) + STEPS.var() / s**2 - 1) - stats.chi2(1).ppf(0.95)
    expected = [optimize.brentq(drop, end, STEPS.std()) for end in (1, 4)]
    assert_allclose(jd.profile_interval(jd.fit(jd.Merton, WALK, 1), "sigma"), expected, rtol=1e-4)
    assert jd.profile_interval(fitted(jd.CKLS), "kappa")[0] == 0


def test_delta_method():
    result = fitted(jd.CIR)
    kappa, error = result.params["kappa"], result.std_errors["kappa"]
    half_life = result.delta(lambda m: jnp.log(2) / m.kappa).iloc[0]
    assert_allclose(half_life[:2], [np.log(2) / kappa, np.log(2) * error / kappa**2])


def test_tests_refuse_what_they_cannot_test():
    with pytest.raises(jd.InputError, match="different data"):
        jd.lr_test(jd.fit(jd.CIR, RATES[1:]), fitted(jd.CKLS))
    with pytest.raises(jd.InputError, match="comes first"):
        jd.lr_test(fitted(jd.CKLS), fitted(jd.CIR))
    with pytest.raises(jd.InputError, match="fixed="):
        jd.score_test(fitted(jd.CIR))
    assert "not appear to be nested" in jd.lr_test(fitted(jd.InverseFeller), fitted(jd.CKLS)).note


def test_compare_finds_the_nested_pairs():
    result = jd.compare([jd.Vasicek, jd.CIR, jd.InverseFeller, jd.CKLS], RATES)
    assert list(zip(result.tests["restricted"], result.tests["full"])) == [("Vasicek", "CKLS"), ("CIR", "CKLS")]
    rise = fitted(jd.CKLS).log_likelihood - fitted(jd.CIR).log_likelihood
    assert result.tests["statistic"][1] == pytest.approx(2 * rise) and result.table["bic"].idxmin() == "InverseFeller"


@pytest.mark.slow
@pytest.mark.optimised
def test_order_rises_with_the_step():
    assert jd.select_order(jd.CKLS, RATES).method.order == 2
    path = ou_path(2000, dt=0.6)
    result = jd.select_order(jd.Vasicek, path, 0.6)
    assert result.method.order > 2 and ((result.params - ou_mle(path, 0.6)) / result.std_errors).abs().max() < 0.1


def test_forecasts_and_residuals_of_vasicek():
    result = fitted(jd.Vasicek)
    kappa, alpha, sigma = result.params
    law = lambda x0, t: stats.norm(
        alpha + (x0 - alpha) * np.exp(-kappa * t), sigma * np.sqrt(-np.expm1(-2 * kappa * t) / 2 / kappa)
    )
    assert_allclose(
        jd.forecast(result, 3, 0.9),
        law(RATES.iloc[-1], np.arange(1, 4)[:, None] / 12).ppf([0.5, 0.05, 0.95]),
        rtol=1e-6,
    )
    steps, scores = law(RATES.to_numpy()[:-1], 1 / 12), jd.residuals(result)["normal"]
    assert_allclose(scores, (RATES[1:] - steps.mean()) / steps.std(), atol=1e-3)
    assert scores.index.equals(RATES.index[1:])


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "dt"), [((0.5, 0.06, 0.1), 1 / 52), ((0.5, 0.06, 0.15), 1.0)])
def test_forecasts_and_residuals_of_cir(truth, dt):
    """Weekly steps are integrated from the expansion, and yearly ones need the backward equation."""
    path = np.asarray(jd.simulate(jd.CIR(*truth), 0.06, dt, 300 if dt < 1 else 60, key=0), float)
    result = jd.fit(jd.CIR, path, dt, jd.Exact())
    assert_allclose(jd.residuals(result)["uniform"], cir_law(result.model, path[:-1], dt).cdf(path[1:]), rtol=2e-5)
    expected = cir_law(result.model, path[-1], dt * np.arange(1, 25)[:, None]).ppf([0.5, 0.025, 0.975])
    assert_allclose(jd.forecast(result, 24), expected, rtol=2e-5)


def test_answers_after_a_fit_compile_no_solver():
    result = fitted(jd.CKLS)
    with compilations() as seen:
        jd.residuals(result), jd.forecast(result), jd.profile_interval(result, "rho")
    assert len(seen) <= 1  # that of μ and σ


def test_specification_test():
    from jaxdens._inference.checks import smooth_test

    p_values = [smooth_test(u).p_value for u in np.random.default_rng(0).random((500, 400))]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert jd.specification_test(fitted(jd.Vasicek)).p_value < 1e-6
    assert jd.specification_test(jd.fit(jd.Vasicek, ou_path(400), 0.1)).p_value > 0.05


@pytest.mark.slow
@pytest.mark.optimised
def test_bootstrap_finds_the_known_bias_of_mean_reversion():
    """Tang and Chen (2009): the bias is (5/2 + e^(κΔ) + e^(2κΔ)/2)/T."""
    result = jd.fit(jd.Vasicek, ou_path(200, dt=0.1), 0.1, jd.Exact())
    boot, growth = jd.bootstrap(result, 600), np.exp(0.1 * result.params["kappa"])
    assert boot.bias["kappa"] == pytest.approx((2.5 + growth + growth**2 / 2) / 20, abs=3 * boot.draws["kappa"].sem())


@pytest.mark.slow
def test_bootstrap_finds_the_median_unbiased_deviation_of_a_normal_sample():
    """n σ̂²/σ² is χ² with n − 1 degrees of freedom."""
    boot = jd.bootstrap(jd.fit(jd.Merton, WALK[:13], 1), 1500)
    found, ratios = STEPS[:12].std(), np.sqrt(stats.chi2(11).ppf([0.5, 0.1, 0.9]) / 12)
    assert boot.corrected["sigma"] == pytest.approx(found / ratios[0], rel=0.02) and ratios[0] < 0.93
    assert_allclose(boot.conf_int(0.8, "percentile").loc["sigma"], found * ratios[1:], rtol=0.02)


@pytest.mark.slow
def test_bootstrap_keeps_its_draws_and_the_bounds():
    boot = jd.bootstrap(fitted(jd.CKLS))
    assert boot.n_failed <= 4 and (boot.conf_int()["lower"] >= 0).all()
    assert 0 < boot.corrected["kappa"] < fitted(jd.CKLS).params["kappa"] and 0.03 < boot.corrected["alpha"] < 0.2
    assert "The interval of alpha ends among such draws" in " ".join(boot.summary().split())


def test_intervals_that_respect_bounds():
    result = fitted(jd.CKLS)
    kappa, margin = result.params["kappa"], 1.959964 * result.std_errors["kappa"]
    assert kappa < margin
    assert_allclose(result.conf_int().loc["kappa"], [kappa - margin, kappa + margin], rtol=1e-6)
    assert_allclose(result.conf_int(kind="bounded").loc["kappa"], [0, kappa + margin], rtol=1e-6)
    in_logs = kappa * np.exp(np.array([-1, 1]) * margin / kappa)
    assert_allclose(result.conf_int(kind="transformed").loc["kappa"], in_logs, rtol=1e-6)
    assert " -" not in next(line for line in result.summary().splitlines() if line.startswith("kappa"))
