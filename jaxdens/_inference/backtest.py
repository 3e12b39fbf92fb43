"""Forecasts out of sample, each from a fit to the values before it."""

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataError,
    InputError,
    JaxdensWarning,
    ModelError,
    announce,
    require_count,
)
from .._filters.beliefs import Beliefs
from .._filters.methods import ParticleFilter
from .._fit.driver import steps_allowed
from .._fit.fit import quiet_fit
from .._fit.inputs import prepared, require_within_reach
from .._fit.result import FitResult
from .._fit.series import checked_probabilities, trusted_values
from .._io.clocks import label
from .._io.observations import Transitions
from .._models.base import Diffusion
from .._models.parameters import Parameters
from .._models.signatures import has_effects, has_initial, is_general, is_hidden, name_of, uses
from .._models.structure import structure_of
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .._numerics.memory import require_room
from .._numerics.padding import padded_alike
from .._predictive.base import Origins
from .._predictive.distribution import predictive_for
from .._predictive.laws import Asked
from .._progress import tracked
from .._transitions.auto import Auto
from .._transitions.base import Method, require_method
from .._transitions.baselines import ShojiOzaki
from .._transitions.euler import Euler
from .backtest_result import PARTS, Backtest
from .method_comparison import method_name

_ANSWERS = ("quantile", "shortfall", "mean", "pit", "crps")  # as they are asked for
_AT_ONCE = 256  # forecasts of a state that is seen, which bounds the memory
_PANELS = "A backtest takes one series. To check a panel's fit, score other units or later rows with result.apply."


