"""The law of one column, for each of several rows, in the three forms in which solvers give it. All are on the host.

Each has `answers(asked, y)`. Where the value y is NaN, so are its transform and CRPS.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._models.domains import Interval
from .._numerics.chebyshev import gauss_rule
from .._numerics.mesh import STENCIL, stencil

Rows = Float[np.ndarray, "rows k"]
Pair = tuple[Rows, Rows]  # values, and their estimated errors
_GAUSS, _NEWTON = gauss_rule(4), 3  # in a cell, to the order of the stencil; and steps from a straight line's root
_BATCHES = 16  # of draws, whose scatter gives a standard error
_AT_ONCE = 1024  # rows whose tails are held together
_NORMAL_REACH = 12.0  # standard deviations, beyond which not even a lognormal mean has any weight


class Asked(NamedTuple):
    """What is wanted of each law, in the order of the answers."""

    quantiles: Float[np.ndarray, " probability"]
    shortfalls: Float[np.ndarray, " probability"] = np.zeros(0)  # the mean below the quantile at each of these
    mean: bool = False
    scored: bool = False  # whether there is a value, with its probability integral transform and CRPS to find

    @property
    def size(self) -> int:
        return len(self.quantiles) + len(self.shortfalls) + self.mean + 2 * self.scored


class Answers(NamedTuple):
    values: Float[np.ndarray, "rows answer *column"]
    errors: Float[np.ndarray, "rows answer *column"]
    doubts: Float[np.ndarray, "rows answer *column"]  # the same in normal scores or spreads; -1 for a standard error

    @classmethod
    def blank(cls, *shape: int) -> "Answers":
        return cls(np.full(shape, np.nan), np.full(shape, np.inf), np.full(shape, np.inf))

    @classmethod
    def by_column(cls, columns: list["Answers"]) -> "Answers":
        return cls(*(np.stack(parts, axis=-1) for parts in zip(*columns)))

    @classmethod
    def on_end(cls, parts: list["Answers"]) -> "Answers":
        return cls(*map(np.concatenate, zip(*parts)))

    def improve(self, rows: np.ndarray, other: "Answers") -> None:
        better = other.doubts < self.doubts[rows]
        for own, new in zip(self, other):
            own[rows] = np.where(better, new, own[rows])

    def unsettled(self, tolerance: float | np.ndarray) -> np.ndarray:
        return np.flatnonzero(~(self.doubts < tolerance).reshape(len(self.doubts), -1).all(axis=1))


def failed_beyond(doubts: np.ndarray, tolerance: float) -> np.ndarray:
    return np.where(doubts < tolerance, doubts, np.inf)


class Placement(NamedTuple):
    """The state at a node s: from x0 its coordinate moves by centre + scale f(first + s length). Each is a column."""

    domain: Interval
    x0: Rows
    centre: Rows
    scale: Rows
    first: Rows | float = 0.0
    length: Rows | float = 1.0
    curved: bool = False  # whether f is sinh, or else the identity

    def take(self, rows: slice) -> "Placement":
        return Placement._make(a[rows] if getattr(a, "ndim", 0) else a for a in self)  # type: ignore[index]

    def move(self, s: np.ndarray) -> Rows:
        along = self.first + s * self.length
        return self.centre + self.scale * (np.sinh(along) if self.curved else along)

    def state(self, s: np.ndarray) -> Rows:
        return self.domain._shift(self.x0, self.move(s))

    def slope(self, s: np.ndarray) -> Rows:
        bend = np.cosh(self.first + s * self.length) if self.curved else 1
        return self.domain._stretch(self.state(s)) * self.scale * self.length * bend

    def node(self, x: Rows) -> Rows:
        beyond = np.where(x <= self.domain.lower, -np.inf, np.where(x >= self.domain.upper, np.inf, np.nan))
        along = np.where(
            self.domain.contains(x), (self.domain._distance(x, self.x0) - self.centre) / self.scale, beyond
        )
        return ((np.arcsinh(along) if self.curved else along) - self.first) / self.length


class SharedNodes:
    """Those that all rows share, with the rules for integrals and slopes among them."""

    def __init__(self, s: np.ndarray) -> None:
        self.s, self.widths = s, np.diff(s)
        self._rules = [self._rule(s[:-1], s[1:], size) for size in (STENCIL, STENCIL - 2)]

    def _rule(self, low: np.ndarray, high: np.ndarray, size: int = STENCIL) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights of an integral that lies within one cell."""
        index, weights = stencil(self.s, low[..., None] + (high - low)[..., None] * _GAUSS.nodes, size)
        return index[..., 0, :], (_GAUSS.weights @ weights) * (high - low)[..., None]

    def cells(self, values: np.ndarray) -> Pair:
        """The integral over each."""
        best, rough = (np.einsum("...ck,ck->...c", values[..., index], weights) for index, weights in self._rules)
        return best, abs(best - rough)

    def cell_of(self, at: Rows) -> np.ndarray:
        return np.clip(np.searchsorted(self.s, at) - 1, 0, len(self.widths) - 1)

    def into_cell(self, values: np.ndarray, at: Rows) -> np.ndarray:
        """The integral to each point from the node before it. `values` may have an axis before the rows."""
        index, weights = self._rule(self.s[self.cell_of(at)], at)
        return np.sum(values[..., np.arange(len(at))[:, None, None], index] * weights, axis=-1)

    def read(self, values: np.ndarray, at: Rows, size: int = STENCIL) -> np.ndarray:
        index, weights = stencil(self.s, at, size)
        return np.sum(values[..., np.arange(len(at))[:, None, None], index] * weights, axis=-1)


