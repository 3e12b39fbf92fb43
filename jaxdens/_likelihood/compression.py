"""Data of any length reduced to a few hundred weighted pairs."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import DataError, InputError
from .._io.arguments import require_covariates
from .._io.chunks import chunk_transitions
from .._io.observations import transitions
from .._models.base import Diffusion
from .._models.domains import POSITIVE, REAL, Interval
from .._models.signatures import require_plain
from .._numerics.arrays import on_host
from .._transitions.auto import Auto
from .._transitions.base import Method
from .._transitions.expansion import is_separable
from .bins import Bins, bin_pairs, regroup
from .grid import CHUNK, STORED, Grid, Rows, merge, plain_rows, project

USUAL = (40, 12)  # what `log_likelihood` sums over, with the pairs kept whole
_WHOLE = 32  # of the largest moves, kept as they are so that they do not stretch the grid
_ONE_STEP = 1e-12  # the relative spread of steps that differ by rounding alone


class Compressed(eqx.Module):
    """What `compress` returns. `a + b` joins two as independent series that share parameters."""

    _rows: Rows  # what `log_likelihood` sums over
    _grids: tuple[Grid, ...]
    _whole: np.ndarray  # x, x0, dt and position of the largest moves, which stay out of the grids
    _bins: Bins
    _extent: np.ndarray  # the number of transitions, then the least and greatest value and dt
    _even: bool = eqx.field(static=True)

    @property
    def n_transitions(self) -> int:
        """How many transitions it stands for."""
        return int(self._extent[0])

    def refined(self) -> "Compressed":
        """The same data on the finest grid held, which takes twice as long to evaluate."""
        return dataclasses.replace(self, _rows=_stack(self._grids, self._whole, STORED))

    def __add__(self, other: "Compressed") -> "Compressed":
        if not isinstance(other, Compressed):
            return NotImplemented
        whole = np.hstack([self._whole, other._whole + np.c_[[0, 0, 0, self.n_transitions]]])
        grids = list(self._grids + other._grids)
        if grids or whole.shape[1] > _WHOLE:
            domain = next((g.domain for g in grids if g.domain.contains(whole[:2]).all()), _usual_domain(whole[:2]))
            whole, grid = _split(domain, whole[0], whole[1], whole[2], whole[3])
            grids += grid
        kinds = dict.fromkeys(grid.domain for grid in grids)
        merged = [functools.reduce(merge, (g for g in grids if g.domain == kind)) for kind in kinds]
        low, high = np.minimum(self._extent, other._extent), np.maximum(self._extent, other._extent)
        extent = np.array([self._extent[0] + other._extent[0], low[1], high[2], low[3], high[4]])
        return _assemble(merged, whole, regroup(Bins(*np.hstack([self._bins, other._bins]))), extent)

    def __repr__(self) -> str:
        return f"Compressed({self.n_transitions} transitions as {len(self._rows.x)} weighted pairs)"

    def _at(self, shape: tuple[int, int]) -> Rows:
        return _stack(self._grids, self._whole, shape)

    def _require_usable(self, model: Diffusion, method: Method) -> None:
        if not (self._even or is_separable(method) or isinstance(method, Auto)):
            raise InputError(
                f"Compressed data with uneven steps work with the log-form Expansion up to order 4, not {method}. "
                "Pass the series itself."
            )
        if isinstance(self._extent, np.ndarray):
            require_range(model, *self._extent[1:3])
        if any(g.domain.lower < model.domain.lower or g.domain.upper > model.domain.upper for g in self._grids):
            raise DataError(
                f"The data were compressed on a wider domain than {type(model).__name__}'s {model.domain}. "
                "Pass domain=model.domain to compress."
            )


def require_compressible(models: Any, dt: Any, time: Any, covariates: Any) -> None:
    for model in models:
        require_plain(model, "A likelihood on compressed or sharded data", "Pass the series itself.")
        require_covariates(model, covariates is not None)
    if dt is not None or time is not None:
        raise DataError("Compressed and sharded data carry their own time steps. Leave dt out, and time too.")


def require_range(model: Diffusion, least: float, greatest: float) -> None:
    if not model.domain.contains(np.array([least, greatest])).all():
        raise DataError(
            f"{type(model).__name__} lives on {model.domain}, but the data run from {least:g} to {greatest:g}. "
            "Use a model whose domain holds them."
        )


@on_host
def compress(series: Any, dt: Any = None, *, domain: Interval | None = None, time: Any = None) -> Compressed:
    """Reduce data to a weighted grid on which the likelihood costs the same for any length.

    `series` is one series, a list of independent ones, or an iterator over consecutive chunks of one
    long series, which is then never held whole. A chunk is a series, or a pair (values, dt) where
    dt[i] is the time since the previous value; the first chunk's dt is one shorter than its values.
    Chunks that hold their times must come oldest first. `domain` is needed only for models on an `Interval`.
    """
    parts = chunk_transitions(series, dt, time) if isinstance(series, Iterator) else [transitions(series, dt, time)]
    total = None
    for part in parts:
        outside = domain and part.first_where(lambda v: ~domain.contains(v))
        if outside:
            raise DataError(f"The value {outside[2]:g} at {outside[1]} lies outside {domain}. Choose a wider domain.")
        total = compressed(part, domain or _usual_domain(np.array([part.x.min(), part.x0.min()])), total)
    if total is None:
        raise DataError("The chunks hold fewer than two observed values. If they come from a generator, restart it.")
    return total


def compressed(moves: Any, domain: Interval, total: Any = None) -> Compressed:
    """The moves, added to any `total` so far."""
    for start in range(0, len(moves.x), CHUNK):
        x, x0, steps = (column[start : start + CHUNK] for column in (moves.x, moves.x0, moves.dt))
        whole, grids = _split(domain, x, x0, steps, np.arange(len(x)))
        extent = np.array([len(x), min(x.min(), x0.min()), max(x.max(), x0.max()), steps.min(), steps.max()])
        piece = _assemble(grids, whole, bin_pairs(x, x0, steps), extent)
        total = piece if total is None else total + piece
    return total


def _usual_domain(values: np.ndarray) -> Interval:
    return POSITIVE if values.min() > 0 else REAL


def _split(
    domain: Interval, x: np.ndarray, x0: np.ndarray, dt: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, list[Grid]]:
    """Keep the largest moves whole, where they cannot stretch the grid, and project the rest."""
    if len(x) <= _WHOLE:
        return np.array([x, x0, dt, position], float), []
    move = domain._distance(x, x0)
    largest = np.zeros(len(x), bool)
    largest[np.argpartition(np.abs(move), -_WHOLE)[-_WHOLE:]] = True
    whole = np.array([x[largest], x0[largest], dt[largest], position[largest]], float)
    return whole, [project(domain, x0[~largest], move[~largest], dt[~largest])]


def _stack(grids: Any, whole: np.ndarray, shape: tuple[int, int]) -> Rows:
    parts = [plain_rows(whole[0], whole[1], whole[2]), *(grid.rows(shape) for grid in grids)]
    x, x0, dt, weights = (np.concatenate(column, axis=-1) for column in list(zip(*parts))[:4])
    return Rows(x, x0, dt, weights, np.float64(sum(part.offset for part in parts)))


def _assemble(grids: list[Grid], whole: np.ndarray, bins: Bins, extent: np.ndarray) -> Compressed:
    grids = [grid._replace(log_dt=np.float64(grid.log_dt)) for grid in grids]
    even = bool(extent[4] - extent[3] <= _ONE_STEP * extent[4])
    return Compressed(_stack(grids, whole, USUAL), tuple(grids), whole, bins, extent, even)
