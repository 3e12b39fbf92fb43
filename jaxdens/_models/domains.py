"""Where a process lives, and the coordinate u that maps that interval onto the whole line."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError, ModelError
from .._numerics.arrays import Array, namespace


@jax.tree_util.register_static
@dataclass(frozen=True)
class Interval:
    """The open interval (lower, upper). Either end may be infinite."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", float(self.lower))
        object.__setattr__(self, "upper", float(self.upper))
        if not self.lower < self.upper:
            raise ModelError(f"An interval needs lower < upper, not ({self.lower:g}, {self.upper:g}).")

    def __str__(self) -> str:
        return f"({self.lower:g}, {self.upper:g})"

    def contains(self, x: Array) -> Array:
        """Whether each value lies strictly inside."""
        return (x > self.lower) & (x < self.upper)

    @property
    def _closed(self) -> tuple[bool, bool]:
        return math.isfinite(self.lower), math.isfinite(self.upper)

    @property
    def _origin(self) -> float:
        """The point whose coordinate is zero."""
        below, above = self._closed
        if below and above:
            return (self.lower + self.upper) / 2
        return self.lower + 1 if below else self.upper - 1 if above else 0.0

    def _coordinate(self, x: Array) -> Array:
        """u(x), which is x, a logarithm or a logit."""
        (below, above), xp = self._closed, namespace(x)
        if below and above:
            return xp.log((x - self.lower) / (self.upper - x))
        return xp.log(x - self.lower) if below else -xp.log(self.upper - x) if above else x

    def _distance(self, x: Array, x0: Array) -> Array:
        """u(x) − u(x0), to full relative precision."""
        below, above = self._closed
        if not (below or above):
            return x - x0
        rise = _log_ratio(x - self.lower, x0 - self.lower, x - x0) if below else 0
        return rise - (_log_ratio(self.upper - x, self.upper - x0, x0 - x) if above else 0)

    def _shift(self, x: Array, du: Array) -> Array:
        """The point whose coordinate is u(x) + du."""
        xp = namespace(x, du)
        below, above = self._closed
        if below and above:
            odds = (x - self.lower) * xp.exp(du)
            return self.lower + (self.upper - self.lower) * odds / (odds + (self.upper - x))
        if below:
            return self.lower + (x - self.lower) * xp.exp(du)
        return self.upper - (self.upper - x) * xp.exp(-du) if above else x + du

    def _stretch(self, x: Array) -> Array:
        """dx/du."""
        below, above = self._closed
        if below and above:
            return (x - self.lower) * (self.upper - x) / (self.upper - self.lower)
        return x - self.lower if below else self.upper - x if above else namespace(x).ones_like(x)

    def _bend(self, x: Array) -> Array:
        """(d²x/du²) / (dx/du)."""
        below, above = self._closed
        if below and above:
            return (self.upper + self.lower - 2 * x) / (self.upper - self.lower)
        return namespace(x).zeros_like(x) + (below - above)


def _log_ratio(a: Array, b: Array, difference: Array) -> Array:
    xp = namespace(a, b, difference)
    if xp is not jnp:
        return xp.copysign(xp.log1p(abs(difference) / xp.minimum(a, b)), difference)
    rising = difference >= 0  # unlike the form above, this has the right derivative at a tie
    size = xp.log1p(xp.where(rising, difference, -difference) / xp.where(rising, b, a))
    return xp.where(rising, size, -size)


REAL = Interval(-math.inf, math.inf)
POSITIVE = Interval(0, math.inf)


def barriers(within: Any, domain: Interval) -> tuple[float, float]:
    """Validate (lower, upper). One that is None, or beyond the domain, becomes infinite."""
    try:
        lower, upper = (side * math.inf if b is None else float(b) for side, b in zip((-1, 1), within, strict=True))
    except (TypeError, ValueError):
        raise InputError(f"Barriers are a pair (lower, upper), with None for no barrier, not {within!r}.") from None
    if not lower < upper:
        raise InputError(f"The barriers ({lower:g}, {upper:g}) are in the wrong order. Give the lower one first.")
    if lower >= domain.upper or upper <= domain.lower:
        raise InputError(f"The barriers ({lower:g}, {upper:g}) lie outside the domain {domain}. Check their units.")
    lower, upper = (lower if lower > domain.lower else -math.inf), (upper if upper < domain.upper else math.inf)
    if math.isinf(lower) and math.isinf(upper):
        raise InputError(f"Neither barrier lies strictly inside the domain {domain}. Give at least one that does.")
    return lower, upper
