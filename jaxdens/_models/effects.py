"""Random effects: parameters that differ from one unit of a panel to the next."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._numerics.arrays import Matrix, Vector, frozen, is_traced, namespace
from .._numerics.context import pure
from .._numerics.matrices import gram, square_root, times
from .base import Diffusion, copied, derived, is_setting, param
from .domains import Interval
from .parameters import UNBOUNDED
from .pickling import has_default
from .signatures import has_effects, name_of, takes_any_dimension

MOST_EFFECTS = 9  # beyond which even three nodes for each are too many to check Laplace's method by
USUAL_SD = 0.3  # of a parameter's logarithm, from one subject to the next: where a search begins


class Effects(NamedTuple):
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    correlated: bool

    @property
    def entries(self) -> list[str]:
        """A word for each effect: its parameter's name, and in an array its place."""
        each = zip(self.names, self.shapes)
        return [name + "".join(map(str, index)) for name, shape in each for index in np.ndindex(shape)]

    @property
    def correlations(self) -> list[str]:
        return [f"corr_{a}_{b}" for a, b in itertools.combinations(self.entries, 2) if self.correlated]

    @property
    def fields(self) -> list[str]:
        return [*(f"sd_{name}" for name in self.names), *self.correlations]


@pure
def with_effects(model: Any, *names: str, correlated: bool = False, sd: Any = None) -> Any:
    """The model with the named parameters differing at random between the units of a panel.

    Each effect is normal on its parameter's unconstrained scale: the logarithm for `lower=0`, the logit between two
    bounds, and else the parameter itself. So the parameter is that of the median unit. The effects' standard deviations
    are new parameters, `sd_ka` for `ka`, and if they are `correlated` so are their correlations, such as `corr_ka_cl`.

    A class gives a class. An instance takes `sd`, one value or one for each name, and its correlations are 0.
    """
    family = model if isinstance(model, type) else type(model)
    if not issubclass(family, Diffusion):
        raise ModelError(f"The model must be a subclass of jd.Diffusion or an instance of one, not {model!r}.")
    if has_effects(family):
        raise ModelError(f"{name_of(model)} has random effects already. Name all of them in one call.")
    if (sd is None) != (model is family):
        raise ModelError('Give with_effects a class alone, or an instance and sd: with_effects(model, "ka", sd=0.3).')
    if takes_any_dimension(model):
        raise ModelError(f"{name_of(model)} takes any dimension, so its effects have no shape. Pass an instance.")
    effects = Effects(names, _shapes(model, names), bool(correlated))
    if len(effects.entries) > MOST_EFFECTS:
        raise ModelError(f"These are {len(effects.entries)} effects, and at most {MOST_EFFECTS} can be integrated out.")
    if correlated and len(effects.entries) < 2:
        raise ModelError("One effect has nothing to be correlated with. Name two or more, or leave correlated out.")
    if taken := [name for name in effects.fields if hasattr(family, name) or name in family.__dataclass_fields__]:
        raise ModelError(f"{name_of(model)} has a {taken[0]} of its own, which is the name of an effect's. Rename it.")
    mixed = effects_family(family, effects)
    if model is family:
        return mixed
    each = sd if isinstance(sd, list | tuple) or np.ndim(sd) and len(names) > 1 else [sd] * len(names)
    try:
        xp: Any = jnp if is_traced(each) else np
        sds = [xp.broadcast_to(xp.asarray(a) * 1.0, shape)[()] for a, shape in zip(each, effects.shapes, strict=True)]
    except (TypeError, ValueError):
        raise ModelError(f"sd takes one number, or one value for each of {', '.join(names)}, not {sd!r}.") from None
    return copied(mixed, model, dict(zip(effects.fields, sds + [np.float64(0)] * len(effects.correlations))))


