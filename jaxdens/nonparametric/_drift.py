"""The drift, by least squares on the conditional mean."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from scipy.interpolate import CubicSpline

from .._dynamics.generator import Generator
from .._errors import DataError
from .._io.observations import Transitions
from .._models.base import Diffusion, OnHost
from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, Matrix, Real, Vector
from .._numerics.chain import evolve
from ._matching import LinearDrift, NonparametricDiffusion

_COLLINEAR = 1e13  # the condition of the scaled normal equations, at which three digits are left
_SETTLED = 1e-9  # a squared step, in standard errors

Mean = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From all the drift's parameters to each transition's expected change, and its Jacobian."""


def drift_of(trend: Diffusion) -> Callable[[np.ndarray], np.ndarray]:
    return trend.drift if isinstance(trend, LinearDrift) else lambda x: OnHost(trend).sample(x)[0]


def linear_start(data: Transitions) -> tuple[np.ndarray, float]:
    """κ and α from the regression 2.4, exact for even steps, and the Dickey–Fuller statistic."""
    step = np.median(data.dt)
    change, level = (data.x - data.x0) * step / data.dt, data.x0 - data.x0.mean()
    slope = change @ level / (level @ level)
    alpha = data.x0.mean() - change.mean() / slope
    if not slope < 0 or not min(data.x0.min(), data.x.min()) < alpha < max(data.x0.max(), data.x.max()):
        raise DataError(
            "The series shows no mean reversion towards a level inside its range, and this estimator needs a "
            "stationary one. Remove the trend, use a longer period, or use jd.fit or nonparametric.stanton."
        )
    if slope <= -1:
        raise DataError(
            "Consecutive values are not positively correlated, so no diffusion fits. Pass levels, not changes."
        )
    noise = np.std(change - slope * level) / np.sqrt(level @ level)
    return np.array([-np.log1p(slope) / step, alpha]), float(slope / noise)


def linear_mean(data: Transitions) -> Mean:
    def mean(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull, gap = -np.expm1(-theta[0] * data.dt), theta[1] - data.x0
        return pull * gap, np.stack([data.dt * (1 - pull) * gap, pull], axis=1)

    return mean


@eqx.filter_jit
def _solved_change(
    layout: Layout, theta: Vector, model: NonparametricDiffusion, grid: Vector, dt: Real
) -> tuple[Matrix, Vector]:
    def change(theta: Vector) -> tuple[Vector, Vector]:
        generator = Generator(eqx.tree_at(lambda m: m.trend, model, layout.build(theta)), grid, dt)
        chain = generator.chain(96)
        states = generator.state(chain.u)
        value = generator.read(chain, evolve(chain, states, dt, 4) - states, grid)[0]
        return value, value

    return jax.jacfwd(change, has_aux=True)(theta)


def solved_mean(data: Transitions, parameters: Parameters, model: NonparametricDiffusion) -> Mean:
    """Appendix 2: with a nonlinear drift the conditional mean comes from the backward equation."""
    if not data.evenly_spaced:
        raise DataError(
            "A nonlinear drift needs evenly spaced data. Use the linear drift or a stretch without gaps, or pass "
            "time=False to take the rows as dt apart."
        )
    grid = np.unique(
        np.r_[np.quantile(data.x0, np.linspace(0, 1, 129)), np.linspace(data.x0.min(), data.x0.max(), 128)]
    )
    grid = np.interp(np.linspace(0, len(grid) - 1, 128), np.arange(len(grid)), grid)

    def mean(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.column_stack(_solved_change(parameters.layout, theta, model, grid, data.dt[0]))
        values = CubicSpline(grid, np.nan_to_num(table, nan=1e100))(data.x0)
        return values[:, -1], values[:, :-1]

    return mean


def influence(design: np.ndarray, errors: np.ndarray, weights: Vector) -> np.ndarray:
    """By how much each transition's error moves the estimates of weighted least squares."""
    weighted = design * weights[:, None]
    scale = np.sqrt(np.sum(weighted * design, axis=0))
    return (
        weighted
        * errors[:, None]
        @ (np.linalg.inv(weighted.T @ design / np.outer(scale, scale)) / np.outer(scale, scale))
    )


def least_squares(
    mean: Mean, theta: np.ndarray, free: np.ndarray, data: Transitions, weights: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Newton, and White's covariance with the HC1 correction."""
    theta, root = theta.copy(), np.sqrt(weights / data.dt)
    if not free.any():
        return theta, np.zeros((0, 0))
    for _ in range(50):
        expected, jacobian = mean(theta)
        errors, design = (data.x - data.x0 - expected) * root, jacobian[:, free] * root[:, None]
        normal = design.T @ design
        scale = np.outer(np.sqrt(np.diag(normal)), np.sqrt(np.diag(normal)))
        if not (np.isfinite(scale).all() and scale.min() > 0 and np.linalg.cond(normal / scale) < _COLLINEAR):
            break
        bread = np.linalg.inv(normal / scale) / scale
        step = bread @ (errors @ design)
        if step @ normal @ step < _SETTLED * np.mean(errors**2):
            moves = influence(design, errors, np.ones(len(data)))
            return theta, moves.T @ moves * len(data) / (len(data) - free.sum())
        theta[free] += step
    raise DataError(
        "Least squares did not settle on the drift's parameters. Fix some of them, or use the linear drift."
    )
