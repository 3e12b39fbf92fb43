"""What makes a pure function independent of the settings and the mesh under which it is called."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

_P = ParamSpec("_P")
_T = TypeVar("_T")
_VARYING = jax.make_user_context(frozenset())  # the axes of an enclosing `shard_map` on which the arguments differ


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """NumPy's rules of promotion, and products at full precision: a GPU's default rounds float32 to ten bits."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        with jax.default_matmul_precision("highest"):
            yield


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """For work on known values, outside any enclosing transformation or mesh."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())), _VARYING(frozenset()):
        yield


def pure(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For a public function, and for a custom derivative, which JAX traces after that function has returned."""

    @functools.wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        given = [a for a in (*args, *kwargs.values()) if not isinstance(a, Mapping)]
        arrays = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array)]
        types = list(map(jax.typeof, arrays))
        meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
        axes = _VARYING.value.union(*(kind.mat.varying for kind in types)) & set(meshes[0].manual_axes)
        with own_settings(), _VARYING(axes):
            if (mesh := next((mesh for mesh in meshes if not mesh.empty), meshes[0])).explicit_axes:
                return _on_automatic_axes(mesh, arrays, function, args, kwargs)
            return function(*args, **kwargs)

    return run


def _on_automatic_axes(mesh: Any, arrays: list[Any], function: Any, args: Any, kwargs: Any) -> Any:
    """The compiler places the work. A result is sharded like an argument of its shape, or of its leading axes."""
    specs = {
        a.shape[:rank]: spec[:rank]
        for a in arrays
        if any(spec := tuple(jax.typeof(a).sharding.spec))
        for rank in (a.ndim - 1, a.ndim)
    }
    known = next(
        (a.sharding.mesh for a in arrays if not isinstance(a, jax.core.Tracer) and hasattr(a.sharding, "mesh")), None
    )

    def placed(tree: Any, spec_of: Any) -> Any:
        one = lambda a: jax.sharding.reshard(a, PartitionSpec(*spec_of(a))) if isinstance(a, jax.Array) else a
        return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Mapping) and node is not kwargs)

    with jax.core.eval_context():
        devices = jax.sharding.use_abstract_mesh(mesh) if known is None else jax.set_mesh(known)
    with devices:
        with jax.sharding.use_abstract_mesh(mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))):
            args, kwargs = placed((args, kwargs), lambda a: ())
            found = function(*args, **kwargs)
        return placed(found, lambda a: specs.get(a.shape, ()))


def varying(tree: _T) -> _T:
    """Under `shard_map`, the same values marked as differing between devices, as the function's arguments do."""
    if not (axes := _VARYING.value):
        return tree

    def marked(leaf: Any) -> Any:
        missing = tuple(axes - jax.typeof(leaf).mat.varying)
        return jax.lax.pcast(jax.numpy.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)
