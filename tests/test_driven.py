"""Models that depend on time or on covariates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sources import data_file, reference
from support import cir_law
from systems import Paced, Pulled, case

import jaxdens as jd

SEASONAL = jd.SeasonalOU(2.0, 1.0, 0.5, -0.3, 0.4, 0.3)
PULLED = Pulled(3.0, np.array([1.0, -0.5]), 0.6)
pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name, family", [("seasonal", jd.SeasonalOU), ("paced", Paced)])
def test_the_references(name, family):
    model, x, x0, dt, exact, t0 = case("time", name, family)
    errors = abs(jd.log_density(model, x, x0, dt, t0=t0) - exact)
    assert errors[dt < 0.01].max() < 1e-7 and errors[dt < 0.02].max() < 1e-5
    assert abs(jd.log_density(model, x, x0, dt, jd.Auto(), t0=t0) - exact).max() < 1e-4


@pytest.mark.parametrize("kappa", [0.5, 60.0])
def test_hull_white_over_a_long_step(kappa):
    theta = lambda t: kappa * (0.03 + 0.02 * jnp.sin(3 * t))
    pull = integrate.quad(lambda s: np.exp(-kappa * (2 - s)) * kappa * (0.03 + 0.02 * np.sin(3 * s)), 1, 2)[0]
    law = stats.norm(0.04 * np.exp(-kappa) + pull, 0.02 * np.sqrt(-np.expm1(-2 * kappa) / (2 * kappa)))
    found = jd.log_density(jd.HullWhite(kappa, 0.02, theta), law.ppf(0.9), 0.04, 1.0, jd.Exact(), t0=1.0)
    assert found == pytest.approx(law.logpdf(law.ppf(0.9)), abs=1e-4)


def test_a_vector_with_time_and_a_covariate():
    """Two independent square-root processes, each on a clock of its own."""
    drifts = ["(1+0.4*cos(2*pi*t))*0.5*(0.06-a)", "z*2*(1-b)"]
    noises = ["0.15*sqrt((1+0.4*cos(2*pi*t))*a)", "0.3*sqrt(z*b)"]
    model = jd.from_formulas(drifts, noises, "positive", state=["a", "b"], covariates="z")()
    path, z, t = (
        np.array([[0.05, 1.0], [0.053, 0.96], [0.049, 1.02]]),
        np.array([0.5, 2.0, 9.0]),
        0.3 + np.arange(3) / 52,
    )
    clock = np.diff(t + 0.4 * np.sin(2 * np.pi * t) / (2 * np.pi))
    exact = cir_law(jd.CIR(0.5, 0.06, 0.15), path[:-1, 0], clock).logpdf(path[1:, 0]).sum()
    exact += cir_law(jd.CIR(2, 1, 0.3), path[:-1, 1], z[:-1] / 52).logpdf(path[1:, 1]).sum()
    assert jd.log_likelihood(model, path, 1 / 52, t0=0.3, covariates=z) == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
def test_melbourne_from_its_dates_alone():
    result, known = (
        jd.fit(jd.SeasonalOU, jd.read_series(data_file("melbourne_min_temp.csv"))),
        reference("time")["melbourne_fit"],
    )
    errors = pd.Series(known["se_hessian"])
    assert result.converged and result.log_likelihood == pytest.approx(known["log_likelihood"], abs=0.05)
    assert ((result.params - pd.Series(known["params"])) / errors).abs().max() < 0.05
    assert (result.std_errors / errors - 1).abs().max() < 0.05


def euler_sum(values, t, dt):
    drift = 2 * (1 + 0.5 * np.sin(2 * np.pi * t) - 0.3 * np.cos(2 * np.pi * t) - values[:-1])
    return stats.norm.logpdf(np.diff(values), drift * dt, 0.4 * np.exp(0.3 * np.cos(2 * np.pi * t)) * np.sqrt(dt)).sum()


DAYS, BUSINESS = pd.date_range("2021-03-05", periods=30), pd.bdate_range("2021-03-05", periods=30)
STEPS = np.arange(29)


@pytest.mark.parametrize(
    "index, options, t, dt",
    [
        (None, {"dt": 0.1}, 0.1 * STEPS, 0.1),
        (None, {"dt": 0.1, "t0": 0.37}, 0.37 + 0.1 * STEPS, 0.1),
        (DAYS, {}, (63 + STEPS) / 365.25, 1 / 365.25),
        (DAYS, {"t0": 0.9}, 0.9 + STEPS / 365.25, 1 / 365.25),
        (BUSINESS, {}, (BUSINESS.day_of_year[:-1].to_numpy() - 1) / 365.25, 1 / 252),
        (pd.date_range("2021-04-01", periods=30, freq="MS"), {}, (3 + STEPS) / 12, 1 / 12),
        (pd.Index(3.2 + 0.05 * np.arange(30), name="time"), {}, 3.2 + 0.05 * STEPS, 0.05),
    ],
)
def test_the_time_that_a_model_sees(index, options, t, dt):
    values = 1 + 0.1 * np.random.default_rng(0).normal(size=30)
    for series in [pd.Series(values, index), *([values] if index is None else [pd.Series(values, index)[::-1]])]:
        assert jd.log_likelihood(SEASONAL, series, method=jd.Euler(), **options) == pytest.approx(
            euler_sum(values, t, dt)
        )


def test_missing_rows_and_several_series_keep_their_time():
    values = 1 + 0.1 * np.random.default_rng(0).normal(size=30)
    found = jd.log_likelihood(SEASONAL, np.r_[np.nan, np.nan, values], 0.1, jd.Euler())
    assert found == pytest.approx(euler_sum(values, 0.2 + 0.1 * STEPS, 0.1))
    trend = jd.from_formulas("t", "1")()
    parts = [pd.Series(values, pd.date_range(f"{year}-01-01", periods=30, freq="MS")) for year in (2010, 2005)]
    exact = sum(stats.norm.logpdf(np.diff(values), (first + STEPS / 12) / 12, 12**-0.5).sum() for first in (5, 0))
    assert jd.log_likelihood(trend, parts, method=jd.Euler()) == pytest.approx(exact)


def test_a_step_in_another_unit_than_the_dates_warns():
    with pytest.warns(jd.JaxdensWarning, match="t follows dt"):
        jd.log_likelihood(SEASONAL, pd.Series(np.cos(np.arange(30)), DAYS), 1.0, jd.Euler())


def test_simulation_follows_the_season():
    ends = np.asarray(jd.simulate(Paced(0.5, 0.06, 0.15, 0.9), 0.03, 0.25, 2, 0, 20_000, t0=0.25))[:, -1]
    assert stats.kstest(ends, cir_law(jd.CIR(0.5, 0.06, 0.15), 0.03, 0.5 - 0.9 / np.pi).cdf).pvalue > 0.001


def pulled_data(count=300):
    random = np.random.default_rng(0)
    z, x, decay = random.normal(size=(count, 2)), [0.0], np.exp(-0.3)
    for level in z[:-1] @ PULLED.weights:
        x.append(level + (x[-1] - level) * decay + 0.6 * np.sqrt((1 - decay**2) / 6) * random.normal())
    return pd.DataFrame(np.c_[x, z], pd.date_range("2000-01-01", periods=count, freq="MS"), ["x", "a", "b"])


@pytest.fixture(scope="module")
def pulled():
    return jd.fit(Pulled, (table := pulled_data())["x"], 0.1, covariates=table[["a", "b"]])


def test_covariates_are_held_from_the_start_of_each_step(pulled):
    table = pulled_data().to_numpy()
    slopes, squares = np.linalg.lstsq(table[:-1], table[1:, 0])[:2]
    kappa = -np.log(slopes[0]) / 0.1
    expected = [kappa, *slopes[1:] / (1 - slopes[0]), np.sqrt(squares[0] / 299 * 2 * kappa / (1 - slopes[0] ** 2))]
    np.testing.assert_allclose(pulled.params, expected, rtol=1e-5)
    scores = (table[1:, 0] - table[:-1] @ slopes) / np.sqrt(squares[0] / 299)
    np.testing.assert_allclose(jd.residuals(pulled)["normal"], scores, atol=1e-4)


def test_every_way_to_give_covariates(pulled):
    table, model = pulled_data(), pulled.model
    z = table[["a", "b"]]
    ways = [(table, ["a", "b"]), (table["x"][::-1], z), (table["x"][::-1], z.to_numpy()[::-1]), (table["x"], z[::-1])]
    for series, covariates in ways:
        assert jd.log_likelihood(model, series, 0.1, jd.Exact(), covariates=covariates) == pytest.approx(
            pulled.log_likelihood
        )
    traced = jax.jit(lambda m, x, z: jd.log_likelihood(m, x, 0.1, covariates=z))(
        model, table["x"].to_numpy(), z.to_numpy()
    )
    x, levels = table["x"].to_numpy(), z.to_numpy()[:-1] @ model.weights
    scalar = jd.log_density(jd.Vasicek(model.kappa, 0.0, model.sigma), x[1:] - levels, x[:-1] - levels, 0.1)
    assert traced == pytest.approx(float(scalar.sum()), abs=1e-7)
    law = stats.norm(0.5 * -np.expm1(-0.3), 0.6 * np.sqrt(-np.expm1(-0.6) / 6))
    assert jd.log_density(PULLED, 0.1, 0.0, 0.1, jd.Exact(), covariates=[1.0, 1.0]) == pytest.approx(law.logpdf(0.1))


def test_forecasts_take_the_covariates_ahead(pulled):
    (kappa, *weights, sigma), z = pulled.params, np.array([[1.0, 0], [-2, 1]])
    mean, decay = pulled_data()["x"].iloc[-1], np.exp(-0.1 * kappa)
    for level in z @ weights:
        mean = level + (mean - level) * decay
    spread, table = sigma * np.sqrt((1 - decay**4) / (2 * kappa)), jd.forecast(pulled, 2, covariates=z)
    np.testing.assert_allclose(table.iloc[1], mean + spread * stats.norm.ppf([0.5, 0.025, 0.975]), atol=0.04 * spread)
    with pytest.raises(jd.DataError, match="Pass covariates="):
        jd.forecast(pulled, 2)
    with pytest.raises(jd.DataError, match="a row for the start of each"):
        jd.forecast(pulled, 5, covariates=z)


def test_a_fit_with_covariates_is_saved_whole(pulled, tmp_path):
    pulled.save(tmp_path / "fit.json")
    loaded = jd.load(tmp_path / "fit.json")
    assert type(loaded.model) is Pulled and loaded.summary() == pulled.summary()
    pd.testing.assert_frame_equal(jd.residuals(loaded), jd.residuals(pulled), check_freq=False)


def test_bad_covariates():
    table = pulled_data(40)
    x, z = table["x"], table[["a", "b"]]
    gap = z.copy()
    gap.iloc[7, 1] = np.nan
    for covariates, message in (
        (None, "takes covariates z"),
        (z.to_numpy()[1:], "there are 40 observations"),
        (z[1:], "no row for 1 of the 40 observations, the first at 2000-01-01"),
        (gap, "gap.*2000-08-01"),
        (z.assign(b="text"), "must be numbers"),
        ("c", "No one column matches"),
        (z[["a"]], r"reads z\[1\]"),
        (z["a"], r"covariates of shape \(\)"),
    ):
        with pytest.raises(jd.InputError, match=message):
            jd.fit(Pulled, x, covariates=covariates)
    with pytest.raises(jd.DataError, match="gap at row 7"):
        jd.simulate(PULLED, 0.0, 0.1, 39, 0, covariates=gap)
    for call in (
        lambda: jd.fit(jd.Vasicek, x, covariates=z),
        lambda: jd.log_density(SEASONAL, 0, 0, 1, covariates=1.0),
    ):
        with pytest.raises(jd.DataError, match="takes no covariates"):
            call()
    with pytest.warns(jd.JaxdensWarning, match="covariates change in 1 row"):
        jd.log_likelihood(PULLED, x.mask(x.index == "2000-05-01"), method=jd.Euler(), covariates=z)


def test_names_that_released_models_could_use_keep_their_meaning():
    class Old(jd.Diffusion):
        def drift(self, z, t=None):
            return -z

        def diffusion(self, t):
            return 1.0

    class Warm(Old):
        def diffusion(self, x, t=2.0):
            return t

    assert jd.log_density(Old(), 0.0, 0.0, 1.0, jd.Euler()) == pytest.approx(stats.norm.logpdf(0))
    with pytest.warns(jd.JaxdensWarning, match="has a default, so it keeps that value"):
        assert jd.log_density(Warm(), 0.0, 0.0, 1.0, jd.Euler()) == pytest.approx(stats.norm(0, 2).logpdf(0))
    assert jd.from_formulas("z*(x1-x)", "1")(z=2.0, x1=3.0).drift(1.0) == 4
