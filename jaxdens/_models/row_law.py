"""What `observe` returns, as one law of the row's columns: ours, other libraries' and the user's, side by side."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._numerics.arrays import Array, Mask, Vector, cast, frozen
from .reading_laws import Chances, Normal, ReadingLaw


class Foreign:
    """Any object with `log_prob`, with the methods of a `ReadingLaw`. It may have what NumPyro's laws have besides."""

    _heavy = True  # for all that is known

    def __init__(self, law: Any, dtype: Any) -> None:
        self.law, self.dtype, self.support = law, dtype, self._optional(lambda: law.support)
        self.joint = bool(getattr(law, "event_shape", ()))  # whether one log-probability covers several columns
        self.discrete = self._optional(lambda: self.support.is_discrete)
        self._gives = (
            "no such value" if self.support is None else f"only values in {type(self.support).__name__.strip('_')}"
        )
        if hasattr(law, "batch_shape"):
            self._shape = (*law.batch_shape, *getattr(law, "event_shape", ()))
        else:
            self._shape = np.shape(law.log_prob(jnp.ones((), dtype)))

    @staticmethod
    def _optional(function: Callable[[], Any]) -> Any:
        with contextlib.suppress(AttributeError, NotImplementedError):
            return function()
        return None

    def log_prob(self, value: Array) -> Array:
        """A joint law's stands in its first column."""
        log = jnp.asarray(self.law.log_prob(value.astype(int) if self.discrete else value), self.dtype)
        log = log * (np.arange(value.size) == 0) if self.joint else log
        return jnp.where(bool(self.discrete) & (value != jnp.round(value)), -np.inf, log)

    def possible_value(self) -> Array:
        """One that can stand in for a missing value, and leave every derivative finite."""
        mean = frozen(self._outline()[0]) + jnp.zeros(self._shape, self.dtype)
        values = jnp.stack([jnp.round(mean) if self.discrete else mean, 0 * mean + 1, 0 * mean + 0.5, 0 * mean])
        values = jnp.where(jnp.isfinite(values), values, 1)
        return jnp.take_along_axis(values, jnp.isfinite(frozen(jax.vmap(self.log_prob)(values))).argmax(0)[None], 0)[0]

    def sample(self, key: Array) -> Array:
        if not hasattr(self.law, "sample"):
            raise ModelError(
                f"{type(self.law).__name__} has only log_prob. Simulation, forecasts of readings and residuals draw "
                "from it, so give it a method sample(self, key)."
            )
        return jnp.asarray(self.law.sample(key=key) if self.support else self.law.sample(key), self.dtype)

    def _outline(self) -> tuple[Array, Array]:
        """Without moments it is one that says nothing of the state."""
        moments = self._optional(lambda: (self.law.mean, self.law.variance))
        if moments is None or any(map(callable, moments)):
            return jnp.zeros((), self.dtype), jnp.ones((), self.dtype)
        mean, variance = (jnp.asarray(a, self.dtype) for a in moments)
        return mean, jnp.sqrt(
            jnp.where(jnp.isfinite(variance), abs(variance), 1) + (1 / 12 if self.discrete else 1e-30)
        )

    def _chances(self, value: Array, key: Array) -> Chances:
        """By its `cdf`, or else from one draw, which is right on average."""
        if self.joint:
            raise ModelError(
                f"{type(self.law).__name__} is a joint law of several columns, so no column has a residual of its own. "
                "Give each column its own law."
            )
        if self.discrete is None or (upto := self._optional(lambda: self.law.cdf(value))) is None:
            drawn = self.sample(key)
            return Chances(*(a.astype(self.dtype) for a in (drawn < value, drawn == value, drawn > value)))
        at = jnp.exp(self.log_prob(value)) if self.discrete else 0 * upto
        return Chances(jnp.maximum(upto - at, 0), at, 1 - upto)

    def _cannot_give(self, value: Array) -> Mask:
        if self.support is None:
            return jnp.zeros(value.shape, bool)
        unknown = sum((jnp.isnan(a).any() for a in jax.tree.leaves(self.support)), jnp.zeros((), bool))
        return ~self.support(value) & ~unknown | bool(self.discrete) & (value != jnp.round(value))


