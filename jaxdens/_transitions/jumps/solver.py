"""What the solvers for jumps have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float

from ..._models.coordinates import Moves, log_stretch
from ..._models.jumps import is_sound, jumps_at
from ..._numerics.arrays import Array, Real, Vector, frozen
from ..base import AbstractSolver, Method, Terms

DENSITY, CALM, ODDS, CDF = "density", "calm", "odds", "cdf"
_NEGLIGIBLE = 1e-7  # a tail probability below which the error counts in proportion to it


class Reading(NamedTuple):
    """Of a scalar model's law: the density in u, the lower tail and the upper tail."""

    values: Float[Array, " curve"]
    errors: Float[Array, " curve"]  # absolute


@dataclass(frozen=True)
class JumpSolver(AbstractSolver):
    """The part in which no jump came is the diffusion's density, by `base`, times the chance that none did.

    `asked` makes a result's `log` that of the DENSITY, of the probability that the transition was CALM, or of the
    ODDS that a scalar state ends below x. CDF asks for the same, but lets the error of a negligible tail count
    in proportion to it.
    """

    base: Method
    asked: str = DENSITY
    pieces: int = 1  # the most into which a step may be cut
    _overflows: ClassVar[bool] = False  # its parts are guarded one by one
    _precise: ClassVar[bool] = True

    @property
    def _for_tails(self) -> bool:
        return self.asked in (ODDS, CDF)

    def _law(self, model: Any, move: Moves, low: Array, high: Array) -> Any:
        """For a scalar model: a function from a move in u to its `Reading`, which is good at least from low to high."""
        raise NotImplementedError

    def _answer(self, model: Any, move: Moves, log: Real, calm: Real, error: Real, lasting: Real = 0.0) -> Terms:
        """From the log-densities in u of the whole and of its calm part."""
        valid = is_sound(model, jumps_at(model, move.x0, move.t0, move.z), move.x0)
        log = jnp.minimum(calm - log, 0) if self.asked == CALM else log - log_stretch(model, move.x)
        error = frozen(jnp.where(valid & ~jnp.isnan(error + lasting + log), error, np.inf))
        lasting = jnp.where(error < np.inf, frozen(jnp.nan_to_num(lasting)), 0).astype(error.dtype)
        return Terms(jnp.where(valid, log, np.nan), error, lasting, error + lasting)

    def _odds(self, logs: Vector, errors: Vector) -> Terms:
        """From the logarithms of both tails and their relative errors, by the smaller."""
        lower = frozen(logs[0] < logs[1])
        log, error = (jnp.where(lower, both[0], both[1]) for both in (jnp.minimum(logs, -0.1), frozen(errors)))
        if self.asked == CDF:
            error = jnp.minimum(error, jnp.exp(frozen(log) + jnp.log(error)) / _NEGLIGIBLE)
        error = jnp.where(jnp.isnan(log + error), np.inf, error)
        return Terms.of(jnp.where(lower, 1, -1) * (log - jnp.log1p(-jnp.exp(log))), error, error)


def mixed(calm: Real, factor: Real, rest: Real) -> Real:
    """log(exp(calm) + factor exp(rest)), which keeps its derivative where the factor is zero."""
    top = frozen(jnp.maximum(calm, rest + jnp.log(abs(factor))))
    most = float(np.log(jnp.finfo(top.dtype).max)) * (0.48 if top.dtype == np.float64 else 0.8)
    return top + jnp.log(jnp.exp(calm - top) + factor * jnp.exp(jnp.minimum(rest - top, most)))


def log_poisson(counts: Vector, hazard: Real) -> Vector:
    """The logarithm of hazardⁿ⁻¹/n!, which leaves a factor for `mixed`."""
    least = jnp.finfo(hazard.dtype).tiny ** 0.25
    return (counts - 1) * jnp.log(jnp.maximum(hazard, least)) - gammaln(counts + 1)
