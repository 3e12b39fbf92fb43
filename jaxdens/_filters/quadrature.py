"""One step of a grid filter: the integral of the kernel over the last row's nodes, and its errors.

It is by the trapezoidal rule, except over a step so short that the nodes do not resolve the kernel. That is by
Gauss–Hermite's rule, on interpolated values. Errors come by cause: spacing, reach, band and kernel.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._numerics.arrays import Array, Count, Flag, Matrix, Real, Vector, frozen, product, stored
from .._numerics.context import pure
from .._numerics.mesh import lagrange, stencil
from .kernel import Source

_RESOLVED = 0.62  # the kernel's standard deviation, in spacings, below which the trapezoidal rule is left
_GAUSS = 9  # nodes, enough to show Hermite's polynomials 5 and 6, from which the error comes
_NARROW = 24  # nodes to each side, up to which a sum over a band is written out
_MOVES = 128  # in a table
Kernel = Callable[[Source, Array], tuple[Matrix, Matrix]]  # the log-density of reaching some ends, and its error


class Belief(NamedTuple):
    logs: Float[Array, " node"]  # the log-density at the nodes
    widths: Float[Array, " node"]
    pinned: Flag  # whether they are all one point


def _starts(count: int, band: int) -> tuple[np.ndarray, np.ndarray]:
    """The node from which each entry of a kernel starts, and whether there is one. The ends are on the last axis."""
    starts = np.arange(count) + np.arange(-band, band + 1)[:, None] if band else np.arange(count)[:, None]
    return np.clip(starts, 0, count - 1), (starts >= 0) & (starts < count)


def ends_of(u: Vector, band: int) -> Matrix:
    """Of each entry of a kernel, with the starts on the last axis, along which XLA's loops then run."""
    nodes = np.arange(len(u))
    return stored(u[np.clip(nodes - np.arange(-band, band + 1)[:, None], 0, len(u) - 1)] if band else u[:, None])


def by_end(kernel: Matrix, band: int) -> Matrix:
    return stored(kernel)[np.arange(2 * band + 1)[:, None], _starts(kernel.shape[1], band)[0]] if band else kernel.T


def dense(sources: Source, u: Vector, kernel: Kernel) -> tuple[Matrix, Matrix]:
    return kernel(jax.tree.map(lambda a: a[:, None], stored(sources)), u)


