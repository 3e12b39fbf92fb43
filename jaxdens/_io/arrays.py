"""One array of any library as numbers, dates, durations or text. No library but pandas is imported."""

import datetime
import decimal
import numbers
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError
from .arguments import DAYS_IN_YEAR
from .cells import Cells
from .headings import name_for
from .rows import plain

Content: TypeAlias = "Cells | np.ndarray | pd.Index"


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def unwrapped(array: Any) -> Any:
    """As an array that pandas knows."""
    if library(array) == "polars":
        if "Int128" in str(array.dtype):  # which NumPy lacks
            return np.array(array.to_list(), object)
        zone = getattr(array.dtype, "time_zone", None)
        return pd.DatetimeIndex(array.to_numpy(), tz="UTC").tz_convert(zone) if zone else array.to_numpy()
    if library(array) == "pyarrow":
        return array.to_pandas(date_as_object=False)
    if library(array) == "astropy" and hasattr(array, "jd1"):
        return array.datetime64 if hasattr(array, "datetime64") else pd.to_timedelta(array.sec, "s")
    if library(array) == "xarray" and hasattr(array, "indexes"):
        array = array.to_index() if array.ndim == 1 and array.name in array.indexes else array.data
    if library(array) == "pint":
        array = array.magnitude
    if library(array) == "astropy" and hasattr(array, "unmasked"):
        array = np.ma.array(np.asarray(array.unmasked), mask=array.mask)
    if np.ma.isMaskedArray(array):
        kind = array.dtype.kind
        blank = np.array("NaT", array.dtype) if kind in "mM" else np.nan if kind in "iuf" else None
        return np.where(np.ma.getmaskarray(array), blank, np.asarray(array.data))  # type: ignore[arg-type]
    return array


def as_floats(array: Any) -> np.ndarray:
    """The values of a series, of any shape."""
    array = unwrapped(array)
    if getattr(getattr(array, "dtype", None), "kind", "f") in "mMcb":
        raise DataError(f"The series must hold real numbers, not {array.dtype}. Check which column was passed.")
    try:
        if isinstance(array, pd.Series):
            return (array.astype(object) if array.dtype == "category" else array).to_numpy(float, na_value=np.nan)
        return np.asarray(array, float)
    except (TypeError, ValueError, OverflowError):
        entries = (list(array) if np.iterable(array) else []) or [array]
        bad = next((i for i, entry in enumerate(entries) if not _is_number(entry)), 0)
        raise DataError(
            f"The entry at position {bad}, {entries[bad]!r:.80}, is not a number. Use NaN for missing values."
        ) from None


def _is_number(entry: Any) -> bool:
    try:
        return entry is None or float(entry) is not None
    except (TypeError, ValueError, OverflowError):
        return False


def content_of(array: Any) -> Content:
    """Numbers come as a NumPy array, and whatever is not recognised as one of objects."""
    array = unwrapped(array)
    if isinstance(array, pd.Series | pd.Index) and isinstance(array.dtype, pd.ArrowDtype):
        array = unwrapped(array.array.__arrow_array__())
    if not isinstance(array, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list | tuple):
        array = np.asarray(array)
        if array.dtype.kind in "iuf":
            return array
        if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
            array = array.astype("timedelta64[M]").astype(np.int64) * np.timedelta64(2_629_800, "s")
        if array.dtype.kind == "V" or array.ndim != 1:
            return np.full(len(array), None)
    if getattr(array, "dtype", None) == np.dtype("float16"):  # of which pandas makes no index
        return np.asarray(array, float)
    index = pd.Index(array, tupleize_cols=False, copy=False)
    if isinstance(index, pd.CategoricalIndex):
        return content_of(np.asarray(index.astype(object)))
    if isinstance(index, pd.IntervalIndex):
        return content_of(index.left)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if index.dtype.kind in "iuf":
        return index.to_numpy(float, na_value=np.nan) if index.hasnans else np.asarray(index)
    return _of_objects(np.asarray(index, object))


def _of_objects(items: np.ndarray) -> Content:
    absent = pd.isna(items)
    kinds = set(map(type, items[~absent]))

    def are(*wanted: Any) -> bool:
        return bool(kinds) and all(issubclass(kind, wanted) for kind in kinds)

    if are(datetime.date, np.datetime64, pd.Period):
        dates = [item.start_time if isinstance(item, pd.Period) else item for item in items]
        try:
            return pd.DatetimeIndex(dates)
        except (TypeError, ValueError):  # several offsets from UTC, which is how text gives summer time
            return Cells.of(map(str, dates), "position {}".format)
    if are(datetime.timedelta, np.timedelta64):
        return pd.TimedeltaIndex(list(items))
    if are(pd.Interval):
        return content_of([getattr(item, "left", None) for item in items])
    if kinds and all(kind.__module__.startswith("cftime") for kind in kinds) and not absent.any():
        return _of_model_calendar(items)
    if are(numbers.Real, decimal.Decimal) and bool not in kinds:
        whole = are(numbers.Integral) and not absent.any() and max(map(abs, items)) < 2**63
        return items.astype(np.int64) if whole else as_floats(np.where(absent, np.nan, items))
    if kinds & {str, bytes, np.str_, np.bytes_, datetime.time}:
        texts = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)
        return Cells.of(("" if gone else plain(t).strip() for t, gone in zip(texts, absent)), "position {}".format)
    return items


def _of_model_calendar(dates: np.ndarray) -> Content:
    """A climate model's year may have 360 days, or never a leap day, so its days are fractions of its own year."""
    days = np.array([(date - dates[0]).total_seconds() for date in dates]) / 86_400
    length = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}.get(dates[0].calendar)
    monthly = np.all(np.diff(np.sort(days)) >= 28)
    if (monthly or not length) and all(1583 <= date.year <= 9999 for date in dates):
        parts = [(d.year, d.month, min(d.day, 28) if length else d.day, d.hour, d.minute, d.second) for d in dates]
        return pd.DatetimeIndex(np.array([datetime.datetime(*part) for part in parts], "datetime64[s]"))
    year = length or DAYS_IN_YEAR
    start = dates[0].year + (dates[0].dayofyr - 1) / year
    return pd.Index(start + days / year, name=name_for("years"))
