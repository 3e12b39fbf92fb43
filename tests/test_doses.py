"""Impulses, first laws that read their row, and states with no noise."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from subjects import Injected

import jaxdens as jd

pytestmark = pytest.mark.usefixtures("x64")

T, DOSES = np.array([0, 1, 3, 3, 4.5, 8, 9]), np.array([4.0, 0, 0, 2, 0, 1, 0])
Y = np.array([np.nan, 2.9, 1.1, np.nan, 1.6, 0.2, 0.9])


class Leaky(jd.Diffusion):
    kappa: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    noise: float = jd.param(lower=0)

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return self.sigma

    def initial(self, t, z):
        return z / 8 + t, 0.04

    def impulse(self, x, z):
        return x + z

    def observe(self, x):
        return x, self.noise


def law(t, doses, kappa=0.4, sigma=0.3):
    """The mean and covariance of Leaky's state, just before each row's dose."""
    since = t - t[0]
    earlier = np.tri(len(t), k=-1) * np.exp(-kappa * abs(t[:, None] - t))
    decay = np.exp(-kappa * np.add.outer(since, since))
    covariance = sigma**2 / (2 * kappa) * (np.exp(-kappa * abs(t[:, None] - t)) - decay) + 0.04 * decay
    return (doses[0] / 8 + t[0]) * np.exp(-kappa * since) + earlier @ doses, covariance


def exact(t, doses, y):
    (mean, covariance), seen = law(t, doses), ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen], mean[seen], (covariance + 0.04 * np.eye(len(t)))[seen][:, seen])


MODEL = Leaky(0.4, 0.3, 0.2)


@pytest.mark.parametrize(
    "method, tolerance",
    [
        (jd.Auto(), 1e-8),
        pytest.param(jd.Laplace(), 1e-4, marks=pytest.mark.slow),
        pytest.param(jd.ParticleFilter(4096, substeps=2), 0.05, marks=pytest.mark.slow),
    ],
)
def test_every_filter_gives_a_dose_once_and_after_its_row(method, tolerance):
    later = T + 0.5 * (np.arange(7) > 2) * (method != jd.Auto())
    found = jd.log_likelihood(MODEL, Y, np.diff(later), method, covariates=DOSES)
    assert found == pytest.approx(exact(later, DOSES, Y), abs=tolerance)


def test_each_unit_has_the_first_law_of_its_own_row():
    rows = [(k, *row) for k in range(3) for row in list(zip(T + k, DOSES * (k + 1), Y + k))[: 7 - k]]
    table = pd.DataFrame(rows, columns=["id", "time", "dose", "y"])
    expected = sum(exact(*part[["time", "dose", "y"]].to_numpy().T) for _, part in table.groupby("id"))
    assert jd.log_likelihood(MODEL, table, by="id", covariates="dose") == pytest.approx(expected, abs=1e-7)


def test_states_between_rows_and_forecasts_repeat_no_dose():
    fixed, seen = {"kappa": 0.4, "sigma": 0.3, "noise": 0.2}, np.flatnonzero(~np.isnan(Y))
    result = jd.fit(Leaky, Y, time=T, covariates=DOSES, fixed=fixed)
    t, doses = np.r_[T, 0.5, 10, 11], np.r_[DOSES[:-1], 3, 0, 0, 0]
    order = np.argsort(t, kind="stable")
    (mean, covariance), back = law(t[order], doses[order]), np.argsort(order)
    mean, covariance = mean[back], covariance[back][:, back]
    gain = np.linalg.solve(covariance[seen][:, seen] + 0.04 * np.eye(len(seen)), Y[seen] - mean[seen])
    expected = (mean + covariance[:, seen] @ gain)[7:]
    assert_allclose(result.states(times=[0.5])["smoothed", "mean"], expected[:1], atol=1e-7)
    assert_allclose(jd.forecast(result, 2, dt=1.0, covariates=[3.0, 0])["median"], expected[1:], atol=1e-7)


def test_simulation():
    states = np.asarray(jd.simulate(MODEL, None, np.diff(T), 6, 0, 20_000, covariates=DOSES).states)
    assert_allclose(states.mean(axis=0), law(T, DOSES)[0], atol=0.01)
    assert_allclose(np.cov(states.T), law(T, DOSES)[1], atol=0.005)


def test_a_state_that_is_seen_moves_on_from_its_impulse():
    model = jd.from_formulas("-kappa*x", "sigma", covariates="dose", impulse="share*x + dose")(0.4, 0.3, 0.9)
    x = np.array([0.1, 2.9, 1.1, 0.9, 1.6, 0.2, 0.9])
    start, spread = 0.9 * x[:-1] + DOSES[:-1], 0.3 * np.sqrt(-np.expm1(-0.8) / 0.8)
    expected = stats.norm.logpdf(x[1:], start * np.exp(-0.4), spread)
    assert jd.log_likelihood(model, x, 1.0, jd.Auto(), covariates=DOSES) == pytest.approx(expected.sum(), abs=1e-9)
    assert_allclose(jd.log_density(model, x[1:], x[:-1], 1.0, jd.Auto(), covariates=DOSES[:-1]), expected)
    path = jd.numpyro.Path(model, x[0], 1.0, 6, jd.Auto(), covariates=DOSES)
    assert path.log_prob(x[1:]) == pytest.approx(expected.sum(), abs=1e-9)
    with pytest.raises(jd.DataError, match="state on which its impulse acts"):
        jd.fit(model, Y, 1.0, covariates=DOSES)


class Saturating(jd.Diffusion):
    """Absorbed in minutes and read for days, with an infusion that stops and a daily rhythm."""

    ka: float = jd.param(lower=0)
    domain = (jd.REAL, jd.REAL)

    def drift(self, x, t, xp=jnp):
        cleared = (1 + xp.sin(t) / 2) * x[1] / (2 + x[1])
        return xp.array([-self.ka * x[0], self.ka * x[0] - cleared + 0.5 * (t < 2.2)])

    def diffusion(self, x):
        return 0

    def initial(self):
        return jnp.zeros(2), 0.0

    def impulse(self, x, z):
        return x.at[0].add(z)

    def observe(self, x):
        return [(x[1], 0.2), jd.Poisson(1 + x[1])]


@pytest.mark.slow
def test_a_stiff_equation_against_scipy():
    model, states = Saturating(30.0), [np.zeros(2)]
    for start, end, dose in zip(T, T[1:], DOSES):
        rate, x = lambda t, x: model.drift(x, t, np), states[-1] + [dose, 0]
        states.append(solve_ivp(rate, (start, end), x, "Radau", rtol=1e-11, atol=1e-12).y[:, -1])
    level, counts = np.array(states)[:, 1], np.array([1.0, 4, 2, np.nan, 5, 3, 2])
    y = level + 0.1 * np.cos(T)
    expected = stats.norm.logpdf(y, level, 0.2).sum() + np.nansum(stats.poisson.logpmf(counts, 1 + level))
    found = jd.log_likelihood(model, np.c_[y, counts], np.diff(T), covariates=DOSES)
    assert found == pytest.approx(expected, abs=3e-3)
    assert_allclose(jd.simulate(model, None, np.diff(T), 6, 0, covariates=DOSES).states, states, atol=1e-4)


def test_a_helper_named_impulse_is_left_alone():
    class Pulsed(jd.Diffusion):
        def impulse(self, x):
            return 1 - x

        def drift(self, x):
            return self.impulse(x)

        def diffusion(self, x):
            return 0.3

    assert jd.log_density(Pulsed(), 1.0, 0.8, 0.1) == pytest.approx(
        jd.log_density(jd.Vasicek(1, 1, 0.3), 1.0, 0.8, 0.1)
    )


def test_refusals():
    given = {"dt": np.diff(T), "covariates": DOSES}
    with pytest.raises(jd.ModelError, match="GridFilter does not suit Leaky: it has an impulse"):
        jd.log_likelihood(MODEL, Y, method=jd.GridFilter(), **given)
    with pytest.raises(jd.ModelError, match="Trajectory does not suit Leaky: its state has noise"):
        jd.log_likelihood(MODEL, Y, method=jd.Trajectory(), **given)
    with pytest.raises(jd.DataError, match="gap.*position 3.*dose with 0"):  # the row is not dropped with its dose
        jd.fit(Injected, Y, np.diff(T), covariates=np.where(T == 3, [0, 0, 0, np.nan, 0, 0, 0], DOSES))

    class Partial(Saturating):
        def impulse(self, x, z):
            return x[0] + z

    with pytest.raises(jd.ModelError, match="impulse must return the whole state"):
        jd.log_likelihood(Partial(1.0), np.c_[Y, Y], **given)
