"""A series as the transitions that a pure function takes, or for a hidden state as its rows."""

from typing import Any

import jax
import numpy as np

from .._errors import DataError
from .._models.coordinates import Moves, ScalarMoves, Stacked
from .._models.observation import Readings, row_shape
from .._models.signatures import has_effects, has_impulse, is_general, is_hidden, is_vector, name_of
from .._numerics.arrays import concrete, floats, is_traced, namespace
from .arguments import (
    checked_covariates,
    checked_steps,
    first_time,
    one_series,
    require_covariates,
    require_rows,
    start_times,
)
from .needs import Needs, needs_of, row_of
from .observations import Transitions, is_bare, transitions, with_steps
from .panels import panel
from .states import mismatch
from .steps import require_step_shape


def _read(
    model: Any, series: Any, dt: Any, time: Any, t0: Any, covariates: Any, gaps: bool, dropping: bool = True
) -> Transitions | None:
    """As `fit` reads it, unless it is a bare array that can be taken as it is. `gaps` says that NaN bars that."""
    known = concrete(series) if (bare := is_bare(series)) else None
    if not bare or known is not None and (dt is None or time is not None or gaps and np.isnan(known).any()):
        if is_traced((dt, t0, covariates)):
            raise DataError(
                f"With a traced dt, t0 or covariates, the data must be a plain array{' with no missing values' * gaps}"
                ". Pass np.asarray(series), in order of time."
            )
        return transitions(series, dt, time, needs_of([model], t0, covariates)._replace(dropping=dropping))
    _require_step(dt, time)
    return None


def _require_step(dt: Any, time: Any) -> None:
    if dt is None or time is not None:
        raise DataError("A traced series has no times, so give dt alone: for example dt=1/252 for daily data.")


def _require_shape(model: Any, shape: tuple[int, ...], row: tuple[int, ...]) -> None:
    if len(shape) != 1 + len(row) or shape[0] < 2:
        raise DataError(
            f"A series of {name_of(model)} has shape {f'(n, {row[0]})' if row else '(n,)'}, with n of at least 2, not "
            f"{shape}. Use vmap for many."
        )
    if shape[1:] != row:
        raise mismatch(model, tuple(f"x{k + 1}" for k in range(shape[1])), row[0])


def _driving(model: Any, count: int, dt: Any, t0: Any, covariates: Any) -> tuple[Any, Any, Any]:
    require_step_shape(np.shape(dt), count)
    require_rows(covariates := checked_covariates(model, covariates), count)
    return (
        checked_steps(dt, is_hidden(model)),
        first_time(t0),
        np.zeros(count, np.float32) if covariates is None else covariates,
    )


def _is_single(series: Any) -> bool:
    return getattr(series, "dtype", None) == np.dtype("float32")


def arrays_of(
    model: Any, series: Any, dt: Any, time: Any, t0: Any, covariates: Any, dropping: bool = True, by: Any = None
) -> ScalarMoves | Moves | Readings | Stacked:
    """A labelled series is read as `fit` reads it, but unless `dropping` a missing value makes the moves NaN."""
    require_covariates(model, covariates is not None)
    if by is not None:
        if is_traced((dt, t0, covariates)):
            raise DataError("With by, dt, t0 and the covariates cannot be traced. Pass a list of arrays instead.")
        series = panel(series, by, dt, time, needs_of([model], t0, covariates))
    elif units := _arrays_by_unit(model, series, covariates):
        return _joined(model, units, dt, time, t0, covariates, dropping)
    if is_hidden(model):
        return readings_of(model, series, dt, time, t0, covariates)
    if is_general(model):
        return _moves_of(model, series, dt, time, t0, covariates, dropping)
    known = concrete(series) if (bare := is_bare(series)) else None
    if not bare or known is not None and (dt is None or time is not None or dropping and np.isnan(known).any()):
        data, dt = with_steps(series, dt, time, Needs(dropping=dropping))
        x, x0, dt = data.x, data.x0, dt if is_traced(dt) or np.ptp(dt) else float(dt[0])
        if _is_single(series) and not dropping:
            x, x0, dt = (a.astype(np.float32) if isinstance(a, np.ndarray) else a for a in (x, x0, dt))
        return ScalarMoves(x, x0, dt)
    _require_step(dt, time)
    _require_shape(model, np.shape(series), ())
    require_step_shape(np.shape(dt), len(series))
    values = series if isinstance(series, np.ndarray) else floats(series)[0]
    return ScalarMoves(values[1:], values[:-1], checked_steps(dt))


