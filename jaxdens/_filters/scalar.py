"""Kalman's filter for one coordinate, as two recurrences of single numbers."""

import jax.numpy as jnp
from jaxtyping import Float

from .._numerics.arrays import Array, Vector
from .._numerics.recursion import recurrence


def _variance_after(variance: Vector, growth: Vector, added: Vector, sight: Vector, noise: Vector) -> Vector:
    ahead = growth * variance + added
    return ahead * noise / jnp.where((total := sight * ahead + noise) > 0, total, 1)


def _mean_after(mean: Vector, pull: Vector, push: Vector) -> Vector:
    """A slight pull would lose its digits in 1 + pull."""
    return mean + (pull * mean + push)


def scalar_filter(steps: tuple[Vector, ...], readings: tuple[Float[Array, "rows column"], ...]) -> tuple[Array, ...]:
    """Each reading's innovation and its variance, and each row's filtered mean, its variance and its predicted mean.

    A step adds change + slope u to u, and a variance. A reading is a value, its slope in u, and its noise's variance.
    """
    rows, columns = readings[0].shape
    change, slope, added = (jnp.pad(a[:, None], ((0, 0), (0, columns - 1))).ravel() for a in steps)
    value, sight, stated = (a.ravel() for a in readings)
    noise, growth = jnp.where((sight == 0) & (stated == 0), 1, stated), (1 + slope) ** 2
    ahead = growth * recurrence(_variance_after, growth, added, sight**2, noise) + added
    share = ahead / jnp.where((total := sight**2 * ahead + noise) > 0, total, 1)
    taken = share * sight**2
    mean = recurrence(_mean_after, slope - taken * (1 + slope), change * (1 - taken) + share * sight * value)
    innovation = value - sight * (predicted := _mean_after(mean, slope, change))
    found = innovation, sight**2 * ahead + stated, predicted + share * sight * innovation, share * noise, predicted
    innovations, variances, means, spreads, predicted = (a.reshape(rows, columns) for a in found)
    return innovations, variances, means[:, -1:], spreads[:, -1:, None], predicted[:, :1]
