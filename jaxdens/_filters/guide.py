"""A filter that keeps one normal law, for readings of any law and for jumps. It guides the others, and finds starts.

Readings that are not normal move the law to its mode, by Newton's method. A step with jumps is taken both without and
with one, and the two are merged after the row is read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._dynamics.first_state import InitialLaw
from .._dynamics.visibility import Visibility
from .._models.observation import Readings
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector, frozen
from .._numerics.flow import grad, scan, while_loop
from .._numerics.matrices import cholesky, gram, lower_inverse, square_root, times
from .._transitions.base import gaussian
from .branches import Branches
from .evidence import Evidence, log_of_laws
from .kalman import Factored, carried, first_belief, iterated, kalman, linear_step, updated

_LENGTHS = np.r_[0, 4.0 ** np.arange(-6, 2), 0.5]  # of a step, over Newton's, among which the best is taken
_MOST_STEPS, _AT_MODE = 30, 1e-2  # of Newton's, and the gain after which one more finds the mode
_FLATTEST = 0.25  # the share of the prior's information that an outlier may take away


class Guess(NamedTuple):
    """For each row, in u."""

    log: Float[Array, "*rows"]
    mean: Float[Array, "*rows d"]  # given the rows so far
    covariance: Float[Array, "*rows d d"]
    noise: Float[Array, "*rows d"]  # the variance that the diffusion adds in the step
    chances: Float[Array, "*rows branch"]  # the log-probability of no jump, and of any
    before: Float[Array, "*rows branch 2 d"]  # each branch's means and variances, before the row is read
    after: Float[Array, "*rows branch 2 d"]


def is_plain(visibility: Visibility) -> bool:
    """Whether the readings are normal and the state does not jump."""
    return not (visibility.laws or visibility.structure.jumps)


def guide(model: Any, visibility: Visibility, law: InitialLaw, rows: Readings, steps: int, evidence: Evidence) -> Guess:
    zero, identity = jnp.zeros_like(law.mean), np.eye(len(law.mean), dtype=law.mean.dtype)
    each = lambda function, *rest: jax.vmap(function, (rows.axes, *[0] * len(rest)))(rows, *rest)
    starts = each(lambda row, point: first_belief(model, visibility, law, row, point), evidence.root)
    moves = each(lambda row: linear_step(model, visibility, steps, zero, row)) if visibility.linear else None

    def advance(belief: tuple[Vector, Matrix], inputs: Any) -> tuple[Any, Guess]:
        (mean, root), (row, (first_mean, first_root, seen), move, known) = belief, inputs
        change, slope, noise = move or linear_step(model, visibility, steps, mean, row)
        change += times(slope, mean) if move else 0
        parts = Branches.of(model, mean + change / 2, row, 1) if visibility.structure.jumps else Branches.calm(mean)
        chances = jnp.where(row.first, -float(np.log(len(parts.logs))), parts.logs)

        def read(shift: Vector, added: Matrix) -> tuple[Real, Factored, Factored]:
            wider = square_root(gram(noise) + added) if visibility.structure.jumps else noise
            pairs = (first_mean, mean + change + shift), (0, slope + identity), (first_root, wider)
            ahead = carried(Factored(mean, root, jnp.ones_like(mean)), *(jnp.where(row.first, *p) for p in pairs))
            return *_read(model, visibility, ahead, row, seen, known), ahead

        logs, after, before = jax.vmap(read)(parts.means, parts.covariances)
        shares, covariances = jax.nn.softmax(logs := logs + chances), jax.vmap(lambda law: law.covariance)(after)
        mean = after.mean[0] + jnp.sum(shares[:, None] * (after.mean - after.mean[0]), axis=0)
        gaps = jnp.where(known.pinned, 0, after.mean - mean)
        covariance = jnp.sum(shares[:, None, None] * (covariances + gaps[:, None] * gaps[..., None]), axis=0)
        moments = jax.vmap(lambda law: jnp.stack([law.mean, jnp.diagonal(law.covariance)]))
        record = Guess(
            logsumexp(logs), mean, covariance, jnp.sum(noise**2, axis=1), chances, *map(moments, (before, after))
        )
        return (mean, square_root(covariance)), record

    whole = rows._replace(dt=jnp.broadcast_to(rows.dt, len(rows.y)))
    blank = jnp.where(jnp.isfinite(starts[0][0]), frozen(starts[0][0]), 0), jnp.zeros_like(identity)
    return scan(advance, blank, (whole, starts, moves, evidence))[1]


def roughly(model: Any, visibility: Visibility, law: InitialLaw, rows: Readings, steps: int, evidence: Evidence) -> Any:
    """Each row's `log`, `mean` and `covariance`, by the simplest filter that serves."""
    return (kalman if is_plain(visibility) else guide)(model, visibility, law, rows, steps, evidence)


