"""The error of Laplace's approximation, by importance sampling from its normal law with a better density for a step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._dynamics.first_state import InitialLaw
from .._dynamics.rays import Course
from .._dynamics.row_step import kick_before
from .._dynamics.visibility import Visibility
from .._models.coordinates import Moves, state_at
from .._models.enclosure import STEADY
from .._models.observation import Readings
from .._models.structure import Structure
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector
from .._transitions.irreducible import MOST_STATES, series_from, terms_of
from .._transitions.semiclassical import AlongRay
from .evidence import Evidence
from .laplace import Approximation, Joint, solved_back

_BELIEVED = 0.05  # a better density's error up to which it measures a normal step's
_UNKNOWN = 0.3  # the most that a normal step is taken to err by, where that cannot be measured
_DRAWS = 32  # antithetic pairs of paths, at the least
_STRETCHES = 8, 2, 32  # rows that are weighted together: for the estimate, and to see whether that number matters


def _takes_rays(structure: Structure) -> bool:
    """With additive noise they are cheap, and follow a strong drift, under which the expansion diverges."""
    return structure.additive or structure.singular or len(structure.reads) > MOST_STATES or structure.timing != STEADY


def _true_step(joint: Joint, pair: Vector, row: Readings) -> tuple[Real, Real]:
    """Its log-density in u and the error of that: along a ray, or by the expansion."""
    (u0, u), model, structure = jnp.split(pair, 2), joint.model, joint.visibility.structure
    u0 = u0 + kick_before(model, u0, row)
    move = Moves(x0 := state_at(model, u0), x0, row.dt, row.t0, row.z0)
    if _takes_rays(structure):
        course, served = Course.of(model, move, max(joint.steps // 2, 2))
        log, error, _ = AlongRay.cheapest(structure).solve(course, u - u0)
        return log, jnp.where(served, error, np.inf)
    terms = terms_of(series_from(model, move, 6, 3.0), u - u0)
    return terms.sum(), abs(terms[-2:]).sum()


def _remainders(joint: Joint, found: Approximation, real: Mask, draws: int) -> tuple[Float[Array, "draw 2 rows"], ...]:
    """On opposite pairs of paths: each row's term less its quadratic, the better step's part in that, and its doubt."""
    (count, d), sweep, structure = found.path.shape, found.sweep, joint.visibility.structure

    def term(pair: Vector, row: Readings, known: Evidence) -> tuple[Real, ...]:
        move, gain, doubt = joint.log_move(pair, row, joint.steps), *jnp.zeros(2, pair.dtype)
        if not (structure.linear or structure.unreached or structure.by_euler):
            log, error = _true_step(joint, pair, row)
            overstated = 1 if _takes_rays(structure) else 3  # as the expansion's last terms are
            gain = jnp.where((believed := error < _BELIEVED) & ~row.first, log - move, 0)
            move = jnp.where(believed, log, move)
            doubt = jnp.where(row.first, 0, jnp.where(believed, error / overstated, jnp.fmin(error, _UNKNOWN)))
        return joint.term(pair[d:], move, row, known), gain, doubt

    def remainder(move: Matrix) -> tuple[Vector, ...]:
        pairs, (value, _, gradient, information) = joint.pairs(move), found.terms
        quadratic = value + jnp.sum(pairs * (gradient - jnp.sum(information * pairs[:, None], axis=2) / 2), axis=1)
        own, *rest = jax.vmap(term, (0, joint.rows.axes, 0))(joint.pairs(found.path + move), joint.rows, joint.evidence)
        return tuple(jnp.where(real, a, 0) for a in (own - quadratic, *rest))

    def antithetic(key: Array) -> tuple[Matrix, ...]:
        noise = jnp.sum(sweep.root * jax.random.normal(key, (count, 1, d), found.path.dtype), axis=2) * found.free
        return jax.vmap(remainder)(solved_back(noise, sweep.gain) * np.array([1, -1], noise.dtype)[:, None, None])

    return jax.lax.map(antithetic, jax.random.split(jax.random.key(0), draws))


def _added(remainders: Float[Array, "draw 2 rows"], stretch: int) -> tuple[Real, Real]:
    """What weights over stretches of rows add to the log-likelihood, and its standard error."""
    (draws, _, count), remainders = remainders.shape, jnp.where(jnp.isnan(remainders), -np.inf, remainders)
    sums = jnp.pad(remainders, ((0, 0), (0, 0), (0, -count % stretch))).reshape(draws, 2, -1, stretch).sum(axis=-1)
    logs = logsumexp(sums, axis=1)
    variance = jnp.nansum((jax.nn.softmax(logs, axis=0) - 1 / draws) ** 2)  # of the sum, which is low by half of it
    return jnp.sum(logsumexp(logs, axis=0) - float(np.log(2 * draws))) + variance / 2, jnp.sqrt(variance)


def laplace_errors(
    model: Any,
    visibility: Visibility,
    law: InitialLaw,
    rows: Readings,
    evidence: Evidence,
    steps: int,
    found: Approximation,
    real: Mask,
) -> Vector:
    """How far importance sampling could move the `real` rows' log-likelihood, by cause, and how far finer steps would.

    The causes are the normal law about the path, and the normal step. A zero stands in the place of a grid's band.

    The weights are averaged over stretches of rows, so that they do not degenerate however long the series is. Added
    are two of their standard errors, the most that other stretches change, and what the better density leaves in doubt.
    """
    joint, (count, d) = Joint(model, visibility, law, rows, evidence, steps), found.path.shape
    draws = np.clip(2 ** (14 if _takes_rays(visibility.structure) else 16) // count, _DRAWS, 1024)
    remainders, gains, doubts = _remainders(joint, found, real, int(draws))
    added, noise = map(jnp.stack, zip(*(_added(remainders, stretch) for stretch in _STRETCHES)))
    finer = lambda pair, row, known: joint.term(pair[d:], joint.log_move(pair, row, 2 * steps), row, known)
    finely = jax.vmap(finer, (0, rows.axes, 0))(joint.pairs(found.path), rows, evidence)
    own = abs(added[0]) + 2 * noise[0] + jnp.nanmax(abs(added - added[0])) + doubts.mean(axis=(0, 1)).sum()
    step = jnp.fmin(abs(added[0] - _added(remainders - gains, _STRETCHES[0])[0]), own)
    return jnp.array([own - step, step, 0, abs(finely - found.terms.value).sum()])
