"""The normal law in u of one step of a model made linear about its start (Shoji and Ozaki 1998)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import Moves, Point, dynamics_at, shift
from .._numerics.arrays import Array
from .._numerics.flow import fori_loop, jvp, scan
from .._numerics.matrices import Square, gram, times
from .averaging import averaged
from .linear import doubled

_TERMS, _DOUBLINGS = 4, 5  # of Taylor's series over a short time, and of that time


def linearised_law(model: Any, move: Moves) -> tuple[Point, Square]:
    """The mean and covariance of the move. They are NaN if the drift relaxes or turns over 32 times in the step.

    The time is that of the step's middle, and σ is taken halfway along the mean. Itô's term makes the drift grow.
    """
    model, zero, h = averaged(model, move), jnp.zeros_like(move.x0), move.dt / 2**_DOUBLINGS
    at = lambda du: dynamics_at(model, shift(model, move.x0, du), move.t0 + move.dt / 2, move.z)
    slope, (drift, noise) = jax.jacfwd(lambda du: ((both := at(du))[0], both), has_aux=True)(zero)
    along = lambda function, column: lambda du: jvp(function, (du,), (column,))[1]
    growth = jax.vmap(lambda column: along(along(lambda du: at(du)[0], column), column)(zero))(noise.T).sum(axis=0) / 2
    identity, short = np.eye(len(zero), dtype=zero.dtype), slope * h
    # The series are loops, since XLA would fuse their terms and find each again for every entry of the next.
    term = lambda k, sums: (identity + times(short, sums[0]) / (_TERMS - k), sums[0])
    integral, second = fori_loop(0, _TERMS - 1, term, (identity, identity))  # ∫exp(As) ds / h, and 2 ∫ that / h²
    change, gained = times(short, integral), times(integral, growth) * h
    mean = times(integral, drift) * h + times(second, growth) * h**2 / 2

    def double(state: tuple[Array, ...], span: Array) -> tuple[tuple[Array, ...], Any]:
        change, mean, gained = state
        later = 2 * mean + times(change, mean) + span * gained, 2 * gained + times(change, gained)
        return (2 * change + times(change, change), *later), (change, mean)

    spans = h * 2 ** np.arange(_DOUBLINGS, dtype=zero.dtype)
    (_, mean, _), (changes, means) = scan(double, (change, mean, gained), spans)
    variance = gram(at(means[-1])[1]) * h
    term = lambda k, rest: variance + ((moved := times(short, rest)) + moved.T) / (_TERMS + 1 - k)
    widen = lambda covariance, change: (doubled(covariance, change), None)
    too_quick = jnp.sum(abs(short * short.T), axis=1).max() > 1
    return jnp.where(too_quick, np.nan, mean), scan(widen, fori_loop(0, _TERMS, term, variance), changes)[0]
