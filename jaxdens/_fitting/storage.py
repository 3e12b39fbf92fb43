"""Results as versioned JSON.

The tags below and the fields of their classes are the file format. Renaming or adding a field needs
a new version and a migration in `load`; the files in tests/fixtures hold every released version.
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
import pandas as pd

from .._data.writing import write_atomically
from .._errors import DataError, InputError
from .._models.base import Diffusion
from .._models.parameters import Parameters, parameters_of
from .saved_models import describe, restore

VERSION = 1
_READABLE = 2000  # longer arrays are stored in base 64
_HOMES = {
    "_models.domains": "Interval",
    "_densities.expansion": "Expansion",
    "_densities.auto": "Auto",
    "_densities.euler": "Euler",
    "_densities.exact": "Exact",
    "_densities.taylor": "TaylorExpansion",
    "_densities.hermite": "Hermite",
    "_densities.kolmogorov": "Kolmogorov",
    "_densities.baselines": "Kessler Ozaki ShojiOzaki Elerian",
    "_data.observations": "Transitions",
    "_likelihood.compression": "Compressed",
    "_likelihood.grid": "Grid Rows",
    "_likelihood.bins": "Bins",
    "_fitting.result": "FitResult",
    "_fitting.batch_result": "BatchResult",
    "_inference.comparison": "Comparison",
    "_inference.resampling": "BootstrapResult",
    "gmm._result": "GMMResult",
    "nonparametric._estimator": "NonparametricResult Recipe",
    "nonparametric._matching": "NonparametricDiffusion LinearDrift",
}
_MODULES = {tag: f"jaxdens.{module}" for module, tags in _HOMES.items() for tag in tags.split()}


def save(result: Any, path: str | os.PathLike[str]) -> None:
    document = {"format": "jaxdens", "version": VERSION, "result": _encode(result)}
    write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read what a result's `save` wrote. No code is run or imported from the file.

    A model class of your own is found if it is already defined, or from `model`: the class, an
    instance if it has arrays or settings, or a list of them. Without it the numbers still load.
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
    if document.get("version") != VERSION:
        raise DataError(
            f"{path} has format version {document.get('version')}, and this release reads {VERSION}. Upgrade jaxdens."
        )
    try:
        return _decode(document["result"], model)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}). Restore it, or fit again.") from None


def _encode(value: Any) -> Any:
    kind = type(value).__name__
    if _MODULES.get(kind) == type(value).__module__:
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"type": kind} | {name.lstrip("_"): _encode(getattr(value, name)) for name in names}
    if isinstance(value, Parameters | Diffusion):
        record = describe(value if isinstance(value, Parameters) else parameters_of(value))
        return {"type": "parameters" if isinstance(value, Parameters) else "model", "record": _encode(record)}
    if isinstance(value, np.generic):
        return _encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        return {"type": "dict", "items": _encode(list(value.items()))}
    if kind == "Sharded":  # the data belong to other processes
        return None
    return _encode_array(value)


def _encode_array(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.DataFrame):
        return {"type": "frame", "parts": _encode([value.to_numpy(), value.index, value.columns])}
    if isinstance(value, pd.Series):
        return {"type": "series", "parts": _encode([value.to_numpy(), value.index, value.name])}
    if isinstance(value, pd.DatetimeIndex):
        return {"type": "dates", "ticks": _encode(value.asi8), "unit": value.unit, "zone": value.tz and str(value.tz)}
    if isinstance(value, pd.RangeIndex):
        return {"type": "range", "parts": [value.start, value.stop, value.step]}
    if isinstance(value, pd.Index):
        return {"type": "index", "items": [_encode(v if isinstance(v, str | int | float) else str(v)) for v in value]}
    array = np.asarray(value)
    if array.dtype.kind not in "fib":
        raise InputError(f"A {type(value).__name__} cannot be saved. Use the built-in methods and plain labels.")
    array = array.astype({"f": "<f8", "i": "<i8", "b": "|b1"}[array.dtype.kind])
    head = {"type": "array", "dtype": array.dtype.str, "shape": array.shape}
    if array.size > _READABLE:
        return head | {"base64": base64.b64encode(array.tobytes()).decode()}
    return head | {"values": [v if math.isfinite(v) else str(v) for v in array.ravel().tolist()]}


def _decode(value: Any, model: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, model) for item in value)
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind == "array":
        dtype = np.dtype({"<f8": "<f8", "<i8": "<i8", "|b1": "|b1"}[value["dtype"]])
        flat = np.frombuffer(base64.b64decode(value["base64"]), dtype) if "base64" in value else value["values"]
        return np.array(flat, dtype).reshape(value["shape"])
    parts = {name: _decode(part, model) for name, part in value.items() if name != "type"}
    if kind in _MODULES:
        family = getattr(importlib.import_module(_MODULES[kind]), kind)
        names = getattr(family, "_fields", None) or [field.name for field in dataclasses.fields(family)]
        return family(**{name: parts[name.lstrip("_")] for name in names})
    if kind == "dates":
        dates = pd.DatetimeIndex(parts["ticks"].astype(f"datetime64[{parts['unit']}]"))
        return dates.tz_localize("UTC").tz_convert(parts["zone"]) if parts["zone"] else dates
    builders = {
        "parameters": lambda record: restore(record, model),
        "model": lambda record: restore(record, model).model,
        "float": lambda value: float(value),
        "dict": lambda items: dict(items),
        "frame": lambda parts: pd.DataFrame(*parts),
        "series": lambda parts: pd.Series(parts[0], parts[1], name=parts[2]),
        "range": lambda parts: pd.RangeIndex(*parts),
        "index": lambda items: pd.Index(list(items)),
    }
    return builders[kind](*parts.values())
