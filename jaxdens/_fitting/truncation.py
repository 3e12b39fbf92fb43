"""Whether the density's own error is large enough to warn of."""

from collections.abc import Callable

import numpy as np

from .._errors import JaxdensWarning, TruncationWarning
from .._likelihood.objective import DIVERGENT, Evaluation

_TOTAL_ERROR = 0.1  # in log-likelihood; a likelihood-ratio statistic can be off by twice this
_SINGLE_ERROR = 0.01


def truncation_error(at: Evaluation) -> float:
    return abs(float(at.errors.sum()))


def is_negligible(at: Evaluation) -> bool:
    """Whether the sums over a grid show, with a margin, that no one transition calls for a warning."""
    return truncation_error(at) < _SINGLE_ERROR / 2 and at.last_term < DIVERGENT / 10


def truncation_problems(at: Evaluation, remedy: str, name: Callable[[int], str | None]) -> list[JaxdensWarning]:
    """`name` gives the observation behind a row of the objective, if there is just one."""
    error = truncation_error(at)
    named = [(at.errors[i], name(int(i))) for i in np.argsort(-at.errors)[:5]]
    large = [(size, where) for size, where in named if where]
    if not (error > _TOTAL_ERROR or at.last_term > DIVERGENT or (large and large[0][0] > _SINGLE_ERROR)):
        return []
    worst = ", ".join(f"{where} ({size:.2g})" for size, where in large if size > large[0][0] / 20)
    return [
        TruncationWarning(
            f"The density's own error may move the log-likelihood by {error:.2g}"
            f"{f', most of all in the moves ending at {worst}' if worst else ''}. {remedy}"
        )
    ]