@functools.cache
def even_nodes(cells: int, first: float = 0.0, last: float = 1.0) -> SharedNodes:
    return SharedNodes(np.linspace(first, last, cells + 1))


@dataclasses.dataclass(frozen=True)
class Tabulated:
    """Both tails at each node, each to its own relative accuracy where it is the smaller."""

    nodes: SharedNodes
    placement: Placement
    tails: Float[np.ndarray, "2 rows node"]
    errors: Float[np.ndarray, "rows node"]

    @classmethod
    def of_density(cls, nodes: SharedNodes, placement: Placement, log: Rows, errors: Rows) -> "Tabulated":
        """From its logarithm at the nodes, and the error in that. What is missing from the total counts as error."""
        density = np.exp(log) * placement.slope(nodes.s)
        cells, rough = nodes.cells(density)
        rough = rough / 4 + (density * errors)[:, 1:] * nodes.widths
        total, tails, doubts = cells.sum(axis=1, keepdims=True), _from_both_ends(cells), _from_both_ends(rough)
        errors = np.where(tails[0] < tails[1], *doubts) + abs(total - 1) * tails.min(axis=0)
        return cls(nodes, placement, tails / total, errors + density[:, [0, -1]].sum(axis=1)[:, None] * nodes.widths[0])

    def answers(self, asked: Asked, y: np.ndarray | None = None) -> Answers:
        count = len(asked.quantiles)
        s, x, errors, doubts = self._quantiles(np.r_[asked.quantiles, asked.shortfalls])
        parts: list[Any] = [(x[:, :count], errors[:, :count], doubts[:, :count])]
        if asked.size > count:
            parts += self._integrals(asked, s[:, count:], x[:, count:], errors[:, count:], y)
        values, errors, doubts = map(np.hstack, zip(*parts))
        return Answers(values, errors, np.where(np.isnan(doubts), np.inf, doubts))

    def _quantiles(self, p: np.ndarray) -> tuple[Rows, ...]:
        """Their nodes, states, errors, and errors in the normal score."""
        nodes, upper, rows = self.nodes, p > 0.5, np.arange(self.tails.shape[1])[:, None]
        below = np.where(upper[:, None], self.tails[1, :, None] > 1 - p[:, None], self.tails[0, :, None] < p[:, None])
        cell = np.clip((crossed := below.sum(axis=2)) - 1, 0, len(nodes.widths) - 1)
        score = lambda tails: np.where(upper, -1, 1) * ndtri(np.clip(np.where(upper, *tails[::-1]), 1e-300, 1))
        (low, high), target = (score(self.tails[:, rows, cell + k]) for k in (0, 1)), ndtri(p)
        pace = nodes.widths[cell] / (high - low)
        s = nodes.s[cell] + (target - low) * pace
        for _ in range(_NEWTON):
            step = (target - score(nodes.read(self.tails, s))) * pace
            s = np.clip(s + step, nodes.s[cell], nodes.s[cell + 1])
        doubts = abs(target - score(nodes.read(self.tails, s, STENCIL - 2))) / 4 + abs(step) / 10
        doubts += self.errors[rows, cell] * np.sqrt(2 * np.pi) * np.exp(target**2 / 2)
        doubts = np.where((crossed > 0) & (crossed < len(nodes.s)) & (pace > 0), doubts, np.inf)
        return s, self.placement.state(s), doubts * pace * self.placement.slope(s), doubts

    def _integrals(self, asked: Asked, s: Rows, x: Rows, errors: Rows, y: np.ndarray | None) -> list[tuple[Rows, ...]]:
        """From E(a − X)⁺ and E(X − a)⁺, which integrate the tails to a: at the quantiles x, the median and y."""
        nodes, placement, rows = self.nodes, self.placement, np.arange(len(s))[:, None]
        middle = nodes.s[np.argmin(abs(self.tails[0] - 0.5), axis=1), None]
        seen = np.isfinite(y := np.full((len(s), 1), np.nan) if y is None else y[:, None])
        own = np.where(seen, placement.node(y), middle)
        at = np.hstack([s, middle, np.clip(own, nodes.s[0], nodes.s[-1])])
        slopes, median, nearest = placement.slope(nodes.s), placement.state(middle), placement.state(at[:, -1:])
        lower, upper = np.where(
            self.tails[0] < 0.5, [self.tails[0], 1 - self.tails[0]], [1 - self.tails[1], self.tails[1]]
        )
        cells, rough = nodes.cells(curves := np.stack([lower, upper, lower * upper]) * slopes)
        cell, within = nodes.cell_of(at), nodes.into_cell(curves[:2], at)
        deficit = _from_both_ends(cells[0])[0][rows, cell] + within[0]
        excess = _from_both_ends(cells[1])[1][rows, cell] - within[1]
        # A tail that is left at an end may go on as far again.
        ends = abs(placement.state(nodes.s[[0, -1]]) - median) * abs(np.c_[lower[:, 0], upper[:, -1]])
        ends[:, 0] = np.fmin(ends[:, 0], lower[:, 0] * (placement.state(nodes.s[:1])[:, 0] - placement.domain.lower))
        rough = np.where(nodes.s[1:] <= middle, rough[0], rough[1]) / 4 + (self.errors * slopes)[:, 1:] * nodes.widths
        below, error = _from_both_ends(rough)[0][rows, cell] + ends[:, :1], (rough.sum(1) + ends.sum(1))[:, None]
        spread = cells[2].sum(axis=1, keepdims=True)  # half the mean distance between two draws
        spread = np.where(spread > 0, spread, np.nan)
        parts: list[Any] = [(x - deficit[:, :-2] / asked.shortfalls, below[:, :-2] / asked.shortfalls + errors / 100)]
        parts += [(median + (excess - deficit)[:, -2:-1], error)] * asked.mean
        parts = [(value, error, error / spread / np.sqrt(np.pi)) for value, error in parts]
        if asked.scored:
            best, rougher = (nodes.read(lower, at[:, -1:], size) for size in (STENCIL, STENCIL - 2))
            miss = abs(best - rougher) / 4 + self.errors[rows, cell[:, -1:]]
            crps = (deficit + excess)[:, -1:] + abs(y - nearest) - spread
            parts += [(np.clip(best, 0, 1) + 0 * y, miss, miss), (crps, error, error / spread / np.sqrt(np.pi))]
        return parts


