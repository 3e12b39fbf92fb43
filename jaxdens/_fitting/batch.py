"""Many series, each with its own parameters, fitted in one device program."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._data.observations import Transitions, transitions
from .._densities.base import Method, require_method
from .._densities.expansion import Expansion, quickened
from .._errors import ConvergenceWarning, DataError, InputError, ModelError
from .._likelihood.objective import Evaluation, traced_evaluation
from .._likelihood.probe import ROWS
from .._models.base import Diffusion
from .._models.parameters import Bounds, Layout, Parameters, parameters_of
from .._numerics.arrays import Array, on_host
from .._progress import tracked
from .._solver.newton import Summit, standing, traced_climb
from .batch_result import BatchResult
from .diagnosis import conclude
from .estimate import Estimate, announce
from .fit import fingerprint, quiet_fit, survey
from .result import require_covariance
from .start import find_starts, match, targets

_GROUP = 16  # series per call: enough to keep a device busy, few enough to show progress


@functools.partial(jax.jit, static_argnums=(0, 1))
def climb_many(
    criterion: Any, limits: tuple[tuple[Any, ...], ...], starts: Array, columns: Array
) -> tuple[Array, Evaluation, Array]:
    """`climb` for each series, on criterion(theta, directions, columns).

    `limits` holds which parameters are free, and the bounds of those. `columns` is series × block ×
    (x, x0, dt, weight) × pair.
    """
    free, bounds = np.array(limits[0]), Bounds(np.array(limits[1]), np.array(limits[2]))

    def one(start: Array, columns: Array) -> tuple[Array, Evaluation, Array]:
        whole = lambda z: start.at[np.flatnonzero(free)].set(bounds.inside(z))
        evaluate = lambda z: criterion(whole(z), np.eye(len(free))[free], columns)
        z, at, steps = traced_climb(evaluate, bounds, bounds.outside(start[free]))
        return whole(z), at, steps

    return jax.vmap(one)(starts, columns) if _in_step() else jax.lax.map(lambda pair: one(*pair), (starts, columns))


def _in_step() -> bool:
    """In step, every series waits for the slowest, which pays only where they run in parallel."""
    return jax.default_backend() != "cpu"


@dataclasses.dataclass(frozen=True)
class Likelihood:
    layout: Layout
    method: Method

    def __call__(self, theta: Array, directions: Array, columns: Array) -> Evaluation:
        method = quickened(self.method)
        parts = jax.lax.map(lambda block: traced_evaluation(self.layout, method, theta, directions, block), columns)
        value, score, hessian, outer = (part.sum(axis=0) for part in parts[:4])
        return Evaluation(value, score, hessian, outer, parts.strain.max(), parts.errors.ravel(), value * 0)


def limits_of(parameters: Parameters) -> tuple[tuple[Any, ...], ...]:
    return tuple(tuple(a.tolist()) for a in (parameters.free, parameters.bounds.lower, parameters.bounds.upper))


def pack(series: list[Transitions], length: int, size: int) -> np.ndarray:
    """Columns for `climb_many`. Padding repeats a real pair with no weight."""
    blocks = -(-length // size)
    columns = np.empty((len(series), 4, blocks * size))
    for row, data in zip(columns, series):
        row[:3] = np.pad([data.x, data.x0, data.dt], ((0, 0), (0, blocks * size - len(data))), "edge")
        row[3] = np.arange(blocks * size) < len(data)
    return columns.reshape(len(series), 4, blocks, size).swapaxes(1, 2)


def fit_many(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    method: Method = Expansion(),
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    progress: bool | None = None,
) -> BatchResult:
    """Fit each of many series separately. A bad series gets a status, and spoils no other.

    `data` is an array with one series per row, a list or dict of series of any lengths, or a DataFrame
    with one per column. The other arguments are those of `fit`. Progress shows on a terminal.
    """
    return flag(quiet_fit_many(parameters_of(model, fixed), data, dt, method, covariance, progress))


def labelled_series(data: Any) -> tuple[pd.Index, list[Any]]:
    if isinstance(data, pd.DataFrame | Mapping):
        return pd.Index(list(data.keys())), [series for _, series in data.items()]
    batch = list(np.asarray(data) if isinstance(data, jax.Array) else data)
    if not batch or np.ndim(batch[0]) == 0:
        raise DataError("A batch is a list of series or an array with one per row. For a single series use fit.")
    return pd.RangeIndex(len(batch)), batch


def quiet_fit_many(
    parameters: Parameters, data: Any, dt: Any, method: Method, covariance: str, progress: bool | None
) -> BatchResult:
    require_method(method)
    require_covariance(covariance, None)
    finish = functools.partial(_outcome, parameters, method, covariance)
    return run_batch(parameters, data, dt, Likelihood(parameters.layout, method), method._block, finish, progress)


@on_host
def run_batch(
    parameters: Parameters, data: Any, dt: Any, criterion: Any, block: int | None, finish: Any, progress: bool | None
) -> BatchResult:
    """Climb on each usable series, and let finish(transitions, summit) make its result or a refusal."""
    if not 0 < parameters.free.sum() <= ROWS // _GROUP:
        raise InputError(f"fit_many takes 1 to {ROWS // _GROUP} free parameters. Call fit on each series instead.")
    labels, batch = labelled_series(data)
    outcomes: dict[int, Estimate | str] = {}
    usable = []
    for k, series in enumerate(batch):
        try:
            pairs = transitions(series, dt)
            usable.append((k, pairs, survey(parameters, pairs)[1]))
        except DataError as error:
            outcomes[k] = str(error)
    if usable:
        length = max(len(pairs) for _, pairs, _ in usable)
        size = min(block, 1 << (length - 1).bit_length()) if block else length
        seeds = [] if parameters.given else find_starts(parameters, usable[0][2], 0)
        seed = np.tile((seeds or [parameters.values])[0], (_GROUP, 1))
        for first in tracked(range(0, len(usable), _GROUP), "Fitting", progress):
            group = usable[first : first + _GROUP]
            padded = group + group[-1:] * (_GROUP - len(group))
            tables = np.array([targets(bins) for _, _, bins in padded])
            starts = seed if parameters.given else match(parameters, seed[:, parameters.free], tables)[0]
            starts = np.where(np.arange(_GROUP)[:, None] < len(group), starts, np.nan)
            columns = pack([pairs for _, pairs, _ in padded], length, size)
            climbed = jax.device_get(climb_many(criterion, limits_of(parameters), starts, columns))
            for i, (k, pairs, _) in enumerate(group):
                theta, at, steps = jax.tree.map(lambda a, i=i: a[i], climbed)
                position = standing(parameters.bounds, theta[parameters.free], at) if np.isfinite(at.value) else None
                outcomes[k] = finish(pairs, position and Summit(theta, at, position, int(steps)))
    return BatchResult(labels, parameters.names, tuple(outcomes[k] for k in range(len(batch))))


def _outcome(
    parameters: Parameters, method: Method, covariance: str, data: Transitions, summit: Summit | None
) -> Estimate | str:
    if summit is None:  # the start was no good, which the wider search of a single fit can mend
        try:
            return quiet_fit(parameters, data, method, covariance, None)[0]
        except ModelError as error:
            return str(error)
    summit = summit._replace(at=summit.at._replace(errors=summit.at.errors[: len(data)]))
    fields = dict(n_transitions=len(data), notes=data.notes, _data=data, covariance_type=covariance, within=None)
    return conclude(summit, parameters, method, data.name, [], _fingerprint=fingerprint(data), **fields)[0]


def flag(result: BatchResult) -> BatchResult:
    if flagged := int((result.status != "ok").sum()):
        announce(
            [ConvergenceWarning(f"{flagged} of {len(result)} series were refused or have warnings. See `status`.")]
        )
    return result
