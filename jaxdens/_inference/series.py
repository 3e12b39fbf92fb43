"""The series behind a result, for the analyses that need it."""

from typing import Any

from .._data.observations import Transitions
from .._errors import InputError


def observed(result: Any) -> Transitions:
    if not isinstance(getattr(result, "_data", None), Transitions):
        raise InputError("This needs a result that holds its series, not compressed or sharded data. Fit the series.")
    return result._data


def single_series(result: Any) -> Transitions:
    data = observed(result)
    if len(data.starts) > 1:
        raise InputError("This needs a fit to one series, not to a list of them.")
    return data
