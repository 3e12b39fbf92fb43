"""The laws of jumps."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp

from .._errors import ModelError
from .._numerics.arrays import Array, Flag, Mask, Real, Vector, as_numbers, cast, cut_unless, frozen, with_own_constants
from .._numerics.chebyshev import on_panels
from .pickling import Portable
from .signatures import call, domains, is_vector, name_of

_DRAWS = 32  # that show where a user's law lies
_LOG_ROOT = math.log(2 * math.pi) / 2
_FAR_GAIN = 1e-7  # from the outermost nodes, above which E exp(size) has not converged


class SizeOutline(NamedTuple):
    """Of a jump's size."""

    mean: Array
    square: Array  # the mean square
    low: Array  # about one jump in a hundred goes beyond each of these
    high: Array
    width: Array  # over which the density changes


class Jumps(Portable):
    """Jumps that arrive at `rate` per unit of time, and add their size to the state.

    For a law of your own, subclass it, add fields, and write both functions for one size. The density may have a
    step or a corner at zero, and should be smooth elsewhere.
    """

    rate: Array
    _smooth: ClassVar[bool] = False  # at zero too
    _peaked: ClassVar[bool] = False  # at zero, from which it only falls
    _needs: ClassVar[str] = "a rate of at least 0, and a log-density that is a number or -inf"

    @abc.abstractmethod
    def log_density(self, size: Array) -> Array:
        """That of one jump's size, and −inf where it cannot be."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Array:
        """One size."""

    def _draws(self, count: int = _DRAWS) -> Vector:
        """Call it sparingly: a sampler by rejection takes a second to compile for each call."""
        draws = jax.vmap(frozen(self).sample)(jax.random.split(jax.random.key(0), count))
        return draws.astype(self.rate.dtype)

    def _is_valid(self) -> Flag:
        sizes = np.outer([-1, 1], 10.0 ** np.arange(-7, 7)).ravel().astype(self.rate.dtype)
        logs = jax.vmap(frozen(self).log_density)(sizes)
        return (self.rate >= 0) & (jnp.isfinite(logs).any() | ~jnp.isnan(logs).any())

    def _passes(self, room: Real, side: int) -> Flag:
        """Whether a size can lie beyond `room`, upward if `side` is 1 and downward if it is −1."""
        sizes = room + side * abs(room) * np.array([1e-6, 1e-3, 0.1, 1], room.dtype)
        return (jax.vmap(self.log_density)(sizes) > -np.inf).any()

    def _log_densities(self, sizes: Array) -> Array:
        """Sizes that cannot occur are cut off from the gradient."""

        def one(size: Real) -> Real:
            possible = frozen(self).log_density(frozen(size)) > -np.inf
            law, size = cut_unless(possible, (self, size))
            return jnp.where(possible, law.log_density(size), -np.inf)

        return jax.vmap(one)(sizes.ravel()).reshape(sizes.shape).astype(sizes.dtype)

    def _densities(self, sizes: Array) -> Array:
        return jnp.exp(self._log_densities(sizes))

    def _quadrature(self, draws: Vector) -> tuple[Vector, Vector]:
        """Sizes and their probabilities."""
        edges = draws.mean() + draws.std() * np.sinh(np.linspace(-5, 5, 25, dtype=draws.dtype))
        sizes, weights = on_panels(jnp.r_[edges, jnp.clip(0, edges[0], edges[-1])], 6)
        return sizes, weights * self._densities(sizes)

    def _outline(self) -> SizeOutline:
        sizes, shares = self._quadrature(draws := self._draws())
        mean, square = (jnp.sum(shares * sizes**k) / shares.sum() for k in (1, 2))
        spread = jnp.sqrt(square - mean**2)
        low, high = mean - 3 * spread, mean + 3 * spread
        low, high = jnp.where(draws.min() > 0, 0, low), jnp.where(draws.max() < 0, 0, high)
        return SizeOutline(mean, square, low, high, spread / 1.5)

    def _growth(self) -> Array:
        """E exp(size) − 1, and NaN if the tail is too heavy for that."""
        sizes, shares = self._quadrature(self._draws())
        gains = jnp.where(shares > 0, shares * jnp.expm1(jnp.where(shares > 0, sizes, 0)), 0)
        return jnp.where(gains[-6:].sum() < _FAR_GAIN, gains.sum(), np.nan)

    def _log_blurred(self, size: Real, spread: Real) -> Real:
        """The log-density of a jump plus normal noise."""
        draws, dtype = self._draws(), size.dtype
        near = frozen(size + spread * np.array([-7, -3, 0, 3, 7], dtype))
        own = draws.mean() + draws.std() * np.array([-7, -2.5, 0, 2.5, 7, 14], dtype)
        sizes, weights = on_panels(jnp.r_[near, own, frozen(spread) * np.array([-1, 0, 1], dtype)], 4)
        log = jnp.maximum(self._log_densities(sizes), -1e20) + _log_normal(size - sizes, spread)
        return logsumexp(log + jnp.log(weights + jnp.finfo(dtype).tiny))


def _log_normal(gap: Array, spread: Array) -> Array:
    return -((gap / spread) ** 2) / 2 - jnp.log(spread) - _LOG_ROOT


def _log_blurred_exponential(size: Array, mean: Array, spread: Real) -> Array:
    return (spread / mean) ** 2 / 2 - size / mean - jnp.log(mean) + log_ndtr(size / spread - spread / mean)


class NormalJumps(Jumps):
    """Sizes that are normal.

    For a vector state `mean` and `std` have an entry for each coordinate, and both are 0 for one that does not
    jump. The others jump at the same times, by independent sizes.
    """

    rate: Array = eqx.field(converter=as_numbers)
    mean: Array = eqx.field(converter=as_numbers)
    std: Array = eqx.field(converter=as_numbers)
    _smooth: ClassVar[bool] = True
    _needs: ClassVar[str] = "a rate and a std of at least 0"

    def log_density(self, size: Array) -> Array:
        """That of one jump's size, in each coordinate."""
        return _log_normal(size - self.mean, self.std)

    def sample(self, key: Array) -> Array:
        """One size."""
        return self.mean + self.std * jax.random.normal(key, self.std.shape, self.std.dtype)

    def _is_valid(self) -> Flag:
        return (self.rate >= 0) & (self.std >= 0).all() & jnp.isfinite(self.mean).all()

    def _passes(self, room: Array, side: int) -> Array:
        return (self.std > 0) | (side * (self.mean - room) >= 0)

    def _densities(self, sizes: Array) -> Array:
        spread = jnp.where(self.std > 0, self.std, 1)
        return jnp.where(self.std > 0, jnp.exp(_log_normal(sizes - self.mean, spread)), 0)

    def _outline(self) -> SizeOutline:
        reach = 2.5 * self.std
        return SizeOutline(self.mean, self.mean**2 + self.std**2, self.mean - reach, self.mean + reach, self.std)

    def _growth(self) -> Real:
        return jnp.expm1(self.mean + self.std**2 / 2)

    def _log_blurred(self, size: Real, spread: Real) -> Real:
        return _log_normal(size - self.mean, jnp.sqrt(spread**2 + self.std**2))


