"""A guided particle filter with fixed draws, run as independent islands whose scatter gives its error.

Each particle's step is normal, or with jumps a mixture, so its product with the twist is drawn from in closed form.
A particle is then a smooth function of the parameters, but for the choice of its parent and its jumps. Those choices
are held, and their changing probabilities go into the weights (Ścibior and Wood 2021). That makes the likelihood
smooth about any parameters at which they were made, and its derivatives consistent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from .._dynamics.first_state import InitialLaw
from .._dynamics.normal_step import Step, is_unreached, log_step
from .._dynamics.row_step import step_to
from .._dynamics.visibility import Visibility
from .._models.observation import Readings
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, anywhere, frozen, select
from .._numerics.flow import cond, scan
from .._numerics.matrices import cholesky, gram, log_normal, lower_inverse, times
from .branches import Branches
from .evidence import Evidence, log_evidence, log_first
from .kalman import first_belief
from .twist import LogForm, Twist

ISLANDS = 8
STANDARD_ERRORS = 3  # in the error by chance. From so few islands, two are exceeded about one time in eleven
_LAG = 64  # rows: the weights recall from so many to twice as many, beyond which few lines of descent are left
_UNEVEN = 0.7  # the effective share of the particles below which they are drawn again
_BLIND = 0.1  # the share that ignores the twist, where readings may be outliers
_WIDER = 1.5  # a first row's variance over that of its law, whose tails may be longer than normal
_TERMS = 4  # for the counts of jumps in a step, of which the last takes four or more
_LOST = -1e8  # the log-weight of a particle that cannot be


class Choices(NamedTuple):
    """For each row and island."""

    picks: Int[Array, "*rows island particle"]  # among the branches and parents
    logs: Float[Array, "*rows island particle"]  # their log-probabilities then
    redrawn: Bool[Array, "*rows island"]  # or else each particle is its own parent
    made: Flag  # whether these are choices at all

    @classmethod
    def blank(cls, count: int, particles: int, dtype: Any) -> "Choices":
        logs = np.zeros((count, ISLANDS, particles // ISLANDS), dtype)
        return cls(logs.astype(np.int32), logs, logs[..., 0] > 0, np.zeros((), bool))


class Sampled(NamedTuple):
    """For each row."""

    log: Float[Array, "*rows"]
    errors: Float[Array, "*rows 4"]  # the first is from chance, and the third from taking many jumps as normal
    u: Float[Array, "*rows particle d"]
    weights: Float[Array, "*rows particle"]  # log-probabilities given the rows so far, and what the twist foresees
    jumped: Bool[Array, "*rows particle"]  # since the last row of data
    choices: Choices


class _Cloud(NamedTuple):
    u: Float[Array, "particle d"]
    logs: Float[Array, " particle"]  # the weights, with the twist
    foreseen: Float[Array, " particle"]  # the twist's part in that
    changes: Float[Array, "2 particle"]  # in the log-probability of its choices, over two staggered stretches
    jumped: Bool[Array, " particle"]


class _Proposal(NamedTuple):
    mean: Vector
    inverse: Matrix  # of a factor of its precision
    log: Real  # of the mass that the twist and the exact readings leave to the step


def _proposal(mean: Vector, covariance: Matrix, centre: Vector, form: LogForm, known: Evidence) -> _Proposal:
    """A normal step times the form, with the pinned coordinates at their values."""
    free, whitening = ~known.pinned, lower_inverse(cholesky(covariance))
    start, precision = jnp.where(free, mean, known.root), gram(whitening.T)
    slope = form.slope - times(form.information, start - centre) - times(precision, start - mean)
    identity = np.eye(len(mean), dtype=mean.dtype)
    inverse = lower_inverse(cholesky(jnp.where(free[:, None] & free, precision + form.information, identity)))
    pull = times(inverse, jnp.where(free, slope, 0))
    log = jnp.sum(
        jnp.log(jnp.diagonal(whitening) * jnp.diagonal(inverse)) + (pull**2 - times(whitening, start - mean) ** 2) / 2
    )
    log += form.at(start - centre) - known.pinned.sum() * float(np.log(2 * np.pi)) / 2
    return _Proposal(start + times(inverse.T, pull), inverse, log.astype(mean.dtype))


def _finite(log: Array) -> Array:
    return jnp.where(log > _LOST, log, _LOST)


def particle_filter(
    model: Any,
    visibility: Visibility,
    law: InitialLaw,
    rows: Readings,
    evidence: Evidence,
    twist: Twist,
    sizes: tuple[int, ...],
    key: Array,
    choices: Choices | None = None,
    tilts: Array = None,
) -> Sampled:
    """`sizes` are the numbers of particles, of Runge–Kutta's steps, and of rows for each of data.

    The derivative in `tilts`, which are zeros by row and particle, is each particle's probability given all the data.
    """
    (particles, steps, parts), structure, dtype = sizes, visibility.structure, rows.y.dtype
    size, count, d, lag = particles // ISLANDS, len(rows.y), len(law.mean), _LAG * parts
    even, still = -float(np.log(size)), np.diag(is_unreached(structure) / (2 * np.pi)).astype(dtype)

    def moves(u: Vector, left: Vector, row: Readings, first: Any) -> tuple[Step, Branches]:
        """The branches hold the whole law of the next state, as normal."""
        step = step_to(model, structure, u, row, steps)
        own = Branches.of(model, u + step.mean / 2, row, _TERMS, left) if structure.jumps else Branches.calm(u)
        logs = (
            jnp.where(step.sound, own.logs, _LOST),
            u + step.mean + own.means,
            step.covariance + still + own.covariances,
        )
        firsts = jnp.where(np.arange(len(own.logs)) == 0, 0, _LOST).astype(dtype), *first
        return step, Branches._make([*(jnp.where(row.first, a, b) for a, b in zip(firsts, logs)), own.doubts])

    def island(cloud: _Cloud, key: Array, held: Any, tilt: Array, given: Any) -> tuple[_Cloud, Any]:
        (number, row, known, twist, first), keys = given, jax.random.split(key, 3)
        cloud = cloud._replace(
            logs=jnp.where(row.first, 0, cloud.logs), foreseen=jnp.where(row.first, 0, cloud.foreseen)
        )
        changes = jnp.where((row.first | (number % (2 * lag) == np.array([0, lag])))[:, None], 0, cloud.changes)
        step, own = jax.vmap(moves, (0, 0, None, None))(
            cloud.u, jax.random.uniform(keys[0], (size, 2), dtype), row, first
        )
        forms = [twist.whole, *[jax.tree.map(jnp.zeros_like, twist.whole)] * visibility.heavy]
        each = jax.vmap(jax.vmap(_proposal, axes := (0, 0, None, None, None)), axes)
        aimed = lambda form: each(own.means, own.covariances, twist.centre, form, known)
        proposals = jax.tree.map(lambda *a: jnp.stack(a), *map(aimed, forms))
        gains = _finite(proposals.log + own.logs) - cloud.foreseen[:, None]
        levels = logsumexp(gains + cloud.logs[:, None], axis=(1, 2))
        levels = levels[0] - levels + np.log([1, _BLIND], dtype=dtype)[: len(forms)]

        # Branches come first, so that systematic resampling gives each its share.
        weights = cloud.logs + jnp.concatenate([changes, 0 * changes[:1]])
        options = (weights[:, None, None] + (gains + levels[:, None, None]).swapaxes(1, 2)).reshape(3, -1)
        mass = logsumexp(options, axis=1)
        options -= mass[:, None]
        fresh = _chosen(frozen(options[2]), size, keys[1])
        picks, logs, redrawn = fresh if held is None else select(held[3], held[:3], fresh)
        form, branch, parent = jnp.unravel_index(picks, (len(forms), own.logs.shape[1], size))

        def drawn(proposal: _Proposal, step: Step, own: Branches, u0: Vector, jumped: Flag, noise: Vector) -> Any:
            u = proposal.mean + times(proposal.inverse.T, noise * ~known.pinned)
            taken = log_normal(u - own.means, own.covariances)
            exact = jnp.where(jumped, taken, log_step(step, jnp.where(row.first, step.mean, u - u0), structure))
            heights = jnp.stack([form.at(u - twist.centre) for form in forms]) + levels
            return u, exact, log_evidence(model, visibility, u, row, known) - taken - logsumexp(heights)

        of = lambda tree, *index: jax.tree.map(lambda a: a[index], tree)
        lineage = of(proposals, form, parent, branch), of(step, parent), of(own, parent, branch), cloud.u[parent]
        u, exact, rest = jax.vmap(drawn)(*lineage, branch > 0, jax.random.normal(keys[2], (size, d), dtype))
        starting = lambda: jax.vmap(lambda u: log_first(model, visibility, law, u, row))(u)
        exact = cond(anywhere(row.first), lambda: jnp.where(row.first, starting(), exact), lambda: exact)
        foreseen = jax.vmap(twist.later.at)(u - twist.centre)
        cloud = _Cloud(
            jnp.where(jnp.isfinite(u), u, twist.centre),
            _finite(exact + rest + foreseen) + jnp.where(redrawn, even, logs) + tilt,
            foreseen,
            options[:2, picks] - logs,
            (branch > 0) | cloud.jumped[parent] & (number % parts > 0),
        )
        older = jnp.where(number % (2 * lag) < lag, 1, 0)
        log = (mass - logsumexp(weights, axis=1))[older] + logsumexp(cloud.logs + cloud.changes[older])
        cloud = cloud._replace(logs=cloud.logs - frozen(logsumexp(cloud.logs)))
        doubt = frozen(jnp.sum(jnp.exp(cloud.logs) * lineage[2].doubts))
        return cloud, (log, doubt, cloud.u, cloud.logs, cloud.jumped, (picks, logs, redrawn))

    @jax.checkpoint
    def advance(clouds: _Cloud, inputs: Any) -> tuple[_Cloud, Any]:
        number, row, known, twist, held, tilt = inputs
        mean, root, _ = first_belief(model, visibility, law, row, known.root)
        # A coordinate that is given its first reading has a flat law, and one that is known any will do.
        flat = np.isin(np.arange(d), [k for k, _ in visibility.conditioned])
        covariance = gram(root * np.where(flat, 10, _WIDER**0.5).astype(dtype)[:, None])
        given = number, row, known, twist, (mean, covariance + jnp.diag(jnp.diagonal(covariance) == 0))
        keys, held = jax.random.split(jax.random.fold_in(key, number), ISLANDS), choices and (*held, choices.made)
        axes = 0, 0, choices and (0, 0, 0, None), 0, None
        return jax.vmap(island, axes)(clouds, keys, held, tilt.reshape(ISLANDS, -1), given)

    zeros = lambda *shape: jnp.zeros((ISLANDS, *shape), dtype)
    clouds = _Cloud(zeros(size, d) + frozen(twist.centre[0]), zeros(size), zeros(size), zeros(2, size), zeros(size) > 0)
    whole, tilted = rows._replace(dt=jnp.broadcast_to(rows.dt, count)), tilts is not None
    inputs = jnp.arange(count), whole, evidence, twist, choices and choices[:3], tilts if tilted else zeros(count).T
    logs, doubts, u, weights, jumped, made = scan(advance, clouds, inputs)[1]
    log, variances = _pooled(jnp.where(logs > _LOST / 2, logs, np.nan), lag)
    log = (logs.mean(axis=1) if tilted else log) - twist.foreseen + jnp.r_[0, twist.foreseen[:-1]]
    chance = STANDARD_ERRORS * variances / jnp.sqrt(variances.sum() + jnp.finfo(dtype).tiny)
    errors = jnp.stack([chance, 0 * chance, doubts.mean(axis=1), 0 * chance], axis=1)
    u, weights, jumped = (a.reshape(count, particles, *a.shape[3:]) for a in (u, weights, jumped))
    return Sampled(log, errors, u, weights - float(np.log(ISLANDS)), jumped, Choices._make([*made, jnp.ones((), bool)]))


def _chosen(logs: Vector, size: int, key: Array) -> tuple[Array, Vector, Flag]:
    """By systematic resampling, unless there are no branches and the weights are even enough."""
    shares, own = jnp.exp(logs), jnp.arange(size, dtype=np.int32)
    picks = jnp.searchsorted(jnp.cumsum(shares), (own + jax.random.uniform(key, (), logs.dtype)) / size * shares.sum())
    redrawn = (len(logs) > size) | (_UNEVEN * size * jnp.sum(shares**2) > 1)
    picks = jnp.where(redrawn, jnp.where(picks < len(logs), picks, jnp.argmax(logs)), own).astype(np.int32)
    return picks, logs[picks], redrawn


def _pooled(logs: Float[Array, "rows island"], lag: int) -> tuple[Vector, Vector]:
    """The islands' mean likelihood over each stretch of rows, and each row's share of the variance of its logarithm."""
    count = len(logs)
    sums = jnp.cumsum(jnp.pad(logs, ((0, -count % lag), (0, 0))).reshape(-1, lag, ISLANDS), axis=1)
    log = jnp.diff(logsumexp(sums, axis=2) - float(np.log(ISLANDS)), axis=1, prepend=0).ravel()[:count]
    stretch = np.arange(count) // lag
    variances = frozen(jnp.var(sums[:, -1], axis=1, ddof=1)) / ISLANDS / np.bincount(stretch).astype(log.dtype)
    return log, variances[stretch]
