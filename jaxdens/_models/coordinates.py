"""Any model as a system of d equations, in its own state x and in the coordinates u that fill the whole space.

Arrays of states have their coordinates on the last axis, and a scalar model counts as d = 1.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import ModelError
from .._numerics.arrays import Array, Matrix, Real, Vector, cast, namespace, with_own_constants
from .._numerics.matrices import times_entries
from .._numerics.padding import padded, padded_size
from .signatures import call, domains, has_impulse, is_vector, name_of

Point: TypeAlias = Float[Array, " d"]
Points: TypeAlias = Float[Array, "*rows d"]
Coefficients: TypeAlias = tuple[Point, Float[Array, "d m"]]
EVEN = 1e-9  # the relative spread of steps that differ only by the rounding of their times
_APART = 4  # coordinates, beyond which those with one domain are taken together, so that programs stay short


class Moves(NamedTuple):
    """Transitions from x0 at time t0 to x at t0 + dt, while the covariates are z. Also one such transition."""

    x: Float[Array, "*rows d"]
    x0: Float[Array, "*rows d"]
    dt: Float[Array, "*#rows"]  # one number may stand for all
    t0: Float[Array, "*rows"]
    z: Float[Array, "..."]  # zeros if there are none

    @property
    def axes(self) -> "Moves":
        """For `vmap` over the transitions."""
        return Moves(0, 0, 0 if np.ndim(self.dt) else None, 0, 0)

    def take(self, rows: Any) -> "Moves":
        return Moves(*(a if axis is None else a[rows] for a, axis in zip(self, self.axes)))

    def padded(self) -> "Moves":
        """On the host, with moves to nowhere, whose density is NaN and has no error."""
        size = padded_size(len(self.x))
        return Moves(padded(self.x, size, np.nan), *(padded(a, size) for a in self[1:]))


class ScalarMoves(NamedTuple):
    """The transitions of a scalar, time-homogeneous model."""

    x: Float[Array, " rows"]
    x0: Float[Array, " rows"]
    dt: Float[Array, "*#rows"]
    starts: Int[Array, " series"] = None  # the first transition of each series

    def as_moves(self) -> Moves:
        zeros = namespace(self.x).zeros_like(self.x)
        return Moves(self.x[:, None], self.x0[:, None], self.dt, zeros, zeros)


class Stacked(NamedTuple):
    """The transitions of several units on end."""

    moves: Moves
    first: Bool[np.ndarray, " rows"]  # whether each is its unit's first


def is_even(dt: Float[np.ndarray, " rows"]) -> bool:
    return bool(np.ptp(dt) <= EVEN * dt.max())


def by_coordinate(model: Any, method: str, *states: Array) -> Array:
    """A method of `Interval`, applied by each coordinate's domain."""
    if len(each := domains(model)) > _APART and len(set(each)) == 1:
        return getattr(each[0], method)(*states) + namespace(*states).zeros(states[0].shape, bool)
    parts = [getattr(domain, method)(*(a[..., k] for a in states)) for k, domain in enumerate(each)]
    return namespace(*states).stack(parts, axis=-1)


def contains(model: Any, x: Points) -> Bool[Array, "*rows"]:
    return by_coordinate(model, "contains", x).all(axis=-1)


def distance(model: Any, x: Points, x0: Points) -> Points:
    """u(x) − u(x0)."""
    return by_coordinate(model, "_distance", x, x0)


def shift(model: Any, x: Points, du: Points) -> Points:
    return by_coordinate(model, "_shift", x, du)


def origin(model: Any) -> np.ndarray:
    """The state at which u is zero."""
    return np.array([domain._origin for domain in domains(model)])


def state_at(model: Any, u: Points) -> Points:
    return shift(model, namespace(u).broadcast_to(origin(model).astype(u.dtype), u.shape), u)


def is_bounded(model: Any) -> np.ndarray:
    """For each coordinate, whether u differs from x."""
    return np.array([any(domain._closed) for domain in domains(model)])


def log_stretch(model: Any, x: Points) -> Float[Array, "*rows"]:
    """What a log-density loses in going from u to x."""
    return namespace(x).log(by_coordinate(model, "_stretch", x)).sum(axis=-1)


def coefficients_at(model: Any, x: Point, t: Real, z: Array) -> Coefficients:
    """μ and σ at one state. A scalar model's σ is NaN where it is negative."""
    mu, sigma = as_written(model, x, t, z)
    return mu, sigma if is_vector(model) else jnp.where(sigma >= 0, sigma, np.nan)


