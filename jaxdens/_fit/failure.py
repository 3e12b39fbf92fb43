"""Why a search found no optimum."""

from typing import Any

import numpy as np

from .._io.observations import Transitions
from .._likelihood.sampling import sample_at
from .._likelihood.symptoms import is_memoryless, is_nearly_constant, is_noiseless, lag_one_slope
from .._models.effects import count_effects, effects_of
from .._models.parameters import Parameters
from .._models.signatures import has_jumps, is_general, is_hidden
from .._models.structure import structure_of
from .._solver.status import Status
from .driver import Outcome
from .inputs import Data, bins_of

FLAT = "The Hessian is not negative definite. Start from other values, or fix a parameter."
_AT_A_LIMIT = "The likelihood has no maximum"
_STALLED = "The score is not small"
_TIED = (
    f"{_AT_A_LIMIT}: it rises until one effect is a combination of the others. Fix a correlation that is near 1 or −1 "
    "a little short of that, or use fewer effects."
)
_SINGULAR = 0.01  # an eigenvalue of the effects' correlations, as a correlation of 0.99 gives
_DOMINANT = 0.8  # the share of the squared moves at which one value decides a fit
_VANISHED = 1e-10  # σ² over the data's own variation, at which the drift alone explains them


def failure(outcome: Outcome, parameters: Parameters, data: Data) -> tuple[Status, str]:
    """The status, as far as the data explain it, and its words. An optimum has none."""
    if (status := outcome.status) == Status.OPTIMAL:
        return status, ""
    if status == Status.OUT_OF_STEPS:
        cause = "It reached max_iterations (--max-iterations). Raise that, or go on by fitting from its model."
    elif status == Status.SPIKE:
        cause = _spike(data)
    elif _are_tied(parameters.layout.build(parameters.complete(outcome.state.theta))):
        status, cause = Status.AT_A_LIMIT, _TIED
    elif not is_hidden(parameters.model) and (found := _in_the_data(outcome.state.theta, parameters, data)):
        status, cause = found
    else:
        status = Status.AT_A_LIMIT if status == Status.FLAT and has_jumps(parameters.model) else status
        cause = _cause(status, outcome.state.steps - 1, parameters, data)
    return status, f"The fit did not converge, and its numbers are not estimates. {cause}"


def nearly_constant(data: Any) -> str:
    moves = np.sum(data.x != data.x0, axis=0)
    subject = f"Column {data.columns[np.argmin(moves)]!r}" if data.columns else "The series"
    return (
        f"{subject} is nearly constant: it moves in only {np.min(moves)} of {len(data)} steps, where a "
        "diffusion moves in every one. Check the column and its rounding, or sample less often."
    )


def _are_tied(model: Any) -> bool:
    """Whether some effect is nearly a combination of the others."""
    if not effects_of(model).correlated:
        return False
    matrix = np.eye(count_effects(model))
    matrix[np.triu_indices(len(matrix), 1)] = [getattr(model, name) for name in effects_of(model).correlations]
    return bool(np.linalg.eigvalsh(matrix, "U")[0] < _SINGULAR)


def _spike(data: Any) -> str:
    ties = np.max(np.sum(data.x == data.x0, axis=0))
    return (
        "With jumps the likelihood is unbounded as σ falls to zero about a few equal moves, and no interior optimum "
        f"was found. {f'{ties} of the {len(data)} moves are exactly zero. Sample' if ties else 'Sample'} "
        f"{'less' if ties else 'more'} often, or fix σ or the rate."
    )


def _can_revert(parameters: Parameters, data: Data) -> bool:
    return bool(structure_of(parameters, np.zeros(getattr(data, "z_shape", ()))).active)


def _outlier(data: Data) -> str | None:
    """One value, or one move, that holds nearly all the variation."""
    if not isinstance(data, Transitions) or len(data) < 20:
        return None
    for squares in ((data.x - data.x0).reshape(len(data), -1) ** 2 / data.dt[:, None]).T:
        first = int(np.argmax(squares[:-1] + squares[1:]))
        if squares[first : first + 2].sum() > _DOMINANT * squares.sum():
            row = first + (squares[first] < squares[first + 1] / 4)
            return (
                f"The value at {data.name(row)} lies so far from the one before that it holds nearly all of the "
                "variation, and one such move cannot tell a law. Check it for an error, or mark it missing with NaN."
            )
    return None


def _in_the_data(theta: np.ndarray, parameters: Parameters, data: Data) -> tuple[Status, str] | None:
    slope, memoryless, noiseless, plain = np.nan, False, False, not is_general(parameters.model)
    if isinstance(data, Transitions):
        if cause := nearly_constant(data) if is_nearly_constant(data) else _outlier(data):
            return Status.ODD_DATA, cause
        each = [data.coordinate(k) for k in range(len(data.columns) or 1)]
        slope, noiseless = min(map(lag_one_slope, each)), all(map(is_noiseless, each))
        memoryless = plain and is_memoryless(parameters, data, theta)
    if plain:
        bins = bins_of(data)
        sigma = sample_at(parameters.layout, parameters.complete(theta), bins.level / bins.size)[1]
        noiseless |= np.min(sigma**2 * bins.size / bins.variation.sum() * len(sigma)) < _VANISHED
    if (slope <= 0 or memoryless) and _can_revert(parameters, data):
        return Status.AT_A_LIMIT, (
            f"{_AT_A_LIMIT}: it rises as mean reversion grows without bound. The lag-one slope of the series is "
            f"{slope:.2g}, and that of a diffusion is positive. Pass levels rather than changes, sample more "
            "often, or fix the speed of reversion. Noise in the measurements also lowers the slope: see jd.with_noise."
        )
    if noiseless:
        return Status.ODD_DATA, (
            "The likelihood is unbounded as σ falls to zero, because the drift alone reproduces the series, or a "
            "stretch of it. Check that the values are measured, not computed, interpolated or repeated."
        )
    return None


def _cause(status: Status, steps: int, parameters: Parameters, data: Data) -> str:
    if status == Status.DIVERGED and is_hidden(parameters.model):
        return (
            "The filter's grid stops being accurate where the data lead. Look for extreme estimates, and fix them. "
            "Check too that the law of a reading is valid at every state."
        )
    if status == Status.DIVERGED:
        return "The density stops being accurate where the data lead. Fit the series itself with method=jd.Auto()."
    if has_jumps(parameters.model) and is_hidden(parameters.model):
        return (
            f"{_STALLED if status == Status.STALLED else _AT_A_LIMIT}: the data may hold no jumps, or too few to tell "
            "their law. Compare the fit without them, or fix the law's parameters."
        )
    if has_jumps(parameters.model):
        example = ", such as no mean reversion," * _can_revert(parameters, data)
        return (
            f"{_STALLED if status == Status.STALLED else _AT_A_LIMIT}: the data may hold no jumps, or too few to tell "
            "their law. jd.jump_test answers that, and takes this result. If there are jumps, look for extreme "
            f"estimates{example} and fix them."
        )
    remedy = (
        "limit of the model, such as no mean reversion. Look for extreme estimates, and fix them or change the model."
    )
    return {
        Status.FLAT: FLAT,
        Status.AT_A_LIMIT: f"{_AT_A_LIMIT}: it levels off towards a {remedy}",
        Status.STALLED: f"{_STALLED} after {steps} steps. The likelihood may keep rising towards a {remedy}",
    }[status]
