"""`Auto`'s likelihood on the host: at each parameter value, every transition takes the first way that is accurate."""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._densities.auto import Auto, expansion_error
from .._densities.base import Method, density
from .._densities.baselines import ShojiOzaki
from .._densities.exact import Exact
from .._densities.expansion import Expansion, terms_at
from .._densities.table import interpolated_terms
from .._dynamics.generator import Generator
from .._dynamics.window import COARSE
from .._models.base import OnHost
from .._models.domains import Interval
from .._models.laws import exact_law
from .._models.parameters import Layout
from .._models.structure import structure_of
from .kernels import Direct, Kernel, OnPairs
from .long_steps import InFrame, blocks
from .objective import Evaluation, null_tolerance, sum_over, window_tolerance
from .statistics import Statistics, of_pairs, of_series

BUDGET = 3e-3  # the estimated error in the log-likelihood that is allowed to the expansion, and again to the rest
EXPANDED, EXACT, SOLVED = "the expansion", "the exact law", "Kolmogorov's equations"
_SINGLE = 1e-3  # the most that is allowed to one transition
_MESHES = (96, 320)
_SWIFT = 6.0  # standard deviations that the drift covers in a step, from which the frame is tried before the mesh
_LONG = 4096  # transitions, from which tables and grids pay


class Plan(NamedTuple):
    parts: list[tuple[str, int, Statistics]]  # the way, and how many transitions take it
    expanded: np.ndarray  # the rows that the expansion serves
    errors: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Routed:
    """A part of a likelihood. `kernel` is that of the expansion."""

    kernel: Kernel
    pairs: np.ndarray  # x, x0 and dt
    compression: bool = True

    def __call__(self, layout: Layout, theta: np.ndarray, directions: np.ndarray, curvature: bool) -> Evaluation:
        plan, count = self.plan(layout, theta), len(directions)
        square = np.zeros((count, count))
        total = Evaluation(np.float64(0), np.zeros(count), square, square, plan.errors.max(), plan.errors)
        total = total._replace(rounding=plan.errors.sum() / 30, null_sums=np.zeros((0, count + 1)))
        if not np.isfinite(total.last_term):
            return total._replace(value=np.float64(-np.inf))
        evaluate = lambda part: sum_over(layout, part, theta, directions, curvature)
        sums = [evaluate(part) for *_, part in plan.parts]
        if len(plan.expanded):
            sums.append(self._expanded(layout.build(theta).domain, self.pairs[:, plan.expanded], evaluate))
        return total._replace(**{name: sum(getattr(s, name) for s in sums) for name in Evaluation._fields[:4]})

    def _expanded(self, domain: Interval, pairs: np.ndarray, evaluate: Callable[..., Evaluation]) -> Evaluation:
        count = pairs.shape[1]
        if self.compression and count > _LONG and isinstance(self.kernel, OnPairs):
            at = evaluate(of_series(Expansion(), domain, *pairs))
            fine = abs(at.null_sums[:, 0]).sum() < 30 * null_tolerance(count, at.rounding)
            if fine and at.unresolved < 30 * window_tolerance(count, at.rounding):
                return at
        return evaluate(of_pairs(self.kernel, *pairs))

    def ways(self, layout: Layout, theta: np.ndarray) -> dict[str, int]:
        """How many transitions take each way."""
        plan = self.plan(layout, theta)
        counts = collections.Counter({EXPANDED: len(plan.expanded)})
        for way, count, _ in plan.parts:
            counts[way] += count
        return counts

    def plan(self, layout: Layout, theta: np.ndarray) -> Plan:
        host = OnHost(layout.build(theta))
        errors = _expansion_errors(host, self.pairs)
        rows = _worst(errors, np.arange(len(errors)))
        expanded, parts = np.ones(len(errors), bool), []
        if len(rows) and (closed := _closed_form(layout, theta)):
            parts = [(EXACT, len(rows), of_pairs(Direct(closed), *self.pairs[:, rows]))]
            expanded[rows], errors[rows] = False, 0
        elif len(rows) and np.isfinite(host.sample(self.pairs[:2])).all():
            owner = np.full(len(errors), -1)
            offers: list[tuple[np.ndarray, Callable[[np.ndarray], Statistics]]] = []
            for taken, error, statistics in self._offers(layout, theta, host, rows, errors):
                better = error < errors[taken]
                owner[taken[better]], errors[taken[better]] = len(offers), error[better]
                offers.append((taken, statistics))
            kept = [owner[taken] == k for k, (taken, _) in enumerate(offers)]
            parts = [(SOLVED, int(mask.sum()), make(mask)) for mask, (_, make) in zip(kept, offers) if mask.any()]
            expanded = owner < 0
        return Plan(parts, np.flatnonzero(expanded), errors)

    def _offers(
        self, layout: Layout, theta: np.ndarray, host: OnHost, rows: np.ndarray, errors: np.ndarray
    ) -> Iterator:
        """Rows, their errors, and a maker of their statistics. The caller keeps `errors` at the least so far."""
        make = lambda kernel, rows: lambda kept: of_pairs(kernel, *self.pairs[:, rows[kept]])
        if not isinstance(self.kernel, OnPairs):  # too many parameters to differentiate twice in forward mode
            yield (
                rows,
                np.asarray(density(layout.build(theta), *self.pairs[:, rows], Auto()).error),
                make(Direct(Auto()), rows),
            )
            return
        x0, dt, frame = *self.pairs[1:, rows], InFrame(Auto())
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
    return np.sort(order[(np.cumsum(errors[order]) > BUDGET) | (errors[order] > _SINGLE)])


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
