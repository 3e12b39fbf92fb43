"""The parametric bootstrap."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.simulation import simulate
from .._errors import ConvergenceWarning, InputError, JaxdensWarning, announce, require_count
from .._fitting.batch import quiet_fit_many
from .._fitting.estimate import Result, Summary, critical_value, summary_text
from .._fitting.result import FitResult
from .._numerics.arrays import on_host
from .inference import require_converged
from .series import single_series


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Result):
    """What `bootstrap` returns. `draws` has the estimates from each replication that converged."""

    params: pd.Series
    draws: pd.DataFrame
    n_failed: int
    warnings: tuple[str, ...]
    _title: str = "Parametric bootstrap"

    @property
    def bias(self) -> pd.Series:
        """The mean of the draws less the estimate."""
        return (self.draws.mean() - self.params).rename("bias")

    @property
    def corrected(self) -> pd.Series:
        """The estimate less its bias. A warning says if that crosses a bound."""
        return (self.params - self.bias).rename("corrected")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().rename("std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Basic bootstrap intervals: the draws' quantiles reflected about the estimate, which removes the bias."""
        critical_value(level)
        low, high = (self.draws.quantile((1 + side * level) / 2) for side in (-1, 1))
        return pd.DataFrame({"lower": 2 * self.params - high, "upper": 2 * self.params - low})

    def summary(self) -> Summary:
        """Estimates, biases, corrected estimates and 95% intervals."""
        table = pd.concat([self.params, self.bias, self.corrected, self.std_errors, self.conf_int()], axis=1)
        facts = {"Replications": len(self.draws) + self.n_failed, "Failed": self.n_failed}
        return summary_text(self._title, facts, table.to_string(float_format="{:.5g}".format), (), self.warnings)


@on_host
def bootstrap(
    result: FitResult, replications: int = 200, key: Any = 0, *, progress: bool | None = None
) -> BootstrapResult:
    """Refit on paths simulated from the fit, from the same first value and with the same time steps."""
    require_converged(result)
    result._parameters.layout.require_current()
    require_count("replications", replications, 2)
    data, parameters = single_series(result), result._parameters
    paths = np.asarray(simulate(result.model, data.x0[0], data.dt, len(data), key, replications))
    start = dataclasses.replace(parameters, given=not result.on_bound)
    fits = quiet_fit_many(start, paths, data.dt, result.method, "hessian", progress)
    draws, failed = fits.params[fits.converged], int((~fits.converged).sum())
    if len(draws) < 2:
        raise InputError(f"{failed} of {replications} replications failed. The first: {fits.status.iloc[0]}")
    problems: list[JaxdensWarning] = []
    if failed:
        reason = fits.status[~fits.converged].iloc[0]
        problems.append(
            ConvergenceWarning(f"{failed} of {replications} replications are left out. The first: {reason}")
        )
    if rough := int(fits.status[fits.converged].str.contains("own error").sum()):
        problems.append(
            JaxdensWarning(f"In {rough} replication(s) the density's own error was large enough to matter.")
        )
    corrected = 2 * result.params - draws.mean()
    if len(beyond := corrected.index[(corrected < parameters.lower) | (corrected > parameters.upper)]):
        problems.append(
            JaxdensWarning(
                f"Corrected for bias, {', '.join(beyond)} falls beyond its bound: the sample is too short "
                "to tell it from that bound."
            )
        )
    announce(problems)
    return BootstrapResult(result.params, draws, failed, tuple(map(str, problems)))
