"""How a hidden state is seen: the rows of data, and the mean and standard deviation that `observe` gives them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._errors import ModelError
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector, namespace, with_own_constants
from .._numerics.padding import padded, padded_size
from .coordinates import origin
from .signatures import call, domains, is_vector, name_of

_TIED = 1e-4  # of the mean step, below which one only stands in for a step of length 0


class Readings(NamedTuple):
    """The rows of one series, or of several on end. Also one such row."""

    y: Float[Array, "*rows column"]  # NaN where a value is missing
    dt: Float[Array, "*#rows"]  # the step that leads to each row; one number may stand for all
    t: Float[Array, "*rows"]
    z: Float[Array, "..."]  # zeros if there are no covariates
    t0: Float[Array, "*rows"]  # the time and covariates at the start of that step
    z0: Float[Array, "..."]
    first: Bool[Array, "*rows"]  # whether the row begins a series, and so has no such step

    @classmethod
    def of(cls, y: Matrix, dt: Array, t: Vector, z: Array, first: Mask) -> "Readings":
        xp = namespace(y, t, z)
        t0, z0 = (xp.concatenate([a[:1], a[:-1]]) for a in (t, z))
        return cls(y, dt, t, z, t0, z0, first)

    @property
    def axes(self) -> "Readings":
        """For `vmap` over the rows."""
        return Readings(0, 0 if np.ndim(self.dt) else None, 0, 0, 0, 0, 0)

    @property
    def moving(self) -> Mask:
        """The rows that follow a step of some length, unlike a first row or a repeated reading."""
        return ~self.first & (self.dt > _TIED * self.dt.mean())

    def take(self, rows: Any) -> "Readings":
        return Readings(*(a if axis is None else a[rows] for a, axis in zip(self, self.axes)))

    def padded(self, blank: bool, size: int | None = None) -> "Readings":
        """On the host, with series of one row each: copies of the first, or if `blank` rows with no values."""
        size = size or padded_size(len(self.y))
        return Readings(padded(self.y, size, np.nan if blank else None), *(padded(a, size) for a in self[1:]))


def _pair(model: Any, part: str, value: Any, second: str, dtype: Any) -> tuple[Array, Array]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ModelError(f"{name_of(model)}.{part} must return a pair: the mean, and the {second}.")
    return jnp.asarray(value[0], dtype), jnp.asarray(value[1], dtype)


def observed_as_written(model: Any, x: Vector, t: Real, z: Array) -> list[Array]:
    found = call(model, "observe", x if is_vector(model) else x[0], t, z)
    mean, std = _pair(model, "observe", found, "standard deviation, which is 0 for an exact value", x.dtype)
    if max(mean.ndim, std.ndim) > 1 or 1 not in (mean.size, std.size) and mean.size != std.size:
        raise ModelError(
            f"{name_of(model)}.observe returns a mean of shape {mean.shape} and a standard deviation of shape "
            f"{std.shape}. Each must be one number, or have one entry for each column of the data."
        )
    return list(jnp.broadcast_arrays(mean, std))


def observation_at(model: Any, x: Vector, t: Real, z: Array) -> tuple[Vector, Vector]:
    """Each column's mean and standard deviation at one state. The latter is NaN where it is negative."""
    mean, std = (a.ravel() for a in with_own_constants(lambda *point: observed_as_written(model, *point))(x, t, z))
    return mean, jnp.where(std >= 0, std, np.nan)


def row_shape(model: Any, z: tuple[int, ...]) -> tuple[int, ...]:
    """That of one row of data, given that of one row of covariates."""
    point = (jax.ShapeDtypeStruct(shape, np.float32) for shape in (origin(model).shape, (), z))
    try:
        return jax.eval_shape(lambda *point: observed_as_written(model, *point)[0], *point).shape
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, jax.errors.JAXTypeError | ModelError):
            raise
        raise ModelError(
            f"{name_of(model)}.observe fails on one state and covariates of shape {z} ({error}). Check its domain, and "
            "the columns of any covariates."
        ) from error


def initial_of(model: Any, dtype: Any) -> tuple[Vector, Matrix]:
    """The mean, of shape (d,), and the covariance, of shape (d, d). One variance may stand for a diagonal."""
    d, given = len(domains(model)), lambda: _pair(model, "initial", model.initial(), "covariance", dtype)
    mean, covariance = with_own_constants(given)()
    if mean.shape not in ((), (d,)) or covariance.shape not in ((), (d,), (d, d)):
        raise ModelError(
            f"{name_of(model)} has {d} coordinate(s), so initial must return a mean of shape ({d},) and a covariance "
            f"of shape ({d}, {d}), or its diagonal, not shapes {mean.shape} and {covariance.shape}."
        )
    return jnp.broadcast_to(mean, d), covariance if covariance.ndim == 2 else covariance * np.eye(d, dtype=dtype)
