"""Many series, each with its own parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning, DataError, JaxdensWarning, ModelError, announce
from .._io.batches import Batch, general_batch, labelled_series, units_of
from .._io.needs import needs_of
from .._io.observations import Transitions, transitions
from .._io.panels import panel
from .._likelihood.starts.scalar import find_starts, match, targets
from .._models.base import Diffusion
from .._models.parameters import Parameters, parameters_of
from .._models.signatures import has_effects, is_general, name_of, takes_any_dimension
from .._numerics.arrays import on_host
from .._numerics.backend import accelerator, on_cpu
from .._progress import tracked
from .._transitions.auto import Auto
from .._transitions.base import Method, require_method
from .batch_result import BatchResult
from .driver import UNLIMITED, steps_allowed
from .estimate import Estimate
from .fit import quiet_fit
from .inputs import bins_of, require_fittable
from .result import require_covariance
from .together import Together

_MATCHED = 64  # series whose starts are found together: enough to hide Python's overhead, few enough to show progress

Outcomes = list[tuple[Estimate | str, list[JaxdensWarning]]]  # a string says why a series was refused


def fit_many(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    method: Method = Auto(),
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    progress: bool | None = None,
    time: Any = None,
    t0: Any = None,
    covariates: Any = None,
    by: Any = None,
    max_iterations: int | None = None,
) -> BatchResult:
    """Fit each of many series separately. A bad series gets a status, and spoils no other.

    `data` is an array with one series per row, a list or dict of series of any lengths, or a table
    with one per column. The other arguments are those of `fit`. Progress shows on a terminal.

    Series of vectors come as a list, a dict, or an array of three dimensions. All share `t0` and `covariates`,
    unless those are lists, or dicts with the same labels. With `by`, each unit of a long table is a series.
    """
    subject = model if takes_any_dimension(model) else parameters_of(model, fixed).model
    needs = needs_of([subject], t0, covariates)
    if has_effects(subject):
        raise ModelError(f"{name_of(subject)} has random effects, which tie the units together. Use jd.fit.")
    if by is not None:
        batch = units_of(panel(data, by, dt, time, needs))
    else:
        batch = general_batch(data, dt, time, needs) if is_general(subject) else labelled_series(data, time)
    states = next((len(member.columns) for member in batch[1] if not isinstance(member, str)), 1)
    parameters, most_steps = parameters_of(model, fixed, states), steps_allowed(max_iterations)
    return batch_result(
        parameters, batch, fit_each(parameters, batch, dt, method, covariance, progress, None, most_steps)
    )


def fit_each(
    parameters: Parameters,
    data: Batch,
    dt: Any,
    method: Method,
    covariance: str,
    progress: bool | None,
    within: Any = None,
    most_steps: int = UNLIMITED,
    draws: bool = False,
) -> Outcomes:
    require_method(method, parameters.model)
    require_covariance(covariance, None)
    alone = functools.partial(
        quiet_fit, method=method, covariance=covariance, within=within, most_steps=most_steps, draw=draws
    )
    # In step, every series waits for the slowest, which pays only on an accelerator.
    in_step = accelerator() and parameters.free.any()
    together = functools.partial(Together, method, covariance, within, most_steps, alone) if in_step else None
    return run_batch(parameters, data, dt, alone, progress, together)


@on_host
def run_batch(
    parameters: Parameters,
    data: Batch,
    dt: Any,
    fit_one: Callable[[Parameters, Transitions], Any],
    progress: bool | None,
    together: Callable[..., Together] | None = None,
) -> Outcomes:
    outcomes: dict[int, Any] = {}
    usable: dict[int, Transitions] = {}
    for k, member in enumerate(data[1]):
        try:
            if isinstance(member, str):
                raise DataError(member)
            require_fittable(parameters, pairs := transitions(member, dt))
            usable[k] = pairs
        except DataError as error:
            outcomes[k] = str(error), []
    with on_cpu():
        series = list(usable.values())
        start = _starts(parameters, series)
        fitted = together(start, series) if together else lambda i: fit_one(start(i), series[i])
        for i, k in enumerate(tracked(list(usable), "Fitting", progress)):
            try:
                outcomes[k] = fitted(i)
            except ModelError as error:
                outcomes[k] = str(error), []
    return [outcomes[k] for k in sorted(outcomes)]


def _starts(parameters: Parameters, series: list[Transitions]) -> Callable[[int], Parameters]:
    """Each series' own. For a scalar model one wide search, on the first, seeds them all. Other fits find theirs."""
    if parameters.given or is_general(parameters.model) or not (parameters.free.any() and series):
        return lambda i: parameters
    seed = (find_starts(parameters, bins_of(series[0]), 0) or [parameters.values])[0][parameters.free]

    @functools.cache
    def matched(first: int) -> np.ndarray:
        tables = np.array([targets(bins_of(each)) for each in series[first : first + _MATCHED]])
        return match(parameters, np.tile(seed, (len(tables), 1)), tables)[0]

    return lambda i: parameters.at(matched(i - i % _MATCHED)[i % _MATCHED])


def batch_result(parameters: Parameters, data: Batch, outcomes: Outcomes) -> BatchResult:
    result = BatchResult(data[0], parameters.names, tuple(outcome for outcome, _ in outcomes))
    if flagged := sum(isinstance(outcome, str) or bool(problems) for outcome, problems in outcomes):
        problem = f"{flagged} of {len(result)} series were refused or have warnings. See `status`."
        announce([ConvergenceWarning(problem)])
    return result
