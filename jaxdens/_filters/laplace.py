"""Laplace's approximation: the joint density at the likeliest path of states, times that of a normal law about it.

The path is the likeliest in coordinates in which the noise is of constant size. In others, the mode is drawn to
where the noise is small. The Hessian is block-tridiagonal, so one sweep forward eliminates the rows in turn, and one
back solves for them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.first_state import InitialLaw
from .._dynamics.normal_step import log_step
from .._dynamics.row_step import step_near, step_to
from .._dynamics.visibility import Visibility
from .._models.coordinates import dynamics_at, is_bounded, state_at
from .._models.observation import Readings
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector, frozen
from .._numerics.flow import grad, scan, while_loop
from .._numerics.matrices import cholesky, gram, lower_inverse, times
from .._transitions.base import LOG_TWO_PI
from .evidence import Evidence, log_evidence, log_first
from .guide import roughly
from .ray_step import curvature_term, ray_step_about

_MOST_DAMPING = 1e8  # at which steps have become too short to matter
_MOST_STEPS = 200  # of Newton's, after which there is taken to be no likeliest path
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 2e-6  # after a failed step, and below which it is dropped: three successes on
_AT_MODE = 1e-9  # Newton's decrement, twice the log-density still to gain; in float32, that density's rounding


class Quadratic(NamedTuple):
    """Each row's term about a path, in the row before's state and then its own. Pinned coordinates drop out."""

    value: Array
    height: Array  # with the Jacobian of those coordinates. The derivatives are this one's
    gradient: Array
    information: Array


class Sweep(NamedTuple):
    """Each row's state given the next: its mean is offset + gain · next, and its covariance root rootᵀ."""

    log: Array  # what eliminating it adds to the log-likelihood
    offset: Array
    gain: Array
    root: Array
    score: Array  # of the rows so far, in this row's state
    information: Array


class Approximation(NamedTuple):
    log: Float[Array, " rows"]  # for each row given those before it, in the approximating normal model
    path: Float[Array, "rows d"]
    sweep: Sweep
    free: Array
    terms: Quadratic


class Joint:
    def __init__(
        self, model: Any, visibility: Visibility, law: InitialLaw, rows: Readings, evidence: Evidence, steps: int
    ) -> None:
        self.model, self.visibility, self.law, self.rows = model, visibility, law, rows
        self.evidence, self.steps, self.free = evidence, steps, ~evidence.pinned

    def pairs(self, path: Array) -> Array:
        return jnp.c_[jnp.concatenate([path[:1], path[:-1]]), path]

    def log_move(self, pair: Vector, row: Readings, steps: int) -> Real:
        u0, u = jnp.split(pair, 2)
        step = step_to(self.model, self.visibility.structure, u0, row, steps)
        return log_step(step, u - u0, self.visibility.structure)

    def term(self, u: Vector, move: Real, row: Readings, known: Evidence) -> Real:
        """`move` is the log-density of the step to u."""
        first = log_first(self.model, self.visibility, self.law, jnp.where(row.first, u, frozen(self.start)), row)
        return jnp.where(row.first, first, move) + log_evidence(self.model, self.visibility, u, row, known)

    @property
    def start(self) -> Vector:
        return jnp.where(jnp.diagonal(self.law.covariance) > 0, self.law.mean, self.evidence.root[0])

    def _near(self, pair: Vector, row: Readings, rays: bool) -> Callable[[Vector], Real]:
        """The step's log-density, with two derivatives at this pair."""
        if rays:
            return ray_step_about(self.model, pair, row, self.steps)
        structure, (before, own) = self.visibility.structure, jnp.split(pair, 2)
        origin = jnp.where(row.first, own, before)
        near = step_near(self.model, structure, origin, row, self.steps, 2 - structure.linear)

        def log(pair: Vector) -> Real:
            u0, u = jnp.split(pair, 2)
            u0 = jnp.where(row.first, u, u0)
            return log_step(near(u0 - origin), u - u0, structure)

        return log

    def about(self, path: Matrix, rays: bool = False) -> Quadratic:
        def one(pair: Vector, row: Readings, known: Evidence, free: Mask) -> Quadratic:
            near = self._near(pair, row, rays)

            def tilted(pair: Vector) -> tuple[Real, Any]:
                u = jnp.split(pair, 2)[1]
                variance = jnp.sum(dynamics_at(self.model, state_at(self.model, u), row.t, row.z)[1] ** 2, axis=1)
                value = self.term(u, near(pair), row, known)
                height = value + jnp.log(jnp.where((variance > 0) & ~known.pinned, variance, 1)).sum() / 2
                return height, (value, height)

            def slope(pair: Vector) -> tuple[Vector, Any]:
                gradient, value = grad(tilted, has_aux=True)(pair)
                return gradient, (value, gradient)

            hessian, ((value, height), gradient) = jax.jacfwd(slope, has_aux=True)(pair)
            return Quadratic(value, height, jnp.where(free, gradient, 0), jnp.where(free[:, None] & free, -hessian, 0))

        arguments = self.pairs(path), self.rows, self.evidence, self.pairs(self.free)
        return jax.vmap(one, (0, self.rows.axes, 0, 0))(*arguments)