class ExponentialJumps(Jumps):
    """Upward jumps whose sizes are exponential."""

    rate: Array = eqx.field(converter=as_numbers)
    mean: Array = eqx.field(converter=as_numbers)
    _peaked: ClassVar[bool] = True
    _needs: ClassVar[str] = "a rate of at least 0 and a positive mean. For downward jumps use DoubleExponentialJumps"

    def log_density(self, size: Array) -> Array:
        """That of one jump's size."""
        return jnp.where(size >= 0, -size / self.mean - jnp.log(self.mean), -np.inf)

    def sample(self, key: Array) -> Array:
        """One size."""
        return self.mean * jax.random.exponential(key, (), self.mean.dtype)

    def _is_valid(self) -> Flag:
        return (self.rate >= 0) & (self.mean > 0)

    def _passes(self, room: Real, side: int) -> Flag:
        return jnp.asarray(side > 0)

    def _densities(self, sizes: Array) -> Array:
        return jnp.where(sizes >= 0, _exponential(sizes, self.mean), 0)

    def _outline(self) -> SizeOutline:
        return SizeOutline(self.mean, 2 * self.mean**2, 0 * self.mean, 4 * self.mean, self.mean)

    def _growth(self) -> Array:
        return jnp.where(self.mean < 1, self.mean / (1 - self.mean), np.nan)

    def _log_blurred(self, size: Real, spread: Real) -> Real:
        return _log_blurred_exponential(size, self.mean, spread)


def _exponential(sizes: Array, mean: Array) -> Array:
    return (mean > 0) * jnp.exp(-abs(sizes) / (mean := jnp.where(mean > 0, mean, 1))) / mean


