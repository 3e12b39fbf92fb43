"""Cheaper likelihoods with nearly the optimum of one that sums over `Pairs`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._models.parameters import Parameters
from .._numerics.arrays import Mask, Vector
from .._solver.evaluation import Evaluation
from .._solver.loop import Secant, maximise
from .._transitions.base import Terms
from .._transitions.choice import block_size
from .._transitions.expansion import Expansion
from .._transitions.irreducible import Shorter
from .._transitions.jumps.convolution import Convolution
from .._transitions.jumps.poisson import PoissonSum
from .assignment import Assignment
from .base import AbstractLikelihood, Start, objective_of
from .groups import Group
from .samples import calibrated, in_bins, on_panels
from .start_grid import Standardised
from .starts.general import general_starts, sample_of
from .starts.jumps import jump_starts
from .tabled import OnStarts

_NEAR = 0.03  # the error in one log-density that a lower order may have
# That which a row may have and stay with the first solver, near the optimum and at a rough start. The second of each is
# with jumps, where at an error of 0.5 a solver drops the part with no jump.
_ROUGH, _SETTING_OUT = (1.0, 0.15), (3.0, 0.03)
_DIVERGING = 3.0  # times the usual limit on a series' last terms, at which a surrogate's ascent is stopped
_MOST_STEPS = 30  # from a rough start, where a sound problem takes about ten
_LED = 0.01  # Newton's decrement at which that ascent is near enough
_SAMPLE, _GAIN = 1024, 3  # rows in a calibrated sample, and the least multiple of them for which it pays
_MOSTLY = 0.8  # the share of the rows that it must serve to be worth compiling
_WORTH_A_LOWER_ORDER = 5e4  # rows × 8ᵈ, below which compiling takes longer than it saves


def surrogate_of(pairs: Any, parameters: Parameters, theta: np.ndarray) -> AbstractLikelihood | None:
    """The first solver in bins, on a grid or on a sample, or else the expansion at a lower order."""
    first, moves, model, count = pairs.solvers[0], pairs.moves, parameters.model, len(pairs.moves.x)
    if isinstance(first, PoissonSum) and (binned := in_bins(pairs, model)):
        return binned
    assignment = pairs.assignment or Assignment(*np.zeros((3, count), int))
    near = (rows := assignment.taken == 0) | (assignment.first < _ROUGH[bool(pairs.structure.jumps)])
    if rows.mean() > _MOSTLY and (found := _in_few(pairs, parameters, theta, near)):
        rest = None if near.all() else pairs.take(~near).under(Assignment(*(a[~near] for a in assignment)))
        whole = Surrogate((found, rest) if rest else (found,), theta, 0.0, 0 * theta)
        if rows.all():
            return whole
        own, exact = (each.evaluate(parameters, theta) for each in (whole, pairs))
        return whole.replace(offset=exact.value - own.value, slope=exact.score - own.score)
    if (
        not isinstance(first, Expansion)
        or first.order < 3
        or rows.sum() * 8.0 ** moves.x.shape[1] < _WORTH_A_LOWER_ORDER
    ):
        return None
    errors = Group(parameters.layout, Shorter(), moves, np.ones(count), rows).terms(parameters.complete(theta)).error
    if np.sum((rough := ~(rows & (errors < 2 * _NEAR))) & rows) > (1 - _MOSTLY) * rows.sum():
        return None
    shorter = pairs.replace(solvers=(Shorter(), *pairs.solvers), tried=None)
    return shorter.under(assignment._replace(taken=np.where(rough, assignment.taken + 1, 0)))


def _sample_size(pairs: Any) -> int:
    """It fills blocks of the size that is compiled already. It is zero where the series is too short to gain."""
    size = max(block_size(pairs.solvers[0], pairs.moves.x.shape[1], count := len(pairs.moves.x)), _SAMPLE)
    return size * (count > _GAIN * size)


def _in_few(pairs: Any, parameters: Parameters, theta: np.ndarray, rows: Mask) -> AbstractLikelihood | None:
    """Those rows by the first solver, at a cost that does not grow with their number."""
    if pairs.grid:
        return OnStarts.of(pairs.grid, pairs.solvers[0].order, rows)
    if not (size := _sample_size(pairs)):
        return None
    terms, scores, _ = pairs.scored(parameters, theta, False, 0, rows)
    if not np.isfinite(scores[rows].sum() + terms.log[rows].sum()):
        return None
    given, outer = (
        (parameters.model, moves := pairs.moves.take(rows), pairs.structure.active),
        scores[rows].T @ scores[rows],
    )
    if isinstance(pairs.solvers[0], PoissonSum) and (panels := on_panels(*given)):
        return Surrogate((pairs.by(pairs.solvers[0], *panels[:2]),), theta, 0.0, 0 * theta, outer)
    if not (found := calibrated(Standardised.of(*given), scores[rows], size)):
        return None
    offset = terms.log[rows].sum() - found[1] @ terms.log[rows][found[0]]
    return Surrogate((pairs.by(pairs.solvers[0], moves.take(found[0]), found[1]),), theta, offset, 0 * theta, outer)


def led(pairs: Any, parameters: Parameters) -> Iterator[Start] | None:
    """Rough starts, each taken to the first solver's optimum in a surrogate. There few rows need a dearer solver."""
    count, jumps, normal = len(pairs.moves.x), bool(pairs.structure.jumps), pairs.normal
    if not (
        pairs.grid or isinstance(pairs.solvers[0], Convolution) and _sample_size(pairs) and not np.ndim(pairs.moves.dt)
    ):
        return None

    def climbed(start: Start) -> Start:
        if not jumps and start.hessian is not None:
            start = start._replace(hessian=start.hessian * count / len(sample.moves.x))
        if not start.sound and jumps or pairs.is_spike(parameters, start.theta):
            return start
        known = pairs.replace(tried={})
        near = known.scored(parameters, start.theta, False, 0, np.ones(count, bool))[0].error < _SETTING_OUT[jumps]
        if near.mean() < _MOSTLY or not (found := _in_few(known, parameters, start.theta, near)):
            return start
        whole = Surrogate((found, *[normal.take(~near)] * (not near.all())), start.theta, 0.0, 0 * start.theta)
        secant = Secant(-found.outer if jumps else start.hessian, differences=False)  # type: ignore[attr-defined]
        is_near = lambda state: state.optimality.decrement < _LED
        state = maximise(
            objective_of(whole, parameters), parameters.bounds, start.theta, _MOST_STEPS, secant=secant, abandon=is_near
        )
        return start._replace(theta=state.theta, hessian=state.at.hessian) if is_near(state) else start

    sample = sample_of(normal)
    return map(climbed, jump_starts(parameters, normal, True) if jumps else general_starts(parameters, sample))


class Surrogate(AbstractLikelihood):
    """Stand-ins for parts of the data, and a plane that gives their sum the true value and score at the anchor."""

    parts: tuple[AbstractLikelihood, ...]
    anchor: Float[np.ndarray, " free"]
    offset: float
    slope: Float[np.ndarray, " free"]
    outer: Float[np.ndarray, "free free"] | None = None  # at the anchor, where weighted rows would overstate it

    def terms(self, model: Any) -> Terms:
        return Terms.of(sum(part.total(model) for part in self.parts) + self.offset)

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        each = [part.evaluate(parameters, theta, curvature) for part in self.parts]
        value, score, outer, rounding = map(sum, zip(*((at.value, at.score, at.outer, at.rounding) for at in each)))
        value, divergence = value + self.offset + self.slope @ (theta - self.anchor), max(at.divergence for at in each)
        square, divergence = (outer, divergence / _DIVERGING) if self.outer is None else (self.outer, divergence)
        return Evaluation(value, score + self.slope, -square, square, divergence, 0, rounding)
