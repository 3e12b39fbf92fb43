"""One step's law as a skewed normal in u, from the equations of its moments. It is a density for any step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._models.coordinates import Moves, coefficients_at, contains, distance, dynamics_at, is_bounded, shift, state_at
from .._models.structure import Structure
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, frozen
from .._numerics.differences import arm_length, arms_of, differenced
from .._numerics.flow import fori_loop, jvp
from .._numerics.matrices import gram, log_normal, square_root, times
from .._numerics.special import exprel
from .first_state import in_coordinates
from .linear import normal_laws
from .runge_kutta import integrated
from .switches import cuts_of, time_at


class Step(NamedTuple):
    """With δ the move less its mean, (1 − exp(−warp δ))/warp is normal. That is Lamperti's transform to first order."""

    mean: Float[Array, "*rows d"]
    covariance: Float[Array, "*rows d d"]
    warp: Float[Array, "*rows d"]  # the slope of each coordinate's log σ in that coordinate
    sound: Bool[Array, "*rows"]  # False if the equations left the domain or blew up, and the rest then means nothing


def normal_step(model: Any, structure: Structure, u: Vector, dt: Real, t: Real, z: Array, steps: int) -> Step:
    """Exact for a linear model, unless it depends on time. Otherwise by so many Runge–Kutta steps."""
    x0 = state_at(model, u)
    if structure.by_euler and structure.linear:
        drift, noise = dynamics_at(model, x0, t, z)
        return Step(drift * dt, gram(noise) * dt, jnp.zeros_like(drift), jnp.isfinite(drift + noise.sum()).all())
    if structure.linear:
        mean, covariance = normal_laws(model, Moves(x0, x0, dt, t, z), 4 * steps)[0]
        return Step(mean, covariance, jnp.zeros_like(mean), jnp.ones((), bool))
    change, variance, sound = (
        _by_euler(model, x0, dt, t, z) if structure.by_euler else _moments(model, structure, x0, dt, t, z, steps)
    )
    offset, covariance = in_coordinates(model, x0 + change, variance)
    mean = jnp.where(is_bounded(model), distance(model, x0 + change, x0), change) + offset
    if structure.by_euler:
        return Step(mean, covariance, jnp.zeros_like(mean), sound)
    spread, units = jnp.sqrt(jnp.diagonal(covariance) + is_unreached(structure)), np.eye(len(u), dtype=u.dtype)
    noise = lambda du: jnp.sum(dynamics_at(model, shift(model, x0, du), t + dt / 2, z)[1] ** 2, axis=1)
    sides = jax.vmap(noise)(mean / 2 + jnp.concatenate([units, -units]) * spread / 2).reshape(2, len(u), len(u))
    above, below = (jnp.where(a > 0, a, 1) for a in jnp.diagonal(sides, axis1=1, axis2=2))
    skew = jnp.log(above / below) / 2
    # The transform ends at 1/warp, which is so kept over four standard deviations away.
    return Step(mean, covariance, skew * (1 + (4.5 * skew) ** 4) ** -0.25 / spread, sound)


def step_about(
    model: Any, structure: Structure, u: Vector, dt: Real, t: Real, z: Array, steps: int, degree: int
) -> Callable[[Array], Step]:
    """The step from u + δ, as a polynomial in δ of degree 1 or 2."""
    d = len(u)
    spread = jnp.linalg.norm(dynamics_at(model, state_at(model, u), t, z)[1], axis=1) * jnp.sqrt(dt)
    if structure.singular:  # the drift passes the noise on
        links = abs(jax.jacfwd(lambda u: dynamics_at(model, state_at(model, u), t, z)[0])(u)) * dt
        spread = fori_loop(
            0, d - 1, lambda _, known: jnp.where(known > 0, known, times(frozen(links), known)), frozen(spread)
        )
    spread = jnp.where(spread > 0, spread, spread.max())
    h = frozen(jnp.where(is_bounded(model), jnp.minimum(spread, 0.2), spread)) * arm_length(u.dtype)
    found = jax.vmap(lambda u: normal_step(model, structure, u, dt, t, z, steps))(u + h * arms_of(d, degree, u.dtype))
    return lambda delta: Step._make([*(differenced(a, degree, delta / h) for a in found[:3]), found.sound.all()])


def _by_euler(model: Any, x0: Vector, dt: Real, t: Real, z: Array) -> tuple[Vector, Matrix, Flag]:
    mu, sigma = coefficients_at(model, x0, t, z)
    sound = contains(model, x0 + mu * dt)
    return jnp.where(sound, mu * dt, 0), gram(sigma) * dt, sound