class RowLaw:
    """Its functions take and give an entry for each column."""

    def __init__(self, found: Any, subject: str, dtype: Any) -> None:
        listed = isinstance(found, tuple | list) and not _is_law(found) and any(map(_is_law, found))
        self.parts = [_part(each, subject, dtype) for each in (found if listed else [found])]
        self.widths = [math.prod(part._shape) for part in self.parts]
        self.shape = (sum(self.widths),) if listed else self.parts[0]._shape

    def each(self, fact: Callable[[Any], Any]) -> tuple[Any, ...]:
        return tuple(fact(part) for part, width in zip(self.parts, self.widths) for _ in range(width))

    @property
    def normal(self) -> tuple[bool, ...]:
        return self.each(lambda part: isinstance(part, Normal))

    def _joined(self, function: Callable[..., Any], *columns: Vector) -> Any:
        pieces = zip(self.parts, *(jnp.split(a, np.cumsum(self.widths)[:-1]) for a in columns))
        found = [
            jax.tree.map(
                lambda a, part=part: jnp.broadcast_to(a, part._shape).ravel(),
                function(part, *(a.reshape(part._shape) for a in rest)),
            )
            for part, *rest in pieces
        ]
        return jax.tree.map(lambda *a: jnp.concatenate(a), *found)

    def outline(self) -> tuple[Vector, Vector]:
        """Locations and scales, which for a normal column are its mean and standard deviation."""
        return self._joined(lambda part: part._outline())

    def log_probs(self, y: Vector, seen: Mask) -> Vector:
        """They are 0 in the columns that are normal, or not seen."""

        def one(part: Any, y: Array, seen: Mask) -> Array:
            if isinstance(part, Normal):
                return jnp.zeros_like(y)
            filler = part.possible_value() if isinstance(part, Foreign) else 0
            return jnp.where(seen, part.log_prob(jnp.where(seen, y, filler)), 0)

        return self._joined(one, y, seen)

    def sample(self, key: Array) -> Vector:
        keys = iter(jax.random.split(key, len(self.parts)))
        return self._joined(lambda part: part.sample(next(keys)))

    def chances(self, y: Vector, key: Array) -> Chances:
        keys = iter(jax.random.split(key, len(self.parts)))
        return self._joined(lambda part, y: part._chances(y, *[next(keys)] * isinstance(part, Foreign)), y)

    def cannot_give(self, y: Vector) -> Mask:
        return self._joined(lambda part, y: part._cannot_give(y), y)


def name_of_law(part: Any) -> str:
    return type(getattr(part, "law", part)).__name__


def _is_law(value: Any) -> bool:
    return hasattr(value, "log_prob")


def _part(found: Any, subject: str, dtype: Any) -> Any:
    if isinstance(found, type) or not _is_law(found) and not (isinstance(found, tuple | list) and len(found) == 2):
        raise ModelError(
            f"{subject} must return a pair: the mean, and the standard deviation, which is 0 for an exact value. Or "
            "else a law such as jd.Poisson(rate), or a list with a law or a pair for each column."
        )
    if not _is_law(found):
        mean, std = (jnp.asarray(a, dtype) for a in found)
        if max(mean.ndim, std.ndim) > 1 or 1 not in (mean.size, std.size) and mean.size != std.size:
            raise ModelError(
                f"{subject} returns a mean of shape {mean.shape} and a standard deviation of shape {std.shape}. Each "
                "must be one number, or have one entry for each column of the data."
            )
        return Normal(mean, std)
    ours = isinstance(found, ReadingLaw) and type(found).__module__ == ReadingLaw.__module__
    part = cast(found, dtype) if ours else Foreign(found, dtype)
    if len(part._shape) > 1:
        raise ModelError(
            f"{subject} returns a {name_of_law(part)} of shape {part._shape}. Each argument must be one number, or "
            "have one entry for each column of the data."
        )
    return part
