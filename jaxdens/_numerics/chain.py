"""The discretised generator: a birth–death chain, and its evolution in time.

The rates are those of Scharfetter and Gummel, which stay positive under any drift. Each cell of the
mesh is split into 1, 2, 3 and 4 parts, the four chains are laid end to end in one array, and their
results are extrapolated to a zero step. Time steps are Radau IIA, of order 7, which damps the fast
modes that make Crank–Nicolson oscillate.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import legendre

from .arrays import Array, Flag, Mask, Matrix, Real, Vector, constants, frozen, namespace
from .backend import is_parallel
from .flow import scan
from .mesh import Local, Mesh
from .recursion import prefixes
from .special import exprel

LEVELS = (1, 2, 3, 4)  # parts of each cell, whose results extrapolate to order 8
_SUBSETS = (LEVELS[1:], LEVELS[2:])


class _Index(NamedTuple):
    level: Int[np.ndarray, " node"]
    cell: Int[np.ndarray, " node"]
    fraction: Float[np.ndarray, " node"]
    coarse: Int[np.ndarray, "level mesh"]  # where each level holds each node of the mesh


@constants
def _index(cells: int) -> _Index:
    level = np.concatenate([np.full(k * cells + 1, i) for i, k in enumerate(LEVELS)])
    position = np.concatenate([np.arange(k * cells + 1) / k for k in LEVELS])
    cell = np.minimum(position.astype(int), cells - 1)
    return _Index(level, cell, position - cell, np.flatnonzero(position % 1 == 0).reshape(len(LEVELS), -1))


class Chain(NamedTuple):
    mesh: Mesh
    u: Float[Array, " node"]
    up: Float[Array, " node"]
    down: Float[Array, " node"]
    mass: Float[Array, " node"]  # of each node, in the speed measure with its own scale density as the unit
    left: Float[Array, " node"]  # the share of that mass on its left
    alive: Bool[Array, " node"]  # false at a barrier

    @property
    def layout(self) -> _Index:
        return _index(len(self.mesh.nodes) - 1)

    def on_mesh(self, values: Array) -> Array:
        """Values at the mesh's inner nodes, with a first axis for the level."""
        return values[self.layout.coarse[:, 1:-1]]

    def unresolved_time(self) -> Real:
        """The time taken to cross those cells of the finest level in which the drift swamps the diffusion."""
        up, down = frozen((self.up, self.down))
        swamped = (self.layout.level == len(LEVELS) - 1) & (up + down > 300 * jnp.minimum(up, down))
        swamped &= ~np.isin(np.arange(len(up)), self.layout.coarse[:, [0, -1]])
        return jnp.sum(jnp.where(swamped, 1 / (up + down), 0))

    def indicator(self, anchor: Real) -> tuple[Mask, Mask]:
        """Whether each node is at the anchor, and whether it lies below it."""
        node = 1 + abs(self.mesh.nodes[1:-1] - anchor).argmin()
        position = self.layout.cell + self.layout.fraction
        return position == node, position < node

    def averaged(self, function: Callable[[Array], Array]) -> Vector:
        """A function at the nodes. At a jump, its limits are weighted by the mass on each side."""
        gap = jnp.abs(jnp.diff(self.u))
        nudge = math.sqrt(jnp.finfo(gap.dtype).eps) * 30 * jnp.minimum(jnp.r_[gap[:1], gap], jnp.r_[gap, gap[-1:]])
        nudge = jax.lax.stop_gradient(nudge)
        below, above = function(jnp.stack([self.u - nudge, self.u + nudge]))
        return self.left * below + (1 - self.left) * above


def _geometry(nodes: Vector) -> tuple[Vector, Vector, np.ndarray]:
    """All levels' nodes, the step after each, and whether the next node is of the same level."""
    index = _index(len(nodes) - 1)
    width = namespace(nodes).diff(nodes)[index.cell]
    u = nodes[index.cell] + index.fraction.astype(nodes.dtype) * width
    return u, (width / np.array(LEVELS, nodes.dtype)[index.level])[:-1], index.level[1:] == index.level[:-1]


def sample_points(nodes: Vector) -> Vector:
    """Where a chain needs the process: the middle of each step, then each end and a point near it."""
    (u, h, joined), ends = _geometry(nodes), nodes[np.array([0, 0, -1, -1])]
    ends += (nodes[np.array([0, 1, -1, -2])] - ends) / 4
    return namespace(nodes).concatenate([u[:-1] + np.where(joined, 0.5, -0.5).astype(nodes.dtype) * h, ends])


