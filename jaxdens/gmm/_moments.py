"""Moment conditions, and the criterion that weighs them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.moments import change_moments
from .._errors import InputError, ModelError, require_count
from .._io.observations import Transitions
from .._likelihood.starts.scalar import acts_on
from .._models.base import Diffusion, sample
from .._models.domains import POSITIVE
from .._models.freshness import watched
from .._models.laws import is_exactly, linear_moments
from .._models.parameters import Layout, Parameters
from .._models.rates import CIR, Vasicek
from .._numerics.arrays import Array, Matrix, Vector, with_own_constants
from .._numerics.flow import jvp
from .._solver.evaluation import Evaluation
from .._transitions.conditioned import present
from .._transitions.survival import expected_changes

Conditions = Callable[[Any, Array, Array, Array], Array]
"""From a model and arrays x, x0 and dt to one row of conditions for each transition."""


@dataclasses.dataclass(frozen=True)
class PaperMoments:
    """Equation 69 of Li, Pearson and Poteshman: u and u² − var u times instruments, u = (change − mean)/σ."""

    orders: tuple[int, int]
    instruments: tuple[Any, Any]  # for each of the two, a function of x0 or a number of the default ones
    within: tuple[float, float] | None

    def __call__(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Matrix:
        mean, variance = change_moments(model, x0, dt, *self.orders)
        if self.within is not None:
            mean = expected_changes(model, x0, dt[0], present(self.within[0], x), present(self.within[1], x))
        unit = sample(model, x0)[1] ** 2 * dt
        errors = (x - x0 - mean) / jnp.sqrt(unit), ((x - x0 - mean) ** 2 - variance) / unit
        return jnp.hstack([e[:, None] * _instruments(model, x0, z) for e, z in zip(errors, self.instruments)])


def _instruments(model: Diffusion, x0: Vector, choice: Any) -> Matrix:
    if callable(choice):
        return jax.vmap(with_own_constants(lambda v: jnp.ravel(jnp.asarray(choice(v), x0.dtype))))(x0)
    # These span the same space as 1, x, x², 1/x, x³, ..., and are better conditioned.
    z = (x0 - x0.mean()) / x0.std()
    columns = [z**k for k in range(choice)]
    if model.domain == POSITIVE and choice > 3:
        columns[-1] = z**3 * x0.mean() / x0 if choice == 4 else x0.mean() / x0
    return jnp.stack(columns, axis=1)


def exact_moments(model: Any, x: Vector, x0: Vector, dt: Vector) -> Matrix:
    """Equation 5.1 of Aït-Sahalia (1996)."""
    a, b = (0, model.sigma**2) if is_exactly(model, CIR) else (model.sigma**2, 0)
    mean, variance = linear_moments(model.kappa * model.alpha, model.kappa, a, b, x0, dt)
    error = x - x0 - mean
    return jnp.stack([error, error * x0, error**2 - variance, (error**2 - variance) * x0], axis=1)


@dataclasses.dataclass(frozen=True)
class OwnMoments:
    function: Conditions

    def __call__(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Matrix:
        return jax.vmap(lambda *pair: jnp.ravel(jnp.asarray(self.function(model, *pair))))(x, x0, dt)


def choose(
    parameters: Parameters, values: np.ndarray, order: Any, moments: Any, instruments: Any, within: Any
) -> Conditions:
    if moments is not None:
        if within is not None or instruments is not None or order != 1:
            raise InputError(
                "moments replaces the built-in conditions, so within, instruments and moment_order do not apply."
            )
        if callable(moments):
            return OwnMoments(watched(moments, parameters.model, 0.0, 0.0, 0.0))
        if moments != "exact":
            raise InputError(f'moments is "exact" or a function of (model, x, x0, dt), not {moments!r}.')
        if not any(is_exactly(parameters.model, family) for family in (Vasicek, CIR)):
            raise ModelError("Exact moments are known for Vasicek and CIR. For other models raise moment_order.")
        return exact_moments
    orders = tuple(order) if isinstance(order, tuple | list) else (order, order)
    for each in orders:
        require_count("moment_order", each, 1, 64)
    if instruments is None:
        # Fixed parameters of the drift count, so that restricted fits use the full model's conditions.
        in_drift, in_diffusion = acts_on(parameters, values)
        instruments = max(2, int(np.sum(in_drift & ~in_diffusion))), max(2, int(np.sum(in_diffusion & parameters.free)))
    elif callable(instruments):
        instruments = instruments, instruments
    elif len(instruments) != 2 or not all(map(callable, instruments)):
        raise InputError(
            "instruments is a function of x, or a pair of them: one for the mean and one for the variance."
        )
    mean, variance = (watched(each, 0.0) if callable(each) else each for each in instruments)
    return PaperMoments((orders[0], orders[-1]), (mean, variance), within)


def columns_of(data: Transitions, length: int) -> np.ndarray:
    """x, x0, dt and a weight. Padding to `length` repeats a real pair with no weight."""
    padded = np.pad([data.x, data.x0, data.dt], ((0, 0), (0, length - len(data))), "edge")
    return np.vstack([padded, np.arange(length) < len(data)])


@dataclasses.dataclass(frozen=True)
class Criterion:
    """−J/2 as an `Evaluation`, with the Gauss–Newton Hessian. `outer` is the inverse of the covariance."""

    layout: Layout
    conditions: Conditions
    centered: bool

    def __call__(self, theta: Vector, directions: Matrix, columns: Matrix, spread: Array = None) -> Evaluation:
        """`spread` is the inverse of a fixed weight. Without it the weight is continuously updated."""
        n = columns[3].sum()

        def whiten(spread: Matrix, vectors: Array) -> Array:
            scale = jnp.sqrt(jnp.diagonal(spread))
            root = jnp.linalg.cholesky(spread / scale[:, None] / scale)
            return jnp.sqrt(n) * jax.scipy.linalg.solve_triangular(root, (vectors.T / scale).T, lower=True)

        def whitened(theta: Vector) -> tuple[Vector, Vector, Matrix]:
            mean, own = self.statistics(theta, columns)
            used = own if spread is None else spread
            return whiten(used, mean), mean, used

        (residual, _, used), (slopes, means, _) = jax.vmap(lambda d: jvp(whitened, (theta,), (d,)), out_axes=(None, 0))(
            directions
        )
        sensitivity = whiten(used, means.T)
        information = sensitivity.T @ sensitivity
        return Evaluation(
            -residual @ residual / 2, -slopes @ residual, -slopes @ slopes.T, information, 0 * n, residual
        )

    def statistics(self, theta: Vector, columns: Matrix) -> tuple[Vector, Matrix]:
        """The conditions' mean and covariance. They are martingale differences, so no lags enter."""
        x, x0, dt, weights = columns
        rows, n = self.conditions(self.layout.build(theta), x, x0, dt), weights.sum()
        mean = weights @ rows / n
        rows = (rows - mean * self.centered) * weights[:, None]
        return mean, rows.T @ rows / (n - self.centered)
