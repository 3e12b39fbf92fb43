"""Maximum likelihood as one pure function."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data.moves import moves_of, readings_of
from .._data.observations import is_bare, with_steps
from .._data.steps import require_step_shape
from .._data.timed import timed
from .._densities.auto import Auto, by_boundary
from .._densities.base import Density, Method, density, require_method
from .._densities.euler import Euler, EulerInCoordinates
from .._densities.expansion import Expansion, is_separable
from .._densities.jumps.guide import EulerWithJumps
from .._densities.ladder import NORMAL, ladder, shortened
from .._densities.transition import densities
from .._dynamics.arguments import checked_steps, require_covariates
from .._dynamics.scheme import scheme_of
from .._errors import DataError, InputError
from .._likelihood.collapse import is_collapsed
from .._likelihood.filters.design import Design, first_design, row_densities, unbanded
from .._likelihood.filters.total import suited
from .._likelihood.groups import traced_evaluation
from .._likelihood.kernels import Direct
from .._likelihood.objective import Likelihood, evaluate
from .._likelihood.routing import BUDGET
from .._likelihood.statistics import of_pairs, of_series
from .._models.base import Diffusion, require_instance, sample
from .._models.bounds import Bounds
from .._models.coordinates import Moves, contains
from .._models.observation import Readings
from .._models.parameters import Layout, Parameters, parameters_of, split_values
from .._models.proofs import in_general
from .._models.signatures import has_jumps, is_general, is_hidden
from .._models.structure import structure_of
from .._numerics.arrays import Array, cast, floats, is_traced, product, select
from .._numerics.context import pure, varying
from .._numerics.flow import grad, jvp
from .loop import MOST_STEPS, State, maximise
from .optimality import grid_is_fine, is_on_ridge, is_singleton, scaled, tolerances, windows_are_fine


class MLE(NamedTuple):
    """What `mle` returns: a pytree, with a leading axis on every leaf under `vmap`.

    `covariance` is the inverse Hessian of the free parameters, in field order, and NaN for one on a
    bound. `converged` and `truncation_error` are as for `fit`. Unless `converged`, the rest are not
    estimates, and their derivatives are NaN.
    """

    model: Diffusion
    log_likelihood: jax.Array
    covariance: jax.Array
    converged: jax.Array
    truncation_error: jax.Array


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that is static in a fit."""

    layout: Layout
    free: tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    rungs: tuple[Method, ...] = ()  # for a model with a vector state, time or covariates
    design: Design | None = None  # for one with a hidden state

    @classmethod
    def of(cls, parameters: Parameters) -> "Problem":
        parts = np.flatnonzero(parameters.free), parameters.bounds.lower, parameters.bounds.upper
        free, lower, upper = (tuple(part.tolist()) for part in parts)
        return cls(parameters.layout, free, lower, upper)

    @property
    def bounds(self) -> Bounds:
        return Bounds(np.array(self.lower), np.array(self.upper))

    def part(self, theta: Array) -> Array:
        return theta[np.array(self.free, int)]

    def rows(self, model: Diffusion, data: Any) -> Density:
        """For a model that has rungs or a design."""
        return row_densities(self.design, model, data) if self.design else densities(model, data, self.rungs)

    def whole(self, theta: Array, free_values: Array) -> Array:
        return theta.at[np.array(self.free, int)].set(free_values, unique_indices=True)

    def solve(self, likelihood: Likelihood, theta: Array, wanted: Array = True) -> State:
        """Unless `wanted`, the loop ends before it evaluates anything."""
        directions = np.eye(len(theta))[list(self.free)]
        objective = lambda values: evaluate(self.layout, likelihood, self.whole(theta, values), directions)
        return maximise(objective, self.bounds, self.part(theta), jnp.where(wanted, MOST_STEPS, -1))


@pure
def mle(
    model: Diffusion,
    series: Array,
    dt: Array,
    method: Method = Expansion(),
    fixed: Iterable[str] = (),
    *,
    t0: Array = None,
    covariates: Any = None,
) -> MLE:
    """A whole fit as a pure function, for `jit`, `vmap` and `grad`. It starts at `model`.

    `dt` is one step or one per transition. A series that holds its times is ordered by them, as in `fit`,
    and `dt` may then be None. `fixed` names fields to hold at their values in `model`.
    The estimates are differentiable in the series, `dt` and the held values, by the implicit function
    theorem. A value that is missing or outside the domain gives `converged == False`. A vector state,
    `t0` and `covariates` are as for `fit`. So is a hidden state, for which values may be missing.
    """
    require_instance(model)
    require_method(method, model)
    if isinstance(fixed, Mapping):
        raise InputError('mle holds parameters at their values in the model, so fixed only names them: ("rho",).')
    require_covariates(model, covariates is not None)
    shell, values = split_values(model)
    parameters = parameters_of(shell).holding([fixed] if isinstance(fixed, str) else fixed)
    needed, problem = int(parameters.free.sum()) + 2, Problem.of(parameters)
    data: Any
    if is_hidden(model):
        rows = readings_of(model, series, dt, None, t0, covariates)
        scheme = scheme_of(_unknown(model, parameters), rows.z[0])
        method, data, _ = suited(method, model, scheme, rows)
        problem = dataclasses.replace(problem, design=unbanded(first_design(method, scheme, model, data)))
    elif is_general(model):
        data = moves_of(model, series, dt, None, t0, covariates, dropping=False)
        if len(data.x) + 1 < needed:
            raise DataError(f"mle needs a series of at least {needed} values, not {len(data.x) + 1}.")
        problem = dataclasses.replace(problem, rungs=_rungs(model, parameters, method, data.z[0]))
    else:
        data = _scalar_series(series, dt, needed)
    lower, upper = cast((parameters.lower, parameters.upper), values.dtype)
    values = jnp.where((values >= lower) & (values <= upper), values, jnp.nan)  # traced ones could not be refused
    theta, *rest = _estimate(problem, method, jnp.asarray(values, float), data)
    return MLE(parameters.layout.build(theta), *rest)


