"""The result of fitting many series."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .estimate import Estimate, Result
from .summary import Section, Summary, summary_of


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Result):
    """What `fit_many` returns. Tables have a row for each series; `result[label]` is that series' own result."""

    _labels: pd.Index
    _names: tuple[str, ...]
    _outcomes: tuple[Estimate | str, ...]  # a string says why a series was refused

    def __len__(self) -> int:
        return len(self._outcomes)

    def __getitem__(self, label: Any) -> Any:
        if label not in self._labels and str(label) in self._labels:  # format version 1 kept tuples and dates as text
            label = str(label)
        by_position = type(label) is int and 0 <= label < len(self) and self._labels.inferred_type == "string"
        outcome = self._outcomes[label if by_position else self._labels.get_loc(label)]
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
        """NaN for a series that was refused, and for GMM."""
        return pd.Series(
            self._column(lambda r: getattr(r, "log_likelihood", np.nan), np.nan), self._labels, name="log_likelihood"
        )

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
        table = Section(self.params[self.converged].describe().T.drop(columns="count"), float_format="{:.5g}".format)
        more = [f"{len(flagged) - 3} more in `status`."] if len(flagged) > 3 else []
        return summary_of(
            "Diffusion fits", facts, [table], (), [f"Series {k}: {v}" for k, v in flagged[:3].items()] + more
        )
