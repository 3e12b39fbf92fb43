"""Paths of a model with a vector state, time, covariates or jumps. States have a last axis even for d = 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.base import Diffusion
from .._models.coordinates import after_impulse, coefficients_at, contains, dynamics_at, is_bounded, shift
from .._models.enclosure import SMOOTHLY, SWITCHING, Timeline
from .._models.freshness import compiled
from .._models.jump_structure import require_valid_jumps
from .._models.signatures import diffuses_in_time, domains, has_impulse, has_jumps, is_driven, uses
from .._models.structure import Structure, structure_of
from .._numerics.arrays import Array, Matrix, Real, Vector, cast, frozen
from .._numerics.flow import jvp, scan
from .._numerics.matrices import square_root, times
from .linear import propagators
from .ode import trajectory
from .substeps import LOOKS, State, adaptive, beside_boundary, next_share, share_after_looking
from .switches import VISIBLE, margin, next_cut, time_at
from .thinning import after_candidate, next_candidate

_TOGETHER = 16  # paths
_ROUGHNESS = 0.75  # the most that an exponent or an angle in time may change within a sub-step
_TIMED, _MOST = 8, 10**6  # sub-steps in a step: the least where jumps depend on time, and the most


def system_paths(
    model: Diffusion,
    x0: Matrix,
    dt: Vector,
    t: Vector,
    z: Array,
    key: Array,
    substeps: int | None = None,
    structure: Structure | None = None,
) -> Array:
    """Path × value × coordinate. `dt`, `t` and `z` have a row for each step, and are those at its start.

    A value is the state before any impulse at its row.
    """
    structure = structure or structure_of(model, z[0] if len(z) else np.zeros(z.shape[1:]))
    if structure.is_deterministic and substeps is None:
        return _trajectories(model, structure, x0, dt, t, z)
    driven = diffuses_in_time(model) if has_impulse(model) else is_driven(model)
    if structure.linear and substeps is None and not (driven or has_jumps(model)):
        return _exact_paths(model, x0, dt, t, z, key)
    if len(z):
        require_valid_jumps(model, x0[:1], t[:1], z[:1])
    return stepped_paths(model, x0, dt, t, z, key, substeps, has_jumps(model), True)


@compiled
def _trajectories(model: Diffusion, structure: Structure, x0: Matrix, dt: Vector, t: Vector, z: Array) -> Array:
    (model, *given), always = cast((model, dt, t, z), x0.dtype), np.ones(len(dt), bool)
    later = jax.vmap(lambda x0: trajectory(model, structure, x0, tuple(given), always, ~always))(x0)
    return jnp.concatenate([x0[:, None], later], axis=1)


def _dosed(model: Diffusion, x: Matrix, t: Real, z: Array) -> Matrix:
    return jax.vmap(lambda x: after_impulse(model, x, t, z))(x) if has_impulse(model) else x


@compiled
def _exact_paths(model: Diffusion, x0: Matrix, dt: Vector, t: Vector, z: Array, key: Array) -> Array:
    model, t, z = cast((model, t, z), x0.dtype)
    integrals, covariances = jax.vmap(lambda *step: propagators(model, *step))(dt, t, z)

    def step(x: Matrix, inputs: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
        integral, root, t, z, key = inputs
        drift = jax.vmap(lambda x: dynamics_at(model, x, t, z)[0])(x := _dosed(model, x, t, z))
        x = shift(model, x, (times(integral, drift.T) + times(root, jax.random.normal(key, x.T.shape, x.dtype))).T)
        return x, x

    later = scan(step, x0, (integrals, jax.vmap(square_root)(covariances), t, z, jax.random.split(key, len(dt))))[1]
    return jnp.concatenate([x0[None], later]).swapaxes(0, 1)


@compiled
def stepped_paths(
    model: Diffusion,
    x0: Matrix,
    dt: Vector,
    t: Vector,
    z: Array,
    key: Array,
    substeps: int | None,
    jumps: bool,
    impulses: bool = False,
) -> Array:
    model, count = cast(model, x0.dtype), len(x0)

    def step(x: Matrix, inputs: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
        shared, key, whole = (model, *inputs[:3], substeps), inputs[3], jnp.ones(len(x), x.dtype)
        x = _dosed(model, x, *inputs[1:3]) if impulses else x
        if substeps is None or jumps or Timeline(model, inputs[2], x.dtype).kind == SWITCHING:
            x = adaptive((shared, x), key, _advance_or_jump if jumps else _advance, whole)
        else:
            x = scan(lambda state, _: (_advance(shared, key, state), None), (0, x, whole), None, substeps)[0][1]
        return x, x

    def together(inputs: tuple[Matrix, Array]) -> Array:
        later = scan(step, inputs[0], (dt, t, z, jax.random.split(inputs[1], len(dt))))[1]
        return jnp.concatenate([inputs[0][None], later]).swapaxes(0, 1)

    # Paths in step all wait for the one that needs most sub-steps, which only an accelerator can afford.
    size = min(count, _TOGETHER) if jax.default_backend() == "cpu" else count
    groups = jnp.pad(x0, ((0, -count % size), (0, 0)), "edge").reshape(-1, size, x0.shape[1])
    return jnp.concatenate(jax.lax.map(together, (groups, jax.random.split(key, len(groups)))))[:count]


def _advance(shared: tuple[Any, ...], key: Array, state: State) -> State:
    return _stepped(shared, key, state, *_planned(shared, state))


def _advance_or_jump(shared: tuple[Any, ...], key: Array, state: State) -> State:
    (model, dt, t0, z, _), (count, x, left), (terms, share) = shared, state, _planned(shared, state)
    share = jnp.minimum(jnp.minimum(share, left), 1 / _TIMED if uses(model, "t", ("jumps",)) else 1)
    keys = jax.random.split(jax.random.fold_in(key, count), (3, len(x)))
    during = _during(t0, dt, left, share)
    wait, bound = jax.vmap(lambda x, t, h, key: next_candidate(model, x, t, z, h, key))(x, during, share * dt, keys[0])
    due = (wait < share * dt) & (left > 0)
    count, x, left = _stepped(shared, keys[1, 0], state, terms, jnp.where(due, frozen(wait / dt), share))
    x = jax.vmap(lambda x, t, *rest: after_candidate(model, x, t, z, *rest))(
        x, t0 + (1 - left) * dt, bound, due, keys[2]
    )
    # A rate that explodes would never let the step end.
    x = jnp.where((count > _MOST) & (left[:, None] > 0), np.nan, x)
    return count, x, jnp.where(jnp.isfinite(x).all(axis=1), left, 0)


def _during(t0: Real, dt: Real, left: Vector, share: Vector) -> Matrix:
    """For each path, the start, the middle and the end of its sub-step."""
    low, high = (1 - left)[:, None], (1 - left + share)[:, None]
    return time_at(t0, dt, low + (high - low) * np.array([0, 0.5, 1], left.dtype), low, high)


def _planned(shared: tuple[Any, ...], state: State) -> tuple["_Terms", Array]:
    """What the next sub-step needs, and its share of the step."""
    (model, dt, t0, z, substeps), (_, x, left) = shared, state
    terms = jax.vmap(lambda x, t: _local(model, x, t, z))(x, now := time_at(t0, dt, 1 - left, 1 - left))
    share = 1 / substeps if substeps else next_share(left, dt, jax.vmap(_rate)(frozen(terms)))
    if not substeps:
        missed = jax.vmap(lambda *a: _unforeseen(*frozen((model, z, *a))), out_axes=1)(x, now, share * dt, terms)
        share = share_after_looking(left, dt, share, 1, missed)
    if (timeline := Timeline(model, z, x.dtype, jumps=True)).kind < (SWITCHING if substeps else SMOOTHLY):
        return terms, share
    # A cut a little further on is gone to at once, since a very short sub-step has a very noisy derivative.
    start, share = t0 + (1 - left) * dt, jnp.minimum(share, left)
    end, roughness = start + jnp.minimum(1.5 * share, left) * dt, VISIBLE if substeps else _ROUGHNESS
    cut = jax.vmap(lambda start, end: next_cut(timeline, start, end, margin(t0, dt), roughness))(start, end)
    return terms, jnp.where(cut == end, share, (cut - start) / dt)


def _stepped(shared: tuple[Any, ...], key: Array, state: State, terms: "_Terms", share: Array) -> State:
    (model, dt, t0, z, _), (count, x, left) = shared, state
    noises = terms.sigma.shape[-1]
    if diffuses_in_time(model):
        terms = jax.vmap(lambda *a: _over_time(model, z, *a))(x, _during(t0, dt, left, share), terms)
    draws = jax.random.normal(jax.random.fold_in(key, count), (len(x), noises * (noises + 1) // 2), x.dtype)
    moved = jax.vmap(lambda *a: _substep(model, *a))(x, terms, jnp.where(left > 0, share, 1) * dt, draws)
    return count + 1, jnp.where(left[:, None] > 0, moved, x), jnp.where(left > 0, left - share, 0)


class _Terms(NamedTuple):
    mu: Float[Array, " d"]
    sigma: Float[Array, "d m"]
    slope: Float[Array, "d d"]  # of μ
    first: tuple[Array, Array]  # derivatives of μ and σ along each column of σ, and last along the drift and time
    second: tuple[Array, Array]


def _local(model: Diffusion, x: Vector, t: Real, z: Array) -> _Terms:
    both = lambda x, t: coefficients_at(model, x, t, z)
    mu, sigma = both(x, t)

    def along(*direction: Array) -> Any:
        (_, first), (_, second) = jvp(lambda *point: jvp(both, point, direction), (x, t), direction)
        return first, second

    noises = sigma.shape[1]
    first, second = jax.vmap(along)(jnp.vstack([sigma.T, mu]), np.eye(noises + 1, dtype=x.dtype)[-1])
    # The root of zero has no derivative.
    first, second = ((a, jnp.where((sigma == 0) & ~jnp.isfinite(b), 0, b)) for a, b in (first, second))
    return _Terms(mu, sigma, jax.jacfwd(lambda x: both(x, t)[0])(x), first, second)


def _over_time(model: Diffusion, z: Array, x: Vector, during: Vector, terms: _Terms) -> _Terms:
    """With what Simpson's rule adds to the scheme's straight line in time, which cuts off the top of a pulse."""
    at = lambda t: coefficients_at(model, x, t, z)
    (mu, sigma), simpson = jax.vmap(at)(during), np.array([1, 4, 1], x.dtype) / 6
    rise, swell = jvp(at, (during[0],), (during[1] - during[0],))[1]
    line = terms.sigma + jnp.where(jnp.isfinite(swell), swell, 0)
    own, true = jnp.sum(line**2, axis=1), times(jnp.sum(sigma**2, axis=2).T, simpson)
    gain = jnp.sqrt(jnp.where(noisy := (own > 0) & (true > 0), true, 1) / jnp.where(noisy, own, 1))
    return terms._replace(mu=times(mu.T, simpson) - rise, sigma=terms.sigma + (gain - 1)[:, None] * line)


def _generated(terms: _Terms) -> tuple[Array, ...]:
    """The generator, with ∂/∂t, applied to μ and to σ."""
    return tuple(first[-1] + second[:-1].sum(axis=0) / 2 for first, second in zip(terms.first, terms.second))


def _unforeseen(model: Diffusion, z: Array, x: Vector, t: Real, h: Real, terms: _Terms) -> tuple[Vector, Vector]:
    """What Taylor's polynomials miss of μ and σ along each noise, over each coordinate's own σ."""

    def one(length: Real, column: Vector, first: Any, second: Any) -> list[Array]:
        there = coefficients_at(model, x + length * column, t, z)
        missed = (a - b - length * (c + length * d / 2) for a, b, c, d in zip(there, terms[:2], first, second))
        return [a.T * contains(model, x + 2 * length * column) / jnp.linalg.norm(terms.sigma, axis=1) for a in missed]

    columns = terms.sigma.T, *jax.tree.map(lambda a: a[:-1], (terms.first, terms.second))
    drift, noise = jax.vmap(lambda length: jax.vmap(one, (None, 0, 0, 0))(length, *columns))(
        jnp.sqrt(h) * np.array(LOOKS, x.dtype)
    )
    return drift.ravel(), noise.ravel()


def _rate(terms: _Terms) -> Real:
    """How fast μ and σ change, in a measure that the coordinates' units do not affect."""
    variance, (drift, noise), slope = jnp.sum(terms.sigma**2, axis=1), _generated(terms), abs(terms.slope)
    relative = lambda a: jnp.where(variance > 0, jnp.sum(a.reshape(len(a), -1) ** 2, axis=1) / variance, 0)
    square = times(slope, slope)
    linear = jnp.maximum(jnp.trace(square) ** 0.5, jnp.sum(square * slope.T) ** (1 / 3))
    bent = relative(drift - times(terms.slope, terms.mu)) ** (1 / 3) / 3 + relative(terms.second[0][-1]) ** 0.2 / 3
    varied = (
        relative(terms.first[1][:-1].swapaxes(0, 1)) + relative(noise) ** 0.5 + relative(terms.second[1][-1]) ** 0.25
    )
    return 0.7 * linear + jnp.max(bent + varied) / 2


