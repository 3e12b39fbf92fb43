"""Many series, each with its own parameters, fitted in one device program."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._densities.base import Density, Method, require_method
from .._densities.expansion import Expansion, terms_at
from .._densities.terms import combine, truncation
from .._densities.window import COARSE
from .._errors import ConvergenceWarning, DataError, InputError, ModelError
from .._likelihood.compression import is_separable
from .._likelihood.observations import Transitions, transitions
from .._models.base import Diffusion
from .._models.parameters import Bounds, Layout, Parameters, parameters_of
from .._numerics.arrays import Array, on_host
from .._progress import tracked
from .diagnosis import conclude
from .estimate import Result, Summary, announce, summary_text
from .fit import fingerprint, quiet_fit, survey
from .newton import TOLERANCE, Summit, damped_newton, least_acceptable, next_damping, standing
from .objective import STRAIN_LIMIT, Evaluation, traced_evaluation
from .probe import ROWS
from .result import FitResult, require_covariance
from .start import find_starts, match, targets

_GROUP = 16  # series per call: enough to keep a device busy, few enough to show progress
_MOST_STEPS = 60


@dataclasses.dataclass(frozen=True)
class _OnFewNodes(Method):
    """The expansion on the nodes that `fit` first tries."""

    order: int

    def _evaluate(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Density:
        terms, unresolved = terms_at(model, x, x0, dt, 4, COARSE)
        error, strain = truncation(terms, self.order)
        return Density(combine(terms, self.order, "log"), error + unresolved, strain)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def climb_many(
    layout: Layout, method: Method, limits: tuple[tuple[Any, ...], ...], starts: Array, columns: Array
) -> tuple[Array, Evaluation, Array]:
    """`climb` for each series. `limits` holds which parameters are free, and the bounds of those.

    `columns` is series × block × (x, x0, dt, weight) × pair.
    """
    free, bounds = np.array(limits[0]), Bounds(np.array(limits[1]), np.array(limits[2]))
    optimiser, directions = damped_newton(bounds), np.eye(len(free))[free]

    def one(start: Array, columns: Array) -> tuple[Array, Evaluation, Array]:
        def evaluate(z: Array) -> Evaluation:
            theta = start.at[np.flatnonzero(free)].set(bounds.inside(z))
            parts = jax.lax.map(lambda block: traced_evaluation(layout, method, theta, directions, block), columns)
            value, score, hessian, outer = (part.sum(axis=0) for part in parts[:4])
            return Evaluation(value, score, hessian, outer, parts.strain.max(), parts.errors.ravel(), value * 0)

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, z, at, damping, distance = state
            move, _ = optimiser.update(at.score, optimiser.init(z), z, hessian=at.hessian, damping=damping)
            trial = evaluate(z + move)
            accepted = (trial.value >= least_acceptable(at.value, distance)) & jnp.isfinite(trial.hessian).all()
            accepted &= (trial.strain <= STRAIN_LIMIT) & jnp.isfinite(trial.value)
            z, at = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (z + move, trial), (z, at))
            distance = standing(bounds, bounds.inside(z), at).distance
            count = jnp.where(jnp.isfinite(at.value), count + 1, _MOST_STEPS)
            return count, z, at, next_damping(damping, accepted), distance

        # The first pass through the loop evaluates the start, so the likelihood is compiled once.
        z = bounds.outside(start[free])
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(evaluate, z))
        state = (0, z, blank._replace(value=blank.value - jnp.inf), blank.value, blank.value + jnp.inf)
        count, z, at, _, _ = jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & (s[3] < 1e8) & (s[4] > TOLERANCE), step, state)
        return start.at[np.flatnonzero(free)].set(bounds.inside(z)), at, count

    if jax.default_backend() == "cpu":  # in step, every series would wait for the slowest
        return jax.lax.map(lambda pair: one(*pair), (starts, columns))
    return jax.vmap(one)(starts, columns)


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


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Result):
    """What `fit_many` returns. Tables have a row for each series; `result[label]` is one `FitResult`."""

    _labels: pd.Index
    _names: tuple[str, ...]
    _outcomes: tuple[FitResult | str, ...]  # a string says why a series was refused

    def __len__(self) -> int:
        return len(self._outcomes)

    def __getitem__(self, label: Any) -> FitResult:
        outcome = self._outcomes[self._labels.get_loc(label)]
        if isinstance(outcome, str):
            raise DataError(f"Series {label!r} was not fitted. {outcome}")
        return outcome

    def _column(self, get: Any, missing: Any) -> list[Any]:
        return [missing if isinstance(outcome, str) else get(outcome) for outcome in self._outcomes]

    def _table(self, get: Any) -> pd.DataFrame:
        return pd.DataFrame(self._column(get, np.full(len(self._names), np.nan)), self._labels, list(self._names))

    @property
    def params(self) -> pd.DataFrame:
        """NaN for a series that was refused. Check `converged` before using a row."""
        return self._table(lambda r: r._parameters.values)

    @property
    def std_errors(self) -> pd.DataFrame:
        """As for a single fit."""
        return self._table(lambda r: r.std_errors.to_numpy())

    @property
    def log_likelihood(self) -> pd.Series:
        """NaN for a series that was refused."""
        return pd.Series(self._column(lambda r: r.log_likelihood, np.nan), self._labels, name="log_likelihood")

    @property
    def converged(self) -> pd.Series:
        """As for a single fit."""
        return pd.Series(self._column(lambda r: r.converged, False), self._labels, name="converged")

    @property
    def status(self) -> pd.Series:
        """Either "ok", or the warnings, or the reason that the series was refused."""
        texts = [o if isinstance(o, str) else " ".join(o.warnings) or "ok" for o in self._outcomes]
        return pd.Series(texts, self._labels, name="status")

    def summary(self) -> Summary:
        """The spread of the converged estimates, and the first few series with something to report."""
        flagged = self.status[self.status != "ok"]
        facts = {"Series": len(self), "Converged": int(self.converged.sum())}
        table = self.params[self.converged].describe().T.drop(columns="count").to_string(float_format="{:.5g}".format)
        more = [f"{len(flagged) - 3} more in `status`."] if len(flagged) > 3 else []
        return summary_text("Diffusion fits", facts, table, (), [f"Series {k}: {v}" for k, v in flagged[:3].items()] + more)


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
    result = quiet_fit_many(parameters_of(model, fixed), data, dt, method, covariance, progress)
    if flagged := int((result.status != "ok").sum()):
        announce([ConvergenceWarning(f"{flagged} of {len(result)} series were refused or have warnings. See `status`.")])
    return result


def labelled_series(data: Any) -> tuple[pd.Index, list[Any]]:
    if isinstance(data, pd.DataFrame | Mapping):
        return pd.Index(list(data.keys())), [series for _, series in data.items()]
    batch = list(np.asarray(data) if isinstance(data, jax.Array) else data)
    if not batch or np.ndim(batch[0]) == 0:
        raise DataError("A batch is a list of series or an array with one per row. For a single series use fit.")
    return pd.RangeIndex(len(batch)), batch


@on_host
def quiet_fit_many(
    parameters: Parameters, data: Any, dt: Any, method: Method, covariance: str, progress: bool | None
) -> BatchResult:
    require_method(method)
    require_covariance(covariance, None)
    if not 0 < parameters.free.sum() <= ROWS // _GROUP:
        raise InputError(f"fit_many takes 1 to {ROWS // _GROUP} free parameters. Call fit on each series instead.")
    labels, batch = labelled_series(data)
    outcomes: dict[int, FitResult | str] = {}
    usable = []
    for k, series in enumerate(batch):
        try:
            pairs = transitions(series, dt)
            usable.append((k, pairs, survey(parameters, pairs)[1]))
        except DataError as error:
            outcomes[k] = str(error)
    if usable:
        length = max(len(pairs) for _, pairs, _ in usable)
        size = min(method._block, 1 << (length - 1).bit_length())
        seeds = [parameters.values] if parameters.given else find_starts(parameters, usable[0][2], 0)
        seed = np.tile((seeds or [parameters.values])[0], (_GROUP, 1))
        traced = _OnFewNodes(method.order) if isinstance(method, Expansion) and is_separable(method) else method
        for first in tracked(range(0, len(usable), _GROUP), "Fitting", progress):
            group = usable[first : first + _GROUP]
            padded = group + group[-1:] * (_GROUP - len(group))
            tables = np.array([targets(bins) for _, _, bins in padded])
            starts = seed if parameters.given else match(parameters, seed[:, parameters.free], tables)[0]
            starts = np.where(np.arange(_GROUP)[:, None] < len(group), starts, np.nan)
            columns = pack([pairs for _, pairs, _ in padded], length, size)
            climbed = jax.device_get(climb_many(parameters.layout, traced, limits_of(parameters), starts, columns))
            for i, (k, pairs, _) in enumerate(group):
                theta, at, steps = jax.tree.map(lambda a, i=i: a[i], climbed)
                outcomes[k] = _outcome(parameters, pairs, method, covariance, theta, at, steps)
    return BatchResult(labels, parameters.names, tuple(outcomes[k] for k in range(len(batch))))


def _outcome(
    parameters: Parameters, data: Transitions, method: Method, covariance: str, theta: Array, at: Evaluation, steps: int
) -> FitResult | str:
    if not np.isfinite(at.value):  # the start was no good, which the search of a single fit can mend
        try:
            return quiet_fit(parameters, data, method, covariance, None)[0]
        except ModelError as error:
            return str(error)
    at = at._replace(errors=at.errors[: len(data)])
    summit = Summit(theta, at, standing(parameters.bounds, theta[parameters.free], at), int(steps))
    fields = dict(n_transitions=len(data), notes=data.notes, _data=data, covariance_type=covariance, within=None)
    return conclude(summit, parameters, method, data.name, [], _fingerprint=fingerprint(data), **fields)[0]
