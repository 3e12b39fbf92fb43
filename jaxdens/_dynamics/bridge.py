"""The most probable path of one transition: a straight line in u, plus smooth bumps, or corners if the step is cut."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev

from .._models.coordinates import Moves, distance, dynamics_around, dynamics_at, shift
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen, product, select
from .._numerics.chebyshev import gauss_rule
from .._numerics.flow import scan
from .._numerics.matrices import cholesky, gram, lower_inverse, solve_positive, times
from .switches import Cuts, cuts_of, rule_on, time_at

_MODES, _NODES, _ITERATIONS = 8, 14, 12  # a path's polynomial modes, Gauss's nodes for its action, and Newton's steps


def bumps_at(share: np.ndarray) -> np.ndarray:
    """Shapes that vanish at both ends of the step, and their slopes: time × 2 × shape."""
    ends = Chebyshev.fromroots([0, 1], domain=[0, 1])
    shapes = [ends * Chebyshev.basis(k, domain=[0, 1]) for k in range(_MODES)]
    return np.array([[shape.deriv(order)(share) for shape in shapes] for order in (0, 1)]).transpose(2, 0, 1)


def along(move: Vector, bend: Matrix, share: Real, bumps: Matrix) -> tuple[Vector, Vector]:
    """Its displacement in u, and its velocity per step."""
    return move * share + times(bend, bumps[0]), move + times(bend, bumps[1])


def spread_and_bend(model: Any, move: Moves) -> tuple[Matrix, Matrix]:
    """The root of Euler's covariance, and the weights of the path's bumps, which carry no derivative."""
    root = cholesky(gram(dynamics_at(model, move.x0, time_at(move.t0, move.dt, 0.0), move.z)[1]) * move.dt)
    rule = gauss_rule(_NODES)
    nodes = [np.array(a, root.dtype) for a in (rule.nodes, rule.weights, bumps_at(rule.nodes))]
    return root, _most_probable(*frozen((model, move, root)), nodes)


class Polygon(NamedTuple):
    """A path with a corner on each cut. Only the cuts carry derivatives."""

    cuts: Cuts
    shares: Float[Array, " corner"]  # at the corners
    offsets: Float[Array, "d corner"]  # from the straight line
    noise: Float[Array, " corner"]  # the share of the step's noise that has come by then

    def at(self, move: Vector, shares: Vector) -> tuple[Matrix, Vector]:
        """The displacement at each share of the step, and the share of the noise."""
        between = lambda values: jnp.interp(frozen(shares), self.shares, values)
        return frozen(shares)[:, None] * move + jax.vmap(between)(self.offsets).T, between(self.noise)


def spread_and_polygon(model: Any, move: Moves, pieces: int) -> tuple[Matrix, Polygon]:
    cuts = cuts_of(model, move.t0, move.dt, move.z, pieces - 1)
    model, move, edges = frozen((model, move, jnp.asarray(cuts.grid(pieces))))
    (shares, weights, *_), widths, units = (
        rule_on(edges, 2),
        jnp.diff(edges),
        np.eye(pieces + 1, dtype=edges.dtype)[:, 1:-1],
    )
    rises, within = np.diff(units, axis=0).repeat(2, axis=0), np.tile(gauss_rule(2).nodes, pieces)[:, None]
    hats = jnp.stack(
        [units[:-1].repeat(2, axis=0) + rises * within.astype(edges.dtype), rises / widths.repeat(2)[:, None]], 1
    )

    def variances(du: Matrix) -> Array:
        noise = dynamics_around(model, move.x0, du, move.t0 + shares * move.dt, move.z)[1]
        return gram(noise) * weights * move.dt

    line = distance(model, move.x, move.x0)[:, None] * shares
    root = cholesky(variances(0 * line).sum(axis=-1))
    bend = _most_probable(model, move, root, [shares, weights, hats])
    each = jnp.diagonal(variances(line + product(bend, hats[:, 0].T)))
    noise = jnp.cumsum(jnp.sum(each / each.sum(axis=0), axis=1))[1::2]
    return root, Polygon(cuts, edges, jnp.pad(bend, ((0, 0), (1, 1))), jnp.pad(noise / noise[-1], (1, 0)))


def _most_probable(model: Any, move: Moves, root: Matrix, nodes: list[Array]) -> Matrix:
    """The weights of the shapes that minimise the action, roughly, by Levenberg–Marquardt.

    `nodes` are shares of the step, their weights, and the shapes with their slopes there.
    """
    dtype, whole, modes = root.dtype, distance(model, move.x, move.x0), nodes[2].shape[-1]

    def residuals(weights: Vector) -> tuple[Vector, Vector]:
        bend = times(root, weights.reshape(-1, modes))

        def shock(share: Real, weight: Real, bumps: Matrix) -> Vector:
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

    zero = jnp.zeros(len(root) * modes, dtype)
    start = zero, jnp.array(np.inf, dtype), zero, jnp.ones((), dtype)
    return times(root, scan(improve, start, None, _ITERATIONS)[0][0].reshape(-1, modes))
