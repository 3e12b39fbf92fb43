"""All of a model but its parameters' values, as far as that is plain data."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.domains import Interval
from .._models.pickling import has_default
from . import saved_labels

_UNKNOWN = object()
_SEQUENCES: dict[str, type] = {"tuple": tuple, "list": list, "frozenset": frozenset}


class Unknown(Exception):
    """A part is code, and the class or instance at hand does not supply it."""


def outline(value: Any, static: bool = False) -> tuple[Any, ...]:
    """A tree whose nodes are tuples, each led by its kind."""
    if not static and eqx.is_inexact_array(value):
        return "parameter", np.shape(value)
    if isinstance(value, enum.Enum):
        return "member", value.name
    if eqx.is_array(value) and value.dtype.kind in "fiub":
        home = "jax" if isinstance(value, jax.Array) else "numpy" if isinstance(value, np.ndarray) else "scalar"
        return "array", np.asarray(value, np.int64 if value.dtype.kind == "u" else None), value.dtype.name, home
    if value is None or isinstance(value, str | int | float | Interval) or saved_labels.describe(value):
        return "plain", value
    if type(value) in _SEQUENCES.values():
        return type(value).__name__, [outline(item, static) for item in value]
    if type(value) is dict:
        return "dict", {key: outline(item, static) for key, item in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return "fields", {name: outline(item, static) for name, item in value._asdict().items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        static |= not isinstance(value, eqx.Module) and jax.tree_util.all_leaves([value])
        held = [field for field in dataclasses.fields(value) if hasattr(value, field.name)]
        return "fields", {
            f.name: outline(getattr(value, f.name), static or f.metadata.get("static", False)) for f in held
        }
    return "code", _name(value)


def _name(code: Any) -> str:
    return str(getattr(code, "__name__", type(code).__name__))


def has_settings(node: tuple[Any, ...]) -> bool:
    if node[0] in ("fields", "dict"):
        return any(map(has_settings, node[1].values()))
    return any(map(has_settings, node[1])) if node[0] in _SEQUENCES else node[0] != "parameter"


def rebuild(node: tuple[Any, ...], model: Any) -> Any:
    """The outlined model, with zeros for its parameters. `model`, a class or an instance, supplies what is code.

    No `__init__` runs: the fields were saved as they stood after it.
    """
    if not isinstance(model, type):
        return _filled(node, model, False)
    defaults = {}
    for field in dataclasses.fields(model):
        if has_default(field):
            defaults[field.name] = field.default_factory() if callable(field.default_factory) else field.default
    return _instance(model, node[1], defaults, True)


def _instance(family: Any, nodes: dict[str, Any], known: dict[str, Any], by_default: bool) -> Any:
    values = known | {name: _filled(node, known.get(name, _UNKNOWN), by_default) for name, node in nodes.items()}
    if issubclass(family, tuple):
        return family(**values)
    instance = object.__new__(family)
    for field in dataclasses.fields(family):
        if field.name not in values:
            raise Unknown
        object.__setattr__(instance, field.name, values[field.name])
    return instance


def _filled(node: tuple[Any, ...], known: Any, by_default: bool) -> Any:
    kind, content = node[:2]
    if kind == "parameter":
        return np.broadcast_to(0.0, content) if content else np.float64(0)
    if kind == "plain":
        return content
    if kind == "array":
        array = np.asarray(content, np.dtype(node[2]))
        return jnp.asarray(array) if node[3] == "jax" else array[()] if node[3] == "scalar" else array
    if kind in _SEQUENCES:
        parts = list(known) if isinstance(known, tuple | list) else []
        parts += [_UNKNOWN] * (len(content) - len(parts))
        return _SEQUENCES[kind](_filled(item, part, by_default) for item, part in zip(content, parts))
    if kind == "dict":
        parts_by_key = known if isinstance(known, dict) else {}
        return {key: _filled(item, parts_by_key.get(key, _UNKNOWN), by_default) for key, item in content.items()}
    if kind == "fields" and isinstance(known, tuple) and tuple(content) == getattr(known, "_fields", None):
        return _instance(type(known), content, dict(zip(content, known)), by_default)
    if kind == "fields" and dataclasses.is_dataclass(known):
        held = {f.name: getattr(known, f.name) for f in dataclasses.fields(known) if hasattr(known, f.name)}
        return _instance(type(known), content, held, by_default)
    if kind == "member" and isinstance(known, enum.Enum) and content in type(known).__members__:
        return type(known)[content]
    if kind == "code" and known is not _UNKNOWN and not (by_default and _name(known) != content):
        return known
    raise Unknown if kind in ("fields", "member", "code") else ValueError(f"a setting is of the kind {kind!r}")
