"""Starting values for a model with jumps: interior optima of an Euler step with jumps.

The diffusion is first fitted to all but the largest moves. The law is then matched to the largest, on several
guesses of how often jumps come, and each guess is climbed from.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._models.coordinates import Moves, coefficients_at, distance, is_bounded
from ..._models.jump_structure import require_valid_jumps
from ..._models.jumps import jumps_at
from ..._models.parameters import Layout, Parameters
from ..._models.proofs import nudged
from ..._models.signatures import is_driven
from ..._numerics.arrays import Array, Matrix, Vector
from ..._numerics.backend import accelerator
from ..._numerics.compiling import quick_jit
from ..._solver.evaluation import Evaluation
from ..._solver.loop import State, maximise
from ..._transitions.euler import EulerInCoordinates
from ..._transitions.jumps.choice import is_levy
from ..ascent import ascend
from ..base import Start, objective_of
from ..collapse import has_collapsed
from ..samples import in_bins, stratified
from .general import ALIKE, RACE, as_starts, candidates, guess

_HAZARDS = (0.05, 0.4, 0.01)  # jumps in a step: the usual for daily data first, then many and few
_TRIMMED = 0.05  # the share of the moves, the largest, that the diffusion is first fitted without
_SAMPLE = 1024  # moves that are watched for a spike, and beyond which the search is on a sample
_RIDGE = 1e-3  # the gain over five steps below which an ascent is on the ridge that data without jumps give
_MATCHED = 0.1  # Newton's decrement at which a law's moments are near enough for a start


def jump_starts(parameters: Parameters, normal: Any, rough: bool = False) -> Iterator[Start]:
    """A `rough` one is the optimum of a sample."""
    model, moves = parameters.model, normal.moves
    if is_bounded(model).any() and (is_driven(model) or not normal.structure.jumps.steady):
        require_valid_jumps(parameters.layout.build(nudged(parameters)), moves.x0, moves.t0, moves.z, example=True)
    search = JumpSearch(parameters, normal)
    search.whole = search.quick if rough else search.whole
    return as_starts(parameters, normal, search.optima())


def spread_out(moves: Moves, count: int) -> Moves:
    return moves.take(np.linspace(0, len(moves.x) - 1, count).astype(int))


@functools.partial(quick_jit, static_argnums=0)
def outlines(layout: Layout, theta: Vector, moves: Moves) -> tuple[Array, Array]:
    """Part × move × coordinate, and their slopes. The parts: μ, σ², the hazard, a size's mean and mean square."""

    def twice(theta: Vector) -> tuple[Array, Array]:
        def one(move: Moves) -> Matrix:
            point = layout.build(theta), move.x0, move.t0, move.z
            (mu, sigma), law = coefficients_at(*point), jumps_at(*point)
            parts = mu, jnp.sum(sigma**2, axis=1), law.rate * move.dt, *law._outline()[:2]
            return (
                jnp.stack(jnp.broadcast_arrays(*parts))
                * jnp.where(law._is_valid() | (np.arange(5) < 2), 1, np.nan)[:, None]
            )

        return (values := jax.vmap(one, (moves.axes,), 1)(moves)), values

    return jax.jacfwd(twice, has_aux=True)(theta)[::-1]


def of_jumps(parameters: Parameters, moves: Moves, count: int) -> np.ndarray:
    """Which parameters belong to the jumps: those that move their law, and not σ, at so many of the moves."""
    others = map(parameters.complete, itertools.islice(candidates(parameters, moves), 48))
    moved: Any = False
    for values in itertools.chain([nudged(parameters)], others):  # until one makes sense
        slopes = outlines(parameters.layout, values, spread_out(moves, count))[1]
        moved |= np.nan_to_num(slopes) != 0
        if np.isfinite(slopes).all():
            break
    return moved[2:].any(axis=(0, 1, 2)) & ~moved[1].any(axis=(0, 1))


