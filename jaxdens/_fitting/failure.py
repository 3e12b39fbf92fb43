"""Why a search found no optimum."""

from typing import Any

import numpy as np

from .._data.observations import Transitions
from .._likelihood.objective import DIVERGENT
from .._likelihood.sampling import sample_at
from .._models.parameters import Parameters
from .._models.signatures import has_jumps, is_general, is_hidden
from .._models.structure import structure_of
from .._solver.loop import State
from .._solver.optimality import is_on_ridge
from .inputs import Data, bins_of
from .jump_start import has_collapsed

AT_A_LIMIT = "The likelihood has no maximum"
FLAT = "The Hessian is not negative definite. Start from other values, or fix a parameter."
STALLED = "The score is not small"
_FORGOTTEN = 9.0  # mean reversion times the shortest step, beyond which one value says nothing of the next
_DOMINANT = 0.8  # the share of the squared moves at which one value decides a fit


def lag_one_slope(data: Data) -> float:
    """Over the shorter steps, where they differ."""
    if not isinstance(data, Transitions):
        return np.nan
    short = slice(None) if data.evenly_spaced else data.dt <= np.median(data.dt)
    level = data.x0[short] - data.x0[short].mean()
    return float(level @ (data.x[short] - data.x0[short].mean()) / (level @ level))


def is_nearly_constant(data: Data) -> bool:
    return isinstance(data, Transitions) and np.min(np.sum(data.x != data.x0, axis=0)) < len(data) / 10


def nearly_constant(data: Any) -> str:
    moves = np.sum(data.x != data.x0, axis=0)
    subject = f"Column {data.columns[np.argmin(moves)]!r}" if data.columns else "The series"
    return (
        f"{subject} is nearly constant: it moves in only {np.min(moves)} of {len(data)} steps, where a "
        "diffusion moves in every one. Check the column and its rounding, or sample less often."
    )


def is_noiseless(data: Data) -> bool:
    """Whether the values lie on a smooth curve, to rounding error."""
    if not isinstance(data, Transitions) or len(data) < 12 or not data.evenly_spaced:
        return False
    return bool(np.median(abs(np.diff(data.x, 8))) < 1e-10 * np.median(abs(data.x - data.x0)))


def is_memoryless(parameters: Parameters, data: Data, theta: np.ndarray) -> bool:
    """Whether the free values `theta` make consecutive observations all but independent."""
    if not isinstance(data, Transitions):
        return False
    x = np.quantile(data.x0[:: -(-len(data) // 4096)], np.linspace(0.1, 0.9, 9))
    x = x if np.ptp(x) else np.linspace(data.x0.min(), data.x0.max(), 9)
    drift = sample_at(parameters.layout, parameters.complete(theta), x)[0]
    return bool(np.ptp(x) and -np.polyfit(x - x.mean(), drift, 1)[0] * data.dt.min() > _FORGOTTEN)


def failure(state: State, parameters: Parameters, data: Data) -> str | None:
    """None if the state is an optimum."""
    if (
        not (cause := _spike(state, parameters, data))
        and state.optimal
        and not is_on_ridge(state.theta, state.at, state.optimality)
    ):
        return None
    return f"The fit did not converge, and its numbers are not estimates. {cause or _cause(state, parameters, data)}"


def _spike(state: State, parameters: Parameters, data: Any) -> str | None:
    if not (has_jumps(parameters.model) and len(state.theta) and has_collapsed(parameters, state.theta, data.moves)):
        return None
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


def _in_the_data(state: State, parameters: Parameters, data: Data) -> str | None:
    if is_nearly_constant(data):
        return nearly_constant(data)
    if isinstance(data, Transitions) and is_general(parameters.model):
        each = [data.coordinate(k) for k in range(len(data.columns) or 1)]
        slope, memoryless, noiseless = min(map(lag_one_slope, each)), False, all(map(is_noiseless, each))
    else:
        bins = bins_of(data)
        sigma = sample_at(parameters.layout, parameters.complete(state.theta), bins.level / bins.size)[1]
        slope, memoryless = lag_one_slope(data), is_memoryless(parameters, data, state.theta)
        noiseless = is_noiseless(data) or np.min(sigma**2 * bins.size / bins.variation.sum() * len(sigma)) < 1e-10
    if outlier := _outlier(data):
        return outlier
    if (slope <= 0 or memoryless) and _can_revert(parameters, data):
        return (
            f"{AT_A_LIMIT}: it rises as mean reversion grows without bound. The lag-one slope of the series is "
            f"{slope:.2g}, and that of a diffusion is positive. Pass levels rather than changes, sample more "
            "often, or fix the speed of reversion. Noise in the measurements also lowers the slope: see jd.with_noise."
        )
    if noiseless:
        return (
            "The likelihood is unbounded as σ falls to zero, because the drift alone reproduces the series, or a "
            "stretch of it. Check that the values are measured, not computed, interpolated or repeated."
        )
    return None


def _cause(state: State, parameters: Parameters, data: Data) -> str:
    hidden = is_hidden(parameters.model)
    if not hidden and (cause := _in_the_data(state, parameters, data)):
        return cause
    if hidden and state.at.last_term > 0.9 * DIVERGENT:
        return "The filter's grid stops being accurate where the data lead. Look for extreme estimates, and fix them."
    if state.at.last_term > 0.9 * DIVERGENT:
        return "The density stops being accurate where the data lead. Fit the series itself with method=jd.Auto()."
    if has_jumps(parameters.model):
        example = ", such as no mean reversion," * _can_revert(parameters, data)
        return (
            f"{AT_A_LIMIT if state.optimality.decrement < 0.05 or state.idle else STALLED}: the data may hold no "
            "jumps, or too few to tell their law. jd.jump_test answers that, and takes this result. If there are "
            f"jumps, look for extreme estimates{example} and fix them."
        )
    if state.stationary and not state.optimal:
        return FLAT
    if state.optimality.decrement < 0.05 or state.idle:
        return (
            f"{AT_A_LIMIT}: it levels off towards a limit of the model, such as no mean reversion. Look for extreme "
            "estimates, and fix them or change the model."
        )
    return (
        f"{STALLED} after {state.steps - 1} steps. The likelihood may keep rising towards a limit of the "
        "model, such as no mean reversion. Look for extreme estimates, and fix them or change the model."
    )
