"""The σ² that gives a drift a chosen stationary density: equation 2.3 of Aït-Sahalia (1996)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .._errors import DataError
from .._models.base import Diffusion
from .._models.domains import POSITIVE, Interval
from .._numerics.arrays import Array
from .._numerics.chebyshev import gauss_rule
from ._kernels import KERNELS, Smoother, marginal

_RULE = gauss_rule(3)
_EMPTY = 1e-4  # values within a bandwidth, below which σ² is a ratio of two roundings


class LinearDrift(Diffusion):
    """Only its drift is used."""

    kappa: float
    alpha: float

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return 1.0


class NonparametricDiffusion(Diffusion):
    """A parametric drift, and a spline for log σ², or for log(σ²/x) on the positive domain.

    The spline is constant outside `support`.
    """

    trend: Diffusion
    support: Array
    spline: Array
    on: Interval = eqx.field(static=True)

    @property
    def domain(self) -> Interval:  # type: ignore[override]
        return self.on

    def drift(self, x: Array) -> Array:
        return self.trend.drift(x)

    def diffusion(self, x: Array) -> Array:
        pieces = self.spline.shape[1]
        position = jnp.clip((x - self.support[0]) / (self.support[1] - self.support[0]), 0, 1) * pieces
        piece = jnp.minimum(position.astype(int), pieces - 1)
        a, b, c, d = jnp.asarray(self.spline)[:, piece]
        t = position - piece
        return jnp.exp((d + t * (c + t * (b + t * a))) / 2) * (jnp.sqrt(x) if self.on == POSITIVE else 1)

    def _variance_on_host(self, x: np.ndarray) -> np.ndarray:
        pieces = self.spline.shape[1]
        logs = PPoly(self.spline, np.arange(pieces + 1.0))(np.interp(x, self.support, [0, pieces]))
        return np.exp(logs) * (x if self.on == POSITIVE else 1)


class Matching:
    """σ²(r) = 2 ∫μπ / π(r).

    Taken literally, the integral from the lower end does not return to zero at the upper end, so σ²
    diverges or turns negative there. Unless `literal`, μ is first centred to have mean zero under π,
    and the integral is taken from the nearer end.
    """

    def __init__(
        self,
        values: np.ndarray,
        drift: Callable[[np.ndarray], np.ndarray],
        bandwidth: float,
        kernel: str,
        literal: bool,
    ) -> None:
        self.values, self._drift, self._literal = values, drift, literal
        self._bandwidth, self._reach = bandwidth, KERNELS[kernel].reach * bandwidth
        self._lowest = 0.0 if values.min() > 0 else -np.inf
        self.density: Smoother = marginal(values, bandwidth, kernel)
        low, high = max(values.min() - self._reach, self._lowest), values.max() + self._reach
        per_bandwidth = 2 if kernel.startswith("gaussian") else 16
        self._edges = np.linspace(low, high, int(np.clip(per_bandwidth * (high - low) / bandwidth, 32, 1e5)))
        mass, flow = self._integrals(self._edges[:-1], self._edges[1:])
        self._offset = 0.0 if literal else flow.sum() / mass.sum()
        flow = flow - self._offset * mass
        rising, falling = np.r_[0, np.cumsum(flow)], np.r_[-np.cumsum(flow[::-1])[::-1], 0]
        self._totals = np.where(literal or np.r_[0, np.cumsum(mass)] < mass.sum() / 2, rising, falling)

    def _integrals(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = start[..., None] + (end - start)[..., None] * _RULE.nodes
        mass = self.density(x) * (end - start)[..., None] * _RULE.weights
        return mass.sum(axis=-1), np.sum(mass * self._drift(x), axis=-1)

    def __call__(self, r: Array) -> np.ndarray:
        return self._with_density(np.asarray(r, float))[0]

    def _with_density(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.abs(np.interp(np.nan_to_num(r), self._edges, np.arange(len(self._edges))).round()).astype(int)
        mass, flow = self._integrals(np.asarray(self._edges[nearest]), r)
        density = self.density(r)
        return 2 * (self._totals[nearest] + flow - self._offset * mass) / np.where(
            (density > 0) & (r > self._lowest), density, np.nan
        ), density

    def model(self, trend: Diffusion, domain: Interval, pieces: int) -> NonparametricDiffusion:
        """A spline through the stretch around the median on which σ² is positive."""
        margin = min(3 * self._bandwidth, self._reach / 2)
        low = max(self.values.min() - margin, self._lowest + min(self._bandwidth / 100, abs(self.values.min()) / 2))
        knots = np.linspace(low, self.values.max() + margin, pieces + 1)
        for _ in range(8):
            variance, density = self._with_density(knots)
            bad = ~(variance > 0) | (density * self._bandwidth * len(self.values) < _EMPTY)
            centre = np.searchsorted(knots, np.median(self.values))
            if not bad.any():
                logs = np.log(variance / (knots if domain == POSITIVE else 1))
                return NonparametricDiffusion(trend, knots[[0, -1]], CubicSpline(np.arange(pieces + 1), logs).c, domain)
            if centre > pieces or bad[centre]:
                break
            before, after = np.flatnonzero(bad[:centre]), centre + np.flatnonzero(bad[centre:])
            knots = np.linspace(
                knots[before[-1] + 1 if len(before) else 0], knots[after[0] - 1 if len(after) else -1], pieces + 1
            )
        raise DataError(
            "No positive σ² matches this drift to the data's density. The drift must pull towards the middle "
            "of the data, and the bandwidth must be wide enough to bridge gaps in them."
        )
