"""The likelihood of a scalar, time-homogeneous model, for each form in which its data come."""

import abc
import functools
from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.refinement import trusted
from .._dynamics.window import COARSE
from .._models.base import Diffusion
from .._models.coordinates import ScalarMoves
from .._models.freshness import compiled
from .._models.parameters import Parameters
from .._numerics.arrays import Array, Flag, Real, Vector, cast, floats, is_traced, namespace
from .._numerics.backend import accelerator
from .._numerics.padding import may_pad, padded, padded_size, sum_of_first
from .._solver.loop import State
from .._transitions.auto import Auto
from .._transitions.base import Method, Terms, checked_log_density, density
from .._transitions.expansion import Expansion, adaptive_terms, is_separable
from .base import STATIC, AbstractLikelihood, Start, are_usable
from .bins import Bins, bin_pairs
from .compression import USUAL, Compressed, compressed
from .grid import Rows
from .guarded import guarded_total, path_statistics
from .kernels import DirectKernel, Kernel, PairKernel
from .pairs import Pairs
from .routed import Routed
from .sharding import AXIS, Sharded, on_each_device
from .starts.scalar import scalar_starts
from .statistics import block_of, of_compressed, of_pairs, of_series, of_stored_grid
from .sums import Distributed
from .symptoms import is_nearly_constant, is_noiseless
from .truncation import TOTAL_ERROR, checked_total
from .weighted import NEWTON_LIMIT, Weighted

_WORTH_COMPRESSING = 2048  # transitions, below which the pairs cost no more than the finest grid
_FINEST = (60, 16)  # with the pairs kept whole, two blocks


