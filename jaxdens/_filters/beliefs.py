"""The law of a hidden state at each row, given the rows so far or all of them, on the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.visibility import visibility_of
from .._errors import AccuracyWarning, ModelError, announce
from .._models.coordinates import is_bounded, state_at
from .._models.freshness import compiled
from .._models.observation import Readings
from .._models.signatures import name_of
from .._numerics.arrays import Array, Matrix, Real, Vector, on_host
from .._numerics.compiling import quick_options
from .._numerics.flow import grad, scan
from .._numerics.matrices import times
from .._numerics.padding import padded, padded_size
from .._transitions.base import Method
from .._transitions.euler import Euler
from .choice import WHY_NOT_FINITE, inaccuracy, refined, suited
from .grid import Gridded
from .kalman import Pass
from .methods import GridFilter, Laplace
from .resolution import FilterResolution, errors_of, evaluate_known, first_resolution, padded_for, run
from .sources import hidden_coordinate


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


def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis. A value that does not vary keeps every digit."""
    centre = x[len(x) // 2]
    offset = np.sum(weights * (x - centre), axis=0)
    return centre + offset, np.sqrt(np.sum(weights * (x - centre - offset) ** 2, axis=0))


class Beliefs:
    """A filter's run over the rows that it takes, whose numbers in the data are `kept`. It is made when first needed.

    Laplace's approximation at one row rests on the later ones, so the iterated Kalman filter gives its filtered laws.
    """

    @on_host
    def __init__(self, model: Any, rows: Readings, method: Method) -> None:
        self.model, self.visibility = model, visibility_of(model, rows.z[0]).by_euler(isinstance(method, Euler))
        self._method, self.rows, self.kept = suited(method, model, self.visibility, rows)
        self._found: Any = None

    @on_host
    def _run(self, by: Any = evaluate_known) -> tuple[FilterResolution, Any]:
        if self._found is None:
            model, resolution = self.model, first_resolution(self._method, self.visibility, self.model, self.rows)
            if isinstance(resolution.method, Laplace):  # its errors are left to the fit to report
                resolution = resolution._replace(steps=resolution.method.steps or max(resolution.steps, 16))
                found, errors = by(resolution._replace(method=None), model, self.rows)[0], np.zeros(4)
            else:
                resolution, found, errors = refined(resolution, model, self.rows, by)
            if not np.isfinite(found.log).all():
                raise ModelError(f"The filter fails for {name_of(model)} at these values. {WHY_NOT_FINITE}")
            if problem := inaccuracy(resolution.method, errors * [1, 1, 1, 0]):
                announce([AccuracyWarning(problem)])
            self._found = resolution, found
        return self._found

    resolution = property(lambda self: self._run()[0])
    record = property(lambda self: self._run()[1])

    @property
    def filtered(self) -> NormalBelief | OnNodes:
        if isinstance(record := self.record, Gridded):
            return OnNodes(record.u, np.exp(record.weights), hidden_coordinate(self.visibility))
        return NormalBelief(record.mean, record.covariance)

    @property
    @on_host
    def smoothed(self) -> NormalBelief | OnNodes:
        if isinstance(self._method, GridFilter):
            return self._on_nodes()
        if not isinstance(self.resolution.method, Laplace):
            return NormalBelief(*_backward(*_given_next(self.record)))
        found = evaluate_known(self.resolution._replace(orders=0), self.model, self.rows)[0]
        found = jax.tree.map(lambda a: a[: len(self.rows.y)], found)
        if not np.isfinite(found.path).all():
            raise ModelError(f"Laplace's method finds no likeliest path for {name_of(self.model)} at these values.")
        root = found.sweep.root * found.free[..., None]
        return NormalBelief(found.path, _backward(found.path, found.sweep.gain, root @ root.swapaxes(1, 2))[1])

    def _on_nodes(self) -> OnNodes:
        """One program both filters and smooths, so that no other need be compiled."""
        marginals = []

        def by(resolution: FilterResolution, model: Any, rows: Readings) -> Any:
            both = _quickly()(resolution, model, padded_for(resolution, rows))
            weights, found = jax.tree.map(lambda a: np.asarray(a)[: len(rows.y)], both)
            marginals.append(np.maximum(weights, 0))
            return found

        resolution, record = self._run(by)
        if not marginals:
            by(resolution, self.model, self.rows)
        return OnNodes(record.u, marginals[-1] / marginals[-1].sum(axis=1)[:, None], hidden_coordinate(self.visibility))


def _marginals(resolution: FilterResolution, model: Any, rows: Readings) -> tuple[Matrix, tuple[Gridded, Matrix]]:
    def total(tilts: Matrix) -> tuple[Real, Any]:
        found = run(resolution, model, rows, tilts)
        return found.log.sum(), (found, errors_of(resolution, model, rows, found))

    return grad(total, has_aux=True)(jnp.zeros((len(rows.y), resolution.mesh.nodes), rows.y.dtype))


@functools.cache
def _quickly() -> Any:
    """It runs once, so nearly all its wait is the compiler's."""
    return compiled(_marginals, compiler_options=quick_options(optimised=False))


def _given_next(found: Pass) -> tuple[np.ndarray, ...]:
    """Rauch, Tung and Striebel's law of each state given the next, with its covariance in Joseph's form."""
    predicted, slope, noise = (np.concatenate([a[1:], 0 * a[:1]]) for a in (found.predicted, found.slope, found.noise))
    ahead = slope @ found.covariance @ slope.swapaxes(1, 2) + noise
    scale = np.sqrt(np.diagonal(ahead, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1)[..., None]
    gain = (
        found.covariance
        @ slope.swapaxes(1, 2)
        @ (np.linalg.pinv(ahead / scale / scale.swapaxes(1, 2), hermitian=True) / scale / scale.swapaxes(1, 2))
    )
    rest = np.eye(gain.shape[1]) - gain @ slope
    covariance = rest @ found.covariance @ rest.swapaxes(1, 2) + gain @ noise @ gain.swapaxes(1, 2)
    return found.mean - (gain @ predicted[..., None])[..., 0], gain, covariance


def _backward(*given: np.ndarray) -> list[np.ndarray]:
    size = padded_size(count := len(given[0]))
    return [np.asarray(a)[:count] for a in _swept_back(*(padded(a, size, 0) for a in given))]


@jax.jit
def _swept_back(offsets: Matrix, gains: Array, covariances: Array) -> tuple[Matrix, Array]:
    def step(later: tuple[Vector, Matrix], row: tuple[Array, ...]) -> Any:
        offset, gain, covariance = row
        return (now := (offset + times(gain, later[0]), covariance + times(times(gain, later[1]), gain.T))), now

    return scan(step, (0 * offsets[0], 0 * gains[0]), (offsets, gains, covariances), reverse=True)[1]
