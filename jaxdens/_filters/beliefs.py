"""The law of a hidden state at each row, given the rows so far or all of them, on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.visibility import visibility_of
from .._errors import AccuracyWarning, ModelError, announce
from .._models.freshness import compiled
from .._models.observation import Readings
from .._models.signatures import name_of
from .._numerics.arrays import Array, Matrix, Real, Vector, on_host
from .._numerics.flow import grad, scan
from .._numerics.matrices import times
from .._numerics.padding import padded, padded_size
from .._transitions.base import Method
from .._transitions.euler import Euler
from .choice import WHY_NOT_FINITE, inaccuracy, refined, suited
from .grid import Gridded, Tilts
from .kalman import Pass
from .marginals import NormalBelief, OnNodes, OnParticles
from .methods import GridFilter, Laplace, ParticleFilter, Trajectory
from .particles import ISLANDS, Sampled
from .resolution import WARNED_LAPLACE, FilterResolution, first_resolution
from .running import errors_of, evaluate_known, hastily, padded_for, run
from .sources import hidden_coordinate

_PARTICLES, _MOST_HELD = 8192, 2**22  # for the laws of a particle filter, whose tails need more; and times the rows
_ROUGH = 0.2  # the standard error of their mean, in the state's standard deviations, that is warned of


class Beliefs:
    """A filter's run over the rows that it takes, whose numbers in the data are `kept`. It is made when first needed.

    Laplace's approximation at one row rests on the later ones, so its guide gives its filtered laws.
    """

    @on_host
    def __init__(self, model: Any, rows: Readings, method: Method, family: Any = None) -> None:
        """`family` is a model with NaN for values in which others like it differ, so that they share one analysis."""
        self.model, visibility = model, visibility_of(family or model, rows.z[0])
        self.visibility = visibility.by_euler(isinstance(method, Euler))
        self.method, self.rows, self.kept = suited(method, model, self.visibility, rows)
        self._found: Any = None

    @on_host
    def _run(self, by: Any = evaluate_known) -> tuple[FilterResolution, Any]:
        if self._found is None:
            model, resolution = self.model, first_resolution(self.method, self.visibility, self.model, self.rows)
            if isinstance(resolution.method, Laplace):  # its errors are left to the fit to report
                resolution = resolution._replace(steps=resolution.method.steps or max(resolution.steps, 16))
                found, errors = by(resolution._replace(method=None), model, self.rows)[0], np.zeros(4)
            elif isinstance(resolution.method, ParticleFilter):
                most = _PARTICLES * (4 if self.visibility.structure.jumps else 1)  # they then cannot look ahead
                particles = max(resolution.particles, min(most, _MOST_HELD // len(self.rows.y) // 64 * 64))
                resolution = resolution._replace(particles=particles, orders=0)
                found, errors = by(resolution._replace(looking=False), model, self.rows)[0], np.zeros(4)
                _check_particles(found.u, np.exp(found.weights), found.errors, "filtered")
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
    def filtered(self) -> NormalBelief | OnNodes | OnParticles:
        if isinstance(record := self.record, Sampled):
            return OnParticles(record.u, np.exp(record.weights))
        if isinstance(record, Gridded):
            return OnNodes(record.u, np.exp(record.weights), hidden_coordinate(self.visibility))
        return NormalBelief(record.mean, record.covariance)

    @property
    @on_host
    def smoothed(self) -> NormalBelief | OnNodes | OnParticles:
        if isinstance(self.method, ParticleFilter | GridFilter):
            record, (weights, _) = self._given_all(jumps=False)
            if isinstance(record, Sampled):
                _check_particles(record.u, weights, record.errors, "smoothed")
                return OnParticles(record.u, weights)
            return OnNodes(record.u, weights, hidden_coordinate(self.visibility))
        if isinstance(self.method, Trajectory):
            return self.filtered
        if not isinstance(self.resolution.method, Laplace):
            return NormalBelief(*_backward(*_given_next(self.record)))
        found = evaluate_known(self.resolution._replace(orders=0), self.model, self.rows)[0]
        found = jax.tree.map(lambda a: a[: len(self.rows.y)], found)
        if not np.isfinite(found.path).all():
            raise ModelError(f"Laplace's method finds no likeliest path for {name_of(self.model)} at these values.")
        root = found.sweep.root * found.free[..., None]
        return NormalBelief(found.path, _backward(found.path, found.sweep.gain, root @ root.swapaxes(1, 2))[1])

    @on_host
    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the probability of a jump in the step to it, given all the data, and the error of that."""
        record, (weights, calm) = self._given_all(jumps=True)
        if isinstance(record, Sampled):
            islands = (weights * record.jumped).reshape(len(weights), ISLANDS, -1).sum(axis=2)
            return islands.sum(axis=1), islands.std(axis=1, ddof=1) * ISLANDS**0.5
        return np.clip(1 - calm, 0, 1), record.errors.sum(axis=1)  # it is cut only by rounding

    def _given_all(self, jumps: bool) -> tuple[Any, Tilts]:
        """On a grid one program both filters and smooths, so that no other need be compiled."""
        gridded, runs = isinstance(self.method, GridFilter), []

        def by(resolution: FilterResolution, model: Any, rows: Readings) -> Any:
            # A plain grid runs in less time than it compiles.
            program = hastily(_marginals) if gridded and not self.visibility.structure.jumps else _thoroughly
            both = program(resolution, model, padded_for(resolution, rows), jumps and gridded)
            tilts, found = jax.tree.map(lambda a: np.asarray(a)[: len(rows.y)] if a.ndim else a, both)
            runs.append((found[0], tilts))
            return found

        resolution = self._run(by if gridded else evaluate_known)[0]
        if not runs:
            by(resolution, self.model, self.rows)
        record, (weights, calm) = runs[-1]
        if not np.isfinite(weights := np.maximum(weights, 0)).all():
            raise ModelError(f"The smoother fails for {name_of(self.model)} at these values. {WHY_NOT_FINITE}")
        return record, Tilts(weights / weights.sum(axis=1)[:, None], calm)


