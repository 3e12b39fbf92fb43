"""Backtests of a state that is seen, against closed forms, and the tests of their forecasts."""

import functools
import itertools
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from backtests import normal_figures, vasicek_backtest
from jumping import merton_cdf, merton_path
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import RATES, Reverting, cir_law, compilations, ou_path

import jaxdens as jd
from jaxdens._cli.main import main
from jaxdens._inference import risk_tests

PATH = ou_path(400, dt=0.25, seed=1)
FIGURES = ["pit", "log_score", "crps", "quantile", "shortfall", "mean"]


@functools.cache
def vasicek(**options):
    return jd.backtest(jd.Vasicek, PATH, 0.25, **{"start": 200, "refit": 20, "probability": 0.05} | options)


def held(model):
    return {name: value for name, value in vars(model).items() if not name.startswith("_")}


def by_quadrature(cdf, y, probability, low, high):
    """A law's figures, from its distribution function alone."""
    area = lambda f, a, b: integrate.quad(f, a, b, epsabs=1e-11, limit=200)[0]
    quantile = optimize.brentq(lambda x: cdf(x) - probability, low, high, xtol=1e-13)
    return {
        "pit": cdf(y),
        "crps": area(lambda x: cdf(x) ** 2, low, y) + area(lambda x: (1 - cdf(x)) ** 2, y, high),
        "quantile": quantile,
        "shortfall": quantile - area(cdf, low, quantile) / probability,
        "mean": y - area(cdf, low, y) + area(lambda x: 1 - cdf(x), y, high),
    }


@pytest.mark.parametrize("options", [{}, {"refit": 7, "window": 150, "horizon": 3}, {"window": 300, "refit": 1000}])
def test_vasicek_is_least_squares_and_the_normal_law(options):
    found = vasicek(**options)
    expected, estimates = vasicek_backtest(PATH, 0.25, **{"start": 200, "refit": 20, "probability": 0.05} | options)
    assert_allclose(found.table[FIGURES], expected[FIGURES], atol=1e-5)
    assert found.table.index.equals(expected.index) and found.converged.all() and (found.status == "ok").all()
    assert_allclose(found.params, estimates, atol=1e-6)
    assert (found.table["exceeded"] == (PATH[expected.index] < expected["quantile"])).all()


def test_a_far_tail_keeps_its_digits():
    path = PATH.copy()
    path[-1] -= 5
    found = jd.backtest(jd.Vasicek, path, 0.25, start=390, refit=20).table.iloc[-1]
    expected = vasicek_backtest(path, 0.25, 390, 20)[0].iloc[-1]
    assert expected["pit"] < 1e-20
    assert_allclose(found[FIGURES].astype(float), expected[FIGURES], rtol=1e-4)


@pytest.mark.parametrize("sigma, dt", [(0.1, 1 / 52), (0.1, 1.0), pytest.param(0.35, 0.5, marks=pytest.mark.slow)])
def test_cir_by_the_expansion_and_by_the_chain(sigma, dt):
    model, values = jd.CIR(0.5, 0.06, sigma), np.array([0.05, 0.055, 0.052, 0.049, 0.0505])
    found = jd.backtest(model, values, dt, start=3, refit=5, probability=0.1, fixed=held(model), method=jd.Exact())
    for row, figures in found.table.iterrows():
        law = cir_law(model, values[row - 1], dt)
        expected = by_quadrature(law.cdf, values[row], 0.1, max(law.ppf(1e-13) - 1e-9, 0), law.isf(1e-13))
        expected["log_score"] = law.logpdf(values[row])
        assert_allclose(figures[list(expected)].astype(float), list(expected.values()), rtol=2e-5)


