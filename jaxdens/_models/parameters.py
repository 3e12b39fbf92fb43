"""A model's parameters as one named vector with bounds."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._errors import ModelError
from .._numerics.arrays import Array, Vector, namespace
from .base import Diffusion, is_setting
from .bounds import Bounds
from .freshness import model_fingerprint
from .pickling import has_default
from .signatures import is_general

UNBOUNDED = (-math.inf, math.inf)


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a model but its parameters' values. Equal layouts share compiled code."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]  # None for a leaf that is not a parameter
    constants: tuple[Any, ...] = dataclasses.field(compare=False)
    fingerprint: tuple[Any, ...]
    code: Any  # what a user's μ and σ computed when the layout was made
    triangular: tuple[bool, ...]  # for each leaf, whether only its lower triangle holds parameters

    def __reduce__(self) -> Any:
        """By way of a model, since Equinox's part of `structure` does not survive pickling."""
        return layout_of, (self._filled(np.zeros(sum(self.sizes))), self.code)

    @functools.cached_property
    def sizes(self) -> list[int]:
        """How many parameters each leaf holds."""
        each = zip(self.shapes, self.triangular)
        return [
            0 if shape is None else int(entries(shape, True).sum()) if lower else math.prod(shape)
            for shape, lower in each
        ]

    def is_current(self) -> bool:
        return not isinstance(self.code, bytes) or _code(self._filled(np.zeros(sum(self.sizes)))) == self.code

    def require_current(self) -> None:
        """Refuse to mix programs compiled before and after a change to what μ and σ read."""
        if not self.is_current():
            raise ModelError(
                f"{type(self._filled(np.zeros(sum(self.sizes)))).__name__} reads a global or a closure that has "
                "changed since this fit. Restore its value or fit again. A field of the model would keep the value "
                "with the fit."
            )

    def build(self, theta: Vector) -> Diffusion:
        if isinstance(theta, jax.core.Tracer):
            self.require_current()
        return self._filled(theta)

    def _filled(self, theta: Vector) -> Diffusion:
        leaves, start = [], 0
        for shape, constant, triangular, size in zip(self.shapes, self.constants, self.triangular, self.sizes):
            if shape is None:
                leaves.append(constant)
            elif triangular:
                held = entries(shape, True)
                leaves.append(namespace(theta).where(held, theta[start - 1 + held.cumsum().reshape(shape)], 0))
            else:
                leaves.append(theta[start : start + size].reshape(shape) if shape else theta[start])
            start += size
        return jax.tree.unflatten(self.structure, leaves)


def entries(shape: tuple[int, ...], triangular: bool) -> np.ndarray:
    """Which elements of an array are parameters."""
    return np.tril(np.ones(shape, bool)) if triangular else np.ones(shape, bool)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """As a pytree, its one leaf is `values`."""

    layout: Layout
    names: tuple[str, ...]
    values: Float[Array, " parameter"]
    lower: Float[np.ndarray, " parameter"]
    upper: Float[np.ndarray, " parameter"]
    free: Bool[np.ndarray, " parameter"]
    given: bool  # whether `values` came from the user, or are only hints

    def tree_flatten(self) -> Any:
        return (self.values,), (
            self.layout,
            self.names,
            *(tuple(a.tolist()) for a in (self.lower, self.upper, self.free)),
        )

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "Parameters":
        return cls(
            static[0], static[1], leaves[0], np.array(static[2]), np.array(static[3]), np.array(static[4], bool), True
        )

    @property
    def model(self) -> Diffusion:
        return self.layout.build(self.values)

    @functools.cached_property
    def bounds(self) -> Bounds:
        """Those of the free parameters."""
        return Bounds(self.lower[self.free], self.upper[self.free])

    def complete(self, free_values: Array) -> Array:
        """The whole vector, or a stack of them, from the free parameters alone."""
        if namespace(free_values) is jnp:
            return jnp.asarray(self.values).at[np.flatnonzero(self.free)].set(free_values, unique_indices=True)
        whole = np.empty((*np.shape(free_values)[:-1], len(self.values)))
        whole[...] = self.values
        whole[..., self.free] = free_values
        return whole

    def at(self, values: np.ndarray) -> "Parameters":
        return dataclasses.replace(self, values=np.asarray(values, float), given=True)

    def holding(self, names: Iterable[str]) -> "Parameters":
        held = [i for name in names for i in self._named(name)]
        return dataclasses.replace(self, free=self.free & ~np.isin(np.arange(len(self.free)), held))

    def _named(self, name: str) -> list[int]:
        key, names = str(name).replace(", ", ","), (n.replace(", ", ",") for n in self.names)
        chosen = [i for i, n in enumerate(names) if n == key or n.startswith((f"{key}[", f"{key}."))]
        if not chosen:
            raise ModelError(f"Cannot fix {name!r}: the parameters are {', '.join(self.names[:20])}.")
        return chosen

    def fixing(self, fixed: Mapping[str, Any] | None) -> "Parameters":
        values, free = self.values.copy(), self.free.copy()
        for name, value in (fixed or {}).items():
            chosen = self._named(name)
            try:
                given = np.asarray(value, float)
                if given.ndim == 2 and given.size > len(chosen) and not np.triu(given, 1).any():
                    given = given[entries(given.shape, True)]
                values[chosen], free[chosen] = np.ravel(given), False
            except (TypeError, ValueError):
                raise ModelError(f"Cannot fix {name} at {value!r}: it takes {len(chosen)} number(s).") from None
        for name, value, lower, upper in zip(self.names, values, self.lower, self.upper):
            if not (lower <= value <= upper and math.isfinite(value)):
                raise ModelError(f"{name} = {value:g} must be finite and within its bounds [{lower:g}, {upper:g}].")
        return dataclasses.replace(self, values=values, free=free)


