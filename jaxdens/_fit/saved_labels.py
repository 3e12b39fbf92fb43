"""Pandas' tables, indexes and time zones as plain data, and back."""

import ast
import datetime
import decimal
import functools
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from .._errors import JaxdensWarning, announce

_KEY = r"[A-Za-z][\w+-]*(?:/[A-Za-z][\w+-]*){0,2}"  # of a zone in the IANA database
_known_zones = functools.cache(zoneinfo.available_timezones)  # it opens every zone's file


def storable(label: Any) -> Any:
    """A label that is an object of the user's own can only be kept as text."""
    if isinstance(label, tuple):
        return tuple(map(storable, label))
    if label is None or isinstance(label, str | int | float) or describe(label):
        return label
    if isinstance(label, np.generic):
        return storable(label.item())
    announce([JaxdensWarning(f"Labels of type {type(label).__name__} are saved as text. Use plain ones to keep them.")])
    return str(label)


def describe(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The name of a builder, and its arguments."""
    if isinstance(value, pd.DataFrame):
        return "frame", {"parts": [value.to_numpy(), value.index, value.columns]}
    if isinstance(value, pd.Series):
        return "series", {"parts": [value.to_numpy(), value.index, storable(value.name)]}
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return "levels", {"levels": levels}
    if isinstance(value, pd.Index):
        kind, parts = _describe_index(value)
        return kind, parts | {"name": storable(value.name)}
    if value is pd.NaT or value is pd.NA:
        return "absent", {"time": value is pd.NaT}
    if isinstance(value, datetime.datetime | np.datetime64 | datetime.timedelta | np.timedelta64 | pd.Period):
        return "entry", {"index": pd.Index([value])}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, datetime.date | datetime.time | decimal.Decimal | bytes):
        family = next(name for name, kind in _WRITTEN.items() if isinstance(value, kind[0]))
        return "written", {"family": family, "text": value.hex() if isinstance(value, bytes) else str(value)}
    return None


def _describe_index(index: pd.Index) -> tuple[str, dict[str, Any]]:
    if isinstance(index, pd.DatetimeIndex):
        return "dates", {"ticks": index.asi8, "unit": index.unit, "zone": _describe_zone(index.tz)}
    if isinstance(index, pd.TimedeltaIndex):
        return "durations", {"ticks": index.asi8, "unit": index.unit}
    if isinstance(index, pd.PeriodIndex):
        return "periods", {"ticks": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.RangeIndex):
        return "range", {"parts": [index.start, index.stop, index.step]}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "fi":
        return "index", {"items": index.to_numpy()}
    return "index", {"items": [storable(label) for label in index]}


def _describe_zone(zone: datetime.tzinfo | None) -> Any:
    """A name, or for a fixed zone its offset in seconds, any name, and whether it is dateutil's."""
    if zone is None or zone is datetime.UTC or not isinstance(zone, datetime.timezone | tz.tzoffset):
        return zone and str(zone)
    offset, name = zone.utcoffset(None), zone.tzname(None)
    unnamed = name == datetime.timezone(offset).tzname(None)
    return offset.total_seconds(), None if unnamed else name, isinstance(zone, tz.tzoffset)


def _zone(saved: Any) -> Any:
    """Version 1 has `str(zone)` for every kind of zone."""
    if isinstance(saved, tuple):
        seconds, name, from_dateutil = saved
        offset = datetime.timedelta(seconds=seconds)
        return tz.tzoffset(name, offset) if from_dateutil else datetime.timezone(offset, *[name] * (name is not None))
    if found := re.fullmatch(r"tzoffset(\(.{1,200}\))", saved):
        return tz.tzoffset(*ast.literal_eval(found[1]))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", saved):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := re.fullmatch(r"UTC([+-]\d\d:\d\d(:\d\d)?)", saved):
        return datetime.datetime.strptime(found[1], "%z").tzinfo
    if saved in ("tzutc()", "UTC"):
        return tz.UTC if saved == "tzutc()" else datetime.UTC
    if saved in ("tzlocal()", "tzfile('/etc/localtime')"):
        return tz.tzlocal()
    # A dateutil zone names a file on the machine that saved it. Only the zone's key is taken from that.
    path = re.fullmatch(rf"tzfile\('(?:.*zoneinfo[^/]*/(?:posix/)?)?({_KEY})'\)", re.sub(r"\\+", "/", saved))
    if (key := path[1] if path else saved) in _known_zones():
        return (tz.gettz(key) if path else None) or key
    problem = f"The time zone {saved!r:.80} is not known here, so the dates are in UTC. They are the same instants."
    announce([JaxdensWarning(problem)])
    return datetime.UTC


def _ticks(ticks: np.ndarray, family: str, unit: str) -> np.ndarray:
    if unit not in ("s", "ms", "us", "ns") or ticks.dtype.kind != "i" or ticks.ndim != 1:
        raise ValueError("the times are not ticks of a known unit")
    return ticks.view(f"{family}64[{unit}]")


def _dates(ticks: np.ndarray, unit: str, zone: Any, name: Any = None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(_ticks(ticks, "datetime", unit), name=name)
    return dates.tz_localize("UTC").tz_convert(_zone(zone)) if zone else dates


def _index(items: Any, name: Any = None) -> pd.Index:
    if not isinstance(items, tuple | np.ndarray):
        raise ValueError("an index has no labels")
    return pd.Index(list(items) if isinstance(items, tuple) else items, name=name, tupleize_cols=False)


_WRITTEN: dict[str, tuple[type, Any]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "bytes": (bytes, bytes.fromhex),
}
BUILDERS: dict[str, Any] = {
    "frame": lambda parts: pd.DataFrame(parts[0], parts[1], parts[2]),
    "series": lambda parts: pd.Series(parts[0], parts[1], name=parts[2]),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "dates": _dates,
    "durations": lambda ticks, unit, name: pd.TimedeltaIndex(_ticks(ticks, "timedelta", unit), name=name),
    "periods": lambda ticks, frequency, name: pd.PeriodIndex.from_ordinals(ticks, freq=frequency, name=name),
    "range": lambda parts, name=None: pd.RangeIndex(*parts, name=name),
    "index": _index,
    "entry": lambda index: index[0],
    "absent": lambda time: pd.NaT if time else pd.NA,
    "interval": pd.Interval,
    "written": lambda family, text: _WRITTEN[family][1](text),
}
