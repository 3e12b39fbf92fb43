"""Covariates, matched to the rows of a series."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .arguments import require_rows
from .arrays import unwrapped
from .clocks import label
from .table import Remarks
from .timed import as_table


def names_columns(covariates: Any) -> list[str]:
    names = [covariates] if isinstance(covariates, str) else covariates
    return list(names) if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names) else []


def split_covariates(data: Any, time: Any, covariates: Any) -> tuple[Any, Any]:
    """Where `covariates` names columns of the data, the rest of the table and those columns."""
    if not (names := names_columns(covariates)):
        return data, covariates
    table = as_table(data, time)
    if lacking := [name for name in names if len(table.named(name)) != 1]:
        raise DataError(f"No one column matches the covariate {lacking[0]!r}. They are {table.listed(table.columns)}.")
    chosen = [table.named(name)[0] for name in names]
    values = np.column_stack([numbers_of(column.source) for column in chosen])
    rest = table._replace(columns=[column for column in table.columns if column not in chosen])
    return rest, values[:, 0] if isinstance(covariates, str) else values


def numbers_of(covariates: Any) -> np.ndarray:
    covariates = unwrapped(covariates) if len(getattr(covariates, "shape", ())) == 1 else covariates
    try:
        if isinstance(covariates, pd.Series | pd.DataFrame):
            kinds = {dtype.kind for dtype in np.atleast_1d(covariates.dtypes)}
            values = covariates.to_numpy(float, na_value=np.nan)
        else:
            kinds, values = {np.asarray(covariates).dtype.kind}, np.ma.filled(np.ma.array(covariates, float), np.nan)
        if not kinds & set("mMc"):
            return values
    except (TypeError, ValueError):
        pass
    raise DataError("The covariates must be numbers, with the same count in every row. Leave out any dates or text.")


def aligned(covariates: Any, data: Any, times: pd.Index | None, count: int) -> np.ndarray:
    """A row for each of the data's, in their order. Rows that have labels of their own are matched by them."""
    values, labelled = numbers_of(covariates), pd.Series | pd.DataFrame
    own = covariates.index if isinstance(covariates, labelled) else None
    wanted = data.index if isinstance(data, labelled) else None
    if own is None or (wanted is not None and own.equals(wanted)):
        wanted = None
    elif isinstance(own, pd.DatetimeIndex | pd.PeriodIndex):
        own = own.to_timestamp() if isinstance(own, pd.PeriodIndex) else own
        wanted = times if isinstance(times, pd.DatetimeIndex) else None
    elif own.equals(pd.RangeIndex(len(own))) and not (
        wanted is not None and wanted.dtype.kind == "i" and wanted.isin(own).all()
    ):
        wanted = None
    if own is None or wanted is None:
        require_rows(values, count)
        return values
    if not own.is_unique:
        raise DataError(f"The covariates have several rows for {label(own[own.duplicated()][0])}. Keep one.")
    if (lacking := (rows := own.get_indexer(wanted)) < 0).any():
        raise DataError(
            f"The covariates have no row for {lacking.sum()} of the {count} observations, the first at "
            f"{label(wanted[np.argmax(lacking)])}. Give one for each, or pass an array to match them by position."
        )
    return values[rows]


def observed_rows(
    values: np.ndarray, missing: np.ndarray, where: Callable[[int], str], remarks: Remarks, units: Any = 0
) -> np.ndarray:
    """Those at which the state was observed. In a panel, `units` numbers each row's."""
    flat = values.reshape(len(values), -1)
    if (gaps := ~np.isfinite(flat).all(axis=1) & ~missing).any():
        raise DataError(
            f"The covariates have {gaps.sum()} gap(s), the first at {where(int(np.argmax(gaps)))}. Fill them, for "
            "example with the value before or a blank dose with 0, or drop those rows."
        )
    remarks.note(f"{flat.shape[1]} covariate(s), held at their values at the start of each step.")
    own = pd.Series(np.where(missing, np.nan, units))
    inner = missing & (own.ffill() == own.bfill()).to_numpy()
    if (changed := inner[1:] & (abs(np.diff(flat, axis=0)) > 0).any(axis=1)).any():
        remarks.warn(
            f"The covariates change in {changed.sum()} row(s) that have no observation. A transition that spans such "
            "a row keeps the covariates of its start. To leave those out, pass the parts as a list of series."
        )
    return values[~missing]
