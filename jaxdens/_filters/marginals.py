"""The forms in which filters give the state's law at each row, on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._models.coordinates import is_bounded, state_at


class NormalBelief(NamedTuple):
    """In u, for each row."""

    mean: Float[np.ndarray, "rows d"]
    covariance: Float[np.ndarray, "rows d d"]

    def describe(self, model: Any, scores: np.ndarray) -> list[np.ndarray]:
        """The mean and standard deviation of x, and its quantiles at these normal scores. Each is row × coordinate."""
        spread = np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0))
        at = lambda scores: np.asarray(state_at(model, self.mean + scores[:, None, None] * spread))
        points, weights = np.polynomial.hermite_e.hermegauss(24 if is_bounded(model).any() else 2)
        return [*_moments(at(points), weights[:, None, None] / weights.sum()), *at(scores)]

    def draw(self, row: int, count: int, random: np.random.Generator) -> np.ndarray:
        return random.multivariate_normal(self.mean[row], self.covariance[row], count, "ignore", method="eigh")


class OnNodes(NamedTuple):
    u: Float[np.ndarray, "rows node d"]
    weights: Float[np.ndarray, "rows node"]
    k: int  # the coordinate that varies

    def describe(self, model: Any, scores: np.ndarray) -> list[np.ndarray]:
        moments = _moments(np.asarray(state_at(model, self.u)).swapaxes(0, 1), self.weights.T[..., None])
        quantiles = np.array([self._quantiles(row, scores) for row in range(len(self.u))])
        return [*moments, *np.asarray(state_at(model, quantiles)).swapaxes(0, 1)]

    def draw(self, row: int, count: int, random: np.random.Generator) -> np.ndarray:
        return self._quantiles(row, random.standard_normal(count))

    def _quantiles(self, row: int, scores: np.ndarray) -> np.ndarray:
        """The sums are corrected by Euler and Maclaurin's first term, and are nearly linear in the normal score."""
        from scipy.special import ndtri

        weights, found = self.weights[row], np.tile(self.u[row, 0], (len(scores), 1))
        later, earlier = (np.r_[0, weights, 0][side] for side in (slice(2, None), slice(-2)))
        rest = weights / 2 - np.clip((later - earlier) / 24, -weights / 4, weights / 4)
        below = np.clip(np.cumsum(weights) - weights + rest, 1e-300, 1 - 1e-15)
        found[:, self.k] = np.interp(scores, ndtri(below), self.u[row, :, self.k])
        return found


class OnParticles(NamedTuple):
    u: Float[np.ndarray, "rows particle d"]
    weights: Float[np.ndarray, "rows particle"]

    def describe(self, model: Any, scores: np.ndarray) -> list[np.ndarray]:
        from scipy.special import ndtr

        x, weights = np.asarray(state_at(model, self.u)).swapaxes(0, 1), self.weights.T[..., None]
        each = np.broadcast_to(weights, x.shape)
        return [*_moments(x, weights), *np.quantile(x, ndtr(scores), 0, method="inverted_cdf", weights=each)]

    def draw(self, row: int, count: int, random: np.random.Generator) -> np.ndarray:
        return random.choice(self.u[row], count, p=self.weights[row] / self.weights[row].sum())


def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis. A value that does not vary keeps every digit."""
    centre = x[len(x) // 2]
    offset = np.sum(weights * (x - centre), axis=0)
    return centre + offset, np.sqrt(np.sum(weights * (x - centre - offset) ** 2, axis=0))
