"""Kolmogorov's forward equation with jumps, from one start of a scalar model.

The generator is a dense matrix on a grid in u, which is fine where the diffusion ends and as coarse elsewhere as
the sizes allow. Its exponential comes by squaring, so no number of jumps and no length of step is too large. The
paths that have not jumped are solved for beside the whole. The difference is smooth, and is accurate even where
the grid is too coarse for either.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._dynamics.averaging import averaged
from ..._dynamics.switches import cuts_of
from ..._models.coordinates import Moves, coefficients_at, dynamics_at
from ..._models.jumps import Jumps, NormalJumps, is_sound, jumps_at
from ..._models.signatures import has_jumps, uses
from ..._numerics.arrays import Array, Flag, Matrix, Real, Vector, frozen, product
from ..._numerics.chebyshev import gauss_rule
from ..._numerics.flow import fori_loop, jvp, scan
from ..._numerics.special import exprel
from ..._numerics.stretched import Axis, calculus, from_band, interpolate, stencil_at

_SMOOTH, _KINKED, _DIFFUSION = 0.6, 0.4, 1.2  # cells that a law of sizes, and the diffusion, must span to be resolved
JUMPED, WHOLE, LOWER, UPPER = range(4)  # the curves of a solution: two densities in u, and two tails
_STEPS = 8  # that follow the squarings
_CENTRED, _NARROWEST = 0.6, 4e-3  # cells: the reach of a law that is narrow about zero, and the graded rule's finest
_LEAST_TILT = 1e-4  # over the whole axis; it is divided by, and only spaces the nodes


class JumpGrid(NamedTuple):
    nodes: int
    margin: float = 1.0
    pieces: int = 1  # of the step, where anything depends on time

    def is_plain(self, law: Jumps) -> bool:
        """Whether the law is sampled at the nodes alone, which is best if it is smooth and they resolve it."""
        return law._smooth and self.nodes < 200

    @property
    def squarings(self) -> int:
        return 6 if self.nodes <= 64 else 10 if self.nodes <= 128 else 16

    @property
    def coarser(self) -> "JumpGrid":
        return JumpGrid(self.nodes * 3 // 4, self.margin * 0.87, self.pieces // 2 or 2)


class Scales(NamedTuple):
    """Of the move in u, by a linear model of x."""

    calm: Real  # the mean without jumps
    spread: Real  # and the standard deviation
    mean: Real  # with them
    memory: Real  # the time over which noise adds up


def _jumps_at(model: Any, x: Vector, t: Real, z: Array) -> Jumps:
    """For a diffusion, ones that never come."""
    return jumps_at(model, x, t, z) if has_jumps(model) else NormalJumps(0 * x[0], 0 * x[0], 1 + 0 * x[0])


def scales(model: Any, move: Moves) -> Scales:
    model, domain, x0, t, dt = averaged(model, move), model.domain, move.x0[0], move.t0 + move.dt / 2, move.dt
    both = lambda x: tuple(a.reshape(()) for a in coefficients_at(model, x[None], t, move.z))
    (mu, sigma), (slope, _) = jvp(both, (x0,), (jnp.ones_like(x0),))
    growth, law = jnp.minimum(slope * dt, 2), _jumps_at(model, move.x0, t, move.z)
    calm, mean = (x0 + push * dt * exprel(growth) for push in (mu, mu + law.rate * law._outline().mean))
    calm, mean = (jnp.where(domain.contains(x), x, x0) for x in (calm, mean))
    memory = dt * exprel(2 * growth)
    spread = jnp.sqrt((sigma**2 + both(calm)[1] ** 2) / 2 * memory) / domain._stretch(calm)
    spread = jnp.minimum(spread, 1) if any(domain._closed) else spread
    return Scales(domain._distance(calm, x0), spread, domain._distance(mean, x0), memory)


def span(model: Any, move: Moves, low: Real, high: Real, margin: float, entire: bool) -> tuple[Real, Real]:
    """The range of u that paths to the ends from low to high can cross, or with `entire` that any path can."""
    model = averaged(model, move)
    domain, x0, t, found = model.domain, move.x0[0], move.t0 + move.dt / 2, scales(model, move)
    held = 1 if entire else jnp.clip(1.5 - 1.5 * found.memory / move.dt, 0, 1)  # how much the drift can bring back
    inner = jnp.stack([low, high, 0 * low, found.calm, found.calm + held * (found.mean - found.calm)])

    def outward(u: Real, side: Real) -> Real:
        x = domain._shift(x0, u)
        law, sigma = _jumps_at(model, x[None], t, move.z), coefficients_at(model, x[None], t, move.z)[1][0, 0]
        outline, count = law._outline(), abs(law.rate) * found.memory
        extreme = jnp.maximum(jnp.where(side > 0, outline.high, -outline.low), 0) * (count > 0)
        reach = jnp.maximum(1.5 * jnp.sqrt(1.5 + count / 3), held * (3 + 2 * jnp.sqrt(count)))
        # Jumps that mostly go one way still have a tail on the other.
        tail = side * outline.mean + (3.5 + 3.5 * held) * jnp.sqrt(jnp.maximum(outline.square - outline.mean**2, 0))
        extreme = jnp.maximum(reach * extreme, tail * (count > 0) * law._smooth)
        size = jnp.hypot(*map(jnp.nan_to_num, ((4.5 + 3 * held) * sigma * jnp.sqrt(found.memory), extreme)))
        ratio, bend = margin * size / 4 / domain._stretch(x), side * domain._bend(x)
        return u + side * jnp.where(
            bend > 0, jnp.log1p(ratio), jnp.minimum(ratio, jnp.where(bend < 0, margin**2, np.inf))
        )

    step = lambda _, ends: jax.vmap(outward)(ends, np.array([-1, 1], x0.dtype))
    return tuple(fori_loop(0, 4, step, jnp.stack([inner.min(), inner.max()])))  # type: ignore[return-value]


class Solution(NamedTuple):
    axis: Axis
    curves: tuple[Array, ...]  # at the nodes
    doubts: tuple[Array, ...]  # relative errors that a coarser mesh would not show
    lost: Array  # the probability that left the grid

    def read(self, du: Real, curves: tuple[int, ...]) -> tuple[Vector, Vector]:
        """The values, and those of their absolute errors."""
        position, count = self.axis.place(du), len(self.curves[0])
        nodes, weights = stencil_at(position, count)
        values = interpolate(jnp.stack([self.curves[k][nodes] for k in curves]), weights)
        errors = jnp.stack([self.doubts[k] * abs(v) + self.lost * (k >= LOWER) for k, v in zip(curves, values)])
        return values, frozen(jnp.where((position >= 0) & (position <= count - 1), errors, np.inf))


def _grid(
    model: Any, move: Moves, low: Real, high: Real, mesh: JumpGrid, entire: bool
) -> tuple[Axis, Vector, Flag, Flag]:
    """The axis and its nodes, and whether they resolve the sizes and the diffusion."""
    domain, found = model.domain, scales(model := averaged(model, move), move)
    first, last = span(model, move, low, high, mesh.margin, entire)

    def sizes(u: Real) -> tuple[Real, Real]:
        x = domain._shift(move.x0[0], u)
        outline = _jumps_at(model, x[None], move.t0 + move.dt / 2, move.z)._outline()
        return outline.width / domain._stretch(x), jnp.maximum(outline.high, -outline.low) / domain._stretch(x)

    law = _jumps_at(model, move.x0, move.t0, move.z)
    smooth = mesh.is_plain(law)
    points = jnp.stack([first, last, 0 * first, low, high])
    widths, extremes = jax.vmap(sizes)(points)
    widths = jnp.where(widths > 0, widths, widths[2]) if has_jumps(model) else jnp.full_like(widths, found.spread / 2)
    paces = 1 / jnp.maximum(0.6 * widths[:2], (last - first) / (1e4 if law._smooth else 2 * mesh.nodes / 3))
    tilt = jnp.log(paces[1] / paces[0]) / (last - first)
    tilt = jnp.where(abs(tilt) * (last - first) > _LEAST_TILT, tilt, _LEAST_TILT / (last - first))
    core = jnp.hypot(3 * found.spread, found.calm / 2)
    # Smooth sizes leave no trace of the diffusion's scale in the paths that have jumped.
    core = jnp.maximum(core, 2 * widths[2]) if law._smooth and not entire else core
    near = 0 * core + (12 if entire else 6)
    axis, nodes = Axis(found.calm, core, near, paces[0] * jnp.exp(-tilt * first), tilt).spanning(
        first, last, mesh.nodes
    )
    cells = widths * axis.slope(points)
    # The graded rule resolves a law that is narrow about zero.
    centred = (law._peaked | (extremes * axis.slope(points) < _CENTRED)) & (cells > _NARROWEST)
    sized = ((cells > _SMOOTH) if smooth else (cells > _KINKED) | centred)[2:].all() | (not has_jumps(model))
    return axis, nodes, sized, axis.slope(found.calm) * found.spread > _DIFFUSION


def _generators(model: Any, move: Moves, axis: Axis, nodes: Vector, share: Real, mesh: JumpGrid) -> tuple[Array, ...]:
    """Those of the calm paths and of the jumps, times the step, with a row for each source, and each row's doubt."""
    domain, x0, t, rule = model.domain, move.x0[0], move.t0 + share * move.dt, calculus(len(nodes))
    plain = mesh.is_plain(_jumps_at(model, move.x0, t, move.z))
    shared, own = (nodes, nodes[:, None][:, :0]) if plain else (axis.in_cells(nodes), axis.beside(nodes))

    def local(model: Any, x: Real) -> tuple[Real, Real, Any]:
        drift, noise = dynamics_at(model, x[None], t, move.z)
        return drift[0] * move.dt, noise[0, 0] ** 2 * move.dt, _jumps_at(model, x[None], t, move.z)

    def row(u: Real, near: Vector) -> tuple[Array, ...]:
        # Far from the data a model may make no sense. Its start stands in there, and what goes there counts as error.
        drift, variance, held = local(frozen(model), x := domain._shift(x0, u))
        sound = jnp.isfinite(frozen(drift + variance + held.rate))
        drift, variance, law = local(model, jnp.where(sound, x, x0))

        def kernel(targets: Vector) -> Vector:
            arrivals = domain._shift(x0, targets)
            sizes = arrivals - x if any(domain._closed) else targets - u
            return law._densities(sizes) * (domain._stretch(arrivals) / axis.slope(targets))

        sound &= not has_jumps(model) or is_sound(model, held, x[None])
        return drift, variance, law.rate * move.dt, kernel(shared), near if plain else kernel(near), sound

    drift, variance, rate, kernel, near, sound = jax.vmap(row)(nodes, own)
    if not plain:
        kernel = product(kernel * rule.apart, rule.projection) + from_band(product(near, rule.graded))
    most = 2.0 * _STEPS * 2**mesh.squarings
    slope = axis.slope(nodes)
    drift, variance = drift * slope + variance * axis.bend(nodes) / 2, variance * slope**2
    pace = frozen(jnp.minimum(most / (3.5 * variance + 1.9 * abs(drift)), 1))  # slowed where it would be unstable
    calm = (pace * drift)[:, None] * rule.first.astype(x0.dtype) + (pace * variance / 2)[:, None] * rule.second.astype(
        x0.dtype
    )
    return (
        calm - jnp.diag(rate),
        rate[:, None] * kernel,
        1 - pace * sound,
    )


