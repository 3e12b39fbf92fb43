"""The series behind a result, for the analyses that need it."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._fit.result import FitResult
from .._fit.states import beliefs_of
from .._io.observations import Transitions
from .._predictive.base import AbstractPredictive
from .._predictive.distribution import predictive_for


def require_converged(result: FitResult, remark: str = "") -> None:
    if not isinstance(result, FitResult):
        raise InputError(f"This takes the result of jd.fit, not {type(result).__name__}.")
    if result._data is None:
        raise InputError("This fit was saved without its data, which were sharded. Fit again to test it.")
    if not result.converged:
        raise InputError(
            f"The fit of {type(result.model).__name__} did not converge. Resolve its warnings first.{remark}"
        )


def observed(result: Any) -> Transitions:
    if not isinstance(getattr(result, "_data", None), Transitions):
        raise InputError("This needs a result that holds its series, not compressed or sharded data. Fit the series.")
    return result._data


def single_series(result: Any) -> Transitions:
    data = observed(result)
    if len(data.starts) > 1:
        raise InputError("This needs a fit to one series, not to a panel or a list of them.")
    return data


def predictive_of(result: Any, conditioned: bool = True, states: bool = False) -> AbstractPredictive:
    within = getattr(result, "within", None) if conditioned else None
    return predictive_for(result.model, within, lambda: (beliefs_of(result), result._data), states)


def labelled(parts: dict[str, np.ndarray], coordinates: tuple[str, ...], index: pd.Index) -> pd.DataFrame:
    """Each part is row × coordinate. Named coordinates make a second level of columns."""
    columns = pd.MultiIndex.from_product([parts, coordinates]) if coordinates else list(parts)
    return pd.DataFrame(np.hstack(list(parts.values())), index, columns)
