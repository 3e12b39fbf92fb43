"""The objective for the log-form expansion up to order 4, on one kernel that all models share.

The kernel sees only μ and σ at the nodes, so it is compiled once, whatever the model, the order or
the length of the data. The chain rule through each model's own small program is applied here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._densities.terms import expansion_terms, truncation
from .._dynamics.window import COARSE, FINE, Resolution, Window, midpoint, place
from .._models.parameters import Parameters
from .._numerics.arrays import Array
from .._numerics.compiling import quick_jit
from .grid import PRODUCTS, Rows
from .objective import Evaluation, blocks, total, worst
from .probe import POINTS, ROWS, probe, stacked


@functools.partial(quick_jit, static_argnums=0)
def _kernel(resolution: Resolution, samples: Array, tangent: Array, window: Window, weights: Array) -> Any:
    def value(samples: Array) -> tuple[Array, tuple[Array, Array]]:
        terms, unresolved = expansion_terms(samples[0], samples[1], window, resolution, 4)
        return jnp.sum(weights * terms), (terms, unresolved)

    (pull, (terms, unresolved)), (bend, (slopes, _)) = jax.jvp(jax.grad(value, has_aux=True), (samples,), (tangent,))
    return terms, unresolved, pull, slopes, bend


class Shared:
    def __init__(self, parameters: Parameters, rows: Rows, order: int, fine: bool = False) -> None:
        self._layout, self._domain = parameters.layout, parameters.model.domain
        self._directions = np.eye(len(parameters.free))[parameters.free]
        self._rows, self._order = rows, order
        self._resolution = FINE if fine else COARSE
        self._size = ROWS * POINTS // (self._resolution.nodes + 1)

    def __call__(self, theta: np.ndarray, least: float = -np.inf) -> Evaluation | None:
        return self._sum(self._exact, theta, least)

    def sketch(self, theta: np.ndarray, least: float = -np.inf) -> Evaluation | None:
        """The exact value and score, with Euler's information for the Hessian, at one kernel call a block."""
        return self._sum(self._rough, theta, least)

    def _sum(self, evaluate: Callable[..., Evaluation | None], theta: np.ndarray, least: float) -> Evaluation | None:
        floor = least - self._rows.offset if len(self._rows.x) <= self._size else -np.inf
        parts = []
        for block in blocks(self._rows, self._size):
            middle = np.resize(midpoint(self._domain, block.x, block.x0), ROWS * POINTS)
            sigma = np.asarray(probe(self._layout, theta, 0, 0, middle)[0][1]).ravel()[: self._size]
            points, window = place(self._domain, block.x, block.x0, block.dt, sigma, self._resolution)
            weights = block.weights[:6] * (np.arange(6) < self._order + 2)[:, None]
            part = evaluate(theta, block, points, window, weights, floor)
            if part is None:
                return None
            parts.append(part)
        result = total(parts, self._rows)
        return result if result and result.value >= least else None

    def _rough(self, theta: Array, block: Rows, points: Array, window: Window, weights: Array, _: float) -> Evaluation:
        probes = [probe(self._layout, theta, direction, 0, points) for direction in self._directions]
        samples, *tangents = (stacked(pair, points.shape) for pair in (probes[0][0], *(p[1] for p in probes)))
        terms, unresolved, pull = map(np.asarray, _kernel(self._resolution, samples, tangents[0], window, weights)[:3])
        centre = self._resolution.nodes // 2
        relative = np.array([tangent[:, centre] for tangent in tangents]) / samples[1, centre]
        information = np.einsum(
            "ikb,kb,jkb->ij", relative, [block.dt * weights[0], -4 * terms[1] * weights[1]], relative
        )
        score = np.array([np.sum(pull * tangent) for tangent in tangents])
        return self._evaluation(terms, unresolved, weights, score, -information, information)

    def _exact(
        self, theta: Array, block: Rows, points: Array, window: Window, weights: Array, least: float
    ) -> Evaluation | None:
        used, count = self._order + 2, len(self._directions)
        tangents, slopes, bends, hessian = [], [], [], np.zeros((count, count))
        for i, direction in enumerate(self._directions):
            probes = [probe(self._layout, theta, direction, other, points) for other in self._directions[: i + 1]]
            if i == 0:
                samples = stacked(probes[0][0], points.shape)
            tangents.append(stacked(probes[0][1], points.shape))
            outputs = _kernel(self._resolution, samples, tangents[-1], window, weights)
            terms, unresolved, pull, slope, bend = map(np.asarray, outputs)
            if not np.sum(weights * terms) >= least:
                return None
            slopes.append(slope[:used])
            bends.append(bend.ravel())
            for j, (_, _, curvature) in enumerate(probes):
                hessian[i, j] = hessian[j, i] = np.sum(pull * stacked(curvature, points.shape))
        hessian += np.einsum("ik,jk->ij", np.reshape(tangents, (count, -1)), bends)
        score = np.einsum("itb,tb->i", slopes, weights[:used])
        weighted = np.einsum("itb,tsb->isb", slopes, block.weights[PRODUCTS[:used, :used]])
        return self._evaluation(terms, unresolved, weights, score, hessian, np.einsum("isb,jsb->ij", weighted, slopes))

    def _evaluation(self, terms: Array, unresolved: Array, weights: Array, *derivatives: Array) -> Evaluation:
        score, hessian, outer = derivatives
        error, strain = truncation(terms, self._order)
        errors, strain = (error + unresolved) * weights[0], worst(strain, weights[0])
        return Evaluation(
            np.sum(weights * terms), score, hessian, outer, strain, errors, unresolved @ np.abs(weights[0])
        )