def build_chain(local: Local, mesh: Mesh, traps: tuple[Flag, Flag] = (False, False)) -> Chain:
    """A truncated end reflects, with the mass of the tail beyond it, unless it is a trap."""
    xp, index, nodes = namespace(mesh.nodes), _index(len(mesh.nodes) - 1), mesh.nodes
    (u, h, joined), (drift, noise) = _geometry(nodes), local(sample_points(nodes))
    m, s = drift[:-4], noise[:-4]
    peclet = 2 * m * h / s**2
    rising = peclet > 0
    size = xp.where(rising, peclet, -peclet)
    along = 1 / exprel(-size)
    against, ahead = along * xp.exp(-size), exprel(-size, 2) * along
    behind = xp.where(size > 1, (1 - against) / xp.where(size > 1, size, 1), 1 - ahead)

    def to_left_node(a: Vector, b: Vector) -> Vector:
        return xp.pad(xp.where(rising, a, b) * joined, (0, 1))

    def to_right_node(a: Vector, b: Vector) -> Vector:
        return xp.pad(xp.where(rising, b, a) * joined, (1, 0))

    cell_mass = (2 * h / s**2 * ahead, 2 * h / s**2 * behind)
    left, moving = to_right_node(*cell_mass), xp.ones(len(u), bool)
    mass, alive = left + to_left_node(*cell_mass), moving
    for side, (end, kills, trap) in enumerate(zip((0, -1), mesh.kills, traps)):
        inward = (1 - 2 * side) * xp.diff(nodes)[end] / 4
        m_end, s_end, s_near = drift[2 * side - 4], noise[2 * side - 4], noise[2 * side - 3]
        decay = 2 * (xp.sign(inward) * m_end / s_end**2 - xp.log(s_near / s_end) / xp.abs(inward))
        at_end = np.isin(np.arange(len(u)), index.coarse[:, end])
        mass += at_end * 2 / s_end**2 / xp.where(decay > 0, decay, 1)
        moving &= ~(at_end & (kills | trap | ~(decay > 0)))
        alive &= ~(at_end & kills)
    up, down = (moving * flow(along / h, against / h) / mass for flow in (to_left_node, to_right_node))
    return Chain(mesh, u, up, down, mass, left / mass, alive)


def extrapolate(values: Array, settled: float = math.inf) -> tuple[Array, Array]:
    """The limit over the first axis as the step goes to zero, and an estimate of its error.

    Until the lower orders agree to within `settled`, the highest is given no credit for being better.
    """

    def limit(levels: tuple[int, ...]) -> Array:
        weights = [math.prod(k * k / (k * k - j * j) for j in levels if j != k) for k in levels]
        return values[-1] + sum(w * (v - values[-1]) for w, v in zip(weights[:-1], values[-len(levels) : -1]))

    best = limit(LEVELS)
    gap, before, step = frozen([abs(a - b) for a, b in itertools.pairwise([best, *map(limit, _SUBSETS), values[-1]])])
    tiny = np.finfo(gap.dtype).tiny
    # One gap can be small by chance, so it is also predicted from the two before it.
    gap = namespace(gap).maximum(gap, before * (before / (before + step + tiny)) / 2)
    # Where the drift dominates, the error is of first order. The gap is then 4% of the step, and 3% of the error.
    gap *= 1 + 30 * (gap / (gap + 0.026 * step + tiny)) ** 2
    return best, namespace(gap).maximum(gap, before * (before / (before + settled)))


def factorise(up: Vector, down: Vector, shift: Array) -> Array:
    """The pivots of shift − L."""
    return excesses(up, down, shift) + _column(up, shift)


