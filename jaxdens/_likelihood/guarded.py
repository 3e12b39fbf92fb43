"""A path's log-density for samplers, which passes over to Euler's for pairs where the expansion diverges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion, sample
from .._models.coordinates import Moves
from .._models.domains import Interval
from .._models.freshness import compiled
from .._numerics.arrays import Flag, Real, Vector, cast, namespace, product
from .._transitions.base import Method, density
from .._transitions.euler import Euler
from .._transitions.expansion import is_separable, on_few_nodes
from .._transitions.grid_terms import usual_shape
from .._transitions.terms import truncation
from .checked import CheckedGrid, checked_sum
from .handover import SOUND, guarded_rows, handed_over, is_usable
from .kernels import on_grid
from .statistics import Statistics, on_grids
from .sums import null_tolerance, window_tolerance

_WORTH_A_GRID = 256  # transitions


def _pair_by_pair(method: Method, model: Diffusion, data: tuple[Vector, Vector]) -> tuple[Real, Real]:
    (values, dt), method = data, on_few_nodes(method)
    x, x0 = values[1:], values[:-1]
    plain = density(model, x, x0, dt, Euler()).log
    usable = is_usable(jax.lax.stop_gradient(density(model, x, x0, dt, method)), plain)
    # Unusable pairs are swapped for harmless ones, so that their overflow cannot reach the gradient.
    own = density(model, jnp.where(usable, x, x0), x0, jnp.where(usable, dt, dt * 1e-6), method)
    logs, trusts = handed_over(own, plain, usable)
    return logs.sum(), trusts.min()


def _move_by_move(solvers: tuple[Method, ...], model: Diffusion, moves: Moves) -> tuple[Real, Real]:
    logs, trusts = guarded_rows(model, moves, solvers)
    return logs.sum(), trusts.min()


@compiled
def guarded_moves(
    model: Diffusion, moves: Moves, solvers: tuple[Method, ...], grids: list[CheckedGrid]
) -> tuple[Real, Real]:
    """`guarded_total` for a model with a vector state, time, covariates or jumps."""
    return checked_sum(_move_by_move, solvers, cast(model, moves.x.dtype), moves, cast(grids, moves.x.dtype))


def path_statistics(method: Method, domain: Interval, values: Vector, dt: Vector, dtype: Any) -> list[Statistics]:
    """The grids that `guarded_total` tries in turn, if it has a use for any. They are NaN for impossible values.

    Known values get a coarse grid first, which serves most models in three quarters of the time.
    """
    if not is_separable(method) or len(values) <= _WORTH_A_GRID:
        return []
    xp, usual = namespace(values), usual_shape(dtype)
    values, dt = xp.where(domain.contains(values), values, np.nan), dt if len(dt) > 1 else dt[0]
    shapes = [usual._replace(midpoints=usual.midpoints * 5 // 8), usual] if xp is np else [usual]
    with np.errstate(all="ignore"):
        return on_grids(method, domain, values[1:], values[:-1], dt, shapes)


@compiled
def guarded_total(
    method: Method, model: Diffusion, values: Vector, dt: Vector, statistics: list[Statistics]
) -> tuple[Real, Real]:
    """The log-density, and the least trust in any transition.

    It is summed on a grid at those parameters where the grid proves accurate and every transition is trusted.
    `statistics`, unless empty, saves making the grids on each call.
    """
    statistics = statistics or path_statistics(method, model.domain, *jax.lax.stop_gradient((values, dt)), values.dtype)
    grids: Any = [_OnGrid(each, jax.lax.stop_gradient(dt).max(), np.float64(len(values) - 1)) for each in statistics]
    return checked_sum(_pair_by_pair, method, cast(model, values.dtype), (values, dt), cast(grids, values.dtype))


class _OnGrid(NamedTuple):
    statistics: Any
    longest: Real
    rows: Real

    def total(self, model: Diffusion) -> tuple[Real, tuple[Real, Flag]]:
        (kernel, rows, null_rules, windows), used = self.statistics, self.statistics.kernel.terms_used
        terms, unresolved = on_grid(jnp.stack(sample(model, windows.points)), windows, kernel.shape)
        shares = rows.weights[:used] * terms[:used]
        rounding = abs(shares).sum() * jnp.finfo(shares.dtype).eps
        null_sums = product(null_rules[:, :used].reshape(len(null_rules), -1), terms[:used].ravel())
        fine = abs(null_sums).sum() < null_tolerance(self.rows, rounding)
        fine &= jnp.sum(unresolved * abs(rows.weights[0])) < window_tolerance(self.rows, rounding)
        divergence = truncation(terms, used - 2)[1].max() * (self.longest / rows.dt[0]) ** 4
        return shares.sum() + rows.offset, (jnp.ones_like(rounding), fine & (divergence < SOUND / 2))
