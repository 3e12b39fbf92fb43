"""Tests and intervals that need the likelihood itself, and the choice of order."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, ConvergenceWarning, InputError, TruncationWarning, announce, require_count
from .._fit.driver import SAME_VALUE, evaluation_at
from .._fit.estimate import BoundaryTest, HypothesisTest
from .._fit.fit import quiet_fit
from .._fit.inputs import likelihood_of, prepared
from .._fit.intervals import critical_value
from .._fit.result import FitResult, require_converged
from .._fit.scores import HAC, scores_of
from .._likelihood.truncation import TOTAL_ERROR
from .._likelihood.unit_scores import effect_fields
from .._models.base import Diffusion
from .._models.parameters import Parameters
from .._models.signatures import is_general, require_seen
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .._numerics.long_run import long_run_covariance
from .._solver.covariance import flat_directions, invert
from .._solver.optimality import is_singleton
from .._transitions.choice import is_reducible
from .._transitions.expansion import Expansion
from .._transitions.irreducible import highest_order
from .jump_test import NOT_CHI_SQUARE, JumpTest
from .nesting import MIXTURE, OTHER_ROWS, adds_jumps, likelihood_rows, nested_within

_SETTLED = 0.1  # standard errors that an order may move the estimates (Aït-Sahalia 1999, section III.B)


def lr_test(restricted: FitResult, full: FitResult) -> HypothesisTest:
    """The likelihood-ratio test of a model against one that contains it, fitted to the same data.

    If that one adds jumps the statistic has no p-value, for which there is `jump_test`. If it adds a random effect,
    or noise to a state that had none, the p-value allows for the boundary.
    """
    jumps = all(isinstance(result, FitResult) for result in (restricted, full)) and adds_jumps(restricted, full)
    for result in (restricted, full):
        require_converged(result, f" {NOT_CHI_SQUARE}" * jumps)
    if not np.array_equal(restricted._fingerprint, full._fingerprint) or restricted.within != full.within:
        raise InputError("The two fits are of different data, time steps or barriers. Fit both to the same series.")
    if likelihood_rows(restricted) != likelihood_rows(full):
        raise InputError(f"{OTHER_ROWS} For no noise, fit jd.with_noise(model) with the noise fixed at 0.")
    df, statistic = full.n_params - restricted.n_params, 2 * (full.log_likelihood - restricted.log_likelihood)
    if df < 1:
        raise InputError("The restricted fit comes first, and must have fewer free parameters than the full one.")
    if statistic < -SAME_VALUE:
        raise InputError(
            "The restricted fit has the higher likelihood, so the models are not nested or the full fit "
            "stopped at a local optimum. Start it from the restricted estimates."
        )
    if jumps:
        return JumpTest("Likelihood-ratio test", max(statistic, 0.0), df, NOT_CHI_SQUARE)
    nesting = nested_within(restricted, full)
    notes = {
        None: "The models do not appear to be nested, in which case the p-value is not valid.",
        "boundary": "The restriction is on a bound or leaves a parameter undetermined, so the p-value is approximate.",
        "interior": "",
        MIXTURE: "The restriction is on a bound, which the p-value allows for.",
    }
    note = notes[nesting] + (" The fits used different methods." if restricted._requested != full._requested else "")
    return (BoundaryTest if nesting == MIXTURE else HypothesisTest)(
        "Likelihood-ratio test", max(statistic, 0.0), df, note.strip()
    )


@on_host
def score_test(restricted: FitResult, free: Any = None) -> HypothesisTest:
    """The score test of a fit's `fixed` values, or of those named in `free`, without fitting the larger model.

    The information is the outer product of the scores, since away from the optimum the Hessian need
    not be definite. With `covariance="sandwich"` or `"hac"` the statistic is the robust one.
    """
    require_converged(restricted)
    restricted._parameters.layout.require_current()
    names = list(restricted.fixed if free is None else [free] if isinstance(free, str) else free)
    if not names or any(name not in restricted.fixed for name in names) or restricted.within:
        raise InputError("The score test frees parameters that an unconditioned fit held. Fit with fixed={...} first.")
    if adds_jumps(restricted, restricted):
        raise InputError(f"This fit has its jumps switched off. {NOT_CHI_SQUARE}")
    spreads = [name for name in names if name.partition("[")[0] in effect_fields(restricted._parameters)]
    if any(name.startswith("sd_") and not restricted.fixed[name] for name in spreads):
        raise InputError("At a standard deviation of 0 its score is 0 whatever the data. Use lr_test instead.")
    tested = np.isin(restricted._parameters.names, names)
    wider = dataclasses.replace(restricted._parameters, free=restricted._parameters.free | tested)
    with on_cpu():
        at = evaluation_at(likelihood_of(wider, restricted._data, restricted._requested), wider)
    tested, keep = tested[wider.free], ~np.isin(wider.names, restricted.on_bound)[wider.free]
    if (singleton := is_singleton(wider.values[wider.free], at))[tested].any():
        raise InputError(
            "Only one transition informs a freed parameter, so its score has no variance to go by. Use lr_test instead."
        )
    keep &= ~singleton
    if not np.isfinite(at.hessian + at.outer).all() or flat_directions(at.outer, keep)[1].any():
        raise InputError("The freed parameters are not identified at the restricted estimates. Use lr_test instead.")
    information = -at.hessian if restricted.covariance_type in ("sandwich", HAC) else at.outer
    if restricted.lags:
        at = at._replace(
            outer=long_run_covariance(scores_of(restricted, wider), restricted.lags, restricted._data.starts)
        )
    projection = (np.eye(len(keep)) - information @ invert(information, keep & ~tested))[tested]
    score = projection @ at.score
    statistic = score @ np.linalg.solve(projection @ at.outer @ projection.T, score)
    return HypothesisTest("Score test", float(statistic), len(names))


def profile_interval(result: FitResult, name: str, level: float = 0.95) -> tuple[float, float]:
    """The values of a parameter that a likelihood-ratio test does not reject.

    An end is the parameter's bound, which may be infinite, if the data reject nothing on that side.
    It is NaN, with a warning, if the restricted fits fail before the end is found.
    """
    require_converged(result)
    result._parameters.layout.require_current()
    result._free_names([name])
    ends = [_profile_end(result, name, side, critical_value(level)) for side in (-1, 1)]
    if np.isnan(ends).any():
        announce([ConvergenceWarning(f"The profile of {name} could not be followed to an end, which is left NaN.")])
    return ends[0], ends[1]


def _profile_end(result: FitResult, name: str, side: int, target: float) -> float:
    from scipy.optimize import brentq

    parameters, index = result._parameters, result._parameters.names.index(name)
    centre, bound = parameters.values[index], (parameters.upper if side > 0 else parameters.lower)[index]
    if centre == bound:
        return float(bound)
    solved: dict[float, tuple[float, Parameters]] = {centre: (-target, parameters)}

    def excess(value: float) -> float:
        if value not in solved:
            start = solved[min(solved, key=lambda v: abs(v - value))][1].fixing({name: value})
            held, problems = quiet_fit(start, result._data, result._requested, "hessian", result.within)
            drop = max(result.log_likelihood - held.log_likelihood, 0)
            harmless = max(TOTAL_ERROR, (drop - target**2 / 2) / 5)  # well beyond the end, only its side matters
            if any(isinstance(p, TruncationWarning) for p in problems) and held.truncation_error > harmless:
                raise ArithmeticError
            solved[value] = np.sqrt(2 * drop) - target, held._parameters if held.converged else start
        return solved[value][0]

    error = result.with_covariance("hessian").std_errors[name]
    inner, step = centre, target * (error if error > 0 else 1e-3 * max(abs(centre), 1e-3))
    try:
        for _ in range(14):
            outer = inner + side * min(step, 0.8 * abs(bound - inner))
            if excess(outer) > 0:
                return float(brentq(excess, inner, outer, xtol=1e-4 * abs(outer - inner)))
            inner, step = outer, step * 2
    except (ArithmeticError, InputError):
        return np.nan
    return float(bound)


def select_order(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    highest: int = 8,
    form: str = "log",
    time: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> FitResult:
    """`fit` at the first order whose estimates lie within a tenth of a standard error of the last order's.

    This is the rule of Aït-Sahalia (1999), section III.B, continued while the truncation error warrants
    a warning. The result's `method` holds the order chosen.
    """
    require_count("highest", highest, 2, 64)
    (parameters, observed), previous, moves = prepared(model, fixed, data, dt, time, t0, covariates), None, []
    require_seen(parameters.model, "jd.select_order", "Use jd.fit, whose filter chooses its own accuracy.")
    if is_general(parameters.model) and not is_reducible(parameters.model):
        highest = min(highest, highest_order(parameters.model))
    for order in range(1, highest + 1):
        result, problems = quiet_fit(parameters, observed, Expansion(order, form), covariance, None)
        if previous is not None:
            change: pd.Series = (result.params - previous.params).abs() / result.std_errors
            moves.append(f"{change.max():.2g} at order {order}")
            rough = any(isinstance(problem, TruncationWarning) for problem in problems)
            if result.converged and previous.converged and change.max() < _SETTLED and not rough:
                break
        previous, parameters = result, result._parameters if result.converged else parameters
    else:
        problems.append(
            AccuracyWarning(
                f"The estimates had not settled by order {highest}. Use jd.fit, whose default needs no order."
            )
        )
    announce(problems)
    note = f"Order chosen automatically. In standard errors, the estimates moved by {', '.join(moves)}."
    return dataclasses.replace(result, notes=(*result.notes, note), warnings=tuple(map(str, problems)))
