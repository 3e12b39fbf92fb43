"""A function near a point, from central differences.

They cost one program however many there are, where nested derivatives would multiply the time to compile.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, Vector


def arms_of(d: int, degree: int, dtype: np.dtype) -> Float[np.ndarray, "arm d"]:
    """The points for a polynomial of degree 1 or 2, the first of which is 0."""
    units, (i, j) = np.eye(d, dtype=dtype), np.triu_indices(d * (degree > 1), 1)
    arms = np.r_[units, units[i] + units[j]]
    return np.r_[0 * arms[:1], arms, -arms]


def arm_length(dtype: np.dtype) -> float:
    """In the function's own scale, at which a second difference loses about as much to rounding as to its length."""
    return 0.01 if dtype == np.float64 else 0.3


def differenced(values: Float[Array, "arm ..."], degree: int, s: Vector) -> Array:
    """The polynomial at s, from the values at those points."""
    d, (above, below) = len(s), jnp.split(values[1:] - values[0], 2)
    weights, terms = s, (above - below)[:d]
    if degree > 1:
        bends, (i, j) = above + below, np.triu_indices(d, 1)
        weights, terms = jnp.r_[s, s**2, s[i] * s[j]], jnp.r_[terms, bends[:d], bends[d:] - bends[i] - bends[j]]
    return values[0] + jnp.sum(jnp.expand_dims(weights, range(1, terms.ndim)) * terms, axis=0) / 2
