"""The predictive law of a hidden state's data, given the rows so far."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._dynamics.euler_paths import euler_paths
from .._dynamics.observations import observed_from
from .._dynamics.paths import general_paths
from .._filters.beliefs import Beliefs
from .._filters.choice import suited
from .._filters.evidence import seen_at
from .._filters.innovations import innovations
from .._filters.methods import Kalman, Laplace, ParticleFilter
from .._filters.particles import STANDARD_ERRORS
from .._filters.resolution import with_particles
from .._filters.running import evaluate_known
from .._io.arguments import without_ties
from .._models.coordinates import origin, state_at
from .._models.domains import REAL
from .._models.freshness import compiled
from .._models.observation import Readings
from .._models.signatures import domains
from .._numerics.arrays import Array, Matrix, on_host
from .._numerics.memory import require_room
from .._numerics.padding import padded
from .._transitions.base import LOG_TWO_PI
from .base import AbstractPredictive, Ahead, Estimated, Origins
from .draws import PATHS, TOO_FAR, from_draws, has_atoms, require_finite, survivors
from .laws import Answers, Asked, Gaussian, Placement


@dataclasses.dataclass(frozen=True)
class Hidden(AbstractPredictive):
    filtered: Any
    states: bool

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        beliefs, scores = self.filtered()[0], np.full(data.readings.y.shape, np.nan)
        scores[beliefs.kept], errors = innovations(beliefs)
        return scores[~data.readings.first & data.given_rows][taken], errors

    @on_host
    def forecast(self, asked: Asked, ahead: Ahead) -> Answers:
        (x0, dt, t0, z), model, steps = ahead, self.model, len(ahead.z) - 1
        t, first = t0 + dt * np.arange(len(z)), np.zeros(steps, bool)
        later = Readings(np.zeros((steps, 0)), np.full(steps, dt), t[1:], z[1:], t[:-1], z[:-1], first, ~first)
        beliefs, series = self.filtered() if x0 is None else (None, ())
        if beliefs and isinstance(beliefs.resolution.method, Kalman):
            return self._by_kalman(asked, beliefs, later)
        require_room(PATHS * len(z) * len(domains(model)), TOO_FAR)
        starts = _drawn_at(beliefs, series, len(series), PATHS, 0) if beliefs else np.tile(x0, (PATHS, 1))
        paths = _paths(model, starts, later, jax.random.split(jax.random.key(0), 3)[0])
        return from_draws(asked, paths) if self.states else self._of_readings(asked, paths, later)

    def _by_kalman(self, asked: Asked, beliefs: Beliefs, later: Readings) -> Answers:
        """The filter runs on through rows with no values."""
        model, rows, steps = self.model, _whole(beliefs.rows), len(later.y)
        later = later._replace(y=np.full((steps, rows.y.shape[1]), np.nan))
        found = evaluate_known(beliefs.resolution, model, Readings(*map(np.concatenate, zip(rows, later))))[0]
        mean, covariance = found.mean[-steps:], found.covariance[-steps:]
        if self.states:
            return _normal(asked, domains(model), origin(model), mean, covariance)
        return _normal(asked, *_read(model, mean, covariance, later))

    def _of_readings(self, asked: Asked, paths: np.ndarray, rows: Readings, seed: int = 0) -> Answers:
        readings = observed_from(self.model, paths, rows.t, rows.z, jax.random.split(jax.random.key(seed), 3)[1])
        require_finite(self.model, paths, readings)
        return from_draws(asked, readings, has_atoms(self.model, rows.z[0]), rows.y[0] if asked.scored else None, seed)

    def predict(self, asked: Asked, origins: Origins) -> tuple[Answers, np.ndarray]:
        beliefs, series = self.filtered()
        if isinstance(beliefs.resolution.method, Kalman):
            found, logs = _by_propagation(asked, beliefs, origins)
            return found, np.c_[logs, 0 * logs]
        rows, parts = _whole(series.readings), []
        for row in origins.rows.tolist():
            seed, later = origins.seed + row, rows.take(slice(row + 1, row + 1 + origins.horizon))
            starts, key = _drawn_at(beliefs, series, row, origins.paths, seed), jax.random.key(seed)
            paths = _paths(self.model, starts, later, jax.random.split(key, 3)[0], beliefs.visibility.structure)
            parts.append(self._of_readings(asked, paths[:, -1:], later.take(slice(-1, None)), seed))
        missing = np.isnan(origins.targets).all(axis=1, keepdims=True)
        return Answers.on_end(parts), np.where(missing, np.nan, _logs(beliefs, origins))


def _whole(rows: Readings) -> Readings:
    return rows._replace(dt=without_ties(np.broadcast_to(rows.dt, len(rows.y))))


def _paths(model: Any, x0: np.ndarray, rows: Readings, key: Array, structure: Any = None) -> np.ndarray:
    """The states at these rows, from those at the row before. They take Euler's steps if the `structure` does."""
    driving = x0, rows.dt, rows.t0, rows.z0, key
    if structure and structure.by_euler:
        return survivors(model, np.asarray(euler_paths(model, structure, *driving)))[:, 1:]
    require_finite(model, paths := np.asarray(general_paths(model, *driving)))
    return paths[:, 1:]


