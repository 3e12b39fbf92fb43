"""`Auto`'s likelihood on the host: at each parameter value, every transition takes the first way that is accurate."""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._dynamics.generator import Generator
from .._dynamics.window import COARSE
from .._models.base import Diffusion, OnHost
from .._models.coordinates import ScalarMoves
from .._models.domains import Interval
from .._models.laws import exact_law
from .._models.parameters import Layout, Parameters
from .._models.structure import structure_of
from .._numerics.arrays import Vector
from .._solver.evaluation import Evaluation
from .._solver.loop import State
from .._transitions.auto import Auto, expansion_error
from .._transitions.base import Method, Terms, density
from .._transitions.baselines import ShojiOzaki
from .._transitions.exact import Exact
from .._transitions.expansion import Expansion, terms_at
from .._transitions.table import interpolated_terms
from .base import AbstractLikelihood, Report, Verdict
from .kernels import DirectKernel, Kernel, PairKernel
from .long_steps import FrameKernel, blocks
from .statistics import Statistics, of_pairs, of_series
from .sums import evaluate, null_tolerance, window_tolerance
from .symptoms import is_memoryless, lag_one_slope
from .truncation import ROW_BUDGET, truncation_error, truncation_problems

BUDGET = 3e-3  # the estimated error in the log-likelihood that is allowed to the expansion, and again to the rest
EXPANDED, EXACT, SOLVED = "the expansion", "the exact law", "Kolmogorov's equations"
_MESHES = (96, 320)  # cells: enough for most steps, and for one beside a boundary
_SWIFT = 6.0  # standard deviations that the drift covers in a step, from which the frame is tried before the mesh
_LONG = 4096  # transitions, from which tables and grids pay
_MOST_STEPS = 60  # of an ascent, each of which may solve Kolmogorov's equations


class Routes(NamedTuple):
    parts: list[tuple[str, np.ndarray, Statistics]]  # the way, and the transitions that take it
    expanded: Int[np.ndarray, " expanded"]  # the rows that the expansion serves
    errors: Float[np.ndarray, " rows"]


