"""The density-matching estimator and its result."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, DataError, JaxdensWarning, ModelError, announce, require_choice
from .._fit.estimate import Result
from .._fit.intervals import interval_table, log_interval_table, parameter_intervals
from .._fit.summary import Section, Summary, summary_of
from .._io.observations import Transitions, transitions
from .._likelihood.bins import bin_pairs
from .._likelihood.starts.scalar import acts_on, find_starts
from .._models.base import Diffusion
from .._models.bounds import Bounds
from .._models.domains import POSITIVE, REAL, Interval
from .._models.parameters import Parameters, parameters_of
from .._models.signatures import require_plain
from .._numerics.arrays import Array, elementwise, floats, on_host
from ._band import corrected_variance
from ._drift import drift_of, least_squares, linear_mean, linear_start, solved_mean
from ._kernels import KERNELS, bandwidth_for
from ._matching import LinearDrift, Matching, NonparametricDiffusion

_OVERSMOOTHED = 0.3  # the share by which smoothing may raise σ² before a note becomes a warning

_DICKEY_FULLER_10 = -2.57  # the unit-root test's critical value at 10%, with a constant


class Recipe(NamedTuple):
    """All that the bootstrap needs to repeat an estimate."""

    parameters: Parameters
    bandwidth: float
    kernel: str
    estimator: str
    literal: bool
    domain: Interval
    pieces: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class NonparametricResult(Result):
    """What `fit` returns. `params` and `covariance` are those of the drift."""

    model: NonparametricDiffusion
    params: pd.Series
    covariance: pd.DataFrame
    n_transitions: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _recipe: Recipe
    _data: Transitions

    @property
    def bandwidth(self) -> float:
        """In the data's units."""
        return self._recipe.bandwidth

    @property
    def std_errors(self) -> pd.Series:
        """Robust to heteroskedasticity. NaN for a fixed parameter."""
        variances = pd.Series(np.diag(self.covariance), self.params.index, name="std_error")
        return variances.where(variances > 0) ** 0.5

    def conf_int(self, level: float = 0.95, kind: str = "normal") -> pd.DataFrame:
        """Intervals for the drift's parameters, of the kinds that a parametric fit has."""
        parameters = self._recipe.parameters
        shown = np.isin(parameters.names, self.params.index)
        lower = np.array([0, -np.inf]) if isinstance(self.model.trend, LinearDrift) else parameters.lower[shown]
        return parameter_intervals(self.params, self.std_errors, Bounds(lower, parameters.upper[shown]), level, kind)

    @functools.cached_property
    def _matching(self) -> Matching:
        recipe = self._recipe
        return Matching(self._data.values, drift_of(self.model.trend), recipe.bandwidth, recipe.kernel, recipe.literal)

    @on_host
    def density(self, r: Array) -> np.ndarray:
        """The kernel estimate of the marginal density."""
        return self._matching.density(r)

    @on_host
    def variance(self, r: Array) -> np.ndarray:
        """σ²(r) by the formula itself, which is NaN where the density is zero."""
        return self._matching(r)

    @on_host
    def band(self, r: Array, level: float = 0.95, *, kind: str = "robust") -> pd.DataFrame:
        """σ² with a pointwise band.

        "robust" removes the smoothing bias from the `estimate`, allows for serial dependence and for the
        drift's error, and is symmetric in logarithms. "paper" is `variance` with the band of theorem 2,
        which is far too narrow for persistent data.
        """
        require_choice("kind", kind, ("robust", "paper"))
        r = np.atleast_1d(np.asarray(r, float))
        if kind == "robust":
            value, error = corrected_variance(self._recipe, self._data, self.model, r)
            return log_interval_table(value, value * error, level, pd.Index(r, name="r"))
        value, count = self.variance(r), len(self._data.index) * self.bandwidth * self.density(r)
        error = np.abs(value) * np.sqrt(KERNELS[self._recipe.kernel].roughness / count)
        return interval_table(value, error, level, pd.Index(r, name="r"))

    @on_host
    def drift_band(self, r: Array, level: float = 0.95) -> pd.DataFrame:
        """μ with its pointwise delta-method band."""
        r, parameters = np.atleast_1d(np.asarray(r, float)), self._recipe.parameters
        drift = lambda theta: elementwise(parameters.layout.build(theta).drift, floats(r)[0])
        jacobian = np.asarray(jax.jacfwd(drift)(parameters.values))[:, np.isin(parameters.names, self.params.index)]
        error = np.sqrt(np.sum(jacobian @ self.covariance.to_numpy() * jacobian, axis=1))
        return interval_table(np.asarray(drift(parameters.values)), error, level, pd.Index(r, name="r"))

    def summary(self) -> Summary:
        """The drift's parameters, and σ² at deciles of the data."""
        recipe, number = self._recipe, "{:.6g}".format
        drift = pd.concat(
            [self.params, self.std_errors, (self.params / self.std_errors).rename("z"), self.conf_int(kind="bounded")],
            axis=1,
        )
        band = self.band(np.quantile(self._data.values, [0.1, 0.3, 0.5, 0.7, 0.9])).reset_index()
        sections = [
            Section(drift, "Drift", float_format=number, na_rep=""),
            Section(band, "Variance, sigma(r)^2, less smoothing bias", float_format=number, index=False),
        ]
        facts = {"Transitions": self.n_transitions, "Drift": recipe.estimator.upper(), "Kernel": recipe.kernel}
        return summary_of(
            "Nonparametric diffusion",
            {**facts, "Bandwidth": number(self.bandwidth)},
            sections,
            self.notes,
            self.warnings,
        )


