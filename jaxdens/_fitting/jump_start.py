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

from .._densities.euler import EulerInCoordinates
from .._densities.jumps.guide import EulerWithJumps
from .._densities.jumps.ladder import is_levy
from .._likelihood.collapse import is_collapsed
from .._likelihood.groups import Group
from .._likelihood.objective import Evaluation
from .._likelihood.samples import on_bins, stratified
from .._models.coordinates import Moves, coefficients_at, distance
from .._models.jumps import jumps_at
from .._models.parameters import Layout, Parameters
from .._models.proofs import nudged
from .._models.structure import Structure
from .._numerics.arrays import Array
from .._numerics.compiling import quick_jit
from .._solver.loop import Objective, State, maximise
from .general_start import candidates, guess, normal_objective

GUIDE = EulerWithJumps()
_HAZARDS = (0.05, 0.4, 0.01)  # jumps in a step
_TRIMMED = 0.05


def _spread_out(moves: Moves, count: int) -> Moves:
    return moves.take(np.linspace(0, len(moves.x) - 1, count).astype(int))


@functools.partial(quick_jit, static_argnums=0)
def _collapsed(layout: Layout, theta: Array, moves: Moves) -> Array:
    return is_collapsed(layout.build(theta), moves)


def has_collapsed(parameters: Parameters, theta: np.ndarray, moves: Moves) -> bool:
    return bool(_collapsed(parameters.layout, parameters.complete(theta), moves))


@functools.partial(quick_jit, static_argnums=0)
def outlines(layout: Layout, theta: Array, moves: Moves) -> tuple[Array, Array]:
    """Part × move × coordinate, and their slopes. The parts: μ, σ², the hazard, a size's mean and mean square."""

    def twice(theta: Array) -> tuple[Array, Array]:
        def one(move: Moves) -> Array:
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
        slopes = outlines(parameters.layout, values, _spread_out(moves, count))[1]
        moved |= np.nan_to_num(slopes) != 0
        if np.isfinite(slopes).all():
            break
    return moved[2:].any(axis=(0, 1, 2)) & ~moved[1].any(axis=(0, 1))


def weighted_objective(parameters: Parameters, moves: Moves, weights: np.ndarray) -> Objective:
    group, free = Group(GUIDE, moves, weights), parameters.free
    directions = np.eye(len(free))[free]

    def objective(theta: np.ndarray) -> Evaluation:
        density, scores, bends = group.with_hessian(parameters.layout, parameters.complete(theta), directions)
        hessian, value = (bends[:, free] + bends[:, free].T) / 2, density.log @ weights
        return Evaluation(value, scores.sum(axis=0), hessian, -hessian, 0.0, np.zeros(1), 0.0, 1e-15 * abs(value))

    return objective


def binned_objective(parameters: Parameters, moves: Moves, structure: Structure) -> Objective | None:
    binned = is_levy(parameters.model, structure) and parameters.free.any() and on_bins(moves)
    return weighted_objective(parameters, *binned) if binned else None


class Search:
    """`calm` has the diffusion's values, if they need not be searched for."""

    def __init__(self, parameters: Parameters, moves: Moves, structure: Structure, calm: Any = None) -> None:
        assert structure.jumps is not None
        self.parameters, self.moves, self.calm = parameters, moves, calm
        self.coordinates = list(structure.jumps.coordinates)
        self.watched = _spread_out(moves, 1024) if len(moves.x) > 1024 else moves
        du = distance(parameters.model, moves.x, moves.x0)[:, self.coordinates] / np.sqrt(np.reshape(moves.dt, (-1, 1)))
        self.sizes = np.max(abs(du - du.mean(axis=0)) / (du.std(axis=0) + 1e-300), axis=1)
        self.whole = self.quick = binned_objective(parameters, moves, structure) or normal_objective(
            parameters, GUIDE, moves
        )
        if (
            len(moves.x) > 1024
            and parameters.free.any()
            and not (is_levy(parameters.model, structure) and not np.ndim(moves.dt))
        ):
            self.quick = weighted_objective(parameters, *stratified(moves, self.sizes))

    def has_collapsed(self, theta: np.ndarray) -> bool:
        return has_collapsed(self.parameters, theta, self.watched)

    def ascend(self, objective: Objective, theta: np.ndarray) -> State:
        """It stops on the way to a spike, and on the flat ridges that data without jumps give."""
        values: list[float] = []

        def hopeless(state: State) -> bool:
            if values and state.at.value == values[-1]:
                return False
            values.append(state.at.value)
            return len(values) > 6 and values[-1] - values[-6] < 1e-3 or self.has_collapsed(state.theta)

        return maximise(objective, self.parameters.bounds, theta, 80, abandon=hopeless)

    def starts(self) -> Iterator[State]:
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
                found.append((self.has_collapsed(state.theta), -state.at.value - 0.01 * state.optimal, state))
                found.sort(key=lambda each: each[:2])
                if len(found) > 1 and found[1][2].optimal and abs(found[0][1] - found[1][1]) < 0.01:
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
            if (found := guess(calm, EulerInCoordinates(), _spread_out(kept, min(512, len(kept.x))))) is None:
                return
            values = calm.complete(found)
        law = dataclasses.replace(parameters, values=values, free=parameters.free & jumping)
        theta = law.values[law.free]
        for hazard in _HAZARDS if law.free.any() else _HAZARDS[:1]:
            largest = moves.take(order[: max(int(hazard * len(order) / 2), 2)])
            for start in itertools.chain([theta], candidates(law, moves)) if law.free.any() else ():
                if (state := self._matched(law, start, hazard, largest.x - largest.x0)).started:
                    theta = state.theta
                    break
            yield law.complete(theta)[parameters.free]

    def _matched(self, law: Parameters, theta: np.ndarray, hazard: float, sizes: np.ndarray) -> State:
        """The law with about this hazard and these sizes, by Gauss–Newton."""
        points, chosen = _spread_out(self.moves, 16), self.coordinates
        mean, square = (np.mean(sizes[:, chosen] ** k, axis=0) for k in (1, 2))

        def objective(theta: np.ndarray) -> Evaluation:
            values, slopes = (a[2:, :, chosen] for a in outlines(law.layout, law.complete(theta), points))
            misses = [np.log(values[0] / hazard), (values[1] - mean) / square**0.5 / 2, np.log(values[2] / square) / 2]
            gains = np.array(np.broadcast_arrays(1 / values[0], 0.5 / square**0.5, 0.5 / values[2]))
            jacobian, miss = (slopes * gains[..., None])[..., law.free].reshape(gains.size, -1), np.ravel(misses)
            normal = jacobian.T @ jacobian
            normal += np.diag(np.diag(normal)) / 100
            return Evaluation(-miss @ miss / 2, -miss @ jacobian, -normal, normal, 0.0, np.zeros(1))

        return maximise(objective, law.bounds, theta, 40, abandon=lambda state: state.optimality.decrement < 0.1)
