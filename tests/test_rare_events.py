"""What a model does at one transition in many counts as much as what it does at all of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ou_path

import jaxdens as jd
from jaxdens._likelihood.starts.jumps import of_jumps
from jaxdens._models.coordinates import Moves
from jaxdens._models.parameters import parameters_of

DT, ROW, COUNT = 0.1, 400, 1000
PATH, DUMMY = ou_path(COUNT, dt=DT), 1.0 * (np.arange(COUNT + 1) == ROW)
ALONE = "one transition alone: size"


class Event(jd.Diffusion):
    size: float
    sigma: float = jd.param(lower=0)
    drift = lambda self, x, z: self.size * z - x
    diffusion = lambda self, x: self.sigma


class Dose(Event):
    drift = lambda self, x, t: self.size * ((40.02 < t) & (t < 40.03)) - x


class RevertingEvent(Event):
    kappa: float
    drift = lambda self, x, z: self.size * z - self.kappa * x


class RevertingDose(Event):
    kappa: float
    drift = lambda self, x, t: self.size * ((40.02 < t) & (t < 40.03)) - self.kappa * x


@functools.cache
def fitted(family):
    with pytest.warns(jd.IdentificationWarning, match=ALONE):
        return jd.fit(family, PATH, DT, covariates=None if "Dose" in family.__name__ else DUMMY)


def least_squares(gain):
    """The estimates and their errors, where a size of 1 moves the mean of one value by `gain`."""
    residuals = PATH[1:] - np.exp(-DT) * PATH[:-1]
    spread = np.sqrt(np.sum(np.delete(residuals, ROW) ** 2) / COUNT)
    sigma = spread / np.sqrt(-np.expm1(-2 * DT) / 2)
    return [residuals[ROW] / gain, sigma], [spread / gain, sigma / np.sqrt(2 * COUNT)]


@pytest.mark.parametrize(
    "family, gain",
    [(Event, -np.expm1(-DT)), pytest.param(Dose, np.exp(-0.07) - np.exp(-0.08), marks=pytest.mark.slow)],
)
def test_a_parameter_of_one_transition_has_an_optimum(family, gain):
    result, (estimates, errors) = fitted(family), least_squares(gain)
    assert result.converged and ALONE in result.summary()
    assert_allclose((result.params - estimates) / errors, 0, atol=1e-3)
    assert_allclose(result.std_errors, errors, rtol=1e-3)
    for kind in ("opg", "sandwich"):
        others = result.with_covariance(kind).std_errors
        assert np.isnan(others["size"]) and others["sigma"] == pytest.approx(errors[1], rel=0.15)


@pytest.mark.slow
def test_the_pure_fit_finds_it_too():
    estimates, errors = least_squares(-np.expm1(-DT))
    found = jax.jit(lambda path: jd.mle(Event(1.0, 1.0), path, DT, covariates=DUMMY))(PATH)
    assert found.converged
    assert_allclose((np.array([found.model.size, found.model.sigma]) - estimates) / errors, 0, atol=0.01)


@pytest.mark.slow
def test_the_score_test_leaves_it_out_or_refuses():
    with pytest.raises(jd.InputError, match="Only one transition"):
        jd.score_test(jd.fit(Event, PATH, DT, covariates=DUMMY, fixed={"size": 0}))
    best = fitted(RevertingEvent).params["kappa"]
    with pytest.warns(jd.IdentificationWarning, match=ALONE):
        held = jd.fit(RevertingEvent, PATH, DT, covariates=DUMMY, fixed={"kappa": best})
    assert jd.score_test(held).statistic < 1e-4


@pytest.mark.slow
def test_models_that_differ_in_one_step_are_not_nested():
    nested = lambda small, large: "not appear to be nested" not in jd.lr_test(small, large).note
    assert nested(fitted(Event), fitted(RevertingEvent)) and nested(fitted(Dose), fitted(RevertingDose))
    plain = jd.fit(jd.Vasicek, PATH, DT)
    assert not nested(fitted(Event), plain) and not nested(fitted(Dose), plain)
    assert not nested(fitted(Dose), fitted(RevertingEvent))


def test_models_that_differ_about_one_value_are_not_nested():
    class Bumped(jd.Diffusion):
        sigma: float = jd.param(lower=0)
        drift = lambda self, x: -x
        diffusion = lambda self, x: self.sigma * (1 + jnp.exp(-(((x - PATH.min()) / np.ptp(PATH) * 200) ** 2)))

    fits = (jd.fit(family, PATH, DT, method=jd.Euler()) for family in (Bumped, jd.Vasicek))
    assert "not appear to be nested" in jd.lr_test(*fits).note


def test_a_rate_of_jumps_on_one_day_belongs_to_the_jumps(x64):
    class Announced(Event):
        drift = lambda self, x: -x
        jumps = lambda self, x, z: jd.NormalJumps(1 + self.size**2 * z, 0.0, 1.0)

    moves = Moves(PATH[1:, None], PATH[:-1, None], np.float64(DT), np.zeros(COUNT), DUMMY[:-1])
    assert of_jumps(parameters_of(Announced(1.0, 1.0)), moves, COUNT).tolist() == [True, False]
