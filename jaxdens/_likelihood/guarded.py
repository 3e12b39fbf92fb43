"""A path's log-density for samplers, which passes over to Euler's for pairs where the expansion diverges."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion, sample
from .._models.coordinates import Moves
from .._models.domains import Interval
from .._models.freshness import compiled
from .._models.signatures import has_jumps
from .._numerics.arrays import Flag, Real, Vector, anywhere, cast, namespace, product, select
from .._numerics.context import pure
from .._numerics.flow import cond, jvp, value_and_grad
from .._transitions.base import Method, density
from .._transitions.choice import NORMAL
from .._transitions.euler import Euler, EulerInCoordinates
from .._transitions.expansion import is_separable, on_few_nodes
from .._transitions.grid_terms import usual_shape
from .._transitions.jumps.euler import EulerWithJumps
from .._transitions.terms import truncation
from .._transitions.transition import densities
from .kernels import on_grid
from .statistics import Statistics, on_grids
from .sums import null_tolerance, window_tolerance

_WORTH_A_GRID = 256  # transitions
_SOUND, _BROKEN = 0.1, 0.5  # the divergence at which the hand-over begins and ends


def _trust(divergence: Vector) -> Vector:
    share = jnp.clip((_BROKEN - jnp.where(jnp.isnan(divergence), 1, divergence)) / (_BROKEN - _SOUND), 0, 1)
    return share**2 * (3 - 2 * share)


def _pair_by_pair(method: Method, model: Diffusion, values: Vector, dt: Vector) -> tuple[Real, Real]:
    x, x0, method = values[1:], values[:-1], on_few_nodes(method)
    trial = jax.lax.stop_gradient(density(model, x, x0, dt, method))
    usable = (trial.divergence < _BROKEN) & (trial.error < 1) & jnp.isfinite(trial.log)
    # Unusable pairs are swapped for harmless ones, so that their overflow cannot reach the gradient.
    own = density(model, jnp.where(usable, x, x0), x0, jnp.where(usable, dt, dt * 1e-6), method)
    weight = jnp.where(usable, _trust(own.divergence), 0)
    plain = density(model, x, x0, dt, Euler()).log
    return jnp.where(usable, weight * own.log + (1 - weight) * jnp.where(usable, plain, 0), plain).sum(), weight.min()


def guarded_moves(model: Diffusion, moves: Moves, solvers: tuple[Method, ...]) -> tuple[Real, Real]:
    """`guarded_total` for a model with a vector state, time, covariates or jumps."""
    own, jumps = densities(model, moves, solvers), has_jumps(model)
    own = own._replace(divergence=own.error * 10) if jumps else own  # as a series' last terms are to its error
    if isinstance(solvers[0], NORMAL):
        return own.log.sum(), _trust(own.divergence).min()
    usable = (own.divergence < _BROKEN) & (own.error < 1) & jnp.isfinite(own.log)
    weight = usable * _trust(jnp.where(usable, own.divergence, 1))
    plain = densities(model, moves, (EulerWithJumps() if jumps else EulerInCoordinates(),)).log
    return (plain + weight * jnp.where(usable, own.log - plain, 0)).sum(), weight.min()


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
    """The log-density, and the least weight that any transition gave the method.

    It is summed on a grid at those parameters where the grid proves accurate and every weight is 1.
    `statistics`, unless empty, saves making the grids on each call.
    """
    statistics = statistics or path_statistics(method, model.domain, *jax.lax.stop_gradient((values, dt)), values.dtype)
    if not statistics:
        return _pair_by_pair(method, model, values, dt)
    parameters, rest = eqx.partition(cast(model, values.dtype), eqx.is_inexact_array)
    return _total(method, rest, parameters, values, dt, cast(statistics, values.dtype))


def _grid_total(model: Diffusion, statistics: Any, dt: Vector, count: int) -> tuple[Real, Flag]:
    """The sum, and whether it can stand for that of the pairs."""
    (kernel, rows, null_rules, windows), used = statistics, statistics.kernel.terms_used
    terms, unresolved = on_grid(jnp.stack(sample(model, windows.points)), windows, kernel.shape)
    shares = rows.weights[:used] * terms[:used]
    rounding = abs(shares).sum() * jnp.finfo(shares.dtype).eps
    null_sums = product(null_rules[:, :used].reshape(len(null_rules), -1), terms[:used].ravel())
    fine = abs(null_sums).sum() < null_tolerance(count, rounding)
    fine &= jnp.sum(unresolved * abs(rows.weights[0])) < window_tolerance(count, rounding)
    divergence = truncation(terms, used - 2)[1].max() * (dt.max() / rows.dt[0]) ** 4
    return shares.sum() + rows.offset, fine & (divergence < _SOUND / 2)


def _either(
    transform: Any, method: Method, rest: Any, parameters: Any, values: Vector, dt: Vector, statistics: Any
) -> Any:
    """A transform of the sum is taken within each branch, so that the one not taken costs nothing."""
    if not statistics:
        return transform(lambda p: _pair_by_pair(method, eqx.combine(p, rest), values, dt))(parameters)
    on_rows = transform(lambda p: _grid_total(eqx.combine(p, rest), statistics[0], dt, len(values) - 1))
    finer = lambda: _either(transform, method, rest, parameters, values, dt, statistics[1:])
    (value, fine), gradient = on_rows(parameters)
    quick = (value, jnp.ones_like(value)), gradient
    return cond(anywhere(~fine), lambda: select(fine, quick, finer()), lambda: quick)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total(method: Method, rest: Any, *inputs: Any) -> tuple[Real, Real]:
    return _either(lambda function: lambda p: (function(p), None), method, rest, *inputs)[0]


@functools.partial(_total.defjvp, symbolic_zeros=True)
@pure
def _total_jvp(method: Method, rest: Any, primals: Any, tangents: Any) -> Any:
    is_zero = lambda t: isinstance(t, jax.custom_derivatives.SymbolicZero)
    dense = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if is_zero(t) else t, tangents[:3])
    if not all(map(is_zero, tangents[1:3])):  # the grid is checked for no derivative in the data
        return jvp(lambda p, *data: _pair_by_pair(method, eqx.combine(p, rest), *data), primals[:3], dense)
    result, gradient = _either(functools.partial(value_and_grad, has_aux=True), method, rest, *primals)
    zero = jnp.zeros_like(result[0])
    return result, (sum(jax.tree.leaves(jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, dense[0])), zero), zero)
