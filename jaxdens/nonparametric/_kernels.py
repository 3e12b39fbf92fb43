"""Kernel sums in time linear in the sample, and bandwidths."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, InputError, require_choice
from .._io.observations import observed_values
from .._numerics.arrays import Array


class SmoothingKernel(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]
    roughness: float  # ∫K²
    variance: float  # ∫u²K, which is zero for a kernel of order 4
    reach: float  # beyond which it is negligible


def _normal(u: np.ndarray) -> np.ndarray:
    return np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)


KERNELS = {
    "gaussian": SmoothingKernel(_normal, 0.5 / math.sqrt(math.pi), 1, 9),
    "gaussian4": SmoothingKernel(lambda u: (3 - u**2) / 2 * _normal(u), 27 / 32 / math.sqrt(math.pi), 0, 9),
    "exponential": SmoothingKernel(lambda u: np.exp(-np.abs(u)) / 2, 1 / 4, 2, 36),
    "sinusoidal": SmoothingKernel(
        lambda u: math.pi / 4 * np.cos(math.pi * u / 2) * (np.abs(u) < 1), math.pi**2 / 16, 1 - 8 / math.pi**2, 1
    ),
    "epanechnikov": SmoothingKernel(lambda u: 0.75 * np.maximum(1 - u**2, 0), 3 / 5, 1 / 5, 1),
}
RULES = ("paper", "pricing", "silverman", "cv")
# The paper gives one bandwidth, 0.016033 for 5,505 rates with standard deviation 0.035911.
_PAPER_CONSTANT = 0.016033 / 0.0359106947 * math.log(5505) * 5505**0.2
_WIDEST_DEFAULT = 0.45  # the cap on a bandwidth that was not asked for, in the data's own scale


class Smoother:
    """Σ wᵢ K((r − xᵢ)/h)/h. Long samples are first spread on a fine grid by cubic interpolation."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, bandwidth: float, kernel: str) -> None:
        self._h, self._kernel = bandwidth, KERNELS[kernel]
        step = bandwidth / (16 if kernel.startswith("gaussian") else 64)
        size = np.ptp(x) / step + 4
        if size < len(x):
            cell, t = np.divmod((x - x.min()) / step, 1)
            shares = (
                -t * (t - 1) * (t - 2) / 6,
                (t * t - 1) * (t - 2) / 2,
                -t * (t + 1) * (t - 2) / 2,
                t * (t * t - 1) / 6,
            )
            index = cell.astype(int)
            self._weights = np.sum(
                [np.bincount(index + k, weights * s, int(size) + 1) for k, s in enumerate(shares)], axis=0
            )
            self._x = x.min() + step * (np.arange(len(self._weights)) - 1)
        else:
            order = np.argsort(x)
            self._x, self._weights = x[order], weights[order]

    def __call__(self, at: Array) -> np.ndarray:
        at = np.asarray(at, float)
        order, out = np.argsort(at, axis=None), np.empty(at.size)
        for part in np.array_split(order, max(at.size // 64, 1)) if at.size else ():
            r, margin = at.ravel()[part], self._kernel.reach * self._h
            near = slice(*np.searchsorted(self._x, [r[0] - margin, r[-1] + margin]))
            out[part] = self._kernel.function((r[:, None] - self._x[near]) / self._h) @ self._weights[near]
        return np.where(np.isnan(at), np.nan, out.reshape(at.shape) / self._h)


def marginal(values: np.ndarray, bandwidth: float, kernel: str) -> Smoother:
    return Smoother(values, np.full(len(values), 1 / len(values)), bandwidth, kernel)


def density(series: Any, at: Array, bandwidth: float | str | None = None, kernel: str = "gaussian") -> np.ndarray:
    """The kernel estimate of the marginal density. `bandwidth` is a number or a rule of `select_bandwidth`."""
    values = observed_values(series)
    return marginal(values, bandwidth_for(values, bandwidth, kernel), kernel)(at)


def select_bandwidth(series: Any, rule: str | None = None, kernel: str = "gaussian") -> float:
    """A bandwidth in the data's units.

    "paper" is c·n^(−1/5)/log n and "pricing" c·n^(−1/3)/log n, with c the multiple of the standard
    deviation that the paper used. The default is "paper", but at most 0.45 standard deviations.
    "silverman" is the normal reference rule. "cv" minimises squared error on ten consecutive blocks
    left out in turn, since leaving out single values of a persistent series undersmooths.
    """
    return bandwidth_for(observed_values(series), rule, kernel)


def bandwidth_for(values: np.ndarray, choice: float | str | None, kernel: str) -> float:
    require_choice("kernel", kernel, KERNELS)
    if np.ptp(values) == 0:
        raise DataError("The series is constant, so it has no density. Check the column and the period.")
    if not (choice is None or isinstance(choice, str)):
        if not 0 < choice < math.inf:
            raise InputError(f"bandwidth must be positive, in the data's units, or one of {RULES}, not {choice}.")
        return float(choice)
    require_choice("bandwidth", choice, (None, *RULES))
    n, shape, normal = len(values), KERNELS[kernel], KERNELS["gaussian"]
    # The rules are for the normal kernel. Others are widened to smooth as much.
    unit = values.std(ddof=1) * (shape.roughness / normal.roughness / (shape.variance or 1) ** 2) ** 0.2
    rate = n ** (-1 / 3 if choice == "pricing" else -1 / 5 if shape.variance else -1 / 9)
    if choice == "cv":
        return _cross_validate(values, unit * rate * np.geomspace(0.3, 8, 30), kernel)
    size = rate * (1.06 if choice == "silverman" else _PAPER_CONSTANT / math.log(n))
    return float(unit * (min(size, _WIDEST_DEFAULT) if choice is None else size))


def _cross_validate(values: np.ndarray, candidates: np.ndarray, kernel: str) -> float:
    folds = np.array_split(values, min(10, len(values)))

    def loss(h: float) -> float:
        margin = min(KERNELS[kernel].reach, 6) * h
        grid = np.linspace(
            values.min() - margin, values.max() + margin, int(min(6 * (np.ptp(values) + 2 * margin) / h, 4000))
        )
        sums = [Smoother(fold, np.ones(len(fold)), h, kernel)(grid) for fold in folds]
        rests = [(sum(sums) - own) / (len(values) - len(fold)) for fold, own in zip(folds, sums)]
        return sum(
            np.trapezoid(rest**2, grid) - 2 * np.interp(fold, grid, rest).mean() for fold, rest in zip(folds, rests)
        )

    return float(min(candidates, key=loss))