def _substep(model: Diffusion, x: Vector, terms: _Terms, h: Real, draws: Vector) -> Vector:
    """The simplified weak Taylor scheme of order 2, in which random signs stand in for the Lévy areas."""
    (mu, sigma), (drift, noise), noises = terms[:2], _generated(terms), terms.sigma.shape[1]
    dw, (i, j) = draws[:noises] * jnp.sqrt(h), np.tril_indices(noises, -1)
    signs = jnp.zeros((noises, noises), x.dtype).at[i, j].set(jnp.sign(draws[noises:]))
    double = (dw[:, None] * dw + (signs - signs.T - np.eye(noises, dtype=x.dtype)) * h) / 2
    shock = times(sigma, dw)
    euler = x + mu * h + shock
    moved = euler + (drift * h + times(noise + terms.first[0][:-1].T, dw)) * h / 2
    moved += jnp.sum(terms.first[1][:-1] * double[:, None], axis=(0, 2))
    if not is_bounded(model).any():
        return moved
    variance = jnp.sum(sigma**2, axis=1) * h
    spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    arguments = mu * h, mu * h, spread * (variance > 0), shock / spread

    def beside(target: Vector) -> Any:
        parts = [
            beside_boundary(domain, *(a[k] for a in (x, target, *arguments))) if any(domain._closed) else (False, x[k])
            for k, domain in enumerate(domains(model))
        ]
        return map(jnp.array, zip(*parts))

    # Beside a boundary derivatives can be huge, so there the other coordinates take Euler's step.
    moved = jnp.where(next(beside(moved)).any(), euler, moved)
    near, instead = beside(moved)
    return jnp.where(near, instead, moved)
