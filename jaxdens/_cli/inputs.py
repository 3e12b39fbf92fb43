"""From arguments to the library's series, models and methods."""

import dataclasses
import difflib
import os
from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdens as jd

from .._data.clocks import label
from .._errors import DataError, InputError
from .._models.catalogue import CATALOGUE
from .._models.parameters import parameters_of
from .arguments import METHODS, number


def series_of(args: Namespace) -> pd.Series:
    if (args.file is None) == (args.example is None):
        raise InputError("Give either a FILE or --example fed-funds.")
    outputs = [Path(p).expanduser() for p in (args.save, getattr(args, "report", None)) if p]
    if len({os.path.realpath(p) for p in [*outputs, args.file or ""]}) <= len(outputs):
        raise InputError("--save and --report would overwrite the data file or each other. Give each its own name.")
    if args.example:
        if args.time or args.time_unit or args.table:
            raise InputError("--time, --time-unit and --table are for a FILE. Leave them out.")
        series, notes = jd.datasets.fed_funds(), ["Data: the monthly Federal funds rate, in decimals."]
    else:
        options = {
            name: getattr(args, name) for name in ("dayfirst", "decimal", "missing", "sheet", "table", "time_unit")
        }
        time = False if (args.time or "").lower() == "none" else args.time
        series = jd.read_series(args.file, args.column, time=time, **options)
        if isinstance(series, pd.DataFrame):
            raise InputError("A model here has one state. Give --column one heading or position.")
        notes = list(series.attrs["notes"])
    dated = not isinstance(series.index, pd.RangeIndex)
    if args.start or args.end:
        if not dated:
            raise DataError("--from and --to need dates or times, and the file has none.")
        series = series.loc[_edge(args.start, "start_time", series.index) : _edge(args.end, "end_time", series.index)]
        if series.empty:
            raise DataError("No observations lie between --from and --to. Check their order and the file's dates.")
    units = []
    if args.scale is not None:
        series, units = series * args.scale, [f"times {args.scale:g}"]
    if args.square:
        series, units = series**2, [*units, "squared"]
    if args.log:
        if (series <= 0).any():
            raise DataError(f"--log needs positive values, but the one at {label((series <= 0).idxmax())} is not.")
        series, units = np.log(series), [*units, "in logarithms"]
    span = f"; {label(series.index[0])} to {label(series.index[-1])}" if dated else ""
    notes.append(f"Units: {', '.join(['as read', *units])}, from {series.min():.4g} to {series.max():.4g}{span}.")
    series.attrs["notes"] = notes
    return series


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


def named_model(name: str) -> Any:
    known = {key.lower(): family for key, family in CATALOGUE.items()}
    key = name.lower().replace("-", "").replace("_", "")
    if key not in known:
        close = difflib.get_close_matches(key, known, 1)
        raise InputError(
            f"There is no model {name!r}.{f' Did you mean {close[0]}?' if close else ''} `jaxdens models` lists them."
        )
    return known[key]


def formula_model(args: Namespace) -> Any:
    if args.drift is None and args.diffusion is None:
        if args.domain or args.bound:
            raise InputError("--domain and --bound go with --drift and --diffusion.")
        return None
    if args.drift is None or args.diffusion is None:
        raise InputError("A model of your own needs both --drift and --diffusion.")
    return jd.from_formulas(args.drift, args.diffusion, args.domain or "real", bounds=dict(args.bound))


def family_of(args: Namespace) -> Any:
    own = formula_model(args)
    if (own is None) == (args.model is None):
        raise InputError("Give either --model NAME, or --drift and --diffusion. `jaxdens models` lists the names.")
    return own or named_model(args.model)


def known_model(args: Namespace) -> tuple[Any, Any]:
    """A model with all its values, and the saved result that it came from, if any."""
    if args.load:
        if args.model or args.param or formula_model(args):
            raise InputError("--load gives the whole model. Leave out --model, --param and the formulas.")
        result = jd.load(args.load)
        if not hasattr(result, "model") or not getattr(result, "converged", True):
            raise InputError(f"{args.load} does not hold one converged fit. Save one with `jaxdens fit --save`.")
        return result.model, result
    parameters = parameters_of(family_of(args), dict(args.param))
    if lacking := [name for name, free in zip(parameters.names, parameters.free) if free]:
        raise InputError(f"Give a value for every parameter: {' '.join(f'--param {name}=...' for name in lacking)}")
    return parameters.model, None


def order_of(args: Namespace) -> int:
    if not args.order.isdecimal():
        raise InputError(f"--order takes a whole number here, not {args.order!r}.")
    return int(args.order)


def method_of(args: Namespace) -> Any:
    family = getattr(jd, METHODS[args.method or ("expansion" if args.order or args.form else "auto")])
    options = {"order": None if args.order is None else order_of(args), "form": args.form}
    options = {name: value for name, value in options.items() if value is not None}
    if extra := set(options) - {field.name for field in dataclasses.fields(family)}:
        raise InputError(f"--{extra.pop()} does not apply to --method {args.method}. Leave it out.")
    return family(**options)
