"""Scores, and errors that allow for their correlation."""

import numpy as np
import pandas as pd
import pytest
from hiding import noisy_ou
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple
from support import RATES, cir_law, fitted, ou_path

import jaxdens as jd
from jaxdens._cli.main import main


def slopes(logs, theta):
    steps = 1e-6 * np.diag(theta := np.asarray(theta))
    return np.transpose([(logs(theta + h) - logs(theta - h)) / 2 / h.sum() for h in steps])


def sandwiched(result, meat):
    bread = result.with_covariance("hessian").covariance.to_numpy()
    return np.sqrt(np.diag(bread @ meat @ bread))


@pytest.mark.parametrize("method, rates", [(jd.Auto(), RATES), (jd.Exact(), RATES), (jd.Auto(), RATES[::6])])
def test_scores_are_the_slopes_of_each_transition(method, rates):
    result, values, dt = jd.fit(jd.CIR, rates, method=method), rates.to_numpy(), 36 / len(rates)
    expected = slopes(lambda theta: cir_law(jd.CIR(*theta), values[:-1], dt).logpdf(values[1:]), result.params)
    assert_allclose(result.scores / expected.std(axis=0), expected / expected.std(axis=0), atol=2e-3)
    assert result.scores.index.equals(rates.index[1:])


def test_a_first_rows_score_goes_with_the_second():
    t = 0.5 * np.arange(100)
    result = jd.fit(jd.with_noise(jd.Vasicek), values := noisy_ou(t, 0.8, 2, 0.6, 0.3).draw(), 0.5, fixed={"alpha": 2})
    expected = slopes(lambda theta: noisy_ou(t, *theta).log_terms(values), result.params)[:, [0, 2, 3]]
    assert_allclose(result.scores, np.r_[[expected[:2].sum(axis=0)], expected[2:]], atol=1e-6)
    assert result.scores.columns.tolist() == ["kappa", "sigma", "noise"]


@pytest.mark.parametrize("lags", [None, 0, 12])
def test_errors_are_those_of_statsmodels(lags):
    result = fitted(jd.CKLS)
    found = result.with_covariance("hac", lags)
    assert_allclose(found.std_errors, sandwiched(result, S_hac_simple(result.scores.to_numpy(), lags)), rtol=1e-9)
    assert found.lags == (5 if lags is None else lags) and f"hac, {found.lags} lags" in found.summary()
    if lags == 0:
        assert_allclose(found.std_errors, result.robust_std_errors, rtol=1e-5)
    if lags == 12:
        assert_allclose(found.std_errors, [0.128, 0.068, 0.420, 0.188], atol=5e-4)
    assert result.covariance_type == "hessian" and found.with_covariance("opg").lags is None


def test_no_lag_reaches_from_one_series_into_another():
    result = jd.fit(jd.CKLS, [RATES[:200], RATES[200:]], covariance="hac")
    meat = sum(S_hac_simple(part, result.lags) for part in np.split(result.scores.to_numpy(), [199]))
    assert result.lags == 4
    assert_allclose(result.std_errors, sandwiched(result, meat))


def test_the_score_test_takes_the_long_run_variance():
    path = ou_path(300)
    result = jd.fit(jd.Vasicek, path, 0.1, jd.Exact(), fixed=dict(kappa=1, alpha=0.1, sigma=1), covariance="hac")
    scores = slopes(
        lambda a: stats.norm.logpdf(path[1:], a + (path[:-1] - a) * np.exp(-0.1), (-np.expm1(-0.2) / 2) ** 0.5), [0.1]
    )
    assert jd.score_test(result, "alpha").statistic == pytest.approx(scores.sum() ** 2 / S_hac_simple(scores).item())


@pytest.mark.parametrize("method", [jd.Auto(), jd.Euler()])
def test_the_summary_says_when_scores_are_correlated(method, tmp_path):
    result = jd.fit(jd.CKLS, RATES, method=method)
    result.save(tmp_path / "fit.json")
    assert (
        result.summary().count("scores are correlated") == 1
        and jd.load(tmp_path / "fit.json").summary() == result.summary()
    )
    remarks = ["scores are" in jd.fit(jd.Vasicek, ou_path(430, seed=seed), 0.1, method).summary() for seed in range(40)]
    assert sum(remarks) <= 2


def test_a_file_keeps_its_lags(tmp_path, capsys):
    words = "fit --example fed-funds --from 1963 --to 1998 --model ckls --covariance hac --lags 12 --save".split()
    assert main([*words, str(tmp_path / "fit.json")]) == 0 and "hac, 12 lags" in capsys.readouterr().out
    loaded = jd.load(tmp_path / "fit.json")
    pd.testing.assert_series_equal(loaded.std_errors, fitted(jd.CKLS).with_covariance("hac", 12).std_errors)
    assert loaded.lags == 12 and loaded.with_covariance("hac").lags == 5


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: fitted(jd.CKLS).with_covariance("hac", -1), "lags must be a whole number"),
        (lambda: fitted(jd.CKLS).with_covariance("hac", 431), "fewer than the 431"),
        (lambda: fitted(jd.CKLS).with_covariance("sandwich", 3), 'lags is for covariance "hac"'),
        (lambda: jd.fit(jd.CKLS, jd.compress(RATES), covariance="hac"), "in order, not compressed"),
        (lambda: jd.fit(jd.CIR, RATES, covariance="hac", within=(0.01, 0.3)), "only covariance"),
        (lambda: jd.fit(jd.with_effects(jd.CIR, "alpha"), [RATES, RATES], covariance="hac"), 'covariance="cluster"'),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
