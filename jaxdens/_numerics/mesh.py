"""Where to put the nodes of the discretised generator.

A process is given by `local(u)`, which returns its drift and diffusion in the mesh's coordinate.
Distances are judged in y = ∫du/s, where the diffusion is 1 and the drift is f.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, frozen

Local = Callable[[Array], tuple[Array, Array]]
_SIDE, _CORE = 192, 96
_AT_BOUNDARY = 1e4  # s√T beyond which what is left of the domain is crossed in no time
STENCIL = 8


class Span(NamedTuple):
    """What a mesh must cover."""

    low: Array  # the interval of interest
    high: Array
    horizon: Array
    shortest: Array  # the shortest time that must be resolved at the barriers and foci
    limits: tuple[float | None, float | None]  # how far u may go each way; None if it has no scale of its own
    barriers: tuple[Array | None, Array | None] = (None, None)
    deviations: float = 7.0  # how far beyond the interval to reach


class Mesh(NamedTuple):
    nodes: Array
    kills: tuple[Array, Array]  # whether each end is a barrier, rather than a truncation


def build_mesh(local: Local, span: Span, cells: int, anchors: Array = ()) -> Mesh:
    """Nodes that equidistribute the solution's variation, with one on each anchor in range.

    Only the anchors and barriers are differentiable: the solution does not depend on the others.
    """
    anchors = jnp.asarray(anchors, span.low.dtype)
    nodes, kills = jax.lax.stop_gradient(_equidistribute(local, frozen(span), cells, jax.lax.stop_gradient(anchors)))
    for end, barrier, reached in zip((0, -1), span.barriers, kills):
        if barrier is not None:
            nodes = nodes.at[end].set(jnp.where(reached, barrier, nodes[end]))
    taken = np.isin(np.arange(cells + 1), (0, cells))
    for anchor in anchors:
        # The nearer free neighbour moves, so the nodes stay in order.
        above = jnp.clip(jnp.searchsorted(nodes, anchor), 1, cells)
        pair = jnp.stack([above - 1, above])
        gaps = jnp.abs(nodes[pair] - anchor)
        cost = jnp.where(jnp.asarray(taken)[pair], jnp.inf, gaps)
        repeated = jnp.any(jnp.asarray(taken)[pair] & (gaps <= 1e-9 * gaps.sum()) & (pair > 0) & (pair < cells))
        movable = (anchor > nodes[0]) & (anchor < nodes[-1]) & jnp.isfinite(cost.min()) & ~repeated
        moved = (np.arange(cells + 1) == pair[jnp.argmin(cost)]) & movable
        nodes, taken = jnp.where(moved, anchor, nodes), taken | moved
    return Mesh(nodes, kills)


def _equidistribute(local: Local, span: Span, cells: int, foci: Array) -> tuple[Array, tuple[Array, Array]]:
    dtype, root = span.low.dtype, jnp.sqrt(span.horizon)
    core = span.low + (span.high - span.low) * ((1 - np.cos(np.linspace(0, np.pi, _CORE))) / 2).astype(dtype)
    u = jnp.concatenate([span.low - _offsets(local, span, 0)[::-1], core, span.high + _offsets(local, span, 1)])
    m, s = local(u)
    du, rise = jnp.diff(u), jnp.diff(jnp.log(s))
    speed = jnp.sqrt(s[1:]) * jnp.sqrt(s[:-1])
    dy = du / speed
    slope = jnp.where(du > 1e3 * jnp.finfo(dtype).eps * jnp.minimum(speed * root, 1), rise / dy, 0)
    f = (m[1:] / s[1:] + m[:-1] / s[:-1] - slope) / 2
    calmest = jnp.nanmin(jnp.where(dy > 0, f**2, jnp.nan))

    progress = []  # towards each end, where it is 1
    for side, part in ((-1, slice(_SIDE - 1, None, -1)), (1, slice(-_SIDE, None))):
        outward, step = side * f[part], dy[part]
        deviations = span.deviations if span.barriers[side > 0] is None else max(span.deviations, 7)
        travelled = jnp.cumsum(step / (jnp.maximum(outward, 0) + deviations / root)) / span.horizon
        climbed = jnp.cumsum(2 * step * jnp.sqrt(jnp.maximum(jnp.minimum(outward, 0) ** 2 - calmest, 0)))
        share = jnp.maximum(travelled, jnp.sqrt(climbed / (max(deviations, 5) ** 2 / 2 + 8)))
        if span.limits[side > 0] is not None and span.barriers[side > 0] is None:
            share = jnp.where(speed[part] * root > _AT_BOUNDARY, 1, share)
        share = jax.lax.cummax(jnp.where(jnp.isfinite(share), share, jnp.inf))
        # The cell that crosses the end still counts, unless the model is undefined in it.
        progress.append(jnp.where(jnp.isfinite(share), jnp.r_[share[:1] * 0, share[:-1]], 1))
    along = jnp.concatenate([progress[0][::-1], jnp.zeros(_CORE - 1, dtype), progress[1]])
    inside = along < 1
    kills = tuple(inside[end] & (barrier is not None) for end, barrier in zip((0, -1), span.barriers))

    dy, f = jnp.where(inside, dy, 0), jnp.where(inside, f, 0)
    y = jnp.r_[dy[:1] * 0, jnp.cumsum(dy)]
    change = jnp.abs(jnp.diff(m / s))
    weight = dy / root + jnp.sqrt(change * dy) + 0.5 * jnp.abs(rise) + (0.2 * du if span.limits[0] else 0)
    weight = weight / (1 + 2 * along**2)
    # Paths that survive by running against the drift need short cells all the way out.
    weight += jnp.where(kills[0] | kills[1], jnp.sqrt(calmest) * dy / 2, 0)
    centres: list[tuple[Array, ...]] = [
        (jnp.interp(focus, u, y), (focus > u[0]) & (focus < u[-1]), 0.0) for focus in foci
    ]
    centres += [(y[end], kill, jnp.abs(f[end])) for end, kill in zip((0, -1), kills)]
    strength = jnp.maximum(jnp.sum(jnp.where(inside, weight, 0)) / 12, 1)
    for centre, active, drift in centres:
        width = 1 / (1 / jnp.sqrt(span.shortest) + 2 * drift)
        weight += jnp.where(active, strength * jnp.diff(jnp.arcsinh((y - centre) / width)), 0)
    total = jnp.r_[dy[:1] * 0, jnp.cumsum(jnp.where(inside, weight, 0))]
    first, last = u[jnp.argmax(inside)], u[len(inside) - jnp.argmax(inside[::-1])]
    inner = jnp.interp(total[-1] * np.linspace(0, 1, cells + 1, dtype=dtype)[1:-1], total, u)
    return jnp.r_[first, inner, last], (kills[0], kills[1])


def _offsets(local: Local, span: Span, side: int) -> Array:
    """Trial distances from one end of the interval of interest, growing geometrically."""
    edge, barrier, limit = (span.low, span.high)[side], span.barriers[side], span.limits[side]
    m, s = local(edge)
    first = 0.03 * jnp.minimum(s * jnp.sqrt(span.shortest), jnp.minimum(s**2 / jnp.abs(m), 1 if limit else jnp.inf))
    farthest = limit or 1e4 * (s * jnp.sqrt(span.horizon) + jnp.abs(m) * span.horizon)
    if barrier is not None:
        farthest = jnp.abs(barrier - edge)
    return first * jnp.sinh(jnp.arcsinh(farthest / first) * np.linspace(0, 1, _SIDE + 1, dtype=edge.dtype)[1:])


def stencil(nodes: Array, at: Array, size: int = STENCIL) -> tuple[Array, Array]:
    """Indices and Lagrange weights, on a new last axis, that interpolate among the nodes."""
    start = jnp.clip(jnp.searchsorted(nodes, at) - size // 2, 0, len(nodes) - size)
    index = start[..., None] + np.arange(size)
    near, same = nodes[index], np.eye(size, dtype=bool)
    ratios = (at[..., None, None] - near[..., None, :]) / jnp.where(same, 1, near[..., :, None] - near[..., None, :])
    factors = jnp.where(same, 1, ratios)
    return index, math.prod(factors[..., k] for k in range(size))
