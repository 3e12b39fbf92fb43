"""Residuals and a specification test, from the fitted transition law."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from .._errors import InputError, require_count
from .._fit.estimate import HypothesisTest
from .._fit.series import labelled, predictive_of
from .._fit.units import has_own_units, marginals_of, observed, unit_fits
from .._models.signatures import has_effects, is_hidden
from .._numerics.arrays import on_host
from .._predictive.base import Estimated
from .._predictive.units import posterior_draws
from .._progress import tracked

_PROPOSED = 32  # draws of a unit's effects, among which one is chosen


@on_host
def residuals(result: Any, *, last: int | None = None, progress: bool | None = None) -> pd.DataFrame:
    """Each transition's probability integral transform, `uniform`, and its normal score, `normal`.

    If the model is right they are independent. `last` limits the work to the final transitions. For a
    fit with barriers the law is that of a path which stays between them to the sample's end.

    For a vector state both have a column for each coordinate, whose law is taken given those before it. With a hidden
    state they are the one-step prediction errors of each column of the data, and NaN where it has no value. Those
    of counts and censored values are randomised quantile residuals, with fixed draws.

    With random effects they are taken at one fixed draw of each unit's effects given its data. That leaves them
    independent and normal, where the likeliest effects would make them too small.
    """
    data = observed(result)
    if last is not None:
        require_count("last", last, 1)
    taken = slice(-last if last else 0, None)
    if has_own_units(result):
        data, (scores, errors) = data.with_units(), _by_unit(result, taken, progress)
    else:
        scores, errors = predictive_of(result).normal_scores(data, taken, progress)
    index = data.end_index[data.given_rows[~data.readings.first]] if is_hidden(result.model) else data.end_index
    table = labelled({"uniform": special.ndtr(scores), "normal": scores}, data.columns, index[taken])
    if errors is not None:
        table.attrs["error"] = float(errors.max())
    return table


def _by_unit(result: Any, taken: slice, progress: bool | None) -> Estimated:
    data, draws = result._data, np.zeros((len(result._data.starts), 0))
    if has_effects(result.model):
        panel, found = marginals_of(result)
        draws = posterior_draws(panel, result._parameters, found, 1, _PROPOSED)[:, 0]
    owners = np.arange(len(data.starts)).repeat(data.sizes)[data.given_rows & ~data.readings.first]
    numbers = np.unique(owners[taken])
    fits = zip(unit_fits(result, draws[numbers], numbers), tracked(numbers.tolist(), "Residuals", progress))
    scores, errors = zip(*(predictive_of(fit).normal_scores(fit._data, slice(None), False) for fit, _ in fits))
    return np.concatenate(scores)[taken], None if errors[0] is None else np.concatenate(errors)


def specification_test(result: Any, lags: int = 5, *, progress: bool | None = None) -> HypothesisTest:
    """Test that the residuals are uniform and independent.

    The statistic adds Neyman's smooth test with four Legendre polynomials to the squared
    autocorrelations of the first two. Estimated parameters make it conservative. For a vector state it sums
    over the coordinates, and adds the squared correlation of each pair.
    """
    require_count("lags", lags, 0)
    return smooth_test(residuals(result, progress=progress)["uniform"].to_numpy(), lags, is_hidden(result.model))


def smooth_test(uniform: np.ndarray, lags: int = 5, gaps: bool = False) -> HypothesisTest:
    """With `gaps`, NaN marks a missing value. Each column's others are then independent, and so are taken in turn."""
    uniform = uniform.reshape(len(uniform), -1)
    seen = ~np.isnan(uniform)
    if gaps and seen.any():
        uniform, seen = (a[:, seen.any(axis=0)] for a in (uniform, seen))
    if seen.sum(axis=0).min() < 4 * lags + 10 or not (gaps or seen.all()):
        raise InputError(
            f"The test needs {4 * lags + 10} residuals, all finite. Use fewer lags, or check for outliers."
        )
    shape, memory, levels, d = 0.0, np.zeros(2), np.zeros(uniform.shape), uniform.shape[1]
    for column, rows in enumerate(seen.T):
        scores = legendre.legvander(2 * uniform[rows, column] - 1, 4)[:, 1:] * np.sqrt([3, 5, 7, 9])
        shape, n = shape + len(scores) * np.sum(scores.mean(axis=0) ** 2), len(scores)
        centred = (scores[:, :2] - scores[:, :2].mean(axis=0)) / scores[:, :2].std(axis=0)
        memory += sum((n - k) * np.mean(centred[k:] * centred[:-k], axis=0) ** 2 for k in range(1, lags + 1))
        levels[rows, column] = centred[:, 0]
    together = np.triu(seen.T @ (seen * 1), 1)
    across, pairs = np.sum((levels.T @ levels)[together > 0] ** 2 / together[together > 0]), int(np.sum(together > 0))
    note = (
        f"Shape {shape:.1f} ({4 * d} df); dependence in level {memory[0]:.1f} and in size {memory[1]:.1f} "
        f"({lags * d} df each){f'; between coordinates {across:.1f} ({pairs} df)' * (d > 1)}."
    )
    return HypothesisTest("Specification test", float(shape + memory.sum() + across), (4 + 2 * lags) * d + pairs, note)
