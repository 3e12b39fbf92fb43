"""Each value's one-step prediction error, as a normal score given the rows and columns before it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp

from .._dynamics.normal_step import Step
from .._dynamics.row_step import step_to
from .._dynamics.visibility import Visibility
from .._models.coordinates import dynamics_at, state_at
from .._models.freshness import compiled
from .._models.observation import Readings
from .._numerics.arrays import Array, Flag, Matrix, Vector, cast, on_host
from .._numerics.backend import block
from .._numerics.matrices import cholesky, gram, lower_inverse, square_root, times
from .._numerics.padding import padded
from .beliefs import Beliefs
from .branches import TERMS, Branches
from .evidence import seen_at
from .kalman import Pass
from .marginals import NormalBelief, OnNodes, OnParticles
from .point_tails import normal_points, tails_by_points

_NODES = 4096  # predicted from together
_STARTS = 1024  # that stand for a law which has no nodes
_SEED = 27_182_818  # of the draws, and one that data are unlikely to have been simulated with


@on_host
def innovations(beliefs: Beliefs) -> tuple[np.ndarray, np.ndarray | None]:
    """Row × column, and any errors by chance, as probabilities.

    It is NaN in a first row, and where a value is missing or the earlier ones determine it. The normal columns come
    first. One that has atoms, as counts do, is spread evenly over its atom by a fixed draw (Dunn and Smyth 1996).
    """
    from scipy.special import ndtri_exp

    rows, found, laws, errors = beliefs.rows, beliefs.record, beliefs.filtered, None
    if isinstance(found, Pass):
        scores = found.innovations / np.sqrt(np.where(found.variances > 0, found.variances, np.nan))
    else:
        resolution, whole = beliefs.resolution, rows._replace(dt=np.broadcast_to(rows.dt, len(rows.y))).padded(False)
        given = [padded(np.roll(a, 1, axis=0), len(whole.y)) for a in _starts(laws)]
        steps = (resolution.mesh.steps if isinstance(laws, OnNodes) else resolution.steps) * resolution.substeps
        tails, errors = jax.device_get(_tails(beliefs.model, resolution.visibility, steps, whole, *given))
        below, above = tails[:, : len(rows.y)]
        scores = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
    unseen = np.isnan(rows.y) | rows.first[:, None]
    return np.where(unseen, np.nan, scores), errors if errors is None else np.where(unseen, 0, errors[: len(rows.y)])


def _starts(laws: NormalBelief | OnNodes | OnParticles) -> tuple[np.ndarray, np.ndarray]:
    """States that stand for each row's law, and the logarithms of their weights."""
    if isinstance(laws, NormalBelief):
        points, roots = normal_points(_STARTS, laws.mean.shape[1]), jax.vmap(square_root)(laws.covariance)
        return laws.mean[:, None] + points @ np.swapaxes(roots, 1, 2), np.zeros((len(roots), _STARTS))
    if isinstance(laws, OnParticles):
        sums = np.cumsum(laws.weights, axis=1)
        picks = np.array([np.searchsorted(row, (np.arange(_STARTS) + 0.5) / _STARTS * row[-1]) for row in sums])
        return np.take_along_axis(laws.u, picks[..., None], 1), np.zeros(picks.shape)
    with np.errstate(divide="ignore"):
        return laws.u, np.log(laws.weights)


