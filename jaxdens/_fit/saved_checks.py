"""Whether what a file held makes a whole result, so that damage is found at the door and not on first use."""

import functools
import types
import typing
from typing import Any

import numpy as np
import pandas as pd

from .._io.observations import Transitions
from .._likelihood.compression import Compressed
from .._models.parameters import Parameters
from .._models.signatures import is_hidden, is_vector, uses
from .._solver.covariance import KINDS
from .inputs import count_of, states_of

_hints: Any = functools.cache(typing.get_type_hints)
# Those whose summaries compile nothing.
_SUMMARISED = "FitResult AppliedResult GMMResult BatchResult Comparison BootstrapResult Backtest".split()


def require_sound(value: Any) -> Any:
    """The value, if its fields have their declared types and agree in size."""
    kind = type(value).__name__
    for name, hint in _hints(type(value)).items():
        if hasattr(value, name) and not _is(getattr(value, name), hint):
            raise ValueError(f"the {name.lstrip('_')} of a {kind} has the wrong type")
    if not _agrees(value):
        raise ValueError(f"the parts of a {kind} do not agree")
    if kind in _SUMMARISED:
        with np.errstate(all="ignore"):
            getattr(value, "_summary", value.summary)()
    return value


def _is(value: Any, hint: Any) -> bool:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return any(_is(value, part) for part in parts)
    if origin is tuple:
        kinds = parts[:1] * len(value) if isinstance(value, tuple) and parts[-1] is ... else parts
        return isinstance(value, tuple) and len(value) == len(kinds) and all(map(_is, value, kinds))
    if origin is dict:
        return isinstance(value, dict) and all(_is(item, parts[1]) for item in value.values())
    if hint is float:
        return isinstance(value, float | int | np.floating | np.ndarray) and np.ndim(value) == 0
    return hint is Any or not isinstance(hint, type) or isinstance(value, hint)


def _suits(model: Any, data: Any) -> bool:
    held = {"t": getattr(data, "t", None), "z": getattr(data, "covariates", None)}
    states = len(model.domain) if is_vector(model) else 0
    return (states == states_of(data) or is_hidden(model)) and not any(
        uses(model, name) and held[name] is None for name in held
    )


def _agrees(value: Any) -> bool:
    if isinstance(value, Transitions):
        count, starts = len(value.x), np.array(value.starts)
        state, rows = (count, len(value.columns))[: 1 + bool(value.columns)], count + len(starts)
        shapes = [(value.x, state), (value.x0, state), (value.dt, (count,)), (value.t, (rows,))]
        shapes.append((value.covariates, (rows, *value.z_shape[:1])))
        return bool(
            all(column is None or column.shape == shape for column, shape in shapes)
            and all(column is None or np.isfinite(column).all() for column, _ in shapes[2:])
            and len(value.index) == count + len(starts) > 1
            and (value.labels is None or len(value.labels) == len(value.index))
            and (value.units is None or len(value.units) >= len(starts) and value.units.is_unique)
            and (value.dt >= 0).all()
            and 0 < value.period < np.inf
            and starts[0] == 0
            and np.all(np.diff([*starts, count]) > 0)
        )
    if type(value).__name__ == "Backtest":
        windows = len(value._ends), len(value._converged), len(value._status), len(value._estimates)
        return (
            len(value.table) == len(value._logs)
            and len({*windows, -(-len(value) // value.refit), len(value.params)}) == 1
        )
    data = getattr(value, "_data", None)
    if data is not None and not (isinstance(data, Transitions | Compressed) and value.n_transitions == count_of(data)):
        return False
    parameters = getattr(value, "_parameters", None)
    if isinstance(data, Transitions):
        gaps = isinstance(parameters, Parameters) and is_hidden(parameters.model)
        if not all((np.isfinite(x) | gaps & np.isnan(x)).all() for x in (data.x, data.x0)):
            return False
    if isinstance(parameters, Parameters):
        matrices = [value._covariance, *getattr(value, "_covariances", {}).values()]
        kinds = getattr(value, "_covariances", None)
        whole = kinds is None or (
            value.covariance_type in kinds and (value.within is not None or set(kinds) >= set(KINDS))
        )
        return (
            whole
            and _suits(parameters.model, data)
            and all(matrix.shape == (len(parameters.names),) * 2 for matrix in matrices)
        )
    if recipe := getattr(value, "_recipe", None):
        names = list(value.params.index)
        return set(names) <= set(recipe.parameters.names) and names == list(value.covariance) == list(
            value.covariance.index
        )
    if isinstance(getattr(value, "_labels", None), pd.Index):
        return len(value._labels) == len(value._outcomes)
    return True