def _from_both_ends(cells: Rows) -> Float[np.ndarray, "2 rows node"]:
    sums = np.zeros((2, len(cells), cells.shape[1] + 1))
    sums[0, :, 1:], sums[1, :, :-1] = np.cumsum(cells, axis=1), np.cumsum(cells[:, ::-1], axis=1)[:, ::-1]
    return sums


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """Normal in the domain's coordinate, of which a node is the score."""

    placement: Placement

    def answers(self, asked: Asked, y: np.ndarray | None = None) -> Answers:
        placement, values = self.placement, self.placement.state(ndtri(asked.quantiles))
        if asked.size == len(asked.quantiles):
            return Answers(values, 0 * values, np.where(np.isnan(values), np.inf, 0))
        if len(values) > _AT_ONCE:
            parts = (slice(k, k + _AT_ONCE) for k in range(0, len(values), _AT_ONCE))
            return Answers.on_end([Gaussian(placement.take(a)).answers(asked, y if y is None else y[a]) for a in parts])
        nodes, certain = even_nodes(384, -_NORMAL_REACH, _NORMAL_REACH), placement.scale == 0
        tails = np.broadcast_to(ndtr([nodes.s, -nodes.s])[:, None], (2, len(values), len(nodes.s)))
        wide = placement._replace(scale=np.where(certain, 1, placement.scale))
        found = Tabulated(nodes, wide, tails, 0 * tails[0]).answers(asked, y)
        found.values[:, : values.shape[1]], point = values, placement.state(np.zeros(1))
        exact = np.tile(point, asked.size)
        if y is not None:
            found.values[:, -2] = ndtr(wide.node(y[:, None]))[:, 0]
            exact[:, -2:] = np.c_[(1 + np.sign(y[:, None] - point)) / 2, abs(y[:, None] - point)]
        return Answers(*(np.where(certain, a, b) for a, b in zip((exact, 0 * exact, 0 * exact), found)))