def _scalar_series(series: Any, dt: Array, needed: int) -> Any:
    if not is_bare(series):
        series, dt = _in_order(series, dt)
    if dt is None:
        raise DataError("The series has no dates, so dt is needed: for example dt=1/252 for daily data.")
    if np.ndim(series) != 1 or len(series) < needed:
        raise DataError(
            f"mle takes one series of at least {needed} values, not shape {np.shape(series)}. Use vmap for many."
        )
    require_step_shape(np.shape(dt), len(series))
    return tuple(floats(series, checked_steps(dt)))


def _unknown(model: Diffusion, parameters: Parameters) -> Any:
    """What holds for it must hold wherever the search goes, though only some of the free values may be traced."""
    if not is_traced(model):
        return parameters
    blank = jax.tree.leaves(in_general(parameters))
    return jax.tree.unflatten(
        jax.tree.structure(model), [a if is_traced(a) else b for a, b in zip(jax.tree.leaves(model), blank)]
    )


def _rungs(model: Diffusion, parameters: Parameters, method: Method, z: Array) -> tuple[Method, ...]:
    structure = structure_of(_unknown(model, parameters), z)
    return shortened(ladder(method, model, structure, jnp.result_type(float)), method, least=True)


def _in_order(series: Any, dt: Array) -> tuple[np.ndarray, Array]:
    found, dtype = timed(series), np.float32 if getattr(series, "dtype", None) == np.dtype("float32") else float
    if found.times is None or not np.isfinite(found.values).all():  # nothing is dropped, so such a fit fails
        found.remarks.announce()
        return found.values.astype(dtype), 1.0 if dt is None and found.times is not None else dt
    data, steps = with_steps(found, dt)
    if not is_traced(steps):
        steps = float(steps[0]) if data.evenly_spaced else steps.astype(dtype)
    return data.values.astype(dtype), steps


@functools.partial(jax.jit, static_argnums=(0, 1))
def _estimate(problem: Problem, method: Method, theta: Array, data: Any) -> tuple[Array, ...]:
    """Works in float64 where that is enabled, and answers in the type of the data."""
    theta, value, inverse, on_bound, converged, error = _optimum(problem, method, theta, cast(data, theta.dtype))
    covariance = jnp.where(on_bound[:, None] + on_bound > 0, jnp.nan, inverse)
    return cast((theta, value, covariance, converged > 0, error), data[0].dtype)


def _search_general(problem: Problem, theta: Array, moves: Moves) -> State:
    model = problem.layout.build(theta)
    usable = (contains(model, moves.x) & contains(model, moves.x0) & (moves.dt > 0)).all() & (moves.x != moves.x0).any()
    part = lambda rungs: functools.partial(traced_evaluation, lambda model: densities(model, moves, rungs))
    if not isinstance(problem.rungs[0], NORMAL):  # Euler's likelihood leads the way
        guide = EulerWithJumps() if has_jumps(model) else EulerInCoordinates()
        rough = problem.solve([part((guide,))], theta, usable)
        theta = jnp.where(rough.optimal, problem.whole(theta, rough.theta), theta)
    state = problem.solve([part(problem.rungs)], theta, usable)
    return state._replace(at=state.at._replace(errors=state.at.errors.sum()))


def _search_hidden(problem: Problem, theta: Array, rows: Readings) -> State:
    state = problem.solve([functools.partial(traced_evaluation, lambda model: problem.rows(model, rows))], theta)
    return state._replace(at=state.at._replace(errors=state.at.errors.sum()))


