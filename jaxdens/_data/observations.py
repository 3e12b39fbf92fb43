"""From what a user passes to validated pairs of observations."""

import dataclasses
import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.arguments import require_steps
from .._errors import DataError, JaxdensWarning
from .._models.base import Diffusion
from .clocks import label, read_clock

_LONG_GAP_DAYS = 14


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions:
    """Moves from x0 to x in time dt, from one series or from several independent ones."""

    x: np.ndarray
    x0: np.ndarray
    dt: np.ndarray
    index: pd.Index  # one entry per observation: its date, or its position in the input
    starts: tuple[int, ...]  # the first transition of each series
    notes: tuple[str, ...]  # the clock, the units and what was dropped
    period: float  # the usual time between observations

    def __len__(self) -> int:
        return len(self.x)

    @property
    def values(self) -> np.ndarray:
        """The observations, in the order of `index`."""
        return np.insert(self.x, self.starts, self.x0[list(self.starts)])

    @property
    def end_index(self) -> pd.Index:
        """Where each transition ends."""
        return self.index.delete([start + k for k, start in enumerate(self.starts)])

    @property
    def evenly_spaced(self) -> bool:
        return bool(np.ptp(self.dt) <= 1e-9 * self.dt.max())

    def name(self, transition: int, end: bool = True) -> str:
        """The observation that ends, or begins, a transition."""
        series = int(np.searchsorted(self.starts, transition, side="right")) - 1
        where = _where(self.index[transition + series + end])
        return where if len(self.starts) == 1 else f"{where} of series {series}"

    def first_where(self, test: Any) -> tuple[int, str, float] | None:
        """How many observations meet a test, with the place and value of the first."""
        ends, begins = test(self.x), test(self.x0)
        if not (ends.any() or begins.any()):
            return None
        first = int(np.argmax(ends | begins))
        count = int(ends.sum() + begins[list(self.starts)].sum())
        return count, self.name(first, end=not begins[first]), (self.x0 if begins[first] else self.x)[first]

    def require_inside(self, model: Diffusion) -> None:
        found = self.first_where(lambda v: ~model.domain.contains(v))
        if found:
            raise DataError(
                f"{type(model).__name__} lives on {model.domain}, but {found[0]} observation(s) lie outside it. "
                f"The first is {found[2]:g} at {found[1]}. Use a model on the whole line such as Vasicek, "
                "shift or rescale the data, or choose a period that stays inside."
            )


def _where(entry: object) -> str:
    return f"position {entry}" if isinstance(entry, int | np.integer) else label(entry)


def is_several(data: Any) -> bool:
    return isinstance(data, list | tuple) and len(data) > 0 and all(np.ndim(part) >= 1 for part in data)


def transitions(data: Any, dt: Any) -> Transitions:
    """Validate one series, or a list of independent ones with one dt or a list of them."""
    if isinstance(data, Transitions):
        return data
    if not is_several(data):
        return _from_series(data, dt)
    steps = dt if isinstance(dt, list | tuple) else [dt] * len(data)
    if len(steps) != len(data):
        raise DataError(f"There are {len(data)} series but {len(steps)} entries in dt. Give one, or one each.")
    parts = []
    for k, (series, step) in enumerate(zip(data, steps)):
        try:
            parts.append(_from_series(series, step))
        except DataError as error:
            raise DataError(f"Series {k}: {error}") from None
    columns = [np.concatenate([getattr(part, name) for part in parts]) for name in ("x", "x0", "dt")]
    index = parts[0].index.append([part.index for part in parts[1:]])
    starts = tuple(np.cumsum([0] + [len(part) for part in parts[:-1]]).tolist())
    notes = (f"{len(parts)} independent series.", *dict.fromkeys(n for part in parts for n in part.notes))
    return Transitions(columns[0], columns[1], columns[2], index, starts, notes, parts[0].period)


def _from_series(data: Any, dt: Any) -> Transitions:
    if isinstance(data, pd.DataFrame):
        if data.shape[1] != 1:
            raise DataError(f"The table has columns {list(data.columns)}. Choose one, or use fit_many for all.")
        data = data.iloc[:, 0]
    values, dates = _numbers(data), _dates(data)
    notes = list(getattr(data, "attrs", {}).get("notes", ()))
    steps = None if dt is None else _steps(dt, len(values))
    if dates is not None and not dates.is_monotonic_increasing:
        if steps is not None and steps.ndim:
            raise DataError("The dates are not in rising order, so dt cannot be matched to them. Sort the series.")
        order = dates.argsort()
        values, dates = values[order], dates[order]
        notes.append("Rows were sorted by date.")
    index = pd.RangeIndex(len(values)) if dates is None else dates
    if np.isinf(values).any():
        first = int(np.argmax(np.isinf(values)))
        raise DataError(f"The value at {_where(index[first])} is infinite. Correct it, or mark it missing with NaN.")
    missing = np.isnan(values)
    kept = np.flatnonzero(~missing) if missing.any() else None
    if kept is not None:
        notes.append(f"Dropped {missing.sum()} missing value(s), the first at {_where(index[np.argmax(missing)])}.")
        values, index = values[kept], index[kept]
    if len(values) < 2:
        raise DataError(f"The series is too short: it has {len(values)} observed value(s), and a move takes two.")
    steps, period, clock_notes = _elapsed(index, steps, kept)
    steps = np.broadcast_to(steps, len(values) - 1)
    return Transitions(values[1:], values[:-1], steps, index, (0,), (*clock_notes, *notes), period)


