"""The map from unconstrained coordinates to parameters: identity, exponential or logistic."""

import numpy as np

from .._numerics.arrays import Array, Vector, namespace


class Bounds:
    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper = lower, upper
        self._below, self._above = np.isfinite(lower), np.isfinite(upper)
        self.bounded, self._both = self._below | self._above, self._below & self._above
        self._span = np.where(self._both, upper - lower, 1.0)
        self._edge = np.where(self._below, lower, np.where(self._above, upper, 0))
        self._sign = np.where(self._above, -1.0, 1.0)

    def inside(self, z: Array) -> Array:
        xp = namespace(z)
        growth = xp.exp(self._sign * z * self.bounded)
        return xp.where(
            self.bounded, self._edge + xp.where(self._both, self._span / (1 + growth), self._sign * growth), z
        )

    def outside(self, theta: Array) -> Array:
        xp, (below, above) = namespace(theta), self._gaps(theta)
        return xp.where(self.bounded, xp.log(below) - xp.log(above), theta)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """dθ/dz and d²θ/dz²."""
        below, above = self._gaps(theta)
        slope = below * above / self._span
        return slope, slope * (self._below * above - self._above * below) / self._span

    def nearest(self, theta: Vector) -> Vector:
        return namespace(theta).where(theta - self.lower < self.upper - theta, self.lower, self.upper)

    def _gaps(self, theta: Array) -> tuple[Array, Array]:
        """Distances to each bound, with 1 standing in where there is none."""
        xp = namespace(theta)
        return xp.where(self._below, theta - self.lower, 1.0), xp.where(self._above, self.upper - theta, 1.0)
