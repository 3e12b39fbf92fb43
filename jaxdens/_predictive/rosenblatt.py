"""Rosenblatt's transform on the host: the normal score of each coordinate, given those before it.

Each function returns scores and their estimated errors, with a row for each transition.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, ndtri_exp

from .._dynamics.linear import normal_laws
from .._dynamics.normal_step import log_step, normal_step, warped
from .._dynamics.switches import is_uncut
from .._models.coordinates import Moves, by_coordinate, distance, log_stretch
from .._models.freshness import compiled
from .._models.structure import Structure
from .._numerics.arrays import Array, Matrix, Vector
from .._numerics.chebyshev import gauss_rule
from .._numerics.matrices import cholesky, lower_inverse, times
from .._numerics.polynomials import exponents, monomials
from .._transitions.irreducible import series_from, spaces
from .._transitions.jumps.distribution import log_odds
from .._transitions.semiclassical import AlongRay

_TERMS = 8  # in powers of √Δ: the expansion of order 4


def by_normal_law(model: Any, moves: Moves) -> tuple[np.ndarray, np.ndarray]:
    scores = np.asarray(_whitened(model, moves))
    return scores[:, 0], abs(scores[:, -1] - scores[:, 0])


@compiled
def _whitened(model: Any, moves: Moves) -> Array:
    def one(move: Moves) -> Matrix:
        du, laws = distance(model, move.x, move.x0), normal_laws(model, move, 256)
        scores = [times(lower_inverse(cholesky(covariance)), du - mean) for mean, covariance in laws]
        return jnp.stack(scores)

    return jax.vmap(one, (moves.axes,))(moves)


def by_moments(model: Any, moves: Moves, structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """By a skewed normal law. An error δ in scores z would part its log-density from the semiclassical one by δ·z."""
    scores, gaps = jax.device_get(_from_moments(model, moves, structure))
    return scores, (gaps / np.maximum(np.linalg.norm(scores, axis=1), 1))[:, None]


@compiled
def _from_moments(model: Any, moves: Moves, structure: Structure) -> tuple[Matrix, Vector]:
    def one(move: Moves) -> tuple[Vector, Array]:
        u, du = by_coordinate(model, "_coordinate", move.x0), distance(model, move.x, move.x0)
        step, true = (
            normal_step(model, structure, u, *move[2:], 16),
            AlongRay.cheapest(structure)._move(model, move),
        )
        gap = abs(true.log + log_stretch(model, move.x) - log_step(step, du, structure)) + true.error
        return times(lower_inverse(cholesky(step.covariance)), warped(step, du - step.mean)[0]), gap

    return jax.vmap(one, (moves.axes,))(moves)


@compiled
def _series(model: Any, moves: Moves) -> tuple[Matrix, Matrix, list[Array]]:
    def one(move: Moves) -> tuple[Vector, Vector, list[Array]]:
        series = series_from(model, move, _TERMS)
        xi = times(series.whitening, distance(model, move.x, move.x0))
        return (
            jnp.where(is_uncut(model, move.t0, move.dt, move.z), xi, np.nan),
            jnp.diagonal(series.whitening),
            series.terms,
        )

    return jax.vmap(one, (moves.axes,))(moves)


class _LogDensity:
    """The expansion from each of several starts, as one polynomial in ξ."""

    def __init__(self, terms: list[np.ndarray], d: int) -> None:
        self.powers = exponents(d, range(_TERMS + 3))
        place = {tuple(power): k for k, power in enumerate(self.powers)}
        self.both = np.zeros((len(terms[0]), len(self.powers), 2))  # the sum, and its last two terms
        for n, (space, term) in enumerate(zip(spaces(d, _TERMS), terms), 1):
            self.both[:, [place[tuple(power)] for power in space]] += term[..., None] * [1, n > _TERMS - 2]
        units = np.eye(d, dtype=int)
        self.both[:, [place[tuple(2 * unit)] for unit in units], 0] -= 0.5
        raised = np.array([[place.get(tuple(power + unit), -1) for power in self.powers] for unit in units])
        derivatives = lambda a: a[..., raised] * (self.powers.T + 1) * (raised >= 0)
        self.first = derivatives(self.both[..., 0])
        self.second = derivatives(self.first)

    def mode(self, xi: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
        """The highest point with the first k coordinates as in ξ, and there the gradient and the curvature."""
        xi = xi.copy()
        for _ in range(8):
            basis = monomials(xi, self.powers)
            gradient, hessian = (
                np.einsum("rik,rk->ri", self.first, basis),
                np.einsum("rijk,rk->rij", self.second, basis),
            )
            values, vectors = np.linalg.eigh(np.nan_to_num(-hessian, posinf=0, neginf=0))
            curvature = vectors * np.clip(values, 0.05, 20)[:, None] @ vectors.swapaxes(1, 2)
            xi[:, k:] += np.clip(np.linalg.solve(curvature[:, k:, k:], gradient[:, k:, None])[..., 0], -2, 2)
        return xi, gradient, curvature

    def integral(self, centres: np.ndarray, logs: np.ndarray, curvature: np.ndarray, k: int) -> tuple[Vector, Vector]:
        """Over coordinates k on, by Gauss–Hermite about each centre, and summed over those with log-weights.

        Gives the logarithm and its error. Nodes at which the series diverges count as lost.
        """
        d = centres.shape[-1]
        nodes, weights = np.polynomial.hermite_e.hermegauss((7, 7, 5, 4)[d - 1] if d - k > 1 else 7)
        chosen = np.array(list(itertools.product(range(len(nodes)), repeat=d - k)), int)
        root = np.linalg.cholesky(np.linalg.inv(curvature[:, k:, k:]))
        offsets = np.pad(nodes[chosen] @ root.swapaxes(1, 2), ((0, 0), (0, 0), (k, 0)))
        points = (centres[:, :, None] + offsets[:, None]).reshape(len(root), -1, d)
        log, last = np.moveaxis(monomials(points, self.powers) @ self.both, -1, 0)
        logs = logs[..., None] + (np.log(weights) + nodes**2 / 2)[chosen].sum(axis=1)
        log = np.where(abs(last) < 2, log, -np.inf) + logs.reshape(log.shape) + np.linalg.slogdet(root)[1][:, None]
        total = logsumexp(log, axis=1)
        return total, np.sum(np.exp(log - total[:, None]) * np.minimum(abs(last), 2), axis=1)


def by_expansion(model: Any, moves: Moves) -> tuple[np.ndarray, np.ndarray]:
    return without_jumps(model, moves)[:2]


def without_jumps(model: Any, moves: Moves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By the expansion. It also gives each coordinate's log-density given those before it, plus ½ log 2π."""
    xi, scales, terms = jax.device_get(_series(model, moves))
    d, rule, scores, errors, totals = xi.shape[1], gauss_rule(12), [], [], []
    density = _LogDensity(terms, d)
    modes = [density.mode(xi, k) for k in range(d + 1)]
    for k, ((centre, _, spread), (seen, gradient, curvature)) in enumerate(itertools.pairwise(modes)):
        total, error = density.integral(centre[:, None], np.zeros((len(xi), 1)), spread, k)
        totals.append(total)
        if k == 0:
            lost = abs(total - d * np.log(2 * np.pi) / 2)
        # The tail is followed along the ridge on which the later coordinates are most probable.
        side = np.where(xi[:, k] > centre[:, k], 1, -1)
        later = -np.linalg.solve(curvature[:, k + 1 :, k + 1 :], curvature[:, k + 1 :, k, None])[..., 0]
        ridge = np.c_[np.zeros((len(xi), k)), np.ones(len(xi)), later] * side[:, None]
        fall, bend = -side * gradient[:, k], np.einsum("ri,rij,rj->r", ridge, curvature, ridge)
        length = (np.sqrt(fall**2 + 28 * bend) - fall) / bend
        centres = seen[:, None] + (length[:, None] * rule.nodes)[..., None] * ridge[:, None]
        tail, rough = density.integral(centres, np.log(length[:, None] * rule.weights), curvature, k + 1)
        scores.append(-side * ndtri_exp(tail - total))
        errors.append((error + rough + lost) / np.maximum(abs(scores[-1]), 1))
    totals.append(np.sum(monomials(xi, density.powers) * density.both[..., 0], axis=1))
    return np.transpose(scores), np.transpose(errors), np.diff(totals, axis=0).T + np.log(scales * np.sqrt(2 * np.pi))


def by_odds(model: Any, moves: Moves) -> tuple[np.ndarray, np.ndarray]:
    """For a scalar model with jumps."""
    log, error = (found := jax.device_get(log_odds(model, moves))).log, found.error
    scores = -np.sign(log) * ndtri_exp(-np.logaddexp(0, abs(log)))
    return scores[:, None], (error / np.maximum(abs(scores), 0.8))[:, None]
