"""How a hidden state is seen: the rows of data, and the law that `observe` gives them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._errors import ModelError
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector, namespace, with_own_constants
from .._numerics.padding import padded, padded_size
from .coordinates import origin
from .row_law import RowLaw
from .signatures import call, domains, is_vector, name_of

_TIED = 1e-4  # of the mean step, below which one only stands in for a step of length 0
_TELLING = (-7.0, 0.0, 0.4, 1.0, 3.0, 40.0)  # readings, of which any law can give some


class Readings(NamedTuple):
    """The rows of one series, or of several on end. Also one such row."""

    y: Float[Array, "*rows column"]  # NaN where a value is missing
    dt: Float[Array, "*#rows"]  # the step that leads to each row; one number may stand for all
    t: Float[Array, "*rows"]
    z: Float[Array, "..."]  # zeros if there are no covariates
    t0: Float[Array, "*rows"]  # the time and covariates at the start of that step
    z0: Float[Array, "..."]
    first: Bool[Array, "*rows"]  # whether the row begins a series, and so has no such step
    dosed: Bool[Array, "*rows"]  # whether that step starts at a row of the data, and so with any impulse

    @classmethod
    def of(cls, y: Matrix, dt: Array, t: Vector, z: Array, first: Mask) -> "Readings":
        xp = namespace(y, t, z)
        t0, z0 = (xp.concatenate([a[:1], a[:-1]]) for a in (t, z))
        return cls(y, dt, t, z, t0, z0, first, ~first)

    @property
    def axes(self) -> "Readings":
        """For `vmap` over the rows."""
        return Readings(0, 0 if np.ndim(self.dt) else None, 0, 0, 0, 0, 0, 0)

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


def law_at(model: Any, x: Vector, t: Real, z: Array) -> RowLaw:
    return RowLaw(call(model, "observe", x if is_vector(model) else x[0], t, z), f"{name_of(model)}.observe", x.dtype)


def observed_as_written(model: Any, x: Vector, t: Real, z: Array) -> list[Array]:
    return [a.reshape(law.shape) for law in [law_at(model, x, t, z)] for a in law.outline()]


def of_law(function: Callable[..., Any], model: Any, x: Vector, t: Real, z: Array, *given: Array) -> Any:
    """function(law, *given), for the law of a row at one state."""
    return with_own_constants(lambda x, t, z, *given: function(law_at(model, x, t, z), *given))(x, t, z, *given)


def observation_at(model: Any, x: Vector, t: Real, z: Array) -> tuple[Vector, Vector]:
    """Each column's mean and standard deviation at one state, or its law's location and scale. None is negative."""
    mean, std = of_law(RowLaw.outline, model, x, t, z)
    return mean, jnp.where(std >= 0, std, np.nan)


def reading_numbers(model: Any, x: Vector, t: Real, z: Array, shapes: bool | None = None) -> Vector:
    """What tells one law of a row from another. By default it has their `shapes` unless all are normal."""

    def logs(law: RowLaw) -> list[Vector]:
        if not (shapes or shapes is None and not all(law.normal)):
            return []
        values = (jnp.full(len(law.normal), value, x.dtype) for value in _TELLING)
        return [jnp.nan_to_num(law.log_probs(y, y == y), nan=0, posinf=0, neginf=0) for y in values]

    return jnp.concatenate([*observation_at(model, x, t, z), *of_law(logs, model, x, t, z)])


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


def initial_of(model: Any, t: Real, z: Array) -> tuple[Vector, Matrix]:
    """The mean, of shape (d,), and the covariance, of shape (d, d). One variance may stand for a diagonal."""

    dtype = z.dtype

    def given(t: Real, z: Array) -> tuple[Array, Array]:
        if not isinstance(value := call(model, "initial", None, t, z), tuple | list) or len(value) != 2:
            raise ModelError(f"{name_of(model)}.initial must return a pair: the mean, and the covariance.")
        return jnp.asarray(value[0], dtype), jnp.asarray(value[1], dtype)

    d, (mean, covariance) = len(domains(model)), with_own_constants(given)(t, z)
    if mean.shape not in ((), (d,)) or covariance.shape not in ((), (d,), (d, d)):
        raise ModelError(
            f"{name_of(model)} has {d} coordinate(s), so initial must return a mean of shape ({d},) and a covariance "
            f"of shape ({d}, {d}), or its diagonal, not shapes {mean.shape} and {covariance.shape}."
        )
    return jnp.broadcast_to(mean, d), covariance if covariance.ndim == 2 else covariance * np.eye(d, dtype=dtype)
