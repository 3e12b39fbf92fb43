"""The laws of a reading, given the state. Each argument is one number, or has an entry for each column."""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln, log_ndtr, ndtr

from .._errors import ModelError
from .._numerics.arrays import Array, Mask, as_numbers, frozen

_LOG_ROOT = math.log(2 * math.pi) / 2
_STIRLING = 12  # from which four terms of Stirling's series are good to 2e-13
_AT_THE_LIMIT = 5e-7  # the relative gap within which a value is its limit of detection, rounded in float32


class Chances(NamedTuple):
    """Of a reading below a value, at it, and above it."""

    below: Array
    at: Array
    above: Array


class ReadingLaw(eqx.Module):
    _gives: ClassVar[str] = "any number"
    _heavy: ClassVar[bool] = False  # whether a reading may lie far from the state, which can then have two modes

    def __check_init__(self) -> None:
        shapes = {name: np.shape(value) for name, value in vars(self).items()}
        if len({shape for shape in shapes.values() if math.prod(shape) > 1}) > 1:
            raise ModelError(
                f"{type(self).__name__} was given the shapes {shapes}. Each argument must be one number, or have one "
                "entry for each column of the data."
            )

    @abc.abstractmethod
    def log_prob(self, value: Array) -> Array:
        """The log-density or log-probability of each value: −inf if it cannot be, and NaN for an invalid argument."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Array:
        """One value for each column."""

    @abc.abstractmethod
    def _outline(self) -> tuple[Array, Array]:
        """A location and a scale."""

    @abc.abstractmethod
    def _chances(self, value: Array) -> Chances: ...

    def _cannot_give(self, value: Array) -> Mask:
        """Whatever the arguments that are NaN may be."""
        return jnp.zeros(value.shape, bool)

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, vars(self).values()))


def _unless_invalid(valid: Mask, value: Array) -> Array:
    return jnp.where(valid, value, np.nan)


class Normal(ReadingLaw):
    """The same as returning the pair (loc, scale). A scale of 0 makes the column exact."""

    loc: Array = eqx.field(converter=as_numbers)
    scale: Array = eqx.field(converter=as_numbers)

    def log_prob(self, value: Array) -> Array:
        """The log-density of each value."""
        return -(((value - self.loc) / self.scale) ** 2) / 2 - jnp.log(self.scale) - _LOG_ROOT

    def sample(self, key: Array) -> Array:
        """One value for each column."""
        noise = jax.random.normal(key, self._shape, self.loc.dtype)
        return _unless_invalid(self.scale >= 0, self.loc + self.scale * noise)

    def _outline(self) -> tuple[Array, Array]:
        return self.loc, self.scale

    def _chances(self, value: Array) -> Chances:
        score = (value - self.loc) / self.scale
        return Chances(ndtr(score), jnp.zeros_like(score), ndtr(-score))


class CensoredNormal(ReadingLaw):
    """A normal reading with limits of detection.

    A value at or below `lower` says only that the reading was at most `lower`, and likewise for `upper`.
    """

    loc: Array = eqx.field(converter=as_numbers)
    scale: Array = eqx.field(converter=as_numbers)
    lower: Array = eqx.field(converter=as_numbers, default=-math.inf)
    upper: Array = eqx.field(converter=as_numbers, default=math.inf)

    def _scored(self, value: Array) -> tuple[Mask, Mask, Array]:
        """Whether it is censored below, or above, and the normal score of the value or of its limit."""
        slack = _AT_THE_LIMIT * abs(value)
        low, high = value - slack <= self.lower, value + slack >= self.upper
        return low, high, (jnp.where(low, self.lower, jnp.where(high, self.upper, value)) - self.loc) / self.scale

    def log_prob(self, value: Array) -> Array:
        """The log-density of each value, or the log-probability of lying beyond its limit."""
        low, high, score = self._scored(value)
        beyond = log_ndtr(jnp.where(high, -score, score))
        log = jnp.where(low | high, beyond, -(score**2) / 2 - jnp.log(self.scale) - _LOG_ROOT)
        return _unless_invalid((self.scale > 0) & (self.lower < self.upper), log)

    def sample(self, key: Array) -> Array:
        """One value for each column. One beyond a limit is that limit."""
        value = self.loc + self.scale * jax.random.normal(key, self._shape, self.loc.dtype)
        return _unless_invalid((self.scale > 0) & (self.lower < self.upper), jnp.clip(value, self.lower, self.upper))

    def _outline(self) -> tuple[Array, Array]:
        return self.loc, self.scale

    def _chances(self, value: Array) -> Chances:
        low, high, score = self._scored(value)
        below, above = ndtr(score), ndtr(-score)
        return Chances(below * ~low, below * low + above * high, above * ~high)


class StudentT(ReadingLaw):
    """loc + scale times Student's t with `df` degrees of freedom, for readings with outliers."""

    df: Array = eqx.field(converter=as_numbers)
    loc: Array = eqx.field(converter=as_numbers)
    scale: Array = eqx.field(converter=as_numbers)
    _heavy: ClassVar[bool] = True

    def log_prob(self, value: Array) -> Array:
        """The log-density of each value."""
        half = self.df / 2
        # This is log Γ(half + 1/2) − log Γ(half) − log(half)/2, in terms that do not cancel as df grows.
        ratio = _log_peak(half) - _log_peak(half + 0.5) + (half - 0.5) * jnp.log1p(0.5 / half) - 0.5
        tail = (half + 0.5) * jnp.log1p(((value - self.loc) / self.scale) ** 2 / self.df)
        return _unless_invalid(self.df > 0, ratio - tail - jnp.log(self.scale) - _LOG_ROOT)

    def sample(self, key: Array) -> Array:
        """One value for each column."""
        noise = jax.random.t(key, self.df, self._shape, self.loc.dtype)
        return _unless_invalid((self.df > 0) & (self.scale >= 0), self.loc + self.scale * noise)

    def _outline(self) -> tuple[Array, Array]:
        return self.loc, self.scale

    def _chances(self, value: Array) -> Chances:
        score = (value - self.loc) / self.scale
        tail = betainc(self.df / 2, 0.5, self.df / (self.df + score**2)) / 2
        return Chances(jnp.where(score < 0, tail, 1 - tail), 0 * tail, jnp.where(score < 0, 1 - tail, tail))


