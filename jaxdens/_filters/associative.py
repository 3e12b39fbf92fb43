"""Kalman's filter as an associative scan (Särkkä and García-Fernández 2021), whose depth is the log of the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._numerics.arrays import Array
from .._numerics.matrices import times
from .._numerics.recursion import prefixes


class Passage(NamedTuple):
    """Over some rows, given the state u before them: the law of their last state, and their likelihood in u."""

    slope: Float[Array, "d d"]  # the mean is slope u + offset
    offset: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    pull: Float[Array, " d"]  # the log-likelihood is pull · u − u · information u / 2
    information: Float[Array, "d d"]


def _joined(first: Passage, second: Passage) -> Passage:
    shrunk = np.eye(len(first.offset), dtype=first.offset.dtype) + times(first.covariance, second.information)
    inverse = 1 / shrunk if len(shrunk) == 1 else jnp.linalg.inv(shrunk)
    onward, back = times(second.slope, inverse), times(inverse, first.slope).T
    covariance = times(times(onward, first.covariance), second.slope.T) + second.covariance
    information = times(times(back, second.information), first.slope) + first.information
    return Passage(
        times(onward, first.slope),
        times(onward, first.offset + times(first.covariance, second.pull)) + second.offset,
        (covariance + covariance.T) / 2,
        times(back, second.pull - times(second.information, first.offset)) + first.pull,
        (information + information.T) / 2,
    )


def filtered_laws(rows: Passage) -> tuple[Float[Array, "rows d"], Float[Array, "rows d d"]]:
    """Each row's mean and covariance given the rows so far, from its own passage. The first must not depend on u."""
    found = prefixes(jax.vmap(_joined), rows)
    return found.offset, found.covariance
