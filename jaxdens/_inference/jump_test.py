"""The test for jumps, by the parametric bootstrap."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from .._errors import ConvergenceWarning, InputError, announce, require_count
from .._fit.estimate import HypothesisTest
from .._fit.fit import quiet_fit
from .._fit.result import FitResult, require_fit, require_jumps
from .._fit.units import observed
from .._io.observations import Transitions
from .._likelihood.choice import likelihood_for
from .._likelihood.starts.general import on_normal
from .._likelihood.starts.jumps import JumpSearch, of_jumps
from .._models.parameters import Parameters, parameters_of
from .._models.signatures import has_impulse, require_seen
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .._progress import tracked
from .._transitions.auto import Auto
from .._transitions.euler import EulerInCoordinates
from .replicas import replicas

NOT_CHI_SQUARE = (
    "Without jumps the rate is on its bound and the sizes are not identified, so the ratio is not chi-square. "
    "jd.jump_test gives a p-value, by the parametric bootstrap, unless the state is hidden."
)


@dataclasses.dataclass(frozen=True, repr=False)
class JumpTest(HypothesisTest):
    """A likelihood ratio that is not chi-square. `draws` are its values on paths without jumps."""

    draws: tuple[float, ...] = ()

    @property
    def p_value(self) -> float:
        """The statistic's rank among the draws, from the top, as a share. NaN if there are none."""
        return (1 + sum(d >= self.statistic for d in self.draws)) / (1 + len(self.draws)) if self.draws else math.nan

    def __repr__(self) -> str:
        p = f"p = {self.p_value:.4g} from {len(self.draws)} replications" if self.draws else "no p-value"
        return f"{self.name}: statistic = {self.statistic:.4g}, {p}. {self.note}".strip()


@on_host
def jump_test(result: FitResult, replications: int = 99, key: Any = 0, *, progress: bool | None = None) -> JumpTest:
    """Test a model with jumps against the same model without them. A small p-value says that there are jumps.

    `result` is the fit with jumps, which need not have converged: with no jumps it often has not. The diffusion
    is fitted alone, and paths are drawn from it. On those and on the data, one search finds the likelihood ratio of
    an Euler step with jumps to one without. The bootstrap keeps the level right though both are approximations.
    """
    require_fit(result)
    require_jumps(result.model)
    require_seen(result.model, "jump_test", "Compare the fits with and without jumps by AIC or BIC.")
    if has_impulse(result.model):
        raise InputError("jump_test takes no model with an impulse. Compare the fits with and without jumps by AIC.")
    require_count("replications", replications, 1, 10**6)
    result._parameters.layout.require_current()
    data, full = observed(result), result._parameters
    jumping = of_jumps(full, data.moves, len(data))
    if not (full.free & jumping).any():
        raise InputError(
            "Every parameter of the jumps was fixed, so there is nothing to test. Fit again with one free."
        )
    # The estimates may lie on a ridge or a spike, so each search starts afresh.
    full = dataclasses.replace(full, values=np.where(full.free, _hints(full), full.values), given=False)
    null = quiet_fit(_without_jumps(full, jumping), data, Auto(), "hessian", None)[0]
    if not np.isfinite(null.log_likelihood):
        raise InputError(f"The model could not be fitted without its jumps. {' '.join(null.warnings)}")
    ratio = functools.partial(_ratio, full, null._parameters)
    statistic = ratio(data)
    if np.isnan(statistic):
        raise InputError(
            "The likelihood with jumps has no interior optimum on these data, only a spike as σ falls to zero, so "
            "there is no statistic. Sample less often if many moves are zero, or fix σ."
        )
    paths = tracked(replicas(null, data, key, replications), "Testing", progress)
    draws = np.array([np.nan if isinstance(path, str) else ratio(path) for path in paths])
    notes = ["A small p says that the model needs jumps."]
    if failed := int(np.isnan(draws).sum()):
        notes.append(f"{failed} of {replications} replications gave no statistic, and count as above the data's.")
    if not null.converged:
        notes.append(f"The fit without jumps, from which the paths come, has a warning: {null.warnings[0]}")
    announce([ConvergenceWarning(note) for note in notes[1:]])
    df = int((full.free & jumping).sum())
    return JumpTest("Test for jumps", statistic, df, " ".join(notes), tuple(np.nan_to_num(draws, nan=np.inf).tolist()))


def _hints(parameters: Parameters) -> np.ndarray:
    """The values that a fit of the class would start from, or else those inside the bounds nearest the estimates."""
    try:
        fresh = parameters_of(type(parameters.model))
        if fresh.names == parameters.names:
            return fresh.values
    except InputError:  # only an instance can be built
        pass
    inside = (parameters.values > parameters.lower) & (parameters.values < parameters.upper)
    return np.where(
        inside, parameters.values, parameters.complete(parameters.bounds.inside(np.zeros(parameters.free.sum())))
    )


@functools.cache
def _calm_family(family: type) -> type:
    return type(family)(f"{family.__name__}WithoutJumps", (family,), {"jumps": None, "__module__": family.__module__})


def _without_jumps(full: Parameters, jumping: np.ndarray) -> Parameters:
    """The jumps' own parameters stay, and are held. Where they compensate the drift, that takes them up."""
    model = full.model
    calm: Any = object.__new__(_calm_family(type(model)))
    vars(calm).update(vars(model))
    return dataclasses.replace(parameters_of(jax.tree.map(lambda a: a, calm)), free=full.free & ~jumping, given=False)


def _ratio(full: Parameters, null: Parameters, data: Transitions) -> float:
    with on_cpu():
        pairs: Any = likelihood_for(full.model, data.moves, Auto(), full)
        calm = on_normal(null, pairs.by(EulerInCoordinates()), null.values[null.free], 30)
        search = JumpSearch(full, pairs.normal, np.where(null.free, null.complete(calm.theta), full.values))
        best = next(search.optima(), None) if calm.started else None
        if best is None or search.has_collapsed(best.theta):
            return math.nan
    return max(2 * float(best.at.value - calm.at.value), 0.0)
