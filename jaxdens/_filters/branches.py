"""A step with jumps as a mixture: by their number, each with what it adds to the mean and covariance of u."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._models.coordinates import by_coordinate, contains, distance, dynamics_at, state_at
from .._models.jumps import Jumps, NormalJumps, is_sound, jumps_at
from .._models.observation import Readings
from .._numerics.arrays import Array, Matrix, Real, Vector
from .._numerics.chebyshev import on_panels
from .._numerics.matrices import exponential, gram, times

_FIRSTS, _MOST = (1, 2, 3, 4, 6, 9), 32  # counts of jumps in a step: with which each term begins, and the last ends
TERMS = len(_FIRSTS)
_EDGES = np.array([-12, -2.5, -1.2, -0.5, 0, 0.5, 1.2, 2.5, 5, 14])  # of the cells of a size, in standard deviations


class Counts(NamedTuple):
    """One jump, two, three, and then more and more counts together, as one normal law."""

    logs: Float[Array, " term"]  # of the probabilities, over that of no jump
    means: Float[Array, " term"]
    variances: Float[Array, " term"]
    doubts: Float[Array, " term"]  # the relative error of each, from the kurtosis of its mixture

    @classmethod
    def of(cls, hazard: Real, terms: int = TERMS) -> "Counts":
        counts, dtype = np.arange(1, _MOST + 1), hazard.dtype
        owned = np.searchsorted(_FIRSTS[:terms], counts, side="right") - 1 == np.arange(terms)[:, None]
        log, factorials = (
            jnp.log(jnp.maximum(hazard, jnp.finfo(dtype).tiny ** 0.5)),
            np.cumsum(np.log(counts)).astype(dtype),
        )
        shares = jax.nn.softmax(logs := jnp.where(owned, (counts := counts.astype(dtype)) * log - factorials, -np.inf))
        means = jnp.sum(shares * counts, axis=1)
        variances = jnp.sum(shares * (counts - means[:, None]) ** 2, axis=1)
        return cls(logsumexp(logs, axis=1), means, variances, variances / means**2 / 5 + 10 * shares[:, -1])


def size_moments(law: Jumps) -> tuple[Array, Array]:
    """The mean and the variance."""
    if isinstance(law, NormalJumps):
        return law.mean, law.std**2
    mean, square = law._outline()[:2]
    return mean, square - mean**2


def size_cells(law: Jumps) -> tuple[Vector, Vector, Vector]:
    """A scalar's law as a mixture of normal ones: their log-probabilities, means and variances."""
    mean, variance = size_moments(law)
    if isinstance(law, NormalJumps):
        return jnp.zeros(1, mean.dtype), mean[None], variance[None]
    edges = mean + jnp.sqrt(variance) * _EDGES.astype(mean.dtype)
    sizes, weights = (a.reshape(-1, 6) for a in on_panels(jnp.r_[edges, jnp.clip(0, edges[0], edges[-1])], 6))
    masses = weights * law._densities(sizes) + jnp.finfo(mean.dtype).tiny ** 0.25
    shares = masses / masses.sum(axis=1, keepdims=True)
    means = jnp.sum(shares * sizes, axis=1)
    return jnp.log(masses.sum(axis=1) / masses.sum()), means, jnp.sum(shares * (sizes - means[:, None]) ** 2, axis=1)


class Branches(NamedTuple):
    """The first is that with no jump. All are NaN where the law is not sound."""

    logs: Float[Array, " branch"]
    means: Float[Array, "branch d"]
    covariances: Float[Array, "branch d d"]
    doubts: Float[Array, " branch"]

    @classmethod
    def calm(cls, u: Vector) -> "Branches":
        return cls(*(jnp.zeros((1, *[len(u)] * rank), u.dtype) for rank in (0, 1, 2, 0)))

    @classmethod
    def of(cls, model: Any, u: Vector, row: Readings, terms: int, left: Any = (0.5, 0.5), cells: bool = False) -> Any:
        """About the state u. `left` are the shares of the step that follow the first jump and the others.

        The drift carries them to first order. With `cells`, a lone jump that is not normal has several branches.
        """
        x, t = state_at(model, u), row.t0 + row.dt / 2
        law = jumps_at(model, x, t, row.z0)
        counts, (mean, variance) = Counts.of(hazard := law.rate * row.dt, terms), size_moments(law)
        slope = jax.jacfwd(lambda u: dynamics_at(model, state_at(model, u), t, row.z0)[0])(u) * row.dt
        first, later = (exponential(slope * share) for share in left)

        def carried(flow: Matrix, mean: Array, variance: Array) -> tuple[Vector, Matrix]:
            end = jnp.where(contains(model, x + mean), x + mean, x)
            flow_in_x = flow / by_coordinate(model, "_stretch", end)
            return times(flow, distance(model, end, x)), times(flow_in_x * variance, flow_in_x.T)

        (one, spread), (other, more) = carried(first, mean, variance), carried(later, mean, variance)
        others = (counts.means - 1)[:, None]
        covariances = spread + others[..., None] * more + counts.variances[:, None, None] * gram(other[:, None])
        parts = [counts.logs, one + others * other, covariances, counts.doubts]
        if cells and not isinstance(law, NormalJumps):
            logs, *sizes = size_cells(law)
            lone = logs + counts.logs[0], *jax.vmap(carried, (None, 0, 0))(first, *sizes), 0 * logs
            parts = [jnp.concatenate([a, b[1:]]) for a, b in zip(lone, parts)]
        logs, *rest = (jnp.concatenate(pair) for pair in zip(cls.calm(u), parts))
        return cls(jnp.where(is_sound(model, law, x), logs - hazard, np.nan), *rest)
