"""What the results of all estimators share: labelled estimates, errors, tests and summaries."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._dynamics.noise import without_noise
from .._errors import InputError
from .._likelihood.sampling import sample_with_slopes
from .._models.base import Diffusion
from .._models.bounds import Bounds
from .._models.effects import without_effects
from .._models.parameters import Parameters
from .._models.signatures import has_effects, has_jumps
from .._numerics.arrays import Array, Vector, on_host
from .._solver.status import Status
from . import storage
from .intervals import interval_table, log_interval_table, parameter_intervals
from .summary import WIDTH, Section, Summary

_DEPENDENT = 1e12  # the condition of restrictions' correlations at which they repeat each other, to rounding
_WIDEST_Z = 1e4  # that fits its column with two decimals


@dataclasses.dataclass(frozen=True)
class HypothesisTest:
    """A statistic that is chi-square with `df` degrees of freedom if the hypothesis holds."""

    name: str
    statistic: float
    df: int
    note: str = ""

    @property
    def p_value(self) -> float:
        """The chance of a statistic this large under the hypothesis."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, max(self.statistic, 0))) if self.df else math.nan

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4g}, p = {self.p_value:.4g}. {self.note}".strip()


class BoundaryTest(HypothesisTest):
    """A likelihood ratio whose restriction holds a parameter on its bound, as a variance of 0 is.

    Its law is an equal mixture of chi-squares with `df` − 1 and `df` degrees of freedom (Stram and Lee 1994). Where
    several are on bounds, that overstates the p-value (Kodde and Palm 1986).
    """

    @property
    def p_value(self) -> float:
        """The chance of a statistic this large under the hypothesis."""
        fewer = HypothesisTest("", self.statistic, self.df - 1).p_value if self.df > 1 else 0
        return (fewer + super().p_value) / 2

    def __repr__(self) -> str:
        return super().__repr__().replace(": chi2(", f": chibar2({self.df - 1}, ", 1)


