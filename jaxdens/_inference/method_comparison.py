"""One model on one series, by several methods."""

import dataclasses
from collections.abc import Iterable
from time import perf_counter

import pandas as pd

from .._errors import InputError, JaxdensWarning, announce
from .._fit.estimate import Result
from .._fit.fit import Fitted, quiet_fit
from .._fit.result import FitResult, require_converged
from .._fit.summary import Section, Summary, summary_of
from .._transitions.base import Method, require_method
from .._transitions.euler import Euler


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MethodComparison(Result):
    """What `compare_methods` returns. `fits` maps each method's name to its `FitResult`, the result's own first."""

    fits: dict[str, FitResult]
    _seconds: tuple[float, ...]

    @property
    def params(self) -> pd.DataFrame:
        """A row for each parameter and a column for each method, which is NaN if that fit did not converge."""
        return pd.DataFrame(
            {name: fit.params.where([fit.converged] * len(fit.params)) for name, fit in self.fits.items()}
        )

    @property
    def shifts(self) -> pd.DataFrame:
        """How far each method moves each estimate, in the result's own standard errors."""
        own = next(iter(self.fits.values()))
        return self.params.sub(own.params, axis=0).div(own.std_errors, axis=0)

    @property
    def table(self) -> pd.DataFrame:
        """Each method's `log_likelihood` at its own optimum, the `seconds` of a compiled fit, and `converged`."""
        rows = [(fit.log_likelihood, seconds, fit.converged) for fit, seconds in zip(self.fits.values(), self._seconds)]
        return pd.DataFrame(rows, list(self.fits), ["log_likelihood", "seconds", "converged"])

    def summary(self) -> Summary:
        """The three tables, with every fit's warnings."""
        own = next(iter(self.fits.values()))
        parts = [
            Section(self.params, "Estimates", float_format="{:.6g}".format),
            Section(self.shifts.iloc[:, 1:], "Shifts, in standard errors", float_format="{:+.2f}".format),
            Section(self.table, float_format="{:.3f}".format),
        ]
        facts = {"Model": type(own.model).__name__, "Transitions": own.n_transitions}
        problems = [f"{name}: {text}" for name, fit in self.fits.items() for text in fit.warnings]
        return summary_of("Comparison of methods", facts, parts, [], problems)


def compare_methods(result: FitResult, methods: Iterable[Method] | Method = (Euler(),)) -> MethodComparison:
    """Fit the same model to the same data by other methods, and say how far each moves the estimates.

    They start from the result's estimates, and hold what it held. To be timed, each is run again once it is compiled,
    and the result's own is run from the first one's estimates.
    """
    require_converged(result)
    result._parameters.layout.require_current()
    others = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
    if not others:
        raise InputError("There are no methods to compare with. Pass a list such as [jd.Euler(), jd.ShojiOzaki()].")
    for method in others:
        require_method(method, result.model)
    chosen = [result._requested, *others]
    if len(set(names := list(map(method_name, chosen)))) < len(names):
        raise InputError(f"The result is by {names[0]}, and the methods are {names[1:]}. Give each method only once.")

    def refit(method: Method, start: FitResult) -> Fitted:
        return quiet_fit(start._parameters, result._data, method, result.covariance_type, result.within)

    def seconds(method: Method, start: FitResult) -> float:
        began = perf_counter()
        refit(method, start)
        return perf_counter() - began

    fits, problems = {names[0]: result}, list[JaxdensWarning]()
    for name, method in zip(names[1:], chosen[1:]):
        fits[name], found = refit(method, result)
        problems += [type(problem)(f"{name}: {problem}") for problem in found]
    starts = fits[names[1]] if fits[names[1]].converged else result, *[result] * len(others)
    comparison = MethodComparison(fits, tuple(map(seconds, chosen, starts)))
    announce(problems)
    return comparison


def method_name(method: Method) -> str:
    usual = all(getattr(method, field.name) == field.default for field in dataclasses.fields(method))
    return type(method).__name__ if usual else repr(method)
