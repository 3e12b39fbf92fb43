"""What the laws of a state that is seen share: several ways to a move's law, of which simulation is the last."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from scipy.special import logsumexp

from .._dynamics.paths import general_paths
from .._models.coordinates import Moves, after_impulses, contains
from .._models.jump_structure import require_valid_jumps
from .._models.signatures import has_impulse, has_jumps, uses
from .._models.structure import structure_of
from .._transitions.auto import Auto
from .._transitions.base import LOG_TWO_PI, Method
from .._transitions.choice import solvers_for
from .._transitions.transition import believed, densities
from .base import AbstractPredictive, Origins
from .draws import from_draws, require_finite
from .laws import Answers, Asked

Way = Callable[[Asked, Moves], Answers]
SOLVED = 1e-3  # the error, in normal scores or spreads, below which a law beats simulation
_ENOUGH = 1e-5  # and that at which a backtest looks no further


def ends_of(asked: Asked, moves: Moves, column: int = 0) -> np.ndarray | None:
    return moves.x[:, column] if asked.scored else None


def best_of(ways: list[Way], asked: Asked, moves: Moves, tolerance: float, found: Answers | None = None) -> Answers:
    """Each way takes the rows that those before it left inaccurate."""
    found = found or Answers.blank(len(moves.x0), asked.size, moves.x0.shape[1])
    for way in ways:
        if len(rows := found.unsettled(tolerance)):
            found.improve(rows, way(asked, moves.take(rows)))
    return found


@dataclasses.dataclass(frozen=True)
class AbstractSeen(AbstractPredictive, abc.ABC):
    _method: ClassVar[Method] = Auto()

    @abc.abstractmethod
    def _ways(self, z: np.ndarray) -> list[Way]:
        """To the law at the end of a move, from just after any impulse."""

    @property
    def _is_stepwise(self) -> bool:
        """Whether several steps are more than one long move."""
        return uses(self.model, "z") or has_impulse(self.model)

    def _paths(self, *arguments: Any) -> np.ndarray:
        """From x0, dt, t, z and a key."""
        require_finite(self.model, paths := np.asarray(general_paths(self.model, *arguments)))
        return paths

    def _logs(self, moves: Moves) -> np.ndarray:
        """Each one's log-density, beside its error."""
        model, count, moves = self.model, len(moves.x), moves.padded()
        require_valid_jumps(model, moves.x0, moves.t0, moves.z)
        found = densities(model, moves, solvers_for(self._method, model, structure_of(model, moves.z[0])))
        return np.c_[believed(found, "log scores", model, count), found.error][:count]

    def predict(self, asked: Asked, origins: Origins) -> tuple[Answers, np.ndarray]:
        steps, moves = origins.steps, self._dosed(origins.spans)
        whole, logs = origins.horizon == 1 or not self._is_stepwise, np.zeros((len(moves.x), 2))
        found = best_of(self._ways(moves.z[0]) * whole, asked, moves, _ENOUGH)
        if whole:
            logs = self._logs(moves)
        for k in found.unsettled(SOLVED):
            own, seed = steps.take(k), origins.seed + int(origins.rows[k])
            paths = self._paths(np.tile(own.x0[0], (origins.paths, 1)), *own[2:], jax.random.key(seed))
            found.improve(np.array([k]), from_draws(asked, paths[:, -1:], False, own.x[-1], seed))
            if not whole:
                logs[k] = self._sampled_log(own, paths, seed)
                logs[k, 0] -= 0 if has_jumps(self.model) else np.log(len(paths) / origins.paths)  # given survival
        return found, logs

    def _dosed(self, moves: Moves) -> Moves:
        if not has_impulse(self.model):
            return moves
        return jax.device_get(after_impulses(self.model, moves.padded())).take(slice(len(moves.x)))

    def _sampled_log(self, steps: Moves, paths: np.ndarray, seed: int) -> tuple[float, float]:
        """The log-density of the last of several steps' ends, and its standard error.

        Few paths come near a value in a tail, so the states between are drawn from the paths' normal approximation
        given that value, and weighted. With jumps the last step alone can reach it.
        """
        count, length, d = len(paths), len(steps.x), paths.shape[2]
        if has_jumps(self.model):
            weights = self._logs(self._dosed(steps.take(np.full(count, -1))._replace(x0=paths[:, -2])))[:, 0]
        else:
            between, weights = _bridged(paths[:, 1:].reshape(count, -1), steps.x[-1], -(-count // length), seed)
            ends = [np.broadcast_to(end, (len(weights), 1, d)) for end in (steps.x0[0], steps.x[-1])]
            whole = np.concatenate([ends[0], between.reshape(len(weights), -1, d), ends[1]], axis=1)
            inside = contains(self.model, whole).all(axis=1)
            moves = steps.take(np.tile(np.arange(length), inside.sum()))
            moves = moves._replace(x=whole[inside, 1:].reshape(-1, d), x0=whole[inside, :-1].reshape(-1, d))
            weights[inside] += (
                self._logs(self._dosed(moves))[:, 0].reshape(-1, length).sum(axis=1) if inside.any() else 0
            )
            weights[~inside] = -np.inf
        log = logsumexp(weights) - np.log(len(weights))
        return log, np.exp(weights - log).std() / len(weights) ** 0.5


def _bridged(draws: np.ndarray, y: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """From the normal law of the draws' first columns given that the last are y, less the logarithm of its density."""
    order, d = np.roll(np.arange(draws.shape[1]), len(y)), len(y)
    mean, root = draws.mean(axis=0)[order], np.linalg.cholesky(np.cov(draws[:, order].T))
    scores, own = np.random.default_rng(seed).standard_normal((count, len(mean) - d)), root[d:, d:]
    between = mean[d:] + root[d:, :d] @ np.linalg.solve(root[:d, :d], y - mean[:d]) + scores @ own.T
    return between, np.log(np.diag(own)).sum() + np.sum(scores**2 + LOG_TWO_PI, axis=1) / 2
