"""What a model is made of: one state or several, the time, covariates, jumps, and observations."""

import dis
import functools
import inspect
from typing import Any

from .._errors import JaxdensWarning, ModelError, announce
from .domains import Interval

_EXTRAS = ("t", "z")


def takes_any_dimension(model: Any) -> bool:
    return isinstance(model, type) and hasattr(model, "_of_dimension")


def is_vector(model: Any) -> bool:
    return isinstance(getattr(model, "domain", None), tuple) or takes_any_dimension(model)


def domains(model: Any) -> tuple[Interval, ...]:
    """That of each coordinate."""
    return model.domain if isinstance(model.domain, tuple) else (model.domain,)


@functools.lru_cache(maxsize=512)
def _named(family: Any, part: str) -> tuple[str, ...]:
    """Which of t and z follow the state. One that has a default is the user's own constant, and keeps it."""
    function = inspect.getattr_static(family, part, None)
    skipped = (part != "initial") + (not isinstance(function, staticmethod))
    function = inspect.unwrap(getattr(function, "__func__", None) or getattr(function, "method", function))
    if not inspect.isfunction(function):
        return ()
    arguments = list(inspect.signature(function).parameters.values())[skipped:]
    for argument in arguments:
        if argument.default is argument.empty:
            if argument.name not in _EXTRAS and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
                raise ModelError(
                    f"{family.__name__}.{part} has an argument {argument.name!r}. "
                    f"{'It' if part == 'initial' else 'After the state it'} may take only t, the time, and z, the "
                    "covariates. Rename it."
                )
        elif argument.name in _EXTRAS and _reads(function, argument.name):
            problem = (
                f"The argument {argument.name} of {family.__name__}.{part} has a default, so it keeps that value. "
                f"Remove the default to make it {'the time' if argument.name == 't' else 'the covariates'}, "
                "or rename it."
            )
            announce([JaxdensWarning(problem)])
    return tuple(a.name for a in arguments if a.name in _EXTRAS and a.default is a.empty)


def _reads(function: Any, name: str) -> bool:
    operands = (step.argval for step in dis.get_instructions(function))
    return any(
        name in operand if isinstance(operand, tuple) else isinstance(operand, str) and operand == name
        for operand in operands
    )


def defines(model: Any, part: str) -> bool:
    """Whether a model, or a class, has the method. A parameter may bear that name too."""
    return callable(getattr(model if isinstance(model, type) else type(model), part, None))


def has_jumps(model: Any) -> bool:
    return defines(model, "jumps")


def is_hidden(model: Any) -> bool:
    return defines(model, "observe")


def has_effects(model: Any) -> bool:
    return getattr(model, "_effects", None) is not None


def lacks_code(model: Any) -> bool:
    """Whether it was loaded without its class. Its functions then raise an error that says so."""
    return "_record" in vars(type(model))


def has_impulse(model: Any) -> bool:
    return defines(model, "impulse") and _is_impulse(model if isinstance(model, type) else type(model))


@functools.lru_cache(maxsize=512)
def _is_impulse(family: Any) -> bool:
    """A method of that name is the user's own helper if it takes no state, or if the other functions call it."""
    reached, waiting = set(), ["drift", "diffusion", "observe", "jumps"]
    while waiting:
        reached.add(name := waiting.pop())
        found = (vars(base).get(name) for base in family.__mro__)
        functions = (inspect.unwrap(getattr(f, "method", f)) for f in found if callable(f))
        waiting += {n for f in functions if inspect.isfunction(f) for n in _names(f.__code__)} - reached
    arguments = [name for name in inspect.signature(family.impulse).parameters if name != "self"]
    return "impulse" not in reached and bool(arguments) and arguments[0] not in _EXTRAS


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if inspect.iscode(inner)))


def has_initial(model: Any) -> bool:
    return is_hidden(model) and defines(model, "initial")


def is_by_unit(model: Any, series: int) -> bool:
    """Whether each of so many series is a model of its own: by its effects, or by a first law that its row sets."""
    return has_effects(model) or series > 1 and has_initial(model) and any(uses(model, a, ("initial",)) for a in "tz")


def parts_of(model: Any) -> tuple[str, ...]:
    """The functions of the state."""
    optional = (part for part in ("observe", "jumps") if defines(model, part))
    return "drift", "diffusion", *optional, *["impulse"] * has_impulse(model)


def moving_parts(model: Any) -> tuple[str, ...]:
    return ("drift", "diffusion", "jumps")[: 2 + has_jumps(model)]