def _log_peak(count: Array) -> Array:
    """Poisson's log-probability of a count that equals its rate. It need not be whole."""
    small, large = jnp.where((count > 0) & (count < _STIRLING), count, 1), jnp.maximum(count, _STIRLING / 2)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / large**2) / large**2) / large**2) / large
    direct = jnp.where(count > 0, small * (jnp.log(small) - 1) - gammaln(small + 1), 0)
    return jnp.where(count < _STIRLING, direct, -jnp.log(large) / 2 - _LOG_ROOT - series)


def _log_poisson(count: Array, rate: Array) -> Array:
    """In Loader's (2000) form, which keeps its digits for large counts, even in float32."""
    both = (count > 0) & (rate > 0)
    n, mean = jnp.where(both, count, 1), jnp.where(both, rate, 1)
    near = abs(gap := (mean - n) / n) < 0.5
    deviance = n * (gap - jnp.where(near, jnp.log1p(jnp.where(near, gap, 0)), jnp.log(mean) - jnp.log(n)))
    return jnp.where(both, _log_peak(count) - deviance, jnp.where(count == 0, -rate, -np.inf + 0 * frozen(rate)))


def _log_binomial(hits: Array, misses: Array, chance: Array, rest: Array) -> Array:
    count = hits + misses
    return _log_poisson(hits, count * chance) + _log_poisson(misses, count * rest) - _log_peak(count)


def _poisson_draws(key: Array, rate: Array) -> Array:
    """JAX's sampler works in float32, which widens the law at large rates. There a skewed normal is good to 1e-5."""
    first, second = jax.random.split(key)
    noise, large = jax.random.normal(second, rate.shape, rate.dtype), rate > 1e4
    small = jax.random.poisson(first, jnp.where(large | ~(rate >= 0), 0, rate))
    near = jnp.round(rate + jnp.sqrt(rate) * noise + (noise**2 - 1) / 6)
    return _unless_invalid(rate >= 0, jnp.where(large, near, small.astype(rate.dtype)))