@dataclasses.dataclass(frozen=True)
class Empirical:
    """Of independent draws. Where it may have atoms, as counts do, a quantile is one of the draws."""

    draws: Float[np.ndarray, "rows draw"]
    atoms: bool = False
    place: float = 0.5  # of y among the draws that equal it, which a uniform number makes a uniform transform

    def answers(self, asked: Asked, y: np.ndarray | None = None) -> Answers:
        values = self._of(self.draws, asked, y)
        batches = self.draws[:, : self.draws.shape[1] // _BATCHES * _BATCHES].reshape(len(values) * _BATCHES, -1)
        scatter = self._of(batches, asked, y if y is None else y.repeat(_BATCHES)).reshape(len(values), _BATCHES, -1)
        return Answers(values, scatter.std(axis=1) / _BATCHES**0.5, np.full(values.shape, -1.0))

    def _of(self, draws: Rows, asked: Asked, y: np.ndarray | None) -> Rows:
        draws, count = np.sort(draws, axis=1), draws.shape[1]
        parts = [np.quantile(draws, asked.quantiles, axis=1, method="inverted_cdf" if self.atoms else "linear").T]
        shares = np.clip(asked.shortfalls * count - np.arange(count)[:, None], 0, 1)
        parts += [draws @ (shares / shares.sum(axis=0)), *[draws.mean(axis=1)] * asked.mean]
        if y is not None:
            gaps = draws - y[:, None]
            rank = np.sum(gaps < 0, axis=1) + self.place * (np.sum(gaps == 0, axis=1) + 1)
            spread = draws @ (2 * np.arange(count) - count + 1) / count / (count - 1)
            parts += [rank / (count + 1) + 0 * y, abs(gaps).mean(axis=1) - spread]
        return np.column_stack(parts)
