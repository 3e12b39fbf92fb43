"""Several models on one series."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from .._errors import InputError, JaxdensWarning, announce
from .._fit.driver import SAME_VALUE
from .._fit.estimate import BoundaryTest, HypothesisTest, Result
from .._fit.fit import quiet_fit
from .._fit.inputs import read, states_of
from .._fit.result import FitResult
from .._fit.summary import Section, Summary, summary_of
from .._models.parameters import parameters_of
from .._models.signatures import has_effects, has_jumps, takes_any_dimension
from .._transitions.auto import Auto
from .._transitions.base import Filter, Method
from .jump_test import NOT_CHI_SQUARE
from .nesting import MIXTURE, OTHER_ROWS, adds_jumps, likelihood_rows, nested_within

_JUMPS = "jumps"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """What `compare` returns. `fits` maps each name to its `FitResult`."""

    fits: dict[str, FitResult]
    _nested: tuple[tuple[str, str, bool | str], ...]  # whether on a boundary, or "jumps" or "mixture"

    @property
    def table(self) -> pd.DataFrame:
        """`n_params`, `log_likelihood`, `aic`, `bic` and `converged`, in the order given."""
        columns = ["n_params", "log_likelihood", "aic", "bic", "converged"]
        return pd.DataFrame([[getattr(r, c) for c in columns] for r in self.fits.values()], list(self.fits), columns)

    @property
    def tests(self) -> pd.DataFrame:
        """A likelihood-ratio test for each nested pair. On a `boundary` the p-value is approximate, unless the full
        model adds a random effect or noise in the state, which it allows for.

        It is NaN where the full model adds jumps, for which there is `jump_test`.
        """
        rows = []
        for small, large, boundary in self._nested:
            a, b = self.fits[small], self.fits[large]
            kind = BoundaryTest if boundary == MIXTURE else HypothesisTest
            test = kind("", 2 * (b.log_likelihood - a.log_likelihood), b.n_params - a.n_params)
            rows.append(
                (
                    small,
                    large,
                    test.statistic,
                    test.df,
                    math.nan if boundary == _JUMPS else test.p_value,
                    bool(boundary),
                )
            )
        return pd.DataFrame(rows, columns=["restricted", "full", "statistic", "df", "p_value", "boundary"])

    def summary(self) -> Summary:
        """Both tables, with every fit's warnings."""
        first = next(iter(self.fits.values()))
        sections = [Section(self.table, float_format="{:.3f}".format)]
        if self._nested:
            formats = {"statistic": "{:.3f}".format, "p_value": "{:.3g}".format}
            sections.append(Section(self.tests, "Likelihood-ratio tests", index=False, formatters=formats))
        notes = [note for note in first.notes if note != first._choice]
        notes += [
            f"{name}: {fit._choice}"
            for name, fit in self.fits.items()
            if fit._choice and isinstance(fit.method, Auto | Filter)
        ]
        notes += ["On a boundary the p-value is approximate."] * any(n[2] is True for n in self._nested)
        kinds = {has_jumps(fit.model) for fit in self.fits.values()}
        notes += [NOT_CHI_SQUARE] * (len(kinds) > 1 or any(n[2] == _JUMPS for n in self._nested))
        problems = [f"{name}: {w}" for name, result in self.fits.items() for w in result.warnings]
        facts = {"Method": first._requested, "Transitions": first.n_transitions}
        return summary_of("Comparison of diffusion models", facts, sections, notes, problems)


def _effects_in_words(model: Any) -> str:
    if not has_effects(model):
        return ""
    return f"[{', '.join([*model._effects.names, *['correlated'] * model._effects.correlated])}]"


def compare(
    models: Iterable[Any] | Mapping[str, Any],
    data: Any,
    dt: Any = None,
    method: Method = Auto(),
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    time: Any = None,
    t0: Any = None,
    covariates: Any = None,
    by: Any = None,
) -> Comparison:
    """Fit each model, and test every pair in which one is a special case of the other.

    `models` is a list, or a dict by name. An entry is what `fit` takes, or a pair (model, fixed).
    `fixed` applies to every model that has such a parameter. Nesting is found numerically, so it
    works across parameterisations and for your own models. Those that take `t0` or `covariates` get them.
    `by` names the units of a panel.
    """
    entries = list(models.items()) if isinstance(models, Mapping) else [(None, entry) for entry in models]
    if not entries:
        raise InputError("There are no models to compare. Pass a list such as [jd.CIR, jd.CKLS].")
    chosen, unused = {}, set(fixed or {})
    pairs = [entry if isinstance(entry, tuple) else (entry, {}) for _, entry in entries]
    subjects = [model if takes_any_dimension(model) else parameters_of(model, own).model for model, own in pairs]
    observed, fits = read(subjects, data, dt, time, t0, covariates, by), {}
    for (name, _), (model, own) in zip(entries, pairs):
        parameters = parameters_of(model, own, states_of(observed))
        common = {k: v for k, v in (fixed or {}).items() if k in parameters.names and k not in own}
        unused -= set(parameters.names)
        held = f"({', '.join(f'{k}={v}' for k, v in own.items())})" if own else ""
        name = name or type(parameters.model).__name__ + _effects_in_words(parameters.model) + held
        if name in chosen:
            raise InputError(f"Two models are named {name}. Pass a dict that gives each its own name.")
        chosen[name] = parameters.fixing(common)
    if unused:
        raise InputError(f"No model has a parameter {', '.join(sorted(unused))} to fix. Check the spelling.")
    problems: list[JaxdensWarning] = []
    for name, parameters in chosen.items():
        fits[name], found = quiet_fit(parameters, observed, method, covariance, None)
        problems += [type(problem)(f"{name}: {problem}") for problem in found]
    if len({str(likelihood_rows(fit)) for fit in fits.values()}) > 1:
        problems.append(JaxdensWarning(f"{OTHER_ROWS} Give every model an initial law, or with_noise diffuse=True."))
    nested: list[tuple[str, str, bool | str]] = []
    for (small, a), (large, b) in itertools.permutations(fits.items(), 2):
        if (
            a.converged
            and b.converged
            and a.n_params < b.n_params
            and likelihood_rows(a) == likelihood_rows(b)
            and (kind := nested_within(a, b))
        ):
            nested.append(
                (small, large, _JUMPS if adds_jumps(a, b) else kind if kind == MIXTURE else kind == "boundary")
            )
            if a.log_likelihood > b.log_likelihood + SAME_VALUE:
                problems.append(
                    JaxdensWarning(f"{large} contains {small} but fits worse, so it is at a local optimum.")
                )
    announce(problems)
    return Comparison(fits, tuple(nested))
