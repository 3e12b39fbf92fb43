"""Maximum likelihood."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._data.observations import Transitions, transitions
from .._densities.base import Method, require_method
from .._densities.conditioned import Bridge, Killed, Survival
from .._densities.expansion import Expansion, is_separable
from .._densities.kolmogorov import Kolmogorov
from .._errors import AccuracyWarning, DataError, InputError, JaxdensWarning, ModelError
from .._likelihood.bins import Bins, bin_pairs
from .._likelihood.compression import USUAL, Compressed, compress
from .._likelihood.grid import Rows, plain_rows
from .._likelihood.kernel import Shared
from .._likelihood.objective import STRAIN_LIMIT, Evaluation, General, Objective, distributed, plus
from .._likelihood.sharding import Sharded
from .._likelihood.total import require_no_step
from .._models.base import Diffusion
from .._models.domains import barriers
from .._models.parameters import Parameters, parameters_of
from .._numerics.arrays import on_host
from .._solver.newton import Summit, approach, climb, run_up, scaled
from .diagnosis import conclude
from .estimate import announce
from .result import FitResult, require_covariance
from .start import find_starts, match, targets

Data = Transitions | Compressed | Sharded
_WORTH_COMPRESSING = 2048
_NEWTON_LIMIT = 24  # free parameters
_GRIDS = (USUAL, (60, 16), (54, 14))  # each is checked against the next, and fills at most two blocks


def fit(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    method: Method = Expansion(),
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    within: tuple[float | None, float | None] | None = None,
    compression: bool = True,
) -> FitResult:
    """Fit a diffusion by maximum likelihood, given the first observation.

    `model` is a class, for which a start is found, or an instance to start from. `data` is a series,
    a list of independent series, or the result of `compress` or `shard`. `dt` is one number or one
    per transition, and may be left out for dated data. `fixed` holds parameters at given values.
    `covariance` is "hessian", "opg" or "sandwich".

    `within=(a, b)` conditions on the path having stayed between two barriers; either may be None.
    `compression=False` sums long series pair by pair, instead of on a grid that is then checked.
    """
    result, problems = quiet_fit(parameters_of(model, fixed), read(data, dt), method, covariance, within, compression)
    announce(problems)
    return result


def read(data: Any, dt: Any) -> Data:
    if isinstance(data, Compressed | Sharded):
        require_no_step(dt)
        return data
    return transitions(data, dt)


def survey(parameters: Parameters, data: Data) -> tuple[int, Bins]:
    """Check that the data can be fitted, and give their number of transitions and their bins."""
    model, needed = parameters.model, int(parameters.free.sum()) + 1
    if isinstance(data, Transitions):
        data.require_inside(model)
        count, bins = len(data), bin_pairs(data.x, data.x0, data.dt)
    else:
        count, bins = data.n_transitions, data._bins
        if not model.domain.contains(data._extent[1:3]).all():
            raise DataError(
                f"{type(model).__name__} lives on {model.domain}, but the data run from {data._extent[1]:g} "
                f"to {data._extent[2]:g}. Use a model whose domain holds them."
            )
    if count < needed:
        raise DataError(
            f"The series is too short: {needed - 1} parameter(s) need at least {needed} transitions, and it has "
            f"{count}. Use more data, or fix some parameters."
        )
    if not bins.variation.any():
        raise DataError("The series is constant, so it has no volatility to estimate. Check the column and the period.")
    return count, bins


def require_between(data: Transitions, lower: float, upper: float) -> None:
    found = data.first_where(lambda v: (v <= lower) | (v >= upper))
    if found:
        raise DataError(
            f"{found[0]} observation(s) are not strictly between the barriers ({lower:g}, {upper:g}). The first is "
            f"{found[2]:g} at {found[1]}. Move the barriers beyond the data, and check that they share its units."
        )


@on_host
def quiet_fit(
    parameters: Parameters, data: Data, method: Method, covariance: str, within: Any, compression: bool = True
) -> tuple[FitResult, list[JaxdensWarning]]:
    require_method(method)
    require_covariance(covariance, within)
    count, bins = survey(parameters, data)
    notes = list(data.notes) if isinstance(data, Transitions) else []
    if within is not None:
        within = barriers(within, parameters.model.domain)
        if not isinstance(data, Transitions):
            raise InputError("Conditioning needs the series itself, not compressed or sharded data.")
        require_between(data, *within)
        notes.append(f"Conditioned on staying within ({within[0]:g}, {within[1]:g}).")
    small = data if isinstance(data, Compressed) else None
    if isinstance(data, Transitions) and compression and within is None and is_separable(method):
        small = compress(data, domain=parameters.model.domain) if count > _WORTH_COMPRESSING else None

    summit = None
    problems: list[JaxdensWarning] = []
    if small is not None:
        small._require_usable(parameters.model, method)
        summit, gap = _search_compressed(parameters, small, method, bins)
        if gap and isinstance(data, Transitions):
            parameters = parameters.at(summit.theta) if summit and summit.stationary else parameters
            summit = small = None
        elif gap and summit:
            problems.append(AccuracyWarning(f"The compressed grid is too coarse here: {gap}. Fit the series itself."))
    if small is None:
        summit = _search(parameters, data, method, bins, within)
    if summit is None:
        raise ModelError(
            f"No parameter values were found at which {type(parameters.model).__name__} gives the data a finite "
            "likelihood. Check that σ is positive over the data and just beyond, and that the domain is right, "
            "or pass an instance to start from."
        )

    def name(row: int) -> str | None:
        if small is not None:
            if row >= small._whole.shape[1]:
                return None
            row = int(small._whole[3, row])
        if isinstance(data, Transitions):
            return data.name(row) if row < len(data) else None
        return f"transition {row}" if small else None

    fields = dict(n_transitions=count, notes=tuple(notes), _data=data, covariance_type=covariance, within=within)
    return conclude(summit, parameters, method, name, problems, _fingerprint=fingerprint(data), **fields)


def fingerprint(data: Data) -> tuple[float, ...]:
    if isinstance(data, Transitions):
        return float(len(data)), float(data.x.sum()), float(data.x0.sum()), float(data.dt.sum())
    return (*map(float, data._extent), float(data._bins.variation.sum()))


def objective_for(
    parameters: Parameters, data: Data | Rows, method: Method, within: Any, fine: bool = False
) -> Objective:
    if isinstance(data, Sharded):
        return distributed(parameters, data, method)
    rows = data.refined()._rows if isinstance(data, Compressed) else data
    if isinstance(rows, Transitions):
        rows = plain_rows(rows.x, rows.x0, rows.dt)
    if within is not None and isinstance(data, Transitions):
        # The survival probabilities of consecutive steps cancel, leaving one for each whole series.
        first, horizon = data.x0[list(data.starts)], np.add.reduceat(data.dt, data.starts)
        whole = plain_rows(first, first, horizon)
        survival = General(parameters, whole._replace(weights=-whole.weights), Survival(*within))
        if isinstance(method, Kolmogorov):
            return plus(General(parameters, rows, Killed(method, *within)), survival)
        free = objective_for(parameters, rows, method, None, fine)
        return plus(free, General(parameters, rows, Bridge(*within)), survival)
    if isinstance(method, Expansion) and is_separable(method) and 0 < parameters.free.sum() <= _NEWTON_LIMIT:
        return Shared(parameters, rows, method.order, fine)
    return General(parameters, rows, method)


def _starts(parameters: Parameters, bins: Bins) -> Iterator[np.ndarray]:
    if parameters.given or not parameters.free.any():
        yield parameters.values
        if not 0 < parameters.free.sum() <= _NEWTON_LIMIT:
            return
        yield match(parameters, parameters.values[parameters.free][None], targets(bins)[None])[0][0]
    for attempt in range(3):
        yield from find_starts(parameters, bins, attempt)[:2]


def _search(parameters: Parameters, data: Data | Rows, method: Method, bins: Bins, within: Any = None) -> Summit | None:
    """Climb from one start after another, until one ends at an optimum or two end alike."""
    objective = objective_for(parameters, data, method, within)
    best, strained = None, None
    for start in _starts(parameters, bins):
        if isinstance(objective, General) and parameters.free.sum() > _NEWTON_LIMIT:
            start = approach(objective, parameters, start)
            return climb(objective, parameters, start, most_steps=5)
        if isinstance(objective, Shared):
            start = run_up(objective.sketch, parameters, start)
        summit = climb(objective, parameters, start, wary=True)
        if summit is None:
            continue
        if summit.at.strain > STRAIN_LIMIT:
            strained = min(filter(None, (strained, summit)), key=lambda s: s.at.strain)
            continue
        repeated = best is not None and abs(summit.at.value - best.at.value) < 1e-3
        if summit.stationary and summit.standing.definite and summit.at.strain < 0.5:
            if best is None or best.at.strain > 0.5 or summit.at.value > best.at.value - 1e-3:
                best = summit
                break
        if best is None or _rank(summit) > _rank(best):
            best = summit
        if repeated:
            break
    if best is None and strained is not None:
        best = climb(objective, parameters, strained.theta)
    if best and best.at.unresolved > 1e-6 + 1e-10 * bins.size.sum():
        finer = climb(objective_for(parameters, data, method, within, fine=True), parameters, best.theta)
        return finer._replace(fine=True) if finer else best
    return best


def _rank(summit: Summit) -> tuple[bool, float]:
    """A value at the edge of the expansion's reach may be large only because it is wrong."""
    return bool(summit.at.strain < 0.5 or summit.stationary), summit.at.value


