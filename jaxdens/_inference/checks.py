"""Residuals and a specification test, from the fitted transition law."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from .._densities.tail_integral import BLOCK, tail_probabilities
from .._errors import AccuracyWarning, InputError, announce, require_count
from .._fitting.estimate import HypothesisTest
from .._numerics.arrays import on_host
from .._progress import tracked
from ..conditional._tails import conditioned_tails
from .series import observed


@on_host
def residuals(result: Any, *, last: int | None = None, progress: bool | None = None) -> pd.DataFrame:
    """Each transition's probability integral transform, `uniform`, and its normal score, `normal`.

    If the model is right they are independent. `last` limits the work to the final transitions. For a
    fit with barriers the law is that of a path which stays between them to the sample's end.
    """
    data = observed(result)
    if last is not None:
        require_count("last", last, 1)
    taken = slice(-last if last else 0, None)
    columns = np.array([data.x[taken], data.x0[taken], data.dt[taken]])
    if within := getattr(result, "within", None):
        left = np.concatenate([np.r_[np.cumsum(dt[:0:-1])[::-1], 0] for dt in np.split(data.dt, data.starts[1:])])
        log, lower = conditioned_tails(result.model, within, columns, left[taken])
    else:
        blocks = tracked(range(0, columns.shape[1], BLOCK), "Residuals", progress)
        parts = [tail_probabilities(result.model, columns[:, i : i + BLOCK]) for i in blocks]
        log, lower = map(np.concatenate, zip(*parts))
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
