"""The errors and warnings that jaxdens raises."""

import inspect
import operator
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """An argument cannot be used. The message names the cause and the remedy."""


class DataError(InputError):
    """A series, its time steps or the file that holds it cannot be used."""


class ModelError(InputError):
    """A model is ill-defined, or does not have the property asked for."""


class JaxdensWarning(UserWarning):
    """Base of every warning from jaxdens."""


class ConvergenceWarning(JaxdensWarning):
    """The optimiser stopped somewhere that is not a verified optimum, or found several."""


class AccuracyWarning(JaxdensWarning):
    """A numerical approximation is too rough for the result to be taken at face value."""


class TruncationWarning(AccuracyWarning):
    """The terms that an expansion leaves out are large enough to matter."""


class IdentificationWarning(JaxdensWarning):
    """A parameter is on its bound, or the data do not determine it, or only one transition does."""


class Unidentified(IdentificationWarning, ConvergenceWarning):
    """A fit with such a parameter has not converged either."""


def require_count(name: str, value: Any, least: int, most: int = 2**31 - 1) -> None:
    try:
        enough = operator.index(value) >= least
    except TypeError:
        enough = False
    if isinstance(value, bool) or not enough:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{name} can be at most {most:,}, beyond which time, memory or digits run out. Lower it.")


def require_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def announce(problems: list[JaxdensWarning]) -> None:
    """Warn at the first frame outside the package."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxdens"):
        frame, depth = frame.f_back, depth + 1
    for problem in problems:
        warnings.warn(problem, stacklevel=depth)
