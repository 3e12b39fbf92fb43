"""A band for σ² that allows for smoothing bias, serial dependence and the error in the drift."""

from typing import Any

import numpy as np

from .._io.observations import Transitions
from .._likelihood.sampling import sample_with_slopes
from ._drift import drift_of, influence, linear_mean, solved_mean
from ._kernels import KERNELS
from ._matching import LinearDrift, Matching, NonparametricDiffusion


def corrected_variance(recipe: Any, data: Transitions, model: NonparametricDiffusion, r: np.ndarray) -> Any:
    """σ²(r) without its smoothing bias, and the standard error of its logarithm.

    The bias grows as the bandwidth squared, or to the fourth, so a second bandwidth that doubles it measures it.
    By Tanaka's formula the error in ∫μπ is minus the mean of the shocks that were drawn below r. The
    drift's error is linear in the same shocks, which are martingale differences, so no lags enter.
    """
    parameters, kernel, values = recipe.parameters, KERNELS[recipe.kernel], data.values
    matching = lambda drift, h=recipe.bandwidth: Matching(values, drift, h, recipe.kernel, recipe.literal)
    own = matching(drift_of(model.trend))
    wider = matching(drift_of(model.trend), recipe.bandwidth * 2 ** (0.5 if kernel.variance else 0.25))
    plain, density = own(r), own.density(r)
    variance = np.where((plain > 0) & (wider(r) > 0), plain**2 / wider(r), np.nan)

    linear = isinstance(model.trend, LinearDrift)
    expected, jacobian = (linear_mean(data) if linear else solved_mean(data, parameters, model))(parameters.values)
    shocks, free = data.x - data.x0 - expected, np.flatnonzero(parameters.free)
    weights = 1 / model._variance_on_host(data.x0) if recipe.estimator == "fgls" else 1.0
    moves = influence(jacobian[:, free], shocks, weights / data.dt)

    def slope(k: Any) -> Any:
        if linear:
            return lambda x: (model.trend.alpha - x, model.trend.kappa + 0 * x)[k]  # type: ignore[attr-defined]
        return lambda x: sample_with_slopes(parameters.layout, parameters.values, x.ravel())[1][k, 0].reshape(x.shape)

    sensitivity = np.reshape([matching(slope(k))(r) for k in free], (len(free), len(r)))

    # Σ (shock·(below − share)·gain + moves·sensitivity)², from sums over the transitions below each r.
    order = np.argsort(data.x0)
    count = np.searchsorted(data.x0[order], r)
    running = np.cumsum(np.vstack([np.zeros(len(free) + 1), (np.c_[shocks, moves] * shocks[:, None])[order]]), axis=0)
    below, whole = running[count], running[-1]
    share, gain = (not recipe.literal) * count / len(data), -2 / (density * data.dt.sum())
    total = gain**2 * (below[:, 0] * (1 - 2 * share) + whole[0] * share**2)
    total += 2 * gain * np.sum((below[:, 1:] - np.outer(share, whole[1:])) * sensitivity.T, axis=1)
    total += np.sum(sensitivity * (moves.T @ moves @ sensitivity), axis=0)
    # Theorem 2 adds the error from seeing the path only at times. The correction makes the kernel rougher.
    sampling = 1.6 * kernel.roughness / (len(values) * recipe.bandwidth * density)
    return variance, np.sqrt(total / plain**2 + sampling)