def _shapes(model: Any, names: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
    fields = {f.name: f for f in dataclasses.fields(model) if not (is_setting(f) or f.metadata.get("triangular"))}
    if not isinstance(model, type):
        fields = {name: f for name, f in fields.items() if eqx.is_inexact_array(getattr(model, name))}
    if not names or not all(isinstance(name, str) and name in fields for name in names) or len(set(names)) < len(names):
        raise ModelError(
            f"Name each parameter that differs between units once, among {', '.join(fields)}, not {list(names)}."
        )
    if isinstance(model, type):
        return tuple(fields[name].metadata.get("shape") or () for name in names)
    return tuple(np.shape(getattr(model, name)) for name in names)


@functools.cache
def effects_family(family: Any, effects: Effects) -> Any:
    fields = [param(lower=0, start=USUAL_SD, shape=shape or None) for shape in effects.shapes]
    fields += [param(-1, 1, start=0) for _ in effects.correlations]
    for field in fields:
        field.kw_only = any(has_default(own) or own.kw_only is True for own in dataclasses.fields(family))
    recipe = effects_family, (family, effects)
    return derived(family, f"Mixed{family.__name__}", recipe, dict(zip(effects.fields, fields)), _effects=effects)


def without_effects(family: Any) -> tuple[Any, Effects | None]:
    """The class to which `with_effects` added, and what it added; or else this class and None."""
    return (family._parent, family._effects) if vars(family).get("_effects") else (family, None)


def _as_unit(model: Any, values: dict[str, Any]) -> Any:
    family: Any = type(model)
    return copied(_unit_family(family), model, values)


@functools.cache
def _unit_family(family: Any) -> Any:
    """A subclass of one with effects may have methods of its own, which its units keep."""
    parent, effects = without_effects(family)
    return parent if effects else derived(family, family.__name__, (_unit_family, (family,)), {}, _effects=None)


def effects_of(model: Any) -> Effects:
    return model._effects if has_effects(model) else Effects((), (), False)


def count_effects(model: Any) -> int:
    return len(effects_of(model).entries)


def median_unit(model: Any) -> Any:
    return _as_unit(model, {}) if has_effects(model) else model


def any_unit(model: Any) -> Any:
    """With NaN, which marks a value as unknown, for the parameters that have effects."""
    if not has_effects(model):
        return model
    unknown = {name: np.full(shape, np.nan)[()] for name, shape in zip(*model._effects[:2])}
    return _as_unit(model, unknown)


def effect_sds(model: Any) -> Vector:
    sds = [getattr(model, f"sd_{name}") for name in model._effects.names]
    return (xp := namespace(*sds)).concatenate([xp.ravel(sd) for sd in sds])


def effect_factor(model: Any) -> Matrix:
    """What turns standard normal draws into effects. It is NaN if the correlations contradict each other."""
    sds = jnp.asarray(effect_sds(model))
    sds, identity = jnp.where(sds >= 0, sds, np.nan), jnp.eye(len(sds), dtype=sds.dtype)
    if not model._effects.correlated:
        return identity * sds
    values = jnp.array([getattr(model, name) for name in model._effects.correlations], sds.dtype)
    upper = (0 * identity).at[np.triu_indices(len(sds), 1)].set(values)
    root = square_root(matrix := identity + upper + upper.T)
    valid = (abs(frozen(gram(root) - matrix)) < jnp.finfo(sds.dtype).eps ** 0.5).all()
    return jnp.where(valid, root, np.nan) * sds[:, None]


def effects_from(model: Any, standard: Vector) -> Vector:
    return times(effect_factor(model), standard) if has_effects(model) else standard


def unit_with(model: Any, effects: Vector) -> Any:
    """The model of one unit."""
    if not has_effects(model):
        return model
    values, start = {}, 0
    for name, shape in zip(*model._effects[:2]):
        own = effects[start : (start := start + math.prod(shape))].reshape(shape)
        scale = Interval(*model.__dataclass_fields__[name].metadata.get("bounds", UNBOUNDED))
        values[name] = scale._shift(getattr(model, name), own)  # one that is on a bound stays there
    return _as_unit(model, values)
