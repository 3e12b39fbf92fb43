"""A distribution over a batch of models."""

import copy
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape

from .._errors import InputError, ModelError
from .._models.base import Diffusion
from .._models.batches import event_ranks
from .._models.parameters import UNBOUNDED, declared
from .._models.signatures import has_jumps
from .._numerics.arrays import Array, concrete

Shape = tuple[int, ...]


class OfModels(Distribution):
    """Its arrays all have the batch's number of axes, so that those which `scan` and `vmap` put in front line up."""

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields: tuple[str, ...] = ("_arrays", "_given")
    pytree_aux_fields: tuple[str, ...] = ("_rest", "method", "_ranks", "_row")

    def __init__(
        self, model: Diffusion, given: list[tuple[Array, int]], row: Shape, event: Shape, validate_args: Any
    ) -> None:
        """`given` are other arrays, each with the number of axes that one member of the batch has. `row` is z's."""
        (arrays, self._rest), self._row = eqx.partition(model, eqx.is_inexact_array), row
        self._arrays, self._given = arrays, [array for array, _ in given]
        self._ranks = event_ranks(model, row) + tuple(rank for _, rank in given)
        batch, (leaves, tree) = self._shape_of_batch(), jax.tree.flatten((self._arrays, self._given))
        with jax.ensure_compile_time_eval():  # so that what is known stays so
            leaves = [
                a[(None,) * k] if (k := len(batch) + rank - np.ndim(a)) else a for a, rank in zip(leaves, self._ranks)
            ]
        self._arrays, self._given = jax.tree.unflatten(tree, leaves)
        super().__init__(batch, event, validate_args=validate_args)
        if validate_args:
            self._require_within_bounds()

    def _batches(self) -> list[Shape]:
        shapes = map(jnp.shape, jax.tree.leaves((self._arrays, self._given)))
        return [shape[: len(shape) - rank] for shape, rank in zip(shapes, self._ranks)]

    def _shape_of_batch(self) -> Shape:
        """From the arrays, since `vmap` and `scan` add and remove axes without telling `batch_shape`."""
        try:
            return jnp.broadcast_shapes(*self._batches())
        except ValueError:
            raise InputError(f"The batches of the parameters, x0 and dt do not broadcast: {self._batches()}.") from None

    @property
    def has_rsample(self) -> bool:
        """Not with jumps: a draw has no derivative in their rate."""
        return not has_jumps(self._rest)

    def _require_within_bounds(self) -> None:
        for path, leaf in jax.tree.leaves_with_path(self._arrays):
            (lower, upper), value = declared(self._arrays, path, "bounds", UNBOUNDED), concrete(leaf)
            if value is not None and not ((value >= lower) & (value <= upper)).all():
                raise ModelError(
                    f"{type(self).__name__} got an invalid {jax.tree_util.keystr(path)[1:]} parameter, beyond "
                    f"[{lower:g}, {upper:g}]. Give it a prior within those bounds."
                )

    def _map(self, function: Callable[..., Any], shape: Shape, *arrays: Array) -> Any:
        """function(model, *given, *arrays) over a batch of the given shape, which the arrays begin with."""
        (leaves, tree), count = jax.tree.flatten((self._arrays, self._given)), math.prod(shape)
        axes = [None if math.prod(batch) == 1 else 0 for batch in self._batches()]

        def flat(array: Array, batch: Shape, axis: int | None) -> Array:
            if axis is None:
                return array.reshape(array.shape[len(batch) :]) if batch else array
            return jnp.broadcast_to(array, shape + (event := array.shape[len(batch) :])).reshape(count, *event)

        def one(leaves: list[Array], *rest: Array) -> Any:
            parameters, given = jax.tree.unflatten(tree, leaves)
            return function(eqx.combine(parameters, self._rest), *given, *rest)

        if not shape:
            return one(list(map(flat, leaves, self._batches(), axes)), *arrays)
        mapped = jax.vmap(one, (axes, *[0] * len(arrays)), axis_size=count)
        found = mapped(list(map(flat, leaves, self._batches(), axes)), *(flat(a, shape, 0) for a in arrays))
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), found)


@promote_batch_shape.register
def _promote(distribution: OfModels) -> OfModels:
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._shape_of_batch()
    return promoted
