"""The predictive law of the discrete model that Euler's likelihood stands for, where the state is seen."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.euler_paths import euler_paths
from .._models.coordinates import Moves, coefficients_at, contains
from .._models.domains import REAL
from .._models.freshness import compiled
from .._models.signatures import has_jumps, is_general
from .._models.structure import structure_of
from .._numerics.arrays import Matrix
from .._transitions.base import Method, gaussian
from .._transitions.euler import Euler
from .draws import survivors
from .laws import Answers, Asked, Gaussian, Placement
from .seen import AbstractSeen, Way, ends_of


@dataclasses.dataclass(frozen=True)
class ByEuler(AbstractSeen):
    _method: ClassVar[Method] = Euler()
    _is_stepwise: ClassVar[bool] = True

    def _ways(self, z: np.ndarray) -> list[Way]:
        return [] if has_jumps(self.model) else [self._by_normal_law]

    def _step(self, moves: Moves) -> list[np.ndarray]:
        return [a[: len(moves.x)] for a in jax.device_get(_means_and_spreads(self.model, moves.padded()))]

    def _by_normal_law(self, asked: Asked, moves: Moves) -> Answers:
        each = enumerate(zip(*(np.hsplit(a, a.shape[1]) for a in (moves.x0, *self._step(moves)))))
        return Answers.by_column(
            [Gaussian(Placement(REAL, *a)).answers(asked, ends_of(asked, moves, k)) for k, a in each]
        )

    def _paths(self, *arguments: Any) -> np.ndarray:
        """Those that can be taken to the end: from outside the domain there is no next step."""
        paths = np.asarray(euler_paths(self.model, structure_of(self.model, arguments[3][0]), *arguments))
        return survivors(self.model, paths, contains(self.model, paths[:, :-1]).all(axis=1))

    def _logs(self, moves: Moves) -> np.ndarray:
        if is_general(self.model):
            return super()._logs(moves)
        mean, spread = self._step(moves)
        return np.c_[gaussian(moves.x - moves.x0, mean, spread**2), 0 * mean]


@compiled
def _means_and_spreads(model: Any, moves: Moves) -> tuple[Matrix, Matrix]:
    mu, sigma = jax.vmap(lambda *point: coefficients_at(model, *point))(moves.x0, moves.t0, moves.z)
    return mu * moves.dt[:, None], jnp.linalg.norm(sigma, axis=2) * jnp.sqrt(moves.dt[:, None])
