"""What the optimiser is told of an objective at one point."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float

from .._numerics.arrays import Array, Real

DIVERGENT = 1.0  # the `divergence` beyond which a density means nothing


class Evaluation(NamedTuple):
    value: Real
    score: Float[Array, " free"]
    hessian: Float[Array, "free free"]
    outer: Float[Array, "free free"]  # Σ of the outer products of each row's score
    divergence: Real  # the largest of any row
    errors: Float[Array, " rows"]  # each row's estimated error in log-density
    rounding: Real = 0.0  # the noise in the value, which the score does not see
    lasting: Real = 0.0  # an error in the value beyond the rows', which no other solver would remove
    record: Any = ()  # what a likelihood needs to judge its own resolution
    scores: Float[Array, "rows free"] | None = None  # kept on the host, unless the rows only stand for the data's


Objective = Callable[[Float[Array, " free"], Evaluation | None], Evaluation]
"""A function of the free parameters, and of the last evaluation that the ascent accepted."""
