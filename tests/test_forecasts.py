"""Means, quantiles, shortfalls, the estimates' uncertainty, and dates."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hiding import noisy_ou
from numpy.testing import assert_allclose
from scipy import stats
from support import RATES, cir_law, fitted, ou_path

import jaxdens as jd


def figures(law, p=0.05):
    return [law.mean(), *law.ppf([0.5, 0.025, 0.975, 0.001, 0.3]), law.expect(ub=law.ppf(p), conditional=True)]


ASKED = dict(quantiles=[0.001, 0.3], shortfall=0.05)


@pytest.mark.parametrize("dt", [1 / 12, 10.0])
def test_cir(dt):
    result = fitted(jd.CIR)
    found = result.forecast(3, dt=dt, **ASKED)
    assert found.columns.tolist() == ["mean", "median", "lower", "upper", "0.1%", "30%", "shortfall"]
    assert_allclose(found, [figures(cir_law(result.model, RATES.iloc[-1], k * dt)) for k in (1, 2, 3)], rtol=2e-5)


@pytest.mark.slow
def test_a_law_that_the_drift_carries_far():
    result = jd.fit(jd.Vasicek(1.0, 0.0, 0.01), ou_path(50, sigma=0.01), 0.1, fixed=dict(kappa=1, alpha=0, sigma=0.01))
    law = stats.norm(50 * np.exp(-1), 0.01 * np.sqrt(-np.expm1(-2) / 2))
    expected = [law.mean(), *law.ppf([0.5, 0.025, 0.975, 0.001, 0.3]), law.mean() - law.std() * 2.0627128]
    assert_allclose(result.forecast(1, x0=50, dt=1.0, **ASKED).iloc[0], expected, atol=1e-5)


def test_a_lognormal_mean_is_not_its_median():
    result = jd.fit(jd.GBM, np.exp(ou_path(50)), 0.1, fixed=dict(mu=0.1, sigma=1.0))
    law = stats.lognorm(2.0, scale=np.exp(4 * (0.1 - 0.5)))
    assert_allclose(result.forecast(1, x0=1, dt=4.0, **ASKED).iloc[0], figures(law), rtol=1e-4)


def test_a_mean_that_does_not_exist_is_not_made_up():
    """The stationary density falls as x^−1.8."""
    result = jd.fit(jd.from_formulas("1 + 0.1*x", "x", "positive"), np.exp(ou_path(50)), 0.1)
    found = result.forecast(1, x0=1, dt=5.0)
    assert found["mean"].item() == pytest.approx(11 * np.exp(0.5) - 10, rel=1e-3)
    with pytest.warns(jd.AccuracyWarning, match="too heavy"):
        found = result.forecast(1, x0=1, dt=2000.0)
    assert np.isnan(found["mean"].item()) and found["median"].item() == pytest.approx(
        stats.invgamma(0.8, scale=2).median(), rel=1e-3
    )


def test_uncertainty_is_that_of_a_regression():
    path = ou_path(60, dt=0.5)
    result = jd.fit(jd.Vasicek, path, 0.5, jd.Exact())
    design, start = np.c_[path[:-1], np.ones(60)], np.array([3.0, 1])
    slopes, squares = np.linalg.lstsq(design, path[1:])[:2]
    spread = np.sqrt(squares[0] / 60)
    of_mean = spread**2 * start @ np.linalg.solve(design.T @ design, start)
    found, plain = (result.forecast(1, x0=3, shortfall=0.025, uncertainty=flag).iloc[0] for flag in (True, False))
    for name, score in (("upper", 1.959964), ("lower", -1.959964), ("shortfall", -2.337803)):
        variance = spread**2 + of_mean + score**2 * spread**2 / 120
        assert found[name] == pytest.approx(start @ slopes + score * variance**0.5, abs=1e-3)
    assert found["upper"] > plain["upper"] + 0.1 and found[["mean", "median"]].equals(plain[["mean", "median"]])


def test_a_hidden_states_uncertainty_passes_through_its_filter():
    t = 0.5 * np.arange(81)
    values = np.r_[noisy_ou(t[:-1], 0.8, 2, 0.6, 0.3).draw(), np.nan]
    result = jd.fit(jd.with_noise(jd.Vasicek), values[:-1], 0.5)
    law = lambda theta: stats.norm(*(a[-1] for a in noisy_ou(t, *theta).given(values)))
    assert_allclose(result.forecast(1, states=True, **ASKED).iloc[0], figures(law(result.params)), rtol=1e-7)
    assert_allclose(result.forecast(1100)["mean"].iloc[[1023, 1024, -1]], result.params["alpha"])
    upper, steps = lambda theta: law(theta).ppf(0.975), 1e-5 * np.eye(4)
    slopes = np.array([upper(result.params + h) - upper(result.params - h) for h in steps]) / 2e-5
    spread = np.sqrt(law(result.params).var() + slopes @ result.covariance.to_numpy() @ slopes)
    found = result.forecast(1, states=True, uncertainty=True)["upper"].item()
    assert found == pytest.approx(stats.norm.ppf(0.975, law(result.params).mean(), spread), abs=1e-4)


@pytest.mark.slow
def test_counts_stay_counts():
    class Counts(jd.Vasicek):
        def observe(self, x):
            return jd.Poisson(jnp.exp(x))

    result = jd.fit(Counts, np.random.default_rng(0).poisson(np.exp(0.5 + ou_path(60, dt=0.3))) * 1.0, 0.3)
    plain, wider = (result.forecast(2, dt=20.0, uncertainty=flag) for flag in (False, True))
    kappa, alpha, sigma = result.params
    assert_allclose(plain["mean"], np.exp(alpha + sigma**2 / 4 / kappa), rtol=0.02)
    assert (wider[["lower", "upper"]] % 1 == 0).all().all() and (wider["lower"] == 0).all()
    assert (wider["upper"] > plain["upper"]).all()


@pytest.mark.parametrize("frequency", ["MS", "ME", "QE", "YS", "W-WED", "B", "D", "6h"])
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_dates_go_on_by_the_calendar(frequency, zone):
    dates = pd.date_range(end="2021-04-02", periods=108, freq=frequency, tz=zone)
    result = jd.fit(jd.Vasicek, pd.Series(ou_path(99), dates[:100]))
    assert result.forecast(8).index.tolist() == dates[100:].tolist()
    assert result.forecast(4, dt=2 * jd.forecast(result, 1).index[0]).index.tolist() == dates[101::2].tolist()


@pytest.mark.parametrize("dt, step, year", [(None, 1, 2001), (None, 5, 2005), (5.0, None, 2005), (1.0, None, 2001)])
def test_dates_of_every_fifth_year(dt, step, year):
    result = jd.fit(jd.Vasicek, pd.Series(ou_path(40), pd.date_range(end="2000", periods=41, freq="5YS")), dt)
    assert result.forecast(1, dt=step).index[0] == pd.Timestamp(year, 1, 1)


def test_the_released_layout_stays_and_plots_are_by_date():
    result = fitted(jd.CIR)
    plain = jd.forecast(result, 2)
    assert plain.columns.tolist() == ["median", "lower", "upper"] and plain.index.tolist() == [1 / 12, 2 / 12]
    assert jd.forecast(result, 2, dates=True).index[0] == pd.Timestamp("1999-01-01")
    assert result.forecast(2, x0=0.05).index.name == "horizon"
    assert jd.plot.forecast(result, steps=2).lines[1].get_xdata()[-1] == np.datetime64("1999-02-01")
    assert jd.plot.forecast(result, steps=2, dates=False).lines[1].get_xdata()[-1] == 2 / 12


@pytest.mark.parametrize(
    "options, message",
    [
        ({"quantiles": [5]}, "quantiles takes probabilities"),
        ({"shortfall": True}, "shortfall takes probabilities"),
        ({"shortfall": [0.1, 0.2]}, "shortfall takes probabilities"),
        ({"dates": True, "x0": 0.05}, "goes on from the last of dated data"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.forecast(fitted(jd.CIR), **options)