class KernelTable(NamedTuple):
    """A lattice's kernel at some moves of the known coordinate, between which its logarithm is nearly quadratic."""

    moves: Float[Array, " move"]
    logs: Float[Array, "move start node"]
    errors: Float[Array, "move start node"]

    @classmethod
    def of(cls, kernel: Callable[[Real], tuple[Matrix, Matrix]], moves: Vector, band: int) -> "KernelTable":
        """kernel(move) gives the log-densities at the `ends_of` the lattice, and their errors."""
        scale = frozen(abs(moves).sum() / jnp.maximum(jnp.sum(moves != 0), 1)) / 2 + jnp.finfo(moves.dtype).tiny ** 0.25
        ends = jnp.arcsinh(frozen(jnp.stack([moves.min(), moves.max()])) / scale) + np.array([-0.1, 0.1], moves.dtype)
        moves = scale * jnp.sinh(jnp.linspace(ends[0], ends[1], _MOVES))
        logs, errors = jax.vmap(lambda move: [by_end(a, band) for a in kernel(move)])(moves)
        # Leaving out a move doubles the spacing about it, which makes a cubic's error seven times as large.
        others = np.clip(np.arange(_MOVES), 2, _MOVES - 3)[:, None] + np.array([-2, -1, 1, 2])
        weights, known = lagrange(moves[others], moves[others.sum(axis=1) // 4]), frozen(logs)
        miss = sum(known[others[:, k]] * weights[:, k, None, None] for k in range(4)) - known[others.sum(axis=1) // 4]
        return cls(moves, logs, errors + jnp.minimum(abs(miss) / 10, 1))

    def place(self, move: Real) -> tuple[Count, Vector]:
        index, weights = stencil(self.moves, move, 4)
        return index[0], weights

    def read(self, start: Count, weights: Vector) -> tuple[Matrix, Matrix]:
        row = lambda table, k: jax.lax.dynamic_index_in_dim(
            table, start + k, keepdims=False, allow_negative_indices=False
        )
        return sum(row(self.logs, k) * weights[k] for k in range(4)), row(self.errors, 1)


def _signs(like: Array) -> np.ndarray:
    return (-1.0) ** np.arange(len(like)).astype(like.dtype)


def _aliased(difference: Array) -> Array:
    """The trapezoidal rule's error, from the relative difference of its odd and even nodes' sums.

    For a normal integrand it is the fourth power, and the third leaves room for others.
    """
    return 2 * (difference / 2) ** 3


def own_errors(logs: Vector, covered: Vector = None) -> Vector:
    """Those of the sum over a row's nodes, given the logarithms of their shares.

    `covered` is how far each end node stands for what lies beyond it.
    """
    masses = jnp.exp(logs)
    outer = masses[0] + masses[-1] - _at_ends(masses, covered)
    return jnp.array([_aliased(abs(jnp.sum(masses * _signs(masses)))), outer, 0, 0])


def _at_ends(terms: Array, covered: Vector) -> Array:
    return 0 if covered is None else (covered[0] * terms[0] + covered[1] * terms[-1]).astype(terms.dtype)


def _spread(belief: Belief, sources: Source) -> Vector:
    """The standard deviation of the start given the end, as far as the kernel tells it."""
    slope = 1 + jnp.gradient(sources.rough.mean) / belief.widths
    return frozen(jnp.minimum(sources.rough.peak[1] / jnp.maximum(abs(slope), 1e-3), 2 * belief.widths))


def is_narrow(belief: Belief, sources: Source) -> Flag:
    return ~belief.pinned & (jnp.sum(jnp.exp(belief.logs) * _spread(belief, sources)) < _RESOLVED)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(band: int, log: Matrix, masses: Vector, weights: Vector) -> tuple[Vector, Matrix, tuple[Vector, ...]]:
    """The logarithm of each end's sum. Then the weighted terms, and their plain, alternating and outermost sums."""
    starts, inside = _starts(len(weights), band)
    log = stored(jnp.where(inside, log + stored(masses)[starts] + stored(weights), -np.inf))
    peak = log.max()
    joint = jnp.exp(jnp.maximum(log - peak, float(np.log(jnp.finfo(log.dtype).tiny)) * 0.45))
    rules = np.array([np.ones(len(log)), _signs(log), np.isin(np.arange(len(log)), (0, len(log) - 1))])
    sums = jnp.unstack(product(rules, joint))
    return jnp.log(sums[0]) + peak - weights, joint, sums


@_summed.defjvp
@pure
def _summed_jvp(band: int, primals: Any, tangents: Any) -> Any:
    """Written out, the sum over a narrow band is one loop. A further derivative sees the terms as shares."""
    (logs, joint, sums), (change, moved, _) = (found := _summed(band, *primals)), tangents
    (starts, inside), count = _starts(len(logs), band), len(logs)
    level = jnp.where(inside, primals[0] + primals[1][starts] - logs, 0)
    shares = stored(
        jnp.where(joint > 2 * float(jnp.finfo(joint.dtype).tiny) ** 0.45, _like_exp(joint / sums[0], level), 0)
    )
    if 0 < band <= _NARROW:
        moved, change = stored((jnp.pad(moved, band), change))
        total = sum(shares[k] * (change[k] + moved[k : k + count]) for k in range(2 * band + 1))
    else:
        total = jnp.sum(shares * (change + moved[starts]), axis=0)
    return found, (total, *jax.tree.map(jnp.zeros_like, found[1:]))


@jax.custom_jvp
def _like_exp(value: Array, log: Array) -> Array:
    """A value that is known to be exp(log), and so need not be computed again."""
    return value


_like_exp.defjvps(None, lambda change, value, *_: value * change)


def by_trapezoid(
    belief: Belief, log: Matrix, error: Matrix, weights: Vector, band: int, covered: Vector = None
) -> tuple[Vector, Vector]:
    """The predicted log-density at each node, and its errors. `weights` are what each is then multiplied by."""
    weights = frozen(jnp.maximum(weights - weights.max(), -float(np.log(jnp.finfo(weights.dtype).max)) / 2))
    logs, joint, (sums, alternating, outer) = _summed(band, log, belief.logs + jnp.log(belief.widths), weights)
    joint, sums, alternating, outer = frozen((joint, sums, alternating, outer))
    kernel = product(np.ones(len(joint)), joint * error)
    columns = [
        sums * _aliased(abs(alternating) / sums),
        (outer - _at_ends(joint, covered)) * (not band),
        outer * bool(band),
        kernel,
        sums,
    ]
    totals = product(jnp.stack(columns), np.ones(len(sums)))
    errors = totals[:4] / totals[4]
    return logs, errors * jnp.where(belief.pinned, np.array([0, 0, 1, 1]), 1)


def by_gauss(belief: Belief, sources: Source, u: Vector, weights: Vector, kernel: Kernel) -> tuple[Vector, Vector]:
    """The same, with each end's own starts. They lie between the nodes, at fractions of a node's number."""
    count, dtype = len(u), u.dtype
    numbers, masses = np.arange(count, dtype=dtype), frozen(jnp.exp(belief.logs) * belief.widths)
    targets = frozen(sources.u + sources.rough.peak[0])
    middle = jnp.interp(frozen(u), jax.lax.cummax(targets), numbers)
    spread = jnp.interp(middle, numbers, _spread(belief, sources) / belief.widths)
    # The belief's own slope and bend move and narrow that law.
    mean = jnp.sum(masses * numbers)
    share = spread**2 / (spread**2 + jnp.sum(masses * (numbers - mean) ** 2) + 0.1)
    points, rule = np.polynomial.hermite_e.hermegauss(_GAUSS)
    spread = (spread * jnp.sqrt(1 - share))[:, None]
    places = (middle + share * (mean - middle))[:, None] + spread * points.astype(dtype)
    inside = (places > -0.5) & (places < count - 0.5)
    places = jnp.clip(places, -0.5, count - 0.5)

    def between(size: int, tree: Any) -> Any:
        start = jnp.clip(jnp.floor(places).astype(int) - (size // 2 - 1), 0, count - size)
        basis, index = lagrange(np.arange(size, dtype=dtype), places - start), start[..., None] + np.arange(size)
        return jax.tree.map(
            lambda a: jnp.sum(a[index] * basis.reshape(basis.shape + (1,) * (a.ndim - 1)), axis=2), tree
        )

    widened = lambda s, function: s._replace(rough=s.rough._replace(width=function(s.rough.width)))
    heights = jnp.maximum(belief.logs, belief.logs.max() - 100) + jnp.log(belief.widths)
    shifted, there = between(6, (widened(sources, jnp.log), heights))
    ceiling = jnp.maximum(*(heights[f(jnp.clip(places, 0, count - 1)).astype(int)] for f in (jnp.floor, jnp.ceil)))
    there = jnp.minimum(there, ceiling + 1)
    log, error = kernel(widened(shifted, jnp.exp), u[:, None])
    log += jnp.where(inside, there, -1e4) + jnp.log(spread) + (np.log(rule) + points**2 / 2).astype(dtype)
    logs = logsumexp(log, axis=1)
    joint = frozen(jnp.exp(log + weights[:, None] - logsumexp(logs + weights)))
    # The rule's error shows in how much of its highest Hermite polynomials the integrand holds.
    highest = np.polynomial.hermite_e.hermevander(points, 6)[:, 5:] / np.sqrt([120, 720])
    unresolved = jnp.sum(
        jnp.sum(joint[..., None] * highest.astype(dtype), axis=1) ** 2 / (joint.sum(axis=1)[:, None] + 1e-30)
    )
    rough = abs(jnp.sum(joint * frozen(between(4, heights) - there))) / 4 + unresolved / 10
    edges = jnp.sum(joint * ((places < 0.5) | (places > count - 1.5)))  # nearest to an end node
    return logs, jnp.array([rough, edges, 0, jnp.sum(joint * error)])