def _check_particles(u: np.ndarray, weights: np.ndarray, errors: np.ndarray, kind: str) -> None:
    """By the scatter of the islands' means, and of their likelihoods, which shows a region that all of them miss."""
    shares = weights.reshape(len(u), ISLANDS, -1, 1)
    u, shares = (u - u[:, :1]).reshape(*shares.shape[:3], -1), shares / (shares.sum(axis=2, keepdims=True) + 1e-300)
    means = np.sum(shares * u, axis=2)
    spread = np.sqrt(np.sum(shares * (u - means.mean(axis=1)[:, None, None]) ** 2, axis=(1, 2)) / ISLANDS)
    rough = (means.std(axis=1, ddof=1) / ISLANDS**0.5 > _ROUGH * spread).any(axis=1)
    if rough.any() or errors.sum() > WARNED_LAPLACE:
        problem = (
            f"The particles give the {kind} state only roughly: its mean errs by over {_ROUGH} standard deviations in "
            f"{rough.sum()} row(s), and their log-likelihood by {errors.sum():.2g}. Check that the model suits the "
            "data, or fit with more, as in method=jd.ParticleFilter(65536)."
        )
        announce([AccuracyWarning(problem)])


def _marginals(
    resolution: FilterResolution, model: Any, rows: Readings, calm: bool
) -> tuple[Tilts, tuple[Any, Matrix]]:
    def total(tilts: Tilts) -> tuple[Real, Any]:
        found = run(resolution, model, rows, tilts)
        return found.log.sum(), (found, errors_of(resolution, model, rows, found))

    zeros = jnp.zeros((len(rows.y), resolution.particles or resolution.mesh.nodes), rows.y.dtype)
    return grad(total, has_aux=True)(Tilts(zeros, zeros[:, 0] if calm else None))


_thoroughly = compiled(_marginals)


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
