"""The parametric bootstrap."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._errors import (
    ConvergenceWarning,
    InputError,
    JaxdensWarning,
    TruncationWarning,
    announce,
    require_choice,
    require_count,
)
from .._fit.batch import fit_each
from .._fit.estimate import Estimate, Result
from .._fit.intervals import critical_value
from .._fit.result import FitResult, require_converged
from .._fit.series import single_series
from .._fit.summary import Section, Summary, summary_of
from .._fit.units import observed
from .._numerics.arrays import on_host
from .._numerics.memory import require_room
from .._solver.status import Status
from .replicas import replicated

_TAIL = 0.025  # the share of draws on one side of an estimate below which it lies outside their 95% range
_PARAMETRIC = "Parametric bootstrap"
_FENCE = 5  # interquartile ranges beyond a quartile


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Result):
    """What `bootstrap` returns. `draws` has the estimates from each replication that reached its supremum.

    In a parametric bootstrap that can lie at a limit of the model, where an estimate runs off, as a
    long-run mean does when there is no reversion. So its summaries rest on ranks, or on winsorised draws.
    """

    params: pd.Series
    draws: pd.DataFrame
    n_failed: int
    warnings: tuple[str, ...]
    _title: str = _PARAMETRIC

    @property
    def _winsorised(self) -> pd.DataFrame:
        if self._title != _PARAMETRIC:
            return self.draws
        low, high = self.draws.quantile(0.25), self.draws.quantile(0.75)
        reach = (_FENCE * (high - low)).where(high > low, np.inf)
        return self.draws.clip(low - reach, high + reach, axis=1)

    @property
    def _share_below(self) -> pd.Series:
        """Of the draws, with ties counting half."""
        return ((self.draws < self.params).sum() + (self.draws <= self.params).sum() + 1) / (2 * len(self.draws) + 2)

    def _corrected_quantile(self, score: float) -> pd.Series:
        shares = ndtr(2 * ndtri(self._share_below) + score)
        return pd.Series([self.draws[name].quantile(share) for name, share in shares.items()], self.params.index)

    @property
    def bias(self) -> pd.Series:
        """The mean of the draws less the estimate."""
        return (self._winsorised.mean() - self.params).rename("bias")

    @property
    def corrected(self) -> pd.Series:
        """The median-unbiased estimate, which stays within the bounds. For blocks, the estimate less its bias."""
        return (self._corrected_quantile(0) if self._title == _PARAMETRIC else self.params - self.bias).rename(
            "corrected"
        )

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self._winsorised.std().rename("std_error")

    def conf_int(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Intervals from the draws' quantiles.

        "bias-corrected" (Efron's, and the parametric default) and "percentile" stay within the bounds.
        "basic", the default for blocks, reflects the quantiles about the estimate, and may not.
        """
        require_choice("kind", kind, (None, "bias-corrected", "percentile", "basic"))
        score, kind = critical_value(level), kind or ("bias-corrected" if self._title == _PARAMETRIC else "basic")
        low, high = (self.draws.quantile((1 + side * level) / 2) for side in (-1, 1))
        if kind == "bias-corrected":
            low, high = self._corrected_quantile(-score), self._corrected_quantile(score)
        elif kind == "basic":
            low, high = 2 * self.params - high, 2 * self.params - low
        return pd.DataFrame({"lower": low, "upper": high})

    def summary(self) -> Summary:
        """Estimates, biases, corrected estimates and 95% intervals."""
        table = pd.concat([self.params, self.bias, self.corrected, self.std_errors, self.conf_int()], axis=1)
        facts, notes = {"Replications": len(self.draws) + self.n_failed, "Failed": self.n_failed}, []
        if self._title == _PARAMETRIC:
            notes.append("Corrected estimates are median-unbiased, and intervals are bias-corrected percentiles.")
        if (far := (self._winsorised != self.draws).sum()).any():
            counts = ", ".join(f"{count} of {name}" for name, count in far[far > 0].items())
            notes.append(
                f"For the bias and error, draws over {_FENCE} interquartile ranges out count as that far: {counts}."
            )
            if (endless := (table.lower < self._winsorised.min()) | (table.upper > self._winsorised.max())).any():
                names = ", ".join(endless.index[endless])
                notes.append(f"The interval of {names} ends among such draws. Read that end as unbounded.")
        return summary_of(self._title, facts, [Section(table, float_format="{:.5g}".format)], notes, self.warnings)


def _reached_its_supremum(fit: Estimate) -> bool:
    """Leaving out the paths whose likelihood is highest at a limit would bias the others."""
    limits = Status.OPTIMAL, Status.AT_A_LIMIT, Status.FLAT
    return fit._status in limits or bool(fit.unidentified) and fit._status != Status.STALLED


@on_host
def bootstrap(
    result: FitResult, replications: int = 200, key: Any = 0, *, progress: bool | None = None
) -> BootstrapResult:
    """Refit on paths simulated from the fit, with the same first value, times, covariates and barriers.

    With a hidden state they have the same gaps, and the first state is drawn. A panel has the same units, with new
    effects.
    """
    require_converged(result)
    result._parameters.layout.require_current()
    require_count("replications", replications, 2)
    require_room(replications * observed(result).x.size, "Take fewer replications at a time.")
    parameters, within = result._parameters, result.within
    data = single_series(result) if within else observed(result)
    start = dataclasses.replace(parameters, given=not result.on_bound)
    paths = replicated(result, data, key, replications)
    fits = fit_each(start, paths, data.dt, result._requested, "hessian", progress, within, draws=True)
    kept = {k: fit for k, (fit, _) in enumerate(fits) if isinstance(fit, Estimate) and _reached_its_supremum(fit)}
    draws = pd.DataFrame([fit._parameters.values for fit in kept.values()], list(kept), list(parameters.names))
    reasons = [
        fit if isinstance(fit, str) else " ".join(fit.warnings) for k, (fit, _) in enumerate(fits) if k not in kept
    ]
    if len(draws) < 2:
        raise InputError(f"{len(reasons)} of {replications} replications failed. The first: {reasons[0]}")
    problems: list[JaxdensWarning] = []
    if failed := len(reasons):
        problems.append(
            ConvergenceWarning(f"{failed} of {replications} replications are left out. The first: {reasons[0]}")
        )
    if rough := sum(any(isinstance(problem, TruncationWarning) for problem in fits[k][1]) for k in kept):
        problems.append(
            JaxdensWarning(f"In {rough} replication(s) the density's own error was large enough to matter.")
        )
    share = BootstrapResult(result.params, draws, failed, ())._share_below
    if len(lopsided := share.index[(share < _TAIL) | (share > 1 - _TAIL)]):
        problems.append(
            JaxdensWarning(
                f"Nearly all the draws of {', '.join(lopsided)} lie on one side of the estimate, so its correction "
                "and interval rest on the few most extreme. The sample is too short to say more."
            )
        )
    announce(problems)
    return BootstrapResult(result.params, draws, failed, tuple(map(str, problems)))
