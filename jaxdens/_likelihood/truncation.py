"""How much error a likelihood is allowed, and when what is left calls for a warning."""

from collections.abc import Callable

import numpy as np

from .._errors import AccuracyWarning, JaxdensWarning, TruncationWarning, announce
from .._numerics.arrays import Array, Real, concrete, frozen
from .._numerics.padding import sum_of_first
from .._solver.evaluation import DIVERGENT, Evaluation
from .._transitions.base import Terms

TOTAL_ERROR = 0.1  # that is warned of; a likelihood-ratio statistic can be off by twice this
SINGLE_ERROR = 0.01  # in one log-density, likewise
ROW_BUDGET = SINGLE_ERROR / 10  # beyond which a row is given a better solver
SOUND = DIVERGENT / 10  # a divergence at which the terms left out are a few in a hundred of the last


def budget(count: int) -> float:
    """The estimated error at which solvers stop, a tenth of a warning's. It grows so that the time stays linear."""
    return max(TOTAL_ERROR / 10, 6e-7 * count)


def grid_tolerance(count: int, shares: Array) -> Real:
    """The most that a grid's null rules may give. `shares` are what it sums, which rounding limits."""
    return budget(count) / 10 + abs(frozen(shares)).sum() * np.finfo(shares.dtype).eps


def truncation_error(at: Evaluation) -> float:
    return abs(float(at.errors.sum() + at.lasting))


def is_negligible(at: Evaluation) -> bool:
    """Whether the sums over a grid show, with a margin, that no one transition calls for a warning."""
    return truncation_error(at) < SINGLE_ERROR / 2 and at.divergence < SOUND


def truncation_problems(at: Evaluation, remedy: str, name: Callable[[int], str | None]) -> list[JaxdensWarning]:
    """`name` gives the observation behind a row of the objective, if there is just one."""
    error = truncation_error(at)
    named = [(at.errors[i], name(int(i))) for i in np.argsort(-at.errors)[:5]]
    large = [(size, where) for size, where in named if where]
    if not (error > TOTAL_ERROR or at.divergence > DIVERGENT or (large and large[0][0] > SINGLE_ERROR)):
        return []
    worst = ", ".join(f"{where} ({size:.2g})" for size, where in large if size > large[0][0] / 20)
    return [
        TruncationWarning(
            f"The density's own error may move the log-likelihood by {error:.2g}"
            f"{f', most of all in the moves ending at {worst}' if worst else ''}. {remedy}"
        )
    ]


def checked_total(terms: Terms, count: int) -> Real:
    """Of the first rows. Where the values are known it warns if the expansion that serves by default is too rough."""
    if (error := concrete(terms.error.sum())) is not None and error > TOTAL_ERROR:
        problem = f"The expansion's own error may move the log-likelihood by {error:.2g}. Pass method=jd.Auto()."
        announce([AccuracyWarning(problem)])
    return sum_of_first(terms.log, count)