def _search_compressed(
    parameters: Parameters, data: Compressed, method: Method, bins: Bins
) -> tuple[Summit | None, str]:
    """The optimum on the coarsest grid that another grid confirms, or else what is off."""
    summit, gap = None, "no optimum was found"
    for shape, check in zip(_GRIDS, _GRIDS[1:]):
        summit = _search(parameters, data._at(shape), method, bins)
        if summit is None:
            continue
        second = objective_for(parameters, data._at(check), method, None, summit.fine)
        other = getattr(second, "sketch", second)(summit.theta)
        gap = _disagreement(summit.at, other, data.n_transitions)
        if not gap:
            break
        parameters = parameters.at(summit.theta) if summit.stationary else parameters
    return summit, gap


def _disagreement(at: Evaluation, other: Evaluation | None, count: int) -> str:
    if other is None:
        return "the likelihood is not finite on a second grid"
    value, pull = abs(at.value - other.value), at.score - other.score
    hessian, scale = scaled(at.hessian, np.ones(len(pull), bool))
    shift = np.sqrt(abs((pull / scale) @ np.linalg.pinv(hessian, 1e-10) @ (pull / scale)))
    if value < 3e-6 + 3e-11 * count and shift < 3e-4:
        return ""
    return f"two grids differ by {value:.1g} in log-likelihood and {shift:.1g} standard errors in the estimates"
