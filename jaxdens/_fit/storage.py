"""Results as versioned JSON.

The tags below and the fields of their classes are the file format. Renaming or adding a field needs
a new version and a migration in `_decode`; the files in tests/fixtures hold every released version.

Version 2 added the unit of time, the types and names of labels, time zones that have no name in the
IANA database, a model's settings, vector states, times, covariates, jumps and hidden states.
Version 3 added panels, random effects, impulses, clustered and HAC errors, applied fits and backtests.
Everything in an older version means the same.
"""

import base64
import dataclasses
import importlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import DataError, InputError, ModelError
from .._io.writing import write_atomically
from .._models.base import Diffusion
from .._models.parameters import Parameters, parameters_of
from . import saved_labels
from .inputs import CHOSEN, FILTERED
from .saved_checks import require_sound
from .saved_models import WrongModel, describe, restore

VERSION = 3  # of the format that `save` writes
NOT_SAVED: Any = {"saved": False}  # the metadata of a field that is no part of the format
# Fields since version 1, with the values that older files mean.
_ADDED: dict[str, dict[str, Any]] = {
    "Transitions": {"unit": "", "columns": (), "t": None, "covariates": None, "labels": None, "units": None},
    "FitResult": {"lags": None, "correlation": ""},
}
_READABLE = 2000  # longer arrays are stored in base 64
_HOMES = {
    "_models.domains": "Interval",
    "_transitions.expansion": "Expansion",
    "_transitions.auto": "Auto",
    "_transitions.euler": "Euler",
    "_transitions.exact": "Exact",
    "_transitions.taylor": "TaylorExpansion",
    "_transitions.hermite": "Hermite",
    "_transitions.kolmogorov": "Kolmogorov",
    "_transitions.semiclassical": "Semiclassical",
    "_transitions.baselines": "Kessler Ozaki ShojiOzaki Elerian",
    "_filters.methods": "Trajectory Kalman GridFilter Laplace ParticleFilter",
    "_io.observations": "Transitions",
    "_likelihood.compression": "Compressed",
    "_likelihood.grid": "Grid Rows",
    "_likelihood.bins": "Bins",
    "_fit.result": "FitResult AppliedResult",
    "_inference.backtest_result": "Backtest",
    "_fit.batch_result": "BatchResult",
    "_inference.comparison": "Comparison",
    "_inference.method_comparison": "MethodComparison",
    "_inference.resampling": "BootstrapResult",
    "gmm._result": "GMMResult",
    "nonparametric._estimator": "NonparametricResult Recipe",
    "nonparametric._matching": "NonparametricDiffusion LinearDrift",
}
_MODULES = {tag: f"jaxdens.{module}" for module, tags in _HOMES.items() for tag in tags.split()}


def save(result: Any, path: str | os.PathLike[str]) -> None:
    document = {"format": "jaxdens", "version": VERSION, "result": _encode(result, None)}
    write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read what a result's `save` wrote. No code is run or imported from the file.

    A model class of your own is found if it is already defined, or from `model`: the class, an
    instance if it holds functions or other modules, or a list of them. Its settings are those that were
    saved. Without it the numbers still load.
    """
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != "jaxdens":
        raise DataError(
            f"{path} is not a result saved by jaxdens, or is cut short. Pass a file written by result.save."
        )
    if type(version := document.get("version")) is int and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade jaxdens."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError("it has no format version")
        if not _is_stored(result := _decode(document["result"], model, version)):
            raise ValueError("it holds no result")
        return result
    except WrongModel as error:
        raise ModelError(str(error)) from None
    except Warning:  # one that the caller has made an error
        raise
    except Exception as error:  # an edit can break any constructor, in any way
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)[:200].rstrip(".")
        raise DataError(f"{path} is damaged ({cause}). Restore it, or fit again.") from None


def _is_stored(value: Any) -> bool:
    return _MODULES.get(type(value).__name__) == type(value).__module__


def _fields(family: Any) -> list[str]:
    return list(
        getattr(family, "_fields", None) or [f.name for f in dataclasses.fields(family) if f.metadata != NOT_SAVED]
    )


def _encode(value: Any, data: Any) -> Any:
    """`data` are those of the enclosing result, at which a model of the user's is sampled."""
    if _is_stored(value):
        data = value._data if hasattr(getattr(value, "_data", None), "x") else data
        fields = {name.lstrip("_"): _encode(getattr(value, name), data) for name in _fields(type(value))}
        return {"type": type(value).__name__} | fields
    if isinstance(value, Parameters | Diffusion):
        record = describe(value if isinstance(value, Parameters) else parameters_of(value), data)
        return {"type": "parameters" if isinstance(value, Parameters) else "model", "record": _encode(record, data)}
    if found := saved_labels.describe(value):
        return {"type": found[0]} | {name: _encode(part, data) for name, part in found[1].items()}
    if isinstance(value, np.generic):
        return _encode(value.item(), data)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_encode(item, data) for item in value]
    if isinstance(value, dict):
        items = [(saved_labels.storable(key), item) for key, item in value.items()]
        return {"type": "dict", "items": _encode(items, data)}
    if type(value).__name__ == "Sharded":  # the data belong to other processes
        return None
    return _encode_array(value)


def _encode_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    if array.dtype.kind not in "fib":
        raise InputError(f"A {type(value).__name__} cannot be saved. Use the built-in methods and plain labels.")
    array = array.astype({"f": "<f8", "i": "<i8", "b": "|b1"}[array.dtype.kind])
    head = {"type": "array", "dtype": array.dtype.str, "shape": array.shape}
    if array.size > _READABLE:
        return head | {"base64": base64.b64encode(array.tobytes()).decode()}
    return head | {"values": [v if math.isfinite(v) else str(v) for v in array.ravel().tolist()]}


def _decode_array(value: dict[str, Any]) -> np.ndarray:
    kinds: dict[str, set[type]] = {"<f8": {float, int, str}, "<i8": {int}, "|b1": {bool}}
    allowed = kinds[dtype := value["dtype"]]
    if "base64" in value:
        flat = np.frombuffer(base64.b64decode(value["base64"], validate=True), dtype)
    elif not set(map(type, flat := value["values"])) <= allowed:
        raise ValueError("an array holds something other than its numbers")
    if len(flat) != math.prod(value["shape"]):
        raise ValueError(f"an array of shape {value['shape']} has {len(flat)} values")
    return np.array(flat, dtype).reshape(value["shape"])


def _decode(value: Any, model: Any, version: int) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, model, version) for item in value)
    if not isinstance(value, dict):
        return value
    if (kind := value["type"]) == "array":
        return _decode_array(value)
    parts = {name: _decode(part, model, version) for name, part in value.items() if name != "type"}
    if kind in _MODULES:
        family = getattr(importlib.import_module(_MODULES[kind]), kind)
        parts = _ADDED.get(kind, {}) | parts
        if version == 1 and isinstance(parts.get("notes"), tuple):  # whatever was in a series' attrs was kept as it was
            parts["notes"] = tuple(map(str, parts["notes"]))
        fields = {name: parts[name.lstrip("_")] for name in _fields(family)}
        if kind in ("FitResult", "AppliedResult"):
            fields["_choice"] = next((note for note in parts["notes"] if note.startswith((CHOSEN, FILTERED))), "")
        return require_sound(family(**fields))
    builders: dict[str, Any] = {
        "parameters": lambda record: restore(record, model),
        "model": lambda record: restore(record, model).model,
        "float": lambda value: float(value),
        "dict": lambda items: dict(items),
    }
    return (builders | saved_labels.BUILDERS)[kind](**parts)
