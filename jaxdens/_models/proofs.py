"""Functions of a model as formulas in u, which hold for every time, covariate and parameter that is not known."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._numerics.arrays import Array, is_traced
from .._numerics.context import own_settings, untraced
from .algebra import Formula
from .bounds import Bounds
from .coordinates import state_at
from .freshness import model_fingerprint
from .parameters import UNBOUNDED, Parameters, declared
from .signatures import domains
from .symbolic import coordinates, formulas, unknowns


def in_general(parameters: Parameters) -> Any:
    """The model with NaN, which marks a value as unknown, for each free parameter."""
    return parameters.layout.build(np.where(parameters.free, np.nan, parameters.values))


def shapes_of(tree: Any) -> Any:
    """For tracing in float64."""
    kind = lambda a: np.float64 if eqx.is_inexact_array(a) else a.dtype
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, kind(a)), tree)


def formulas_of(function: Callable[..., Any], model: Any, row: tuple[int, ...]) -> list[np.ndarray]:
    """The arrays that function(model, u, t, z) returns. `row` is the shape of z."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    point = [np.zeros(len(domains(model))), np.full((), np.nan), np.full(row, np.nan)]
    signs = [int(declared(model, path, "bounds", UNBOUNDED)[0] >= 0) for path, _ in jax.tree.leaves_with_path(arrays)]
    with jax.enable_x64(True), own_settings(), np.errstate(all="ignore"):
        whole = lambda u, t, z, arrays: eqx.filter(function(eqx.combine(arrays, rest), u, t, z), eqx.is_array)
        traced = jax.make_jaxpr(whole)(*shapes_of([*point, arrays]))
        known = [coordinates(len(point[0])), *map(unknowns, point[1:]), *map(unknowns, jax.tree.leaves(arrays), signs)]
        return formulas(traced, known)


def at_state(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of (model, x, t, z) as one of u."""
    return lambda model, u, t, z: function(model, state_at(model, u), t, z)


def read_by(*entries: Formula) -> tuple[int, ...]:
    return tuple(sorted(set().union(*(entry.reads for entry in entries))))


def is_zero(entries: np.ndarray) -> np.ndarray:
    return np.reshape([not entry.terms for entry in entries.flat], entries.shape)


def typical(model: Any) -> Any:
    """The model with an ordinary value for each that is unknown. It can refute a property, but not prove one."""
    leaves, tree = jax.tree.flatten_with_path(model)
    random, values = np.random.default_rng(0), []
    for path, leaf in leaves:
        if is_traced(leaf) or eqx.is_inexact_array(leaf) and np.isnan(np.asarray(leaf)).any():
            lower, upper = (np.full(leaf.shape, end) for end in declared(model, path, "bounds", UNBOUNDED))
            with np.errstate(all="ignore"):
                leaf = np.asarray(Bounds(lower, upper).inside(random.uniform(0.1, 0.6, leaf.shape)), leaf.dtype)
        values.append(np.asarray(leaf) if eqx.is_inexact_array(leaf) else leaf)
    return jax.tree.unflatten(tree, values)


def nudged(parameters: Parameters) -> np.ndarray:
    """The whole vector, with the free values moved a little, since they may start at special ones such as zero."""
    bounds, random = parameters.bounds, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        position = np.nan_to_num(bounds.outside(parameters.values[parameters.free]), posinf=1, neginf=-1)
    nudge = random.uniform(0.02, 0.2, len(position)) * np.where(bounds.bounded | (position == 0), 1, -position)
    return parameters.complete(bounds.inside(position + nudge))


class _Question:
    """Equal to another that must have the same answer."""

    def __init__(self, model: Any, example: Any, z: np.ndarray, code: Any) -> None:
        leaves, tree = jax.tree.flatten((model, example, z))
        content = lambda a: (a.shape, None if is_traced(a) else np.asarray(a).tobytes()) if eqx.is_array(a) else a
        self.arguments, self._key = [model, example, z], (tree, code, *map(content, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return self._key == other._key


def asked(analysis: Callable[[Any, Any, np.ndarray], Any], model: Any, z: Array) -> Any:
    """analysis(model, an example of it, one row of covariates). Given `Parameters`, it is for all free values."""
    if isinstance(model, Parameters):
        model, example, code = in_general(model), model.layout.build(nudged(model)), model.layout.code
    else:
        example, code = typical(model), object()
        with contextlib.suppress(TypeError, IndexError):  # the analysis says what is wrong with the shapes
            code = model_fingerprint(model)
    z = np.random.default_rng(0).uniform(0.3, 0.9, np.shape(z)) if is_traced(z) else np.asarray(z, float)
    with untraced():
        if not isinstance(code, bytes | None):  # as when a closure holds a traced value
            return analysis(model, example, z)
        return _remembered(analysis, _Question(model, example, z, code))


@functools.lru_cache(128)
def _remembered(analysis: Any, question: _Question) -> Any:
    """An analysis takes as long as a quick fit, and every path of a bootstrap has the same start."""
    arguments, question.arguments = question.arguments, []  # which may be traced
    return analysis(*arguments)
