"""The likelihood of a panel, unit by unit, with any random effects integrated out."""

import functools
from collections.abc import Iterator
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.possible import require_possible
from .._dynamics.visibility import visibility_of
from .._errors import AccuracyWarning, ModelError, announce
from .._filters.choice import WHY_NOT_FINITE, suited
from .._filters.methods import GridFilter, Laplace, ParticleFilter, require_filter
from .._filters.resolution import FilterResolution, first_resolution, for_any_values
from .._models.base import Diffusion
from .._models.coordinates import Stacked
from .._models.effects import any_unit, count_effects, effects_from, median_unit, unit_with
from .._models.freshness import model_fingerprint
from .._models.observation import Readings
from .._models.parameters import Parameters, parameters_of, split_values
from .._models.proofs import in_general
from .._models.signatures import name_of
from .._numerics.arrays import Array, Flag, Real, Vector, cast, frozen, is_traced, namespace, product
from .._numerics.context import untraced
from .._solver.evaluation import Evaluation
from .._solver.loop import State
from .._transitions.base import Method, Terms
from .._transitions.euler import Euler
from . import unit_resolution
from .base import HOST, STATIC, AbstractLikelihood, Report, Start, are_usable, summed
from .marginal import Marginal, Modes, Precision, integrated, modes_of, nodes_of, weighted, without_integral
from .panel_report import panel_report
from .starts.panel import panel_starts
from .unit_scores import Solvers, UnitProgram, UnitScores, row_terms
from .units import Block, blocks_of, in_unit_order

_NODES = (1, 3, 5, 7, 11, 17, 25, 41)  # for each effect
_MOST_NODES, _MOST_CHECKED = 2500, 20_000  # for all effects together: in an ascent, and in a check of one
_TRACED = {0: 1, 1: 17, 2: 11, 3: 7, 4: 5}  # nodes, by the number of effects, where they cannot be refined; beyond, 3
_AT_ONCE = 2**17  # pairs of a unit and a node whose scores the host holds
_LOST = 1.0, 1e-3  # the error at which a traced total is not believed, and what each unit adds to that
_SPARE_UNITS = 4  # beyond the number of parameters, without which the units' scores span too few directions


def quadrature_budget(units: int) -> float:
    """For the error in the log-likelihood. It grows so that the time stays linear in the units."""
    return 2e-5 * max(units, 1000)


def are_few(units: int, parameters: int) -> bool:
    return units < parameters + _SPARE_UNITS