def test_eulers_forecasts_are_its_own():
    model, values = jd.CIR(0.5, 0.06, 0.1), RATES.to_numpy()[:60]
    found = jd.backtest(model, values, 0.5, start=50, refit=20, fixed=held(model), method=jd.Euler())
    x0 = values[49:-1]
    expected = normal_figures(values[50:], x0 + 0.25 * (0.06 - x0), 0.1 * np.sqrt(x0 / 2), 0.01)
    assert_allclose(found.table[FIGURES], expected[FIGURES], rtol=1e-7)


def test_eulers_vasicek_is_the_same_autoregression_at_any_horizon():
    assert "are the same" in (test := vasicek().diebold_mariano(vasicek(method=jd.Euler()))).note and test.p_value == 1
    exact, euler = (vasicek(start=380, horizon=3, method=method) for method in (jd.Auto(), jd.Euler()))
    for name in FIGURES:
        assert 0 < (exact.table[name] - euler.table[name]).abs().max() < 4 * euler.errors[name] < 0.12


def test_jumps():
    model = jd.MertonJump(0.05, 0.2, 20.0, -0.02, 0.05)
    path = merton_path(60, *held(model).values(), 1 / 252)[0]
    found = jd.backtest(model, path, 1 / 252, start=56, refit=9, horizon=2, fixed=held(model)).table
    for row, figures in found.iterrows():
        x0, cdf = path[row - 2], lambda x: np.ravel(merton_cdf(model, np.array([x]), 2 / 252))[0]
        expected = by_quadrature(cdf, path[row] - x0, 0.01, -1, 1)
        expected = {name: value + x0 * (name not in ("pit", "crps")) for name, value in expected.items()}
        assert_allclose(figures[list(expected)].astype(float), list(expected.values()), atol=1e-6)
        slope = (cdf(path[row] - x0 + 1e-6) - cdf(path[row] - x0 - 1e-6)) / 2e-6
        assert figures["log_score"] == pytest.approx(np.log(slope), abs=1e-6)


@pytest.mark.slow
def test_a_rate_of_jumps_that_is_negative_out_of_sample_is_named():
    class Fading(jd.Vasicek):
        def jumps(self, x):
            return jd.NormalJumps(2.0 * (1.2 - x), 0.0, 0.3)

    model, path = Fading(1.0, 0.0, 0.4), np.r_[0.1 * np.sin(np.arange(40.0)), 0.5, 1.5, 1.0]
    with pytest.raises(jd.ModelError, match="At x = 1.5 the jumps of Fading have rate=-0.6"):
        jd.backtest(model, path, 0.05, start=39, refit=4, fixed=held(model), method=jd.Euler(), paths=256)


class Driven(Reverting):
    def drift(self, x, t, z):
        return self.kappa * (self.alpha * t + z - x)


