"""Fits of models with a hidden state, and what follows from them."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hiding import Spring, cir_by_quadrature, noisy_ou, spring, with_gaps
from latent import MATURITIES, NoisyCIR, Oil, exact_volatility_likelihood, noisy_cir
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sources import ROOT, reference, series
from support import assert_same_fit, newton, ou_path

import jaxdens as jd
from jaxdens._cli.main import main
from jaxdens._inference.replicas import replicated
from jaxdens._solver import loop

DT, TRUTH, NOISY = 0.25, (0.6, 2.0, 0.4, 0.3), jd.with_noise(jd.Vasicek)
TIMES = DT * np.arange(160)
VALUES = with_gaps(noisy_ou(TIMES, *TRUTH).draw(4))
PATH = pd.Series(VALUES, pd.date_range("1980-01-01", periods=160, freq="QS"), name="level")


@pytest.fixture(scope="module")
def noisy():
    return jd.fit(NOISY, PATH)


def test_the_fit_is_the_optimum_of_the_joint_normal_law(noisy):
    exact = lambda theta: noisy_ou(TIMES, *theta).log_likelihood(VALUES)
    step, errors = newton(exact, noisy)
    assert noisy.converged and noisy.log_likelihood == pytest.approx(exact(noisy.params), abs=1e-7)
    assert abs(step).max() < 1e-3 and abs(errors - 1).max() < 1e-3
    assert noisy.method == jd.Kalman() and "Kalman" in str(noisy.summary())


@pytest.mark.parametrize(("size", "zero", "unit"), [(1e4, 0, 100), (1e-4, 0.1, 1e-4), (1, -500, 1e3), (1e6, 3e7, 1e-2)])
def test_the_automatic_start_suits_any_units(noisy, size, zero, unit):
    result = jd.fit(NOISY, zero + size * VALUES, DT * unit)
    unchanged = (result.params - [0, zero, 0, 0]) / [1 / unit, size, size / unit**0.5, size]
    assert result.converged and ((unchanged - noisy.params) / noisy.std_errors).abs().max() < 0.01


def test_states_residuals_and_forecasts_are_its_conditional_laws(noisy):
    law, table = noisy_ou(DT * np.arange(163), *noisy.params), noisy.states(0.9)
    mean, std = law.given(longer := np.r_[VALUES, [np.nan] * 3])
    assert table.index.equals(PATH.index)
    assert_allclose(table["smoothed"], np.c_[mean, std, *stats.norm(mean, std).interval(0.9)][:160], rtol=1e-7)
    early = law.given(np.where(np.arange(163) <= 50, longer, np.nan))
    assert_allclose(table["filtered"].iloc[50, :2], np.array(early)[:, 50], rtol=1e-7)
    assert_allclose(jd.residuals(noisy)["normal"], law.scores(longer)[1:160], atol=1e-7)
    assert jd.specification_test(noisy).p_value > 0.01
    for states, noise in ((True, 0), (False, noisy.params["noise"])):
        ahead = stats.norm(mean[160:, None], np.hypot(std[160:, None], noise)).ppf([0.5, 0.025, 0.975])
        assert_allclose(jd.forecast(noisy, 3, states=states), ahead, rtol=1e-7)
    start = noisy.params["alpha"] + np.exp(-DT * noisy.params["kappa"])
    assert jd.forecast(noisy, 1, x0=noisy.params["alpha"] + 1)["median"].item() == pytest.approx(start, abs=0.01)


def test_inference_follows(noisy):
    held = jd.fit(NOISY, PATH, fixed={"kappa": TRUTH[0]})
    exact = lambda theta: noisy_ou(TIMES, *theta).log_likelihood(VALUES)
    lower = -optimize.minimize(lambda rest: -exact([TRUTH[0], *rest]), TRUTH[1:], bounds=[(0.05, 5)] * 3).fun
    assert jd.lr_test(held, noisy).statistic == pytest.approx(2 * (exact(noisy.params) - lower), abs=1e-4)
    rows = lambda theta: noisy_ou(TIMES, *theta).log_terms(VALUES)
    scores = np.array([rows(held.params + h) - rows(held.params - h) for h in 1e-6 * np.eye(4)]) / 2e-6
    expected = scores.sum(axis=1) @ np.linalg.solve(scores @ scores.T, scores.sum(axis=1))
    assert jd.score_test(held).statistic == pytest.approx(expected, rel=1e-3)
    low, high = jd.profile_interval(noisy, "noise")
    assert 2 * (noisy.log_likelihood - jd.fit(NOISY, PATH, fixed={"noise": high}).log_likelihood) == pytest.approx(
        3.84, abs=0.02
    )
    assert low < TRUTH[3] < high
    assert_same_fit(jd.fit_many(NOISY, [VALUES, VALUES[::-1]], DT)[1], noisy)  # the process is reversible


@pytest.mark.filterwarnings("ignore::jaxdens.JaxdensWarning")
def test_the_bootstrap_has_the_law_of_fits_to_scipys_draws(noisy):
    law = noisy_ou(TIMES, *noisy.params)
    others = [np.where(np.isnan(VALUES), np.nan, law.draw(seed)) for seed in range(60)]
    fits = [jd.fit(noisy.model, values, DT).params for values in others]
    assert stats.ks_2samp(jd.bootstrap(noisy, 60).draws, fits).pvalue.min() > 0.01


@pytest.mark.filterwarnings("ignore::jaxdens.JaxdensWarning")
def test_a_draw_is_at_its_optimum_without_a_hessian(noisy, monkeypatch):
    monkeypatch.setattr(loop, "from_differences", lambda *_: pytest.fail("A draw needs no Hessian."))
    draws = jd.bootstrap(noisy, 3).draws.to_numpy()
    with jax.enable_x64(True):
        paths = replicated(noisy, noisy._data, 0, 3)[1]
    for draw, path in zip(draws, paths, strict=True):
        exact = lambda theta, values=path.values.ravel(): -noisy_ou(TIMES, *theta).log_likelihood(values)
        assert exact(draw) - optimize.minimize(exact, draw, method="Nelder-Mead").fun < 1e-5


def test_likelihoods_of_different_rows_are_not_compared():
    values = noisy_ou(TIMES, *TRUTH).draw(4)
    with pytest.warns(jd.JaxdensWarning, match="first row differently"):
        jd.compare([jd.with_noise(jd.Merton), NOISY], values, DT)
    plain, wider = jd.fit(jd.Vasicek, values, DT), jd.fit(NOISY, values, DT)
    with pytest.raises(jd.InputError, match="first row differently"):
        jd.lr_test(plain, wider)


def test_a_plain_fit_points_to_noise_only_where_there_is_some():
    path = ou_path(3000, dt=0.02)
    assert "with_noise" not in str(jd.fit(jd.Vasicek, path, 0.02).summary())
    assert "with_noise" in str(jd.fit(jd.Vasicek, path + np.random.default_rng(1).normal(0, 0.1, 3001), 0.02).summary())


def test_noise_that_is_not_there_ends_on_its_bound():
    path = np.convolve(ou_path(300), [0.8, 0.2], "valid")  # smoother than the model
    with pytest.warns(jd.JaxdensWarning, match="noise"):
        result = jd.fit(NOISY, path, 0.1)
    assert result.converged and result.params["noise"] < 1e-6


@pytest.mark.slow
def test_mle_is_pure_and_in_single_precision(noisy):
    found = jax.jit(lambda values: jd.mle(NOISY(*TRUTH), values, DT))(VALUES)
    assert found.converged and found.model.noise.dtype == np.float32
    assert_allclose(jax.tree.leaves(found.model), noisy.params, rtol=5e-3)
    assert_allclose(np.sqrt(np.diag(found.covariance)), noisy.std_errors, rtol=0.02)


def test_numpyro_has_the_same_law():
    law = jd.numpyro.Observations(NOISY(*TRUTH), DT, 160)
    assert law.log_prob(VALUES) == pytest.approx(noisy_ou(TIMES, *TRUTH).log_likelihood(VALUES), rel=1e-5)
    draws = law.sample(jax.random.key(0), (200,))
    assert draws.shape == (200, 160) and draws.var() == pytest.approx(0.16 / 1.2 + 0.09, rel=0.05)


def test_saved_fits_keep_their_states(noisy, tmp_path):
    noisy.save(tmp_path / "fit.json")
    for loaded in (jd.load(tmp_path / "fit.json"), jd.load(ROOT / "tests" / "fixtures" / "v2_hidden.json")):
        assert_same_fit(loaded, noisy)
        pd.testing.assert_frame_equal(loaded.states(), noisy.states(), check_freq=False, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_stochastic_volatility_ends_at_the_optimum_of_the_exact_likelihood():
    held, prices = {"mu": 0.05, "beta": -0.5, "kappa": 6.0, "sigma": 0.3}, series("spx_vix")[0]["log_price"]["1998"]
    result = jd.fit(jd.StochasticVolatility, prices.to_numpy(), 1 / 252, fixed=held)
    exact = lambda free: exact_volatility_likelihood(jd.Heston(**held, theta=free[0], rho=free[1]), prices, 1 / 252)
    best, errors = result.params[["theta", "rho"]].to_numpy(), result.std_errors[["theta", "rho"]]
    assert result.converged and result.log_likelihood == pytest.approx(top := exact(best), abs=0.05)
    for step in np.diag(errors) / 10:
        above, below = exact(best + step), exact(best - step)
        assert abs(above - below) / (2 * top - above - below) / 20 < 0.05  # to the peak, in standard errors


@pytest.mark.slow
def test_a_vector_with_time_and_gaps(tmp_path):
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 70))
    values = with_gaps(spring(t, 4.0, 0.5, 1.0, 0.1).draw().reshape(-1, 2), 0.2)
    result = jd.fit(Spring, pd.DataFrame(values, columns=["position", "mixed"]), np.diff(t), t0=t[0])
    law = spring(t, *result.params)
    assert result.converged and abs(newton(lambda p: spring(t, *p).log_likelihood(values), result)[0]).max() < 1e-3
    assert_allclose([result.states()["smoothed"][part] for part in ("mean", "std")], law.given(values), atol=1e-7)
    assert_allclose(jd.residuals(result)["normal"], law.scores(values)[1:], atol=1e-6)
    jd.plot.report(result, tmp_path / "report.html")
    assert "state 2" in (tmp_path / "report.html").read_text(encoding="utf-8")
    result.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit.json", Spring).states(), result.states())


def test_the_command_line(noisy, tmp_path, capsys):
    PATH.to_csv(data := tmp_path / "data.csv")
    states, saved = tmp_path / "states.csv", tmp_path / "fit.json"
    assert main(f"fit {data} --model vasicek --noise --json --states {states} --save {saved}".split()) == 0
    assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(noisy.log_likelihood)
    assert_allclose(pd.read_csv(states)["smoothed_mean"], noisy.states()["smoothed", "mean"][PATH.notna()], rtol=1e-5)
    assert main(f"simulate --load {saved} --dt 0.25 --steps 2000 --output {data}".split()) == 0
    assert pd.read_csv(data).eval("y - x").std() == pytest.approx(noisy.params["noise"], rel=0.05)
    assert main(f"fit {data} --column y --model vasicek --dt 1 --states {states}".split()) == 2
    assert "needs a hidden state" in capsys.readouterr().err


def against_reference(result, name):
    known = reference("latent")[name]
    errors = pd.Series(known["se_hessian"])
    assert result.converged and result.log_likelihood == pytest.approx(known["log_likelihood"], abs=0.01)
    assert ((result.params - pd.Series(known["params"])) / errors).abs().max() < 0.05
    assert (result.std_errors / errors - 1).abs().max() < 0.05


@pytest.mark.slow
def test_oil_from_the_automatic_start():
    against_reference(jd.fit(Oil, *series("oil")), "oil_fit")


@pytest.mark.slow
def test_the_built_in_finds_the_exact_contract(tmp_path):
    with pytest.warns(jd.JaxdensWarning, match=r"noise\[3\]"):
        result = jd.fit(jd.SchwartzSmith.at(MATURITIES), *series("oil"))
    assert result.params["kappa"] == pytest.approx(reference("latent")["oil_fit"]["params"]["kappa"], abs=1e-3)
    result.save(tmp_path / "fit.json")
    assert_allclose(jd.load(tmp_path / "fit.json").states(), result.states())


@pytest.mark.slow
def test_noisy_square_root_from_the_automatic_start():
    against_reference(result := jd.fit(NoisyCIR, values := noisy_cir()[1], 1 / 12), "noisy_cir_fit")
    _, mean, std, uniform = cir_by_quadrature(result.model, values, 1 / 12)
    assert "GridFilter" in str(result.summary())
    assert_allclose(result.states()["smoothed"][["mean", "std"]].T, [mean, std], rtol=1e-4)
    assert_allclose(jd.residuals(result)["uniform"], uniform[1:], atol=2e-3)
    last = result.states()["filtered", "mean"].iloc[-1]
    assert jd.forecast(result, 1)["median"].item() == pytest.approx(last, rel=0.05)


@pytest.mark.slow
def test_noisy_predators_and_prey():
    table, dt = series("lynx_hare")
    result = jd.fit(jd.with_noise(jd.LotkaVolterra, log=True), np.log(table), dt)
    assert result.converged and result.method == jd.Laplace()
    # A cycle lasts about ten years.
    assert 2 * np.pi / np.sqrt(result.params.iloc[0] * result.params.iloc[2]) == pytest.approx(10, abs=1)
    assert_allclose(result.states()["smoothed"]["mean"], table, rtol=0.2)
