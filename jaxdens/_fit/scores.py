"""Each transition's score, and errors that allow for their correlation over time."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._dynamics.window import COARSE
from .._errors import InputError, require_count
from .._filters.beliefs import Beliefs
from .._io.observations import Transitions
from .._likelihood.panel import Panel
from .._likelihood.unit_scores import scores_by_row
from .._likelihood.units import in_row_order
from .._likelihood.weighted import NEWTON_LIMIT
from .._models.base import OnHost
from .._models.parameters import Parameters
from .._models.signatures import has_effects, is_general, is_hidden, lacks_code
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .._numerics.long_run import lagged_sums, long_run_covariance, usual_lags
from .._transitions.expansion import is_separable, terms_at
from .driver import settled
from .inputs import likelihood_of
from .intervals import critical_value
from .units import marginals_of, observed, require_code

HAC = "hac"
Scores = Float[np.ndarray, "rows free"]
_STEP = 1e-4  # by which a difference moves a usual log-density, for an error of its square
_RESOLVED = 1e-4  # the error that its nodes may leave in any log-density
_CHECKED, _FEWEST = 8192, 50  # the most and the fewest transitions that a summary checks
_CHANCE, _LEAST_RATIO = 0.02, 1.1  # of a remark on uncorrelated scores, and the change in an error that is worth one
_AT_ONCE = 2**15  # transitions, which bounds the memory


def require_hac(model: Any, data: Any) -> None:
    if has_effects(model):
        raise InputError(
            'Random effects tie a unit\'s rows together, so its score has no lags. covariance="cluster" allows for any '
            "dependence within a unit."
        )
    if not isinstance(data, Transitions):
        raise InputError("HAC errors need the transitions in order, not compressed or sharded data. Fit the series.")


def table(result: Any) -> pd.DataFrame:
    data, parameters = observed(result), result._parameters
    names = [name for name, free in zip(parameters.names, parameters.free) if free]
    if has_effects(result.model):
        units: Any = data.with_units().units
        return pd.DataFrame(marginals_of(result)[1].score[:, parameters.free], units[: len(data.starts)], names)
    found = pd.DataFrame(scores_of(result, parameters), data.end_index, names)
    if not is_hidden(result.model) or (given := data.given_rows[~data.readings.first]).all():
        return found
    # A unit of one reading has no transition, but it has a score.
    return found.set_axis(data.row_labels[np.flatnonzero(~data.readings.first) - ~given])


@on_host
def scores_of(result: Any, parameters: Parameters) -> Scores:
    """For each of `Transitions`. Where the likelihood covers a first row, its score is added to the next one's."""
    require_code(result)
    data, model = observed(result), parameters.model
    if result.within is not None:
        raise InputError("A conditioned likelihood is not evaluated transition by transition, so it has no scores.")
    if _is_expanded(result) and np.array_equal(parameters.free, result._parameters.free):
        if (differences := _by_differences(result, slice(None))) is not None:
            return differences
    with on_cpu():
        likelihood = likelihood_of(parameters, data, result._requested, None, is_general(model), fitting=False)
        likelihood, state = settled(likelihood, parameters)
        found: Any = state.at.scores
        if isinstance(likelihood, Panel):
            each = [scores_by_row(parameters, likelihood.resolution, block) for block in likelihood.blocks]
            found = in_row_order(likelihood.blocks, each)
    if not state.started:
        raise InputError("The likelihood is not finite at these parameters, so it has no scores. Check the data.")
    if not is_hidden(model):
        return found
    rows, whole = data.readings, np.zeros((len(data.index), found.shape[1]))
    whole[Beliefs(model, rows, result.method).kept] = found
    whole[np.roll(rows.first, 1)] += whole[rows.first]
    return whole[~rows.first]


def _is_expanded(result: Any) -> bool:
    return not is_general(result.model) and is_separable(result.method) and 0 < result.n_params <= NEWTON_LIMIT