def _search(problem: Problem, method: Method, theta: Array, series: Array, dt: Array) -> State:
    """On a grid if it proves fine enough where the search ends, and otherwise pair by pair from there."""
    x, x0, domain = series[1:], series[:-1], problem.layout.build(theta).domain
    usable = domain.contains(series).all() & jnp.all(dt > 0) & jnp.any(x != x0)
    summed = lambda s: s._replace(at=s.at._replace(errors=abs(s.at.errors.sum()), null_sums=0.0))

    def on_pairs(method: Method, start: Array, pairs: Any, wanted: Array) -> State:
        return summed(problem.solve([of_pairs(Direct(method), *pairs)], start, wanted))

    @jax.custom_batching.sequential_vmap  # or every series would pay for the few that need it
    def second_try(start: Array, pairs: Any, lost: Array, wanted: Array) -> State:
        """Euler's likelihood can lead the way from a start at which the expansion diverges."""
        rough = on_pairs(Euler(), start, pairs, wanted & lost)
        return on_pairs(method, jnp.where(rough.optimal, problem.whole(start, rough.theta), start), pairs, wanted)

    if is_separable(method) or method == Auto():
        quick = problem.solve(
            [of_series(Expansion() if method == Auto() else method, domain, x, x0, dt)], theta, usable
        )
        # A search that fails where the grid is right would fail on the pairs too.
        settled = quick.started & grid_is_fine(quick.at, quick.optimality.on_bound | ~quick.optimal, len(x))
        settled &= windows_are_fine(quick.at, len(x)) & (quick.at.last_term < 0.1)
        if method == Auto():
            sigma = lambda v: sample(problem.layout.build(problem.whole(theta, quick.theta)), v)[1]
            settled &= quick.at.omitted + by_boundary(domain, sigma, x, x0, dt).sum() < BUDGET
        start = jnp.where(quick.stationary, problem.whole(theta, quick.theta), theta)
        return select(settled, summed(quick), second_try(start, (x, x0, dt), ~quick.stationary, usable & ~settled))
    return on_pairs(method, theta, (x, x0, dt), usable)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(problem: Problem, method: Method, theta: Array, data: Any) -> tuple[Array, ...]:
    """`data` are `Moves` or `Readings`, or a scalar series and its steps."""
    search: Any = _search_hidden if problem.design else _search_general if problem.rungs else None
    state = search(problem, theta, data) if search else _search(problem, method, theta, *data)
    at, on_bound = state.at, state.optimality.on_bound
    # Unlike the Hessian, the outer product is exactly singular along a flat direction.
    least = jnp.min(jnp.linalg.eigvalsh(scaled(at.outer, ~(on_bound | is_singleton(state.theta, at)))[0]), initial=1)
    converged = state.optimal & (least > tolerances(theta.dtype).eigenvalue / 10)
    converged &= ~is_on_ridge(state.theta, at, state.optimality)
    if has_jumps(fitted := problem.layout.build(problem.whole(theta, state.theta))):
        converged &= ~is_collapsed(fitted, data)
    information, scale = scaled(-at.hessian, ~on_bound)
    inverse = jnp.linalg.inv(information) / jnp.outer(scale, scale) * jnp.outer(~on_bound, ~on_bound)
    estimates = problem.whole(theta, jnp.where(on_bound, problem.bounds.nearest(state.theta), state.theta))
    # Rounding averages out over the pairs but not over a grid's few windows, which shows in float32.
    value = at.value if theta.dtype == np.float64 or search else _total(problem, method, estimates, data)
    estimates, value, error = (jnp.where(state.started, a, jnp.nan) for a in (estimates, value, at.errors))
    flags = (a.astype(theta.dtype) for a in (on_bound, converged))  # as numbers, which can have a tangent
    return varying((estimates, value, jnp.where(state.optimality.definite, inverse, jnp.nan), *flags, error))


def _total(problem: Problem, method: Method, theta: Array, data: Any) -> Array:
    if problem.rungs or problem.design:
        return problem.rows(problem.layout.build(theta), data).log.sum()
    series, dt = data
    return density(problem.layout.build(theta), series[1:], series[:-1], dt, method).log.sum()


@_optimum.defjvp
@pure
def _optimum_jvp(problem: Problem, method: Method, primals: Any, tangents: Any) -> Any:
    """The score is zero at the estimates whatever the data, so they move by −H⁻¹ times its change."""
    result = theta, _, inverse, on_bound, converged, error = _optimum(problem, method, *primals)
    point, (held, *data) = (theta, *primals[1:]), tangents
    held = held * ~np.isin(np.arange(len(theta)), problem.free)
    value = functools.partial(_total, problem, method)

    def score(*point: Array) -> Array:
        return problem.part(grad(value)(*point))

    @jax.checkpoint  # so that it costs nothing unless the covariance is what is differentiated
    def hessian(theta: Array, *data: Array) -> Array:
        return jax.jacfwd(lambda values: score(problem.whole(theta, values), *data))(problem.part(theta))

    valid = jnp.where(converged > 0, 1, jnp.nan).astype(theta.dtype)
    change = jvp(score, point, (held, *data))[1]
    moved = held + problem.whole(jnp.zeros_like(theta), product(inverse, change))
    gain = jvp(value, point, (moved, *data))[1]
    bend = product(product(inverse, jvp(hessian, point, (moved, *data))[1]), inverse)
    return result, (moved * valid, gain * valid, bend * valid, *map(jnp.zeros_like, (on_bound, converged, error)))
