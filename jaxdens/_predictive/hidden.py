"""The predictive law of a hidden state's data, given the rows so far."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from .._dynamics.observations import observed_from
from .._dynamics.paths import general_paths
from .._dynamics.visibility import visibility_of
from .._errors import ModelError
from .._filters.evidence import seen_at
from .._filters.innovations import innovations
from .._filters.marginals import NormalBelief
from .._filters.methods import Kalman
from .._filters.running import evaluate_known
from .._models.coordinates import state_at
from .._models.observation import Readings
from .._models.signatures import domains, name_of
from .._numerics.arrays import on_host
from .._numerics.memory import require_room
from .base import AbstractPredictive, Ahead, Estimated
from .general import PATHS, TOO_FAR, path_quantiles


@dataclasses.dataclass(frozen=True)
class Hidden(AbstractPredictive):
    filtered: Any
    states: bool

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        beliefs, scores = self.filtered()[0], np.full(data.readings.y.shape, np.nan)
        scores[beliefs.kept], errors = innovations(beliefs)
        return scores[~data.readings.first & data.given_rows][taken], errors

    @on_host
    def forecast(self, probabilities: np.ndarray, ahead: Ahead) -> Estimated:
        x0: Any = ahead.x0
        (_, dt, t0, z), states = ahead, self.states
        model, t, keys = self.model, t0 + dt * np.arange(len(z)), jax.random.split(jax.random.key(0), 3)
        if x0 is None:
            beliefs, series = self.filtered()
            data = series.readings
            rows, last, gap = beliefs.rows, beliefs.kept[-1], series.dt[beliefs.kept[-1] :]
            if isinstance(beliefs.resolution.method, Kalman):
                return _by_kalman(beliefs, ndtri(probabilities), dt, t, z, states)
        require_room(PATHS * len(z) * len(domains(model)), TOO_FAR)
        if x0 is None:
            x0 = state_at(model, beliefs.filtered.draw(len(rows.y) - 1, PATHS, np.random.default_rng(0)))
            if len(gap):  # the last rows hold no values
                x0 = general_paths(model, x0, gap, data.t[last:-1], data.z[last:-1], keys[2])[:, -1]
        else:
            x0 = np.tile(x0, (PATHS, 1))
        paths = general_paths(model, x0, np.full(len(z) - 1, dt), t[:-1], z[:-1], keys[0])[:, 1:]
        if states:
            return path_quantiles(model, paths, probabilities)
        readings = observed_from(model, paths, t[1:], z[1:], keys[1])
        if np.isfinite(paths).all() and np.isnan(readings).any():
            raise ModelError(
                f"{name_of(model)} comes to states at which the law of its readings is not valid. Give the state a "
                "domain, or a link such as exp, that keeps it so."
            )
        # A quantile of counts is a count.
        return path_quantiles(
            model, readings, probabilities, "inverted_cdf" if visibility_of(model, z[0]).laws else "linear"
        )


def _by_kalman(beliefs: Any, scores: np.ndarray, dt: float, t: np.ndarray, z: np.ndarray, states: bool) -> Any:
    """The filter runs on through rows with no values."""
    model, rows, steps = beliefs.model, beliefs.rows, len(z) - 1
    blank = np.full((steps, rows.y.shape[1]), np.nan)
    ahead = Readings(blank, np.full(steps, dt), t[1:], z[1:], t[:-1], z[:-1], *np.tile([[False], [True]], steps))
    whole = Readings(*map(np.concatenate, zip(rows._replace(dt=np.broadcast_to(rows.dt, len(rows.y))), ahead)))
    found = evaluate_known(beliefs.resolution, model, whole)[0]
    laws = NormalBelief(found.mean[-steps:], found.covariance[-steps:])
    if states:
        values = np.stack(laws.describe(model, scores)[2:], axis=1)
    else:
        at = lambda u, row: (seen_at(model, u, row), jax.jacfwd(lambda u: seen_at(model, u, row)[0])(u))
        (mean, std), slope = jax.device_get(jax.vmap(at)(laws.mean, ahead))
        spread = np.sqrt(np.einsum("nci,nij,ncj->nc", slope, laws.covariance, slope) + std**2)
        values = mean[:, None] + scores[:, None] * spread[:, None]
    return values, 0 * values