def _part(model: Any, name: str, x: Point, t: Real, z: Array) -> Array:
    def function(x: Array, t: Real, z: Array) -> Array:
        value = call(model, name, x, t, z)
        still = name == "diffusion" and isinstance(value, int | float) and value == 0
        return jnp.zeros((*x.shape, 1), x.dtype) if still and x.ndim else jnp.asarray(value, x.dtype)

    return with_own_constants(function)(x if is_vector(model) else x[0], t, z)


def after_impulse(model: Any, x: Point, t: Real, z: Array) -> Point:
    """The state just after a row at which it is x."""
    if not has_impulse(model):
        return x
    if (after := _part(model, "impulse", x, t, z)).size != len(x):
        raise ModelError(
            f"{name_of(model)}.impulse must return the whole state just after a row, with {len(x)} coordinate(s), not "
            f"shape {after.shape}. For a dose, return x plus that."
        )
    return after.reshape(x.shape)


def after_impulses(model: Any, moves: Moves) -> Moves:
    """From the states just after their rows."""
    if not has_impulse(model):
        return moves
    model = cast(model, moves.x0.dtype)
    return moves._replace(x0=jax.vmap(lambda *point: after_impulse(model, *point))(moves.x0, moves.t0, moves.z))


def as_written(model: Any, x: Point, t: Real, z: Array) -> Coefficients:
    mu, sigma, d = _part(model, "drift", x, t, z), _part(model, "diffusion", x, t, z), len(x)
    if not is_vector(model):
        if mu.size != 1 or sigma.size != 1:
            raise ModelError(
                f"{name_of(model)} has one state, but its drift and diffusion have shapes {mu.shape} and "
                f"{sigma.shape}. For a vector state, make domain a tuple with an entry for each coordinate. "
                "If it takes z, check the number of columns in the covariates."
            )
        return mu.reshape(1), sigma.reshape(1, 1)
    if mu.shape != (d,):
        raise ModelError(
            f"{name_of(model)} has {d} coordinates in its domain, so its drift must have shape ({d},), not {mu.shape}."
        )
    if sigma.ndim != 2 or len(sigma) != d or not sigma.size:
        raise ModelError(
            f"{name_of(model)} has {d} coordinates in its domain, so its diffusion must be a matrix of shape "
            f"({d}, m), with a column for each Brownian motion, not {sigma.shape}. For independent noises use jnp.diag."
        )
    return mu, sigma


def dynamics_at(model: Any, x: Point, t: Real, z: Array) -> Coefficients:
    """The drift and diffusion of u at one state."""
    return by_ito(model, x, *coefficients_at(model, x, t, z))


def by_ito(model: Any, x: Point, mu: Point, sigma: Float[Array, "d m"]) -> Coefficients:
    if not is_bounded(model).any():
        return mu, sigma
    inverse = 1 / by_coordinate(model, "_stretch", x)
    sigma = sigma * inverse[:, None]
    variance = sum(sigma[:, k] ** 2 for k in range(sigma.shape[1]))
    return mu * inverse - by_coordinate(model, "_bend", x) * variance / 2, sigma


def dynamics_around(model: Any, x0: Vector, du: Matrix, t: Array, z: Array) -> tuple[Matrix, Array]:
    """The same at u(x0) + du. Here du and both results have the points on their last axis, as may t."""
    one = lambda du, t: dynamics_at(model, shift(model, x0, du), t, z)
    return jax.vmap(one, (-1, 0 if jnp.ndim(t) else None), -1)(du, t)


def whitened_around(
    model: Any, x0: Vector, du: list[Array], whitening: Matrix, t: Array, z: Array
) -> tuple[list, list]:
    """The same in other coordinates, as the drift's entries and the diffusion's columns of entries.

    Each entry is an array of its own, over the points. XLA's loops over slices of one array are several times slower.
    """

    def one(du: list[Real], t: Real) -> list[list[Real]]:
        x = jnp.stack([domain._shift(*pair) for domain, *pair in zip(domains(model), jnp.unstack(x0), du)])
        drift, noise = dynamics_at(model, x, t, z)
        return [times_entries(whitening, jnp.unstack(column)) for column in (drift, *jnp.unstack(noise, axis=1))]

    drift, *columns = jax.vmap(one, (0, 0 if jnp.ndim(t) else None))(du, t)
    return drift, columns
