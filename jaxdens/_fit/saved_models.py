"""A model's identity as plain data. Loading finds the class among those already defined, and imports nothing."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.noise import noisy_family, with_noise, without_noise
from .._errors import JaxdensWarning, ModelError, announce
from .._models.base import Diffusion, sample
from .._models.catalogue import BUILT_IN
from .._models.coordinates import after_impulse, coefficients_at, state_at
from .._models.effects import Effects, effects_family, with_effects, without_effects
from .._models.formula import Formulas, from_formulas
from .._models.jumps import jumps_at
from .._models.observation import initial_of, reading_numbers
from .._models.parameters import Layout, Parameters, layout_of, parameters_of
from .._models.pickling import Made
from .._models.signatures import (
    defines,
    domains,
    has_effects,
    has_impulse,
    has_jumps,
    is_general,
    is_hidden,
    is_vector,
    takes_any_dimension,
)
from .._numerics.arrays import Array, Real, Vector, cast, on_host
from .saved_settings import Unknown, has_settings, outline, rebuild

_VECTORS = ("values", "lower", "upper", "free")


class _Unavailable(Diffusion):
    """Stands in for a class of the user's that is not defined where the result is loaded."""

    values: Array

    def drift(self, x: Real) -> Array:
        name = vars(type(self))["_record"]["class"]
        raise ModelError(f"The code of {name} is not in the saved file. Load it with jd.load(path, model={name}).")

    diffusion = drift


class WrongModel(Exception):
    """The model that was given is not the one in the file."""


def describe(parameters: Parameters, data: Any) -> dict[str, Any]:
    """`data` are the transitions that were fitted, if they are at hand."""
    model = parameters.model
    record = {"names": parameters.names} | {name: getattr(parameters, name) for name in _VECTORS}
    family, effects = without_effects(type(model))
    family, noise = without_noise(family)
    own: dict[str, Any] = {name: tuple(part) for name, part in (("noise", noise), ("effects", effects)) if part}
    if family in BUILT_IN.values() and not has_settings(outline(model)):
        size = {"states": len(model.domain)} if takes_any_dimension(family) else {}
        return record | {"model": {"catalogue": family.__name__} | size | own}
    if "_formulas" in vars(family):
        return record | {"model": vars(family)["_formulas"]._asdict() | own}
    if "_record" in vars(family):
        return record | {"model": vars(family)["_record"]}
    own |= {"class": family.__name__, "domain": model.domain, "settings": outline(model)}
    if is_general(model):
        moves = data.moves.take(np.linspace(0, len(data) - 1, 13).astype(int))
        points = moves.x0, moves.t0, moves.z
        if is_hidden(model):  # the data are not states
            own, points = own | {"hidden": True}, (_some_states(model), *points[1:])
        return record | {"model": own | {"points": points, "samples": _at_points(model, points)}}
    levels = np.zeros(0) if data is None else np.quantile(data.x, np.linspace(0, 1, 9))
    signature, samples = np.hsplit(_signature(model, levels), [4])
    return record | {"model": own | {"signature": signature, "levels": levels, "samples": samples}}


@on_host
def _some_states(model: Diffusion) -> np.ndarray:
    return np.asarray(state_at(model, 3 * np.sin(np.arange(13.0 * len(domains(model)))).reshape(13, -1)))


@on_host
def _at_points(model: Diffusion, points: Any) -> np.ndarray:
    """A row for each entry of μ, σ and any laws of jumps and observations, at these states, times and covariates."""

    def entries(*point: Array) -> Vector:
        point = cast(model, np.float64), *point
        parts = *coefficients_at(*point), *([_of_jumps(*point)] if has_jumps(model) else [])
        if is_hidden(model):
            parts += reading_numbers(*point), *(initial_of(point[0], *point[2:]) if defines(model, "initial") else ())
        parts += (after_impulse(*point),) if has_impulse(model) else ()
        return jnp.concatenate([part.ravel() for part in parts])

    return np.transpose(jax.vmap(entries)(*map(jnp.asarray, points)))


def _of_jumps(*point: Any) -> Vector:
    """Its rate, and its log-density at sizes of many scales. Unlike its draws, those never change with JAX."""
    law, sizes = jumps_at(*point), np.outer([-1, 1], 10.0 ** np.arange(-4, 3)).ravel()
    logs = jnp.r_[law.mean, law.std] if is_vector(point[0]) else jax.vmap(law.log_density)(sizes)  # type: ignore[attr-defined]
    return jnp.r_[law.rate, logs]


@on_host
def _signature(model: Diffusion, levels: np.ndarray) -> np.ndarray:
    """μ and σ at four fixed points and at the levels, which tell a class from another of the same name."""
    points = model.domain._shift(np.float64(model.domain._origin), np.array([-3.0, -0.4, 0.3, 2.0]))
    return np.array(sample(cast(model, np.float64), jnp.asarray(np.r_[points, levels])))