@on_host
def backtest(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    *,
    start: Any,
    refit: int = 1,
    window: int | None = None,
    horizon: int = 1,
    probability: float = 0.01,
    method: Method = Auto(),
    fixed: Mapping[str, Any] | None = None,
    time: Any = None,
    t0: Any = None,
    covariates: Any = None,
    paths: int = 8192,
    max_iterations: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast each value from `horizon` rows before it, by a fit to the values known then.

    The first fit takes the first `start` values, or for a date those before it. It is renewed every `refit` values,
    from the last estimates, on all the values so far or on the last `window` of them. `probability` is that of the
    quantile, or value at risk, and of the shortfall below it. A window that does not converge forecasts NaN.

    Forecasts are from the model's law at the estimates, or with `method=jd.Euler()` from Euler's steps. Where that law
    must be simulated, each takes so many `paths`. Covariates are taken as known. The other arguments are as for `fit`.
    """
    if has_effects(model):
        raise ModelError(f"{name_of(model)} has random effects. {_PANELS}")
    parameters, series = prepared(model, fixed, data, dt, time, t0, covariates)
    if not isinstance(series, Transitions):
        raise InputError("A backtest needs the series itself, not compressed or sharded data.")
    if len(series.starts) > 1:
        raise InputError(_PANELS)
    require_method(method, parameters.model)
    require_within_reach(parameters, series)
    for name, value, least in (("refit", refit, 1), ("horizon", horizon, 1), ("paths", paths, 256)):
        require_count(name, value, least)
    require_room(paths * horizon * series.x[0].size, "Take fewer paths.")
    if window is not None:
        require_count("window", window, 2)
    (probability,) = checked_probabilities("probability", [probability])
    origins = np.arange(_first_count(series, start, horizon) - 1, len(series.index) - horizon)
    asked = Asked(np.array([probability]), np.array([probability]), True, True)
    study = _Study(
        parameters,
        series,
        method,
        asked,
        window,
        horizon,
        paths,
        steps_allowed(max_iterations),
    )
    blocks, windows = np.split(origins, range(refit, len(origins), refit)), list[_Window]()
    with on_cpu(wholly=True), padded_alike(*study.lengths(blocks)):
        for rows in tracked(blocks, "Backtest", progress):
            windows.append(study.run(rows))
    if all(each.refusal for each in windows):
        raise windows[0].refusal  # type: ignore[misc]
    ends = series.index[origins[::refit]]
    announce(problems := _problems(windows, ends))
    values, errors, logs = map(np.concatenate, zip(*(each[:3] for each in windows)))
    largest = zip((*_ANSWERS, "log_score"), (*errors.swapaxes(0, 1), logs[:, 1] + 0 * logs[:, 0]))
    parts = dict(zip(_ANSWERS, values.swapaxes(0, 1)), observed=Origins(series, origins, horizon, 0, 0).targets)
    return Backtest(
        float(probability),
        int(horizon),
        int(refit),
        window and int(window),
        {name: abs(float(np.nan_to_num(error).max())) for name, error in largest},
        (*series.notes, *_notes(study, windows)),
        tuple(map(str, problems)),
        name_of(parameters.model),
        method_name(method),
        series.index[origins + horizon],
        series.columns,
        np.stack([parts[name] for name in PARTS], axis=1),
        logs[:, 0],
        parameters.names,
        ends,
        np.array([each.estimates for each in windows]),
        np.array([each.converged for each in windows]),
        tuple(" ".join(each.problems) or "ok" for each in windows),
    )


def _first_count(series: Transitions, start: Any, horizon: int) -> int:
    if not isinstance(start, numbers.Number) and isinstance(series.index, pd.DatetimeIndex):
        try:
            start = int(series.index.slice_locs(start)[0])
        except (TypeError, ValueError, KeyError):
            raise InputError(f"start is a number of values or a date such as '1990-01', not {start!r}.") from None
    require_count("start", start, 2)
    if start + horizon > len(series.index):
        raise DataError(
            f"The series has {len(series.index)} values, so a first fit to {start} of them leaves none to forecast "
            f"{horizon} row(s) later. Lower start."
        )
    return start


class _Window(NamedTuple):
    values: np.ndarray  # by forecast, answer and column
    errors: np.ndarray
    logs: np.ndarray  # beside their errors
    estimates: np.ndarray
    converged: bool = False
    problems: tuple[str, ...] = ()
    refusal: InputError | None = None
    simulated: bool = False


@dataclasses.dataclass
class _Study:
    """It takes the windows in turn, and starts each from the last one that ended inside the bounds."""

    parameters: Parameters
    series: Transitions
    method: Method
    asked: Asked
    window: int | None
    horizon: int
    paths: int
    most_steps: int
    _last: FitResult | None = None

    @functools.cached_property
    def _is_linear(self) -> bool:
        return not is_general(self.parameters.model) and structure_of(self.parameters, 0.0).linear

    def lengths(self, blocks: list[np.ndarray]) -> tuple[tuple[int, int], ...]:
        """The ranges of the blocks' lengths and of the windows', in each of which one program is to serve."""
        first, last = (int(rows[0] + 1 - self._first_row(rows[0])) for rows in (blocks[0], blocks[-1]))
        return (1, min(len(blocks[0]), _AT_ONCE)), (first - 1, last + len(blocks[0]) + int(self.horizon))

    def _first_row(self, origin: int) -> int:
        """An initial law is that of the series' first row, so its windows begin there, blank until their own first."""
        rooted = self.window is None or is_hidden(self.parameters.model) and has_initial(self.parameters.model)
        return 0 if rooted else max(origin + 1 - self.window, 0)  # type: ignore[operator]

    def _rows(self, origin: int, last: int) -> Transitions:
        """From the window that ends at an origin, on to the last. Particles take no padding, so blank rows follow."""
        first = self._first_row(origin)
        whole = isinstance(self._last.method if self._last else self.method, ParticleFilter) and not first
        places = np.arange(first, len(self.series.index) if whole and self.window is None else last + 1)
        return self.series.rows(
            first, int(places[-1]) + 1, (places > last) | (places <= origin - (self.window or np.inf))
        )

    def run(self, origins: np.ndarray) -> _Window:
        blank = np.full((len(origins), self.asked.size, self.series.x[0].size), np.nan)
        found = _Window(blank, blank, blank[:, :2, 0], self.parameters.values * np.nan)
        start, rows = self._last._parameters if self._last else self.parameters, self._rows(origins[0], origins[0])
        # `Auto` allows the expansion an error that shows in a far tail's log score. For a linear model this is exact.
        method = ShojiOzaki() if self._is_linear and isinstance(self.method, Auto) else self.method
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxdensWarning)
            try:
                fit = quiet_fit(
                    start, rows, method, "hessian", None, most_steps=self.most_steps, remarks=False, polished=True
                )[0]
                found = found._replace(problems=fit.warnings)
                if fit.converged:
                    self._last = self._last if fit.on_bound else fit
                    found = found._replace(estimates=fit._parameters.values, converged=True)
                    found = found._replace(**self._forecasts(fit, origins))
            except (DataError, ModelError) as error:
                found = found._replace(problems=(*found.problems, str(error)), refusal=error)
        for each in (each for each in caught if not isinstance(each.message, JaxdensWarning)):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        own = (str(each.message) for each in caught if isinstance(each.message, JaxdensWarning))
        return found._replace(problems=tuple(dict.fromkeys([*found.problems, *own])))

    def _forecasts(self, fit: FitResult, origins: np.ndarray) -> dict[str, Any]:
        hidden, parts = is_hidden(fit.model), []
        for rows in np.split(origins, [] if hidden else range(_AT_ONCE, len(origins), _AT_ONCE)):
            first, last = self._first_row(rows[0]) if hidden else rows[0], rows[-1] + self.horizon
            data = self._rows(rows[0], last) if hidden else self.series.rows(first, last + 1)
            filtered = lambda data=data: (Beliefs(fit.model, data.readings, fit.method, fit._parameters), data)
            law = predictive_for(
                fit.model, None, filtered, euler=isinstance(self.method, Euler), linear=self._is_linear
            )
            answers, logs = law.predict(self.asked, Origins(data, rows - first, self.horizon, self.paths, int(first)))
            parts.append((trusted_values(answers), answers.errors, logs, answers.doubts < 0))
        values, errors, logs, simulated = map(np.concatenate, zip(*parts))
        return dict(values=values, errors=errors + 0 * values, logs=logs, simulated=bool(simulated.any()))


def _problems(windows: list[_Window], ends: pd.Index) -> list[JaxdensWarning]:
    lost = [not each.converged or each.refusal is not None for each in windows]
    warned = [bool(each.problems) > gone for each, gone in zip(windows, lost)]
    kinds = (
        (lost, ConvergenceWarning, "did not converge or were refused, so their forecasts are NaN and in no test"),
        (warned, AccuracyWarning, "have warnings"),
    )
    return [
        kind(
            f"{sum(flags)} of {len(windows)} windows {text}. See `status`. The first ends at "
            f"{label(ends[flags.index(True)])}: {windows[flags.index(True)].problems[0]}"
        )
        for flags, kind, text in kinds
        if any(flags)
    ]


def _notes(study: _Study, windows: list[_Window]) -> list[str]:
    notes = {
        "Forecasts are from Euler's steps.": isinstance(study.method, Euler),
        "Covariates are taken as known up to the value that is forecast.": uses(study.parameters.model, "z"),
        f"The tests take one forecast in every {study.horizon}, so that they do not overlap.": study.horizon > 1,
        f"Laws are simulated, from {study.paths} paths each. See `errors`.": any(each.simulated for each in windows),
    }
    return [text for text, holds in notes.items() if holds]
