"""One Euler step with a Poisson number of jumps: rough, but cheap and finite, so that it can lead a search."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from ..._dynamics.averaging import averaged
from ..._models.coordinates import Moves, coefficients_at, distance, dynamics_at, log_stretch
from ..._models.jumps import jumps_at
from ..._models.signatures import is_vector
from ..._numerics.arrays import Real, frozen
from ..._numerics.matrices import gram, log_normal
from ..base import AbstractSolver, Terms, gaussian
from ..euler import EulerInCoordinates
from .solver import log_poisson, mixed


class EulerStep(NamedTuple):
    hazard: Real  # the expected number of jumps
    jumped: Real  # the log-density in x of the moves with any, but for a factor of hazard exp(−hazard)
    calm: Real  # Euler's, in the same coordinates


def euler_step(model: Any, move: Moves, terms: int) -> EulerStep:
    """The sum of n jumps is taken as one, stretched and shifted to its mean and variance. For normal ones it is."""
    model = averaged(model, move)
    law, counts = jumps_at(model, move.x0, move.t0, move.z), np.arange(1, terms + 1, dtype=move.x.dtype)
    if is_vector(model):
        drift, noise = dynamics_at(model, move.x0, move.t0, move.z)
        gap, variance = distance(model, move.x, move.x0) - drift * move.dt, gram(noise) * move.dt
        after = lambda n: log_normal(gap - n * law.mean, variance + n * jnp.diag(law.std**2))  # type: ignore[attr-defined]
        logs, calm = (a - log_stretch(model, move.x) for a in (jax.vmap(after)(counts), after(0)))
    else:
        mu, sigma = (a.reshape(()) for a in coefficients_at(model, move.x0, move.t0, move.z))
        gap, spread, root = (move.x - move.x0)[0] - mu * move.dt, sigma * jnp.sqrt(move.dt), np.sqrt(counts)
        sizes = (gap - (counts - root) * law._outline().mean) / root
        logs, calm = jax.vmap(law._log_blurred)(sizes, spread / root) - np.log(root), gaussian(gap, 0, spread**2)
    hazard = jnp.where(frozen(law)._is_valid(), law.rate * move.dt, np.nan)
    return EulerStep(hazard, logsumexp(logs + log_poisson(counts, hazard)), calm)


@dataclass(frozen=True)
class EulerWithJumps(AbstractSolver):
    _overflows: ClassVar[bool] = False

    def _move(self, model: Any, move: Moves) -> Terms:
        step = euler_step(model, move, 12)
        calm = step.calm if is_vector(model) else EulerInCoordinates()._move(model, move).log
        return Terms.of(mixed(calm, step.hazard, step.jumped) - step.hazard)
