"""From what a user passes to validated pairs of observations."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import DataError, JaxdensWarning, announce
from .._models.base import Diffusion
from .._models.coordinates import Moves, ScalarMoves, Stacked, is_even
from .._models.observation import Readings
from .._models.signatures import has_effects, has_impulse, is_general, is_hidden
from .._numerics.arrays import is_traced
from .arguments import is_duration
from .clocks import in_order, label, place_of
from .containers import is_pair, is_records, is_scalar, notes_of
from .covariates import aligned, observed_rows, split_covariates
from .gaps import unseen, unusable
from .model_time import model_times
from .needs import Needs
from .numeric_time import direction, is_regular
from .states import is_list_of_tables, mismatch, states
from .steps import given_steps, steps_of
from .table import Remarks
from .timed import Timed, timed

_ONE_STEP = 1e-13  # the relative spread of steps that are one number but for their last bits


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions:
    """Moves from x0 to x in time dt, from one series or from several independent ones.

    For a model with a hidden state the values are its observations, and any of them may be NaN.
    """

    x: np.ndarray
    x0: np.ndarray
    dt: np.ndarray
    index: pd.Index  # one entry per observation: its time, or its position in the input
    starts: tuple[int, ...]  # the first transition of each series
    notes: tuple[str, ...]  # the clock, the units and what was dropped
    period: float  # the usual time between observations
    unit: str = ""  # that of dt, such as "years"; empty if only the user knows it
    columns: tuple[str, ...] = ()  # the names of a vector's coordinates, which are on the last axis of x and x0
    t: np.ndarray | None = None  # each observation's time, for a model that depends on it
    covariates: np.ndarray | None = None  # a row for each observation
    labels: pd.Index | None = None  # for a hidden state: those that the rows came with, where `index` has others
    units: pd.Index | None = None  # in a panel: each series' label, and then those of any units that have no series

    def __len__(self) -> int:
        return len(self.x)

    @property
    def values(self) -> np.ndarray:
        """The observations, in the order of `index`."""
        return np.insert(self.x, self.starts, self.x0[list(self.starts)], axis=0)

    def arrays(self, model: Any) -> ScalarMoves | Moves | Readings | Stacked:
        """In the form that the model reads."""
        if is_hidden(model):
            return self.readings
        if is_general(model):
            return self.stacked if has_effects(model) or has_impulse(model) else self.moves
        return ScalarMoves(self.x, self.x0, self.dt, np.array(self.starts))

    @property
    def moves(self) -> Moves:
        """For a model with a vector state, time or covariates."""
        count = len(self)
        first = np.arange(count) + np.searchsorted(self.starts, np.arange(count), side="right") - 1
        t0, z = (np.zeros(count) if a is None else a[first] for a in (self.t, self.covariates))
        dt = self.dt if np.ptp(self.dt) else self.dt[0]
        return Moves(self.x.reshape(count, -1), self.x0.reshape(count, -1), dt, t0, z)

    @property
    def stacked(self) -> Stacked:
        return Stacked(self.moves, np.isin(np.arange(len(self)), self.starts))

    @property
    def first_rows(self) -> np.ndarray:
        """Each series' first observation, by its number among all."""
        return np.add(self.starts, range(len(self.starts)))

    @property
    def sizes(self) -> np.ndarray:
        """The number of observations in each series."""
        return np.diff(self.first_rows, append=len(self.index))

    def series(self, k: int) -> "Transitions":
        """One of them alone."""
        moves = slice(self.starts[k], self.starts[k + 1] if k + 1 < len(self.starts) else len(self))
        rows = slice(moves.start + k, moves.stop + k + 1)
        own: Any = {name: getattr(self, name)[moves] for name in ("x", "x0", "dt")}
        own |= {name: a[rows] for name in ("index", "t", "covariates") if (a := getattr(self, name)) is not None}
        return dataclasses.replace(self, starts=(0,), units=None, **own)

    def rows(self, first: int, stop: int, blank: np.ndarray | None = None) -> "Transitions":
        """Some of one series' observations, of which those that are `blank` lose their values."""
        values = self.values[first:stop]
        if blank is not None:
            values[blank] = np.nan
        own: Any = {
            name: a[first:stop] for name in ("index", "t", "covariates") if (a := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, x=values[1:], x0=values[:-1], dt=self.dt[first : stop - 1], labels=None, **own)

    def with_units(self) -> "Transitions":
        """As a panel. Series that came in a list are numbered."""
        numbers = pd.RangeIndex(len(self.starts), name="series")
        return self if self.units is not None else dataclasses.replace(self, units=numbers, labels=None)

    @property
    def row_labels(self) -> pd.Index:
        """What a table of results calls each observation."""
        if self.units is None:
            return self.index if self.labels is None else self.labels
        times = self.index.rename({"M": "date", "i": "row"}.get(self.index.dtype.kind, "time"))
        return pd.MultiIndex.from_arrays([self.units[: len(self.starts)].repeat(self.sizes), times])

    @property
    def readings(self) -> Readings:
        """For a model with a hidden state."""
        count, first = len(self.index), np.isin(np.arange(len(self.index)), self.first_rows)
        t, z = (np.zeros(count) if a is None else a for a in (self.t, self.covariates))
        dt = (
            self.dt[0]
            if np.ptp(self.dt) < _ONE_STEP * self.dt[0]
            else np.insert(self.dt, self.starts, np.median(self.dt[self.dt > 0]) if self.dt.any() else self.period)
        )
        return Readings.of(self.values.reshape(count, -1), dt, t, z, first)

    @property
    def given_rows(self) -> np.ndarray:
        """Which of the `readings` came with the data. The others follow a series of one row."""
        rows = self.readings
        return ~((rows.dt == 0) & np.isnan(rows.y).all(axis=1) & np.roll(rows.first, 1) & np.roll(rows.first, -1))

    @property
    def z_shape(self) -> tuple[int, ...]:
        return () if self.covariates is None else self.covariates.shape[1:]

    def coordinate(self, k: int) -> "Transitions":
        return dataclasses.replace(self, x=self.x[:, k], x0=self.x0[:, k], columns=()) if self.columns else self

    @property
    def end_index(self) -> pd.Index:
        """Where each transition ends."""
        return (self.index if self.units is None else self.row_labels).delete(self.first_rows)

    @property
    def evenly_spaced(self) -> bool:
        return is_even(self.dt)

    def name(self, transition: int, end: bool = True) -> str:
        """The observation that ends, or begins, a transition."""
        series = int(np.searchsorted(self.starts, transition, side="right")) - 1
        return self.place(transition + series + end)

    def place(self, row: int) -> str:
        """That of an observation, by its number among all."""
        series = int(np.searchsorted(self.first_rows, row, side="right")) - 1
        if self.units is not None:
            return f"{place_of(self.index[row])} of {self.units.name or 'unit'} {label(self.units[series])}"
        return place_of(self.index[row]) + f" of series {series}" * (len(self.starts) > 1)

    def first_where(self, test: Any) -> tuple[int, str, float] | None:
        """How many observations meet a test, with the place and value of the first."""
        ends, begins = test(self.x), test(self.x0)
        if not (ends.any() or begins.any()):
            return None
        first = int(np.argmax(ends | begins))
        count = int(ends.sum() + begins[list(self.starts)].sum())
        return count, self.name(first, end=not begins[first]), (self.x0 if begins[first] else self.x)[first]

    def require_inside(self, model: Diffusion) -> None:
        if self.columns:
            return self._require_states(model)
        found = self.first_where(lambda v: ~model.domain.contains(v))
        if found:
            raise DataError(
                f"{type(model).__name__} lives on {model.domain}, but {found[0]} observation(s) lie outside it. "
                f"The first is {found[2]:g} at {found[1]}. Use a model on the whole line such as Vasicek, "
                "shift or rescale the data, or choose a period that stays inside."
            )

    def _require_states(self, model: Diffusion) -> None:
        if len(self.columns) != len(model.domain):
            raise mismatch(model, self.columns, len(model.domain))
        for k, (name, domain) in enumerate(zip(self.columns, model.domain)):
            if found := self.coordinate(k).first_where(lambda v, domain=domain: ~domain.contains(v)):
                raise DataError(
                    f"Coordinate {k} of {type(model).__name__} lives on {domain}, but {found[0]} value(s) of column "
                    f"{name!r} lie outside it. The first is {found[2]:g} at {found[1]}. Check the columns' order and "
                    "their units."
                )


def is_several(data: Any, time: Any = None) -> bool:
    """Whether this is a list of series, and not one series as (times, values) or as a list of records."""
    if not isinstance(data, list | tuple) or isinstance(data, Timed) or not data or is_scalar(data[0]):
        return False
    return not (any(map(is_scalar, data)) or is_records(data, time) or (time is None and is_pair(data)))


def transitions(data: Any, dt: Any, time: Any = None, needs: Needs = Needs()) -> Transitions:
    """Validate one series, or a list of independent ones with one dt or a list of them."""
    if isinstance(data, Transitions):
        return data
    if not (is_list_of_tables(data) if needs.vector else is_several(data, time)):
        return _from_series(data, dt, time, needs)
    steps = dt if isinstance(dt, list | tuple) else [dt] * len(data)
    times = time if is_several(time, False) else [time] * len(data)
    for name, each in (("dt", steps), ("time", times)):
        if len(each) != len(data):
            raise DataError(f"There are {len(data)} series but {len(each)} entries in {name}. Give one, or one each.")
    parts = []
    for k, arguments in enumerate(zip(data, steps, times, needs.shared_out(len(data)))):
        try:
            parts.append(_from_series(*arguments))
        except DataError as error:
            raise DataError(f"Series {k}: {error}") from None
    years = {part.index[0].year for part in parts if needs.timed and isinstance(part.index, pd.DatetimeIndex)}
    if len(years) > 1 and needs.year is None:
        return transitions(data, dt, time, needs._replace(year=min(years)))
    if len({(part.columns, part.z_shape) for part in parts}) > 1:
        raise DataError("The series differ in their columns or covariates. Give each the same ones, in the same order.")
    if len(units := sorted({part.unit for part in parts} - {""})) > 1:
        raise DataError(f"The series measure time in {' and in '.join(units)}. Convert them to one unit, or give dt.")
    columns = [np.concatenate([getattr(part, name) for part in parts]) for name in ("x", "x0", "dt")]
    if time is None and columns[1].shape == (len(parts),) >= (8,) and direction(columns[1]) and is_regular(columns[1]):
        problem = (
            "Each pair was taken as a move of its own, though the first entries look like times. "
            "Pass time=1 if they are, or time=False if not."
        )
        announce([JaxdensWarning(problem)])
    index = parts[0].index.append([part.index for part in parts[1:]])
    starts = tuple(np.cumsum([0] + [len(part) for part in parts[:-1]]).tolist())
    notes = (f"{len(parts)} independent series.", *dict.fromkeys(n for part in parts for n in part.notes))
    t, z = (None if each[0] is None else np.concatenate(each) for each in zip(*((p.t, p.covariates) for p in parts)))
    (x, x0, lengths), period = columns, next((part.period for part in parts if part.period), 0.0)
    if not period:
        raise DataError("No series has readings at two times, so they show no movement. Check the times.")
    return Transitions(x, x0, lengths, index, starts, notes, period, "".join(units), parts[0].columns, t, z)


def _from_series(data: Any, dt: Any, time: Any, needs: Needs = Needs()) -> Transitions:
    rest, covariates = split_covariates(data, time, needs.covariates)
    hidden = needs.row is not None
    times, values, remarks, names = (
        states(rest, time, needs.vector, needs.row) if needs.vector else timed(rest, time, hidden)
    )
    remarks.notes[:0] = [] if rest is data else notes_of(data)
    covariates = covariates if covariates is None else aligned(covariates, data, times, len(values))
    given = None if dt is None else given_steps(dt, len(values), hidden)
    labels = _labels(data, time, len(values)) if hidden and needs.alone else None
    if times is not None:
        times, order = in_order(times, hidden)
        if order is not None:
            if given is not None and given.ndim:
                raise DataError("The times are not in rising order, so dt cannot be matched to them. Sort the series.")
            values, covariates = values[order], None if covariates is None else covariates[order]
            labels = None if labels is None else labels[order]
            remarks.note(f"Rows were sorted by {'date' if times.dtype.kind == 'M' else 'time'}.")
    index = pd.RangeIndex(len(values)) if times is None else times
    if spoilt := not (needs.dropping or hidden or np.isfinite(values).all()):
        values = values * np.nan
    if np.isinf(values).any():
        first = int(np.argwhere(np.isinf(values))[0, 0])
        raise DataError(f"The value at {place_of(index[first])} is infinite. Correct it, or mark it missing with NaN.")
    missing, where = np.isnan(values) & (not spoilt), lambda row: place_of(index[row])
    if hidden:
        spared = None if needs.doses else covariates
        missing = unusable(missing.reshape(len(values), -1), spared, where, 1 + needs.alone, remarks)
    else:
        missing = unseen(missing.reshape(len(values), -1), names, where, needs.doses)
    if covariates is not None:
        covariates = observed_rows(covariates, missing, where, remarks)
    kept = np.flatnonzero(~missing) if missing.any() else None
    if kept is not None:
        remarks.note(f"Dropped {missing.sum()} missing value(s), the first at {place_of(index[np.argmax(missing)])}.")
        values, index, labels = values[kept], index[kept], None if labels is None else labels[kept]
    if lone := hidden and len(values) == 1 and not needs.alone:  # a blank row at its time makes it a series
        values, index = np.concatenate([values, np.nan * values]), index.repeat(2)
        covariates = None if covariates is None else covariates.repeat(2, axis=0)
    if len(values) < 2:
        raise DataError(f"The series is too short: it has {len(values)} observed value(s), and a move takes two.")
    clock = None if times is None else index
    steps, period, unit = (0.0, 0.0, "") if lone else steps_of(clock, given, is_duration(dt), kept, remarks)
    if needs.alone and not np.any(steps):
        raise DataError("All the readings have one time, so they show no movement. Check the times.")
    steps, t = np.broadcast_to(steps, len(values) - 1), None
    if needs.timed:
        skipped = 0 if kept is None or given is None else np.broadcast_to(given, len(missing) - 1)[: kept[0]].sum()
        t = model_times(None if times is None else index, steps, skipped, needs, remarks)
    remarks.announce()
    labels = None if labels is None or labels.identical(index) else labels
    return Transitions(
        values[1:], values[:-1], steps, index, (0,), tuple(remarks.notes), period, unit, names, t, covariates, labels
    )


def _labels(data: Any, time: Any, count: int) -> pd.Index | None:
    """A pandas object's own, unless they only number its rows or the times come from elsewhere."""
    if (
        not isinstance(data, pd.Series | pd.DataFrame)
        or len(data) != count
        or not (time is None or isinstance(time, bool))
    ):
        return None
    numbering = (
        data.index.dtype.kind in "iu"
        and data.index.name is None
        and (data.ndim > 1 or data.index.equals(pd.RangeIndex(count)))
    )
    return None if numbering else data.index


def observed_values(data: Any) -> np.ndarray:
    """All the observations of one series or several, for an estimate that does not need their times."""
    parts = [timed(part) for part in (data if is_several(data) else [data])]
    return np.concatenate([_from_series(Timed(None, part.values, Remarks()), 1.0, None).values for part in parts])


def is_bare(series: Any) -> bool:
    """Whether this is an array or a list of numbers and no more, which a pure function can take as it is."""
    if isinstance(series, list | tuple):
        return is_traced(series) or all(isinstance(value, float | int | np.floating | jax.Array) for value in series)
    return isinstance(series, jax.Array) or (type(series) is np.ndarray and series.dtype.kind in "fiu")


def with_steps(series: Any, dt: Any, time: Any, needs: Needs) -> tuple[Transitions, Any]:
    """The transitions and their steps, where dt may be traced."""
    if not is_traced(dt):
        return (data := transitions(series, dt, time, needs)), data.dt
    if np.ndim(dt) == 0:
        return (data := transitions(series, 1.0, time, needs)), data.dt * dt
    if len(data := transitions(series, np.ones(np.shape(dt)), time, needs)) != len(dt):
        raise DataError("A traced dt cannot span missing values. Drop them, and give one step for each move.")
    return data, dt
