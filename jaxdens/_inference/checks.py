"""Forecasts, residuals and a specification test, all from the fitted transition law."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from .._data.observations import Transitions
from .._densities.distribution import quantile, tails
from .._dynamics.arguments import require_steps
from .._dynamics.simulation import require_inside
from .._errors import AccuracyWarning, InputError, require_count
from .._fitting.estimate import HypothesisTest, announce, critical_value
from .._numerics.arrays import on_host
from .._progress import tracked

_BLOCK = 256


def observed(result: Any) -> Transitions:
    if not isinstance(getattr(result, "_data", None), Transitions):
        raise InputError("This needs a result that holds its series, not compressed or sharded data. Fit the series.")
    if getattr(result, "within", None):
        raise InputError("This uses the unconditioned law, so it does not apply to a fit with barriers.")
    return result._data


def single_series(result: Any) -> Transitions:
    data = observed(result)
    if len(data.starts) > 1:
        raise InputError("This needs a fit to one series, not to a list of them.")
    return data


@on_host
def forecast(
    result: Any, steps: int = 12, level: float = 0.95, *, x0: float | None = None, dt: float | None = None
) -> pd.DataFrame:
    """The `median`, `lower` and `upper` of the process at each of the next steps, indexed by time ahead.

    It starts from the last observation, at the data's usual spacing, unless `x0` and `dt` are given.
    The interval takes the parameters as known.
    """
    require_count("steps", steps, 1)
    critical_value(level)
    x0 = float(single_series(result).x[-1]) if x0 is None else x0
    dt = single_series(result).period if dt is None else dt
    require_inside(result.model, x0, "x0")
    require_steps(dt)
    ahead = pd.Index(dt * np.arange(1.0, steps + 1), name="horizon")
    values = quantile(result.model, np.array([0.5, (1 - level) / 2, (1 + level) / 2]), x0, ahead.to_numpy()[:, None])
    return pd.DataFrame(np.asarray(values), ahead, ["median", "lower", "upper"])


@on_host
def residuals(result: Any, *, last: int | None = None, progress: bool | None = None) -> pd.DataFrame:
    """Each transition's probability integral transform, `uniform`, and its normal score, `normal`.

    If the model is right they are independent. `last` limits the work to the final transitions.
    """
    data = observed(result)
    if last is not None:
        require_count("last", last, 1)
    taken = slice(-last if last else 0, None)
    columns = np.array([data.x[taken], data.x0[taken], data.dt[taken]])
    count = columns.shape[1]
    padded = np.pad(columns, ((0, 0), (0, -count % _BLOCK)), "edge")
    parts = [
        tails(result.model, *padded[:, i : i + _BLOCK]) for i in tracked(range(0, count, _BLOCK), "Residuals", progress)
    ]
    log, lower = (np.concatenate(column)[:count] for column in zip(*parts))
    score = np.where(lower, 1, -1) * special.ndtri_exp(log)
    if lost := int(np.sum(~np.isfinite(score))):
        announce([AccuracyWarning(f"{lost} move(s) lie too far in the model's tails to be given a finite residual.")])
    return pd.DataFrame({"uniform": special.ndtr(score), "normal": score}, data.end_index[taken])


def specification_test(result: Any, lags: int = 5, *, progress: bool | None = None) -> HypothesisTest:
    """Test that the residuals are uniform and independent.

    The statistic adds Neyman's smooth test with four Legendre polynomials to the squared
    autocorrelations of the first two. Estimated parameters make it conservative.
    """
    require_count("lags", lags, 0)
    return smooth_test(residuals(result, progress=progress)["uniform"].to_numpy(), lags)


def smooth_test(uniform: np.ndarray, lags: int = 5) -> HypothesisTest:
    n = len(uniform)
    if n < 4 * lags + 10 or np.isnan(uniform).any():
        raise InputError(
            f"The test needs {4 * lags + 10} residuals, all finite. Use fewer lags, or check for outliers."
        )
    scores = legendre.legvander(2 * uniform - 1, 4)[:, 1:] * np.sqrt([3, 5, 7, 9])
    shape = n * np.sum(scores.mean(axis=0) ** 2)
    centred = scores[:, :2] - scores[:, :2].mean(axis=0)
    centred /= centred.std(axis=0)
    memory = sum(((n - k) * np.mean(centred[k:] * centred[:-k], axis=0) ** 2 for k in range(1, lags + 1)), np.zeros(2))
    note = (
        f"Shape {shape:.1f} (4 df); dependence in level {memory[0]:.1f} and in size {memory[1]:.1f} ({lags} df each)."
    )
    return HypothesisTest("Specification test", float(shape + memory.sum()), 4 + 2 * lags, note)
