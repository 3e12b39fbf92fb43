"""Many series, each with its own parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._data.batches import Batch, general_batch, labelled_series
from .._data.needs import needs_of
from .._data.observations import Transitions, transitions
from .._densities.auto import Auto
from .._densities.base import Method, require_method
from .._errors import ConvergenceWarning, DataError, ModelError, announce
from .._likelihood.statistics import Statistics, block_of
from .._models.base import Diffusion
from .._models.parameters import Parameters, parameters_of
from .._models.signatures import is_general, takes_any_dimension
from .._numerics.arrays import Array, on_host
from .._progress import tracked
from .._solver.mle import Problem
from .batch_result import BatchResult
from .estimate import Estimate
from .fit import quiet_fit
from .inputs import bins_of, require_fittable
from .refinement import NEWTON_LIMIT, levels
from .result import require_covariance
from .start import find_starts, match, targets

_GROUP = 64  # series whose starts are found together: enough to keep a device busy, few enough to show progress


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
) -> BatchResult:
    """Fit each of many series separately. A bad series gets a status, and spoils no other.

    `data` is an array with one series per row, a list or dict of series of any lengths, or a table
    with one per column. The other arguments are those of `fit`. Progress shows on a terminal.

    Series of vectors come as a list, a dict, or an array of three dimensions. All share `t0` and `covariates`,
    unless those are lists, or dicts with the same labels.
    """
    subject = model if takes_any_dimension(model) else parameters_of(model, fixed).model
    needs = needs_of([subject], t0, covariates)
    batch = general_batch(data, dt, time, needs) if is_general(subject) else labelled_series(data, time)
    states = next((len(member.columns) for member in batch[1] if not isinstance(member, str)), 1)
    return flag(quiet_fit_many(parameters_of(model, fixed, states), batch, dt, method, covariance, progress))


def quiet_fit_many(
    parameters: Parameters,
    data: Batch,
    dt: Any,
    method: Method,
    covariance: str,
    progress: bool | None,
    within: Any = None,
) -> BatchResult:
    require_method(method, parameters.model)
    require_covariance(covariance, None)
    fit_one = lambda start, pairs: quiet_fit(start, pairs, method, covariance, within)[0]
    in_step = _runs_in_parallel() and not within and 0 < parameters.free.sum() <= NEWTON_LIMIT
    improve = functools.partial(_solve_in_step, parameters, method) if in_step else None
    improve = None if is_general(parameters.model) else improve
    return run_batch(parameters, data, dt, fit_one, progress, improve)


@on_host
def run_batch(
    parameters: Parameters,
    data: Batch,
    dt: Any,
    fit_one: Callable[[Parameters, Transitions], Estimate],
    progress: bool | None,
    improve: Callable[[list[Transitions], np.ndarray], np.ndarray] | None = None,
) -> BatchResult:
    """Fit each usable series from its own start. One wide search, on the first, seeds the starts of all."""
    labels, batch = data
    outcomes: dict[int, Estimate | str] = {}
    usable: dict[int, Transitions] = {}
    for k, member in enumerate(batch):
        try:
            if isinstance(member, str):
                raise DataError(member)
            require_fittable(parameters, pairs := transitions(member, dt))
            usable[k] = pairs
        except DataError as error:
            outcomes[k] = str(error)
    series, general = list(usable.values()), is_general(parameters.model)  # whose fits find their own starts
    searched = not (parameters.given or general) and parameters.free.any()
    seed = ((searched and series and find_starts(parameters, bins_of(series[0]), 0)) or [parameters.values])[0]
    for i, k in enumerate(tracked(list(usable), "Fitting", progress)):
        if i % _GROUP == 0:
            group = series[i : i + _GROUP]
            starts = np.tile(seed, (len(group), 1))
            if searched:
                starts = match(parameters, starts[:, parameters.free], np.array([targets(bins_of(s)) for s in group]))[
                    0
                ]
            starts = improve(group, starts) if improve else starts
        try:
            outcomes[k] = fit_one(parameters if general else parameters.at(starts[i % _GROUP]), usable[k])
        except ModelError as error:
            outcomes[k] = str(error)
    return BatchResult(labels, parameters.names, tuple(outcomes[k] for k in range(len(batch))))


def _runs_in_parallel() -> bool:
    """In step, every series waits for the slowest, which pays only on an accelerator."""
    return jax.default_backend() != "cpu"


def _solve_in_step(parameters: Parameters, method: Method, group: list[Transitions], starts: np.ndarray) -> np.ndarray:
    """The optima on each series' first statistics, in one device program. `fit` then has only to check them."""
    parts: list[Any] = [next(levels(parameters, pairs, method, None, True)).likelihood[0] for pairs in group]
    if parts[0].windows is None:
        length = 1 << (max(len(part.rows.x) for part in parts) - 1).bit_length()
        parts = [block_of(part, 0, length) for part in parts]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    found, stationary = jax.device_get(_solve_each(Problem.of(parameters), stacked, starts))
    return np.where(stationary[:, None], parameters.complete(found), starts)


@functools.partial(jax.jit, static_argnums=0)
def _solve_each(problem: Problem, statistics: Statistics, starts: Array) -> tuple[Array, Array]:
    def one(statistics: Statistics, start: Array) -> tuple[Array, Array]:
        state = problem.solve([statistics], start)
        return state.theta, state.stationary

    return jax.vmap(one)(statistics, starts)


def flag(result: BatchResult) -> BatchResult:
    if flagged := int((result.status != "ok").sum()):
        announce(
            [ConvergenceWarning(f"{flagged} of {len(result)} series were refused or have warnings. See `status`.")]
        )
    return result
