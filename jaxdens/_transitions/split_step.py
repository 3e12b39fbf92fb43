"""A step that is too long for one ray, as four, over whose inner states it integrates by importance sampling.

The proposal is the normal law about the whole step's ray. The draws are quasi-random, in opposite pairs, and fixed by
the transition's end, so the result is smooth in the parameters.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from .._dynamics.rays import Aim, Course
from .._models.coordinates import Moves, Point, distance, log_stretch
from .._numerics.arrays import Array, Matrix, Real, frozen, product
from .._numerics.matrices import inverse_of
from .._numerics.special import shifted_scores
from .base import LOG_TWO_PI, AbstractSolver, Terms
from .semiclassical import AlongRay

_PIECES, _PAIRS = 4, 128


@functools.cache
def _points(d: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(d, scramble=False).random(_PAIRS)


def _proposal(course: Course, target: Point, shares: Array, steps: int) -> tuple[Matrix, Matrix]:
    """The inner states on the ray, and the root of their covariance given both ends."""
    aim = course.aim(target)
    p = jnp.where(aim.is_near, course.polished(aim.p, target, aim.inverse), np.nan)
    before = jax.vmap(lambda share: course.part(0.0, share, steps).ray(p))(shares[1:])
    rest = lambda share, du, p: course.part(share, 1.0, steps).starting_at(du).ray(p).spread
    after, inner = jax.vmap(rest)(shares[1:-1], before.du[:-1], before.p[:-1]), range(len(shares) - 2)
    # Green's function: how an earlier state answers a kick at a later time.
    earlier = product(before.spread[:-1], inverse_of(before.spread[-1]))
    upper = lambda i, j: product(earlier[i], after[j])
    covariance = jnp.block([[upper(i, j) if i <= j else upper(j, i).T for j in inner] for i in inner])
    return before.du[:-1], jnp.linalg.cholesky(covariance)


@dataclass(frozen=True)
class SplitStep(AbstractSolver):
    """Its error is two standard errors, that of the pieces along the ray, and the share of draws out of reach."""

    _worth: ClassVar[float] = 0.02  # the error below which sampling gains nothing

    def _move(self, model: Any, move: Moves) -> Terms:
        (course, served), target = Course.of(model, move, 16), distance(model, move.x, move.x0)
        shares = np.linspace(0, 1, _PIECES + 1, dtype=target.dtype)
        centres, root = _proposal(course, target, shares, 16)
        shocks = shifted_scores(_points(len(root)).astype(root.dtype), move.x)
        shocks = jnp.r_[shocks, -shocks]

        def by_piece(function: Any, inner: Matrix, *rest: Any) -> Any:
            states = jnp.r_[0 * target[None], inner, target[None]]
            piece = lambda low, high, start: course.part(low, high, 2).starting_at(start)
            one = lambda low, high, start, end, *rest: function(piece(low, high, start), end - start, *rest)
            return jax.vmap(one)(shares[:-1], shares[1:], states[:-1], states[1:], *rest)

        def leading(piece: Course, end: Point, aim: Aim) -> Real:
            return (fine := piece.halved()).ray(fine.polished(aim.p, end, aim.inverse)).log_density(end)

        # The ray's own states come first, and take the place of a draw that is out of reach.
        drawn = centres + jnp.pad(product(shocks, root.T), ((1, 0), (0, 0))).reshape(-1, *centres.shape)
        aims = jax.vmap(lambda inner: by_piece(Course.aim, inner))(drawn)
        reached = aims.is_near[1:].all(axis=1)
        drawn, aims = jax.tree.map(lambda a: a[reached * np.arange(1, len(a))], (drawn, aims))
        logs = jax.vmap(lambda *given: by_piece(leading, *given).sum())(drawn, aims) + jnp.sum(shocks**2, axis=1) / 2
        total = logsumexp(logs := jnp.where(reached, logs, -np.inf))
        weights = jnp.exp(logs - total).reshape(2, -1).sum(axis=0)
        _, errors, corrections = by_piece(AlongRay(1).solve, centres)
        log = total + corrections.sum() + jnp.log(jnp.diagonal(root)).sum() + len(root) * LOG_TWO_PI / 2
        error = 2 * jnp.sqrt(abs(jnp.sum(weights**2) - 1 / _PAIRS)) + errors.sum() + jnp.mean(~reached, dtype=log.dtype)
        log -= log_stretch(model, move.x) + float(np.log(2 * _PAIRS))
        return Terms.of(log, frozen(error)).unless_cut(served)
