"""Whether put–call parity holds.

With v the volatility of returns, the discounted price is a martingale if and only if ∫ d(log S) / v² diverges as the
price grows (Delbaen and Shirakawa, 2002). So v is bounded on cells that cover every higher price at which σ is finite.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion
from .._models.enclosure import bounds_of
from .._numerics.arrays import Flag, Real, frozen

_CELLS = 256  # each spans a factor of at most 16 in float64, which keeps the bounds of a polynomial positive
_LEVEL = 1.001  # a rise in v that rounding can explain
_STRICT = 0.5  # the most that the cells' far half may add to the integral, as a share of what the near half adds


def martingale_kind(model: Diffusion, highest: Real, log_price: bool) -> tuple[Flag, Flag]:
    """Whether it is shown to be a martingale, and whether a strict local one. `highest` is the solver's last node."""
    if np.isfinite(model.domain.upper):
        return np.True_, np.False_
    (model, highest), ceiling = frozen((model, highest)), float(np.log(jnp.finfo(highest.dtype).max)) - 1
    first = jnp.clip(highest if log_price else jnp.log(abs(highest)), -ceiling / 8, ceiling / 3)
    edges = jnp.linspace(first, ceiling, _CELLS + 1)
    state = lambda log: log if log_price else jnp.exp(log)
    sigma = lambda x: abs(jnp.asarray(model.diffusion(x), x.dtype))
    low, high = jax.vmap(lambda *ends: bounds_of(sigma, *ends))(state(edges[:-1]), state(edges[1:]))
    low, high = (low, high) if log_price else (low / state(edges[1:]), high / state(edges[:-1]))

    count = jnp.argmin(jnp.append(jnp.isfinite(low) & jnp.isfinite(high), False))
    eighth = 8 * jnp.arange(_CELLS) // jnp.maximum(count, 1)
    most = lambda part: jnp.max(high, where=part, initial=0)
    level = (count >= 8) & (most(eighth == 7) <= _LEVEL * most(eighth == 6))
    # Sums of 1/v², relative to their first term, since v² may overflow.
    near = jnp.sum((high[0] / high) ** 2, where=eighth < 4)
    far = jnp.sum((high[0] / low) ** 2, where=(eighth >= 4) & (eighth < 8))
    return level, (count >= 8) & ~level & (far < _STRICT * near) & jnp.all(low > 0, where=eighth < 8)
