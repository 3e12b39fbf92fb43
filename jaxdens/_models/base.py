"""The base class of all models."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .._errors import ModelError, require_count
from .._numerics.arrays import Array, Matrix, Vector, cast, concrete, elementwise
from .._numerics.compiling import quick_jit
from .domains import REAL, Interval
from .freshness import model_fingerprint
from .jumps import Jumps
from .pickling import Made, Portable
from .signatures import domains, require_plain

_HOST_BLOCK = 2048  # points in a call: one size, so that it compiles once


def param(
    lower: float | None = None,
    upper: float | None = None,
    *,
    start: float | None = None,
    shape: int | tuple[int, ...] | None = None,
) -> Any:
    """Declare a parameter with bounds that estimation respects.

    `start` is a hint for the search for starting values. It is not a default: building a model
    still takes a value for every parameter. `shape` is that of the array which one model uses. It lets
    `fit` take the class, and NumPyro read any axes before it as a batch.
    """
    bounds = (-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
    if not bounds[0] < bounds[1]:
        raise ModelError(f"A parameter needs lower < upper, not lower={lower} and upper={upper}.")
    if start is not None and not bounds[0] < start < bounds[1]:
        raise ModelError(f"start={start} must lie strictly between the bounds {bounds}.")
    if shape is not None:
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        for size in shape:
            require_count("Each size in shape", size, 1)
    return eqx.field(metadata={"bounds": bounds, "start": start, "shape": shape})


def is_setting(field: dataclasses.Field) -> bool:
    """Whether a field is a fixed setting of the model rather than a parameter."""
    kinds = (int, bool, str, Interval, "int", "bool", "str")
    return bool(field.metadata.get("static")) or field.name == "domain" or field.type in kinds


class Diffusion(Portable):
    """The process dX = drift(X) dt + diffusion(X) dW.

    Subclass it, declare the parameters as fields, and write both functions for one state x.
    `domain` is `REAL` unless the subclass sets it. A tuple of d domains makes x a vector of length d.
    An optional `jumps(self, x)` returns a law such as `NormalJumps`. An optional `observe(self, x)` hides the
    state, and returns the mean and standard deviation of the data, a law such as `Poisson`, or a list of those for the
    columns; `initial(self)` may then return the state's mean and covariance at the first row, and a tuple `coordinates`
    may name a vector's. An optional `impulse(self, x)` returns the state just after each row, as after a dose.
    Each function may also take `t`, the time, and `z`, the covariates: for `initial`, those of the first row.
    Switches and pulses in time are found, and an optional `breaks(self)` returns further times at which to cut a step.
    """

    domain: ClassVar[Any] = REAL

    @abc.abstractmethod
    def drift(self, x: Array) -> Array:
        """μ(x), of shape (d,) for a vector state."""

    @abc.abstractmethod
    def diffusion(self, x: Array) -> Array:
        """σ(x), not its square. It is positive inside the domain, or a (d, m) matrix. A hidden state's may be 0."""

    def __check_init__(self) -> None:
        if not (domains(self) and all(isinstance(domain, Interval) for domain in domains(self))):
            raise ModelError(
                f"domain must be jd.REAL, jd.POSITIVE or a jd.Interval, or for a vector state a tuple of them, not "
                f"{self.domain!r}."
            )
        if isinstance(getattr(self, "jumps", None), Jumps):
            raise ModelError(f"{type(self).__name__}.jumps must be a method, jumps(self, x), that returns the law.")
        # Equinox's filters skip Python numbers, which would freeze them in training and recompile
        # for each new value.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if shape := field.metadata.get("shape"):
                value = value if isinstance(value, jax.Array) else _as_floats(value)
                if value.shape[-len(shape) :] != shape:
                    raise ModelError(f"{field.name} is declared with shape {shape}, but has shape {value.shape}.")
                object.__setattr__(self, field.name, value)
            elif type(value) in (int, float) or isinstance(value, np.integer):
                if not is_setting(field):
                    object.__setattr__(self, field.name, np.float64(value))

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            number = eqx.is_inexact_array(value) and value.ndim == 0 and not isinstance(value, jax.core.Tracer)
            shown.append(f"{field.name}={f'{value:.6g}' if number else eqx.tree_pformat(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def derived(family: Any, name: str, recipe: tuple[Any, Any], fields: dict[str, Any], **members: Any) -> Any:
    """A subclass with further fields and members. It is in its parent's module, and has its docstring.

    `recipe` is the function that asks for it, with its arguments.
    """
    kinds = {field: Array if value.metadata.get("shape") else float for field, value in fields.items()}
    namespace = {"__module__": family.__module__, "__doc__": family.__doc__, "__annotations__": kinds}
    return Made(name, (family,), namespace | {"_parent": family, "_recipe": recipe} | fields | members)


def copied(family: Any, model: Diffusion, values: dict[str, Any]) -> Any:
    """No `__init__` runs, since the fields are as they stood after one."""
    instance = object.__new__(family)
    for field in dataclasses.fields(family):
        object.__setattr__(
            instance, field.name, values[field.name] if field.name in values else getattr(model, field.name)
        )
    return instance


def _as_floats(value: Any) -> Array:
    known = concrete(value)
    return jax.numpy.asarray(value) if known is None else known.astype(float)


def sample(model: "Diffusion | OnHost", x: Array) -> tuple[Array, Array]:
    """μ and σ at every element of x. A σ that is not positive gives NaN."""
    if isinstance(model, OnHost):
        return model.sample(x)
    require_plain(model, "This")
    sigma = elementwise(model.diffusion, x)
    return elementwise(model.drift, x), jax.numpy.where(sigma > 0, sigma, np.nan)


class OnHost:
    """A model that `sample` evaluates for NumPy code, by one small program for arrays of every shape."""

    def __init__(self, model: Diffusion) -> None:
        leaves, structure = jax.tree.flatten(model)
        self.domain = model.domain
        self._arrays = [np.asarray(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
        self._rest = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), model_fingerprint(model)

    def sample(self, x: Array) -> tuple[np.ndarray, np.ndarray]:
        size = np.size(x)
        blocks = np.resize(np.asarray(x, float), (-(-size // _HOST_BLOCK) or 1, _HOST_BLOCK))
        both = np.hstack([_sample_block(self._rest, self._arrays, block) for block in blocks])
        mu, sigma = both[:, :size].reshape(2, *np.shape(x))
        return mu, sigma


@functools.partial(quick_jit, static_argnums=0)
def _sample_block(rest: Any, arrays: list[Any], x: Vector) -> Matrix:
    model = jax.tree.unflatten(rest[0], [other if a is None else a for a, other in zip(arrays, rest[1])])
    return jax.numpy.stack(sample(cast(model, x.dtype), x))


def require_instance(model: Any) -> None:
    if isinstance(model, type) and issubclass(model, Diffusion):
        raise ModelError(
            f"{model.__name__} is a class, and this needs parameter values. "
            f"Pass {model.__name__}(...) or the `.model` of a fit."
        )
    if not isinstance(model, Diffusion):
        raise ModelError(f"Expected a jd.Diffusion, not {type(model).__name__}. For a fit, pass its `.model`.")


def require_scalar(model: Any, subject: str, *remedy: str, jumps: bool = False) -> None:
    """An instance with one state, that depends on nothing else. `jumps` says whether it may have those."""
    require_instance(model)
    require_plain(model, subject, *remedy, jumps=jumps)