def _column(values: Vector, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _shares(up: Matrix, down: Matrix, shift: Array) -> Array:
    """The row before's excess over its pivot. It and the rest of the pivot follow a product of 2 × 2 matrices."""

    def join(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        entries = [second[i] * first[j] + second[i + 1] * first[j + 2] for i in (0, 2) for j in (0, 1)]
        size = frozen(sum(map(abs, entries)))
        return tuple(entry / size for entry in entries)

    _, excess, _, rest = prefixes(join, (shift + down, shift, up + 0 * shift, up + 0 * shift))
    return jnp.concatenate([0 * shift[:1], (excess / (excess + rest))[:-1]])


def excesses(up: Array, down: Array, shift: Array) -> Array:
    """The pivots less `up`. Row sums are carried rather than diagonals, so nothing cancels."""
    if is_parallel():
        return shift + _column(down, shift) * _shares(
            *jnp.broadcast_arrays(_column(up, shift), _column(down, shift), shift)
        )

    def step(ratio: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        excess = row[2] + row[1] * ratio
        return excess / (excess + row[0]), excess

    return scan(step, jnp.zeros_like(shift[0]), (up, down, shift))[1]


def _sweep(factors: Array, terms: Array, reverse: bool) -> Array:
    if is_parallel():
        order, join = slice(None, None, -1 if reverse else 1), lambda a, b: (b[0] * a[0], b[1] + b[0] * a[1])
        return prefixes(join, (factors[order], terms[order]))[1][order]

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] + row[0] * previous
        return value, value

    return scan(step, jnp.zeros_like(terms[0]), (factors, terms), reverse=reverse)[1]


def solver(up: Array, down: Array, pivots: Array) -> Callable[[Array], Array]:
    """(shift − L)⁻¹, for arguments that broadcast against each other with the nodes first."""
    inverse = 1 / pivots
    forward, backward = down * inverse, up * inverse
    return lambda source: _sweep(backward, _sweep(forward, source * inverse, False), True)


@constants
def _radau() -> tuple[np.ndarray, ...]:
    """Stage times, then one of each conjugate pair of poles, with its weights for value and source."""
    times = (np.sort(legendre.legroots([0, 0, 0, -1, 1]).real) + 1) / 2
    powers = np.vander(times, 4, increasing=True)
    roots, vectors = np.linalg.eig(powers * times[:, None] / np.arange(1, 5) @ np.linalg.inv(powers))
    weights = 2 * vectors[-1][:, None] * np.linalg.inv(vectors)
    upper = roots.imag > 0
    return times, 1 / roots[upper], (weights.sum(axis=1) / roots)[upper], weights[upper]


def evolve(
    chain: Chain,
    values: Array,
    time: Real,
    steps: int,
    rate: Array = 0.0,
    source: Callable[[Array], Array] | None = None,
) -> Array:
    """Solve ∂v/∂τ = Lv − rate·v + source(τ) for `time`. `values` may have a second axis.

    Given enough steps, the coarsest level takes half as many. It has next to no weight in the limit,
    and so the estimated error covers the time step too.
    """
    times, poles, value_weights, source_weights = _radau()
    kind, fewer = jnp.result_type(values.dtype, jnp.complex64), -(-steps // 2) if steps >= 8 else steps
    counts = np.where(chain.layout.level == 0, fewer, steps).astype(values.dtype)
    h = time / counts
    shift = jnp.broadcast_to(rate * h, chain.u.shape)[:, None] + poles.astype(kind)
    up, down = chain.up * h, chain.down * h
    spread = (slice(None),) + (None,) * (values.ndim - 1)
    solve = solver(up[(*spread, None)], down[(*spread, None)], factorise(up, down, shift)[spread])

    def step(v: Array, k: Real) -> tuple[Array, None]:
        load = v[..., None] * value_weights.astype(kind)
        if source is not None:
            stages = jax.vmap(source, out_axes=-1)((jnp.minimum(k, counts - 1) + times.astype(v.dtype)[:, None]) * h)
            load += h[(*spread, None)] * jnp.sum(stages[..., None, :] * source_weights.astype(kind), axis=-1)
        return jnp.where(k < counts[spread], solve(load).real.sum(axis=-1), v), None

    return scan(step, values, np.arange(steps, dtype=values.dtype))[0]


def propagator(chain: Chain, time: float) -> Callable[[Array], Array]:
    """One step of the forward equation for the nodes' probabilities, on the host."""
    from scipy.linalg.lapack import zgttrf, zgttrs

    _, poles, weights, _ = _radau()
    up, down = chain.up * time + 0j, chain.down * time + 0j
    factors = [zgttrf(-up[:-1], pole + up + down, -down[1:])[:5] for pole in poles]
    return lambda p: sum(zgttrs(*each, weight * p)[0].real for each, weight in zip(factors, weights))


def saddle(chain: Chain, values: Vector, time: Real, u: Real) -> Vector:
    """For each level, the growth rate to take out of the solution so that it is accurate at u.

    It minimises e^(q·time) times the Laplace transform there. For a long horizon that is the principal
    eigenvalue, so a survival probability far below the smallest float keeps its relative accuracy.
    """
    chain, values, time = jax.lax.stop_gradient((chain, values, time))
    node = jnp.clip(jnp.searchsorted(chain.mesh.nodes, u), 1, len(chain.mesh.nodes) - 2)
    level, at = chain.layout.level, jnp.asarray(chain.layout.coarse)[:, node]
    up, down = chain.up * time, chain.down * time

    def bisect(bracket: tuple[Vector, Vector], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (bracket[0] + bracket[1]) / 2
        pivots = factorise(up, down, jnp.where(chain.alive, jnp.sinh(middle)[level], 1))
        solve = solver(up, down, pivots)
        transform = solve(values)
        valid = jax.ops.segment_min(pivots, level, len(LEVELS)) > 0
        rising = valid & (solve(transform)[at] <= transform[at])
        return (jnp.where(rising, bracket[0], middle), jnp.where(rising, middle, bracket[1])), None

    ends = jnp.ones(len(LEVELS), values.dtype)
    return jnp.minimum(jnp.sinh(scan(bisect, (-20 * ends, 2 * ends), None, 26)[0][1]) - 1, 0) / time
