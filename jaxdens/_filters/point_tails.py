"""Both tails of a reading of any law, one step ahead, as an average over quasi-random states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.normal_step import Step
from .._models.coordinates import state_at
from .._models.observation import Readings, of_law
from .._numerics.arrays import Array, Matrix, Vector
from .._numerics.flow import scan
from .._numerics.matrices import square_root, times
from .kalman import Factored, linearised, updated

_POINTS = 4096  # for a row, in all
_WIDER = 3.0  # the points' variance over the step's, in one coordinate, so that they reach into the tails


def normal_points(count: int, d: int) -> np.ndarray:
    """Sobol's, of which any run of a power of two is spread evenly."""
    from scipy.stats import norm, qmc

    return norm.ppf(qmc.Sobol(d, seed=0).random_base2(int(np.ceil(np.log2(count))))[:count])


def tails_by_points(
    model: Any, row: Readings, normal: np.ndarray, starts: Matrix, moves: Step, weights: Vector, key: Array
) -> tuple[Matrix, Vector]:
    """Their logarithms for each column, given the `normal` ones and those before it, and the errors by chance.

    `weights` are those of the moves, given the normal columns.
    """
    (count, d), seen, keys = starts.shape, ~jnp.isnan(row.y), jax.random.split(key)
    each, wider = 2 ** int(np.log2(max(_POINTS // count, 2))), 1 + (_WIDER - 1) / d
    points = (normal_points(count * each, d) * wider**0.5).reshape(count, each, d).astype(starts.dtype)

    def ends(u: Vector, step: Step, points: Matrix) -> Matrix:
        law = Factored(u + step.mean, square_root(step.covariance), jnp.ones_like(u))
        if normal.any():
            law = scan(updated, law, linearised(model, row, law.mean, seen & normal))[0]
        gaps = times(law.factor * jnp.sqrt(law.scales), points.T).T
        return law.mean + gaps + step.warp * (gaps**2 - jnp.diagonal(law.covariance)) / 2

    def at(u: Vector, key: Array) -> tuple[Any, Vector]:
        both = lambda law, y, seen, key: (law.chances(y, key), law.log_probs(y, seen))
        return of_law(both, model, state_at(model, u), row.t, row.z, jnp.where(seen, row.y, 0), seen, key)

    u = jax.vmap(ends)(starts, moves, points).reshape(-1, d)
    (below, atom, above), logs = jax.vmap(at)(u, jax.random.split(keys[0], len(u)))
    rule = -np.sum(points**2, axis=2) * (1 - 1 / wider) / 2
    weights, valid = (weights[:, None] + rule).reshape(-1, 1), ~jnp.isnan(logs)
    before = jnp.cumsum(jnp.pad(jnp.where(valid, logs, -np.inf), ((0, 0), (1, 0))), axis=1)[:, :-1]
    shares = jax.nn.softmax(jnp.where(valid, weights + before, -np.inf), axis=0)
    place = jax.random.uniform(keys[1], seen.shape, u.dtype)
    values = jnp.where(shares > 0, jnp.stack([below + place * atom, above + (1 - place) * atom]), 0)
    # The points whose numbers have an even count of ones are a half that is spread as evenly as the whole.
    tails, first = jnp.sum(shares * values, axis=1), np.bitwise_count(np.arange(len(u)))[:, None] % 2 == 0
    half = jnp.sum(first * shares * values[0], axis=0) / jnp.sum(first * shares, axis=0)
    # A tail that no point reaches is known only to be smaller than the points can show.
    unseen = jnp.where(tails > 0, 0, 0.5 / len(u))
    return jnp.log(tails + unseen), abs(half - tails[0]) + unseen.sum(axis=0)
