"""Whether one fitted model is a special case of another, judged from the models and not their likelihoods."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.switches import cuts_of
from .._dynamics.visibility import visibility_of
from .._filters.methods import Trajectory
from .._fit.inputs import bins_of
from .._fit.result import FitResult
from .._fit.states import beliefs_of
from .._io.observations import Transitions
from .._likelihood.sampling import sample_at
from .._likelihood.starts.jumps import outlines
from .._likelihood.starts.scalar import MOST_SLOPES, candidates_for, match, targets
from .._likelihood.unit_scores import effect_fields
from .._models.coordinates import Moves, after_impulse, coefficients_at, state_at
from .._models.effects import median_unit
from .._models.jumps import jumps_at, law_numbers
from .._models.observation import initial_of, reading_numbers
from .._models.parameters import Layout, parameters_of
from .._models.signatures import (
    defines,
    domains,
    has_effects,
    has_impulse,
    has_initial,
    has_jumps,
    is_general,
    is_hidden,
    moving_parts,
    uses,
)
from .._numerics.arrays import Array, Matrix, Vector, on_host
from .._numerics.compiling import quick_jit
from .._numerics.matrices import gram

_MATCHED = 0.025  # the cost of least squares below which one model may be reproducing another
OTHER_ROWS = "The likelihoods treat the first row differently, so they cannot be compared."
MIXTURE = "mixture"
_BLOCK = 64  # points that are matched by least squares, and that one compiled call takes
_CUTS = 15  # of a step by one model, between which the models are compared
_WITHIN = 0.382  # the share of a piece at which they are: irrational, so that no season aliases with it
_APART = 0.01  # a relative gap in μ or σ, ten times what a match allows on its table, which data may lie beyond


def likelihood_rows(result: FitResult) -> list[int] | None:
    """None if the likelihood is given the first row, and otherwise the columns of it that it is given."""
    if not is_hidden(result.model):
        return None
    visibility = visibility_of(result._parameters, result._data.readings.z[0])
    return sorted(column for _, column in visibility.conditioned)


@on_host
def _jumps(result: FitResult) -> bool:
    """Whether any can come."""
    parameters, data = result._parameters, result._data
    if not has_jumps(result.model):
        return False
    moves = data.moves
    if is_hidden(result.model):  # the data are not states
        laws = beliefs_of(result).filtered.describe(result.model, np.zeros(1))
        moves = moves._replace(x0=np.resize(laws[0], (len(moves.x), laws[0].shape[1])))
    return bool(outlines(parameters.layout, parameters.values, moves)[0][2].any())


def adds_jumps(small: FitResult, large: FitResult) -> bool:
    return has_jumps(large.model) and not _jumps(small)


@on_host
def nested_within(small: FitResult, large: FitResult) -> str | None:
    """ "interior" or "boundary" if the larger model can reproduce the smaller one's μ, σ and jumps, else None.

    It is `MIXTURE` on a boundary where the statistic's law is known: no effect, or no noise in the state.
    """
    own, other = map(_law_of_effects, (small, large))
    if any(other.get(name, 0) not in (None, value) for name, value in own.items()):
        return None
    if any(value is not None and name not in own for name, value in other.items()):
        return None
    kind = _nested(*map(_of_median_unit, (small, large)))
    added = any(name.startswith("sd_") and name not in own for name in other)
    panel = getattr(large._data, "units", None) is not None and small._parameters.layout == large._parameters.layout
    quiet = isinstance(small.method, Trajectory) and not isinstance(large.method, Trajectory)
    return MIXTURE if kind and added or kind == "boundary" and (panel or quiet) else kind


def _law_of_effects(result: FitResult) -> dict[str, float | None]:
    """Its parameters that are not held at 0, with None for those that are free."""
    p, fields = result._parameters, effect_fields(result._parameters)
    each = (k for name in fields for k in p._named(name))
    return {p.names[k]: None if p.free[k] else float(p.values[k]) for k in each if p.free[k] or p.values[k]}


def _of_median_unit(result: FitResult) -> FitResult:
    if not has_effects(result.model):
        return result
    own = parameters_of(median_unit(result.model))
    free = result._parameters.free[[result._parameters.names.index(name) for name in own.names]]
    return dataclasses.replace(result, _parameters=dataclasses.replace(own, free=free))


def _nested(small: FitResult, large: FitResult) -> str | None:
    inner, outer = small._parameters, large._parameters
    if inner.layout == outer.layout and not np.any(inner.free & ~outer.free):
        if np.array_equal(inner.values[~outer.free], outer.values[~outer.free]):
            freed = outer.free & ~inner.free
            on_bound = (inner.values == outer.lower) | (inner.values == outer.upper)
            return "boundary" if np.any(freed & on_bound) else "interior"
    if not 0 < large.n_params <= MOST_SLOPES // 2:
        return None
    if is_general(small.model) or is_general(large.model):
        return _nested_in_general(small, large)
    table = targets(bins_of(large._data))
    table[0] = np.linspace(table[0].min(), table[0].max(), table.shape[1])
    mu, sigma = sample_at(inner.layout, inner.values, table[0])
    table[1:3], table[3], table[4] = (mu, np.log(sigma)), 1e3 / (np.abs(mu).max() or sigma.max()), 1e3
    count = min(16, MOST_SLOPES // large.n_params)
    starts = candidates_for(outer, table, count, 0)
    found, costs = match(outer, starts, np.broadcast_to(table, (count, *table.shape)))
    if costs.min() > 2 * _MATCHED:
        return None
    best = found[np.argmin(costs)]
    # A match at the table's points may miss a feature between them.
    levels = large._data.x0 if isinstance(large._data, Transitions) else table[0]
    for x in np.array_split(levels, 1 + len(levels) // 2**16):
        own, other = sample_at(inner.layout, inner.values, x), sample_at(outer.layout, best, x)
        drift = np.maximum(abs(own[0]), np.abs(mu).max() or sigma.max())
        if not np.all(abs(other - own) < _APART * np.array([drift, abs(own[1])])):
            return None
    # A parameter is in effect on its bound if putting it there changes nothing.
    for i in np.flatnonzero(outer.free):
        for bound in filter(np.isfinite, (outer.lower[i], outer.upper[i])):
            moved = sample_at(outer.layout, np.where(np.arange(len(best)) == i, bound, best), table[0])
            if np.all(np.abs(moved[0] - mu) * table[3] < 1) and np.allclose(moved[1], sigma, rtol=1e-3, atol=0):
                return "boundary"
    return "interior"


def _nested_in_general(small: FitResult, large: FitResult) -> str | None:
    """By least squares on a few points, from the larger model's own estimates. Every other point must then agree."""
    from scipy.optimize import least_squares

    inner, outer = small._parameters, large._parameters
    if not all(hasattr(result._data, "moves") for result in (small, large)):
        return None
    shape = lambda model: (len(domains(model)), has_initial(model), has_impulse(model))
    if shape(small.model) != shape(large.model):
        return None
    (points, others), jumps, random = _points(small, large), _jumps(small), np.random.default_rng(0)
    rows = random.integers(len(points.x), size=_BLOCK)
    if is_hidden(small.model):  # the states are then drawn from their filtered laws
        beliefs = beliefs_of(small)
        u = np.concatenate([beliefs.filtered.draw(int(row) % len(beliefs.kept), 1, random) for row in rows])
        states = np.asarray(state_at(small.model, u))[np.arange(len(points.x)) % _BLOCK]
        points, others = (moves._replace(x0=states) for moves in (points, others))
    if jumps and not (has_jumps(large.model) and _law(small) is _law(large)):
        return None
    wanted = _everywhere(inner.layout, jumps, inner.values, points)
    spread = np.sqrt(np.diagonal(wanted[..., 1:], axis1=1, axis2=2))
    drift = abs(wanted[..., 0]).max(axis=0)
    scale = np.concatenate(
        [
            0 * spread[..., None] + np.where(drift > 0, drift, spread.max(axis=0))[:, None],
            spread[..., None] * spread[:, None],
            abs(sizes := wanted[..., 1 + spread.shape[1] :]) + abs(sizes).mean(axis=0) / 100,
        ],
        -1,
    )
    weights = 1e3 / np.where(scale > 0, scale, scale.max() * 1e-6)
    found = lambda theta: _coefficients(outer.layout, jumps, outer.complete(theta), others.take(rows))
    misses = lambda theta: ((found(theta)[0] - wanted[rows]) * weights[rows]).ravel()
    slopes = lambda theta: np.nan_to_num(found(theta)[1] * weights[rows, ..., None]).reshape(-1, len(outer.free))[
        :, outer.free
    ]
    worst = lambda theta: np.max(
        abs(_everywhere(outer.layout, jumps, outer.complete(theta), others) - wanted) * weights, axis=(1, 2)
    )
    bounds, theta = (outer.bounds.lower, outer.bounds.upper), outer.values[outer.free]
    for place in range(_BLOCK // 2):
        best = least_squares(misses, theta, slopes, bounds, x_scale="jac", gtol=1e-12, max_nfev=200)
        if not (best.cost < _MATCHED and np.isfinite(gaps := worst(theta := best.x)).all()):
            return None
        if gaps.max() < 1:
            nearest = outer.bounds.nearest(theta)
            moved = [np.where(np.arange(len(theta)) == i, nearest, theta) for i in np.flatnonzero(np.isfinite(nearest))]
            if is_hidden(large.model):  # Poisson's law is the negative binomial's at an infinite concentration
                moved += list(theta * (1 + 1e3 * np.eye(len(theta))[theta > 0]))
            return "boundary" if any(worst(each).max() < 1 for each in moved) else "interior"
        rows[place] = np.argmax(gaps)
    return None


def _points(*results: FitResult) -> list[Moves]:
    """For each fit: every transition's start, and a time in each piece into which either model cuts its step."""
    moves = [result._data.moves for result in results]
    timed = [r for r in results if uses(r.model, "t", moving_parts(r.model))]
    if not timed:
        return moves
    cuts = [_cuts(r._parameters.layout, r._parameters.values, r._data.moves) for r in timed]
    edges = np.sort(np.column_stack([0 * moves[0].t0, *cuts, 0 * moves[0].t0 + 1]))
    rows, pieces = np.nonzero(widths := np.diff(edges))
    shares = np.r_[np.zeros(len(edges)), (edges[:, :-1] + _WITHIN * widths)[rows, pieces]]
    moves = [each.take(np.r_[: len(edges), rows]) for each in moves]
    return [each._replace(t0=each.t0 + shares * each.dt) for each in moves]


@functools.partial(quick_jit, static_argnums=0)
def _cuts(layout: Layout, theta: Vector, moves: Moves) -> Matrix:
    one = lambda move: cuts_of(layout.build(theta), move.t0, move.dt, move.z, _CUTS, jumps=True).shares
    return jax.vmap(one, (moves.axes,))(moves)


def _everywhere(layout: Layout, jumps: bool, theta: np.ndarray, moves: Moves) -> np.ndarray:
    count = len(moves.x)
    blocks = np.arange(count + -count % _BLOCK).reshape(-1, _BLOCK) % count
    return np.concatenate([_coefficients(layout, jumps, theta, moves.take(rows))[0] for rows in blocks])[:count]


def _law(result: FitResult) -> type:
    move = result._data.moves.take(0)
    return type(jumps_at(result.model, *map(jnp.asarray, (move.x0, move.t0, move.z))))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _coefficients(layout: Layout, jumps: bool, theta: Vector, moves: Moves) -> tuple[Array, Array]:
    """At each start μ, beside σσᵀ and the laws of any jumps and observations, and their slopes in the parameters."""

    def twice(theta: Vector) -> tuple[Array, Array]:
        def one(move: Moves) -> Matrix:
            mu, sigma = coefficients_at(*(point := (layout.build(theta), move.x0, move.t0, move.z)))
            rest = [law_numbers(*point)] if jumps else []
            if is_hidden(model := point[0]):
                seen = (
                    reading_numbers(*point, True),
                    *(initial_of(model, *point[2:]) if defines(model, "initial") else ()),
                )
                rest.append(jnp.tile(jnp.concatenate([a.ravel() for a in seen]), (len(mu), 1)))
            if has_impulse(model):
                rest.append(after_impulse(*point)[:, None])
            return jnp.c_[(mu, gram(sigma), *rest)]

        return (values := jax.vmap(one, (moves.axes,))(moves)), values

    return jax.jacfwd(twice, has_aux=True)(theta)[::-1]
