"""Where to put the nodes of the discretised generator.

A process is given by `local(u)`, which returns its drift and diffusion in the mesh's coordinate.
Distances are judged in y = ∫du/s, where the diffusion is 1 and the drift is f. The arrays may be
NumPy's or JAX's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .arrays import Array, Real, Vector, frozen, namespace

Local = Callable[[Array], tuple[Array, Array]]
_SIDE, _CORE = 192, 96  # trial points on each side of the interval of interest, and within it
_AT_BOUNDARY = {
    4: 1e4,
    8: 1e5,
}  # by a float's bytes, the s√T beyond which what is left of the domain is crossed in no time
STENCIL = 8  # nodes of an interpolation, whose order is that of the extrapolated chain
_SAME_NODE = 1e-9  # the share of a cell within which two anchors are one
_DISTINCT = 1e3  # roundings between trial points, for their difference to give a slope to three digits


class Span(NamedTuple):
    """What a mesh must cover."""

    low: Real  # the interval of interest
    high: Real
    horizon: Real
    shortest: Real  # the shortest time that must be resolved at the barriers and foci
    limits: tuple[float | None, float | None]  # how far u may go each way; None if it has no scale of its own
    barriers: tuple[Array | None, Array | None] = (None, None)
    deviations: Real = 7.0  # how far beyond the interval to reach


class Mesh(NamedTuple):
    nodes: Float[Array, " node"]
    kills: tuple[Array, Array]  # whether each end is a barrier, rather than a truncation


def build_mesh(local: Local, span: Span, cells: int, anchors: Array = ()) -> Mesh:
    """Nodes that equidistribute the solution's variation, with one on each anchor in range.

    Only the anchors and barriers are differentiable: the solution does not depend on the others.
    """
    xp = namespace(span.low)
    anchors = xp.asarray(anchors, span.low.dtype)
    nodes, kills = frozen(_equidistribute(local, frozen(span), cells, frozen(anchors)))
    for end, barrier, reached in zip((0, cells), span.barriers, kills):
        if barrier is not None:
            nodes = xp.where((np.arange(cells + 1) == end) & reached, barrier, nodes)
    taken = np.isin(np.arange(cells + 1), (0, cells))
    for anchor in anchors:
        # The nearer free neighbour moves, so the nodes stay in order.
        above = xp.clip(xp.searchsorted(nodes, anchor), 1, cells)
        pair = xp.stack([above - 1, above])
        gaps = xp.abs(nodes[pair] - anchor)
        cost = xp.where(xp.asarray(taken)[pair], xp.inf, gaps)
        repeated = xp.any(xp.asarray(taken)[pair] & (gaps <= _SAME_NODE * gaps.sum()) & (pair > 0) & (pair < cells))
        movable = (anchor > nodes[0]) & (anchor < nodes[-1]) & xp.isfinite(cost.min()) & ~repeated
        moved = (np.arange(cells + 1) == pair[xp.argmin(cost)]) & movable
        nodes, taken = xp.where(moved, anchor, nodes), taken | moved
    return Mesh(nodes, kills)


def _equidistribute(local: Local, span: Span, cells: int, foci: Vector) -> tuple[Vector, tuple[Array, Array]]:
    xp = namespace(span.low)
    dtype, root = span.low.dtype, xp.sqrt(span.horizon)
    core = span.low + (span.high - span.low) * ((1 - np.cos(np.linspace(0, np.pi, _CORE))) / 2).astype(dtype)
    u = xp.concatenate([span.low - _offsets(local, span, 0)[::-1], core, span.high + _offsets(local, span, 1)])
    m, s = local(u)
    du, rise = xp.diff(u), xp.diff(xp.log(s))
    speed = xp.sqrt(s[1:]) * xp.sqrt(s[:-1])
    dy = du / speed
    slope = xp.where(du > _DISTINCT * xp.finfo(dtype).eps * xp.minimum(speed * root, 1), rise / dy, 0)
    f = (m[1:] / s[1:] + m[:-1] / s[:-1] - slope) / 2
    calmest = xp.nanmin(xp.where(dy > 0, f**2, xp.nan))

    progress = []  # towards each end, where it is 1
    for side, part in ((-1, slice(_SIDE - 1, None, -1)), (1, slice(-_SIDE, None))):
        outward, step = side * f[part], dy[part]
        deviations = span.deviations if span.barriers[side > 0] is None else xp.maximum(span.deviations, 7)
        travelled = xp.cumsum(step / (xp.maximum(outward, 0) + deviations / root)) / span.horizon
        climbed = xp.cumsum(2 * step * xp.sqrt(xp.maximum(xp.minimum(outward, 0) ** 2 - calmest, 0)))
        share = xp.maximum(travelled, xp.sqrt(climbed / (xp.maximum(deviations, 5) ** 2 / 2 + 8)))
        if span.limits[side > 0] is not None and span.barriers[side > 0] is None:
            share = xp.where(speed[part] * root > _AT_BOUNDARY[dtype.itemsize], 1, share)
        share = xp.where(xp.isfinite(share), share, xp.inf)
        share = np.maximum.accumulate(share) if xp is np else jax.lax.cummax(share)
        # The cell that crosses the end still counts, unless the model is undefined in it.
        progress.append(xp.where(xp.isfinite(share), xp.r_[share[:1] * 0, share[:-1]], 1))
    along = xp.concatenate([progress[0][::-1], xp.zeros(_CORE - 1, dtype), progress[1]])
    inside = along < 1
    kills = tuple(inside[end] & (barrier is not None) for end, barrier in zip((0, -1), span.barriers))

    dy, f = xp.where(inside, dy, 0), xp.where(inside, f, 0)
    y = xp.r_[dy[:1] * 0, xp.cumsum(dy)]
    change = xp.abs(xp.diff(m / s))
    weight = dy / root + xp.sqrt(change * dy) + 0.5 * xp.abs(rise) + (0.2 * du if span.limits[0] else 0)
    weight = weight / (1 + 2 * along**2)
    # Paths that survive by running against the drift need short cells all the way out.
    weight += xp.where(kills[0] | kills[1], xp.sqrt(calmest) * dy / 2, 0)
    centres: list[tuple[Array, ...]] = [
        (xp.interp(focus, u, y), (focus > u[0]) & (focus < u[-1]), 0.0) for focus in foci
    ]
    centres += [(y[end], kill, xp.abs(f[end])) for end, kill in zip((0, -1), kills)]
    strength = xp.maximum(xp.sum(xp.where(inside, weight, 0)) / 12, 1)
    for centre, active, drift in centres:
        width = 1 / (1 / xp.sqrt(span.shortest) + 2 * drift)
        weight += xp.where(active, strength * xp.diff(xp.arcsinh((y - centre) / width)), 0)
    total = xp.r_[dy[:1] * 0, xp.cumsum(xp.where(inside, weight, 0))]
    first, last = u[xp.argmax(inside)], u[len(inside) - xp.argmax(inside[::-1])]
    inner = xp.interp(total[-1] * np.linspace(0, 1, cells + 1, dtype=dtype)[1:-1], total, u)
    return xp.r_[first, inner, last], (kills[0], kills[1])


def _offsets(local: Local, span: Span, side: int) -> Vector:
    """Trial distances from one end of the interval of interest, growing geometrically."""
    edge, barrier, limit = (span.low, span.high)[side], span.barriers[side], span.limits[side]
    xp, (m, s) = namespace(edge), local(edge)
    first = 0.03 * xp.minimum(s * xp.sqrt(span.shortest), xp.minimum(s**2 / xp.abs(m), 1 if limit else xp.inf))
    farthest = limit or 1e4 * (s * xp.sqrt(span.horizon) + xp.abs(m) * span.horizon)
    if barrier is not None:
        farthest = xp.abs(barrier - edge)
    return first * xp.sinh(xp.arcsinh(farthest / first) * np.linspace(0, 1, _SIDE + 1, dtype=edge.dtype)[1:])


def stencil(nodes: Vector, at: Array, size: int = STENCIL) -> tuple[Array, Array]:
    """Indices and Lagrange weights, on a new last axis, that interpolate among the nodes."""
    xp = namespace(nodes, at)
    start = xp.clip(xp.searchsorted(nodes, at) - size // 2, 0, len(nodes) - size)
    index = start[..., None] + np.arange(size)
    return index, lagrange(nodes[index], at)


def lagrange(near: Array, at: Array) -> Array:
    """The weight of each node on the last axis."""
    xp, size = namespace(near, at), near.shape[-1]
    same = np.eye(size, dtype=bool)
    ratios = (at[..., None, None] - near[..., None, :]) / xp.where(same, 1, near[..., :, None] - near[..., None, :])
    factors = xp.where(same, 1, ratios)
    return math.prod(factors[..., k] for k in range(size))