class Result:
    """Display and storage, which every estimator's result has."""

    def summary(self) -> Summary:
        """The estimates as text, with the clock, what was dropped, and every warning."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its data as versioned JSON, atomically. `jd.load` reads it."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate(Result):
    """Parameter estimates with a covariance matrix."""

    converged: bool
    n_transitions: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    on_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    _parameters: Parameters
    _covariance: np.ndarray
    _data: Any
    _status: Status | None = dataclasses.field(default=None, kw_only=True, metadata=storage.NOT_SAVED)

    @property
    def model(self) -> Diffusion:
        """The model at the estimates."""
        return self._parameters.model

    @property
    def params(self) -> pd.Series:
        """All parameters by name, fixed ones included."""
        return self._labelled(self._parameters.values, "estimate")

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were held, with their values."""
        return self.params[~self._parameters.free].to_dict()

    @property
    def covariance(self) -> pd.DataFrame:
        """Zero for fixed parameters, and NaN for those on a bound or not identified."""
        names = list(self._parameters.names)
        return pd.DataFrame(self._covariance, names, names, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """NaN for a parameter that is fixed, on a bound or not identified."""
        return self._errors(self._covariance)

    def conf_int(self, level: float = 0.95, kind: str = "normal") -> pd.DataFrame:
        """Intervals, in columns `lower` and `upper`.

        "normal" ones are symmetric, and may cross a parameter's bounds. "bounded" ones, which the summary
        shows, are the same but stop at a bound, and so cover as often. "transformed" ones are symmetric in
        the logarithm or logit of the distance to the bounds.
        """
        bounds = Bounds(self._parameters.lower, self._parameters.upper)
        return parameter_intervals(self.params, self.std_errors, bounds, level, kind)

    def delta(self, function: Callable[[Any], Array], level: float = 0.95) -> pd.DataFrame:
        """Delta-method `estimate`, `std_error`, `lower` and `upper` of function(model), a row per element."""
        value, covariance = self._propagate(function, diagonal=True)
        return interval_table(value, np.sqrt(covariance), level)

    def wald_test(self, restrictions: Mapping[str, float] | Callable[[Any], Array]) -> HypothesisTest:
        """Test that the named parameters have the given values, or that function(model) is zero."""
        if callable(restrictions):
            gap, covariance = self._propagate(restrictions, diagonal=False)
        else:
            names = self._free_names(restrictions)
            gap = (self.params[names] - pd.Series(dict(restrictions))).to_numpy()
            covariance = self.covariance.loc[names, names].to_numpy()
        scale = np.sqrt(np.diag(covariance))
        if not np.all(scale > 0) or np.linalg.cond(covariance / np.outer(scale, scale)) > _DEPENDENT:
            raise InputError(
                "The restrictions repeat each other, or involve a parameter with no standard error. "
                "Remove those, or compare two fits by likelihood ratio."
            )
        note = "Not valid for a restriction that removes the jumps: use jd.jump_test." * has_jumps(self.model)
        note += "Not valid for one that removes an effect: use jd.lr_test." * has_effects(self.model)
        return HypothesisTest("Wald test", float(gap @ np.linalg.solve(covariance, gap)), len(gap), note)

    def _free_names(self, names: Any) -> list[str]:
        free = list(self.params.index[self._parameters.free])
        if not names or any(name not in free for name in names):
            raise InputError(f"Name one or more of the estimated parameters {', '.join(free)}, not {list(names)}.")
        return list(names)

    @on_host
    def _propagate(self, function: Callable[[Any], Array], diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
        parameters = self._parameters

        def twice(free: Vector) -> tuple[Vector, Vector]:
            value = jnp.ravel(jnp.asarray(function(parameters.layout.build(parameters.complete(free))), float))
            return value, value

        free = parameters.free
        jacobian, value = map(np.asarray, jax.jacfwd(twice, has_aux=True)(jnp.asarray(parameters.values[free])))
        return value, self._transformed_covariance(jacobian, diagonal)

    @on_host
    def _bands(self, x: np.ndarray) -> list[pd.DataFrame]:
        """Delta-method bands for μ and for log σ at x, from the program that the fit compiled."""
        p = self._parameters
        values, slopes = sample_with_slopes(p.layout, p.values, x)
        variances = [self._transformed_covariance(slopes[np.flatnonzero(p.free), k].T, True) for k in (0, 1)]
        tables = interval_table, log_interval_table
        return [table(value, np.sqrt(variance), 0.95) for table, value, variance in zip(tables, values, variances)]

    def _transformed_covariance(self, jacobian: np.ndarray, diagonal: bool) -> np.ndarray:
        covariance = self._covariance[np.ix_(self._parameters.free, self._parameters.free)]
        # A value that depends on a parameter with no standard error has none either.
        jacobian = np.where((jacobian[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)[:, None], np.nan, jacobian)
        left = jacobian @ np.nan_to_num(covariance)
        return np.sum(left * jacobian, axis=1) if diagonal else left @ jacobian.T

    @property
    def _described(self) -> list[str]:
        """The notes, after the equation of a model that has no name of its own."""
        family = without_noise(without_effects(type(self.model))[0])[0]
        notes = [f"Equation: {family.__doc__}"] * ("_formulas" in vars(family)) + list(self.notes)
        cut = (self.conf_int(kind="bounded") - self.conf_int()).abs().max(axis=1) > 0
        if cut.any():
            notes.append(f"Intervals stop at a bound that the data do not rule out: {', '.join(cut.index[cut][:12])}.")
        return notes

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, list(self._parameters.names), name=name, copy=True)

    def _errors(self, covariance: np.ndarray) -> pd.Series:
        return self._labelled(np.sqrt(np.where(self._parameters.free, np.diag(covariance), np.nan)), "std_error")

    def _table(self, extra: Mapping[str, pd.Series]) -> Section:
        z = self.params / self.std_errors
        columns = {"std err": self.std_errors, **extra, "z": z, "P>|z|": (z.abs() / math.sqrt(2)).map(math.erfc)}
        columns.update(zip(("[0.025", "0.975]"), (column for _, column in self.conf_int(kind="bounded").items())))
        width = max(10, *(len(name) for name in self._parameters.names), 0)
        widths = {title: 8 if title in ("z", "P>|z|") else 12 for title in columns}
        lines = [f"{'':{width}}{'coef':>13}" + "".join(f"{title:>{widths[title]}}" for title in columns), "-" * WIDTH]
        rows = {}
        for name, value in self.params.items():
            formats = {"z": ".2f" if abs(z[name]) < _WIDEST_Z else ".0e", "P>|z|": ".3f"}
            cells = [f"{column[name]:{formats.get(title, '.4g')}}" for title, column in columns.items()]
            line = "".join(map(str.rjust, cells, widths.values()))
            if state := self._state_of(name):
                cells, line = [f"({state})", *[""] * (len(cells) - 1)], f"    ({state})"
            rows[name] = [f"{value:.6g}", *cells]
            lines.append(f"{name:{width}}{value:>13.6g}{line}")
        return Section(pd.DataFrame(list(rows.values()), list(rows), ["coef", *columns]), text="\n".join(lines))

    def _state_of(self, name: str) -> str:
        """Why a parameter has no standard error, if it has none."""
        if not self._parameters.free[self._parameters.names.index(name)]:
            return "fixed"
        return "on its bound" if name in self.on_bound else "not identified" * (name in self.unidentified)
