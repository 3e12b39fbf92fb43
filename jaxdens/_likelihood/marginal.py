"""Each unit's likelihood with its effects integrated out, on the host or traced.

The variable is the vector of standard normal draws behind the effects, so that a variance of zero is no special case.
Gauss–Hermite nodes are laid about the likeliest draws, and scaled by the curvature there; with one node that is
Laplace's method. The score allows for the movement of the nodes. All of it comes from first derivatives, on a stencil.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._numerics.arrays import Array, Indices, constants, contract, namespace
from .._numerics.flow import while_loop
from .unit_scores import UnitScores

_MOST_STEPS, _LONGEST = 60, 2.0  # of Newton's, and one's length in the effects' standard deviations
_FLATTEST, _SHARPEST = 0.1, {"float64": 1e11, "float32": 1e6}  # curvatures, of which the effects' own law gives 1
_RESIZED = 0.3  # the change in the logarithm of a stencil's volume, within which it was about the right size
_UNSEEN = 1e-3  # the most that a solver's own error may hide of a gain, since its score does not see that

Scorer = Callable[[Indices, Float[Array, "units point effect"]], UnitScores]


class Precision(NamedTuple):
    width: float  # of the stencil, in standard deviations given the unit's data
    decrement: float  # Newton's, at which the likeliest draws are found


class Modes(NamedTuple):
    """For each unit."""

    draws: Float[Array, "units effect"]
    root: Float[Array, "units effect effect"]  # Cholesky's factor of the inverse curvature there
    height: Float[Array, " units"]
    step: Float[Array, "units effect"]  # to try next
    done: Bool[Array, " units"]
    axes: Float[Array, "units effect effect"]  # of the stencil
    at: UnitScores  # on that


class Marginal(NamedTuple):
    """For each unit."""

    log: Float[Array, " units"]
    score: Float[Array, "units parameter"]
    causes: Float[Array, "units 4"]  # the errors of the likelihood given the effects, with the nodes that it fails at
    mode: Float[Array, "units effect"]
    root: Float[Array, "units effect effect"]
    drift: Float[Array, "units effect parameter"]  # of the mode
    mean: Float[Array, "units effect"]  # of the draws, given the unit's data
    covariance: Float[Array, "units effect effect"]
    information: Float[Array, "units 2 varied varied"]  # at the mode


@constants
def hermite_rule(nodes: int, effects: int) -> np.ndarray:
    """A row for each node of the product rule, which ends in the logarithm of its weight over the normal density."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    places = np.indices((nodes,) * effects).reshape(effects, -1).T
    return np.c_[points[places], (np.log(weights / weights.sum()) + points**2 / 2)[places].sum(axis=1)]


@functools.cache
def _stencil(effects: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its points, the centre first, and the weights that give first and second derivatives from values at them."""
    pairs, identity = list(itertools.combinations(range(effects), 2)), np.eye(effects)
    arms = np.array([*identity, *(identity[i] + identity[j] for i, j in pairs)])
    centre, ahead, behind = np.split(np.eye(1 + 2 * len(arms)), [1, 1 + len(arms)])
    bends = ahead + behind - 2 * centre
    second = identity[..., None] * bends[:effects]
    for k, (i, j) in enumerate(pairs, effects):
        second[i, j] = second[j, i] = (bends[k] - bends[i] - bends[j]) / 2
    return np.r_[0 * arms[:1], arms, -arms], (ahead - behind)[:effects] / 2, second


def stencil_size(effects: int) -> int:
    return 1 + effects * (effects + 1)


def _like(like: Array, *arrays: np.ndarray) -> list[np.ndarray]:
    return [a.astype(like.dtype) for a in arrays]


def _about(draws: Array, root: Array, points: Array) -> Array:
    return draws[:, None] + contract("uij,kj->uki", root, points)


def _log_volume(root: Array) -> Array:
    return (xp := namespace(root)).log(xp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)


def _where(chosen: Array, first: Any, second: Any) -> Any:
    one = lambda a, b: namespace(chosen).where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)
    return jax.tree.map(one, first, second)


def _improved(scorer: Scorer, precision: Precision, units: Indices, last: Modes) -> Modes:
    """One of Newton's steps, or a shorter one to try if it did not gain."""
    xp, trial = namespace(last.draws), last.draws + last.step
    points, first, identity = _like(trial, *_stencil(trial.shape[1])[:2], np.eye(trial.shape[1]))
    at = scorer(units, draws := _about(trial, axes := precision.width * last.root, points))
    height, pull = at.log[:, 0] - xp.sum(trial**2, axis=1) / 2, at.pull - draws
    curvature = -contract("uia,uij->uaj", contract("ik,uka->uia", first, pull), xp.linalg.inv(axes))
    slack = 100 * np.finfo(trial.dtype).eps * (1 + abs(height)) + precision.decrement
    slack += xp.minimum(at.causes[:, 0].sum(axis=1), _UNSEEN)
    gained = xp.isfinite(curvature.sum(axis=(1, 2)) + at.score.sum(axis=(1, 2))) & (height > last.height - slack)
    curvature = xp.where(gained[:, None, None], (curvature + curvature.swapaxes(1, 2)) / 2, identity)
    values, vectors = xp.linalg.eigh(curvature)
    values = xp.clip(abs(values), _FLATTEST, _SHARPEST[trial.dtype.name])
    covariance = contract("uik,ujk->uij", vectors / values[:, None], vectors)
    root, step = xp.linalg.cholesky(covariance), contract("uij,uj->ui", covariance, pull[:, 0])
    sized = abs(_log_volume(root) - _log_volume(last.root)) < _RESIZED
    done = sized & (xp.sum(step * pull[:, 0], axis=1) < precision.decrement)
    step = step / xp.maximum(xp.linalg.norm(step, axis=1, keepdims=True) / _LONGEST, 1)
    spent = xp.sum(last.step**2, axis=1) < precision.decrement * xp.exp(2 * _log_volume(last.root) / trial.shape[1])
    # A search that has no finite point yet shrinks towards the median unit, and ends once that fails too.
    shorter = last._replace(step=last.step / 4, done=spent, at=at if last.at is None else last.at)
    return _where(gained, Modes(trial, root, height, step, done, axes, at), shorter)


def modes_of(scorer: Scorer, precision: Precision, units: Indices, guess: Array, root: Array) -> Modes:
    xp, improved = namespace(guess), functools.partial(_improved, scorer, precision)
    nowhere = 0 * guess[:, 0]
    blank = Modes(0 * guess, root, nowhere - np.inf, guess, nowhere > 0, root, None)  # type: ignore[arg-type]
    if xp is np:
        modes = improved(units, blank)
        for _ in range(_MOST_STEPS):
            if not len(rest := np.flatnonzero(~modes.done)):
                break
            later = improved(units[rest], jax.tree.map(lambda a, rest=rest: a[rest], modes))
            for whole, part in zip(*map(jax.tree.leaves, (modes, later))):
                whole[rest] = part
        return modes
    at = jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), jax.eval_shape(improved, units, blank).at)
    again = lambda state: (state[0] + 1, _where(state[1].done, state[1], improved(units, state[1])))
    unfinished = lambda state: (state[0] < _MOST_STEPS) & ~state[1].done.all()
    return while_loop(unfinished, again, (0, blank._replace(at=at)))[1]


