"""The likelihood of a model with a hidden state, by a filter."""

import functools
from collections.abc import Iterator
from dataclasses import field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._dynamics.possible import require_possible
from .._dynamics.visibility import visibility_of
from .._errors import AccuracyWarning, JaxdensWarning, TruncationWarning, announce
from .._filters.choice import WHY_NOT_FINITE, inaccuracy, refined, suited
from .._filters.guide import is_plain
from .._filters.kalman import Pass
from .._filters.laplace import Approximation
from .._filters.methods import GridFilter, Kalman, Laplace, ParticleFilter, Trajectory, require_filter
from .._filters.particles import STANDARD_ERRORS, Choices, Sampled
from .._filters.resolution import (
    BUDGET,
    FilterResolution,
    finer,
    first_resolution,
    for_any_values,
    in_reserve,
    is_a_trial,
)
from .._filters.running import errors_of, evaluate, padded_for, run
from .._filters.totals import totals
from .._models.base import Diffusion
from .._models.freshness import model_fingerprint
from .._models.observation import Readings
from .._models.parameters import Layout, Parameters
from .._models.signatures import coordinate_names, defines
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, anywhere, is_traced, namespace, product, select
from .._numerics.compiling import quick_jit
from .._numerics.context import untraced
from .._numerics.flow import cond, jvp
from .._numerics.pieces import jit_in_pieces
from .._solver.evaluation import DIVERGENT, Evaluation
from .._solver.loop import State
from .._transitions.auto import Auto
from .._transitions.base import Method, Terms
from .._transitions.euler import Euler
from .base import HOST, STATIC, AbstractLikelihood, Report, Start, Verdict, summed
from .starts.hidden import hidden_starts
from .symptoms import FEWEST, heavy_tails

_DIRECTIONS = 24  # in one call on the host, which bounds its memory
_SHORT = 300  # values, below which Laplace's method takes longer to compile than to run
COARSE = 0.005  # the error of a grid in each row, beyond which it can overstate the likelihood without bound
_LOST = 0.3  # and in all rows together, at which a traced total is not believed
_LOST_SAMPLED = 10.0  # and of particles, at which few of the islands still count
_LOST_KERNEL = 0.02  # likewise the kernel's error in each row: a fifth of that of its rough outline
_AT_THE_START = 3  # times the budget, which a grid may miss before it is climbed at all
_FAR_OFF = 0.05  # unless its error is this share of Newton's decrement: the optimum may then need no finer one
_ROUNDING = 1e-5  # in the value, where a stiff model makes the likeliest path hard to place
_KINDS: dict[type, str] = {
    Kalman: "Kalman, which is exact",
    Trajectory: "Trajectory, since the state has no noise",
    GridFilter: "GridFilter, on {0} nodes",
    Laplace: "Laplace, which is approximate",
    ParticleFilter: "ParticleFilter, with {1} particles",
}


class _Run(NamedTuple):
    causes: Float[Array, " 4"]  # the errors, as `errors_of` has them
    approximation: Any  # Laplace's or the particles', some of whose errors are too dear to find at every evaluation
    linear: Bool[Array, " free"] | None  # under Kalman's filter, the parameters that move no variance
    innovations: Float[Array, "rows column"] | None  # and the prediction errors, over their standard deviations
    anchor: Float[Array, " free"] | None = None  # where any choices that are held were made