def restore(record: dict[str, Any], given: Any) -> Parameters:
    saved, names = record["model"], tuple(record["names"])
    values, lower, upper, free = (record[name] for name in _VECTORS)
    if {v.shape for v in (values, lower, upper, free)} != {(len(names),)} or free.dtype != bool:
        raise ValueError("the parameters' names, values and bounds do not agree")
    if "catalogue" in saved:
        candidates: list[Any] = [BUILT_IN[saved["catalogue"]]]
        if "states" in saved:
            candidates = [candidates[0]._of_dimension(min(saved["states"], len(names)))]
    elif "drift" in saved:
        options: Any = {key: saved[key] for key in Formulas._fields if key in saved} | {"bounds": dict(saved["bounds"])}
        candidates = [from_formulas(**options)]
    else:
        offered = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        candidates = offered + [c for c in _descendants(Diffusion) if c.__name__ == saved["class"]]
    if "noise" in saved:
        candidates = [_noisy(candidate, saved["noise"]) for candidate in candidates]
    if "effects" in saved:
        candidates = [_mixed(candidate, Effects(*saved["effects"])) for candidate in candidates]
    for candidate in candidates:
        if (layout := _layout(candidate, saved, names, values)) is not None:
            parameters = Parameters(layout, names, values, lower, upper, free, True)
            if "class" not in saved:
                return parameters
            if _matches(parameters.model, saved):
                if "settings" not in saved and isinstance(candidate, type):
                    _warn_of_defaults(parameters.model)
                return parameters
    if "class" not in saved:
        raise ValueError("the parameters are not those of the model")
    if given is not None:
        raise WrongModel(
            f"The file was saved from {saved['class']}, whose parameters, domain, observations, drift, diffusion or "
            "jumps differ from the model given. Pass that class, or an instance if it holds functions or other "
            "modules, or leave model out to read the numbers."
        )
    return Parameters(parameters_of(_stand_in(saved)(values)).layout, names, values, lower, upper, free, True)


def _stand_in(saved: dict[str, Any]) -> Any:
    namespace = {"domain": saved["domain"], "_record": saved, "_recipe": (_stand_in, (saved,)), "__module__": __name__}
    namespace |= {"observe": _Unavailable.drift} if "hidden" in saved else {}
    return Made(
        "Mixed" * ("effects" in saved) + "Noisy" * ("noise" in saved) + saved["class"], (_Unavailable,), namespace
    )


def _noisy(candidate: Any, settings: tuple[Any, ...]) -> Any:
    if is_hidden(candidate) or not issubclass(candidate if isinstance(candidate, type) else type(candidate), Diffusion):
        return candidate
    if isinstance(candidate, type):
        return noisy_family(candidate, *settings)
    return with_noise(candidate, 0.0, log=settings[1], diffuse=settings[2])


def _mixed(candidate: Any, effects: Effects) -> Any:
    if has_effects(candidate) or not set(effects.names) <= set(getattr(candidate, "__dataclass_fields__", ())):
        return candidate
    if isinstance(candidate, type):
        return effects_family(candidate, effects)
    return with_effects(candidate, *effects.names, correlated=effects.correlated, sd=0.0)


def _layout(candidate: Any, saved: dict[str, Any], names: tuple[str, ...], values: np.ndarray) -> Layout | None:
    """That of the candidate with the saved settings, if it has the saved parameters."""
    try:
        if "settings" in saved:
            blank = layout_of(rebuild(saved["settings"], candidate), None)
            if sum(blank.sizes) != len(values):
                return None
            candidate = blank.build(values)
        found = parameters_of(candidate)
    except (ModelError, Unknown, TypeError, AttributeError, IndexError):  # another class, which these do not suit
        return None
    return found.layout if found.names == names else None


def _matches(model: Diffusion, saved: dict[str, Any]) -> bool:
    if model.domain != saved["domain"]:
        return False
    samples = saved.get("samples", np.zeros((2, 0)))
    try:
        if "points" in saved:
            now, then = _at_points(model, saved["points"]), samples
        else:
            now, then = _signature(model, saved.get("levels", np.zeros(0))), np.hstack([saved["signature"], samples])
    except (ModelError, TypeError, IndexError):  # it takes another kind of state, or other covariates
        return False
    # A drift that crosses zero at one of the levels has no digits of its own there.
    noise = 1e-12 * np.abs(samples).max(axis=1, keepdims=True, initial=0, where=np.isfinite(samples))
    return now.shape == then.shape and np.allclose(now, then, rtol=1e-7, atol=noise, equal_nan=True)


def _warn_of_defaults(model: Diffusion) -> None:
    if settings := [name for name, node in outline(model)[1].items() if has_settings(node)]:
        name = type(model).__name__
        problem = (
            f"This file is of format version 1, which did not keep {name}'s {', '.join(settings)}, so the defaults "
            f"are used. Pass the instance that was fitted, as in jd.load(path, model={name}(...)), and save it again."
        )
        announce([JaxdensWarning(problem)])


def _descendants(family: Any) -> Iterator[type]:
    for child in family.__subclasses__():
        if child is not _Unavailable:
            yield child
            yield from _descendants(child)
