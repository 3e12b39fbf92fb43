"""Which axes of a model's parameters belong to one model, and which make it a batch of models."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import ModelError
from .base import Diffusion
from .coordinates import coefficients_at, origin
from .jumps import jumps_at
from .observation import initial_of, observed_as_written
from .parameters import declared
from .signatures import defines, has_jumps, is_general, is_hidden


def event_ranks(model: Diffusion, covariates: tuple[int, ...] = ()) -> tuple[int, ...]:
    """For each floating leaf, the number of last axes that one model uses. The others are batch axes.

    A declared shape decides, and a network is always shared. Any other array must pass through μ and σ
    element by element, unless no array does, in which case there is one model. `covariates` is the shape of z.
    """
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten_with_path(arrays)
    shapes = [np.shape(leaf) for _, leaf in leaves]
    events = [_event_shape(model, path, shape) for (path, _), shape in zip(leaves, shapes)]
    unknown = [k for k, event in enumerate(events) if event is None and shapes[k]]
    rows: dict[int, tuple[int, ...]] = {}  # of data, by the number of whole leaves

    def output(whole: list[int]) -> tuple[int, ...] | None:
        """The shape of μ and σ together when only these leaves keep all their axes."""
        trial = [jax.ShapeDtypeStruct(shapes[k] if k in whole else e or (), "f") for k, e in enumerate(events)]

        def both(leaves: Any, x: Any) -> Any:
            built = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            if is_general(model):  # which refuses any shape but one model's
                point = built, x + origin(model).astype("f"), x, x + np.zeros(covariates, "f")
                if is_hidden(model) and defines(model, "initial"):
                    initial_of(built, *point[2:])
                rows[len(whole)] = observed_as_written(*point)[0].shape if is_hidden(model) else ()
                return coefficients_at(*point)[0][0] + (jumps_at(*point).rate if has_jumps(model) else 0)
            return built.drift(x) + built.diffusion(x)

        try:
            return jax.eval_shape(both, trial, jax.ShapeDtypeStruct((), "f")).shape
        except (TypeError, ValueError, IndexError):
            return None

    if is_general(model) and not unknown and output([]) is None:
        raise ModelError(
            f"{type(model).__name__} fails on one state and covariates of shape {covariates}. Check the shapes of its "
            "drift and diffusion with jd.log_density."
        )
    # Where a field declared as one number would only multiply the columns of data, it is a batch.
    numbers = all(model.__dataclass_fields__[leaves[k][0][0].name].type in (float, "float") for k in unknown)
    if unknown and output(unknown) == () and not (numbers and output([]) == () and rows[0] != rows[len(unknown)]):
        return tuple(len(shape if event is None else event) for shape, event in zip(shapes, events))
    if unknown and (output([]) != () or not is_general(model) and any(output([k]) != shapes[k] for k in unknown)):
        names = ", ".join(f"{jax.tree_util.keystr(leaves[k][0])[1:]} {shapes[k]}" for k in unknown)
        raise ModelError(
            f"Among the arrays {names} of {type(model).__name__}, it is unclear which are batches and which are "
            "vectors that one model uses. Declare each vector's own shape, as in jd.param(shape=(3,))."
        )
    return tuple(len(event or ()) for event in events)


def one_of(model: Diffusion, covariates: tuple[int, ...]) -> Diffusion:
    """A model with the shapes of one member of the batch."""
    (arrays, rest), ranks = eqx.partition(model, eqx.is_inexact_array), iter(event_ranks(model, covariates))
    return eqx.combine(jax.tree.map(lambda a: np.ones(a.shape[a.ndim - next(ranks) :], a.dtype), arrays), rest)


def _event_shape(model: Diffusion, path: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[int, ...] | None:
    if rank := declared(model, path, "rank", 0):
        return shape[-rank:]
    event, field = declared(model, path, "shape", None), getattr(model, path[0].name)
    return shape if event is None and isinstance(field, eqx.Module) and not isinstance(field, Diffusion) else event
