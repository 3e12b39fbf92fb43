"""From a long table to the transitions of all its units."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .arguments import first_time, is_duration, require_rows
from .arrays import as_floats
from .clocks import calendar_of, label, place_of, seconds_between
from .containers import notes_of, table_of
from .covariates import aligned, names_columns, numbers_of, observed_rows
from .gaps import unseen, unusable
from .headings import SECONDS
from .long_table import LongTable, long_table
from .model_time import model_times
from .needs import Needs
from .nonmem import as_numbers, reading_and_dose
from .observations import Transitions
from .steps import clock_note, given_steps, steps_of
from .table import Column, Options, Remarks


def panel(data: Any, by: Any, dt: Any, time: Any, needs: Needs) -> Transitions:
    """All units are read at once and on one clock, however many there are."""
    if isinstance(data, Transitions):
        return data
    if (table := table_of(data, time)) is None:
        raise DataError("by names a column of a long table, such as a DataFrame. For a list of series, leave it out.")
    remarks, hidden = Remarks(notes_of(data)), needs.row is not None
    try:
        rows = long_table(table, by, names_columns(needs.covariates), Options(time), remarks)
        values, names, z = _values(rows, data, needs, remarks)
    except DataError as error:
        raise DataError(f"The table: {error}") from None
    codes, units, noun = rows.codes, rows.units, rows.units.name or "unit"
    index = pd.Index(np.arange(len(codes)) - np.searchsorted(codes, codes)) if rows.times is None else rows.times
    where = lambda row: f"{place_of(index[row])} of {noun} {label(units[codes[row]])}"
    if np.isinf(values).any():
        first = int(np.argwhere(np.isinf(values))[0, 0])
        raise DataError(f"The value at {where(first)} is infinite. Correct it, or mark it missing with NaN.")
    missing = np.isnan(values).reshape(len(values), -1)
    if hidden:
        dropped = unusable(missing, None if needs.doses else z, where, 1, remarks)
    else:
        dropped = unseen(missing, names, where, needs.doses)
    if z is not None:
        observed_rows(z, dropped, where, remarks, codes)
    if dropped.any():
        remarks.note(f"Dropped {dropped.sum()} row(s) with no value, the first at {where(int(np.argmax(dropped)))}.")
    active = np.bincount(codes[~missing.all(axis=1)], minlength=len(units)) > (not hidden)
    if not active.all():
        remarks.note(
            f"{np.sum(~active)} unit(s) have {'no reading' if hidden else 'under two values, and so no transition'}, "
            f"and add nothing to the likelihood. The first is {noun} {label(units[np.argmin(active)])}."
        )
    kept = np.flatnonzero(~dropped & active[codes])
    lone = np.bincount(codes[kept], minlength=len(units))[codes[kept]] == 1
    kept = kept.repeat(1 + lone)  # a blank row at its time makes a series of one reading
    later = np.diff(codes[kept]) == 0
    if not (later & (index[kept][1:] != index[kept][:-1])).any():
        raise DataError(f"No {noun} has values at two times, so they show no movement. Check by and the times.")
    elapsed, t, period, unit = _clock(rows, index, kept, dt, needs, remarks)
    values, steps = values[kept], np.diff(elapsed)[later]
    values[1:][np.diff(kept) == 0] = np.nan
    if not (hidden or steps.all()):
        raise DataError(
            f"There are two values at {where(kept[1:][later][np.argmin(steps)])}. Keep one, or check by and the time. "
            "Repeated readings take a model with noise (--noise)."
        )
    starts = np.flatnonzero(np.r_[True, ~later]) - np.arange(active.sum())
    remarks.notes.insert(0, f"{len(starts)} units, by {noun}.")
    remarks.announce()
    moves = values[1:][later], values[:-1][later], steps, index[kept], tuple(starts.tolist())
    driving, order = (t, None if z is None else z[kept]), np.argsort(~active, kind="stable")
    return Transitions(*moves, tuple(dict.fromkeys(remarks.notes)), period, unit, names, *driving, None, units[order])


def _values(rows: LongTable, data: Any, needs: Needs, remarks: Remarks) -> tuple[np.ndarray, tuple[str, ...], Any]:
    """The values, the names of their columns if they are a vector, and the covariates, in the rows' order."""
    table, given, z = rows.table, needs.covariates, None
    events, chosen = reading_and_dose(table), list[Column]()
    for name in names_columns(given):
        if len(found := table.named(name)) != 1:
            raise DataError(f"no one column matches the covariate {name!r}. They are {table.listed(table.columns)}.")
        chosen += found
    if chosen:
        z = np.column_stack([as_numbers(table, c, Options()) if events else numbers_of(c.source) for c in chosen])
        z = z[:, 0] if isinstance(given, str) else z
    elif given is not None:
        require_rows(z := aligned(given, data, None, len(rows.order)), len(rows.order))
    columns = [column for column in rows.columns if column not in chosen]
    if events:
        if events[1] in columns and np.any(events[1].source):  # type: ignore[union-attr]
            raise DataError("its doses would be ignored. Name AMT among the covariates, for the model's impulse.")
        if others := [column for column in columns if column not in events]:
            remarks.note(f"The readings are DV. Not used: {', '.join(map(str, table.names(others).values()))}.")
        columns = [events[0]]
    sized = isinstance(getattr(needs.vector, "domain", None), tuple)
    count = 1 if not needs.vector else needs.row[0] if needs.row else len(needs.vector.domain) if sized else 0
    if len(columns) != (count or len(columns) or 1):
        raise DataError(
            f"the model takes {count or 'one or more'} column(s) of values, but beside the units, the time and the "
            f"covariates there are {len(columns)}: {table.listed(columns)}. Drop those that are not values, or name "
            "them with time= or covariates=."
        )
    values = np.column_stack([as_floats(column.source) for column in columns])[rows.order]
    names = tuple(map(str, table.names(columns).values())) if needs.vector else ()
    if names:
        remarks.note(f"{'Observed' if needs.row else 'State'}: {', '.join(names)}.")
    return values if names else values[:, 0], names, None if z is None else z[rows.order]