def nodes_of(modes: Modes, nodes: int) -> Float[Array, "units node effect"]:
    return _about(modes.draws, modes.root, *_like(modes.draws, hermite_rule(nodes, modes.draws.shape[1])[:, :-1]))


def weighted(modes: Modes, nodes: int, draws: Array, logs: Array) -> tuple[Array, Array]:
    """Each unit's log-likelihood, from those at the nodes, and the share of it that each node has."""
    xp, (rule,) = namespace(logs), _like(logs, hermite_rule(nodes, draws.shape[2]))
    logs = xp.where(xp.isnan(logs), -np.inf, logs) - xp.sum(draws**2, axis=2) / 2 + rule[:, -1] - modes.height[:, None]
    peak = logs.max(axis=1, keepdims=True)
    total = (shares := xp.exp(logs - peak)).sum(axis=1)
    return modes.height + peak[:, 0] + xp.log(total) + _log_volume(modes.root), shares / total[:, None]


def integrated(modes: Modes, nodes: int, at: UnitScores) -> Marginal:
    """`at` has the scores at the nodes."""
    xp, effects, root = namespace(at.log), modes.draws.shape[1], modes.root
    stencil, first, second, rule, lower = _like(
        root, *_stencil(effects), hermite_rule(nodes, effects), np.tri(effects) - np.eye(effects) / 2
    )
    failed = ~xp.isfinite(at.score.sum(axis=2) + at.pull.sum(axis=2) + at.log)
    points, draws = rule[:, :-1], nodes_of(modes, nodes)
    log, shares = weighted(modes, nodes, draws, xp.where(failed, np.nan, at.log))
    counted = lambda a: xp.where((shares > 0).reshape(*shares.shape, *[1] * (a.ndim - 2)), a, 0)
    mean = lambda a: contract("uk,uk...->u...", shares, counted(a))
    # The mode moves so that the slope there stays zero, and the factor so that it stays that of the curvature.
    turn = contract("uij,ujk->uik", xp.linalg.inv(modes.axes), root)
    drift = contract("uaj,uij,uip->uap", root, turn, contract("ik,ukp->uip", first, modes.at.score))
    pull = modes.at.pull - _about(modes.draws, modes.axes, stencil)
    bends = contract("ijk,ukp->uijp", second, modes.at.score + contract("uka,uap->ukp", pull, drift))
    swell = contract("uia,uibp->uabp", turn, contract("ujb,uijp->uibp", turn, bends)) * lower[..., None]
    pulls = at.pull - draws
    stretch = contract("uai,uaj->uij", root, mean(pulls[..., None] * points[:, None]))
    stretch += xp.eye(effects, dtype=root.dtype)
    score = mean(at.score) + contract("ua,uap->up", mean(pulls), drift) + contract("uij,uijp->up", stretch, swell)
    lost = xp.sum((failed & (at.log != -np.inf)) * xp.exp(rule[:, -1] - xp.sum(points**2, axis=1) / 2), axis=1)
    centre = mean(draws)
    gaps = draws - centre[:, None]
    covariance = mean(gaps[..., None] * gaps[:, :, None]) if nodes > 1 else contract("uik,ujk->uij", root, root)
    causes = mean(at.causes) + lost[:, None] * (np.arange(4) == 3)
    return Marginal(log, score, causes, modes.draws, root, drift, centre, covariance, modes.at.information[:, 0])


def without_integral(at: UnitScores) -> Marginal:
    """For units that have no effects, or all take the median ones. `at` has one point for each."""
    log, score, pull, causes, information = (a[:, 0] for a in at)
    none = pull[:, :0]
    square = none[..., None] * none[:, None]
    return Marginal(log, score, causes, none, square, none[..., None] * score[:, None], none, square, information)