class AbstractScalar(AbstractLikelihood):
    """It is climbed as a `Weighted` sum, on statistics that go from the quickest to the finest."""

    @property
    @abc.abstractmethod
    def bins(self) -> Bins: ...

    @property
    @abc.abstractmethod
    def extent(self) -> Float[Array, " 4"]:
        """The number of transitions, the least and the greatest value, and the longest step."""

    @abc.abstractmethod
    def statistics(self, parameters: Parameters) -> list[Any]:
        """For each resolution, a function that makes its statistics, and the transitions that its first rows are."""

    @property
    def own_method(self) -> Method:
        return Expansion() if isinstance(self.method, Auto) else self.method

    def kernel(self, parameters: Parameters) -> Kernel:
        shared = is_separable(self.own_method) and parameters.free.sum() <= NEWTON_LIMIT
        return PairKernel(self.own_method, COARSE) if shared else DirectKernel(self.own_method)

    def at_level(self, parameters: Parameters, level: int) -> Weighted | None:
        if level == len(levels := self.statistics(parameters)):
            return None
        return Weighted(levels[level][0](), self.extent, self.method, self, level, levels[level][1])

    @functools.cached_property
    def _first(self) -> dict[Any, Any]:
        return {}

    def begin(self, parameters: Parameters, start: Start | None) -> AbstractLikelihood:
        if (kernel := self.kernel(parameters)) not in self._first:  # all starts share it
            self._first[kernel] = self.at_level(parameters, 0)
        return self._first[kernel]

    def by_every_solver(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        """`Auto`'s likelihood where the expansion does not serve, if these data allow one."""
        return None

    def candidates(self, parameters: Parameters) -> Iterator[Start]:
        starts = scalar_starts(parameters, functools.cache(lambda: self.bins))
        for number, theta in enumerate(starts):
            yield Start(theta[parameters.free], given=parameters.given and not number)
            if parameters.free.sum() > NEWTON_LIMIT:  # one ascent of a network is long enough
                return


class Scalar(AbstractScalar):
    moves: ScalarMoves
    method: Method
    compression: bool = field(default=True, metadata=STATIC)

    def terms(self, model: Diffusion) -> Terms:
        return density(model, *floats(*self.moves[:3]), self.method)

    def total(self, model: Diffusion, checked: bool = False) -> Real:
        (x, x0, dt, _), count = self.moves, len(self.moves.x)
        if may_pad((model, self)):
            x, x0, dt = padded(x, size := padded_size(count), np.nan), padded(x0, size), padded(dt, size)
        if checked and not is_traced((model, self)):
            return checked_total(density(model, *floats(x, x0, dt), self.method), count)
        return sum_of_first(checked_log_density(model, x, x0, dt, self.method, count), count)

    def guarded(self, model: Diffusion, known: Any = None) -> tuple[Real, Real]:
        values = jnp.r_[self.moves.x0[:1], self.moves.x]
        given = known and (np.r_[known.x0[0], known.x[:, 0]], np.atleast_1d(known.dt), values.dtype)
        grids = path_statistics(self.method, model.domain, *given) if given else []
        return guarded_total(self.method, model, values, self.moves.dt, grids)

    def is_usable(self, model: Diffusion) -> Flag:
        return are_usable(model, self.moves.as_moves())

    @property
    def bins(self) -> Bins:
        return bin_pairs(*self.moves[:3])

    @functools.cached_property
    def extent(self) -> Vector:
        (x, x0, dt, _), xp = self.moves, namespace(*self.moves[:3])
        return xp.array([len(x), xp.minimum(x.min(), x0.min()), xp.maximum(x.max(), x0.max()), xp.max(dt)])

    def statistics(self, parameters: Parameters) -> list[Any]:
        (x, x0, dt, _), kernel, domain = self.moves, self.kernel(parameters), parameters.model.domain
        gridded, traced = self.compression and is_separable(self.own_method), is_traced(self.moves)
        steps = dt if traced or dt.strides[0] else dt[0]
        on_grid = lambda: of_series(self.own_method, domain, x, x0, steps), None
        if traced:
            return [on_grid if gridded else (lambda: of_pairs(DirectKernel(self.method), x, x0, dt), None)]
        packed = functools.cache(lambda: compressed(self.moves, domain))
        on_finest = lambda: of_stored_grid(kernel, packed(), _FINEST), lambda: packed()._whole[3]
        on_pairs = lambda: of_pairs(kernel, x, x0, dt), lambda: range(len(x))
        quick, long = gridded and isinstance(kernel, PairKernel), gridded and len(x) > _WORTH_COMPRESSING
        return [on_grid] * quick + [on_finest] * long + [on_pairs]

    def pair_by_pair(self, model: Diffusion) -> AbstractLikelihood:
        """For a trace, in place of a grid."""
        if isinstance(self.method, Auto):
            return Pairs.of(model, jax.tree.map(lambda a: a * np.nan, model), self.moves.as_moves(), self.method, False)
        return Weighted(of_pairs(DirectKernel(self.method), *self.moves[:3]), self.extent, self.method, self, 1)

    def by_every_solver(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        if state.started and not state.optimal and (is_nearly_constant(self.moves) or is_noiseless(self.moves)):
            return None
        if accelerator():
            return self.pair_by_pair(parameters.model)
        return Routed(self.moves, self.kernel(parameters), self.compression)

    def batched(self, parameters: Parameters, rows: int, like: AbstractLikelihood) -> AbstractLikelihood | None:
        if isinstance(like, Pairs):
            return self.pair_by_pair(parameters.model).batched(parameters, rows, like)
        first: Any = self.at_level(
            parameters, 0 if getattr(like, "level", 0) == 0 else len(self.statistics(parameters)) - 1
        )
        if first.statistics.windows is not None:
            return first
        return first.replace(statistics=block_of(first.statistics, 0, rows))


class OfCompressed(AbstractScalar):
    data: Compressed
    method: Method
    bins = property(lambda self: self.data._bins)
    extent = property(lambda self: self.data._extent[np.array([0, 1, 2, 4])])

    @classmethod
    def of(cls, model: Diffusion, data: Compressed, method: Method) -> "OfCompressed":
        data._require_usable(model, method)
        return cls(data, method)

    def terms(self, model: Diffusion) -> Terms:
        return _weighted_terms(model, self.data._rows, self.method if self.data._even else self.own_method)

    def total(self, model: Diffusion, checked: bool = False) -> Real:
        terms = self.terms(model)
        if isinstance(self.method, Auto) and not self.data._even:  # only the expansion separates steps from moves
            return trusted((terms.log, terms.error), TOTAL_ERROR)
        return terms.log

    def statistics(self, parameters: Parameters) -> list[Any]:
        data, kernel = self.data, self.kernel(parameters)
        stored = lambda shape: (lambda: of_stored_grid(kernel, data, shape), lambda: data._whole[3])
        if isinstance(kernel, DirectKernel):
            return [stored(USUAL), stored(_FINEST)]
        return [(lambda: of_compressed(self.own_method, data), None)] * (len(data._grids) == 1) + [stored(_FINEST)]


class OfSharded(AbstractScalar):
    data: Sharded
    method: Method
    bins = property(lambda self: self.data._bins)
    extent = property(lambda self: np.r_[self.data._extent, np.nan])

    def terms(self, model: Diffusion) -> Terms:
        return _sharded_terms(model, self.data._columns, self.method, self.data._mesh)

    def statistics(self, parameters: Parameters) -> list[Any]:
        return [(lambda: Distributed(DirectKernel(self.own_method), self.data), tuple)]


@compiled
def _weighted_terms(model: Diffusion, rows: Rows, method: Method) -> Terms:
    """As one row. The expansion's error is what the longest steps may have left out."""
    if not (isinstance(method, Expansion) and is_separable(method)):
        found = density(model, rows.x, rows.x0, rows.dt, method)
        return Terms.of(*(jnp.sum(rows.weights[0] * a) for a in (found.log, found.error)))
    terms = adaptive_terms(cast(model, rows.x.dtype), rows.x, rows.x0, rows.dt, method.order)[0]
    shares = rows.weights[: len(terms)] * terms
    return Terms.of(shares.sum() + rows.offset, abs(shares[-1].sum()))


@compiled
def _sharded_terms(model: Diffusion, columns: Array, method: Method, mesh: Any) -> Terms:
    """As one row."""

    def local(model: Diffusion, part: Array) -> Terms:
        found = density(model, part[0], part[1], part[2], method)
        return Terms.of(*(jax.lax.psum(jnp.sum(jnp.where(part[3] > 0, a, 0)), AXIS) for a in (found.log, found.error)))

    return on_each_device(mesh, local, model, columns.astype(jnp.result_type(float)))
