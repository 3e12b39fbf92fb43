"""A filter's log-likelihood with each row's score, on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._densities.base import Density
from ..._models.observation import Readings
from ..._models.parameters import Layout, Parameters
from ..._numerics.arrays import Array
from ..._numerics.compiling import quick_jit
from ..._numerics.flow import jvp
from ..groups import summed
from ..objective import Evaluation
from .design import Design, errors_of, run
from .kalman import Pass
from .laplace import Approximation
from .methods import Laplace

_DIRECTIONS = 24  # in one call
_SHORT = 300  # values, below which Laplace's method takes longer to compile than to run
_COARSE = 0.005  # the error of a grid in each row, beyond which it can overstate the likelihood without bound


class Filtering:
    """An objective. Its Hessian is Fisher's information for a Kalman filter, and else the scores' outer product."""

    def __init__(self, parameters: Parameters, design: Design, rows: Readings) -> None:
        self.parameters, self.design, self.rows = parameters, design._replace(orders=1), rows
        self._last: tuple[bytes, Any] = (b"", None)

    def record(self, theta: np.ndarray) -> tuple[Any, np.ndarray, list[np.ndarray]]:
        """The filter's, its errors, and the slopes of its parts."""
        if self._last[0] != theta.tobytes() + b".":
            whole, free = self.parameters.complete(theta), self.parameters.free
            directions = np.eye(len(whole))[free] if free.any() else np.zeros((1, len(whole)))
            count, size = len(directions), min(len(directions), _DIRECTIONS)
            given = self.parameters.layout, self.design, self.rows, whole
            scored = _hastily if isinstance(self.design.method, Laplace) and self.rows.y.size < _SHORT else _thoroughly
            calls = [scored(*given, directions[np.arange(k, k + size) % count]) for k in range(0, count, size)]
            slopes = [np.concatenate(part)[: len(theta)] for part in zip(*(call[2] for call in calls))]
            self._last = theta.tobytes() + b".", (*calls[0][:2], slopes)
        return self._last[1]

    def __call__(self, theta: np.ndarray) -> Evaluation:
        found, errors, (scores, *slopes) = self.record(theta)
        information, grid = scores @ scores.T, errors[:, :3].sum()
        if slopes:
            variances = np.where(found.variances > 0, found.variances, np.inf)
            parts = np.hstack([slopes[0] / np.sqrt(variances), slopes[1] / variances / np.sqrt(2)])
            information = np.tensordot(parts, parts, ((1, 2), (1, 2)))
        noise = min(errors.sum() / 300, 0.01)  # the nodes and the kernel's hand-over move, which the score does not see
        return summed(
            Density(found.log, errors.sum(axis=1), np.array([grid / len(errors) / _COARSE])),
            scores.T,
            -information,
            noise,
        )


def _scored(layout: Layout, design: Design, rows: Readings, theta: Array, directions: Array) -> Any:
    def parts(theta: Array) -> tuple[list[Array], Any]:
        found = run(design, model := layout.build(theta), rows)
        own = [found.log, *((found.innovations, found.variances) if isinstance(found, Pass) else ())]
        kept = found if isinstance(found, Approximation) else jax.tree.map(lambda a: jnp.zeros(0), found)
        kept = kept._replace(**dict(zip(("log", "innovations", "variances"), own)))
        return own, (kept, errors_of(design, model, rows, found))

    along = lambda direction: jvp(parts, (theta,), (direction,), has_aux=True)[1:]
    slopes, (found, errors) = jax.vmap(along, out_axes=(0, None))(directions)
    return found, errors, slopes


_hastily, _thoroughly = (quick_jit(_scored, optimised, static_argnums=(0, 1)) for optimised in (False, True))