def _clock(
    rows: LongTable, index: pd.Index, kept: np.ndarray, dt: Any, needs: Needs, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray | None, float, str]:
    """For the rows that are kept: the time on a clock that all units share, and t. Then the usual step and its unit."""
    if dt is not None and np.ndim(dt):
        raise DataError("With by, dt is one number. For uneven steps, give the table a column of times.")
    places, axis = pd.factorize(index[kept], sort=True)
    codes, given = rows.codes[kept], None if dt is None else given_steps(dt, 2)
    own = lambda clock: (steps := np.diff(clock))[(np.diff(codes) == 0) & (steps > 0)]
    if rows.times is None and given is None:
        raise DataError(
            "The table has no column that is plainly the time. Name one with time= (--time), or if each unit's rows "
            "are evenly spaced and in order, give dt (--dt)."
        )
    axis, shared, kind = axis.rename(index.name), Remarks(), "dt as given" if dt is not None else "elapsed time"
    if rows.times is None:
        lengths, unit = np.diff(axis) * given, "years" * is_duration(dt)
    else:
        lengths, _, unit = steps_of(axis, given, is_duration(dt), None, shared)
    if given is None and isinstance(axis, pd.DatetimeIndex) and (calendar := calendar_of(axis)):
        kind = calendar.name
        # Visits that fall on weekdays fill a market's calendar between them, though each unit's weekends count.
        if kind == "business-daily" and np.median(own(places)) > 1:
            kind, lengths, shared = "elapsed time", seconds_between(axis) / SECONDS["years"], Remarks()
    lengths = np.broadcast_to(lengths, len(axis) - 1)
    elapsed = np.r_[0, np.cumsum(lengths)][places]
    if given is not None and rows.times is not None and (shared.warnings or own(elapsed).min() > 1.5 * given):
        raise DataError("The units' times are not whole steps of one clock, so dt does not fit them. Leave dt out.")
    period, t = float(np.median(own(elapsed))), None
    remarks.notes.insert(0, clock_note(f"{kind}, with steps of {period:.6g} at the median", unit))
    if needs.timed and needs.t0 is None:
        t = model_times(None if rows.times is None else axis, lengths, 0, needs, later := Remarks())[places]
        remarks.notes += later.notes
        shared.warnings += later.warnings
    elif needs.timed:
        t = float(first_time(needs.t0)) + elapsed - elapsed[np.searchsorted(codes, codes)]
        remarks.note(f"The model's t runs from {t[0]:.6g} at each unit's first row.")
    for text in shared.warnings:
        remarks.warn(text)
    return elapsed, t, period, unit
