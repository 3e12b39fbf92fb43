"""The covariance of a sum whose terms are correlated over time, by Newey and West (1987)."""

from collections.abc import Sequence

import numpy as np


def usual_lags(count: int) -> int:
    """Newey and West's (1994) rule of thumb."""
    return int(4 * (count / 100) ** (2 / 9))


def lagged_sums(terms: np.ndarray, lags: int, starts: Sequence[int] = (0,)) -> np.ndarray:
    """For each row, the rows before it under Bartlett's weights. No lag reaches back past one of the `starts`."""
    places = np.arange(len(terms)) - np.repeat(starts, np.diff([*starts, len(terms)]))
    sums = np.zeros_like(terms)
    for k in range(1, min(lags + 1, len(terms))):
        sums[k:] += (1 - k / (lags + 1)) * (places[k:, None] >= k) * terms[:-k]
    return sums


def long_run_covariance(terms: np.ndarray, lags: int, starts: Sequence[int] = (0,)) -> np.ndarray:
    """The terms are not centred, and there is no small-sample factor."""
    cross = terms.T @ lagged_sums(terms, lags, starts)
    return terms.T @ terms + cross + cross.T