class DoubleExponentialJumps(Jumps):
    """Kou's law: up with probability `up_share`, or else down, by an exponential size. Both means are positive."""

    rate: Array = eqx.field(converter=as_numbers)
    up_share: Array = eqx.field(converter=as_numbers)
    up_mean: Array = eqx.field(converter=as_numbers)
    down_mean: Array = eqx.field(converter=as_numbers)
    _peaked: ClassVar[bool] = True
    _needs: ClassVar[str] = "a rate of at least 0, an up_share from 0 to 1, and a positive up_mean and down_mean"

    def _side(self, size: Array) -> tuple[Array, Array]:
        up = size >= 0
        return jnp.where(up, self.up_share, 1 - self.up_share), jnp.where(up, self.up_mean, self.down_mean)

    def log_density(self, size: Array) -> Array:
        """That of one jump's size."""
        share, mean = self._side(size)
        return jnp.log(share / mean) - abs(size) / mean

    def sample(self, key: Array) -> Array:
        """One size."""
        first, second = jax.random.split(key)
        up = jax.random.uniform(first, (), self.up_share.dtype) < self.up_share
        return jnp.where(up, self.up_mean, -self.down_mean) * jax.random.exponential(second, (), self.up_mean.dtype)

    def _is_valid(self) -> Flag:
        return (self.rate >= 0) & (abs(self.up_share - 0.5) <= 0.5) & (self.up_mean > 0) & (self.down_mean > 0)

    def _passes(self, room: Real, side: int) -> Flag:
        return self.up_share > 0 if side > 0 else self.up_share < 1

    def _densities(self, sizes: Array) -> Array:
        share, mean = self._side(sizes)
        return share * _exponential(sizes, mean)

    def _outline(self) -> SizeOutline:
        share, up, down = self.up_share, self.up_mean, self.down_mean
        mean, square = share * up - (1 - share) * down, 2 * (share * up**2 + (1 - share) * down**2)
        width = jnp.minimum(jnp.where(share > 0, up, np.inf), jnp.where(share < 1, down, np.inf))
        return SizeOutline(mean, square, -4 * down * (share < 1), 4 * up * (share > 0), width)

    def _growth(self) -> Real:
        up = jnp.where((self.up_mean < 1) | (self.up_share == 0), self.up_mean / (1 - self.up_mean), np.nan)
        return self.up_share * up - (1 - self.up_share) * self.down_mean / (1 + self.down_mean)

    def _log_blurred(self, size: Real, spread: Real) -> Real:
        logs = _log_blurred_exponential(jnp.stack([size, -size]), jnp.stack([self.up_mean, self.down_mean]), spread)
        shares = jnp.stack([self.up_share, 1 - self.up_share])
        return logsumexp(logs + jnp.log(jnp.maximum(shares, jnp.finfo(logs.dtype).tiny ** 0.25)))


def jumps_at(model: Any, x: Vector, t: Real, z: Array) -> Jumps:
    """The law at one state of shape (d,). A scalar model's has numbers for fields, and a vector model's arrays."""
    law = with_own_constants(lambda *point: call(model, "jumps", *point))(x if is_vector(model) else x[0], t, z)
    name = name_of(model)
    if not isinstance(law, Jumps):
        raise ModelError(
            f"{name}.jumps must return a law such as jd.NormalJumps(rate, mean, std), not {type(law).__name__}."
        )
    law = cast(jax.tree.map(lambda a: np.float64(a) if type(a) is float else a, law), x.dtype)
    law = eqx.tree_at(lambda law: law.rate, law, jnp.asarray(law.rate, x.dtype))
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(law)]
    if is_vector(model):
        if type(law) is not NormalJumps:
            raise ModelError(f"{name} has a vector state, which takes only jd.NormalJumps, not {type(law).__name__}.")
        if shapes != [(), x.shape, x.shape]:
            raise ModelError(
                f"The jumps of {name} need one rate, and a mean and a std of shape {x.shape}, not shapes {shapes}. "
                "Put 0 in both for a coordinate that does not jump."
            )
    elif law.rate.shape or type(law).__module__ == __name__ and any(shapes):
        raise ModelError(
            f"{name} has one state, so its jumps take numbers, not shapes {shapes}. If it takes z, check the number "
            "of columns in the covariates."
        )
    elif jax.eval_shape(lambda: law.log_density(x[0]) + law.sample(jax.random.key(0))).shape:
        raise ModelError(f"The log_density and the sample of {type(law).__name__} must each give one number.")
    return law


def leaves_domain(model: Any, law: Jumps, x: Vector) -> Mask:
    """For each coordinate of one state, whether a jump from there can throw it out."""
    (law, x), leaves = frozen((law, x)), jnp.zeros(x.shape, bool)
    for side, ends in zip((-1, 1), np.array([(d.lower, d.upper) for d in domains(model)], x.dtype).T):
        if (closed := np.isfinite(ends)).any():
            room = np.where(closed, ends, 0) - x
            leaves |= closed & law._passes(room if is_vector(model) else room[0], side) & (side * room > 0)
    return leaves & (law.rate > 0)


def is_sound(model: Any, law: Jumps, x: Vector) -> Flag:
    """Whether the law at one state makes sense, and keeps the state in its domain."""
    return frozen(law)._is_valid() & ~leaves_domain(model, law, x).any()


def law_numbers(model: Any, x: Array, t: Array, z: Array) -> Array:
    """What tells one law from another: a row for each coordinate."""
    law = jumps_at(model, x, t, z)
    numbers = jax.tree.leaves(law) if type(law).__module__ == __name__ else (law.rate, *law._outline()[:2])
    return jnp.stack([jnp.broadcast_to(number, x.shape) for number in numbers], axis=1)
