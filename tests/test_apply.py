"""A fit on other data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hiding import noisy_ou, with_gaps
from jumping import merton_path
from numpy.testing import assert_allclose
from scipy import stats
from support import RATES, Reverting, cir_law, fitted, ou_path, slow_after

import jaxdens as jd


class Trend(Reverting):
    def drift(self, x, t):
        return self.kappa * (self.alpha * t - x)


def trending(t):
    return ou_path(len(t) - 1, dt=np.diff(t)) + 0.3 * t


def exact(model, values, t):
    gap, decay = values - model.alpha * (t - 1 / model.kappa), np.exp(-model.kappa * np.diff(t))
    return stats.norm.logpdf(gap[1:], gap[:-1] * decay, model.sigma * np.sqrt((1 - decay**2) / 2 / model.kappa)).sum()


MONTHS, DAYS = pd.date_range("1990-04", periods=300, freq="MS"), pd.date_range("1990-11-03", periods=300, freq="3D")
CLOCKS = {
    "months": (MONTHS, (3 + np.arange(300)) / 12, {}),
    "t0": (MONTHS, 7 + np.arange(300) / 12, {"t0": 7}),
    "days": (DAYS, (306 + 3 * np.arange(300)) / 365.25, {}),
    "numbers": (pd.Index(5 + np.arange(300) / 4, name="time"), 5 + np.arange(300) / 4, {}),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_time_counts_from_the_fits_origin(clock):
    index, t, options = CLOCKS[clock]
    series = pd.Series(trending(t), index)
    result = jd.fit(Trend, series.iloc[:200], fixed={"kappa": 1}, **options)
    for rows in (slice(230, None), slice(100, 250), slice(297, 299)):
        later = result.apply(series.iloc[rows])
        assert later.log_likelihood == pytest.approx(exact(result.model, series.to_numpy()[rows], t[rows]), abs=1e-6)
    assert later.params.equals(result.params) and later.std_errors.equals(result.std_errors)
    assert later.apply(series.iloc[:200]).log_likelihood == pytest.approx(result.log_likelihood, abs=1e-8)
    ahead = result.model.alpha * (t[298] + t[1] - t[0] - 1) + (
        series.iloc[298] - result.model.alpha * (t[298] - 1)
    ) * np.exp(t[0] - t[1])
    assert later.forecast(1)["mean"].item() == pytest.approx(ahead)


def test_a_dt_of_another_pace_is_kept():
    t = 3 + np.arange(300.0)
    series = pd.Series(trending(t), MONTHS)
    with pytest.warns(jd.JaxdensWarning, match="times the pace"):
        result = jd.fit(Trend, series.iloc[:200], 1.0, fixed={"kappa": 1}, t0=3)
        later = result.apply(series.iloc[230:])
        with pytest.raises(jd.DataError, match="not spaced as the fit's"):
            result.apply(series.iloc[::3])
    assert later.log_likelihood == pytest.approx(exact(result.model, series.to_numpy()[230:], t[230:]), abs=1e-4)


def test_a_count_of_business_days_goes_on_over_a_weekend():
    t = np.arange(300.0)
    series = pd.Series(trending(t), pd.bdate_range("2020-01-06", periods=300))
    with pytest.warns(jd.JaxdensWarning, match="times the pace"):
        result = jd.fit(Trend, series.iloc[:200], 1.0, fixed={"kappa": 1}, t0=0)
        later = result.apply(series.iloc[200:])
    assert later.log_likelihood == pytest.approx(exact(result.model, series.to_numpy()[200:], t[200:]), abs=1e-4)


def test_data_with_no_times_are_not_placed_in_silence():
    t = np.arange(300) / 4
    values = trending(t)
    result = jd.fit(Trend, values[:200], 0.25, fixed={"kappa": 1})
    with pytest.warns(jd.JaxdensWarning, match="runs from 0 to 49.75.*Give t0"):
        result.apply(values[200:])
    assert result.apply(values[200:], t0=50).log_likelihood == pytest.approx(exact(result.model, values[200:], t[200:]))
    assert result.apply(values).log_likelihood == pytest.approx(exact(result.model, values, t))


@pytest.mark.parametrize("frequency, step", [("B", 1 / 252), ("D", 1 / 365.25)])
def test_a_few_dates_keep_the_fits_calendar(frequency, step):
    series = pd.Series(RATES.to_numpy(), pd.date_range("2020-01-01", periods=432, freq=frequency))
    result = jd.fit(jd.CIR, series.iloc[:400])
    for first in range(400, 407):
        x0, x = series.iloc[first : first + 2]
        found = result.apply(series.iloc[first : first + 2]).log_likelihood
        assert found == pytest.approx(cir_law(result.model, x0, step).logpdf(x), abs=1e-4)


def test_only_one_dt_is_inherited():
    steps, path = np.tile([0.1, 0.1, 0.2], 40), ou_path(120)
    for data, dt in ((path, steps), ([path, path], [0.1, 0.2])):
        with pytest.raises(jd.DataError, match="steps of several lengths"):
            jd.fit(jd.Vasicek, data, dt).apply(data)
    result = jd.fit(jd.Vasicek, gaps := np.where(np.arange(121) % 9 == 4, np.nan, path), 0.1)
    assert result.apply(gaps).log_likelihood == pytest.approx(result.log_likelihood)


def test_residuals_and_files(tmp_path):
    result, later = fitted(jd.CIR), jd.datasets.fed_funds()["1999":"2001"]
    applied, law = result.apply(later), cir_law(result.model, later.to_numpy()[:-1], 1 / 12)
    assert_allclose(jd.residuals(applied)["uniform"], law.cdf(later.to_numpy()[1:]), atol=1e-6)
    applied.save(tmp_path / "applied.json")
    loaded = jd.load(tmp_path / "applied.json")
    assert type(loaded) is jd.AppliedResult and loaded.summary() == applied.summary() and "AIC" not in loaded.summary()
    for refit in (
        jd.bootstrap,
        jd.compare_methods,
        lambda r: jd.profile_interval(r, "kappa"),
        lambda r: r.with_covariance("hac"),
    ):
        with pytest.raises(jd.InputError, match="the fit itself"):
            refit(applied)
    with pytest.raises(jd.DataError, match="lives on"):
        result.apply(later - 0.03)
    with pytest.raises(jd.DataError, match="measures time in years"):
        result.apply(later.set_axis(pd.Index(np.arange(36) / 2, name="days")))


def test_columns_are_matched_by_name():
    table = pd.DataFrame({"a": ou_path(200, dt=0.25), "b": 3 + ou_path(200, 2.0, dt=0.25, seed=1)})
    result = jd.fit(jd.Linear, table, 0.25)
    assert result.apply(table[["b", "a"]]).log_likelihood == pytest.approx(result.log_likelihood, abs=1e-8)
    with pytest.raises(jd.DataError, match="Put them in its order"):
        result.apply(table.set_axis(["b", "c"], axis=1))


NOISY = jd.with_noise(jd.Vasicek)


def test_a_hidden_state_is_filtered_through_the_new_rows():
    values = with_gaps(noisy_ou(0.5 * np.arange(150), 0.8, 2, 0.6, 0.3).draw())
    result = jd.fit(NOISY, values[:100], 0.5)
    law, applied = noisy_ou(0.5 * np.arange(150), *result.params), result.apply(values)
    assert applied.log_likelihood == pytest.approx(law.log_likelihood(values))
    assert_allclose(applied.states()["smoothed"]["mean"], law.given(values)[0])


class Counts(jd.Vasicek):
    def observe(self, x):
        return jd.Poisson(jnp.exp(x))


class Dosed(Reverting):
    def impulse(self, x, z):
        return x + z


@functools.cache
def long_table():
    parts = [
        pd.DataFrame({"id": f"u{k}", "time": np.arange(21) / 2, "y": k % 3 + ou_path(20, dt=0.5, seed=k)})
        for k in range(12)
    ]
    return pd.concat(parts, ignore_index=True)


def simulated(model, x0, dt):
    with jax.enable_x64(True):
        found = jd.simulate(model, x0, dt, 200, 1)
    return np.squeeze(getattr(found, "observations", found))


COUNTS = np.random.default_rng(0).poisson(np.exp(1 + ou_path(150, dt=0.3))) * 1.0
HESTON = dict(mu=0.05, beta=0.0, kappa=3.0, theta=0.04, sigma=0.2, rho=-0.6)
KINDS = {
    "scalar": lambda: (jd.CKLS, RATES, {}),
    "euler": lambda: (jd.CKLS, RATES, {"method": jd.Euler()}),
    "several": lambda: (jd.Vasicek, [ou_path(100), ou_path(80, seed=1)], {"dt": 0.1}),
    "long steps": lambda: (jd.CIR, RATES[::12], {}),
    "compressed": lambda: (jd.CKLS, jd.compress(RATES), {}),
    "barriers": lambda: (jd.Vasicek, ou_path(100), {"dt": 0.1, "within": (-3, 3)}),
    "jumps": lambda: (jd.MertonJump, merton_path(500, 0.05, 0.2, 20.0, -0.02, 0.05, 1 / 252)[0], {"dt": 1 / 252}),
    "vector": lambda: (m := jd.Heston(**HESTON), simulated(m, np.array([4, 0.04]), 1 / 52), {"dt": 1 / 52}),
    "doses": lambda: (Dosed, ou_path(100), {"dt": 0.1, "covariates": np.arange(101) % 10 / 100}),
    "grid": lambda: (Counts, COUNTS, {"dt": 0.3}),
    "laplace": lambda: (Counts, COUNTS, {"dt": 0.3, "method": jd.Laplace()}),
    "particles": lambda: (Counts, COUNTS, {"dt": 0.3, "method": jd.ParticleFilter(512)}),
    "effects": lambda: (jd.with_effects(jd.Vasicek, "alpha"), long_table(), {"by": "id"}),
}


@pytest.mark.parametrize("kind", slow_after(3, list(KINDS)))
def test_its_own_data_give_the_fits_likelihood_and_no_score(kind):
    model, data, options = KINDS[kind]()
    result = jd.fit(model, data, **options)
    found = result.apply(data, covariates=options.get("covariates")).log_likelihood
    assert found == pytest.approx(result.log_likelihood, abs=result.truncation_error if kind == "particles" else 1e-5)
    if kind not in ("compressed", "barriers"):
        scores = result.scores
        assert len(scores) == (12 if kind == "effects" else result.n_transitions)
        assert (scores.sum() / (scores**2).sum() ** 0.5).abs().max() < (0.1 if kind == "particles" else 1e-3)


@pytest.mark.slow
def test_a_new_unit_of_a_panel():
    table = long_table()
    result = jd.fit(jd.with_effects(jd.Vasicek, "alpha"), table[table.id != "u11"], by="id")
    applied, values = result.apply(new := table[table.id == "u11"]), new.y.to_numpy()
    kappa, alpha, sigma, spread = result.params
    decay = np.exp(-kappa / 2)
    covariance = sigma**2 * (1 - decay**2) / 2 / kappa * np.eye(20) + (spread * (1 - decay)) ** 2
    law = stats.multivariate_normal(np.full(20, alpha * (1 - decay)), covariance)
    assert applied.log_likelihood == pytest.approx(law.logpdf(values[1:] - decay * values[:-1]), abs=1e-3)
    assert applied.effects().index.tolist() == ["u11"]
