"""Where a grid filter puts its nodes, in u."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._dynamics.first_state import Speed, widest
from .._dynamics.runge_kutta import STAGES
from .._models.coordinates import dynamics_at, is_bounded, state_at
from .._models.signatures import domains
from .._numerics.arrays import Array, Real, Vector
from .._numerics.flow import scan
from .._numerics.matrices import gram

_COARSEST = 0.7  # the most that nodes lie apart in a logarithm or logit
_WILDEST = 400.0  # the variance of one step in a logarithm, at which a boundary counts as reached
_SURVEY = 256  # points at which the spacing is sampled, to count the nodes


class Nodes(NamedTuple):
    u: Float[Array, "*rows node"]
    widths: Float[Array, "*rows node"]
    beyond: Float[Array, "*rows node"] = None  # the logarithm of the factor by which an end node stands for the rest


def window(model: Any, k: int, mean: Vector, spread: Vector, count: int, reach: float) -> Nodes:
    """Evenly spaced about each row's mean."""
    limit = widest(domains(model)[k], mean.dtype)
    low, high = (jnp.clip(mean + side * reach * spread, -limit, limit)[..., None] for side in (-1, 1))
    u = low + (high - low) * np.linspace(0, 1, count, dtype=mean.dtype)
    return Nodes(u, jnp.broadcast_to((high - low) / (count - 1), u.shape))


class Lattice:
    """Nodes over the stationary law, evenly spaced in standard deviations of one step given the other coordinates."""

    def __init__(self, model: Any, k: int, dt: Real, z: Array, reach: float) -> None:
        self._model, self._k, self._dt, self._z = model, k, dt, z
        speed = Speed(model, k, z)
        self._coarsest = jnp.minimum(speed.width / 4, _COARSEST if is_bounded(model)[k] else np.inf)
        self.span = speed.span(reach**2 / 2) + 0 * speed.masses[0]
        if is_bounded(model)[k]:
            u = jnp.linspace(self.span[0], self.span[1], _SURVEY)
            excess = jax.vmap(lambda u: jnp.log(self._variance(u) / _WILDEST))(u)
            ends = (jnp.interp(0, jax.lax.cummax(-excess[::side]), u[::side]) for side in (1, -1))
            self.span = jnp.stack(list(ends))

    def _variance(self, u: Real) -> Real:
        unit = np.eye(len(domains(self._model)), dtype=u.dtype)[self._k]
        variance = gram(dynamics_at(self._model, state_at(self._model, u * unit), 0 * u, self._z)[1])
        for j in np.flatnonzero(unit == 0):
            variance = variance - variance[:, j, None] * variance[j] / variance[j, j]
        return variance[self._k, self._k] * self._dt

    def _spacing(self, u: Real) -> Real:
        return (1 / self._variance(u) + self._coarsest**-2) ** -0.5

    def length(self, span: Vector) -> Real:
        """How many nodes would be one standard deviation apart."""
        middles = span[0] + (span[1] - span[0]) * (np.arange(_SURVEY, dtype=span.dtype) + 0.5) / _SURVEY
        return jnp.mean(1 / jax.vmap(self._spacing)(middles)) * (span[1] - span[0])

    def ends_at_boundary(self, nodes: Nodes) -> Bool[Array, "rows 2"]:
        wild = jax.vmap(jax.vmap(self._variance))(nodes.u[:, np.array([0, -1])]) > _WILDEST / 2
        return wild & is_bounded(self._model)[self._k]

    def nodes(self, span: Vector, count: int) -> Nodes:
        """The map from a node's number to u is smooth, so the trapezoidal rule keeps its spectral accuracy."""
        pace = self.length(span) / (count - 1)

        def advance(u: Real, _: None) -> tuple[Real, tuple[Array, Array]]:
            def stage(carry: tuple[Real, Real], rule: Vector) -> tuple[tuple[Array, Array], Real]:
                slope = self._spacing(carry[0]) * pace / 2
                return (u + rule[0] * slope, carry[1] + rule[1] * slope), slope

            (_, after), slopes = scan(stage, (u, u), STAGES.astype(u.dtype))
            return after, (u, 2 * slopes[0])

        return Nodes(*(a[::2] for a in scan(advance, span[0], None, 2 * count)[1]))


def beyond(model: Any, k: int, nodes: Nodes, bounded: Bool[Array, "rows 2"], z: Array) -> Array:
    """Beside a boundary every law of the coordinate falls off as the stationary one, and so geometrically by nodes."""
    unit = np.eye(len(domains(model)), dtype=z.dtype)[k]

    def at_end(u: Real, width: Real) -> Real:
        at = lambda u: dynamics_at(model, state_at(model, u * unit), 0 * u, z)
        drift, noise = jax.vmap(at)(u + width * np.array([0, 0.5, 1], u.dtype))
        variance = jnp.sum(noise[:, k] ** 2, axis=1)
        fall = 2 * drift[1, k] / variance[1] * width - jnp.log(variance[2] / variance[0])
        return -jnp.log(-jnp.expm1(jnp.clip(fall, -30, -1e-3)))

    found = jax.vmap(jax.vmap(at_end))(
        nodes.u[:, np.array([0, -1])], nodes.widths[:, np.array([0, -1])] * np.array([-1, 1], z.dtype)
    )
    return jnp.zeros_like(nodes.u).at[:, np.array([0, -1])].set(jnp.where(bounded, found, 0))
