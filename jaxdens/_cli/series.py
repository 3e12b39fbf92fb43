"""From arguments to the data."""

import os
from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdens as jd

from .._errors import DataError, InputError
from .._io.clocks import label
from .._models.observation import row_shape
from .._models.parameters import parameters_of
from .._models.signatures import is_hidden, is_vector, name_of, uses
from .._numerics.arrays import on_host
from .arguments import number


def _has_columns(model: Any, covariates: int) -> bool:
    if is_hidden(model) and not hasattr(model, "_noisy"):
        return bool(row_shape(parameters_of(model).model, (covariates,) * (covariates > 1)))
    return is_vector(model)


def data_of(args: Namespace, model: Any = None) -> tuple[Any, dict[str, Any]]:
    """A Series, or a DataFrame if the model's state is a vector, and the arguments of `fit` that go with it."""
    if (args.file is None) == (args.example is None):
        raise InputError("Give either a FILE or --example fed-funds.")
    outputs = [
        Path(p).expanduser() for flag in ("save", "report", "states", "output") if (p := getattr(args, flag, ""))
    ]
    if len({os.path.realpath(p) for p in [*outputs, args.file or ""]}) <= len(outputs):
        raise InputError(
            "--save, --report, --states or --output would overwrite the data or each other. Give each its own name."
        )
    outside = getattr(args, "covariate", [])
    table, notes = _read(args, model, outside)
    by = getattr(args, "by", None)
    times = table.index.get_level_values(-1) if by else table.index
    dated = table.index.nlevels > 1 if by else not isinstance(times, pd.RangeIndex)
    if args.start or args.end:
        if not dated:
            raise DataError("--from and --to need dates or times, and the file has none.")
        start, end = _edge(args.start, "start_time", times), _edge(args.end, "end_time", times)
        kept = (times >= (times.min() if start is None else start)) & (times <= (times.max() if end is None else end))
        table, times = table[kept], times[kept]
        if table.empty:
            raise DataError("No observations lie between --from and --to. Check their order and the file's dates.")
    count = table.shape[1] - len(outside)
    (states, units), z = _transformed(args, table.iloc[:, :count]), table.iloc[:, count:].to_numpy()
    span = f"; {label(times.min())} to {label(times.max())}" if dated else ""
    ranges = " and ".join(f"from {column.min():.4g} to {column.max():.4g}" for _, column in states.items())
    series = states if _has_columns(model, len(outside)) else states.iloc[:, 0]
    series.attrs["notes"] = [*notes, f"Units: {', '.join(['as read', *units])}, {ranges}{span}."]
    return series, {
        "t0": getattr(args, "t0", None),
        "covariates": (z[:, 0] if len(outside) == 1 else z) if outside else None,
    } | ({"by": table.index.names[0], "time": dated} if by else {})


def _read(args: Namespace, model: Any, outside: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The states' columns, and then the covariates'."""
    source, notes, vector, usual = args.file, [], _has_columns(model, len(outside)), None
    options = {name: getattr(args, name) for name in ("dayfirst", "decimal", "missing", "sheet", "table", "time_unit")}
    options["time"] = False if (args.time or "").lower() == "none" else args.time
    options["repeated"] = is_hidden(model)
    options["by"] = by = getattr(args, "by", None)
    if args.example and (args.time or args.time_unit or args.table or by):
        raise InputError("--time, --time-unit, --table and --by are for a FILE. Leave them out.")
    if args.example == "yields":
        source, usual, options = jd.datasets.yields(), ["m3", "y2", "y10"] if vector else None, {}
        notes = ["Data: monthly Treasury yields, in decimals."]
    elif args.example:
        if vector or outside:
            raise InputError(f"--example {args.example} has one column. Use --example yields, or a FILE.")
        if args.example == "henry-hub":
            return jd.datasets.henry_hub().to_frame(), ["Data: the daily price of gas at the Henry Hub, in dollars."]
        return jd.datasets.fed_funds().to_frame(), ["Data: the monthly Federal funds rate, in decimals."]
    read = lambda columns: jd.read_series(source, columns, **options)
    columns = (args.column or []) + (args.columns or []) or usual
    if not vector and columns and (args.columns and len(columns) > 1 or columns[-1] == "*"):
        subject = name_of(model) if model else "This estimator"
        subject += " observes one column" if is_hidden(model) else " has one state"
        raise InputError(f"{subject}. Give --column one heading or position, or use a vector model.")
    if by and not columns:  # as in `fit`, the values are what is left
        headings = [str(name) for name in read("*").columns]
        rest = [name for name in headings if name.casefold() not in map(str.casefold, outside)]
        columns = [name for name in rest if name.upper() == "DV"] or (rest if vector or len(rest) == 1 else None)
        if not columns:
            raise InputError(f"Name the column of values with --column. The table has {', '.join(headings)}.")
    if outside and columns in (None, ["*"]):
        raise InputError("Beside --covariate, name the state's own column with --column, or several with --columns.")
    columns = (columns or ["*"]) if vector else (columns or [None])[-1:]
    try:
        table = read([*columns, *outside])
    except DataError:
        if not (vector and any("," in name for name in columns)):  # a heading may hold a comma
            raise
        table = read([*(part.strip() for name in columns for part in name.split(",")), *outside])
    return table, [*notes, *table.attrs["notes"]]


@on_host
def _transformed(args: Namespace, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    units, log = [], args.log or getattr(args, "log_noise", False)
    if args.transform:
        if args.scale is not None or args.square or log or len(args.transform) != table.shape[1]:
            raise InputError(
                f"Give --transform once for each of the {table.shape[1]} column(s), with no --scale, --square or --log."
            )
        table = table.copy()
        for k, text in enumerate(args.transform):
            if parameters_of(family := jd.from_formulas(text, "1")).names or uses(family, "t"):
                raise InputError(f"--transform takes a formula in x alone, such as log(x), not {text!r}.")
            before = table.iloc[:, k]
            after = np.asarray(family().drift(before.to_numpy())) + 0 * before
            if (lost := before.notna() & ~np.isfinite(after)).any():
                raise DataError(
                    f"--transform {text} has no value for {before[lost].iloc[0]:g}, at {label(lost.idxmax())}."
                )
            table.isetitem(k, after)
        return table, [f"then {' and '.join(args.transform)}"]
    if args.scale is not None:
        table, units = table * args.scale, [f"times {args.scale:g}"]
    if args.square:
        table, units = table**2, [*units, "squared"]
    if log:
        if (bad := (table <= 0).any(axis=1)).any():
            raise DataError(f"--log needs positive values, but the one at {label(bad.idxmax())} is not.")
        table, units = np.log(table), [*units, "in logarithms"]
    return table, units


def _edge(text: str | None, side: str, times: pd.Index) -> Any:
    if text is None:
        return None
    try:
        if times.dtype.kind == "f":
            return number(text)
        if times.dtype.kind == "m" and ":" in text:
            return pd.Timedelta(text + ":00" * (text.count(":") == 1))
        if times.dtype.kind == "M" and text[:4].isdigit():
            edge = getattr(pd.Period(text), side)
            return edge.tz_localize(times.tz, ambiguous=side == "start_time", nonexistent="shift_forward")
    except (ValueError, ArgumentTypeError):
        pass
    wanted = {"f": "a number in the times' unit", "m": "a time such as 09:30:00"}
    raise InputError(f"{text!r} is not {wanted.get(times.dtype.kind, 'a date such as 1963, 1963-01 or 1963-01-31')}.")