def parameters_of(
    model: Diffusion | type[Diffusion], fixed: Mapping[str, Any] | None = None, states: int = 2
) -> Parameters:
    """`states` is the dimension for a class that takes any."""
    given = isinstance(model, Diffusion)
    if not given and not (isinstance(model, type) and issubclass(model, Diffusion)):
        raise ModelError(f"The model must be a subclass of jd.Diffusion or an instance of one, not {model!r}.")
    instance = model if isinstance(model, Diffusion) else _placeholder(model, fixed or {}, states)
    layout, rows = layout_of(instance, _code(instance)), []
    names: list[str] = []
    comma = "," if is_general(instance) else ", "  # scalar models were released with the space
    for (path, leaf), lower_only in zip(jax.tree.leaves_with_path(instance), layout.triangular):
        if eqx.is_inexact_array(leaf):
            stem, bounds = jax.tree_util.keystr(path).lstrip("."), declared(instance, path, "bounds", UNBOUNDED)
            held = entries(np.shape(leaf), lower_only)
            for index, value in zip(np.argwhere(held).tolist(), np.asarray(leaf, float)[held]):
                names.append(stem + (f"[{comma.join(map(str, index))}]" if index else ""))
                rows.append((value, *((0, math.inf) if lower_only and index[-1] == index[-2] else bounds)))
    values, lower, upper = np.array(rows, float).reshape(-1, 3).T
    return Parameters(layout, tuple(names), values, lower, upper, np.ones(len(names), bool), given).fixing(fixed)


def layout_of(model: Diffusion, code: Any) -> Layout:
    leaves, structure = jax.tree.flatten_with_path(model)
    shapes = tuple(np.shape(leaf) if eqx.is_inexact_array(leaf) else None for _, leaf in leaves)
    constants: Any = tuple(None if eqx.is_inexact_array(leaf) else leaf for _, leaf in leaves)
    fingerprint = tuple((c.shape, np.asarray(c).tobytes()) if eqx.is_array(c) else c for c in constants)
    triangular = tuple(declared(model, path, "triangular", False) for path, _ in leaves)
    return Layout(structure, shapes, constants, fingerprint, code, triangular)


def _code(model: Diffusion) -> Any:
    """In float64, as fits compute."""
    with jax.enable_x64(True):
        return model_fingerprint(jax.tree.map(lambda a: np.zeros(a.shape) if eqx.is_inexact_array(a) else a, model))


def split_values(model: Diffusion) -> tuple[Diffusion, Vector]:
    """A model that `parameters_of` can read though this one is traced, and this one's vector of parameters."""
    leaves, structure = jax.tree.flatten_with_path(model)
    values, shell = [], []
    for path, leaf in leaves:
        if eqx.is_inexact_array(leaf):
            lower_only = declared(model, path, "triangular", False)
            values.append(leaf[entries(leaf.shape, True)] if lower_only else jnp.ravel(leaf))
        if isinstance(leaf, jax.core.Tracer):
            if not eqx.is_inexact_array(leaf):
                raise ModelError(
                    f"The setting {jax.tree_util.keystr(path)[1:]} is traced. Declare it with eqx.field(static=True)."
                )
            leaf = np.full(leaf.shape, np.clip(0.0, *declared(model, path, "bounds", UNBOUNDED)))
        shell.append(leaf)
    return jax.tree.unflatten(structure, shell), jnp.concatenate([jnp.zeros(0), *values])


def declared(node: Any, path: tuple[Any, ...], what: str, found: Any) -> Any:
    """What `param` says of the leaf at a path, or else `found`."""
    for key in path:
        if dataclasses.is_dataclass(node) and hasattr(key, "name"):
            found = node.__dataclass_fields__[key.name].metadata.get(what, found)
        if hasattr(key, "name"):
            node = getattr(node, key.name)
        elif hasattr(key, "idx") or isinstance(node, Mapping):
            node = node[key.idx if hasattr(key, "idx") else key.key]
    return found


def _placeholder(family: type[Diffusion], fixed: Mapping[str, Any], states: int) -> Diffusion:
    """An instance with a plausible value in every field that has no default."""
    name = family.__name__
    if inspect.isabstract(family):
        if own := sorted(family.__abstractmethods__ - {"drift", "diffusion"}):
            raise ModelError(f"{name} needs a {own[0]}. Subclass it, and define a method of that name.")
        raise ModelError(f"{name} must define both drift(self, x) and diffusion(self, x).")
    if hasattr(family, "_of_dimension"):
        return family._of_dimension(states)
    remedy = f"Pass an instance, {name}(...), to start from."
    values: dict[str, Any] = {}
    for field in dataclasses.fields(family):
        if not field.init or has_default(field):
            continue
        if field.name in fixed and np.ndim(fixed[field.name]):
            values[field.name] = np.asarray(fixed[field.name], float)
            continue
        if is_setting(field):
            raise ModelError(f"{name}.{field.name} is a setting with no default. {remedy}")
        lower, upper = field.metadata.get("bounds", (-math.inf, math.inf))
        hint = field.metadata.get("start")
        plain = 0.5 if (lower, upper) == (-math.inf, math.inf) else Bounds(np.r_[lower], np.r_[upper]).inside(0)[0]
        values[field.name] = np.full(field.metadata.get("shape") or (), plain if hint is None else hint, float)[()]
    try:
        instance = family(**values)
        _code(instance)
    except ModelError:
        raise
    except (TypeError, IndexError, ValueError) as error:
        raise ModelError(f"{name} does not work with a number in each field ({error}). {remedy}") from error
    return instance