def _elapsed(index: pd.Index, dt: Any, kept: np.ndarray | None) -> tuple[Any, float, list[str]]:
    """The time that each transition takes, the usual such time, and a description."""
    clock = read_clock(index) if isinstance(index, pd.DatetimeIndex) else None
    if dt is not None and dt.ndim:
        steps = dt if kept is None else np.add.reduceat(dt[: kept[-1]], kept[:-1])
        return steps, float(np.median(steps)), ["Clock: dt as given for each transition."]
    if dt is not None and (clock is None or not clock.regular):
        spans = "" if kept is None else " A transition spans any missing values."
        return dt if kept is None else dt * np.diff(kept), float(dt), [f"Clock: dt = {dt:.6g} a row.{spans}"]
    if clock is None:
        raise DataError("The series has no dates, so dt is needed: for example dt=1/252 (--dt 1/252) for daily data.")
    period = 1 / clock.per_year if dt is None else float(dt)
    if not clock.regular:
        steps = clock.periods * period
        return steps, float(np.median(steps)), ["Clock: elapsed time, in years of 365.25 days."]
    unit = f"dt = 1/{clock.per_year:g} year".replace("1/1 ", "1 ") if dt is None else f"dt = {period:.6g} as given"
    notes = [f"Clock: {clock.name}, {unit}."]
    if longer := int(np.sum(clock.periods > 1)):
        notes.append(f"{longer} transition(s) span more than one period.")
    gaps = (index[1:] - index[:-1]).days
    if clock.name == "business-daily" and gaps.max() > _LONG_GAP_DAYS:
        notes.append(
            f"The gap of {gaps.max()} days after {label(index[gaps.argmax()])} counts as one business day. "
            "If it is not a closure, pass the parts as a list of series or give dt for each transition."
        )
        warnings.warn(notes[-1], JaxdensWarning, stacklevel=2)
    return clock.periods * period, period, notes


def _numbers(data: Any) -> np.ndarray:
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise DataError(f"Expected a series, not the name {str(data)!r}. Read the file with jd.read_series.")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    if getattr(getattr(data, "dtype", None), "kind", "f") in "mMcb":
        raise DataError(f"The series must hold real numbers, not {data.dtype}. Check which column was passed.")
    try:
        values = data.to_numpy(float, na_value=np.nan) if isinstance(data, pd.Series) else np.asarray(data, float)
    except (TypeError, ValueError):
        entries = pd.Series(list(data) if np.iterable(data) else [data], dtype=object)
        bad = int(np.argmax([not np.isscalar(e) or pd.isna(pd.to_numeric(e, errors="coerce")) for e in entries]))
        raise DataError(
            f"The entry at position {bad}, {entries[bad]!r}, is not a number. Use NaN for missing values."
        ) from None
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        raise DataError(
            f"A series has one dimension, but this has shape {values.shape}. Pass a list of series "
            "if they share parameters, or use fit_many if each has its own."
        )
    return values


def _dates(data: Any) -> pd.DatetimeIndex | None:
    index = data.index if isinstance(data, pd.Series) else None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index is not None and index.dtype == object and len(index) and isinstance(index[0], datetime.date):
        index = pd.DatetimeIndex(index)
    elif (
        index is not None
        and len(index)
        and re.fullmatch(r"\d{4}-\d\d-\d\d.*", str(index[0]))
        and isinstance(index[0], str)
    ):
        index = pd.to_datetime(index, format="ISO8601", errors="coerce")
    if not isinstance(index, pd.DatetimeIndex):
        return None
    if index.hasnans:
        raise DataError(f"The date at position {np.argmax(index.isna())} is not a date. Supply one or drop the row.")
    require_distinct(index)
    return index


def require_distinct(dates: pd.Index) -> None:
    if dates.has_duplicates:
        repeated = dates[dates.duplicated()].unique()
        shown = ", ".join(map(label, repeated[:5])) + (f" and {len(repeated) - 5} more" if len(repeated) > 5 else "")
        raise DataError(f"Duplicate dates: {shown}. Keep one value for each date.")


def _steps(dt: Any, length: int) -> np.ndarray:
    try:
        if np.asarray(dt).dtype.kind in "mMb":
            raise TypeError
        steps = np.asarray(dt, float)
    except (TypeError, ValueError):
        raise DataError(f"dt must be a number such as 1/12, or one number per transition, not {dt!r}.") from None
    require_step_shape(steps.shape, length)
    require_steps(steps)
    return steps


def require_step_shape(shape: tuple[int, ...], length: int) -> None:
    if shape not in ((), (length - 1,)):
        raise DataError(f"dt has shape {shape}, but {length} observations need one number or {length - 1}.")
