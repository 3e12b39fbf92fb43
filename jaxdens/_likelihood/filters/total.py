"""The log-likelihood of a model with a hidden state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._densities.base import Filter, Method
from ..._dynamics.arguments import without_ties
from ..._dynamics.scheme import Scheme, scheme_of
from ..._errors import AccuracyWarning, DataError, announce
from ..._models.freshness import model_fingerprint
from ..._models.observation import Readings
from ..._models.signatures import domains, name_of
from ..._numerics.arrays import Array, anywhere, concrete, is_traced, namespace, select
from ..._numerics.context import untraced
from ..._numerics.flow import cond
from .design import BUDGET, Design, evaluate, finer, first_design, may_subdivide, totals
from .methods import GridFilter, Laplace, choose

WHY_NOT_FINITE = (
    "Check that σ is positive and the standard deviations are not negative, that exact values are ones the model can "
    "give, and that the state has a stationary law, or else a method initial(self) with a mean inside the domain."
)


def suited(method: Method, model: Any, scheme: Scheme, rows: Readings) -> tuple[Filter, Readings, np.ndarray]:
    """The filter, the rows for it, and their numbers.

    Rows with no values are left out before a state that starts from its first reading, and where a grid needs the
    exact columns. A step then spans them.
    """
    kept, y, steps = np.arange(len(rows.y)), concrete(rows.y), concrete(rows.dt)
    if y is not None and steps is not None:
        exact = np.isfinite(y[:, np.array(scheme.exact)])
        if (again := (steps == 0) & (exact & np.roll(exact, 1, axis=0)).any(axis=1) & ~rows.first).any():
            raise DataError(
                f"{name_of(model)} sees a value exactly, and row {np.argmax(again)} reads it again at the same time. "
                "Keep one reading, or give it some noise."
            )
    rows = rows._replace(dt=without_ties(rows.dt))
    if y is None:
        return choose(method, model, scheme), rows, kept
    blank = np.isnan(y).all(axis=1)
    method = choose(method, model, scheme, not np.isnan(y[~blank][:, np.array(scheme.exact)]).any())
    series = np.cumsum(rows.first) - 1
    if isinstance(method, GridFilter) and len(domains(model)) > 1:
        kept = kept[~blank]
    elif scheme.conditioned:
        seen = np.cumsum(~blank)
        kept = kept[seen > (seen - ~blank)[rows.first][series]]
    if len(kept) < 2 and not blank.all() or not len(kept):
        raise DataError("The series is too short: it needs two rows that hold values.")
    if len(kept) < len(y):
        first, elapsed = np.diff(series[kept], prepend=-1) > 0, namespace(rows.dt).cumsum(rows.dt + np.zeros(len(y)))
        dt = without_ties(namespace(elapsed).where(first, elapsed[0], elapsed[kept] - elapsed[np.roll(kept, 1)]))
        dt = rows.dt if not np.ndim(rows.dt) and (np.diff(kept)[~first[1:]] == 1).all() else dt.astype(y.dtype)
        rows = Readings.of(y[kept], dt, rows.t[kept], rows.z[kept], first)
    for _, column in scheme.conditioned:
        if np.isnan(y[kept][rows.first, column]).any():
            raise DataError(
                f"{name_of(model)} starts from its first reading of column {column + 1}, which the first row lacks. "
                "Drop the rows before one that has it, or give the model a method initial(self)."
            )
    return method, rows, kept


def refined(design: Design, model: Any, rows: Readings) -> tuple[Design, Any, np.ndarray]:
    """The design that is fine enough, its record and its errors by cause."""
    while True:
        found, errors = evaluate(design, model, rows)
        if not np.isfinite(found.log.sum()) and not isinstance(design.method, Laplace):
            return design, found, np.zeros(4)
        errors = totals(design, model, rows, found, errors)
        if (next_ := finer(design, errors, len(rows.y))) is None:
            return design, found, errors
        design = next_


def inaccuracy(method: Any, errors: np.ndarray) -> str | None:
    """The text of a warning, if the errors call for one."""
    total = float(errors.sum())
    if np.isinf(errors[3]):
        remedy = (
            "A step holds more switches or pulses in time than it can follow. Add rows of NaN between the readings."
        )
    elif isinstance(method, Laplace):
        remedy = "The data say little of the state in each row. With one hidden coordinate, use jd.GridFilter()."
    elif errors[3] > total / 2:
        remedy = "The state comes near a boundary, or the model is far from linear within a step."
    else:
        remedy = "The grid does not hold the state's law: leave nodes out, and check for outliers. Use float64."
    if total <= (1 if isinstance(method, Laplace) else 0.1):
        return None
    return f"The filter's own error may move the log-likelihood by {total:.2g}. {remedy}"


def hidden_total(model: Any, rows: Readings, method: Method) -> jax.Array:
    """Where it is traced little can be refined and nothing warned of, so a value whose grid fails is NaN."""
    scheme = scheme_of(model, rows.z[0])
    method, rows, _ = suited(method, model, scheme, rows)
    design = first_design(method, scheme, model, rows)
    if is_traced((model, rows)) or not isinstance(model_fingerprint(model), bytes | None):
        return _traced_total(design, model, rows)
    with untraced():
        design, found, errors = refined(design, model, rows)
        total = found.log.sum()
    if np.isnan(total):
        mode = " Or else Laplace's method found no likeliest path." * isinstance(design.method, Laplace)
        announce([AccuracyWarning(f"The log-likelihood is NaN. {WHY_NOT_FINITE}{mode}")])
    elif np.isfinite(total) and (problem := inaccuracy(design.method, errors)):
        announce([AccuracyWarning(problem)])
    return total


def _traced_total(design: Design, model: Any, rows: Readings) -> Array:
    """A scalar model's grid has one finer design in reserve, with four times the sub-steps."""

    def total(design: Design) -> tuple[Array, Array]:
        found, errors = evaluate(design, model, rows)
        return found.log.sum(), errors

    value, errors = total(design)
    if may_subdivide(design) and not design.scheme.structure.linear:
        rough, first = errors[:, 3].sum() > 10 * BUDGET * len(errors) ** 0.5, (value, errors)
        finer = lambda: select(rough, total(design._replace(substeps=4 * design.substeps)), first)
        value, errors = cond(anywhere(rough), finer, lambda: first)
    return value * jnp.where(_has_failed(errors), np.nan, 1).astype(errors.dtype)


def _has_failed(errors: Array) -> Array:
    return ~(errors[:, :3].sum() < 0.3) | (errors[:, 3].sum() > 1 + 0.02 * len(errors))
