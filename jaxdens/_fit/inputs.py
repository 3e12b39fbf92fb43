"""The kinds of data that can be fitted, checked once, and their likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._dynamics.possible import require_possible
from .._dynamics.visibility import visibility_of
from .._errors import DataError, InputError, JaxdensWarning
from .._io.needs import needs_of
from .._io.observations import Transitions, is_bare, transitions
from .._io.panels import panel
from .._likelihood.base import AbstractLikelihood
from .._likelihood.bins import Bins, bin_pairs
from .._likelihood.choice import likelihood_for
from .._likelihood.compression import Compressed, require_compressible, require_range
from .._likelihood.sharding import Sharded
from .._models.effects import any_unit
from .._models.parameters import Parameters, parameters_of
from .._models.proofs import in_general
from .._models.signatures import has_effects, is_hidden, name_of, takes_any_dimension
from .._solver.loop import State
from .._transitions.base import Method, require_method

CHOSEN, FILTERED = "Transitions under Auto:", "Filter chosen by Auto:"  # a file says so only by a note that begins so
_STILL, _COLLINEAR = 1e-14, 1e-11  # relative sizes of a move, and of a singular value, that rounding alone gives
Data = Transitions | Compressed | Sharded


def read(
    models: Sequence[Any], data: Any, dt: Any, time: Any, t0: Any = None, covariates: Any = None, by: Any = None
) -> Data:
    """The data as all these models, or classes, need them."""
    if isinstance(data, Compressed | Sharded):
        require_compressible(models, dt, time if by is None else by, covariates)
        return data
    needs = needs_of(models, t0, covariates)
    if by is not None:
        return panel(data, by, dt, time, needs)
    if not (mixed := [model for model in models if has_effects(model)]):
        return transitions(data, dt, time, needs)
    listed = is_bare(data) and np.ndim(data) > 1 + bool(needs.vector)
    if len((found := transitions(list(np.asarray(data)) if listed else data, dt, time, needs)).starts) < 2:
        raise DataError(
            f"{name_of(mixed[0])} has random effects, which take several units, and this is one series. Pass a long "
            "table and name its column of units with by= (--by), or pass a list of series."
        )
    return found.with_units()


def states_of(data: Data) -> int:
    return len(data.columns) if isinstance(data, Transitions) else 0


def prepared(model: Any, fixed: Any, *given: Any) -> tuple[Parameters, Data]:
    """`given` is the data with the arguments of `read`. A class that takes any dimension takes theirs."""
    if takes_any_dimension(model):
        return parameters_of(model, fixed, states_of(data := read([model], *given))), data
    parameters = parameters_of(model, fixed)
    return parameters, read([parameters.model], *given)


def count_of(data: Data) -> int:
    return len(data) if isinstance(data, Transitions) else data.n_transitions


def bins_of(data: Data) -> Bins:
    return bin_pairs(data.x, data.x0, data.dt) if isinstance(data, Transitions) else data._bins


def fingerprint(data: Data) -> tuple[float, ...]:
    if isinstance(data, Transitions):
        return float(len(data)), float(np.nansum(data.x)), float(np.nansum(data.x0)), float(data.dt.sum())
    return (*map(float, data._extent), float(data._bins.variation.sum()))


def _require_enough(parameters: Parameters, data: Transitions) -> None:
    """For a model with a hidden state."""
    values, free = data.readings.y, int(parameters.free.sum())
    if (count := int(np.isfinite(values).sum())) <= free + 1:
        raise DataError(
            f"The series is too short: {free} parameter(s) need at least {free + 2} values, and it has {count}. "
            "Use more data, or fix some parameters."
        )
    for k, column in enumerate(values.T):
        if free and len(seen := column[np.isfinite(column)]) > 2 and np.ptp(seen) <= _STILL * abs(seen[0]):
            subject = f"Column {data.columns[k]!r}" if data.columns else "The series"
            raise DataError(f"{subject} is constant, so it has no noise to estimate. Check the column and the period.")


def require_within_reach(parameters: Parameters, data: Data) -> None:
    """That each value is one that the model can give."""
    if not isinstance(data, Transitions):
        return require_range(parameters.model, *data._extent[1:3])
    if not is_hidden(parameters.model):
        return data.require_inside(parameters.model)
    family = any_unit(in_general(parameters)) if has_effects(parameters.model) else parameters
    if visibility_of(family, (rows := data.readings).z[0]).laws:
        require_possible(family, rows, data.place, data.columns)


def require_fittable(parameters: Parameters, data: Data) -> None:
    require_within_reach(parameters, data)
    if isinstance(data, Transitions) and is_hidden(parameters.model):
        return _require_enough(parameters, data)
    if count_of(data) <= (free := int(parameters.free.sum())):
        raise DataError(
            f"The series is too short: {free} parameter(s) need at least {free + 1} transitions, and it has "
            f"{count_of(data)}. Use more data, or fix some parameters."
        )
    if isinstance(data, Transitions) and data.columns:
        return _require_independent(data)
    # The first moves settle it for most series.
    moves = lambda part: (abs(data.x[part] - data.x0[part]) > _STILL * abs(data.x[part])).any()  # type: ignore[union-attr]
    if not (moves(slice(100)) or moves(slice(None)) if isinstance(data, Transitions) else data._bins.variation.any()):
        raise DataError(
            "The series is constant, apart from any rounding error, so it has no volatility to estimate. Check the "
            "column and the period."
        )


def _require_independent(data: Transitions) -> None:
    change = data.x - data.x0
    if (still := ~(abs(change) > _STILL * abs(data.x)).any(axis=0)).any():
        raise DataError(
            f"Column {data.columns[np.argmax(still)]!r} is constant, so it has no volatility to estimate. Check the "
            "column, or leave that coordinate out."
        )
    if len(data) > len(data.columns) > np.linalg.matrix_rank(change / np.linalg.norm(change, axis=0), _COLLINEAR):
        raise DataError(
            "One column's changes are a combination of the others', so the likelihood is unbounded. Leave out any "
            "column that repeats another or was computed from them."
        )


def require_between(data: Transitions, lower: float, upper: float) -> None:
    found = data.first_where(lambda v: (v <= lower) | (v >= upper))
    if found:
        raise DataError(
            f"{found[0]} observation(s) are not strictly between the barriers ({lower:g}, {upper:g}). The first is "
            f"{found[2]:g} at {found[1]}. Move the barriers beyond the data, and check that they share its units."
        )


def likelihood_of(
    parameters: Parameters,
    data: Data,
    method: Method,
    within: Any = None,
    compression: bool = True,
    fitting: bool = True,
) -> AbstractLikelihood:
    """Of data that are checked to be fit for it. Unless it is for `fitting`, they may be few or constant."""
    require_method(method, model := parameters.model)
    (require_fittable if fitting else require_within_reach)(parameters, data)
    if within is not None:
        if not isinstance(data, Transitions):
            raise InputError("Conditioning needs the series itself, not compressed or sharded data.")
        require_between(data, *within)
    arrays = data.arrays(model) if isinstance(data, Transitions) else data
    return likelihood_for(model, arrays, method, parameters, within, compression)


def reported(
    likelihood: AbstractLikelihood, parameters: Parameters, state: State, data: Data
) -> tuple[dict[str, Any], list[JaxdensWarning]]:
    """The fields of a result that say what the likelihood is and how it was computed, and its problems."""
    labels = data if isinstance(data, Transitions) else _Numbered
    method, error, problems, ways, notes = likelihood.report(parameters, state, labels)
    choice = ways and f"{FILTERED if is_hidden(parameters.model) else CHOSEN} {ways}."
    fields = dict(method=method, truncation_error=error, notes=(*notes, *filter(None, [choice])), _choice=choice)
    return fields | dict(log_likelihood=float(state.at.value)), problems


class _Numbered:
    """The labels of data that have none."""

    name = staticmethod("transition {}".format)