class Routed(AbstractLikelihood):
    """Its meshes are laid by NumPy, and its kernels serve every model. `kernel` is that of the expansion."""

    moves: ScalarMoves
    kernel: Kernel
    compression: bool
    method, curved, most_curved = Auto(), True, property(lambda self: 0 if self._is_large else math.inf)  # type: ignore[assignment]

    @property
    def _is_large(self) -> bool:
        """Whether it has too many parameters to differentiate twice in forward mode."""
        return not isinstance(self.kernel, PairKernel)

    @functools.cached_property
    def pairs(self) -> np.ndarray:
        return np.array(self.moves[:3])

    @functools.cached_property
    def _slope(self) -> float:
        return lag_one_slope(self.moves)

    def terms(self, model: Diffusion) -> Terms:
        return density(model, *self.pairs, Auto())

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        routes, square = self._routes(parameters.layout, parameters.complete(theta)), np.zeros((len(theta),) * 2)
        counts = collections.Counter({EXPANDED: len(routes.expanded)})
        for way, rows, _ in routes.parts:
            counts[way] += len(rows)
        errors, zero = routes.errors, np.zeros(len(theta))
        total = Evaluation(
            np.float64(-np.inf), zero, square, square, errors.max(), errors, errors.sum() / 30, 0.0, counts
        )
        if not np.isfinite(total.divergence):
            return total
        on = lambda part: evaluate(parameters, part, theta, curvature)
        sums = [on(part) for *_, part in routes.parts]
        if len(routes.expanded):
            sums.append(self._expanded(parameters.model.domain, self.pairs[:, routes.expanded], on))
        if all(part.scores is not None for part in sums):
            total = total._replace(scores=np.zeros((len(errors), len(theta))))
            for rows, part in zip([*(rows for _, rows, _ in routes.parts), routes.expanded], sums):
                total.scores[rows] = part.scores[: len(rows)]  # type: ignore[index]
        return total._replace(**{name: sum(getattr(s, name) for s in sums) for name in Evaluation._fields[:4]})

    def _expanded(self, domain: Interval, pairs: np.ndarray, on: Callable[..., Evaluation]) -> Evaluation:
        count = pairs.shape[1]
        if self.compression and count > _LONG and not self._is_large:
            unresolved, null_sums, _ = (at := on(of_series(Expansion(), domain, *pairs))).record
            fine = abs(null_sums[:, 0]).sum() < 30 * null_tolerance(count, at.rounding)
            if fine and unresolved < 30 * window_tolerance(count, at.rounding):
                return at
        return on(of_pairs(self.kernel, *pairs))

    def verdict(self, parameters: Parameters, state: State) -> Verdict:
        """With no positive slope the likelihood can rise for ever, by less and less."""
        doomed = len(state.theta) and not state.optimal and self._slope <= 0
        hopeless = state.steps > _MOST_STEPS or doomed and is_memoryless(parameters, self.moves, state.theta)
        return Verdict.HOPELESS if state.started and hopeless and not self._is_large else Verdict.CONTINUE

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        at, ways = state.at, ", ".join(f"{count} by {way}" for way, count in state.at.record.items() if count)
        method = Expansion() if at.record[EXPANDED] == len(at.errors) else self.method
        return Report(method, truncation_error(at), truncation_problems(at, self.method._remedy, labels.name), ways)

    def _routes(self, layout: Layout, theta: np.ndarray) -> Routes:
        host = OnHost(layout.build(theta))
        errors = _expansion_errors(host, self.pairs)
        rows = _worst(errors, np.arange(len(errors)))
        expanded, parts = np.ones(len(errors), bool), []
        if len(rows) and (closed := _closed_form(layout, theta)):
            parts = [(EXACT, rows, of_pairs(DirectKernel(closed), *self.pairs[:, rows]))]
            expanded[rows], errors[rows] = False, 0
        elif len(rows) and np.isfinite(np.asarray(host.sample(self.pairs[:2]))).all():
            owner = np.full(len(errors), -1)
            offers: list[tuple[np.ndarray, Callable[[np.ndarray], Statistics]]] = []
            for taken, error, statistics in self._offers(layout, theta, host, rows, errors):
                better = error < errors[taken]
                owner[taken[better]], errors[taken[better]] = len(offers), error[better]
                offers.append((taken, statistics))
            kept = [owner[taken] == k for k, (taken, _) in enumerate(offers)]
            parts = [(SOLVED, taken[mask], make(mask)) for mask, (taken, make) in zip(kept, offers) if mask.any()]
            expanded = owner < 0
        return Routes(parts, np.flatnonzero(expanded), errors)

    def _offers(
        self, layout: Layout, theta: np.ndarray, host: OnHost, rows: np.ndarray, errors: np.ndarray
    ) -> Iterator:
        """Rows, their errors, and a maker of their statistics. The caller keeps `errors` at the least so far."""
        make = lambda kernel, rows: lambda kept: of_pairs(kernel, *self.pairs[:, rows[kept]])
        if self._is_large:
            yield (
                rows,
                np.asarray(density(layout.build(theta), *self.pairs[:, rows], Auto()).error),
                make(DirectKernel(Auto()), rows),
            )
            return
        x0, dt, frame = *self.pairs[1:, rows], FrameKernel(Auto())
        generator = Generator(host, x0, dt.max())
        drift, noise = generator.local(generator.coordinate(x0))
        # Beside a boundary the drift is large too, but not beside the noise's own change.
        swift = (abs(drift) * dt**0.5 > _SWIFT * noise) & (noise * dt**0.5 < 0.5 if any(host.domain._closed) else True)
        # A few other rows take the frame too, which may save compiling the mesh.
        tried = rows if swift.any() and np.sum(~swift) < 64 else rows[swift]
        if len(tried):
            yield tried, frame.errors(layout, theta, self.pairs[:, tried]), make(frame, tried)
            rows = _worst(errors / 3, rows)
        for cells in _MESHES:
            for block in blocks(host, self.pairs, rows, cells) if len(rows) else ():
                yield block.rows, block.error, block.statistics
            rows = _worst(errors / 3, rows)  # these estimates are several times the errors
        if len(rows := np.setdiff1d(rows, tried)):
            yield rows, frame.errors(layout, theta, self.pairs[:, rows]), make(frame, rows)


def _worst(errors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The fewest of the rows without which the others are accurate enough."""
    order = rows[np.argsort(errors[rows])]
    return np.sort(order[(np.cumsum(errors[order]) > BUDGET) | (errors[order] > ROW_BUDGET)])


def _expansion_errors(model: OnHost, pairs: np.ndarray) -> np.ndarray:
    errors, order = np.empty(pairs.shape[1]), np.lexsort((pairs[1], np.round(np.log(pairs[2]))))
    for rows in np.array_split(order, -(-len(order) // _LONG)):
        x, x0, dt = pairs[:, rows]
        terms, unresolved = interpolated_terms(model, x, x0, dt) if len(order) > _LONG else (None, np.inf)
        if not unresolved < BUDGET / 10 / len(order):
            terms, unresolved = terms_at(model, x, x0, dt, 4, COARSE)
        errors[rows] = expansion_error(model, terms, unresolved, x, x0, dt)
    return np.where(np.isnan(errors), np.inf, errors)


def _closed_form(layout: Layout, theta: np.ndarray) -> Method | None:
    """Local linearisation is exact where the domain's coordinate has an affine drift and a constant diffusion."""
    if exact_law(layout.build(theta)) is not None:
        return Exact()
    # It must hold for all parameters, or its derivatives would be wrong.
    return ShojiOzaki() if structure_of(layout.build(theta * np.nan), 0.0).linear else None
