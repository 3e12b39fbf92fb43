"""Maximum likelihood as one pure function."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, InputError
from .._io.moves import arrays_of
from .._likelihood.base import AbstractLikelihood
from .._likelihood.choice import likelihood_for
from .._models.base import Diffusion, require_instance
from .._models.parameters import Parameters, parameters_of, split_values
from .._models.proofs import in_general
from .._numerics.arrays import Array, Count, Matrix, Vector, cast, floats, is_traced, product
from .._numerics.backend import is_parallel
from .._numerics.context import pure, varying
from .._numerics.flow import grad, jvp
from .._solver.optimality import is_singleton, scaled, tolerances
from .._solver.status import Status, status_of
from .._transitions.base import Method
from .._transitions.choice import USUAL, asked_of
from .driver import steps_allowed
from .traced import solve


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


@pure
def mle(
    model: Diffusion,
    series: Array,
    dt: Array = None,
    method: Method = USUAL,
    fixed: Iterable[str] = (),
    *,
    t0: Array = None,
    covariates: Any = None,
    max_iterations: int | None = None,
    time: Any = None,
    by: Any = None,
) -> MLE:
    """A whole fit as a pure function, for `jit`, `vmap` and `grad`. It starts at `model`.

    `dt` is one step or one per transition. A series that holds its times is ordered by them, as in `fit`,
    and `dt` may then be None. `fixed` names fields to hold at their values in `model`.
    The estimates are differentiable in the series, `dt` and the held values, by the implicit function
    theorem. A value that is missing or outside the domain gives `converged == False`. A vector state,
    `t0`, `covariates` and `max_iterations` are as for `fit`. So is a hidden state, for which values may be missing.

    A panel is a long table with `by`, or a list of series, which may be traced. A model with random effects also takes
    an array with the units on its first axis.
    """
    require_instance(model)
    method, most_steps = asked_of(model, method, False), steps_allowed(max_iterations)
    if isinstance(fixed, Mapping):
        raise InputError('mle holds parameters at their values in the model, so fixed only names them: ("rho",).')
    shell, values = split_values(model)
    parameters = parameters_of(shell).holding([fixed] if isinstance(fixed, str) else fixed)
    data = arrays_of(model, series, dt, time, t0, covariates, False, by)
    rows = getattr(data, "moves", data)
    if (count := len(rows[0]) + hasattr(rows, "x0")) < (needed := parameters.free.sum() + 2):
        raise DataError(f"mle needs a series of at least {needed} values, not {count}.")
    # It works in float64 where that is enabled, and answers in the type of the data.
    dtype, working = floats(rows[0][:1])[0].dtype, jnp.result_type(float)
    widened = lambda a: (jnp if is_traced(a) else np).asarray(a, bool if jnp.result_type(a).kind == "b" else working)
    data = jax.tree.map(widened, data)
    likelihood = likelihood_for(model, data, method, _unknown(model, parameters))
    lower, upper = cast((parameters.lower, parameters.upper), values.dtype)
    values = jnp.where((values >= lower) & (values <= upper), values, jnp.nan)  # traced ones could not be refused
    theta, *rest = cast(
        _estimate(likelihood, dataclasses.replace(parameters, values=jnp.asarray(values, float)), most_steps), dtype
    )
    return MLE(parameters.layout.build(theta), *rest)


def _unknown(model: Diffusion, parameters: Parameters) -> Any:
    """What holds for it must hold wherever the search goes, though only some of the free values may be traced."""
    leaves, tree = jax.tree.flatten(model)
    blanks = jax.tree.leaves(in_general(parameters))
    return jax.tree.unflatten(tree, [a if is_traced(a) else b for a, b in zip(leaves, blanks)])


@jax.jit
def _estimate(likelihood: AbstractLikelihood, parameters: Parameters, most_steps: Count) -> tuple[Array, ...]:
    theta, value, inverse, on_bound, converged, error = _optimum(likelihood, parameters, most_steps)
    return theta, value, jnp.where(on_bound[:, None] + on_bound > 0, jnp.nan, inverse), converged > 0, error


def _concluded(likelihood: AbstractLikelihood, parameters: Parameters, most_steps: Count) -> tuple[Array, ...]:
    state, value = solve(likelihood, parameters, most_steps, likelihood.is_usable(parameters.model))
    at, on_bound, dtype = state.at, state.optimality.on_bound, state.z.dtype
    # Unlike the Hessian, the outer product is exactly singular along a flat direction.
    least = jnp.min(jnp.linalg.eigvalsh(scaled(at.outer, ~(on_bound | is_singleton(state.theta, at)))[0]), initial=1)
    converged = status_of(state, likelihood.is_spike(parameters, state.theta)) == Status.OPTIMAL
    converged &= least > tolerances(dtype).eigenvalue / 10
    information, scale = scaled(-at.hessian, ~on_bound)
    inverse = jnp.linalg.inv(information) / jnp.outer(scale, scale) * jnp.outer(~on_bound, ~on_bound)
    estimates = parameters.complete(jnp.where(on_bound, parameters.bounds.nearest(state.theta), state.theta))
    estimates, value, error = (jnp.where(state.started, a, jnp.nan) for a in (estimates, value, at.errors))
    flags = (a.astype(dtype) for a in (on_bound, converged))  # as numbers, which can have a tangent
    return varying((estimates, value, jnp.where(state.optimality.definite, inverse, jnp.nan), *flags, error))


@jax.custom_jvp
def _optimum(likelihood: AbstractLikelihood, parameters: Parameters, most_steps: Count) -> tuple[Array, ...]:
    """Under `vmap` a CPU takes the series in turn, so that none waits for another's steps or pays for its solvers."""
    concluded = _concluded if is_parallel() else jax.custom_batching.sequential_vmap(_concluded)
    return concluded(likelihood, parameters, most_steps)


@_optimum.defjvp
@pure
def _optimum_jvp(primals: Any, tangents: Any) -> Any:
    """The score is zero at the estimates whatever the data, so they move by −H⁻¹ times its change."""
    result = theta, _, inverse, on_bound, converged, error = _optimum(*primals)
    (likelihood, parameters, _), (data, held, _), free = primals, tangents, np.flatnonzero(primals[1].free)
    held, with_free = held.values * ~parameters.free, lambda whole, part: whole.at[free].set(part, unique_indices=True)
    value = lambda theta, likelihood: likelihood.terms(parameters.layout.build(theta)).log.sum()
    score = lambda *point: grad(value)(*point)[free]

    @jax.checkpoint  # so that it costs nothing unless the covariance is what is differentiated
    def hessian(theta: Vector, likelihood: AbstractLikelihood) -> Matrix:
        return jax.jacfwd(lambda part: score(with_free(theta, part), likelihood))(theta[free])

    valid, point = jnp.where(converged > 0, 1, jnp.nan).astype(theta.dtype), (theta, likelihood)
    moved = held + with_free(jnp.zeros_like(theta), product(inverse, jvp(score, point, (held, data))[1]))
    gain = jvp(value, point, (moved, data))[1]
    bend = product(product(inverse, jvp(hessian, point, (moved, data))[1]), inverse)
    return result, (moved * valid, gain * valid, bend * valid, *map(jnp.zeros_like, (on_bound, converged, error)))
