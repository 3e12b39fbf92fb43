"""A model's generator on a mesh: what the Kolmogorov density, pricing and conditioning all solve on."""

import copy
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion, OnHost, sample
from .._models.domains import REAL
from .._numerics.arrays import Array, Flag, Real, Vector, frozen, namespace
from .._numerics.chain import Chain, build_chain, extrapolate
from .._numerics.chebyshev import gauss_rule
from .._numerics.frame import Frame, follow
from .._numerics.mesh import Mesh, Span, build_mesh, lagrange, stencil

_SETTLED = 1e-4  # in a logarithm
VANISHING = 0.8  # μ at an end over μ further in, below which it is taken to fall to zero at the boundary
_WILD = 1e4  # the variance of the coordinate over the horizon, above which noise alone reaches the boundary
_AT_LIMIT = 0.99  # the share of its limit at which a mesh was stopped by it, less rounding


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
        deviations: Real = 7.0,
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
        stretch = domain._stretch(x)
        unit = frozen(1 / stretch)  # a quotient's derivative divides by the square, which could underflow
        s = sigma * unit / (stretch * unit)
        return mu * unit / (stretch * unit) - s**2 * domain._bend(x) / 2, s

    def mesh(self, cells: int, anchors: Array = ()) -> Mesh:
        """`anchors` are coordinates that get a node each."""
        still = copy.copy(self)  # so that autodiff does not trace the search for nodes at all
        still.model = frozen(self.model)
        return build_mesh(still.local, self._span, cells, anchors)

    def chain(self, cells: int, anchors: Array = ()) -> Chain:
        mesh = self.mesh(cells, anchors)
        return build_chain(self.local, mesh, self.traps(mesh))

    def traps(self, mesh: Mesh) -> tuple[Flag, Flag]:
        """Whether each end stands for a boundary that absorbs."""
        traps = []
        for end, inward, closed in zip(mesh.nodes[np.array([0, -1])], (1, -1), self.model.domain._closed):
            here, near = abs(sample(self.model, self.state(namespace(end).stack([end, end + inward])))[0])
            traps.append(closed & (here <= VANISHING * near) & (self.local(end)[1] ** 2 * self._span.horizon > _WILD))
        return traps[0], traps[1]

    def follow(self, x0: Real, time: Real, rate: Any = None, income: Any = None, quick: bool = False) -> Frame:
        """The law after `time` from x0, in a moving frame."""
        grain = frozen(abs(x0) / self.model.domain._stretch(x0))
        return follow(self.local, self.coordinate(x0), time, grain, rate, income, quick)

    def clearance(self, mesh: Mesh, u: Array) -> Array:
        """A smooth factor that vanishes linearly at the barriers, as a killed solution does."""
        factor = jnp.ones_like(u)
        for barrier, kills, side in zip(self._barriers, mesh.kills, (1, -1)):
            if barrier is not None:
                factor *= jnp.where(kills, side * (u - barrier), 1)
        return factor

    def read(self, chain: Chain, values: Vector, x: Array) -> tuple[Array, Array]:
        """A solution at x, and an estimate of its error."""
        nodes, u, levels = chain.mesh.nodes, self.coordinate(x), chain.on_mesh(values)
        # Beyond a truncated end the chain takes the solution to be flat.
        held = jnp.where((u < nodes[1]) & ~chain.mesh.kills[0], nodes[1], u)
        held = jnp.where((u > nodes[-2]) & ~chain.mesh.kills[1], nodes[-2], held)
        index, weights = stencil(nodes[1:-1], held)
        value, error = extrapolate(jnp.sum(levels[:, index] * weights, axis=-1))
        return value, error * self._suspicion(chain) + _interpolation_error(
            nodes[1:-1][index], levels[-1, index], weights, u
        )

    def read_log(self, chain: Chain, values: Vector, x: Real, log_scale: Array = 0.0) -> tuple[Real, Real]:
        """The logarithm of a positive solution at one x. `log_scale` is added to each level's."""
        u, inner = self.coordinate(x), chain.mesh.nodes[1:-1]
        index, weights = stencil(inner, u)
        ratios = chain.on_mesh(values)[:, index] / self.clearance(chain.mesh, inner[index])
        positive = (ratios > jnp.finfo(ratios.dtype).tiny ** 0.9).all()  # with digits to spare above underflow
        logs = jnp.log(jnp.where(positive, ratios, 1))
        log, error = extrapolate(logs[:, 0] + jnp.sum((logs - logs[:, :1]) * weights, axis=-1) + log_scale, _SETTLED)
        error = error * self._suspicion(chain) + _interpolation_error(inner[index], logs[-1], weights, u)
        log += jnp.log(self.clearance(chain.mesh, u)) + jnp.where(positive, 0, jnp.nan)
        return log, jnp.where(positive, error + self.cut_off(chain.mesh), jnp.inf)

    def _suspicion(self, chain: Chain) -> Real:
        """Levels that all smear a front beyond recognition agree with each other, so their gap says too little."""
        return 1 + 1e3 * frozen(jnp.minimum(chain.unresolved_time() / self._span.horizon, 1)) ** 2

    def cut_off(self, mesh: Mesh) -> Real:
        """Roughly the chance of reaching an end at which floating point, not the process, stopped the mesh."""
        span, ends = self._span, mesh.nodes[np.array([0, -1])]
        if None in span.limits or any(barrier is not None for barrier in span.barriers):
            return 0.0
        xp = namespace(ends)
        edges, limits = xp.stack([span.low, span.high]), np.array(span.limits, ends.dtype)
        near, far = self.local(xp.stack([edges, ends]))[1]
        stopped = (abs(ends - edges) > _AT_LIMIT * limits) & (far < 2 * near)
        return frozen(xp.sum(stopped * xp.exp(-((limits / far) ** 2) / (2 * span.horizon))))


def _interpolation_error(nodes: Array, values: Array, weights: Array, u: Array) -> Array:
    """The gap to a polynomial through one node fewer: the farthest from u is left out."""
    nodes, values, weights, u = frozen((nodes, values - values[..., :1], weights, u))
    first = (u < nodes.mean(axis=-1))[..., None]
    near, kept = (jnp.where(first, a[..., :-1], a[..., 1:]) for a in (nodes, values))
    return abs(jnp.sum(values * weights, axis=-1) - jnp.sum(kept * lagrange(near, u), axis=-1))


def lamperti_distance(model: Diffusion | OnHost, x: Array, x0: Array) -> Array:
    """∫dx/σ from x0 to x."""
    rule, domain = gauss_rule(24), model.domain
    move = domain._distance(x, x0)
    points = domain._shift(namespace(move).asarray(x0)[..., None], move[..., None] * rule.nodes.astype(move.dtype))
    pace = domain._stretch(points) / sample(model, points)[1]
    return move * (pace * rule.weights.astype(move.dtype)).sum(axis=-1)