@compiled
def _tails(model: Any, visibility: Visibility, steps: int, rows: Readings, starts: Array, weights: Matrix) -> Any:
    """The logarithms of both tails of a mixture over the row before's states and any jumps, and errors by chance."""
    model, structure = cast(model, starts.dtype), visibility.structure
    normal = ~np.isin(np.arange(rows.y.shape[1]), visibility.laws)

    def branches(row: Readings, u: Vector) -> tuple[Vector, Step]:
        step = step_to(model, structure, u, row, steps)
        own = Branches.of(model, u + step.mean / 2, row, TERMS, cells=True) if structure.jumps else Branches.calm(u)
        calm, sound = np.arange(len(own.logs)) == 0, jnp.broadcast_to(step.sound, own.logs.shape)
        return own.logs, Step(
            step.mean + own.means, step.covariance + own.covariances, step.warp * calm[:, None], sound
        )

    def one(given: tuple[Readings, Matrix, Vector, Array]) -> Any:
        row, starts, weights, key = given
        logs, moves = jax.vmap(branches, (None, 0))(row, starts)
        starts, weights = starts.repeat(count := logs.shape[1], axis=0), (weights[:, None] + logs).ravel()
        moves, own = (
            jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), moves),
            row._replace(y=jnp.where(normal, row.y, np.nan)),
        )
        tails, weights = jnp.zeros((2, len(normal)), weights.dtype), jnp.where(moves.sound, weights, -np.inf)
        if normal.any():
            calm = np.arange(len(starts)) % count == 0
            scores, logs, sound = jax.vmap(functools.partial(_from_one_start, model, own))(starts, moves, calm)
            scores, logs = (jnp.where(sound[:, None], a, 0) for a in (scores, logs))
            weights = jnp.where(sound, weights, -np.inf)
            each, weights = weights[:, None] + jnp.cumsum(logs, axis=1) - logs, weights + logs.sum(axis=1)
            tails = logsumexp(each + log_ndtr(jnp.stack([scores, -scores])), axis=1) - logsumexp(each, axis=0)
        if normal.all():
            return tails, None
        others, errors = tails_by_points(model, row, normal, starts, moves, weights, key)
        return jnp.where(normal, tails, others), jnp.where(normal, 0, errors)

    size = 1 if visibility.laws else max(block(_NODES) // starts.shape[1], 1)
    keys = jax.random.split(jax.random.key(_SEED), len(starts))
    tails, errors = jax.lax.map(one, (rows, starts, weights, keys), batch_size=size)
    return tails.swapaxes(0, 1), errors


def _from_one_start(model: Any, row: Readings, u: Vector, step: Step, calm: Flag) -> tuple[Vector, Vector, Flag]:
    """Each column's normal score and log-density given those before it, and whether they mean anything.

    A column is taken as a transformed normal with the right mean and variance, and its skewness to leading order.
    """
    seen, d = ~jnp.isnan(row.y), len(u)
    axis: Any = np.polynomial.hermite_e.hermegauss(7 if d == 1 else 3)
    places = np.indices((len(axis[0]),) * d).reshape(d, -1).T
    points, rule = axis[0][places], axis[1][places] / axis[1].sum()
    ends, rule = u + step.mean + times(points, square_root(step.covariance).T), rule.prod(axis=1)[:, None]
    means, stds = jax.vmap(lambda u: seen_at(model, u, row))(ends)
    mean = jnp.sum(rule * means, axis=0)
    own = gram(((means - mean) * np.sqrt(rule)).T)
    covariance = own + jnp.diag(jnp.sum(rule * stds**2, axis=0))

    def rates(u: Vector) -> tuple[Vector, Array]:
        """Each column's variance per unit of time, and its covariance with the state."""
        noise = dynamics_at(model, state_at(model, u), row.t0, row.z0)[1]
        shocks = times(jax.jacfwd(lambda u: seen_at(model, u, row)[0])(u), noise)
        return jnp.sum(shocks**2, axis=1), (jnp.sum(shocks**2, axis=1), times(shocks, noise.T))

    slopes, (rate, links) = jax.jacfwd(rates, has_aux=True)(u + step.mean / 2)
    third = 1.5 * calm * jnp.sum(slopes * links, axis=1) * (jnp.diagonal(own) / jnp.where(rate > 0, rate, 1)) ** 2
    spread = jnp.sqrt(jnp.diagonal(covariance))
    skew, gap = jnp.tanh(third / spread**3) / 6, jnp.where(seen, row.y - mean, 0) / spread
    # Hall's (1992) cubic removes the skewness, and always rises.
    gap *= 1 + 2 * skew**2
    normal, slope = gap - skew * gap**2 + skew**2 * gap**3 / 3 + skew, (1 - skew * gap) ** 2 + 1e-3
    root = cholesky(jnp.where(seen[:, None] & seen, covariance / spread[:, None] / spread, np.eye(len(seen))))
    scores = times(lower_inverse(root), normal)
    logs = jnp.where(seen, jnp.log(slope / spread / jnp.diagonal(root)) - scores**2 / 2, 0)
    return scores, logs, step.sound & jnp.isfinite(logs).all()
