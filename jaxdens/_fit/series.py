"""The series behind a result, for the analyses that need it."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, InputError, announce
from .._io.observations import Transitions
from .._predictive.base import AbstractPredictive
from .._predictive.distribution import predictive_for
from .._predictive.laws import Answers
from .._transitions.kolmogorov import WORST
from .states import beliefs_of
from .units import observed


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


def checked_probabilities(name: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim > 1 or not ((values > 0) & (values < 1)).all():
        raise InputError(f"{name} takes probabilities strictly between 0 and 1, such as 0.01 for 1%, not {given!r}.")
    return values


def trusted_values(found: Answers) -> np.ndarray:
    """NaN, with a warning, where no way to the law was accurate."""
    if (failed := ~(found.doubts < WORST)).any():
        problem = (
            f"No solver reached an accurate answer for {failed.sum()} of {failed.size} figures of the forecast, which "
            "are NaN. A boundary may absorb more than a quantile's probability, or a tail be too heavy to have a mean."
        )
        announce([AccuracyWarning(problem)])
    return np.where(failed, np.nan, found.values)