def _read(
    model: Any, visibility: Visibility, belief: Factored, row: Readings, seen: Mask, known: Evidence
) -> tuple[Real, Factored]:
    """The row's log-density, and the law given it."""
    log = jnp.zeros((), row.y.dtype)
    if len(visibility.laws) < len(seen):
        seen &= ~np.isin(np.arange(len(seen)), visibility.laws)
        belief, (gaps, variances) = scan(updated, belief, iterated(model, row, seen, belief, known))
        log = jnp.where(seen & (variances > 0), gaussian(gaps, 0, jnp.where(variances > 0, variances, 1)), 0).sum()
    if not visibility.laws:
        return log, belief
    varies = belief.scales > 0
    root = belief.factor * jnp.where(varies, jnp.sqrt(jnp.where(varies, belief.scales, 1)), 0)

    def height(model: Any, row: Readings, mean: Vector, root: Matrix) -> Callable[[Vector], Real]:
        return lambda w: log_of_laws(model, mean + times(root, w), row) - jnp.sum(w**2) / 2

    towards = (
        root * (jnp.where(known.rooted, known.root - belief.mean, 0) / (jnp.sum(root**2, axis=1) + 1e-30))[:, None]
    )
    w = _mode(height(*frozen((model, row, belief.mean, root))), frozen(towards))
    own = height(model, row, belief.mean, root)
    w += _newton(own, w)[0]  # which gives the mode its derivative
    inverse = _newton(own, w)[1]
    log += own(w) + jnp.log(jnp.diagonal(inverse)).sum()
    return log, Factored(belief.mean + times(root, w), times(root, inverse.T), jnp.ones_like(w))


def _newton(height: Callable[[Vector], Real], w: Vector) -> tuple[Vector, Matrix]:
    """The step, and the inverse of a factor of the information. Where that is too flat, it is reflected."""
    hessian, gradient = jax.jacfwd(lambda w: (grad(height)(w),) * 2, has_aux=True)(w)
    flattest = jnp.linalg.eigh(frozen(-hessian))[1][:, 0] if len(w) > 1 else np.ones(1, w.dtype)
    lacking = jnp.maximum(1 - _FLATTEST + jnp.sum(flattest * times(hessian, flattest)), 0)
    inverse = lower_inverse(cholesky(2 * lacking * np.eye(len(w), dtype=w.dtype) - hessian))
    return times(inverse.T, times(inverse, gradient)), inverse


def _mode(height: Callable[[Vector], Real], towards: Matrix) -> Vector:
    """From the best of the prior's mean, points about it, and the places that single columns point to."""

    def best(points: Matrix) -> tuple[Vector, Real]:
        heights = jnp.nan_to_num(jax.vmap(height)(points), nan=-np.inf, neginf=-np.inf)
        return points[jnp.argmax(heights)], heights.max()

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        w, before, _, number = state
        w, now = best(w + _LENGTHS.astype(w.dtype)[:, None] * jnp.nan_to_num(_newton(height, w)[0]))
        return w, now, now - before, number + 1

    axes = np.eye(len(towards), dtype=towards.dtype)
    w, now = best(jnp.concatenate([0 * axes[:1], towards, 3 * axes, -3 * axes]))
    return while_loop(lambda s: (s[2] > _AT_MODE) & (s[3] < _MOST_STEPS), improve, (w, now, jnp.ones_like(now), 0))[0]