def _by_differences(result: Any, rows: slice) -> Scores | None:
    """Of a scalar model's expansion, which the fit summed on a grid. NumPy evaluates it, so little is compiled.

    None if its few nodes do not resolve μ and σ.
    """
    parameters, data = result._parameters, result._data
    pairs, errors = np.array([data.x[rows], data.x0[rows], data.dt[rows]]), result._covariances["hessian"]
    parts = np.array_split(pairs, -(-pairs.shape[1] // _AT_ONCE), axis=1)

    def terms(values: np.ndarray) -> list[Any]:
        host = OnHost(parameters.layout.build(values))
        return [terms_at(host, x, x0, dt, 4, COARSE) for x, x0, dt in parts]

    def logs(values: np.ndarray) -> np.ndarray:
        return np.concatenate([each[: result.method.order + 2].sum(axis=0) for each, _ in terms(values)])

    def slope(k: int) -> np.ndarray:
        """The error of one parameter with the others known sets the step, which stops short of any bound."""
        value, known = parameters.values[k], np.diag(errors) > 0
        scale = np.sqrt(np.diag(errors)[known])
        alone = scale / np.sqrt(np.diag(np.linalg.pinv(errors[np.ix_(known, known)] / np.outer(scale, scale))))
        step = _STEP * (alone[known[:k].sum()] * result.n_transitions**0.5 if known[k] else max(abs(value), 1) / 100)
        ends = np.clip(value + np.array([-step, step]), parameters.lower[k], parameters.upper[k])
        below, above = (logs(np.where(np.arange(len(known)) == k, end, parameters.values)) for end in ends)
        return (above - below) / np.ptp(ends)

    if not np.max([unresolved.max() for _, unresolved in terms(parameters.values)]) < _RESOLVED:
        return None
    return np.column_stack([slope(k) for k in np.flatnonzero(parameters.free).tolist()])


def influences(result: Any, scores: Scores) -> np.ndarray:
    """How far each row moves each estimate."""
    usual = result._covariances["hessian"][result._parameters.free]
    return np.where(np.diag(usual[:, result._parameters.free]) > 0, scores, 0) @ np.nan_to_num(usual)


def hac(result: Any, lags: int | None) -> tuple[np.ndarray, int]:
    """Newey and West's covariance, and its lags."""
    require_hac(result.model, result._data)
    lags = usual_lags(max(result._data.sizes) - 1) if lags is None else lags
    require_count("lags", lags, 0)
    if lags >= (longest := max(result._data.sizes) - 1):
        raise InputError(f"lags must be fewer than the {longest} transitions of the series, and should be far fewer.")
    found = long_run_covariance(influences(result, scores_of(result, result._parameters)), lags, result._data.starts)
    return np.where(np.isnan(result._covariances["sandwich"]), np.nan, found), int(lags)


@on_host
def correlation_note(result: Any, scores: Scores | None = None) -> str | None:
    """With no `scores`, it is only for the fits whose scores cost little to find again.

    Without correlation the products of each influence with the weighted sum of those before are martingale differences,
    so their total over its own scatter is normal, whatever the tails and however the volatility clusters.
    """
    if result.within or not (result.converged and result.n_params and isinstance(result._data, Transitions)):
        return None
    if scores is None:
        if not _is_expanded(result) or lacks_code(result.model):
            return None
        if not result._parameters.layout.is_current():
            return "What the model reads has changed since the fit, so its scores were not checked for correlation."
        scores = _by_differences(result, slice(-_CHECKED, None))
    if scores is None or len(scores) < _FEWEST:
        return None
    moves, lags = influences(result, scores), usual_lags(len(scores))
    products = moves * lagged_sums(moves, lags)
    ratios = np.sqrt(1 + 2 * products.sum(axis=0) / np.sum(moves**2, axis=0))
    sizes = abs(products.sum(axis=0)) / np.sqrt(np.sum(products**2, axis=0))
    plain = (sizes > critical_value(1 - _CHANCE / result.n_params)) & (abs(np.log(ratios)) > np.log(_LEAST_RATIO))
    if not plain.any():
        return None
    k = int(np.argmax(np.where(plain, abs(np.log(ratios)), 0)))
    return (
        f"The scores are correlated over time, which robust errors ignore: with {lags} lags, the error of "
        f'{result._parameters.names[k]} is {ratios[k]:.2f} times as large. covariance="hac" allows for it.'
    )
