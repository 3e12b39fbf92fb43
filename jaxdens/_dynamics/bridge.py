"""The most probable path of one transition: a straight line in u, plus smooth bumps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev

from .._models.coordinates import Moves, distance, dynamics_at, shift
from .._numerics.arrays import Array, frozen, product, select
from .._numerics.chebyshev import gauss_rule
from .._numerics.matrices import cholesky, gram, lower_inverse, solve_positive, times

_MODES, _NODES, _ITERATIONS = 8, 14, 12


def bumps_at(share: np.ndarray) -> np.ndarray:
    """Shapes that vanish at both ends of the step, and their slopes: time × 2 × shape."""
    ends = Chebyshev.fromroots([0, 1], domain=[0, 1])
    shapes = [ends * Chebyshev.basis(k, domain=[0, 1]) for k in range(_MODES)]
    return np.array([[shape.deriv(order)(share) for shape in shapes] for order in (0, 1)]).transpose(2, 0, 1)


def along(move: Array, bend: Array, share: Array, bumps: Array) -> tuple[Array, Array]:
    """Its displacement in u, and its velocity per step."""
    return move * share + times(bend, bumps[0]), move + times(bend, bumps[1])


def spread_and_bend(model: Any, move: Moves) -> tuple[Array, Array]:
    """The root of Euler's covariance, and the weights of the path's bumps, which carry no derivative."""
    root = cholesky(gram(dynamics_at(model, move.x0, move.t0, move.z)[1]) * move.dt)
    return root, _most_probable(*frozen((model, move, root)))


def _most_probable(model: Any, move: Moves, root: Array) -> Array:
    """The weights of the bumps that minimise the action, roughly, by Levenberg–Marquardt."""
    dtype, whole, rule = root.dtype, distance(model, move.x, move.x0), gauss_rule(_NODES)
    nodes = [np.array(a, dtype) for a in (rule.nodes, rule.weights, bumps_at(rule.nodes))]

    def residuals(weights: Array) -> tuple[Array, Array]:
        bend = times(root, weights.reshape(-1, _MODES))

        def shock(share: Array, weight: Array, bumps: Array) -> Array:
            du, velocity = along(whole, bend, share, bumps)
            drift, noise = dynamics_at(model, shift(model, move.x0, du), move.t0 + share * move.dt, move.z)
            whitening = lower_inverse(cholesky(gram(noise) * move.dt))
            return times(whitening, velocity - drift * move.dt) * jnp.sqrt(weight)

        return (shocks := jax.vmap(shock)(*nodes).ravel()), shocks

    def improve(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        best, cost, step, length = state
        jacobian, shocks = jax.jacfwd(residuals, has_aux=True)(trial := best + length * step)
        onward = -solve_positive(product(jacobian.T, jacobian), product(shocks, jacobian))
        better = (trial, jnp.sum(shocks**2), onward, jnp.minimum(1.5 * length, 1))
        return select(better[1] < cost, better, (best, cost, step, length / 3)), None

    zero = jnp.zeros(len(root) * _MODES, dtype)
    start = zero, jnp.array(np.inf, dtype), zero, jnp.ones((), dtype)
    return times(root, jax.lax.scan(improve, start, None, _ITERATIONS)[0][0].reshape(-1, _MODES))
