"""The result of maximum likelihood."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, InputError, ModelError, announce, require_choice
from .._models.base import Diffusion
from .._models.coordinates import after_impulses
from .._models.signatures import has_effects, has_jumps, is_hidden, lacks_code
from .._numerics.arrays import on_host
from .._solver.covariance import KINDS
from .._transitions.auto import Auto
from .._transitions.base import Filter, Method
from .._transitions.jumps.distribution import log_calm
from .._transitions.transition import why_rough
from . import scores, states, units
from .applied import applied_fields
from .clusters import CLUSTER, FEW_CLUSTERS, clustered
from .estimate import Estimate
from .forecasting import forecast
from .scores import HAC
from .simulated import simulated_table
from .storage import NOT_SAVED
from .summary import Summary, summary_of

_MISFIT = 1.5  # robust errors over the Hessian's, beyond what chance gives a long series from the model
_ROUGH = 0.05  # the error in a jump's probability that is warned of


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Estimate):
    """What `fit` returns.

    `converged` means that the score is small and the Hessian definite, at a point where the density
    can be believed. `truncation_error` is the estimated error of the expansion, summed over the data.
    `lags` are those of HAC errors.
    """

    log_likelihood: float
    method: Method
    covariance_type: str
    truncation_error: float
    within: tuple[float, float] | None
    _covariances: dict[str, np.ndarray]
    _fingerprint: tuple[float, ...]  # tells whether two fits had the same data
    _choice: str = dataclasses.field(default="", metadata=NOT_SAVED)  # the note on what `Auto` chose, if it was asked
    _family: Any = dataclasses.field(
        default=None, metadata=NOT_SAVED
    )  # for one unit of a panel, a model of any of them
    lags: int | None = None
    _correlation: str = ""  # the summary's remark on the scores, where the fit had them at hand
    _is_applied: ClassVar[bool] = False

    @property
    def _requested(self) -> Method:
        """The method to refit with: `Auto` if that was asked for, though the expansion may have served."""
        return Auto() if self._choice else self.method

    @property
    def _kind_of_errors(self) -> str:
        return self.covariance_type + f", {self.lags} lags" * (self.lags is not None)

    @property
    def n_params(self) -> int:
        """The number of parameters estimated."""
        return int(self._parameters.free.sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2k − 2 log L."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log n − 2 log L."""
        return self.n_params * math.log(self.n_transitions) - 2 * self.log_likelihood

    @property
    def robust_std_errors(self) -> pd.Series:
        """Sandwich errors, which hold even if the shocks are not those of the model."""
        return self.with_covariance("sandwich").std_errors

    @on_host
    def jumps(self) -> pd.Series:
        """For each transition, the probability that it held a jump. It is indexed by the later end.

        It is given both ends, or with a hidden state all the data, and any effects at their likeliest values.
        """
        units.require_code(self)
        require_jumps(self.model)
        if units.has_own_units(self):
            each = [fit.jumps() for fit in units.unit_fits(self, units.likeliest_draws(self))]
            data = units.panel_data(self)
            whole = pd.concat(each).set_axis(data.row_labels[data.given_rows & ~data.readings.first])
            whole.attrs["error"] = max(part.attrs["error"] for part in each)
            return whole
        if is_hidden(self.model):
            (chances, errors), why = states.jump_chances(self), "Fit with a finer grid, or more particles."
        else:
            moves, why = jax.device_get(after_impulses(self.model, self._data.moves)), why_rough(self.model)
            found = jax.device_get(log_calm(self.model, moves, self._requested))
            chances = pd.Series(-np.expm1(found.log) + 0.0, self._data.end_index, name="probability")
            # An error in a density can move a probability only as far as that is from certainty.
            errors = np.nan_to_num(found.error * np.exp(np.minimum(found.log + found.error, 0)), nan=1)
        if (rough := errors > _ROUGH).any():
            announce([AccuracyWarning(f"{rough.sum()} of the probabilities are rough. {why}")])
        chances.attrs["error"] = min(float(errors.max()), 1.0)
        return chances

    def states(self, level: float = 0.95, *, times: Any = None, unit: Any = None) -> pd.DataFrame:
        """The hidden state at each row: `filtered`, given the data so far, and `smoothed`, given all of them.

        Each has a `mean`, a `std`, and a band from `lower` to `upper`, which for a vector have a column for each
        coordinate. They take the parameters as known, and are NaN in any row that the filter leaves out.

        The rows have the data's labels. `times` asks for others instead, at or between them and in the same terms:
        dates, numbers, or for a plain array positions such as 2.5. A state is the one before any impulse at its row.

        `unit` keeps to one of a panel's. With random effects the means are at each unit's likeliest ones, given all its
        data, and the rest allow for their uncertainty to first order.
        """
        return states.states(self, level, times, unit)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each unit's own parameters given its data, with the population's taken as known.

        The `estimate` is at the likeliest effects. It has a `std`, and an interval from `lower` to `upper`.
        `shrinkage` is the share of an effect's variance that the unit's data leave: at 1 they say nothing of it.
        Each has a column for each parameter. `attrs["shrinkage"]` has that of the whole panel, as the summary does: one
        less the estimated effects' standard deviation over the fitted one.
        """
        return units.effects(self, level)

    def model_of(self, unit: Any = None) -> Diffusion:
        """That of one unit at its likeliest effects, or else of the median unit. It has no effects of its own."""
        return units.model_of(self, unit)

    def predictions(self) -> pd.DataFrame:
        """For each row the value `observed`, and the mean reading on the curve that the drift and impulses alone give.

        That starts where the unit does. The `population` curve is the median unit's, and the `individual` one is at the
        unit's likeliest effects. Neither follows the readings, as `states` does.
        """
        return units.predictions(self)

    def simulate(self, key: Any = 0, replications: int | None = None) -> pd.Series | pd.DataFrame:
        """New data with the same units, times, covariates and gaps, and new effects. They are indexed like the rows.

        First values on which the likelihood is conditioned stay. `replications` adds an outer level to the index.
        """
        return simulated_table(self, key, replications)

    def forecast(self, steps: int = 12, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """`jd.forecast`, with the `mean`, and indexed by date where it goes on from the last of dated data."""
        return forecast(self, steps, level, **dict[str, Any](mean=True, dates=None) | options)

    def apply(
        self, data: Any, dt: Any = None, *, time: Any = None, t0: Any = None, covariates: Any = None, by: Any = None
    ) -> "AppliedResult":
        """The same parameters on other data, which are read as the fit's were. Nothing is estimated.

        t counts from the fit's origin, and `t0` places data that have no times. `dt` and `by` default to those that the
        fit was given. The data stand by themselves: to go on from the fit's last value or state, pass its rows too.
        """
        return AppliedResult(**applied_fields(self, data, dt, time, t0, covariates, by))

    @property
    def scores(self) -> pd.DataFrame:
        """The slope of each transition's log-density in each free parameter, indexed by its later end.

        With a hidden state the first row's is added to the second's. With random effects there is a row for each unit.
        """
        return scores.table(self)

    def with_covariance(self, kind: str, lags: int | None = None) -> "FitResult":
        """The same fit with errors from "hessian", "opg", "sandwich" or "hac", or for a panel "cluster".

        "hac" allows the scores to be correlated, with Bartlett's weights 1 − k/(lags + 1). For n transitions `lags`
        defaults to 4 (n/100)^(2/9), rounded down. "cluster" sums them by unit, and so allows any dependence within one.
        Neither has a small-sample factor.
        """
        require_covariance(kind, self.within)
        if lags is not None and kind != HAC:
            raise InputError(f'lags is for covariance "hac", not "{kind}". Leave it out.')
        kinds = self._covariances
        if kind not in kinds or kind == HAC and (lags is None or lags != self.lags):
            require_fit(self)
            if kind == HAC:
                matrix, lags = scores.hac(self, lags)
                kinds = kinds | {kind: matrix}
            else:
                kinds[kind] = clustered(self)
        return dataclasses.replace(self, covariance_type=kind, lags=lags, _covariances=kinds, _covariance=kinds[kind])

    def summary(self) -> Summary:
        """The estimates as text, with the clock, what was dropped, and every warning."""
        return self._summary(None if self._is_applied else self._correlation or scores.correlation_note(self))

    def _summary(self, remark: str | None = None) -> Summary:
        facts = {
            "Model": type(self.model).__name__,
            "Log-likelihood": f"{self.log_likelihood:.4f}",
            "Method": type(self.method).__name__ if isinstance(self.method, Filter) else self.method,
            "AIC": f"{self.aic:.3f}",
            "Transitions": self.n_transitions,
            "BIC": f"{self.bic:.3f}",
            "Covariance": self._kind_of_errors,
            "Converged": "yes" if self.converged else "NO",
        }
        if getattr(self._data, "units", None) is not None:
            facts["Units"] = len(self._data.units)
        if self.truncation_error:
            facts["Truncation error"] = f"{self.truncation_error:.1e}"
        notes, extra = [*self._described, *filter(None, [remark])], {}
        if has_jumps(self.model):
            notes.append("The z of a rate is no test for jumps." + " jd.jump_test is." * (not is_hidden(self.model)))
        if self.covariance_type == CLUSTER and (count := len(self._data.starts)) < FEW_CLUSTERS:
            notes.append(f"With only {count} units, clustered errors tend to be too small.")
        if has_effects(self.model):
            notes.append("The z of an effect's standard deviation is no test of it. jd.lr_test is.")
        if self.within is None:
            robust, usual = (self._errors(self._covariances[kind]) for kind in ("sandwich", "hessian"))
            extra = {"hessian": usual} if self.covariance_type in ("sandwich", CLUSTER, HAC) else {"robust": robust}
            if (ratio := (robust / usual).max()) > _MISFIT:
                notes.append(f"Robust errors are up to {ratio:.1f} times the Hessian's, a sign that the model misfits.")
        title = "Diffusion fit by maximum likelihood"
        if self._is_applied:
            title, facts = "Diffusion fit, applied to other data", {k: v for k, v in facts.items() if "IC" not in k}
            notes.append("The estimates and their errors are the fit's. The log-likelihood is of these data.")
        return summary_of(title, facts, [self._table(extra)], notes, self.warnings)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AppliedResult(FitResult):
    """What `FitResult.apply` returns: the fit's estimates and errors, with other data and their `log_likelihood`.

    It serves residuals, states, forecasts and plots as a fit does. Whatever would refit it refuses.
    """

    _is_applied: ClassVar[bool] = True

    @property
    def aic(self) -> float:
        """NaN, since nothing was estimated from these data."""
        return math.nan

    @property
    def bic(self) -> float:
        """NaN, likewise."""
        return math.nan


def require_fit(result: Any) -> None:
    if not isinstance(result, FitResult):
        raise InputError(f"This takes the result of jd.fit, not {type(result).__name__}.")
    if result._is_applied:
        raise InputError("This takes the fit itself, not the result of apply, whose data did not give its estimates.")


def require_converged(result: FitResult, remark: str = "") -> None:
    require_fit(result)
    if result._data is None:
        raise InputError("This fit was saved without its data, which were sharded. Fit again to test it.")
    if not result.converged:
        raise InputError(
            f"The fit of {type(result.model).__name__} did not converge. Resolve its warnings first.{remark}"
        )


def require_jumps(model: Any) -> None:
    if lacks_code(model):
        model.drift(0.0)
    if not has_jumps(model):
        raise ModelError(
            f"{type(model).__name__} has no jumps. Fit a model that has, such as jd.MertonJump or jd.VasicekJump, or "
            "give your own a method jumps(self, x)."
        )


def require_covariance(kind: str, within: object) -> None:
    require_choice("covariance", kind, (*KINDS, HAC, CLUSTER))
    if within is not None and kind != "hessian":
        raise InputError(
            "A conditioned likelihood is not evaluated transition by transition, so it has only "
            'covariance="hessian". jd.gmm.fit gives robust errors.'
        )