@on_host
def fit(
    series: Any,
    dt: Any = None,
    bandwidth: float | str | None = None,
    *,
    kernel: str = "gaussian",
    estimator: str = "ols",
    drift: Diffusion | type[Diffusion] | None = None,
    fixed: Mapping[str, float] | None = None,
    literal: bool = False,
    time: Any = None,
) -> NonparametricResult:
    """Estimate the drift by regression, and the σ² that then reproduces the kernel density of the data.

    `bandwidth` is a number or a rule of `select_bandwidth`. `kernel` is "gaussian", "gaussian4",
    "exponential", "sinusoidal" or "epanechnikov". `estimator` is "ols", or "fgls" for a second step
    weighted by 1/σ². The drift is kappa (alpha − r), or that of the model `drift`, with `fixed`
    parameters held. `literal` uses equation 2.3 as printed, which can turn negative.
    """
    require_choice("estimator", estimator, ("ols", "fgls"))
    require_plain(drift, "The nonparametric estimator", "Use jd.fit.")
    data = transitions(series, dt, time)
    values = data.values
    if len(data) < 20:
        raise DataError(f"The series is too short for a kernel estimate: it has {len(data)} transitions and needs 20.")
    h = bandwidth_for(values, bandwidth, kernel)
    parameters = parameters_of(drift or LinearDrift(1.0, 0.0), fixed)
    shown = np.ones(len(parameters.names), bool)
    if drift is not None:
        data.require_inside(parameters.model)
        if not parameters.given:
            parameters = parameters.at(
                next(iter(find_starts(parameters, bin_pairs(data.x, data.x0, data.dt), 0)), parameters.values)
            )
        shown = acts_on(parameters, values)[0]
        if not shown.any():
            raise ModelError("The drift of this model has no parameters. Choose one that reverts to a mean.")
        parameters = dataclasses.replace(parameters, free=parameters.free & shown)
    pieces = int(np.clip(2 ** np.ceil(np.log2(4 * (np.ptp(values) / h + 6))), 128, 4096))
    recipe = Recipe(parameters, h, kernel, estimator, literal, POSITIVE if values.min() > 0 else REAL, pieces)
    model, theta, covariance = estimate(recipe, data, values)

    names, whole = np.array(parameters.names)[shown].tolist(), np.zeros((len(theta),) * 2)
    whole[np.ix_(parameters.free, parameters.free)] = covariance
    notes, problems = _remarks(recipe, data, values, model)
    announce(problems)
    labelled = pd.Series(theta[shown], names, name="estimate"), pd.DataFrame(whole[np.ix_(shown, shown)], names, names)
    recipe = recipe._replace(parameters=parameters.at(theta))
    return NonparametricResult(
        model, *labelled, len(data), tuple(map(str, problems)), (*data.notes, *notes), recipe, data
    )


def estimate(
    recipe: Recipe, data: Transitions, values: np.ndarray
) -> tuple[NonparametricDiffusion, np.ndarray, np.ndarray]:
    parameters, linear = recipe.parameters, isinstance(recipe.parameters.model, LinearDrift)

    def matched(theta: np.ndarray) -> NonparametricDiffusion:
        trend = parameters.layout.build(theta)
        matching = Matching(values, drift_of(trend), recipe.bandwidth, recipe.kernel, recipe.literal)
        return matching.model(trend, recipe.domain, recipe.pieces)

    theta, free = parameters.values, parameters.free
    if linear and free.any():
        theta = np.where(free, linear_start(data)[0], theta)
    # A nonlinear drift's conditional mean depends on σ², so the two are found in turn.
    for _ in range(1 if linear else 3):
        mean = linear_mean(data) if linear else solved_mean(data, parameters, matched(theta))
        theta, covariance = least_squares(mean, theta, free, data, 1.0)
    if recipe.estimator == "fgls":
        theta, covariance = least_squares(mean, theta, free, data, 1 / matched(theta)._variance_on_host(data.x0))
    if linear and not theta[0] > 0:
        raise DataError(f"kappa = {theta[0]:g} means no mean reversion, and this estimator needs a stationary series.")
    return matched(theta), theta, covariance


def _remarks(
    recipe: Recipe, data: Transitions, values: np.ndarray, model: NonparametricDiffusion
) -> tuple[list[str], list[JaxdensWarning]]:
    low, high = model.support
    inflation = KERNELS[recipe.kernel].variance * recipe.bandwidth**2 / values.var()
    held = "sigma^2/r" if recipe.domain == POSITIVE else "sigma^2"
    notes = [f"Outside ({low:.4g}, {high:.4g}) the model holds {held} constant."]
    notes.append(f"Smoothing widens the density, which raises the model's sigma^2 by about {inflation:.0%} on average.")
    problems: list[JaxdensWarning] = []
    if inflation > _OVERSMOOTHED:
        problems.append(AccuracyWarning(f"{notes.pop()} Use a smaller bandwidth."))
    if outside := int(np.sum((values < low) | (values > high))):
        cause = "The literal formula is not positive" if recipe.literal else "The density or sigma^2 is not positive"
        remedy = "Use literal=False." if recipe.literal else "Use a wider bandwidth or the Gaussian kernel."
        problems.append(
            AccuracyWarning(f"{cause} beyond ({low:.4g}, {high:.4g}), where {outside} observation(s) lie. {remedy}")
        )
    if isinstance(model.trend, LinearDrift) and recipe.parameters.free[0] and linear_start(data)[1] > _DICKEY_FULLER_10:
        problems.append(
            JaxdensWarning(
                "The series cannot be told from one with no mean reversion (Dickey-Fuller, 10% level). sigma^2 is "
                "proportional to kappa, so its level is unreliable. Compare with nonparametric.stanton."
            )
        )
    return notes, problems
