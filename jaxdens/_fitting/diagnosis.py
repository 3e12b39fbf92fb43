"""From the optimiser's last point to a result that says what is wrong with it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._densities.base import Method
from .._errors import ConvergenceWarning, IdentificationWarning, JaxdensWarning, TruncationWarning
from .._likelihood.objective import STRAIN_LIMIT
from .._models.parameters import Parameters
from .._solver.newton import Summit
from .covariance import covariances, embed
from .result import FitResult

TOTAL_ERROR = 0.1  # in log-likelihood; a likelihood-ratio statistic can be off by twice this
SINGLE_ERROR = 0.01


def identification_problems(on_bound: tuple[str, ...], unidentified: tuple[str, ...]) -> list[JaxdensWarning]:
    problems: list[JaxdensWarning] = []
    if on_bound:
        problems.append(
            IdentificationWarning(
                f"On a bound: {', '.join(on_bound)}. No standard error applies there, and the other errors "
                "treat the value as known. Fix it there, or use a model that allows values beyond the bound."
            )
        )
    if unidentified:
        problems.append(
            IdentificationWarning(
                f"Not identified: {', '.join(unidentified[:12])}. Other values fit the data equally well, so "
                "these have no standard errors. Fix one of them, or use a smaller model."
            )
        )
    return problems


def snap(parameters: Parameters, theta: np.ndarray, on_bound: np.ndarray) -> np.ndarray:
    """Put parameters that are indistinguishable from a bound exactly on it."""
    bounds, values = parameters.bounds, theta[parameters.free]
    nearest = np.where(values - bounds.lower < bounds.upper - values, bounds.lower, bounds.upper)
    return parameters.complete(np.where(on_bound, nearest, values))


def conclude(
    summit: Summit,
    parameters: Parameters,
    method: Method,
    name: Callable[[int], str | None],
    problems: list[JaxdensWarning],
    **fields: Any,
) -> tuple[FitResult, list[JaxdensWarning]]:
    """`name` gives the observation behind a row of the objective, if there is just one."""
    at, position, free = summit.at, summit.standing, parameters.free
    kinds, flat = covariances(at.hessian, at.outer, position.on_bound)
    names = np.array(parameters.names, object)[free]
    on_bound, unidentified = tuple(names[position.on_bound]), tuple(names[flat])
    converged = summit.stationary and bool(position.definite) and not unidentified
    problems = problems + identification_problems(on_bound, unidentified)
    if not converged and not (summit.stationary and unidentified):
        problems.append(ConvergenceWarning(_why_not(summit)))
    error = abs(float(at.errors.sum()))
    named = [(at.errors[i], name(int(i))) for i in np.argsort(-at.errors)[:5]]
    large = [(size, where) for size, where in named if where]
    if error > TOTAL_ERROR or at.strain > STRAIN_LIMIT or (large and large[0][0] > SINGLE_ERROR):
        worst = ", ".join(f"{where} ({size:.2g})" for size, where in large if size > large[0][0] / 20)
        problems.append(
            TruncationWarning(
                f"The density's own error may move the log-likelihood by {error:.2g}"
                f"{f', most of all in the moves ending at {worst}' if worst else ''}. {method._remedy}"
            )
        )
    kinds = {kind: embed(matrix, free) for kind, matrix in kinds.items()}
    result = FitResult(
        converged=converged,
        warnings=tuple(map(str, problems)),
        on_bound=on_bound,
        unidentified=unidentified,
        _parameters=parameters.at(snap(parameters, summit.theta, position.on_bound)),
        _covariance=kinds[fields["covariance_type"]],
        _covariances=kinds,
        log_likelihood=float(at.value),
        method=method,
        truncation_error=error,
        **fields,
    )
    return result, problems


def _why_not(summit: Summit) -> str:
    if summit.at.strain > 0.9 * STRAIN_LIMIT:
        cause = "the expansion stops converging where the data lead. Use method=jd.Kolmogorov() (--method kolmogorov)"
    elif summit.stationary:
        cause = "the Hessian is not negative definite. Start from other values, or fix a parameter"
    else:
        cause = (
            f"the score is not small after {summit.steps} steps. The likelihood may keep rising towards a limit "
            "of the model, such as no mean reversion. Look for extreme estimates, and fix them or change the model"
        )
    return f"The fit did not converge, and its numbers are not estimates: {cause}."
