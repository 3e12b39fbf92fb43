"""The predictive law of a scalar, time-homogeneous model. One solve of the forward equation gives its forecasts."""

import dataclasses
from collections.abc import Iterator
from itertools import islice
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri, ndtri_exp

from .._dynamics.generator import Generator
from .._dynamics.refinement import trusted
from .._errors import AccuracyWarning, DataError, announce
from .._models.base import Diffusion, OnHost
from .._models.coordinates import Moves
from .._numerics.arrays import Vector, on_host
from .._numerics.chain import Chain, extrapolate, propagator
from .._numerics.mesh import STENCIL, stencil
from .._progress import tracked
from .._transitions.kolmogorov import WORST
from .barriers import conditioned_tails
from .base import AbstractPredictive, Ahead, Estimated
from .tail_integral import BLOCK, tail_probabilities
from .tails import quantiles, tails

_FAR = 1e-12  # a tail probability that the rounding of a sum of masses swamps
_TOLERANCE = 1e-6  # in the normal score of a quantile
_MESHES = ((192, 16), (768, 64))  # cells, and time steps to the first horizon


@dataclasses.dataclass(frozen=True)
class Homogeneous(AbstractPredictive):
    within: tuple[float, float] | None  # barriers, between which residuals and forecasts take the path to stay

    def cdf(self, moves: Moves) -> Vector:
        log, lower, error = tails(self.model, moves.x[:, 0], moves.x0[:, 0], moves.dt)
        return trusted((jnp.where(lower, jnp.exp(log), -jnp.expm1(log)), error), WORST)

    def quantile(self, probability: Vector, starts: Moves) -> Vector:
        return quantiles(self.model, probability, starts.x0[:, 0], starts.dt)

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        columns = np.array([data.x[taken], data.x0[taken], data.dt[taken]])
        if self.within:
            left = np.concatenate([np.r_[np.cumsum(dt[:0:-1])[::-1], 0] for dt in np.split(data.dt, data.starts[1:])])
            log, lower = conditioned_tails(self.model, self.within, columns, left[taken])
        else:
            blocks = tracked(range(0, columns.shape[1], BLOCK), "Residuals", progress)
            found = [tail_probabilities(self.model, columns[:, i : i + BLOCK]) for i in blocks]
            log, lower = map(np.concatenate, zip(*found))
        score = np.where(lower, 1, -1) * ndtri_exp(log)
        if lost := int(np.sum(~np.isfinite(score))):
            announce(
                [AccuracyWarning(f"{lost} move(s) lie too far in the model's tails to be given a finite residual.")]
            )
        return score[:, None], None

    def forecast(self, probabilities: np.ndarray, ahead: Ahead) -> Estimated:
        (x0,), within = ahead.x0, self.within  # type: ignore[misc]
        if within and not within[0] < x0 < within[1]:
            raise DataError(
                f"x0 = {x0:g} is not between the fit's barriers {within}. Move it, or pass conditioned=False."
            )
        return _quantiles_ahead(self.model, probabilities, x0, ahead.dt, len(ahead.z) - 1, within)[..., None], None


@on_host
def _quantiles_ahead(
    model: Diffusion, probabilities: np.ndarray, x0: float, dt: float, steps: int, within: Any
) -> np.ndarray:
    """A row for each of dt, 2 dt, and so on. Those that no shared mesh resolves are solved for one by one."""
    x0, dt = float(x0), float(dt)
    lower, upper = (np.float64(barrier) if np.isfinite(barrier) else None for barrier in within or (np.inf, np.inf))
    generator = Generator(OnHost(model), np.array([x0]), dt * steps, lower=lower, upper=upper, shortest=dt)
    values = errors = np.full((steps, len(probabilities)), np.inf)
    for cells, substeps in _MESHES:
        chain = generator.chain(cells, np.zeros(1))
        found = [
            _invert(chain, masses, ndtri(probabilities))
            for masses in islice(_distributions(chain, dt, substeps), steps)
        ]
        u, error = np.stack(found, axis=1)
        error += generator.cut_off(chain.mesh)
        values, errors = np.where(error < errors, generator.state(u), values), np.fmin(error, errors)
        if (errors < _TOLERANCE).all():
            return values
    if within:
        return np.asarray(trusted((values, errors), 1e-3))
    step, column = np.nonzero(errors >= _TOLERANCE)
    values[step, column] = quantiles(model, probabilities[column], x0, dt * (step + 1))
    return values


def _distributions(chain: Chain, dt: float, substeps: int) -> Iterator[np.ndarray]:
    """The nodes' probabilities after each step from coordinate zero. Smoother ones take fewer sub-steps."""
    masses, taken = chain.indicator(0.0)[0] * 1.0, 0
    advance: dict[int, Any] = {}
    while True:
        count = -(-substeps // (taken := taken + 1))
        advance[count] = advance.get(count) or propagator(chain, dt / count)
        for _ in range(count):
            masses = advance[count](masses)
        if not chain.alive.all():  # given survival
            masses = masses * chain.alive / np.bincount(chain.layout.level, masses * chain.alive)[chain.layout.level]
        yield masses


def _invert(chain: Chain, masses: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The coordinates that have these normal scores, and the estimated errors in the scores."""
    levels = np.split(masses, chain.layout.coarse[1:, 0])
    below = chain.on_mesh(np.concatenate([np.cumsum(level) for level in levels]) - masses * (1 - chain.left))
    below, error = extrapolate(below)
    error += abs(levels[-1].sum() - 1)
    usable = (below > _FAR) & (below < 1 - _FAR)
    normal, nodes = ndtri(below[usable]), chain.mesh.nodes[1:-1][usable]
    if len(nodes) < STENCIL:
        return np.full((2, len(scores)), np.inf)
    (index, weights), (inner, rough) = stencil(normal, scores), stencil(normal, scores, STENCIL - 2)
    u, near = np.sum(nodes[index] * weights, axis=-1), normal[index]
    slope = (near[:, -1] - near[:, 0]) / (nodes[index[:, -1]] - nodes[index[:, 0]])
    miss = abs(u - np.sum(nodes[inner] * rough, axis=-1)) * slope
    miss += error[usable][index[:, STENCIL // 2]] * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2)
    spanned = (near[:, 0] < scores) & (scores < near[:, -1]) & (np.diff(near) > 0).all(axis=-1)
    return np.array([u, np.where(spanned, miss, np.inf)])
