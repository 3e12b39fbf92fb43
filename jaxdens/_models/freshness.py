"""Compiled code that follows a user's globals and closures.

JAX keys its caches on a function's identity, so a value that the function reads from outside is
fixed at the first call. Here such functions are traced again on every call, which takes about a
millisecond, and what they compute is part of the key.
"""

import contextlib
import enum
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._errors import ModelError
from .._numerics.context import own_settings
from .row_law import Foreign
from .signatures import breaks_of, call, has_impulse, has_initial, is_hidden, is_vector, parts_of, uses
from .traces import called_by

_WIDEST = 64  # the most covariates for which a model is traced


@own_settings()
def fingerprint(function: Callable[..., Any], *arguments: Any) -> Any:
    """Equal for two functions only if they do the same to arrays shaped like those in the arguments."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype)), arrays)
    traced = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, rest)))(shapes)
    digest = hashlib.blake2b()
    for part in _parts(traced):
        if isinstance(part, jax.core.Tracer):  # a closure over a value of an enclosing trace, which is used once
            return object()
        digest.update(part.encode() if isinstance(part, str) else _content(part))
    return digest.digest()


def _content(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, ClosedJaxpr | Jaxpr):  # one class from JAX 0.11 on
        yield from getattr(value, "consts", ())
        value = getattr(value, "jaxpr", value)
        numbers = {id(v): k for k, v in enumerate([*value.constvars, *value.invars])}
        name = lambda v: v.val if isinstance(v, Literal) else f"{numbers.setdefault(id(v), len(numbers))},"
        for equation in value.eqns:
            yield equation.primitive.name
            yield from map(name, [*equation.invars, *equation.outvars])
            yield from _parts(called_by(equation) or tuple(equation.params.values()))
        yield from map(name, value.outvars)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _parts(item)
    elif isinstance(value, int | float | str | enum.Enum | np.generic | np.dtype):
        yield f"{value!r},"


def _is_model(value: Any) -> bool:
    return isinstance(value, eqx.Module) and hasattr(value, "diffusion")


def _is_ours(value: Any) -> bool:
    """Whether it holds no code but this package's."""
    if isinstance(value, eqx.Module):
        return type(value).__module__.startswith("jaxdens.") and all(map(_is_ours, vars(value).values()))
    return not callable(value)


def model_fingerprint(model: Any) -> Any:
    if _is_ours(model):
        return None
    with _naming(type(model).__name__):
        return _traced(model)


@contextlib.contextmanager
def _naming(subject: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise ModelError(
            f"{subject} cannot be traced by JAX. Write its functions with jax.numpy, not math or numpy, and with "
            "jnp.where in place of `if`."
        ) from error


def _shown(part: Any, value: Any) -> Any:
    """A law of readings that is not ours, by its code."""
    if not hasattr(part, "log_prob") or _is_ours(part) and isinstance(part, eqx.Module) or isinstance(part, type):
        return part
    law = Foreign(part, value.dtype)
    return law.log_prob(value + np.zeros(law._shape)), hasattr(part, "sample") and law.sample(jax.random.key(0))


def _traced(model: Any) -> Any:
    """The shape of z is not known here, and any that the model accepts will show what it reads."""

    def both(model: Any, *point: Any) -> Any:
        values = [call(model, part, *point) for part in parts_of(model)]
        if not _is_ours(law := values[-1 - has_impulse(model)]) and hasattr(law, "log_density"):
            values += [law.log_density(point[1]), law.sample(jax.random.key(0))]
        if is_hidden(model):
            values[2] = jax.tree.map(lambda a: _shown(a, point[1]), values[2], is_leaf=lambda a: hasattr(a, "log_prob"))
        if has_initial(model):
            values.append(call(model, "initial", *point))
        values += breaks_of(model) if uses(model, "t") else []
        return eqx.filter(values, lambda leaf: not (callable(leaf) or isinstance(leaf, str)))

    x, t = np.zeros(len(model.domain)) if is_vector(model) else np.float64(0), np.float64(0)
    if not uses(model, "z"):
        return fingerprint(both, model, x, t, t)
    for shape in [(), *((k,) for k in range(1, _WIDEST + 1))]:
        try:
            return fingerprint(both, model, x, t, np.zeros(shape))
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
    return object()


class Watched(eqx.Module):
    """A user's function, as an argument of a compiled one."""

    function: Callable[..., Any]
    code: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def watched(function: Any, *arguments: Any) -> Any:
    """`arguments` are examples, and a float stands for one number. None stays None."""
    examples = [np.float64(a) if isinstance(a, float) else a for a in arguments]
    with _naming(getattr(function, "__name__", "The function").replace("<lambda>", "The function")):
        return None if function is None else Watched(function, fingerprint(lambda f, *a: f(*a), function, *examples))


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`eqx.filter_jit`, which compiles again when a model among the arguments has come to compute something else."""

    def keyed(codes: Any, *arguments: Any) -> Any:
        return function(*arguments)

    keyed.__name__ = keyed.__qualname__ = function.__name__
    program = eqx.filter_jit(keyed, **options)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        return program(tuple(model_fingerprint(a) for a in arguments if _is_model(a)), *arguments)

    return run
