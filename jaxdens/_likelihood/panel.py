"""The likelihood of a panel, unit by unit, with any random effects integrated out."""

import functools
from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.possible import require_possible
from .._dynamics.visibility import visibility_of
from .._errors import AccuracyWarning, ModelError, announce
from .._filters.choice import WHY_NOT_FINITE, suited
from .._filters.methods import GridFilter, Laplace, ParticleFilter, require_filter
from .._filters.resolution import FilterResolution, first_resolution, for_any_values
from .._models.base import Diffusion
from .._models.coordinates import Stacked
from .._models.effects import any_unit, count_effects, median_unit
from .._models.freshness import model_fingerprint
from .._models.observation import Readings
from .._models.parameters import Parameters
from .._models.proofs import in_general
from .._models.signatures import name_of
from .._numerics.arrays import Array, Flag, Real, Vector, cast, is_traced, namespace, product
from .._numerics.context import untraced
from .._solver.evaluation import Evaluation
from .._solver.loop import State
from .._transitions.base import Method, Terms
from .._transitions.euler import Euler
from . import unit_resolution
from .base import HOST, STATIC, AbstractLikelihood, Report, Start, are_usable, summed
from .marginal import Marginal, Modes, Precision, integrated, modes_of, nodes_of, without_integral
from .panel_nodes import coarser, enough_nodes, traced_nodes
from .panel_report import panel_report
from .panel_terms import all_held, block_terms
from .starts.panel import panel_starts
from .unit_scores import Solvers, UnitProgram, UnitScores
from .units import UnitBlock, blocks_of, in_unit_order

_AT_ONCE = 2**17  # pairs of a unit and a node whose scores the host holds
_LOST = 1.0, 1e-3  # the error at which a traced total is not believed, and what each unit adds to that
_SPARE_UNITS = 4  # beyond the number of parameters, without which the units' scores span too few directions


def are_few(units: int, parameters: int) -> bool:
    return units < parameters + _SPARE_UNITS


