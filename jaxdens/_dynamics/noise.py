"""Any model seen through noise, and any model with a hidden state seen exactly."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._models.base import Diffusion, copied, derived, param, require_instance
from .._models.effects import effects_family, without_effects
from .._models.parameters import parameters_of
from .._models.pickling import has_default
from .._models.signatures import domains, has_impulse, is_driven, is_hidden, is_vector, name_of, takes_any_dimension
from .._models.structure import structure_of
from .._numerics.arrays import Array, is_traced
from .._numerics.context import pure, untraced
from .visibility import settles


@pure
def with_noise(model: Any, noise: Array = None, *, log: bool = False, diffuse: bool | None = None) -> Any:
    """The model seen with independent normal noise in each coordinate, whose standard deviation is a new parameter.

    A class gives a class, and an instance gives an instance with that `noise`. The parameter is called `noise`, or
    `measurement_noise` if that name is taken. With `log` the data are the logarithms of the state, plus noise.

    The state starts from its stationary law. Coordinates for which none is known, or all if `diffuse`, start from
    their first readings instead, and the likelihood is given those. A model's own `initial` overrides both.
    """
    family = model if isinstance(model, type) else type(model)
    if not issubclass(family, Diffusion):
        raise ModelError(f"The model must be a subclass of jd.Diffusion or an instance of one, not {model!r}.")
    if is_hidden(family):
        raise ModelError(
            f"{name_of(model)} has its own observe. For noise in every coordinate, pass jd.state_model of it."
        )
    if (noise is None) != (model is family):
        raise ModelError("Give with_noise a class alone, or an instance and its noise: with_noise(jd.CIR(...), 0.005).")
    if log and (takes_any_dimension(family) or any(domain.lower < 0 for domain in domains(model))):
        raise ModelError(f"{name_of(model)} can be negative, so it has no logarithm. Leave log out.")
    sized = is_vector(model) and not takes_any_dimension(family)
    shape = (len(model.domain),) if sized and isinstance(model.domain, tuple) else None
    noisy = noisy_family(family, shape, bool(log), _drifts_off(family) if diffuse is None else bool(diffuse))
    if model is family:
        return noisy
    noise = jnp.asarray(noise) * 1.0 if is_traced(noise) else np.asarray(noise, float)[()]
    try:
        noise = noise + np.zeros(len(model.domain), noise.dtype) if is_vector(model) else noise
    except (TypeError, ValueError):
        raise ModelError(
            f"{name_of(model)} has {len(model.domain)} coordinates, so noise takes one number or as many."
        ) from None
    return copied(noisy, model, {noisy._noise: noise})


@functools.cache
def _drifts_off(family: Any) -> bool:
    """Whether a scalar class has no stationary law at its hints, so that its likelihood is best given the first row."""
    if is_vector(family) or is_driven(family) or has_impulse(family):
        return False
    family = without_effects(family)[0]
    try:
        parameters = parameters_of(family)
    except ModelError:  # it cannot be built without values
        return False
    with untraced():
        return not settles(parameters.model, structure_of(parameters, np.zeros(())), (0,), np.zeros(()))


@functools.cache
def noisy_family(family: Any, shape: tuple[int, ...] | None, log: bool, diffuse: bool) -> Any:
    if effects := (found := without_effects(family))[1]:  # they are always the last to be added
        return effects_family(noisy_family(found[0], shape, log, diffuse), effects)
    fields = dataclasses.fields(family)
    name = "measurement_noise" if hasattr(family, "noise") or any(f.name == "noise" for f in fields) else "noise"
    declared = param(lower=0, shape=shape)
    declared.kw_only = any(map(has_default, fields))

    def observe(self: Any, x: Array) -> tuple[Array, Array]:
        return jnp.log(x) if log else x, getattr(self, name)

    members: dict[str, Any] = {"observe": observe, "_noise": name, "_diffuse": diffuse, "_noisy": (shape, log, diffuse)}
    if takes_any_dimension(family):
        declared = eqx.field(metadata=declared.metadata | {"rank": 1})
        members["_of_dimension"] = classmethod(lambda cls, d: copied(cls, family._of_dimension(d), {name: np.ones(d)}))
    return derived(
        family, f"Noisy{family.__name__}", (noisy_family, (family, shape, log, diffuse)), {name: declared}, **members
    )


def without_noise(family: Any) -> tuple[Any, tuple[Any, ...]]:
    """The class to which `with_noise` added, and the settings of that; or else this class and none."""
    return (family._parent, family._noisy) if "_noisy" in vars(family) else (family, ())


def state_model(model: Diffusion) -> Diffusion:
    """The process that a model with a hidden state follows, as a model whose state is seen: for prices or densities."""
    require_instance(model)
    if not is_hidden(model):
        return model
    return copied(_seen(type(model)), model, {})


@functools.cache
def _seen(family: Any) -> Any:
    """The nearest ancestor that has the same dynamics and no `observe`, or else a subclass without it."""
    for parent in family.__mro__:
        parts = ("drift", "diffusion", "jumps", "impulse", "_effects", "domain")
        same = all(getattr(parent, part, None) is getattr(family, part, None) for part in parts)
        alike = "_noisy" in vars(family) or {f.name for f in dataclasses.fields(family)} == set(
            getattr(parent, "__dataclass_fields__", ())
        )
        if same and alike and not is_hidden(parent):
            return parent
    return derived(family, f"{family.__name__}State", (_seen, (family,)), {}, observe=None, initial=None)