class Filtered(AbstractLikelihood):
    """Its rough Hessian is Fisher's information under Kalman's filter, and else the scores' outer product."""

    rows: Readings
    method: Method
    resolution: FilterResolution = field(metadata=STATIC)
    weights: Float[Array, " rows"] | None = None  # 0 on padding
    left_out: int = field(default=0, metadata=HOST)  # rows with no values
    directions: int = field(default=0, metadata=HOST)  # the least number of them in a program
    no_start = f"The likelihood of {{}} is finite at no start that was tried. {WHY_NOT_FINITE}"

    @classmethod
    def of(cls, model: Diffusion, family: Any, rows: Readings, method: Method) -> "Filtered":
        require_filter(method, model)
        visibility = visibility_of(family, rows.z[0]).by_euler(isinstance(method, Euler))
        if visibility.laws:
            require_possible(family, rows)
        chosen, kept, _ = suited(method, model, visibility, rows)
        resolution = first_resolution(chosen, visibility, model, kept, usual=not getattr(family, "given", True))
        resolution = resolution._replace(automatic=isinstance(method, Auto) and isinstance(resolution.method, Laplace))
        return cls(kept, method, resolution, left_out=len(rows.y) - len(kept.y))

    @property
    def _sampled(self) -> bool:
        return isinstance(self.resolution.method, ParticleFilter)

    @property
    def jittery(self) -> bool:  # type: ignore[override]
        return isinstance(self.resolution.method, Laplace | ParticleFilter)

    def _traced(self, model: Diffusion, resolution: FilterResolution, fitting: bool) -> tuple[Vector, Matrix]:
        """Each row's log-density and errors. A total alone, which a sampler repeats, is slower to use its reserve."""
        by = lambda resolution: ((found := evaluate(resolution, model, self.rows))[0].log, found[1])
        first = by(resolution)
        if (reserve := in_reserve(resolution, fitting)) is None:
            return first
        causes, count = first[1].sum(axis=0), len(first[0])
        rough = ~_is_enough(causes, count) if fitting else causes[3] > 10 * BUDGET * count**0.5
        return cond(anywhere(rough), lambda: select(rough, by(reserve), first), lambda: first)

    def terms(self, model: Diffusion) -> Terms:
        return _terms_of(*self._traced(model, for_any_values(self.resolution), True), self._sampled)

    def total(self, model: Diffusion, checked: bool = False) -> Real:
        """Where it is traced little can be refined and nothing warned of, so a value whose grid fails is NaN."""
        if is_traced((model, self.rows)) or not isinstance(model_fingerprint(model), bytes | None):
            log, errors = self._traced(model, self.resolution, False)
            failed = ~(errors[:, :3].sum() < _LOST) | (errors[:, 3].sum() > 1 + _LOST_KERNEL * len(errors))
            failed = ~(errors.sum() < _LOST_SAMPLED) if self._sampled else failed
            return log.sum() * jnp.where(failed, np.nan, 1).astype(errors.dtype)
        with untraced():
            resolution, found, errors = refined(self.resolution, model, self.rows)
            total = jax.device_put(found.log.sum())
        if np.isnan(total):
            mode = " Or else Laplace's method found no likeliest path." * isinstance(resolution.method, Laplace)
            announce([AccuracyWarning(f"The log-likelihood is NaN. {WHY_NOT_FINITE}{mode}")])
        elif np.isfinite(total) and (problem := inaccuracy(resolution.method, errors)):
            announce([AccuracyWarning(problem)])
        return total

    @functools.cached_property
    def _padded(self) -> Readings:
        return padded_for(self.resolution, self.rows)

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        xp, whole, free = namespace(theta), parameters.complete(theta), parameters.free
        directions = (
            np.eye(len(whole), dtype=whole.dtype)[free] if free.any() else np.zeros((1, len(whole)), whole.dtype)
        )
        count, held = len(directions), self._held(parameters, theta)
        size = min(max(count, self.directions), _DIRECTIONS) if xp is np else count
        hasty = isinstance(method := self.resolution.method, Laplace) and self.rows.y.size < _SHORT
        scored = _in_pieces if isinstance(method, GridFilter) else _hastily if hasty else _thoroughly
        given = parameters.layout, self.resolution._replace(orders=1), self._padded if xp is np else self.rows, whole
        calls = [scored(*given, directions[np.arange(k, k + size) % count], held) for k in range(0, count, size)]
        (own, errors, approximation), real = calls[0][1], slice(len(self.rows.y))
        log, *variances, errors = (a[real] for a in (*own, errors))
        scores, *slopes = (xp.concatenate(part)[: len(theta), real] for part in zip(*(call[0] for call in calls)))
        weights = 1 if self.weights is None else self.weights[:, None]
        log, scores, errors = (log[:, None] * weights)[:, 0], scores.T * weights, errors * weights
        hessian = linear = innovations = None
        if slopes:
            variance, linear = xp.where(variances[1] > 0, variances[1], np.inf), ~slopes[1].any(axis=(1, 2))
            parts = xp.hstack([slopes[0] / xp.sqrt(variance) * weights, slopes[1] / variance / 2**0.5 * weights])
            parts = parts.reshape(len(parts), 2 * variance.size)
            hessian, innovations = -product(parts, parts.T), variances[0] / xp.sqrt(variance)
        noise = xp.minimum(errors.sum() / 300, 0.01)  # the nodes and the kernel's hand-over move, unseen by the score
        at = summed(_terms_of(log, errors, self._sampled), scores, hessian, _ROUNDING if self._sampled else noise)
        return at._replace(record=_Run(errors.sum(axis=0), approximation, linear, innovations))

    def _held(self, parameters: Parameters, theta: Vector) -> Any:
        """What the filter is to take as given, and not choose for theta."""
        return None

    def _at(self, resolution: FilterResolution, parameters: Parameters, theta: np.ndarray) -> Self:
        """At this resolution, to climb from theta."""
        return self.replace(resolution=resolution)

    def begin(self, parameters: Parameters, start: Start | None) -> AbstractLikelihood:
        if start:
            return self._at(self.resolution, parameters, start.theta)
        return self.replace(resolution=for_any_values(self.resolution))

    def suffices(self, parameters: Parameters, state: State) -> Flag:
        return state.started & _is_enough(state.at.record.causes, len(self.rows.y))

    def reserve(self, parameters: Parameters) -> AbstractLikelihood | None:
        return (resolution := in_reserve(self.resolution, True)) and self.replace(resolution=resolution)

    def candidates(self, parameters: Parameters) -> Iterator[Start]:
        return hidden_starts(parameters, self)

    @functools.cached_property
    def _known(self) -> dict[bytes, np.ndarray]:
        return {}

    def _causes(self, parameters: Parameters, state: State) -> np.ndarray:
        if (key := state.theta.tobytes()) not in self._known:
            model, (causes, approximation) = (
                parameters.layout.build(parameters.complete(state.theta)),
                state.at.record[:2],
            )
            self._known[key] = totals(self.resolution, model, self.rows, approximation, causes[None])
        return self._known[key]

    def _too_coarse_to_begin(self, state: State) -> FilterResolution | None:
        if not (isinstance(self.resolution.method, GridFilter) and state.started and state.steps == 1):
            return None
        causes = state.at.record.causes
        if state.at.divergence <= DIVERGENT and causes.sum() < _FAR_OFF * state.optimality.decrement:
            return None
        return finer(self.resolution, causes / _AT_THE_START, len(self.rows.y))

    def verdict(self, parameters: Parameters, state: State) -> Verdict:
        return Verdict.OUTGROWN if self._too_coarse_to_begin(state) else Verdict.CONTINUE

    def refine(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        if not state.started:
            return None
        resolution = self._too_coarse_to_begin(state) or finer(
            self.resolution, self._causes(parameters, state), len(self.rows.y)
        )
        later = resolution and self._at(resolution, parameters, state.theta)
        if later and is_a_trial(self.resolution, later.resolution):
            there = state._replace(at=later.evaluate(parameters, state.theta))
            if not np.isfinite(there.at.value + there.at.score.sum()):
                return None
            return later if later._causes(parameters, there).sum() < self._causes(parameters, state).sum() else None
        return later

    def batched(self, parameters: Parameters, rows: int, like: Any) -> AbstractLikelihood | None:
        """The padding is the series again."""
        if like._sampled:
            return None
        places, resolution = np.arange(rows), for_any_values(like.resolution)
        padded, weights = self.rows.take(places % len(self.rows.y)), 1.0 * (places < len(self.rows.y))
        return self.replace(rows=padded, weights=weights, resolution=resolution)

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        resolution, causes = self.resolution, self._causes(parameters, state)
        chosen: Any = (
            resolution.method if resolution.visibility.pins or not isinstance(self.method, Laplace) else self.method
        )
        way = filter_in_words(resolution._replace(method=chosen))
        if isinstance(self.method, Euler):
            chosen, way = self.method, f"{type(chosen).__name__}, on Euler's steps"
        notes = [first_row_note(parameters.model, resolution.visibility, labels.columns)]
        if self._sampled:
            chosen = (
                chosen
                if isinstance(chosen, Euler)
                else ParticleFilter(resolution.particles, resolution.substeps, chosen.seed)
            )
            notes += [f"The log-likelihood's Monte Carlo standard error is {causes[0] / STANDARD_ERRORS:.2g}."]
        notes += filter(None, [state.optimal and heavy_tails(self._innovations(parameters, state), labels.columns)])
        notes += [f"{self.left_out} row(s) with no values are left out, and steps span them."] * bool(self.left_out)
        notes += [f"Filter: {way}."] * (not (automatic := isinstance(self.method, Auto)))
        problems: list[JaxdensWarning] = [
            TruncationWarning(text) for text in [inaccuracy(resolution.method, causes)] if text
        ]
        return Report(chosen, float(causes.sum()), problems, way * automatic, tuple(notes))

    def _innovations(self, parameters: Parameters, state: State) -> np.ndarray:
        """Those of the columns with normal noise, where Kalman's filter sees the state, or its extension does."""
        visibility, rows, found = self.resolution.visibility, self.rows, state.at.record.innovations
        noisy = ~np.array(visibility.exact) & (np.array(visibility.sources) >= 0 if found is None else True)
        if not (is_plain(visibility) and noisy.any() and np.isfinite(rows.y).sum(axis=0).max() >= FEWEST):
            return np.zeros((0, 0))
        if found is None:  # by the program that looked for starts
            extended = self._at(FilterResolution(None, visibility), parameters, state.theta)
            found = extended.evaluate(parameters, state.theta).record.innovations
        return np.where(noisy & np.isfinite(rows.y) & ~rows.first[:, None], found, np.nan)


def _terms_of(log: Vector, errors: Float[Array, "rows 4"], sampled: bool = False) -> Terms:
    """Neither the kernel's error nor chance is a breakdown. Blank rows, which pad a sample, must not thin the rest."""
    xp = namespace(log)
    usual = errors[:, :3].sum() / xp.maximum(xp.sum(log != 0, dtype=log.dtype), 1)
    return Terms.of(log, errors.sum(axis=1), xp.broadcast_to(usual / COARSE * (not sampled), len(log)))


def _is_enough(causes: Float[Array, " 4"], count: int) -> Flag:
    """For a trace, whose reserve is dear."""
    return (causes[:3].sum() < 3 * BUDGET * max(1, count / 1000)) & (causes[3] < BUDGET * count**0.5)


def filter_in_words(resolution: FilterResolution) -> str:
    way = _KINDS[type(resolution.method)].format(resolution.mesh.nodes, resolution.particles)
    way += f" and {resolution.substeps} sub-steps" * (resolution.substeps > 1)
    return way + ", on semiclassical steps" * resolution.rays


def first_row_note(model: Any, visibility: Any, columns: tuple[str, ...]) -> str:
    if defines(model, "initial"):
        return "The state starts from the model's initial law."
    names = ", ".join(columns[c] if columns else coordinate_names(model)[k] for k, c in visibility.conditioned)
    given = [f"The likelihood is given the first reading of {names}."] * bool(names)
    return " ".join(
        given + [f"The {'rest' if names else 'state'} starts from its stationary law."] * bool(visibility.settled)
    )


def _scored(
    layout: Layout, resolution: FilterResolution, rows: Readings, theta: Vector, directions: Matrix, held: Any
) -> Any:
    """The slopes of each row's log-density, and under Kalman's filter of its innovations and their variances."""

    def parts(theta: Vector) -> tuple[list[Array], Any]:
        given = held if held is None or isinstance(held, Choices) else layout.build(held)
        found = run(resolution, model := layout.build(theta), rows, None, given)
        own = [found.log, *((found.innovations, found.variances) if isinstance(found, Pass) else ())]
        kept = found._replace(u=None, weights=None, jumped=None) if isinstance(found, Sampled) else None
        return own, (
            own,
            errors_of(resolution, model, rows, found),
            found if isinstance(found, Approximation) else kept,
        )

    return jax.vmap(lambda direction: jvp(parts, (theta,), (direction,), has_aux=True)[1:], out_axes=(0, None))(
        directions
    )


_hastily, _thoroughly = (quick_jit(_scored, optimised, static_argnums=(0, 1)) for optimised in (False, True))
_in_pieces = jit_in_pieces(_scored, static_argnums=(0, 1))
