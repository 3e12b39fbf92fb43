"""The forecasts of a backtest, and the tests of them."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, require_choice, require_count
from .._fit.estimate import HypothesisTest, Result
from .._fit.summary import Section, Summary, summary_of
from .._io.clocks import label
from . import risk_tests
from .checks import smooth_test
from .risk_tests import AccuracyTest, CoverageTest

PARTS = ("observed", "mean", "quantile", "shortfall", "pit", "crps")  # that each column of the data has
_LOSSES = {"log_score": "the log score", "crps": "the CRPS", "quantile": "the quantile's loss"}
_SAME = 1e-4  # the share of a loss's own scatter by which two fits of one model differ, since each stops short
_FEWEST = 10  # forecasts for a test


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """What `backtest` returns. `errors` has the largest estimated error in each of the table's columns.

    The tests leave out forecasts that are NaN. For a vector they take one `coordinate`, by name or position.
    """

    probability: float
    horizon: int
    refit: int
    window: int | None
    errors: dict[str, float]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _model: str
    _method: str
    _index: pd.Index
    _columns: tuple[str, ...]
    _values: np.ndarray  # by forecast, part and column
    _logs: np.ndarray
    _names: tuple[str, ...]
    _ends: pd.Index  # of the windows
    _estimates: np.ndarray
    _converged: np.ndarray
    _status: tuple[str, ...]

    def __len__(self) -> int:
        return len(self._index)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each forecast, indexed by the value that it is of.

        It has that `observed` value and its `pit`, `log_score` and `crps`; the forecast's `mean`, `quantile` and
        `shortfall`; whether the value `exceeded` the quantile downwards; and whether its window `converged`. For a
        vector the log score is joint, and the others have a column for each coordinate's own law.
        """
        parts = dict(zip(PARTS, self._values.swapaxes(0, 1)))
        columns = {(part, name): a for part, each in parts.items() for name, a in zip(self._columns or [""], each.T)}
        columns |= {("log_score", ""): self._logs, ("converged", ""): self._converged.repeat(self.refit)[: len(self)]}
        for name, pits in zip(self._columns or [""], self._part("pit").T):
            columns["exceeded", name] = pd.arrays.BooleanArray(pits < self.probability, np.isnan(pits))
        table = pd.DataFrame(columns, self._index, copy=True)
        return table if self._columns else table.droplevel(1, axis=1)

    @property
    def params(self) -> pd.DataFrame:
        """A row for each window, indexed by its last value. It is NaN where the fit did not converge."""
        return pd.DataFrame(self._estimates, self._ends, list(self._names), copy=True)

    @property
    def converged(self) -> pd.Series:
        """For each window."""
        return pd.Series(self._converged, self._ends, name="converged", copy=True)

    @property
    def status(self) -> pd.Series:
        """For each window "ok", or its warnings, or the reason that it was refused."""
        return pd.Series(self._status, self._ends, name="status")

    def kupiec(self, coordinate: Any = None) -> CoverageTest:
        """Test that values fall below the quantile as often as they should.

        Forecasts of several steps overlap, so this test and the next take only one in every `horizon`.
        """
        return risk_tests.kupiec(
            hits := self._pits(coordinate) < self.probability, self.probability, self._counted(hits)
        )

    def christoffersen(self, coordinate: Any = None, *, independence: bool = False) -> CoverageTest:
        """Test that they do so as often as they should, whether or not the last one did. `independence` tests only the
        second part.
        """
        hits = self._pits(coordinate) < self.probability
        return risk_tests.christoffersen(hits, self.probability, not independence, self._counted(hits))

    def specification_test(self, coordinate: Any = None, *, lags: int = 5) -> HypothesisTest:
        """Test that the transforms are uniform and independent, as `jd.specification_test` does within a sample."""
        require_count("lags", lags, 0)
        return smooth_test(self._pits(coordinate), lags)

    def diebold_mariano(
        self, other: "Backtest", score: str = "log_score", coordinate: Any = None, *, lags: int | None = None
    ) -> AccuracyTest:
        """Test that these forecasts and another backtest's are equally accurate, on the values that both have.

        `score` is "log_score", "crps", or "quantile" for the check loss at `probability`. The variance is Newey and
        West's, with about 1.3 √n `lags` for n forecasts by default. `lags=0` gives the paired t-test.
        """
        require_choice("score", score, _LOSSES)
        if not isinstance(other, Backtest):
            raise InputError(f"This compares two results of jd.backtest, not one with {type(other).__name__}.")
        if other.horizon != self.horizon or score == "quantile" and other.probability != self.probability:
            raise InputError("The two backtests differ in their horizon or probability. Run both with the same.")
        if score == "log_score" and coordinate is not None:
            raise InputError('The log score is of all coordinates together. Use score="crps" for one of them.')
        own, theirs = self._shared_rows(other)
        losses = np.array([each._loss(score, coordinate)[rows] for each, rows in ((self, own), (other, theirs))])
        if np.isinf(losses).any():
            raise InputError('A forecast gave its value no density, so the log score is −inf. Use score="crps".')
        losses = losses[:, (known := ~np.isnan(losses).any(axis=0))]
        if (count := int(known.sum())) < (least := _FEWEST * self.horizon):
            raise InputError(f"The test needs {least} forecasts in common, and these have {count}. Start both earlier.")
        lags = risk_tests.lags_for_a_test(count, self.horizon) if lags is None else lags
        require_count("lags", lags, 0, count - 1)
        name, differences = "Diebold–Mariano test", losses[0] - losses[1]
        if not differences.std() > _SAME * losses.std():
            return AccuracyTest(name, 0.0, count - 1, "The forecasts are the same.", float(differences.mean()))
        (statistic, df), mean = risk_tests.diebold_mariano(differences, lags), float(differences.mean())
        note = f"By {_LOSSES[score]}, the {'first' if mean < 0 else 'second'} is better by {abs(mean):.3g} a forecast"
        note += f", over {count} of them" + f"; {np.sum(~known)} that one lacks are left out" * (not known.all())
        return AccuracyTest(name, statistic, df, f"{note}.", mean)

    def summary(self) -> Summary:
        """The mean scores and the tests' p-values, with every warning."""
        facts = {"Model": self._model, "Forecasts": len(self), "Method": self._method, "Horizon": self.horizon}
        facts |= {"First": label(self._index[0]), "Last": label(self._index[-1])}
        facts |= {"Window": self.window or "expanding", "Fits": f"{len(self._ends)}, one every {self.refit}"}
        facts |= {"Probability": f"{self.probability:g}", "Mean log score": f"{pd.Series(self._logs).mean():.5f}"}
        table = pd.DataFrame({name: self._figures(k) for k, name in enumerate(self._columns or ["value"])})
        return summary_of("Backtest", facts, [Section(table.astype(str))], self.notes, self.warnings)

    def _figures(self, k: int) -> dict[str, str]:
        own = pd.DataFrame(self._values[..., k], columns=list(PARTS)).dropna()
        below = own[own["pit"] < self.probability]
        figures = {
            "Mean CRPS": f"{own['crps'].mean():.5g}",
            "Expected exceedances": f"{len(own) * self.probability:.4g}",
        }
        figures["Exceedances"] = str(len(below))
        for title, name in (("Their mean", "observed"), ("Their mean shortfall", "shortfall")):
            figures[title] = f"{below[name].mean():.5g}" if len(below) else ""
        tests = {"Kupiec": self.kupiec, "Christoffersen": self.christoffersen, "Specification": self.specification_test}
        for name, test in tests.items():
            try:
                figures[f"{name}, p"] = f"{test(k).p_value:.3g}"  # type: ignore[operator]
            except InputError:
                figures[f"{name}, p"] = "too few"
        return figures

    def _part(self, name: str) -> np.ndarray:
        return self._values[:, PARTS.index(name)]

    def _column(self, coordinate: Any) -> int:
        if coordinate is None and len(self._columns) > 1:
            raise InputError(f"The data have several columns. Name one with coordinate=: {', '.join(self._columns)}.")
        require_choice("coordinate", coordinate or 0, (*self._columns, *range(self._values.shape[2])))
        return self._columns.index(coordinate) if isinstance(coordinate, str) else coordinate or 0

    def _pits(self, coordinate: Any) -> np.ndarray:
        pits = self._part("pit")[:: self.horizon, self._column(coordinate)]
        if len(pits := pits[~np.isnan(pits)]) < _FEWEST:
            raise InputError(
                f"The test needs {_FEWEST} forecasts that do not overlap, and has {len(pits)}. Start earlier."
            )
        return pits

    def _counted(self, hits: np.ndarray) -> str:
        return (
            f"{hits.sum()} of {len(hits)} values fell below the quantile, against {len(hits) * self.probability:.3g}."
        )

    def _loss(self, score: str, coordinate: Any) -> np.ndarray:
        if score == "log_score":
            return -self._logs
        observed, quantile, crps = (
            self._part(a)[:, self._column(coordinate)] for a in ("observed", "quantile", "crps")
        )
        return crps if score == "crps" else (observed - quantile) * (self.probability - (observed < quantile))

    def _shared_rows(self, other: "Backtest") -> tuple[np.ndarray, np.ndarray]:
        keys = [
            pd.MultiIndex.from_arrays([a._index, pd.Series(0, a._index).groupby(level=0).cumcount()])
            for a in (self, other)
        ]
        theirs = keys[1].get_indexer(keys[0])
        own, theirs = np.flatnonzero(theirs >= 0), theirs[theirs >= 0]
        if not np.array_equal(self._part("observed")[own], other._part("observed")[theirs], equal_nan=True):
            raise InputError(
                "The two backtests forecast different values. Run both on the same data, in the same units."
            )
        return own, theirs