def _arrays_by_unit(model: Any, series: Any, covariates: Any) -> list[Any]:
    """The series in a list of JAX's arrays, which may be traced. With effects, also those on an array's first axis."""
    listed = isinstance(series, list | tuple) and all(isinstance(one, jax.Array) and one.ndim for one in series)
    if not (listed or has_effects(model) and is_bare(series)):
        return []
    if listed:
        return list(series) if series and (series[0].ndim > is_vector(model) or is_hidden(model)) else []
    row = row_shape(model, row_of(covariates)) if is_hidden(model) else np.shape(model.domain)
    return list(series) if np.ndim(series) > 1 + len(row) else []


def _joined(model: Any, units: list[Any], dt: Any, time: Any, t0: Any, covariates: Any, dropping: bool) -> Any:
    steps = dt if isinstance(dt, list | tuple) or np.ndim(dt) == 2 else [dt] * len(units)
    if len(steps) != len(units):
        raise DataError(f"There are {len(units)} series but {len(steps)} entries in dt. Give one, or one each.")
    each = zip(units, steps, Needs(t0=t0, covariates=covariates).shared_out(len(units)))
    parts: list[Any] = [arrays_of(model, one, dt, time, own.t0, own.covariates, dropping) for one, dt, own in each]
    rows = [getattr(part, "moves", part) for part in parts]
    rows = [own._replace(dt=own.dt + np.zeros(len(own[0]), own[0].dtype)) for own in rows]
    whole = jax.tree.map(lambda *a: namespace(*a).concatenate(a), *rows)
    first = np.concatenate([np.arange(len(own[0])) == 0 for own in rows])
    return Stacked(whole, first) if isinstance(parts[0], Stacked) else whole


def _moves_of(model: Any, series: Any, dt: Any, time: Any, t0: Any, covariates: Any, dropping: bool) -> Moves | Stacked:
    stacked = has_effects(model) or has_impulse(model)
    if (data := _read(model, series, dt, time, t0, covariates, dropping, dropping)) is not None:
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if _is_single(series) else float)
        moves = Moves(*(np.array(a, dtype) for a in data.moves))
        return data.stacked._replace(moves=moves) if stacked else moves
    series = series if isinstance(series, np.ndarray) else floats(series)[0]
    _require_shape(model, series.shape, (len(model.domain),) if is_vector(model) else ())
    dt, t0, z = _driving(model, count := len(series), dt, t0, covariates)
    # What is on the host stays there, where it compiles nothing, and where a long sum of steps keeps its digits.
    dtype = floats(*(np.zeros((), a.dtype) if isinstance(a, np.ndarray) else a for a in (series, dt, t0, z)))[0].dtype
    own = lambda a: np.array(a, dtype) if isinstance(a, np.ndarray | float) else jax.numpy.asarray(a, dtype)
    clock = (t0, own(dt)) if is_traced((t0, dt)) else (np.asarray(t0, float), np.asarray(dt, float))
    t, series = own(start_times(clock[0], clock[1], count - 1)), own(series).reshape(count, -1)
    moves = Moves(series[1:], series[:-1], own(dt), t, own(z)[:-1])
    return Stacked(moves, np.arange(count - 1) == 0) if stacked else moves


def readings_of(model: Any, series: Any, dt: Any, time: Any, t0: Any, covariates: Any) -> Readings:
    """What is known stays on the host, even under `jit`, so that the filter can be chosen for it."""
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if _is_single(series) else float)
    known = concrete(covariates) if is_bare(covariates) else None
    gaps = covariates is not None and not is_traced(covariates) and (known is None or np.isnan(known).any())
    if (data := _read(model, series, dt, time, t0, covariates, bool(gaps))) is not None:
        rows = data.readings
    else:
        y = jax.numpy.asarray(series) if is_traced(series) else np.asarray(series, float)
        row = row_shape(model, np.shape(covariates)[1:])
        _require_shape(model, y.shape, y.shape[1:] if y.shape[1:] in ((), (1,)) and row in ((), (1,)) else row)
        if not is_traced(y) and np.isinf(np.asarray(y)).any():
            raise DataError("The series has an infinite value. Correct it, or mark it missing with NaN.")
        given = _driving(model, len(y), dt, t0, covariates)
        dt, t0, z = (jax.numpy.asarray(a) if is_traced(a) else np.asarray(a, float) for a in given)
        rows = one_series(y.reshape(len(y), -1), dt, t0, z)
    return rows._replace(**{name: a.astype(dtype) for name, a in rows._asdict().items() if a.dtype != bool})