class JumpSearch:
    """On `Pairs.normal`. `calm` has the diffusion's values, if they need not be searched for."""

    def __init__(self, parameters: Parameters, normal: Any, calm: Any = None) -> None:
        model, moves, searching = parameters.model, normal.moves, parameters.free.any()
        self.parameters, self.moves, self.calm = parameters, moves, calm
        self.coordinates = list(normal.structure.jumps.coordinates)
        self.watched = spread_out(moves, _SAMPLE) if len(moves.x) > _SAMPLE else moves
        du = distance(model, moves.x, moves.x0)[:, self.coordinates] / np.sqrt(np.reshape(moves.dt, (-1, 1)))
        self.sizes = np.max(abs(du - du.mean(axis=0)) / (du.std(axis=0) + 1e-300), axis=1)
        self.whole = self.quick = searching and in_bins(normal, model) or normal
        if len(moves.x) > _SAMPLE and searching and not (is_levy(model, normal.structure) and not np.ndim(moves.dt)):
            self.quick = normal.by(*normal.solvers, *stratified(moves, self.sizes))

    def has_collapsed(self, theta: np.ndarray) -> bool:
        return bool(has_collapsed(self.parameters, theta, self.watched))

    def ascend(self, pairs: Any, theta: np.ndarray) -> State:
        """On the host it stops on the way to a spike, and on a flat ridge."""
        if accelerator() and len(pairs.moves.x) > _SAMPLE:
            return ascend(pairs, self.parameters, theta, None, RACE)
        values: list[float] = []

        def hopeless(state: State) -> bool:
            if not state.started or values and state.at.value == values[-1]:
                return False
            values.append(state.at.value)
            return len(values) > 6 and values[-1] - values[-6] < _RIDGE or self.has_collapsed(state.theta)

        return maximise(objective_of(pairs, self.parameters), self.parameters.bounds, theta, RACE, abandon=hopeless)

    def optima(self) -> Iterator[State]:
        """Best first, after the one that given values lead to. One that has collapsed comes only if all have."""
        parameters, found = self.parameters, []
        if parameters.given or not parameters.free.any():
            state = self.ascend(self.whole, parameters.values[parameters.free])
            if state.started and not (parameters.free.any() and self.has_collapsed(state.theta)):
                yield state
            if not parameters.free.any():
                return
        for theta in self._guesses():
            if (state := self.ascend(self.quick, theta)).started:
                found.append((self.has_collapsed(state.theta), -state.at.value - ALIKE * state.optimal, state))
                found.sort(key=lambda each: each[:2])
                if len(found) > 1 and found[1][2].optimal and abs(found[0][1] - found[1][1]) < ALIKE:
                    break
        if found:
            state = found[0][2]
            yield state if self.quick is self.whole or found[0][0] else self.ascend(self.whole, state.theta)
        # Where the best leads to a spike or to a limit of the model, another may be a proper optimum.
        for collapsed, _, state in found[1:]:
            if (
                state.optimal
                and not collapsed
                and not found[0][2].optimal
                and state.at.value > found[0][2].at.value - 1
            ):
                yield state
                break

    def _guesses(self) -> Iterator[np.ndarray]:
        parameters, moves, order = self.parameters, self.moves, np.argsort(-self.sizes)
        jumping, values = of_jumps(parameters, moves, 16), self.calm
        if values is None:
            kept = moves.take(np.sort(order[int(_TRIMMED * len(order)) :]))
            calm = dataclasses.replace(parameters, free=parameters.free & ~jumping, given=False)
            if (
                found := guess(calm, self.whole.by(EulerInCoordinates(), spread_out(kept, min(512, len(kept.x)))))
            ) is None:
                return
            values = calm.complete(found)
        law = dataclasses.replace(parameters, values=values, free=parameters.free & jumping)
        theta, points = law.values[law.free], spread_out(moves, 16)
        for hazard in _HAZARDS if law.free.any() else _HAZARDS[:1]:
            largest = moves.take(order[: max(int(hazard * len(order) / 2), 2)])
            for start in itertools.chain([theta], candidates(law, moves)) if law.free.any() else ():
                if (state := matched(law, start, hazard, largest.x - largest.x0, points, self.coordinates)).started:
                    theta = state.theta
                    break
            yield law.complete(theta)[parameters.free]


def matched(
    law: Parameters, theta: np.ndarray, hazard: float, sizes: np.ndarray, points: Moves, chosen: list[int]
) -> State:
    """The law with about this hazard and these sizes in the `chosen` coordinates, by Gauss–Newton."""
    mean, square = (np.mean(sizes[:, chosen] ** k, axis=0) for k in (1, 2))

    def objective(theta: np.ndarray, last: Any) -> Evaluation:
        values, slopes = (a[2:, :, chosen] for a in outlines(law.layout, law.complete(theta), points))
        misses = [np.log(values[0] / hazard), (values[1] - mean) / square**0.5 / 2, np.log(values[2] / square) / 2]
        gains = np.array(np.broadcast_arrays(1 / values[0], 0.5 / square**0.5, 0.5 / values[2]))
        jacobian, miss = (slopes * gains[..., None])[..., law.free].reshape(gains.size, -1), np.ravel(misses)
        normal = jacobian.T @ jacobian
        normal += np.diag(np.diag(normal)) / 100
        return Evaluation(-miss @ miss / 2, -miss @ jacobian, -normal, normal, 0.0, np.zeros(1))

    return maximise(objective, law.bounds, theta, 40, abandon=lambda state: state.optimality.decrement < _MATCHED)