def breaks_of(model: Any) -> list[Any]:
    """What a method breaks(self) returns, if there is one. A method that needs more arguments is the user's own."""
    if not defines(model, "breaks"):
        return []
    return (
        []
        if any(a.default is a.empty for a in inspect.signature(model.breaks).parameters.values())
        else [model.breaks()]
    )


def is_driven(model: Any) -> bool:
    """Whether the state itself, and not only its observation, depends on time or covariates."""
    return any(uses(model, name, moving_parts(model)) for name in _EXTRAS)


def uses(model: Any, name: str, parts: tuple[str, ...] = ()) -> bool:
    """Whether any of these functions of a model, or of a class, takes "t" or "z". By default all count."""
    family = model if isinstance(model, type) else type(model)
    return any(name in _named(family, part) for part in parts or (*parts_of(model), *["initial"] * has_initial(model)))


def diffuses_in_time(model: Any) -> bool:
    return uses(model, "t", ("drift", "diffusion"))


def is_general(model: Any) -> bool:
    """Whether it is anything but one state that is seen, and that only a drift and a diffusion in x move."""
    kinds = is_vector, is_hidden, has_jumps, has_impulse, has_effects
    return any(kind(model) for kind in kinds) or uses(model, "t") or uses(model, "z")


def call(model: Any, part: str, x: Any, t: Any, z: Any) -> Any:
    """One of a model's functions, given what it asks for. `initial` takes no state."""
    family: Any = type(model)
    asked = {name: {"t": t, "z": z}[name] for name in _named(family, part)}
    return model.initial(**asked) if part == "initial" else getattr(model, part)(x, **asked)


def coordinate_names(model: Any) -> tuple[str, ...]:
    """Those that the class gives as `coordinates`, or its formulas use, and else x1, x2, ..."""
    if not is_vector(model):
        return ("x",)
    given = model._formulas.state if hasattr(model, "_formulas") else getattr(model, "coordinates", None)
    named = isinstance(given, tuple | list) and all(isinstance(name, str) for name in given)
    if named and len(given) == len(set(given)) == len(model.domain):  # type: ignore[arg-type]
        return tuple(given)  # type: ignore[arg-type]
    return tuple(f"x{k + 1}" for k in range(len(model.domain)))


def written_names(model: Any, coordinates: Any) -> str:
    return ", ".join(coordinate_names(model)[k] for k in coordinates)


def name_of(model: Any) -> str:
    return (model if isinstance(model, type) else type(model)).__name__


def features(model: Any) -> str:
    """What makes a model general, to follow its name in a message."""
    found = {"has a vector state": is_vector(model), "depends on time": uses(model, "t")}
    found |= {"depends on covariates": uses(model, "z"), "has jumps": has_jumps(model)}
    found |= {"has an impulse": has_impulse(model)}
    return " and ".join(text for text, holds in found.items() if holds)


def require_no_effects(model: Any, subject: str) -> None:
    if has_effects(model):
        raise ModelError(
            f"{subject} is for one set of parameters, and {name_of(model)} has random effects. Use the model without "
            "them: a fit's model_of() is that of the median unit, and model_of(unit) that of one of its own."
        )


def require_seen(model: Any, subject: str, remedy: str = "") -> None:
    require_no_effects(model, subject)
    if is_hidden(model):
        raise ModelError(
            f"{subject} takes the state as seen exactly, and {name_of(model)} has a hidden state. "
            + (remedy or "For data, use jd.fit or jd.log_likelihood. For the state itself, pass jd.state_model(model).")
        )


def require_one_state(model: Any, subject: str) -> None:
    require_seen(model, subject)
    if is_vector(model):
        raise ModelError(
            f"{subject} is only for one-dimensional models, and {name_of(model)} has a vector state. Estimate what you "
            "need from the paths of jd.simulate."
        )


def require_plain(
    model: Any,
    subject: str,
    remedy: str = "Estimate what you need from the paths of jd.simulate.",
    *,
    jumps: bool = False,
) -> None:
    require_seen(model, subject)
    if is_vector(model) or uses(model, "t") or uses(model, "z") or has_impulse(model) or has_jumps(model) > jumps:
        raise ModelError(
            f"{subject} is only for one-dimensional, time-homogeneous models without covariates"
            f"{' or jumps' * (not jumps)}, and {name_of(model)} {features(model)}. {remedy}"
        )
