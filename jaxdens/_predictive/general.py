"""The predictive law of a model with a vector state, time, covariates or jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from .._dynamics.linear import normal_laws
from .._dynamics.refinement import trusted
from .._dynamics.systems import system_paths
from .._errors import AccuracyWarning, ModelError, announce
from .._io.arguments import start_times
from .._models.coordinates import Moves, after_impulses, shift
from .._models.freshness import compiled
from .._models.jump_structure import require_valid_jumps
from .._models.signatures import has_impulse, has_jumps, is_vector, name_of, uses
from .._models.structure import structure_of
from .._numerics.arrays import Array, Vector, floats, on_host
from .._numerics.memory import require_room
from .._progress import tracked
from .._transitions.irreducible import MOST_STATES
from .._transitions.jumps.distribution import law_solvers, quantiles_by_equation
from .._transitions.jumps.solver import CDF
from .._transitions.kolmogorov import WORST
from .._transitions.transition import believed, densities
from . import mixtures, rosenblatt
from .base import AbstractPredictive, Ahead, Estimated

_SOLVED, _NORMAL = 1e-3, 1e-4  # errors, in a tail's logarithm and in spreads, below which a law beats simulation
PATHS, _BATCHES = 32_768, 16  # which put a 95% interval's ends within 0.4% of its width
_ROUGH = 0.03  # the error in a normal score beyond which another way is tried
TOO_FAR = "This forecast comes from simulated paths: take fewer steps, with a longer dt."


class General(AbstractPredictive):
    def cdf(self, moves: Moves) -> Vector:
        (model, (x, x0, *_)) = self.model, moves
        require_valid_jumps(model, x0, moves.t0, moves.z)
        odds = believed(densities(model, moves, law_solvers(model, moves.z[0], CDF)), "probabilities", model)
        values = jnp.where(x[:, 0] >= model.domain.upper, 1, jax.nn.sigmoid(odds))
        return jnp.where(model.domain.contains(x0[:, 0]), values, np.nan)

    def quantile(self, probability: Vector, starts: Moves) -> Vector:
        require_valid_jumps(self.model, starts.x0, starts.t0, starts.z)
        return trusted(quantiles_by_equation(self.model, probability, starts.x0[:, 0], *starts[2:]), WORST)

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        """Each transition by the first way that is accurate, or else by the best."""
        model, moves = self.model, jax.device_get(after_impulses(self.model, data.moves.take(taken)))
        structure, d = structure_of(model, moves.z[0]), moves.x.shape[1]
        ways: list[tuple[Any, int]] = [(rosenblatt.by_normal_law, 1024)] * structure.linear
        if structure.jumps:
            ways = [(rosenblatt.by_odds, len(moves.x))]
            if is_vector(model):
                ways = [
                    (mixtures.by_poisson_sum, 256)
                    if structure.linear and structure.jumps.steady
                    else (mixtures.by_simulation, 8)
                ]
        elif not (structure.singular and structure.linear):
            skewed = functools.partial(rosenblatt.by_moments, structure=structure), 64
            ways += [skewed if structure.singular or d > MOST_STATES else (rosenblatt.by_expansion, 2048 // 4**d)]
            ways += [(functools.partial(mixtures.by_simulation, singular=structure.singular), 1)]
        scores, errors = np.full(moves.x.shape, np.nan), np.full(len(moves.x), np.inf)
        for way, size in ways:
            rows = np.flatnonzero(errors > _ROUGH)
            for start in tracked(range(0, len(rows), size), "Residuals", progress) if len(rows) else ():
                block = np.resize(rows[start : start + size], size)
                found, error = way(model, moves.take(block))
                better = (error := np.max(error + 0 * found, axis=1)) < errors[block]
                scores[block[better]], errors[block[better]] = found[better], error[better]
        if rough := int(np.sum(errors > 10 * _ROUGH)):
            problem = (
                f"{rough} residual(s) are rough, with estimated errors of up to {errors.max():.1g} in the normal "
                "score. They lie far in the model's tails, or its steps are too long for the expansion."
            )
            announce([AccuracyWarning(problem)])
        return scores, errors

    @on_host
    def forecast(self, probabilities: np.ndarray, ahead: Ahead) -> Estimated:
        """From the law itself where that can span several steps, and else from simulated paths."""
        x0: Any = ahead.x0
        model, dt, t0, z, steps = self.model, ahead.dt, ahead.t0, ahead.z[:-1], len(ahead.z) - 1
        stepwise = uses(model, "z") or has_impulse(model)
        if has_jumps(model) and not (is_vector(model) or stepwise):
            require_valid_jumps(model, x0[None], np.full(1, t0), np.zeros(1))
            horizons = dt * np.arange(1.0, steps + 1)[:, None]
            values, errors = jax.device_get(
                quantiles_by_equation(model, *floats(probabilities, x0[0], horizons, t0, 0.0))
            )
            if (errors < _SOLVED).all():
                return values[..., None], (errors * np.ptp(values, axis=1, keepdims=True))[..., None]
        elif structure_of(model, z[0]).linear and not (stepwise or has_jumps(model)):
            laws = jax.device_get(_laws(model, Moves(x0, x0, dt * np.arange(1.0, steps + 1), np.float64(t0), z[0])))
            spreads = [np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) for _, covariance in laws]
            moves = [
                law[0][:, None] + ndtri(probabilities)[:, None] * spread[:, None] for law, spread in zip(laws, spreads)
            ]
            if (abs(moves[-1] - moves[0]) <= _NORMAL * spreads[0][:, None]).all():
                first, last = (shift(model, np.broadcast_to(x0, du.shape), du) for du in (moves[0], moves[-1]))
                return first, abs(last - first)
        require_room(PATHS * steps * len(x0), TOO_FAR)
        starts, t = np.tile(x0, (PATHS, 1)), start_times(t0, dt, steps)
        paths = system_paths(model, starts, np.full(steps, dt), t, z, jax.random.key(0))
        return path_quantiles(model, paths[:, 1:], probabilities)


def path_quantiles(
    model: Any, paths: Array, probabilities: np.ndarray, method: Any = "linear"
) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(paths := np.asarray(paths)).all():
        raise ModelError(f"Simulated paths of {name_of(model)} explode within the horizon. Forecast fewer steps.")
    quantiles = lambda paths: np.quantile(paths, probabilities, axis=0, method=method).swapaxes(0, 1)
    return quantiles(paths), np.std([quantiles(batch) for batch in np.split(paths, _BATCHES)], axis=0) / _BATCHES**0.5


@compiled
def _laws(model: Any, moves: Moves) -> list[tuple[Array, Array]]:
    return jax.vmap(lambda dt: normal_laws(model, moves._replace(dt=dt), 1024))(moves.dt)