class Panel(AbstractLikelihood):
    """Its rows are the units. Its rough Hessian is their scores' outer product, or with no effects that of their rows."""

    blocks: tuple[Block, ...]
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
    def dtype(self) -> Any:
        return self.blocks[0].rows.dt.dtype

    @property
    def jittery(self) -> bool:  # type: ignore[override]
        return isinstance(getattr(self.resolution, "method", None), Laplace | GridFilter)

    @property
    def _precision(self) -> Precision:
        """A stencil is as narrow as the scores' digits allow. Quadrature forgives a mode that Laplace's method does not."""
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

    def _modes(self, parameters: Parameters, whole: Vector, number: int, units: Array, near: Any = None) -> Modes:
        """`near` has other parameters and what was found for them, from which the search begins."""
        xp, shape = namespace(whole), (len(units), self.effects)
        guess, root = xp.zeros(shape, whole.dtype), xp.tile(xp.eye(self.effects, dtype=whole.dtype), (len(units), 1, 1))
        if near:
            own = np.searchsorted(self._numbers, self.blocks[number].numbers[units])
            guess, root = near[1].mode[own] + np.clip(near[1].drift[own] @ (whole - near[0]), -3, 3), near[1].root[own]
        return modes_of(functools.partial(self.scores_at, parameters, whole, number), self._precision, units, guess, root)

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        return np.sort(np.concatenate([block.numbers for block in self.blocks]))

    def marginals(self, parameters: Parameters, whole: Vector, rules: tuple[int, ...], near: Any = None) -> list[Marginal]:
        """By each of these numbers of nodes, about the same modes."""
        parts = []
        for number, units in self._stretches(xp := namespace(whole), max(rules)):
            scorer = functools.partial(self.scores_at, parameters, whole, number, units)
            if not (self.effects and self.nodes):
                parts.append([without_integral(scorer(xp.zeros((len(units), 1, self.effects))))] * len(rules))
                continue
            modes = self._modes(parameters, whole, number, units, near)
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
        rules = (self.nodes, _coarser(self.nodes)) if self.checked and self.effects else (self.nodes,)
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
        """The nodes are held where they are. With so many, their movement changes no derivative beyond their error."""
        panel, model = self if self.checked else self._for_any_values(), cast(model, self.dtype)
        parameters, whole = _all_held(model)
        rules, parts = (panel.nodes, _coarser(panel.nodes)), []
        for number, block in enumerate(self.blocks):

            def one(pair: tuple[Array, Vector], block: Block = block) -> tuple[Real, Real]:
                unit = jax.tree.map(lambda a: jnp.asarray(a)[pair[0]], block)
                log, errors, _ = row_terms(panel.resolution, unit_with(model, effects_from(model, pair[1])), unit.rows)
                return jnp.where(unit.real, log, 0).sum(), jnp.where(unit.real[:, None], errors, 0).sum()

            units, size = np.arange(len(block.real)), self.sizes[number]
            each = lambda *pairs, size=size, one=one: jax.lax.map(jax.checkpoint(one), pairs, batch_size=size)
            if not self.effects:
                parts.append(each(units, jnp.zeros((len(units), 0), self.dtype)))
                continue
            modes = frozen(panel)._modes(parameters, frozen(whole), number, units)
            fine, coarse = (nodes_of(modes, rule) for rule in rules)
            draws = jnp.concatenate([fine, coarse], axis=1)
            logs, errors = (a.reshape(draws.shape[:2]) for a in each(units.repeat(draws.shape[1]), draws.reshape(-1, self.effects)))
            log, shares = weighted(modes, rules[0], fine, logs[:, : fine.shape[1]])
            gap = log - weighted(modes, rules[1], coarse, logs[:, fine.shape[1] :])[0]
            parts.append((log, frozen(abs(gap) + jnp.sum(jnp.where(shares > 0, shares * errors[:, : fine.shape[1]], 0), axis=1))))
        return Terms.of(*in_unit_order(self.blocks, parts))

    def total(self, model: Diffusion, checked: bool = False) -> Real:
        """Where it is traced nothing can be refined or warned of, so a value that errs by over 1 is NaN."""
        if is_traced((model, self)) or not isinstance(model_fingerprint(model), bytes | None):
            terms = self.terms(model)
            return terms.log.sum() * jnp.where(terms.error.sum() < _LOST[0] + _LOST[1] * self.count, 1, np.nan).astype(self.dtype)
        with untraced(), np.errstate(all="ignore"):
            parameters = (parameters := _all_held(model)[0]).at(np.asarray(split_values(model)[1]))
            panel, at = jax.device_get(self).settled(parameters)
            if np.isnan(at.value):
                announce([AccuracyWarning(f"The log-likelihood is NaN. {WHY_NOT_FINITE}")])
            elif np.isfinite(at.value):
                announce([AccuracyWarning(str(problem)) for problem in panel_report(panel, parameters, np.zeros(0), at, ()).problems])
            return jax.device_put(at.value.astype(self.dtype))

    def settled(self, parameters: Parameters) -> tuple["Panel", Evaluation]:
        """At the resolution that suits the given values."""
        at = self.evaluate(parameters, theta := parameters.values[parameters.free])
        finer = self._finer(parameters, theta, at) if np.isfinite(at.value) else None
        return finer.settled(parameters) if finer else (self, at)

    def is_usable(self, model: Diffusion) -> Flag:
        seen = [are_usable(model, block.rows) for block in self.blocks if isinstance(self.resolution, Solvers)]
        return functools.reduce(jnp.logical_and, seen, np.True_)

    def _for_any_values(self) -> "Panel":
        resolution = self.resolution
        if isinstance(resolution, FilterResolution):
            resolution = for_any_values(resolution)
        elif resolution.later:
            resolution = Solvers(resolution.later, resolution.normal)
        return self.replace(resolution=resolution, nodes=_TRACED.get(self.effects, 3), checked=True)

    def begin(self, parameters: Parameters, start: Start | None) -> AbstractLikelihood:
        if start is None:
            return self._for_any_values()
        return self.replace(nodes=self.quadrature(parameters, start.theta)[0])

    def candidates(self, parameters: Parameters) -> Iterator[Start]:
        return panel_starts(parameters, self)

    @functools.cached_property
    def _known(self) -> dict[Any, Any]:
        return {}

    def quadrature(self, parameters: Parameters, theta: np.ndarray) -> tuple[int, float]:
        """The fewest nodes, from these on, that are within the budget or can be afforded, and the error with these.

        A rule's error is its gap to the next, with a margin for that one's own and for gaps that cancel by chance.
        """
        if not self.effects:
            return 1, 0.0
        if (key := theta.tobytes()) not in self._known:
            whole = parameters.complete(theta).astype(self.dtype)
            found = self.marginals(parameters, whole, (1,))[0]  # from no guess, so that another mode would show
            logs = functools.cache(lambda nodes: self.marginals(parameters, whole, (nodes,), (whole, found))[0].log)
            error = lambda *pair: abs((gaps := logs(pair[0]) - logs(pair[1])).sum()) + np.linalg.norm(gaps)
            rules, errors = [n for n in _NODES if n**self.effects <= _MOST_CHECKED], {}
            for k in range(rules.index(self.nodes), len(rules)):
                errors[rules[k]] = float(error(rules[k], rules[k + 1 if k + 1 < len(rules) else k - 1]))
                affordable = k + 1 < len(rules) and rules[k + 1] ** self.effects <= _MOST_NODES
                if not (affordable and errors[rules[k]] > quadrature_budget(self.count)):
                    break
            self._known[key] = max(errors), errors[self.nodes], logs(self.nodes).sum()
        return self._known[key][:2]

    def errors(self, parameters: Parameters, theta: np.ndarray, at: Evaluation) -> tuple[float, Float[np.ndarray, " 4"]]:
        """That of the quadrature, and by cause those of the likelihood given the effects."""
        if (key := (theta.tobytes(), "causes")) not in self._known:
            model = parameters.layout.build(parameters.complete(theta))
            self._known[key] = unit_resolution.causes_in_all(self.resolution, model, self.blocks, at.record)
        error = self.quadrature(parameters, theta)[1]
        return error + (abs(self._known[theta.tobytes()][2] - at.value) if self.effects else 0), self._known[key]

    def _finer(self, parameters: Parameters, theta: np.ndarray, at: Evaluation) -> "Panel | None":
        rows = sum(int(block.real.sum()) for block in self.blocks)
        resolution = unit_resolution.finer_for(self.resolution, self.errors(parameters, theta, at)[1], rows)
        nodes = self.quadrature(parameters, theta)[0]
        return self.replace(resolution=resolution or self.resolution, nodes=nodes) if resolution or nodes > self.nodes else None

    def refine(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        return self._finer(parameters, state.theta, state.at) if state.started else None

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        return panel_report(self, parameters, state.theta, state.at, labels.columns)


def _coarser(nodes: int) -> int:
    return _NODES[max(_NODES.index(nodes) - 1, 0)]


def _all_held(model: Diffusion) -> tuple[Parameters, Vector]:
    """Of a model that may be traced, whose values are then only in the vector."""
    shell, values = split_values(model)
    parameters = parameters_of(jax.tree.map(lambda a: np.nan_to_num(a) if hasattr(a, "dtype") else a, shell))
    return parameters.holding(parameters.names), values
