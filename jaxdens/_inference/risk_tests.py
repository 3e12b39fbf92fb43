"""Tests of a value at risk by its exceedances, and of two forecasts' accuracy."""

import dataclasses
import math

import numpy as np
from scipy import special

from .._fit.estimate import HypothesisTest
from .._numerics.long_run import long_run_covariance

_TIED = 1e-9  # the relative gap within which two statistics are one
_REACH = 12  # standard deviations of a count, beyond which its probability is lost in rounding


@dataclasses.dataclass(frozen=True, repr=False)
class CoverageTest(HypothesisTest):
    """A likelihood ratio of exceedances. Those are few, so its p-value is from their exact law and not the chi-square.

    That law is discrete, and so the p-value counts half the chance of a tie (the mid-p).
    """

    _exact: float = math.nan

    @property
    def p_value(self) -> float:
        """The chance of a larger statistic, plus half that of an equal one."""
        return self._exact

    @property
    def chi2_p_value(self) -> float:
        """The asymptotic one, which most papers report."""
        return super().p_value

    def __repr__(self) -> str:
        return f"{self.name}: LR = {self.statistic:.4g}, p = {self.p_value:.4g} (exact). {self.note}".strip()


@dataclasses.dataclass(frozen=True, repr=False)
class AccuracyTest(HypothesisTest):
    """A statistic that is Student's t with `df` degrees of freedom if two forecasts are equally accurate.

    `difference` is the first one's mean loss less the second's. Both it and the statistic are negative if the first
    is the better.
    """

    difference: float = math.nan

    @property
    def p_value(self) -> float:
        """The chance of a statistic this far from zero, on either side."""
        return float(2 * special.stdtr(self.df, -abs(self.statistic)))

    def __repr__(self) -> str:
        return f"{self.name}: t({self.df}) = {self.statistic:.4g}, p = {self.p_value:.4g}. {self.note}".strip()


def _best_log(hits: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """The log-likelihood of so many of each, at the share that suits them."""
    return special.xlogy(hits, hits) + special.xlogy(misses, misses) - special.xlogy(hits + misses, hits + misses)


def _of_level(count: np.ndarray, n: int, p: float) -> np.ndarray:
    return np.maximum(2 * (_best_log(count, n - count) - count * math.log(p) - (n - count) * math.log1p(-p)), 0)


def _of_clusters(count: np.ndarray, runs: np.ndarray, first: np.ndarray, last: np.ndarray, n: int) -> np.ndarray:
    """From the numbers of exceedances and of their runs, and whether the first and last values are among them."""
    again, onsets, ends = count - runs, runs - first, runs - last
    quiet = n - 1 - again - onsets - ends
    return np.maximum(
        2 * (_best_log(again, ends) + _best_log(onsets, quiet) - _best_log(again + onsets, ends + quiet)), 0
    )


def _mid_p(statistic: float, others: np.ndarray, chances: np.ndarray) -> float:
    tied = abs(others - statistic) <= _TIED * (1 + statistic)
    return min(float(chances[(others > statistic) & ~tied].sum() + chances[tied].sum() / 2), 1.0)


def _log_choose(n: np.ndarray | int, k: np.ndarray) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def kupiec(hits: np.ndarray, p: float, note: str) -> CoverageTest:
    n, counts = len(hits), np.arange(len(hits) + 1)
    chances = np.exp(_log_choose(n, counts) + counts * math.log(p) + (n - counts) * math.log1p(-p))
    statistic = float((ratios := _of_level(counts, n, p))[hits.sum()])
    return CoverageTest("Kupiec's test", statistic, 1, note, _mid_p(statistic, ratios, chances))


def christoffersen(hits: np.ndarray, p: float, level: bool, note: str) -> CoverageTest:
    """Of independence, and with `level` also of the right share. The statistic depends on the sequence only through
    four counts, and the sequences that have them are counted as compositions.
    """
    n, spread = len(hits), _REACH * math.sqrt(len(hits) * p * (1 - p)) + _REACH
    near = lambda centre, most: np.arange(max(int(centre - spread), 0), min(int(centre + spread), most) + 1)
    count, runs, first, last = (
        a.ravel() for a in np.meshgrid(near(n * p, n), near(n * p * (1 - p), n), (0, 1), (0, 1))
    )
    gaps = runs + 1 - first - last
    splits = lambda total, parts: (parts > 0) & (parts <= total) | (parts == 0) & (total == 0)
    possible = splits(count, runs) & splits(n - count, gaps) & (np.maximum(first, last) <= runs)
    count, runs, first, last, gaps = (a[possible] for a in (count, runs, first, last, gaps))
    ways = lambda total, parts: _log_choose(np.maximum(total - 1, 0), np.maximum(parts - 1, 0))
    chances = np.exp(ways(count, runs) + ways(n - count, gaps) + count * math.log(p) + (n - count) * math.log1p(-p))
    ratio = lambda count, *rest: _of_clusters(count, *rest, n) + level * _of_level(count, n, p)  # type: ignore[call-arg]
    ones = hits.astype(int)
    statistic = float(ratio(ones.sum(), np.sum(np.diff(ones, prepend=0) == 1), ones[0], ones[-1]))
    name = f"Christoffersen's test of {'conditional coverage' if level else 'independence'}"
    return CoverageTest(name, statistic, 1 + level, note, _mid_p(statistic, ratio(count, runs, first, last), chances))


def lags_for_a_test(count: int, horizon: int) -> int:
    """A test's size takes more than a good variance does: 1.3 √n (Lazarus, Lewis, Stock and Watson 2018)."""
    return max(int(1.3 * math.sqrt(count)), 2 * horizon) - 1


def diebold_mariano(differences: np.ndarray, lags: int) -> tuple[float, int]:
    """The statistic and its degrees of freedom, which are those of the variance under Bartlett's weights.

    That is divided by what centring leaves of it for independent terms, so that with no lags this is the paired t-test.
    """
    n, mean, k = len(differences), differences.mean(), np.arange(1, lags + 1)
    left = 1 - (1 + 2 * np.sum((1 - k / (lags + 1)) * (1 - k / n))) / n
    variance = long_run_covariance((differences - mean)[:, None], lags).item() / n**2 / left
    return float(mean / math.sqrt(variance)), min(n - 1, round(1.5 * n / (lags + 1)))
