"""A model's generator on a mesh: what the Kolmogorov density, pricing and conditioning all solve on."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion, OnHost, sample
from .._models.domains import REAL
from .._numerics.arrays import Array, frozen, namespace
from .._numerics.chain import Chain, build_chain, extrapolate
from .._numerics.chebyshev import gauss_rule
from .._numerics.mesh import Mesh, Span, build_mesh, stencil

_BATCH = 32


class Generator:
    """Works in the domain's coordinate, measured from the first of `points`.

    `points` must lie on the mesh. `lower` and `upper` are barriers that kill, or None. A finite end
    of the domain that the process can reach reflects it, unless the drift vanishes there.
    """

    def __init__(
        self,
        model: Diffusion | OnHost,
        points: Array,
        horizon: Array,
        *,
        lower: Array | None = None,
        upper: Array | None = None,
        shortest: Array | None = None,
        deviations: float = 7.0,
    ) -> None:
        self.model, self._centre = model, frozen(points.ravel()[0])
        u, domain = self.coordinate(points), model.domain
        # Next to a boundary other than zero, x runs out of digits.
        digits = -math.log(jnp.finfo(u.dtype).eps) - 6
        ends = (domain.lower, domain.upper)
        limits = [None if domain == REAL else 2 * digits if end == 0 or math.isinf(end) else digits - 6 for end in ends]
        self._barriers = (
            None if lower is None else self.coordinate(lower),
            None if upper is None else self.coordinate(upper),
        )
        shortest = horizon if shortest is None else shortest
        self._span = Span(u.min(), u.max(), horizon, shortest, (limits[0], limits[1]), self._barriers, deviations)

    def coordinate(self, x: Array) -> Array:
        return self.model.domain._distance(x, self._centre)

    def state(self, u: Array) -> Array:
        return self.model.domain._shift(self._centre, u)

    def local(self, u: Array) -> tuple[Array, Array]:
        x, domain = self.state(u), self.model.domain
        mu, sigma = sample(self.model, x)
        s = sigma / domain._stretch(x)
        return mu / domain._stretch(x) - s**2 * domain._bend(x) / 2, s

    def mesh(self, cells: int, anchors: Array = ()) -> Mesh:
        """`anchors` are coordinates that get a node each."""
        still = copy.copy(self)  # so that autodiff does not trace the search for nodes at all
        still.model = frozen(self.model)
        return build_mesh(still.local, self._span, cells, anchors)

    def chain(self, cells: int, anchors: Array = ()) -> Chain:
        mesh, traps = self.mesh(cells, anchors), []
        for end, inward, closed in zip(mesh.nodes[np.array([0, -1])], (1, -1), self.model.domain._closed):
            here, near = abs(sample(self.model, self.state(namespace(end).stack([end, end + inward])))[0])
            traps.append(closed & (here <= 0.8 * near) & (self.local(end)[1] ** 2 * self._span.horizon > 1e4))
        return build_chain(self.local, mesh, (traps[0], traps[1]))

    def clearance(self, mesh: Mesh, u: Array) -> Array:
        """A smooth factor that vanishes linearly at the barriers, as a killed solution does."""
        factor = jnp.ones_like(u)
        for barrier, kills, side in zip(self._barriers, mesh.kills, (1, -1)):
            if barrier is not None:
                factor *= jnp.where(kills, side * (u - barrier), 1)
        return factor

    def read(self, chain: Chain, values: Array, x: Array) -> tuple[Array, Array]:
        """A solution at x, and an estimate of its error."""
        nodes, u = chain.mesh.nodes, self.coordinate(x)
        # Beyond a truncated end the chain takes the solution to be flat.
        u = jnp.where((u < nodes[1]) & ~chain.mesh.kills[0], nodes[1], u)
        index, weights = stencil(nodes[1:-1], jnp.where((u > nodes[-2]) & ~chain.mesh.kills[1], nodes[-2], u))
        return extrapolate(jnp.sum(chain.on_mesh(values)[:, index] * weights, axis=-1))

    def read_log(self, chain: Chain, values: Array, x: Array, log_scale: Array = 0.0) -> tuple[Array, Array]:
        """The logarithm of a positive solution at one x. `log_scale` is added to each level's."""
        u, inner = self.coordinate(x), chain.mesh.nodes[1:-1]
        index, weights = stencil(inner, u)
        logs = jnp.log(chain.on_mesh(values)[:, index] / self.clearance(chain.mesh, inner[index]))
        log, error = extrapolate(logs[:, 0] + jnp.sum((logs - logs[:, :1]) * weights, axis=-1) + log_scale)
        return log + jnp.log(self.clearance(chain.mesh, u)), error


def lamperti_distance(model: Diffusion, x: Array, x0: Array) -> Array:
    """∫dx/σ from x0 to x."""
    rule, domain = gauss_rule(24), model.domain
    move = domain._distance(x, x0)
    points = domain._shift(jnp.asarray(x0)[..., None], move[..., None] * rule.nodes.astype(move.dtype))
    pace = domain._stretch(points) / sample(model, points)[1]
    return move * jnp.sum(pace * rule.weights.astype(move.dtype), axis=-1)


def each(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a solver for scalars to broadcast arrays, a batch at a time to bound the memory."""
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    shape, count = arrays[0].shape, arrays[0].size
    table = jnp.stack([a.ravel() for a in arrays])
    if count == 1:
        results = function(*table[:, 0])
    elif count <= _BATCH:
        results = jax.vmap(function)(*table)
    else:
        batches = jnp.pad(table, ((0, 0), (0, -count % _BATCH)), mode="edge").reshape(len(arrays), -1, _BATCH)
        results = jax.lax.map(jax.checkpoint(lambda batch: jax.vmap(function)(*batch)), batches.swapaxes(0, 1))
    return jax.tree.map(lambda a: a.ravel()[:count].reshape(shape), results)
