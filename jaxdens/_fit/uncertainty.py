"""What the uncertainty of the estimates adds to a forecast, by the delta method.

Draws of the parameters would do worse: where reversion is weak, κ and α are far from jointly normal, though the drift
that they make is nearly so.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._errors import InputError
from .._models.domains import Interval
from .._predictive.laws import Answers, Asked

_EXACT, _SIMULATED = 0.05, 0.5  # the step of a difference in standard errors, which must rise above the paths' noise
_ROOM = 0.8  # the share of the way to a bound that it may go
_RANK = 1e-12  # the eigenvalue of the estimates' correlations below which a direction does not vary


def require_errors(result: Any) -> None:
    if not hasattr(result, "_covariance"):
        raise InputError(f"uncertainty needs the result of jd.fit or jd.gmm.fit, not {type(result).__name__}.")
    errors = result.std_errors[result._parameters.free].drop(list(result.on_bound))
    if not result.converged or errors.isna().any():
        cause = f"{', '.join(errors.index[errors.isna()])} has none" if result.converged else "it did not converge"
        raise InputError(f"uncertainty needs the fit's standard errors, and {cause}. Resolve its warnings first.")


def widened(
    result: Any, asked: Asked, found: Answers, again: Callable[[Any], Answers], domains: Sequence[Interval]
) -> Answers:
    """The first answer is the median. Each other quantile, and each shortfall, moves away from that as it would if the
    law were normal in its domain's coordinate and only the centre were in doubt. The mean stays.
    """
    tails = np.exp(-(ndtri(asked.shortfalls) ** 2) / 2) / np.sqrt(2 * np.pi) / asked.shortfalls
    scores, values = np.r_[ndtri(asked.quantiles), -tails, [0] * asked.mean][:, None], found.values
    moves = lambda x, x0: np.stack([d._distance(x[..., k], x0[..., k]) for k, d in enumerate(domains)], axis=-1)
    variance, doubts = np.zeros(values.shape), found.doubts
    for step, pair in _neighbours(result, _SIMULATED if (found.doubts < 0).any() else _EXACT):
        below, above = map(again, pair)
        variance += (moves(above.values, below.values) / 2 / step) ** 2
        doubts = np.maximum.reduce([doubts, below.doubts, above.doubts])
    gap = moves(values, values[:, :1])
    more = np.sign(scores) * (np.sqrt(gap**2 + scores**2 * variance) - abs(gap))
    values = np.stack([domain._shift(values[..., k], more[..., k]) for k, domain in enumerate(domains)], axis=-1)
    return Answers(values, found.errors, doubts)


def _neighbours(result: Any, longest: float) -> Iterator[tuple[float, list[Any]]]:
    """Along each principal axis of the estimates' correlations: a step, and the result that far to either side."""
    parameters, covariance = result._parameters, np.nan_to_num(result._covariance)
    scale = np.sqrt(np.diag(covariance))
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance / np.outer(scale, scale)))
    room = np.minimum(parameters.values - parameters.lower, parameters.upper - parameters.values)
    for axis in (axes * np.sqrt(abs(sizes))).T[sizes > _RANK] * scale:
        step = min(longest, _ROOM * np.min(room[axis != 0] / abs(axis[axis != 0])))
        sides = (parameters.at(parameters.values + side * step * axis) for side in (-1, 1))
        yield step, [dataclasses.replace(result, _parameters=each) for each in sides]
