"""Residuals and a specification test, from the fitted transition law."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from .._errors import AccuracyWarning, InputError, announce, require_count
from .._filters.innovations import innovations
from .._fit.estimate import HypothesisTest
from .._fit.states import beliefs_of
from .._models.coordinates import Moves
from .._models.signatures import is_general, is_hidden, is_vector
from .._models.structure import structure_of
from .._numerics.arrays import on_host
from .._progress import tracked
from .._transitions import mixtures, rosenblatt
from .._transitions.irreducible import MOST_STATES
from .._transitions.tail_integral import BLOCK, tail_probabilities
from ..conditional._tails import conditioned_tails
from .series import labelled, observed

_ROUGH = 0.03  # the error in a normal score beyond which another way is tried


@on_host
def residuals(result: Any, *, last: int | None = None, progress: bool | None = None) -> pd.DataFrame:
    """Each transition's probability integral transform, `uniform`, and its normal score, `normal`.

    If the model is right they are independent. `last` limits the work to the final transitions. For a
    fit with barriers the law is that of a path which stays between them to the sample's end.

    For a vector state both have a column for each coordinate, whose law is taken given those before it. With a hidden
    state they are the one-step prediction errors of each column of the data, and NaN where it has no value.
    """
    data = observed(result)
    if last is not None:
        require_count("last", last, 1)
    taken = slice(-last if last else 0, None)
    if is_hidden(result.model):
        beliefs, scores = beliefs_of(result), np.full(data.readings.y.shape, np.nan)
        scores[beliefs.kept] = innovations(beliefs)
        given = data.given_rows[~data.readings.first]
        scores, index = scores[~data.readings.first][given][taken], data.end_index[given][taken]
        return labelled({"uniform": special.ndtr(scores), "normal": scores}, data.columns, index)
    if is_general(result.model):
        scores, errors = _scores(result.model, data.moves.take(taken), progress)
        parts = {"uniform": special.ndtr(scores), "normal": scores}
        table = labelled(parts, data.columns, data.end_index[taken])
        table.attrs["error"] = float(errors.max())
        return table
    columns = np.array([data.x[taken], data.x0[taken], data.dt[taken]])
    if within := getattr(result, "within", None):
        left = np.concatenate([np.r_[np.cumsum(dt[:0:-1])[::-1], 0] for dt in np.split(data.dt, data.starts[1:])])
        log, lower = conditioned_tails(result.model, within, columns, left[taken])
    else:
        blocks = tracked(range(0, columns.shape[1], BLOCK), "Residuals", progress)
        found = [tail_probabilities(result.model, columns[:, i : i + BLOCK]) for i in blocks]
        log, lower = map(np.concatenate, zip(*found))
    score = np.where(lower, 1, -1) * special.ndtri_exp(log)
    if lost := int(np.sum(~np.isfinite(score))):
        announce([AccuracyWarning(f"{lost} move(s) lie too far in the model's tails to be given a finite residual.")])
    return pd.DataFrame({"uniform": special.ndtr(score), "normal": score}, data.end_index[taken])


def _scores(model: Any, moves: Moves, progress: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Each transition by the first way that is accurate, or else by the best."""
    structure, d = structure_of(model, moves.z[0]), moves.x.shape[1]
    ways = [(rosenblatt.by_normal_law, 1024)] * structure.linear
    if structure.jumps:
        ways = [(rosenblatt.by_odds, len(moves.x))]
        if is_vector(model):
            ways = [
                (mixtures.by_poisson_sum, 256)
                if structure.linear and structure.jumps.steady
                else (mixtures.by_simulation, 8)
            ]
    elif not structure.singular:
        ways += [(rosenblatt.by_expansion, 2048 // 4**d)] * (d <= MOST_STATES) + [(mixtures.by_simulation, 1)]
    scores, errors = np.full(moves.x.shape, np.nan), np.full(len(moves.x), np.inf)
    for way, size in ways:
        rows = np.flatnonzero(errors > _ROUGH)
        for start in tracked(range(0, len(rows), size), "Residuals", progress) if len(rows) else ():
            block = np.resize(rows[start : start + size], size)
            found, error = way(model, moves.take(block))
            better = (error := np.max(error + 0 * found, axis=1)) < errors[block]
            scores[block[better]], errors[block[better]] = found[better], error[better]
    if rough := int(np.sum(errors > 10 * _ROUGH)):
        problem = (
            f"{rough} residual(s) are rough, with estimated errors of up to {errors.max():.1g} in the normal score. "
            "They lie far in the model's tails, or its steps are too long for the expansion."
        )
        announce([AccuracyWarning(problem)])
    return scores, errors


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
