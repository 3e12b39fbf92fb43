"""The filter, the rows and the resolution that suit a model with a hidden state."""

from typing import Any

import numpy as np

from .._dynamics.visibility import Visibility
from .._errors import DataError
from .._io.arguments import without_ties
from .._models.observation import Readings
from .._models.signatures import domains, name_of
from .._numerics.arrays import concrete, namespace
from .._transitions.base import Filter, Method
from .methods import GridFilter, Laplace, ParticleFilter, choose
from .resolution import WARNED_LAPLACE, FilterResolution, finer, is_a_trial
from .running import evaluate_known
from .totals import totals

_WARNED = 0.1  # the error in the log-likelihood, as for any fit
WHY_NOT_FINITE = (
    "Check that σ is positive and the standard deviations are not negative, that any other laws have valid "
    "arguments, that exact values are ones the model can give, and that the state has a stationary law, or else a "
    "method initial(self) with a mean inside the domain."
)


def suited(method: Method, model: Any, visibility: Visibility, rows: Readings) -> tuple[Filter, Readings, np.ndarray]:
    """The filter, the rows for it, and their numbers.

    Rows with no values are left out before a state that starts from its first reading, and where a grid needs the
    exact columns. A step then spans them.
    """
    kept, y, steps = np.arange(len(rows.y)), concrete(rows.y), concrete(rows.dt)
    if y is not None and steps is not None:
        exact = np.isfinite(y[:, np.array(visibility.exact)])
        if (again := (steps == 0) & (exact & np.roll(exact, 1, axis=0)).any(axis=1) & ~rows.first).any():
            raise DataError(
                f"{name_of(model)} sees a value exactly, and row {np.argmax(again)} reads it again at the same time. "
                "Keep one reading, or give it some noise."
            )
    rows = rows._replace(dt=without_ties(rows.dt))
    if y is None:
        return choose(method, model, visibility), rows, kept
    blank = np.isnan(y).all(axis=1)
    method = choose(method, model, visibility, not np.isnan(y[~blank][:, np.array(visibility.exact)]).any())
    series = np.cumsum(rows.first) - 1
    if isinstance(method, GridFilter) and len(domains(model)) > 1:
        kept = kept[~blank]
    elif visibility.conditioned:
        seen = np.cumsum(~blank)
        kept = kept[seen > (seen - ~blank)[rows.first][series]]
    if len(kept) < 2 and not blank.all() or not len(kept):
        raise DataError("The series is too short: it needs two rows that hold values.")
    if len(kept) < len(y):
        first, elapsed = np.diff(series[kept], prepend=-1) > 0, namespace(rows.dt).cumsum(rows.dt + np.zeros(len(y)))
        dt = without_ties(namespace(elapsed).where(first, elapsed[0], elapsed[kept] - elapsed[np.roll(kept, 1)]))
        dt = rows.dt if not np.ndim(rows.dt) and (np.diff(kept)[~first[1:]] == 1).all() else dt.astype(y.dtype)
        rows = Readings.of(y[kept], dt, rows.t[kept], rows.z[kept], first)
    for _, column in visibility.conditioned:
        if np.isnan(y[kept][rows.first, column]).any():
            raise DataError(
                f"{name_of(model)} starts from its first reading of column {column + 1}, which the first row lacks. "
                "Drop the rows before one that has it, or give the model a method initial(self)."
            )
    return method, rows, kept


def refined(
    resolution: FilterResolution, model: Any, rows: Readings, by: Any = evaluate_known
) -> tuple[FilterResolution, Any, np.ndarray]:
    """The resolution that is fine enough, its record and its errors by cause."""
    found, errors = by(resolution, model, rows)
    if not np.isfinite(found.log.sum()) and not isinstance(resolution.method, Laplace):
        return resolution, found, np.zeros(4)
    errors = totals(resolution, model, rows, found, errors)
    if (next_ := finer(resolution, errors, len(rows.y))) is None:
        return resolution, found, errors
    later = refined(next_, model, rows, by)
    return later if not is_a_trial(resolution, next_) or _is_better(*later[1:], errors) else (resolution, found, errors)


def _is_better(found: Any, errors: np.ndarray, before: np.ndarray) -> bool:
    return bool(np.isfinite(found.log.sum()) and errors.sum() < before.sum())


def inaccuracy(method: Any, errors: np.ndarray) -> str | None:
    """The text of a warning, if the errors call for one."""
    total = float(errors.sum())
    if np.isinf(errors[3]):
        remedy = (
            "A step holds more switches or pulses in time than it can follow. Add rows of NaN between the readings."
        )
    elif isinstance(method, Laplace):
        remedy = (
            "The data say little of the state in each row. With one hidden coordinate use jd.GridFilter(), and else "
            "jd.ParticleFilter()."
        )
    elif isinstance(method, ParticleFilter):
        remedy = f"Use jd.ParticleFilter with more {'substeps' if errors[3] > total / 2 else 'particles'}."
    elif errors[3] > total / 2:
        remedy = "The state comes near a boundary, or the model is far from linear within a step."
    else:
        remedy = (
            "The grid does not hold the state's law: leave nodes out, and check for outliers, and for states at which "
            "the law of a reading is not valid. Use float64."
        )
    if total <= (WARNED_LAPLACE if isinstance(method, Laplace | ParticleFilter) else _WARNED):
        return None
    return f"The filter's own error may move the log-likelihood by {total:.2g}. {remedy}"