def _drawn_at(beliefs: Beliefs, series: Any, row: int, count: int, seed: int) -> np.ndarray:
    """From the state's law given the rows up to that one, which the filter may have left out for having no values."""
    last = int(np.searchsorted(beliefs.kept, row, "right")) - 1
    x0 = state_at(beliefs.model, beliefs.filtered.draw(last, count, np.random.default_rng(seed)))
    if beliefs.kept[last] == row:
        return x0
    gap = _whole(series.readings).take(slice(beliefs.kept[last] + 1, row + 1))
    return _paths(beliefs.model, x0, gap, jax.random.split(jax.random.key(seed), 3)[2])[:, -1]


def _logs(beliefs: Beliefs, origins: Origins) -> np.ndarray:
    """The filter's own term for a target, with the rows between left blank, beside its error.

    Laplace's terms rest on later rows, so there it is the likelihood with the target over that without.
    """
    rows, model, steps, each = origins.data.readings, beliefs.model, origins.horizon, origins.rows.tolist()
    resolution, places = beliefs.resolution._replace(looking=False, orders=0), np.arange(len(rows.y))
    if isinstance(resolution.method, ParticleFilter):  # as few as the fit had, since no tails of the state are needed
        resolution = with_particles(resolution, len(rows.y))

    def terms(found: Any, kept: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(rows.y), 2))
        whole[kept, 0], whole[kept, 1] = found.log, found.errors.sum(axis=1) if hasattr(found, "errors") else 0
        if isinstance(resolution.method, ParticleFilter):  # from each row's share of the total's error by chance
            chance = found.errors[:, 0]
            whole[kept, 1] += np.sqrt(chance * chance.sum()) / STANDARD_ERRORS - chance
        return whole

    def given(row: int, target: int) -> np.ndarray:
        seen = rows._replace(y=np.where(((places <= row) | (places == target))[:, None], rows.y, np.nan))
        _, own, kept = suited(beliefs.method, model, beliefs.visibility, seen)
        return terms(evaluate_known(resolution, model, own)[0], kept)

    if isinstance(resolution.method, Laplace):
        total = functools.cache(lambda row, target: given(row, target).sum(axis=0))
        return np.array([total(row + (steps == 1), row + steps) - total(row, row) for row in each])
    if steps == 1:
        return terms(beliefs.record, beliefs.kept)[origins.rows + 1]
    return np.array([given(row, row + steps)[row + steps] for row in each])


def _by_propagation(asked: Asked, beliefs: Beliefs, origins: Origins) -> tuple[Answers, np.ndarray]:
    """Each of the filter's steps is linear, so it carries any other normal law as it did its own."""
    found, rows, y = beliefs.record, np.searchsorted(beliefs.kept, origins.rows), origins.targets
    mean, covariance = found.mean[rows], found.covariance[rows]
    for at in rows + np.arange(1, origins.horizon + 1)[:, None]:
        mean = found.predicted[at] + np.einsum("rij,rj->ri", found.slope[at], mean - found.mean[at - 1])
        covariance = found.slope[at] @ covariance @ found.slope[at].swapaxes(1, 2) + found.noise[at]
    law = _read(beliefs.model, mean, covariance, _whole(beliefs.rows).take(at))
    seen, (centre, covariance) = np.isfinite(y), law[2:]
    root = np.linalg.cholesky(np.where(seen[:, None] & seen[..., None], covariance, np.eye(y.shape[1])))
    scores = np.linalg.solve(root, np.where(seen, y - centre, 0)[..., None])[..., 0]
    logs = -np.sum(np.log(np.diagonal(root, axis1=1, axis2=2)) + (scores**2 + LOG_TWO_PI * seen) / 2, axis=1)
    return _normal(asked, *law, y), np.where(seen.any(axis=1), logs, np.nan)


def _read(model: Any, mean: np.ndarray, covariance: np.ndarray, rows: Readings) -> tuple[Any, Any, Any, Any]:
    """From normal laws of u, those of the readings, as `_normal` takes them."""
    rows = rows.padded(False)
    found = jax.device_get(_linearised(model, padded(mean, len(rows.y)), rows))
    centre, std, slope = (a[: len(mean)] for a in found)
    covariance = slope @ covariance @ slope.swapaxes(1, 2) + std[..., None] ** 2 * np.eye(std.shape[1])
    return [REAL] * std.shape[1], np.zeros(std.shape[1]), centre, covariance


@compiled
def _linearised(model: Any, u: Matrix, rows: Readings) -> tuple[Array, ...]:
    at = lambda u, row: (*seen_at(model, u, row), jax.jacfwd(lambda u: seen_at(model, u, row)[0])(u))
    return jax.vmap(at)(u, rows)


def _normal(
    asked: Asked, each: Any, x0: np.ndarray, mean: np.ndarray, covariance: np.ndarray, y: Any = None
) -> Answers:
    """In the coordinates of `each` domain, measured from x0."""
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    laws = (Gaussian(Placement(domain, x0[k], mean[:, [k]], spread[:, [k]])) for k, domain in enumerate(each))
    return Answers.by_column([law.answers(asked, y if y is None else y[:, k]) for k, law in enumerate(laws)])
