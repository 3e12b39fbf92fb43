"""Maximum likelihood."""

import dataclasses
from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np

from .._errors import JaxdensWarning, ModelError, announce
from .._io.observations import Transitions
from .._likelihood.panel import Panel, are_few
from .._likelihood.symptoms import is_nearly_constant
from .._models.base import Diffusion
from .._models.domains import barriers
from .._models.parameters import Parameters
from .._models.signatures import defines, has_effects, has_impulse, is_hidden, require_plain
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .._progress import status_line
from .._solver.loop import State
from .._transitions.auto import Auto
from .._transitions.base import Method
from .clusters import CLUSTER, require_clusters
from .conclusion import conclude
from .driver import Outcome, Search, steps_allowed
from .failure import failure, nearly_constant
from .inputs import Data, likelihood_of, prepared, reported
from .noise_hint import noise_hint
from .result import FitResult, require_covariance
from .scores import HAC, correlation_note, require_hac

Fitted = tuple[FitResult, list[JaxdensWarning]]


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
    by: Any = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Fit a diffusion by maximum likelihood, given the first observation.

    `model` is a class, for which a start is found, or an instance to start from. `data` is a series,
    a list of independent series, or the result of `compress` or `shard`. `fixed` holds parameters at
    given values. `covariance` is "hessian", "opg", "sandwich", "hac", or for a panel "cluster".

    `dt` is a number or a timedelta, or one per transition, and may be left out for data that hold
    their time in an index, a coordinate or a column. Where that is in doubt, `time` names the column,
    is True for the index, is False for none, or holds the times themselves.

    For a vector state the data have a column for each coordinate. `t0` is the time of the first value. It
    defaults to 0, or to what the data's own times say: for dates, years from 1 January of the first year.
    `covariates` has a row for each observation, or names columns of the data.

    `by` names the column, or index level, of the units in a long table. Each unit starts at its own first time, and its
    rows may come in any order. The columns that are not the units, the time or covariates hold the values.

    For a model with a hidden state the data have a column for each entry of `observe`, any value may be missing, and
    the likelihood covers the first row too.

    `within=(a, b)` conditions on the path having stayed between two barriers; either may be None.
    `compression=False` sums pair by pair, instead of on a grid that is then checked.

    `max_iterations` limits the optimiser's steps once a start is found; a fit that reaches it has not converged, and
    its `model` is a start from which to go on. `progress` shows how far it has come, by default on a terminal.
    """
    parameters, observed = prepared(model, fixed, data, dt, time, t0, covariates, by)
    most_steps, began = steps_allowed(max_iterations), monotonic()
    with status_line(progress) as show:
        show("Fitting: looking for a start")

        def watch(state: State) -> None:
            show(f"Fitting: {monotonic() - began:.0f} s, log-likelihood {state.at.value:.3f}")

        result, problems = quiet_fit(
            parameters, observed, method, covariance, within, compression, most_steps=most_steps, watch=watch
        )
    announce(problems)
    return result


@on_host
def quiet_fit(
    parameters: Parameters,
    data: Data,
    method: Method,
    covariance: str,
    within: Any,
    compression: bool = True,
    remarks: bool = True,
    **search: Any,
) -> Fitted:
    """`search` has the options of a `Search`. Without `remarks` nothing is done that only a summary would show."""
    require_covariance(covariance, within)
    if covariance == CLUSTER:
        require_clusters(data)
    if covariance == HAC:
        require_hac(parameters.model, data)
    if within is not None:
        require_plain(parameters.model, "Conditioning on barriers", "Leave within out.")
        within = barriers(within, parameters.model.domain)
    with on_cpu():
        likelihood = likelihood_of(parameters, data, method, within, compression)
        if (outcome := Search(likelihood, parameters, **search).run()) is None:
            raise ModelError(likelihood.no_start.format(type(parameters.model).__name__))
        return concluded(outcome, parameters, data, covariance, within, remarks)


def concluded(
    outcome: Outcome, parameters: Parameters, data: Data, covariance: str, within: Any, remarks: bool = True
) -> Fitted:
    state, hidden = outcome.state, is_hidden(parameters.model)
    fields, problems = reported(outcome.likelihood, parameters, state, data)
    notes = list(getattr(data, "notes", ()))
    if isinstance(data, Transitions) and state.optimal and not hidden:
        if remarks and not (has_effects(parameters.model) or has_impulse(parameters.model)):
            notes += filter(None, [noise_hint(parameters, state.theta, data)])
        if is_nearly_constant(data):
            problems = [*problems, JaxdensWarning(nearly_constant(data))]
    if within is not None:
        notes.append(f"Conditioned on staying within ({within[0]:g}, {within[1]:g}).")
    if defines(parameters.model, "initial") and not hidden:
        notes.append("The model has no observe, so its state is seen exactly, and its method initial is not used.")
    fields |= dict(covariance_type="hessian", within=within, notes=(*notes, *fields["notes"]))
    result, problems = conclude(
        FitResult, state, parameters, data, *failure(outcome, parameters, data), problems, **fields
    )
    if has_effects(parameters.model) and are_few(count := len(result._data.starts), len(state.theta)):
        for kind in ("opg", "sandwich"):
            result._covariances[kind][np.ix_(parameters.free, parameters.free)] = np.nan
        note = f"{count} units are too few for robust errors, and the others take their effects' law on trust."
        result = dataclasses.replace(result, notes=(*result.notes, note))
    by_row = state.at.scores is not None and not isinstance(outcome.likelihood, Panel)
    if remarks and by_row and (remark := correlation_note(result, state.at.scores)):
        result = dataclasses.replace(result, _correlation=remark)
    return result.with_covariance(covariance), problems