def _moments(
    model: Any, structure: Structure, x0: Vector, dt: Real, t: Real, z: Array, steps: int
) -> tuple[Vector, Matrix, Flag]:
    """The change in the mean of x, and its covariance. Expectations are taken on 2d points, normal in u."""
    d, noise = len(x0), coefficients_at(model, x0, time_at(t, dt, 0.0), z)[1]
    euler = gram(noise) * dt
    far = frozen(1e3 * (abs(x0) + jnp.sqrt(jnp.trace(euler))) + 1e3 * is_bounded(model).astype(x0.dtype))

    def checked(state: Matrix) -> tuple[Matrix, Flag]:
        """A state that cannot be is swapped for a harmless one, so that no derivative becomes NaN."""
        sound = contains(model, x0 + state[:, 0]) & (abs(state[:, 0]) <= far).all()
        sound &= (abs(jnp.diagonal(state[:, 1:])) <= far**2).all()
        return jnp.where(sound, state, 0), sound

    def rate(state: Matrix, t: Real) -> Matrix:
        centre, variance = x0 + state[:, 0], state[:, 1:]
        offset, covariance = in_coordinates(model, centre, variance)
        arms = square_root(covariance).T * d**0.5
        points = jax.vmap(lambda du: shift(model, centre, offset + du))(jnp.concatenate([arms, -arms]))
        mu, sigma = jax.vmap(lambda x: coefficients_at(model, x, t, z))(points)
        cross = jnp.mean((points - points.mean(axis=0))[:, :, None] * (mu - mu.mean(axis=0))[:, None], axis=0)
        return jnp.c_[mu.mean(axis=0), cross + cross.T + jax.vmap(gram)(sigma).mean(axis=0)]

    def by_slopes(state: Matrix, t: Real) -> Matrix:
        """For singular noise, under which a stage's covariance is indefinite and so has no points."""
        centre, variance = x0 + state[:, 0], state[:, 1:]
        both = lambda x: ((found := coefficients_at(model, x, t, z))[0], gram(found[1]))

        def along(unit: Vector, column: Vector) -> Any:
            (values, (cross, _)), (_, bends) = jvp(lambda x: jvp(both, (x,), (column,)), (centre,), (unit,))
            return values, cross, bends

        values, cross, bends = jax.vmap(along, out_axes=(None, 0, 0))(np.eye(d, dtype=x0.dtype), variance)
        mu, square = (value + bend.sum(axis=0) / 2 for value, bend in zip(values, bends))
        return jnp.c_[mu, cross + cross.T + square]

    def rates(state: tuple[Matrix, Real], t: Real) -> tuple[Matrix, Real]:
        """With that of the time spent in states that cannot be."""
        point, sound = checked(state[0])
        return (by_slopes if structure.singular else rate)(point, t), (~sound).astype(x0.dtype)

    first = jnp.zeros((d, d + 1), x0.dtype), jnp.zeros((), x0.dtype)
    state, astray = integrated(rates, first, t, dt, cuts_of(model, t, dt, z, steps - 1).grid(steps))
    state, sound = checked(state)
    sound &= astray == 0
    sound &= ((jnp.diagonal(square_root(frozen(state[:, 1:]))) > 0) | is_unreached(structure)).all()
    harmless = frozen(jnp.diag(jnp.diagonal(euler) + (jnp.diagonal(euler) == 0)))
    return jnp.where(sound, state[:, 0], 0), jnp.where(sound, state[:, 1:], harmless), sound


def warped(step: Step, gap: Vector, k: Any = slice(None)) -> tuple[Vector, Vector]:
    """Coordinates k of a move less its mean, as normal with the step's covariance, and the log of that map's slope."""
    warp, variance = step.warp[..., k], jnp.diagonal(step.covariance, axis1=-2, axis2=-1)[..., k]
    bent, gain = jnp.clip(-warp * gap, -30, 30), jnp.sqrt(1 + 1.5 * warp**2 * variance)
    return gap * exprel(bent) * gain + warp * variance / 2, bent + jnp.log(gain)


def is_unreached(structure: Structure) -> np.ndarray:
    return np.isin(np.arange(len(structure.reads)), structure.unreached)


def log_step(step: Step, du: Vector, structure: Structure) -> Real:
    """Of the coordinates that noise reaches."""
    (normal, slopes), still = warped(step, du - step.mean), is_unreached(structure)
    covariance = step.covariance
    if structure.unreached:  # at this variance a normal density peaks at 1
        normal, covariance = normal * ~still, covariance + np.diag(still / (2 * np.pi)).astype(du.dtype)
    return jnp.where(step.sound, log_normal(normal, covariance) + slopes.sum(), -np.inf)
