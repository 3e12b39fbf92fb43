"""Maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.observations import Transitions
from .._densities.auto import Auto
from .._densities.base import Method, require_method
from .._densities.expansion import Expansion
from .._densities.transition import why_rough
from .._errors import AccuracyWarning, InputError, JaxdensWarning, announce
from .._likelihood.compression import Compressed
from .._likelihood.routing import EXPANDED
from .._models.base import Diffusion
from .._models.domains import barriers
from .._models.parameters import Parameters
from .._models.signatures import defines, has_jumps, is_general, is_hidden, require_plain
from .._numerics.arrays import on_host
from .._solver.loop import State
from .._solver.optimality import grid_error, grid_is_fine
from .conclusion import conclude
from .failure import failure, is_nearly_constant, nearly_constant
from .general import solve_general
from .hidden import fit_hidden
from .inputs import Data, count_of, prepared, require_between, require_fittable
from .noise_hint import noise_hint
from .optimum import no_start, solve, solve_automatically
from .refinement import Level
from .result import CHOSEN, FitResult, require_covariance
from .truncation import truncation_error, truncation_problems

_TOO_BENT = "Within those steps the model is far from linear. Check the values for errors, or sample more often."


def fit(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    method: Method = Auto(),
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    within: tuple[float | None, float | None] | None = None,
    compression: bool = True,
    time: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> FitResult:
    """Fit a diffusion by maximum likelihood, given the first observation.

    `model` is a class, for which a start is found, or an instance to start from. `data` is a series,
    a list of independent series, or the result of `compress` or `shard`. `fixed` holds parameters at
    given values. `covariance` is "hessian", "opg" or "sandwich".

    `dt` is a number or a timedelta, or one per transition, and may be left out for data that hold
    their time in an index, a coordinate or a column. Where that is in doubt, `time` names the column,
    is True for the index, is False for none, or holds the times themselves.

    For a vector state the data have a column for each coordinate. `t0` is the time of the first value. It
    defaults to 0, or to what the data's own times say: for dates, years from 1 January of the first year.
    `covariates` has a row for each observation, or names columns of the data.

    For a model with a hidden state the data have a column for each entry of `observe`, any value may be missing, and
    the likelihood covers the first row too.

    `within=(a, b)` conditions on the path having stayed between two barriers; either may be None.
    `compression=False` sums pair by pair, instead of on a grid that is then checked.
    """
    parameters, observed = prepared(model, fixed, data, dt, time, t0, covariates)
    result, problems = quiet_fit(parameters, observed, method, covariance, within, compression)
    announce(problems)
    return result


@on_host
def quiet_fit(
    parameters: Parameters, data: Data, method: Method, covariance: str, within: Any, compression: bool = True
) -> tuple[FitResult, list[JaxdensWarning]]:
    require_method(method, parameters.model)
    require_covariance(covariance, within)
    require_fittable(parameters, data)
    notes = list(data.notes) if isinstance(data, Transitions) else []
    if within is not None:
        require_plain(parameters.model, "Conditioning on barriers", "Leave within out.")
        within = barriers(within, parameters.model.domain)
        if not isinstance(data, Transitions):
            raise InputError("Conditioning needs the series itself, not compressed or sharded data.")
        require_between(data, *within)
        notes.append(f"Conditioned on staying within ({within[0]:g}, {within[1]:g}).")
    if isinstance(data, Compressed):
        data._require_usable(parameters.model, method)

    fields: dict[str, Any] = dict(covariance_type=covariance, within=within)
    if isinstance(data, Transitions) and is_hidden(parameters.model):
        return fit_hidden(parameters, data, method, fields)
    if defines(parameters.model, "initial"):
        notes.append("The model has no observe, so its state is seen exactly, and its method initial is not used.")

    state: State | None
    remedy = method._remedy
    if isinstance(data, Transitions) and is_general(parameters.model):
        (state, ways), level = solve_general(parameters, data, method, compression), Level((), data.name)
        remedy = _TOO_BENT if isinstance(method, Auto) else remedy
        if has_jumps(parameters.model) and state is not None:
            remedy = why_rough(parameters.model)  # what no rung could remove counts as one more row
            state = state._replace(at=state.at._replace(errors=np.r_[state.at.errors, state.at.omitted]))
            level = Level((), lambda row: data.name(row) if row < len(data) else None)
    elif isinstance(method, Auto):
        state, level, ways = solve_automatically(parameters, data, within, compression)
    else:
        state, level = solve(parameters, data, method, within, compression)
    if state is None:
        raise no_start(parameters)
    if isinstance(method, Auto):
        notes.append(f"{CHOSEN} {', '.join(f'{count} by {way}' for way, count in ways.items() if count)}.")
        method = Expansion() if ways.get(EXPANDED) == count_of(data) else method
        if not isinstance(data, Transitions):
            remedy = "Compressed and sharded data have only the expansion. Fit the series itself."
    problems = truncation_problems(state.at, remedy, level.name) if level.name else []
    if state.optimal and is_nearly_constant(data):
        problems.append(JaxdensWarning(nearly_constant(data)))
    if isinstance(data, Compressed) and not grid_is_fine(state.at, state.optimality.on_bound, count_of(data)):
        value, shift = grid_error(state.at, state.optimality.on_bound)
        problems.append(
            AccuracyWarning(
                f"The compressed grid is too coarse here: it may move the log-likelihood by {value:.1g} and the "
                f"estimates by {shift:.1g} standard errors. Fit the series itself."
            )
        )
    if state.optimal and isinstance(data, Transitions) and (hint := noise_hint(parameters, state.theta, data)):
        notes.insert(len(data.notes), hint)
    fields |= dict(notes=tuple(notes), method=method)
    fields |= dict(log_likelihood=float(state.at.value), truncation_error=truncation_error(state.at))
    return conclude(FitResult, state, parameters, data, failure(state, parameters, data), problems, **fields)