def _evolved(masses: Vector, generator: Matrix, squarings: int) -> Vector:
    """The exponential is held less the identity, which keeps its digits."""
    square = product(short := generator / (_STEPS * 2**squarings), short)
    change = short + square / 2 + product(square, short / 6 + square / 24)
    change = fori_loop(0, squarings, lambda _, change: 2 * change + product(change, change), change)
    return fori_loop(0, _STEPS, lambda _, masses: masses + product(masses, change), masses)


def solve(model: Any, move: Moves, low: Real, high: Real, mesh: JumpGrid, entire: bool) -> Solution:
    """For ends in u from low to high. The tails take `entire`, a grid that holds all the probability."""
    axis, nodes, sized, resolved = _grid(*frozen((model, move, low, high)), mesh, entire)
    index, weights = stencil_at(axis.place(0 * nodes[0]), len(nodes))
    start, dtype = jnp.zeros_like(nodes).at[index].add(weights), nodes.dtype
    at = lambda share: _generators(model, move, axis, nodes, share, mesh)

    def advance(state: tuple[Array, ...], matrices: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        calm, jumps, false = matrices
        whole = _evolved(state[1], calm + jumps, mesh.squarings)
        doubt = state[2] + jnp.sum(frozen(abs(whole) + abs(state[1])) * false)
        return (_evolved(state[0], calm, mesh.squarings), whole, doubt), None

    def piece(state: tuple[Array, ...], ends: tuple[Real, Real]) -> tuple[tuple[Array, ...], None]:
        """The commutator-free Magnus scheme of order 4 (Blanes and Moan, 2006)."""
        calm, jumps, false = jax.vmap(at)(ends[0] + (ends[1] - ends[0]) * gauss_rule(2).nodes.astype(dtype))
        blend = lambda a: (a.sum(axis=0) / 4 + (a - a[::-1]) / 12**0.5) * (ends[1] - ends[0])
        return scan(advance, state, (blend(calm), blend(jumps), false))

    state: Any = start, start, jnp.zeros((), dtype)
    if uses(model, "t"):
        cuts = cuts_of(model, move.t0, move.dt, move.z, mesh.pieces - 1, jumps=True)
        edges, sized = cuts.grid(mesh.pieces), sized & cuts.complete
        calm, whole, doubt = scan(jax.checkpoint(piece), state, (edges[:-1], edges[1:]))[0]
    else:
        calm, whole, doubt = advance(state, at(jnp.zeros((), dtype)))[0]
    cells, slope = product(calculus(len(nodes)).cells, whole), axis.slope(nodes)
    lower, upper = jnp.r_[0, jnp.cumsum(cells)] + whole[0] / 2, jnp.r_[jnp.cumsum(cells[::-1])[::-1], 0] + whole[-1] / 2
    doubts = [jnp.where(sized & (resolved | (k == JUMPED)), doubt, 1e6) for k in range(4)]
    lost = jnp.maximum(frozen(abs(1 - whole.sum())) - 1e-6, 0)
    return Solution(axis, ((whole - calm) * slope, whole * slope, lower, upper), tuple(doubts), lost)