class _OfCounts(ReadingLaw):
    _gives: ClassVar[str] = "only whole numbers from 0 up"

    def _cannot_give(self, value: Array) -> Mask:
        return (value < 0) | (value != jnp.round(value))

    def _where_possible(self, value: Array, valid: Mask, log: Array) -> Array:
        return _unless_invalid(valid & ~jnp.isnan(value), jnp.where(self._cannot_give(value), -np.inf, log))

    @staticmethod
    def _spread(variance: Array) -> Array:
        """With that of rounding, so that no count is taken as exact."""
        return jnp.sqrt(abs(variance) + 1 / 12)


class Poisson(_OfCounts):
    """A count whose mean and variance are `rate`."""

    rate: Array = eqx.field(converter=as_numbers)

    def log_prob(self, value: Array) -> Array:
        """The log-probability of each count."""
        return self._where_possible(value, self.rate >= 0, _log_poisson(as_numbers(value), self.rate))

    def sample(self, key: Array) -> Array:
        """One count for each column, as a float."""
        return _poisson_draws(key, frozen(self.rate))

    def _outline(self) -> tuple[Array, Array]:
        return self.rate, self._spread(self.rate)

    def _chances(self, value: Array) -> Chances:
        below = jnp.where(value > 0, gammaincc(jnp.maximum(value, 1), self.rate), 0)
        return Chances(below, jnp.exp(self.log_prob(value)), gammainc(value + 1, self.rate))


class NegativeBinomial(_OfCounts):
    """A count with this `mean`, and the variance mean + mean²/concentration."""

    mean: Array = eqx.field(converter=as_numbers)
    concentration: Array = eqx.field(converter=as_numbers)

    def log_prob(self, value: Array) -> Array:
        """The log-probability of each count."""
        (value, size), total = (as_numbers(value), self.concentration), self.mean + self.concentration
        log = _log_binomial(value, size, self.mean / total, size / total) - jnp.log1p(value / size)
        return self._where_possible(value, (self.mean >= 0) & (size > 0), log)

    def sample(self, key: Array) -> Array:
        """One count for each column, as a float."""
        (first, second), (mean, size) = jax.random.split(key), frozen((self.mean, self.concentration))
        rate = mean / size * jax.random.gamma(first, size, self._shape, mean.dtype)
        return _poisson_draws(second, _unless_invalid(size > 0, rate))

    def _outline(self) -> tuple[Array, Array]:
        return self.mean, self._spread(self.mean + self.mean**2 / self.concentration)

    def _chances(self, value: Array) -> Chances:
        size, total = self.concentration, self.mean + self.concentration
        below = jnp.where(value > 0, betainc(size, jnp.maximum(value, 1), size / total), 0)
        return Chances(below, jnp.exp(self.log_prob(value)), betainc(value + 1, size, self.mean / total))


class Binomial(_OfCounts):
    """The successes in `count` trials, each with this `probability`."""

    count: Array = eqx.field(converter=as_numbers)
    probability: Array = eqx.field(converter=as_numbers)
    _gives: ClassVar[str] = "only whole numbers from 0 to its count"

    @property
    def _valid(self) -> Mask:
        return (self.count >= 0) & (self.probability >= 0) & (self.probability <= 1)

    def log_prob(self, value: Array) -> Array:
        """The log-probability of each number of successes."""
        log = _log_binomial(value := as_numbers(value), self.count - value, self.probability, 1 - self.probability)
        return self._where_possible(value, self._valid, log)

    def sample(self, key: Array) -> Array:
        """One number for each column, as a float. A count that is not whole is rounded up or down at random."""
        (first, second), (count, chance) = jax.random.split(key), frozen((self.count, self.probability))
        count = jnp.floor(count) + (jax.random.uniform(first, self._shape, count.dtype) < count % 1)
        return _unless_invalid(self._valid, jax.random.binomial(second, count, chance, dtype=count.dtype))

    def _outline(self) -> tuple[Array, Array]:
        return (mean := self.count * self.probability), self._spread(mean * (1 - self.probability))

    def _cannot_give(self, value: Array) -> Mask:
        return super()._cannot_give(value) | (value > self.count)

    def _chances(self, value: Array) -> Chances:
        left, chance = self.count - value, self.probability
        below = jnp.where(value > 0, betainc(jnp.maximum(left, 0) + 1, jnp.maximum(value, 1), 1 - chance), 0)
        above = jnp.where(left > 0, betainc(value + 1, jnp.where(left > 0, left, 1), chance), 0)
        return Chances(jnp.where(left < 0, 1, below), jnp.exp(self.log_prob(value)), above)
