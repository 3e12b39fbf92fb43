"""Which rows are dropped for their missing values. Both functions take a mask of those, by row and column."""

from collections.abc import Callable

import numpy as np

from .._errors import DataError
from .table import Remarks


def unusable(
    missing: np.ndarray, covariates: np.ndarray | None, where: Callable[[int], str], least: int, remarks: Remarks
) -> np.ndarray:
    """A filter passes over missing values, so it drops only the rows that have no values and lack covariates too."""
    blank = np.asarray(missing.all(axis=1))
    if (~blank).sum() < least:
        return blank
    dropped = blank & (covariates is not None and np.isnan(covariates.reshape(len(blank), -1)).any(axis=1))
    if (passed := missing & ~dropped[:, None]).any():
        remarks.note(f"{passed.sum()} value(s) are missing, the first at {where(int(np.argmax(passed.any(axis=1))))}.")
    return dropped


def unseen(missing: np.ndarray, names: tuple[str, ...], where: Callable[[int], str], doses: bool) -> np.ndarray:
    """For a state that is seen exactly, and so whole or not at all."""
    if (partial := missing & ~missing.all(axis=1, keepdims=True)).any():
        row, column = np.argwhere(partial)[0]
        raise DataError(
            f"Column {names[column]!r} is missing at {where(int(row))}, where others are not, as in "
            f"{partial.any(axis=1).sum()} row(s) in all. Every coordinate must be observed: drop such rows whole, "
            "or mark all their values missing. A model from jd.with_noise takes them as they are."
        )
    if doses and missing.any():
        raise DataError(
            f"The value at {where(int(np.argmax(missing[:, 0])))} is missing, so the state on which its impulse acts "
            "is hidden. Use jd.with_noise(model), or drop the rows that have no value and no impulse."
        )
    return missing[:, 0]
