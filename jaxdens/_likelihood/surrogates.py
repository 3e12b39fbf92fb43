"""Cheaper likelihoods with nearly the optimum of one that sums over `Pairs`.

The irreducible expansion is a polynomial in the move, and its coefficients depend only on the coordinates that μ
and σ read: for Heston's model, on the variance alone. So its sum over the data is a weighted sum over a few
moves from each of a few starts, which lie on a Chebyshev grid in those coordinates.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.coordinates import Moves, by_coordinate, distance, log_stretch, shift
from .._models.parameters import Layout, Parameters
from .._models.signatures import uses
from .._numerics.arrays import Matrix, Real, Vector
from .._numerics.chebyshev import chebyshev_rule, polynomials
from .._numerics.compiling import quick_jit
from .._numerics.flow import value_and_grad
from .._numerics.polynomials import exponents, in_ball, monomials, spread_points
from .._solver.evaluation import Evaluation
from .._transitions.base import Terms
from .._transitions.expansion import Expansion
from .._transitions.irreducible import Shorter, series_from, terms_of
from .._transitions.jumps.choice import is_levy
from .._transitions.jumps.euler import EulerWithJumps
from .._transitions.jumps.poisson import PoissonSum
from .assignment import Assignment
from .base import AbstractLikelihood
from .groups import Group
from .samples import on_bins

_NODES = {1: 32, 2: 16}  # on each axis, by the number of axes: 32 give Heston's log-likelihood to 5e-8
_BLOCK = 32  # starts in one call
_WINDOW = 4.0  # standard deviations
_NEAR = 0.03  # the error in one log-density that a surrogate may have
_MOSTLY = 0.8  # the share of the rows that it must serve to be worth compiling
_WORTH_A_LOWER_ORDER = 5e4  # rows × 8ᵈ, below which compiling takes longer than it saves


class OnStarts(AbstractLikelihood):
    """Even steps on a grid of starts, and the `rest` as they are."""

    order: int
    starts: Moves
    ends: Float[np.ndarray, "end d"]  # moves in u, the same from every start
    weights: Float[np.ndarray, "start end"]
    offset: float
    rest: AbstractLikelihood | None = None

    def terms(self, model: Any) -> Terms:
        total = _total(model, self.order, self.starts, self.ends, self.weights) + self.offset
        return Terms.of(total + (self.rest.total(model) if self.rest else 0))

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        given, square = (parameters.layout, self.order, parameters.complete(theta)), np.zeros((len(theta),) * 2)
        blocks = np.arange(len(self.weights)).reshape(-1, _BLOCK)
        value, score = map(
            sum, zip(*(_summed(*given, self.starts.take(k), self.ends, self.weights[k]) for k in blocks))
        )
        at = self.rest.evaluate(parameters, theta) if self.rest else Evaluation(0, 0, square, square, 0, 0)
        value, score = at.value + value + self.offset, at.score + score[parameters.free]  # type: ignore[index]
        return at._replace(value=value, score=score, rounding=at.rounding + 1e-7)


def surrogate_of(pairs: Any, parameters: Parameters, theta: np.ndarray) -> AbstractLikelihood | None:
    """The expanded rows on a grid of starts, or else at a lower order. For Merton's model, the moves in bins."""
    first, moves, model, active = pairs.solvers[0], pairs.moves, parameters.model, pairs.structure.active
    if isinstance(first, PoissonSum):
        return in_bins(pairs, model)
    if not isinstance(first, Expansion) or first.order < 3:
        return None
    count = len(moves.x)
    assignment = pairs.assignment or Assignment(*np.zeros((3, count), int))
    rows = assignment.taken == 0
    even = rows & (moves.dt == np.median(moves.dt))
    if not (uses(model, "t") or uses(model, "z")) and even.sum() > _MOSTLY * rows.sum() and _pays(active, even.sum()):
        others = Assignment(*(a[~even] for a in assignment))
        rest = pairs.replace(moves=moves.take(~even)).under(
            others._replace(taken=others.taken * (others.first > _NEAR))
        )
        return _on_starts(model, moves.take(even), active, first.order).replace(rest=None if even.all() else rest)
    if rows.sum() * 8.0 ** moves.x.shape[1] < _WORTH_A_LOWER_ORDER:
        return None
    errors = Group(parameters.layout, Shorter(), moves, np.ones(count), rows).terms(parameters.complete(theta)).error
    if np.sum((rough := ~(rows & (errors < 2 * _NEAR))) & rows) > (1 - _MOSTLY) * rows.sum():
        return None
    shorter = pairs.replace(solvers=(Shorter(), *pairs.solvers))
    return shorter.under(assignment._replace(taken=np.where(rough, assignment.taken + 1, 0)))


def in_bins(pairs: Any, model: Any) -> Any:
    """Where all the moves have one law."""
    binned = is_levy(model, pairs.structure) and on_bins(pairs.moves)
    return pairs.by(EulerWithJumps(), *binned) if binned else None


def _pays(active: tuple[int, ...], count: int) -> bool:
    return len(active) in _NODES and count > max(1000, 8 * _NODES[len(active)] ** len(active))


def _on_starts(model: Any, moves: Moves, active: tuple[int, ...], order: int) -> OnStarts:
    """For a time-homogeneous model, and transitions of one length."""
    u, du = by_coordinate(model, "_coordinate", moves.x0), distance(model, moves.x, moves.x0)
    rule, d = chebyshev_rule(_NODES[len(active)]), u.shape[1]
    middle, half = (u.max(axis=0) + u.min(axis=0)) / 2, np.ptp(u, axis=0) / 2
    root = np.linalg.cholesky(du.T @ du / len(du))
    standard = np.linalg.solve(root, du.T).T
    radius = np.linalg.norm(standard, axis=1).max()
    powers, ends = _ends(d, 2 * order + 2)
    moments = 0
    for rows in np.array_split(np.arange(len(u)), -(-len(u) // 4096)):
        shares = np.ones((1, len(rows)))
        for k in active:
            lagrange = rule.analysis.T @ polynomials((u[rows, k] - middle[k]) / half[k], len(rule.nodes))
            shares = (shares[:, None] * lagrange).reshape(-1, len(rows))
        moments += shares @ monomials(standard[rows] / radius, powers)
    weights = np.linalg.solve(monomials(ends, powers).T, np.transpose(moments)).T
    grid = np.zeros((len(weights), d))
    grid[:, active] = list(itertools.product(rule.nodes, repeat=len(active)))
    x0 = shift(model, np.broadcast_to(moves.x0[0], grid.shape), middle + half * grid - u[0])
    starts = Moves(x0, x0, np.full(len(x0), np.max(moves.dt)), np.zeros(len(x0)), np.zeros(len(x0)))
    return OnStarts(order, starts, radius * ends @ root.T, weights, -log_stretch(model, moves.x).sum())


@functools.cache
def _ends(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    powers = exponents(d, range(degree + 1))
    return powers, spread_points(in_ball(d, 3 * len(powers) + 400), powers)


def _total(model: Any, order: int, starts: Moves, ends: Matrix, weights: Matrix) -> Real:
    def one(start: Moves, weights: Vector) -> Real:
        series = series_from(model, start, 2 * order, _WINDOW)
        return jnp.sum(weights * jax.vmap(lambda move: terms_of(series, move).sum())(ends))

    return jax.vmap(one)(starts, weights).sum()


@functools.partial(quick_jit, static_argnums=(0, 1))
def _summed(layout: Layout, order: int, theta: Vector, *grid: Any) -> Any:
    return value_and_grad(lambda theta: _total(layout.build(theta), order, *grid))(theta)