class Panel(AbstractLikelihood):
    """Its rows are the units. Its rough Hessian is their scores' outer product, or with no effects their rows'."""

    blocks: tuple[UnitBlock, ...]
    method: Method
    resolution: FilterResolution | Solvers = field(metadata=STATIC)
    sizes: tuple[int, ...] = field(metadata=STATIC)  # for each block, the evaluations in one call
    effects: int = field(metadata=STATIC)
    nodes: int = field(default=1, metadata=STATIC)  # for each effect. With none, every unit is the median one
    checked: bool = field(default=False, metadata=STATIC)  # whether each evaluation estimates the quadrature's error
    rough_modes: bool = field(default=False, metadata=STATIC)  # which are enough in a search for a start
    sharded: bool = field(default=False, metadata=STATIC)  # over this process's devices
    data: Readings | Stacked | None = field(default=None, metadata=HOST)  # with the units on end
    no_start = f"The likelihood of {{}} is finite at no start that was tried. {WHY_NOT_FINITE}"

    @classmethod
    def of(cls, model: Diffusion, family: Any, data: Readings | Stacked, method: Method) -> "Panel":
        fitting, effects = isinstance(family, Parameters), count_effects(model)
        unit, general = median_unit(model), any_unit(in_general(family) if fitting else family)
        resolution: FilterResolution | Solvers
        rows: Any
        if isinstance(data, Stacked):
            resolution, (rows, first) = unit_resolution.first_solvers(unit, general, data.moves, method), data
        else:
            require_filter(method, model)
            if (visibility := visibility_of(general, data.z[0]).by_euler(isinstance(method, Euler))).laws:
                require_possible(general, data)
            chosen, rows, _ = suited(method, unit, visibility, data)
            if isinstance(chosen, ParticleFilter):
                raise ModelError(
                    f"Particles cannot serve the units of {name_of(model)} one by one, as random effects, clustered "
                    "errors and an initial law that reads t or z need. Use another filter, or a model that has one."
                )
            resolution, data, first = first_resolution(chosen, visibility, unit, rows, usual=True), rows, rows.first
            resolution = unit_resolution.for_longest_step(resolution, rows)
        blocks = blocks_of(rows, np.asarray(first))
        sizes = tuple(unit_resolution.call_size(resolution, block, effects) for block in blocks)
        return cls(blocks, method, resolution, sizes, effects, sharded=fitting, data=data)

    @property
    def count(self) -> int:
        return sum(len(block.real) for block in self.blocks)

    @property
    def rows(self) -> int:
        return sum(int(block.real.sum()) for block in self.blocks)

    @property
    def dtype(self) -> Any:
        return self.blocks[0].rows.dt.dtype

    @property
    def jittery(self) -> bool:  # type: ignore[override]
        if isinstance(self.resolution, Solvers):  # a row passes from one to the next as the parameters move
            return len(self.resolution.used) > 1
        return isinstance(self.resolution.method, Laplace | GridFilter)

    @property
    def _precision(self) -> Precision:
        """A stencil is as narrow as the scores' digits allow. Quadrature forgives a rougher mode."""
        if self.jittery or self.dtype != np.float64:
            return Precision(0.3, 1e-5)
        return Precision(0.01, 1e-4 if self.rough_modes else 1e-14 if self.nodes == 1 else 1e-9)

    def scores_at(self, parameters: Parameters, whole: Vector, number: int, units: Array, draws: Array) -> UnitScores:
        """Of some units in one block."""
        program = UnitProgram.of(parameters, self.resolution, self.sharded)
        return program(whole, self.blocks[number], units, draws, self.sizes[number])

    def _stretches(self, xp: Any, nodes: int) -> Iterator[tuple[int, np.ndarray]]:
        for number, block in enumerate(self.blocks):
            size = max(_AT_ONCE // nodes**self.effects, 1) if xp is np and nodes else len(block.real)
            yield from ((number, np.arange(k, min(k + size, len(block.real)))) for k in range(0, len(block.real), size))

    def modes(self, parameters: Parameters, whole: Vector, number: int, units: Array, near: Any = None) -> Modes:
        """`near` has other parameters and what was found for them, from which the search begins."""
        xp, shape = namespace(whole), (len(units), self.effects)
        guess, root = xp.zeros(shape, whole.dtype), xp.tile(xp.eye(self.effects, dtype=whole.dtype), (len(units), 1, 1))
        if near:
            own = np.searchsorted(self._numbers, self.blocks[number].numbers[units])
            guess, root = near[1].mode[own] + np.clip(near[1].drift[own] @ (whole - near[0]), -3, 3), near[1].root[own]
        return modes_of(
            functools.partial(self.scores_at, parameters, whole, number), self._precision, units, guess, root
        )

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        return np.sort(np.concatenate([block.numbers for block in self.blocks]))

    def marginals(
        self, parameters: Parameters, whole: Vector, rules: tuple[int, ...], near: Any = None
    ) -> list[Marginal]:
        """By each of these numbers of nodes, about the same modes."""
        parts = []
        for number, units in self._stretches(xp := namespace(whole), max(rules)):
            scorer = functools.partial(self.scores_at, parameters, whole, number, units)
            if not (self.effects and self.nodes):
                parts.append([without_integral(scorer(xp.zeros((len(units), 1, self.effects))))] * len(rules))
                continue
            modes = self.modes(parameters, whole, number, units, near)
            nodes = [nodes_of(modes, each) for each in rules]
            at = UnitScores(*(a[:, :1] for a in modes.at)) if rules == (1,) else scorer(xp.concatenate(nodes, axis=1))
            ends = np.cumsum([each.shape[1] for each in nodes])[:-1]
            each = zip(rules, *(xp.split(a, ends, axis=1) for a in at))
            parts.append([integrated(modes, rule, UnitScores(*own)) for rule, *own in each])
        return in_unit_order(self.blocks, parts)

    @functools.cached_property
    def _best(self) -> dict[str, Any]:
        return {}

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        xp, whole, free = namespace(theta), parameters.complete(theta).astype(self.dtype), parameters.free
        rules = (self.nodes, coarser(self.nodes)) if self.checked and self.effects else (self.nodes,)
        found, *coarse = self.marginals(parameters, whole, rules, self._best.get("near") if xp is np else None)
        if xp is np and np.isfinite(found.drift).all() and found.log.sum() > self._best.get("value", -np.inf):
            self._best.update(value=found.log.sum(), near=(whole, found))
        errors, divergence = found.causes.sum(axis=1), unit_resolution.divergence(found.causes, self.blocks)
        terms = Terms.of(found.log, errors + sum(abs(each.log - found.log) for each in coarse), divergence + 0 * errors)
        noise = xp.minimum(errors.sum() / 100, 0.01) + self._precision.decrement**0.5 / 10 * bool(self.effects)
        at = summed(terms, found.score[:, free], None, noise)._replace(record=found)
        varied = np.eye(len(whole), dtype=whole.dtype)[list(UnitProgram.of(parameters, self.resolution, False).varied)]
        outer, fisher = (product(varied[:, free].T, product(a, varied[:, free])) for a in found.information.sum(axis=0))
        if not (self.effects and self.nodes):
            return at._replace(outer=outer, hessian=-fisher)
        if are_few(self.count, len(theta)):  # the rows then tell which parameters are identified
            filled = at.outer + outer / found.log.size + xp.diag(xp.diagonal(at.outer)) * (xp.diagonal(outer) == 0)
            return at._replace(outer=filled, hessian=-at.outer - xp.diag(xp.diagonal(at.outer)))
        return at

    def terms(self, model: Diffusion) -> Terms:
        panel, model = self if self.checked else self._for_any_values(), cast(model, self.dtype)
        return Terms.of(*in_unit_order(self.blocks, [block_terms(panel, model, k) for k in range(len(self.blocks))]))

    def total(self, model: Diffusion, checked: bool = False) -> Real:
        """Where it is traced nothing can be refined or warned of, so a value that errs by over 1 is NaN."""
        if is_traced((model, self)) or not isinstance(model_fingerprint(model), bytes | None):
            believed = (terms := self.terms(model)).error.sum() < _LOST[0] + _LOST[1] * self.count
            return terms.log.sum() * jnp.where(believed, 1, np.nan).astype(self.dtype)
        with untraced(), np.errstate(all="ignore"):
            parameters, values = all_held(model)
            panel, at = jax.device_get(self).settled(parameters := parameters.at(np.asarray(values)))
            if np.isnan(at.value):
                announce([AccuracyWarning(f"The log-likelihood is NaN. {WHY_NOT_FINITE}")])
            elif np.isfinite(at.value):
                problems = panel_report(panel, parameters, np.zeros(0), at, ()).problems
                announce([AccuracyWarning(str(problem)) for problem in problems])
            return jax.device_put(at.value.astype(self.dtype))

    def settled(self, parameters: Parameters) -> tuple["Panel", Evaluation]:
        """At the resolution that suits the given values."""
        at = self.evaluate(parameters, theta := parameters.values[parameters.free])
        finer = self._finer(parameters, theta, at) if np.isfinite(at.value) else None
        return finer.settled(parameters) if finer else (self, at)

    def is_usable(self, model: Diffusion) -> Flag:
        seen = [are_usable(model, block.rows) for block in self.blocks if isinstance(self.resolution, Solvers)]
        return jnp.array([True, *seen]).all()

    def _for_any_values(self) -> "Panel":
        resolution = self.resolution
        if isinstance(resolution, FilterResolution):
            resolution = for_any_values(resolution)
        elif resolution.later:
            resolution = Solvers(resolution.later, resolution.normal)
        return self.replace(resolution=resolution, nodes=traced_nodes(self.effects), checked=True)

    def begin(self, parameters: Parameters, start: Start | None) -> AbstractLikelihood:
        if start is None:
            return self._for_any_values()
        return self.replace(nodes=self._quadrature(parameters, start.theta)[0]) if self.effects else self

    def candidates(self, parameters: Parameters) -> Iterator[Start]:
        return panel_starts(parameters, self)

    @functools.cached_property
    def _known(self) -> dict[Any, Any]:
        return {}

    def _quadrature(self, parameters: Parameters, theta: np.ndarray) -> tuple[int, float, float]:
        """As `enough_nodes`. The search for the modes begins afresh, so that another would show."""
        if (key := theta.tobytes()) not in self._known:
            whole = parameters.complete(theta).astype(self.dtype)
            near = whole, self.marginals(parameters, whole, (1,))[0]
            logs = lambda nodes: (self.marginals(parameters, whole, (nodes,), near)[0] if nodes > 1 else near[1]).log
            self._known[key] = enough_nodes(logs, self.nodes, self.effects)
        return self._known[key]

    def errors(self, parameters: Parameters, theta: np.ndarray, at: Evaluation) -> tuple[float, Vector]:
        """That of the quadrature, and by cause those of the likelihood given the effects."""
        if (key := (theta.tobytes(), "causes")) not in self._known:
            model = parameters.layout.build(parameters.complete(theta))
            self._known[key] = unit_resolution.causes_in_all(self.resolution, model, self.blocks, at.record)
        _, error, value = self._quadrature(parameters, theta) if self.effects else (1, 0, at.value)
        return error + abs(value - at.value), self._known[key]

    def _finer(self, parameters: Parameters, theta: np.ndarray, at: Evaluation) -> "Panel | None":
        nodes = self._quadrature(parameters, theta)[0] if self.effects else 1
        causes = self.errors(parameters, theta, at)[1]
        resolution = unit_resolution.finer_for(self.resolution, causes, self.rows, nodes**self.effects)
        if not resolution:
            return self.replace(nodes=nodes) if nodes > self.nodes else None
        sizes = tuple(unit_resolution.call_size(resolution, block, self.effects) for block in self.blocks)
        return self.replace(resolution=resolution, nodes=nodes, sizes=sizes)

    def refine(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        return self._finer(parameters, state.theta, state.at) if state.started else None

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        return panel_report(self, parameters, state.theta, state.at, labels.columns)