@pytest.mark.parametrize("horizon", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_time_runs_on_through_rolling_windows_and_covariates_are_known(horizon):
    model, z, decay = Driven(1.0, 0.05, 1.0), np.sin(np.arange(40.0)), np.exp(-0.25)
    path = PATH[:40] + 0.05 * 0.25 * np.arange(40)
    options = dict(start=30, refit=4, window=20, horizon=horizon, fixed=held(model), t0=2.0, covariates=z)
    found, rows = jd.backtest(model, path, 0.25, **options), np.arange(29, 40 - horizon)
    mean = path[rows]
    for k in range(horizon):
        level = lambda t: 0.05 * (t - 1) + z[rows + k]  # noqa: B023
        mean = level(2 + (rows + k + 1) / 4) + (mean - level(2 + (rows + k) / 4)) * decay
    expected = normal_figures(path[rows + horizon], mean, np.sqrt((1 - decay ** (2 * horizon)) / 2), 0.01)
    for name in FIGURES:
        assert_allclose(found.table[name], expected[name], atol=1e-7 + 4 * found.errors[name] * (horizon > 1))


def test_an_impulse_moves_the_start_of_the_next_forecast():
    class Dosed(Reverting):
        def impulse(self, x, z):
            return x + z

    model, z, decay, rows = Dosed(1.0, 0.05, 1.0), np.sin(np.arange(40.0)), np.exp(-0.25), np.arange(29, 39)
    found = jd.backtest(model, PATH[:40], 0.25, start=30, refit=10, fixed=held(model), covariates=z).table
    mean = 0.05 + (PATH[rows] + z[rows] - 0.05) * decay
    expected = normal_figures(PATH[rows + 1], mean, np.sqrt((1 - decay**2) / 2), 0.01)
    assert_allclose(found[FIGURES], np.column_stack([expected[name] for name in FIGURES]), atol=1e-7)


@pytest.mark.slow
def test_a_nonlinear_model_of_time_is_tabulated_from_its_density():
    class Paced(jd.CIR):
        """CIR on the clock t + t²/2."""

        def drift(self, x, t):
            return (1 + t) * super().drift(x)

        def diffusion(self, x, t):
            return jnp.sqrt(1 + t) * super().diffusion(x)

    values, model = np.array([0.05, 0.055, 0.052, 0.049]), Paced(0.5, 0.06, 0.1)
    found = jd.backtest(model, values, 0.02, start=3, fixed=held(model), t0=1.0)
    law = cir_law(model, values[2], 0.02 + (1.06**2 - 1.04**2) / 2)
    expected = by_quadrature(law.cdf, values[3], 0.01, 0, 0.2) | {"log_score": law.logpdf(values[3])}
    assert_allclose(found.table.iloc[0][list(expected)].astype(float), list(expected.values()), rtol=1e-5)


def test_a_vector_has_marginal_laws_and_a_joint_score():
    table = pd.DataFrame({"=a": PATH[:120], "b": PATH[:120] / 2 + ou_path(119, dt=0.25, seed=5)})
    found = jd.backtest(jd.Linear, table, 0.25, start=100, refit=50, probability=0.2)
    values = table.to_numpy()
    before = np.c_[values[:-1], np.ones(119)]
    means = before @ np.linalg.lstsq(before[:99], values[1:100])[0]
    covariance = np.cov((values[1:100] - means[:99]).T, ddof=0)
    assert_allclose(
        found.table["log_score"],
        stats.multivariate_normal.logpdf((values[1:] - means)[99:], None, covariance),
        atol=1e-5,
    )
    expected = normal_figures(values[100:, 1], means[99:, 1], covariance[1, 1] ** 0.5, 0.2)
    for name in set(FIGURES) - {"log_score"}:
        assert_allclose(found.table[name]["b"], expected[name], atol=1e-5)
    assert found.kupiec("b") == found.kupiec(1) and f"{np.sum(expected['pit'] < 0.2)} of 20" in found.kupiec("b").note
    with pytest.raises(jd.InputError, match="coordinate=: =a, b"):
        found.kupiec()


def test_no_forecast_sees_its_own_value_or_a_later_one():
    changed = np.r_[PATH[:300], PATH[300:] + 1]
    other = jd.backtest(jd.Vasicek, changed, 0.25, start=200, refit=20, probability=0.05).table
    assert_allclose(other.loc[:300, "quantile"], vasicek().table.loc[:300, "quantile"], atol=1e-9)
    assert abs(other["quantile"][301] - vasicek().table["quantile"][301]) > 0.5


def test_a_window_that_fails_spoils_no_other():
    path = PATH.copy()
    path[250:300] = path[249] + 0.01 * 1.1 ** np.arange(50) + 0.01 * ou_path(49)
    with pytest.warns(jd.ConvergenceWarning, match="1 of 6 windows .* ends at 299"):
        found = jd.backtest(jd.Vasicek, path, 0.25, start=150, refit=50, window=50)
    assert found.converged.tolist() == [True] * 3 + [False] + [True] * 2 and "not converge" in found.status[299]
    lost, table = np.arange(300, 350), found.table
    assert table.loc[lost, [*FIGURES, "exceeded"]].isna().all().all() and not table["converged"][lost].any()
    expected = vasicek_backtest(path, 0.25, 150, 50, 50)[0].drop(lost)
    assert_allclose(table.drop(lost)[FIGURES], expected[FIGURES], atol=1e-4, rtol=1e-4)
    assert "of 201 values" in found.kupiec().note and found.params.loc[299].isna().all()
    assert "no forecast" in [text.get_text() for text in jd.plot.backtest(found).get_legend().get_texts()]


@pytest.mark.parametrize("family", [jd.CKLS, pytest.param(jd.VasicekJump, marks=pytest.mark.slow)])
def test_a_longer_window_compiles_nothing_more(family, monkeypatch):
    values = RATES.to_numpy() if family is jd.CKLS else np.log(jd.datasets.henry_hub().to_numpy()[2000:2600])
    counts = []
    with compilations() as seen:

        def tracked(blocks, *_):
            for block in blocks:
                yield block
                counts.append(len(seen))

        monkeypatch.setattr("jaxdens._inference.backtest.tracked", tracked)
        jd.backtest(family, values, 1 / 12 if family is jd.CKLS else 1 / 252, start=240, refit=24)
    assert len(counts) > 7 and counts[-1] == counts[0]


def test_dates_progress_and_files(tmp_path, capsys):
    found = jd.backtest(jd.CIR, RATES, start="1995", refit=24, progress=True)
    assert "Backtest:  50%" in capsys.readouterr().err
    assert found.table.index.equals(RATES["1995":].index) and found.params.index[0] == pd.Timestamp("1994-12-01")
    found.save(tmp_path / "backtest.json")
    for copy in (jd.load(tmp_path / "backtest.json"), pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(copy.table, found.table, check_freq=False)
        assert copy.summary() == found.summary()
    released = jd.load(Path(__file__).parent / "fixtures" / "v3_backtest.json")
    assert_allclose(released.table[FIGURES], found.table[FIGURES], rtol=1e-4)
    lines = jd.plot.backtest(found, centred=False).lines
    assert_allclose([line.get_ydata() for line in lines[:3]], found.table[["observed", "quantile", "shortfall"]].T)


def test_the_command(tmp_path, capsys):
    words = (
        "backtest --example fed-funds --from 1963 --to 1998 --model cir --start-date 1995 --refit 24 --against euler"
    )
    files = ["--output", str(tmp_path / "a.csv"), "--report", str(tmp_path / "a.html")]
    assert main([*words.split(), "--json", *files]) == 0
    record, (own, euler) = (
        json.loads(capsys.readouterr().out),
        (jd.backtest(jd.CIR, RATES, start=384, refit=24, method=method) for method in (jd.Auto(), jd.Euler())),
    )
    assert record["tests"]["diebold_mariano"]["statistic"] == pytest.approx(own.diebold_mariano(euler).statistic)
    assert (
        record["forecasts"][0]["time"] == "1995-01-01" and 'alt="Plot: backtest"' in (tmp_path / "a.html").read_text()
    )
    assert_allclose(pd.read_csv(tmp_path / "a.csv")[FIGURES], own.table[FIGURES])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"start": 401}, "leaves none to forecast"),
        ({"start": 0.8}, "start must be a whole number"),
        ({"start": "1990"}, "start must be a whole number"),
        ({"start": 3, "refit": 1000}, "too short"),
        ({"refit": 0}, "refit must be"),
        ({"window": 1}, "window must be"),
        ({"probability": 1}, "strictly between 0 and 1"),
        ({"method": jd.Kalman()}, "hidden state"),
        ({"data": [PATH, PATH]}, "one series"),
        ({"model": jd.with_effects(jd.Vasicek, "alpha")}, "random effects. A backtest"),
        ({"model": jd.CIR}, "lives on"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.backtest(**{"model": jd.Vasicek, "data": PATH, "dt": 0.25, "start": 200} | options)


def likelihood_ratios(hits, p):
    """Kupiec's, and Christoffersen's of independence, from the sequence itself."""
    log = lambda hits, p: stats.bernoulli.logpmf(hits, p).sum() if len(hits) else 0
    best = lambda hits: log(hits, hits.mean()) if len(hits) else 0
    later = hits[1:]
    return 2 * (best(hits) - log(hits, p)), 2 * (best(later[hits[:-1]]) + best(later[~hits[:-1]]) - best(later))


def test_the_p_values_are_those_of_all_sequences():
    sequences = np.array(list(itertools.product([False, True], repeat=9)))
    chances = stats.bernoulli.pmf(sequences, 0.2).prod(axis=1)
    level, clusters = np.transpose([likelihood_ratios(hits, 0.2) for hits in sequences])
    tests = [lambda hits: risk_tests.kupiec(hits, 0.2, "")]
    tests += [functools.partial(risk_tests.christoffersen, p=0.2, level=both, note="") for both in (False, True)]
    for test, ratios, df in zip(tests, (level, clusters, level + clusters), (1, 1, 2)):
        for k in range(0, 512, 7):
            found, tied = test(sequences[k]), np.isclose(ratios, ratios[k])
            assert found.statistic == pytest.approx(ratios[k], abs=1e-9)
            assert found.p_value == pytest.approx(chances[(ratios > ratios[k]) & ~tied].sum() + chances[tied].sum() / 2)
            assert found.chi2_p_value == pytest.approx(stats.chi2.sf(ratios[k], df), abs=1e-6)


def test_with_many_exceedances_the_exact_law_is_the_chi_square():
    hits = np.random.default_rng(0).random(20_000) < 0.3
    for test in (risk_tests.kupiec(hits, 0.3, ""), risk_tests.christoffersen(hits, 0.3, True, "")):
        assert test.p_value == pytest.approx(test.chi2_p_value, abs=0.005)


@pytest.mark.parametrize("score", ["log_score", "crps", "quantile"])
def test_diebold_mariano_is_a_regression_on_a_constant(score):
    import statsmodels.api as sm

    good, bad = (
        vasicek(),
        jd.backtest(jd.Vasicek, PATH, 0.25, start=250, refit=99, probability=0.05, fixed={"alpha": 2}),
    )

    def loss(table):
        gap = table["observed"] - table["quantile"]
        return {
            "log_score": -table["log_score"],
            "crps": table["crps"],
            "quantile": np.maximum(0.05 * gap, -0.95 * gap),
        }

    gaps = (loss(good.table)[score] - loss(bad.table)[score]).dropna().to_numpy()
    paired, plain = stats.ttest_1samp(gaps, 0), good.diebold_mariano(bad, score, lags=0)
    assert_allclose([plain.statistic, plain.p_value, plain.difference], [*paired[:2], gaps.mean()])
    weights, centring = np.maximum(1 - abs(np.subtract.outer(*[np.arange(151)] * 2)) / 15, 0), np.eye(151) - 1 / 151
    ratio = sm.OLS(gaps, np.ones(151)).fit(cov_type="HAC", cov_kwds={"maxlags": 14}).tvalues[0]
    found = good.diebold_mariano(bad, score)
    assert found.statistic == pytest.approx(ratio * np.sqrt(np.trace(centring @ weights @ centring) / 151))
    assert found.p_value == pytest.approx(2 * stats.t.sf(abs(found.statistic), 15))
    assert bad.diebold_mariano(good, score).statistic == pytest.approx(-found.statistic)


def test_only_like_backtests_are_compared():
    other = jd.backtest(jd.Vasicek, 2 * PATH, 0.25, start=380, refit=99)
    for rival, message in ((other, "different values"), (vasicek(start=380, horizon=3), "horizon"), (1, "two results")):
        with pytest.raises(jd.InputError, match=message):
            vasicek().diebold_mariano(rival)