def _swept(terms: Quadratic, free: Array, damping: Real = 0.0) -> Sweep:
    """NaN unless the Hessian is definite. Damping raises its diagonal, as in Marquardt's method."""
    d, (*_, gradient, information) = free.shape[1], terms
    diagonal = jnp.diagonal(information, axis1=1, axis2=2)
    extra = damping * abs(diagonal) + jnp.pad(~free, ((0, 0), (d, 0)))
    information = information + extra[..., None] * np.eye(2 * d, dtype=gradient.dtype)

    def eliminate(carry: tuple[Vector, Matrix], row: tuple[Array, ...]) -> tuple[Any, Sweep]:
        (score, known), (gradient, information) = carry, row
        root = lower_inverse(cholesky(known + information[:d, :d]))
        pull, link = times(root, score + gradient[:d]), times(root, information[:d, d:])
        log = jnp.sum(pull**2 / 2 + jnp.log(jnp.diagonal(root)))
        later = gradient[d:] - times(link.T, pull), information[d:, d:] - gram(link.T)
        return later, Sweep(log, times(root.T, pull), -times(root.T, link), root.T, score, known)

    rest = [jnp.concatenate([a[1:], 0 * a[:1]]) for a in (gradient, information)]
    return scan(eliminate, (gradient[0, d:], information[0, d:, d:]), tuple(rest))[1]


def solved_back(offsets: Matrix, gains: Array) -> Matrix:
    step = lambda later, row: (now := row[0] + times(row[1], later), now)
    return scan(step, jnp.zeros_like(offsets[0]), (offsets, gains), reverse=True)[1]


def _mode(joint: Joint, path: Matrix, rays: bool = False) -> Matrix:
    """By Newton's method, damped where it fails. NaN if it does not converge."""
    eps, longest = jnp.finfo(path.dtype).eps, np.where(is_bounded(joint.model), 1.5, np.inf).astype(path.dtype)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        path, terms, trial, damping, _, number = state
        tried = joint.about(trial, rays)
        slack = 30 * eps * abs(tried.value).sum() + eps**0.5
        better = jnp.sum(tried.height - terms.height) > -slack
        better = (better | (number == 0)) & jnp.isfinite(tried.information.sum() + tried.value.sum())
        path, terms = jax.tree.map(lambda a, b: jnp.where(better, a, b), (trial, tried), (path, terms))
        damping = jnp.where(
            better, damping / 10 * (damping > _LEAST_DAMPING), jnp.maximum(10 * damping, _FIRST_DAMPING)
        )
        sweep = _swept(terms, joint.free, damping)
        move = solved_back(sweep.offset, sweep.gain)
        decrement = jnp.sum(terms.gradient * joint.pairs(move))
        done = better & (damping == 0) & (decrement < jnp.maximum(_AT_MODE, slack * (path.dtype != np.float64)))
        return path, terms, path + jnp.clip(move, -longest, longest), damping, done, number + 1

    zeros = functools.partial(jnp.zeros, dtype=path.dtype)
    blank = Quadratic(*(zeros((len(path), *[2 * path.shape[1]] * rank)) for rank in (0, 0, 1, 2)))
    state = path, blank, path, jnp.zeros((), path.dtype), jnp.zeros((), bool), 0
    *_, path, _, done, _ = while_loop(lambda s: ~s[4] & (s[5] < _MOST_STEPS) & (s[3] < _MOST_DAMPING), improve, state)
    return jnp.where(done, path, np.nan)


def laplace(
    model: Any,
    visibility: Visibility,
    laws: tuple[InitialLaw, InitialLaw],
    rows: Readings,
    evidence: Evidence,
    steps: int,
    orders: int = 2,
    rays: bool = False,
) -> Approximation:
    """`laws` are the first row's, and the same with no derivatives. So many `orders` of derivative are right."""
    still = Joint(frozen(model), visibility, laws[1], *frozen((rows, evidence)), steps)
    guide = roughly(still.model, visibility, still.law, still.rows, steps, still.evidence)
    path = _mode(still, jnp.where(still.free, guide.mean, still.evidence.root))
    path = _mode(still, path, True) if rays else path
    joint = Joint(model, visibility, laws[0], rows, evidence, steps)

    def improve(path: Matrix, _: None) -> tuple[Matrix, Any]:
        """Each of Newton's steps from the mode makes further derivatives of it right."""
        sweep = _swept(terms := joint.about(path, rays), joint.free)
        return path + solved_back(sweep.offset, sweep.gain), (path, sweep, terms)

    found = scan(improve, jnp.where(joint.free, path, evidence.root), None, orders + 1)[1]
    path, sweep, terms = jax.tree.map(lambda a: a[-1], found)
    if rays and not visibility.structure.additive:
        lacking = jax.vmap(curvature_term, (None, 0, rows.axes))(model, joint.pairs(path), rows)
        terms = terms._replace(value=terms.value + lacking)
    # Ending the series at each row in turn splits the total into one-step predictions.
    closed = jax.vmap(closed_off)(sweep.score, sweep.information).at[-1].set(sweep.log[-1])
    log = terms.value + joint.free.sum(axis=1) * LOG_TWO_PI / 2 + closed + jnp.pad((sweep.log - closed)[:-1], (1, 0))
    return Approximation(log.astype(path.dtype), path, sweep, joint.free, terms)


def closed_off(score: Vector, information: Matrix) -> Real:
    definite = jnp.isfinite(cholesky(frozen(information))).all()
    root = lower_inverse(cholesky(jnp.where(definite, information, np.eye(len(score), dtype=score.dtype))))
    return jnp.where(definite, jnp.sum(times(root, score) ** 2 / 2 + jnp.log(jnp.diagonal(root))), 0)
