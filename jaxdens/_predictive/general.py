"""The predictive law of a model with a vector state, time, covariates or jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.linear import normal_laws
from .._dynamics.refinement import trusted
from .._errors import AccuracyWarning, announce
from .._io.arguments import start_times
from .._models.coordinates import Moves, after_impulses
from .._models.freshness import compiled
from .._models.jump_structure import require_valid_jumps
from .._models.signatures import domains, is_vector
from .._models.structure import structure_of
from .._numerics.arrays import Array, Vector, on_host
from .._numerics.memory import require_room
from .._progress import tracked
from .._transitions.auto import Auto
from .._transitions.choice import solvers_for
from .._transitions.irreducible import MOST_STATES
from .._transitions.jumps.distribution import law_solvers, quantiles_by_equation
from .._transitions.jumps.solver import CDF, JumpSolver
from .._transitions.kolmogorov import WORST
from .._transitions.transition import believed, by_solver, densities
from . import mixtures, rosenblatt
from .base import Ahead, Estimated
from .draws import PATHS, TOO_FAR, from_draws
from .laws import Answers, Asked, Gaussian, Placement, Tabulated, failed_beyond
from .seen import SOLVED, AbstractSeen, Way, best_of, ends_of
from .tables import AROUND, at_nodes, by_solver_for_jumps, outlined

_SETTLED = 1e-4  # in spreads, between a normal law's moments on two sets of nodes
_ROUGH = 0.03  # the error in a normal score beyond which another way is tried


class General(AbstractSeen):
    def cdf(self, moves: Moves) -> Vector:
        (model, (x, x0, *_)) = self.model, moves
        require_valid_jumps(model, x0, moves.t0, moves.z)
        odds = believed(densities(model, moves, law_solvers(model, moves.z[0], CDF)), "probabilities", model)
        values = jnp.where(x[:, 0] >= model.domain.upper, 1, jax.nn.sigmoid(odds))
        return jnp.where(model.domain.contains(x0[:, 0]), values, np.nan)

    def quantile(self, probability: Vector, starts: Moves) -> Vector:
        require_valid_jumps(self.model, starts.x0, starts.t0, starts.z)
        return trusted(quantiles_by_equation(self.model, probability, starts.x0[:, 0], *starts[2:]), WORST)

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        """Each transition by the first way that is accurate, or else by the best."""
        model, moves = self.model, jax.device_get(after_impulses(self.model, data.moves.take(taken)))
        structure, d = structure_of(model, moves.z[0]), moves.x.shape[1]
        ways: list[tuple[Any, int]] = [(rosenblatt.by_normal_law, 1024)] * structure.linear
        if structure.jumps:
            ways = [(rosenblatt.by_odds, len(moves.x))]
            if is_vector(model):
                ways = [
                    (mixtures.by_poisson_sum, 256)
                    if structure.linear and structure.jumps.steady
                    else (mixtures.by_simulation, 8)
                ]
        elif not (structure.singular and structure.linear):
            skewed = functools.partial(rosenblatt.by_moments, structure=structure), 64
            ways += [skewed if structure.singular or d > MOST_STATES else (rosenblatt.by_expansion, 2048 // 4**d)]
            ways += [(functools.partial(mixtures.by_simulation, singular=structure.singular), 1)]
        scores, errors = np.full(moves.x.shape, np.nan), np.full(len(moves.x), np.inf)
        for way, size in ways:
            rows = np.flatnonzero(errors > _ROUGH)
            for start in tracked(range(0, len(rows), size), "Residuals", progress) if len(rows) else ():
                block = np.resize(rows[start : start + size], size)
                found, error = way(model, moves.take(block))
                better = (error := np.max(error + 0 * found, axis=1)) < errors[block]
                scores[block[better]], errors[block[better]] = found[better], error[better]
        if rough := int(np.sum(errors > 10 * _ROUGH)):
            problem = (
                f"{rough} residual(s) are rough, with estimated errors of up to {errors.max():.1g} in the normal "
                "score. They lie far in the model's tails, or its steps are too long for the expansion."
            )
            announce([AccuracyWarning(problem)])
        return scores, errors

    @on_host
    def forecast(self, asked: Asked, ahead: Ahead) -> Answers:
        """From the law itself where that can span several steps, and else from simulated paths."""
        x0: Any = ahead.x0
        dt, t0, z, steps = ahead.dt, ahead.t0, ahead.z[:-1], len(ahead.z) - 1
        if not self._is_stepwise:
            starts = np.tile(x0, (steps, 1))
            moves = Moves(starts, starts, dt * np.arange(1.0, steps + 1), np.full(steps, t0), z)
            if not len((found := best_of(self._ways(z[0], False), asked, moves, SOLVED / 10)).unsettled(SOLVED)):
                return found
        require_room(PATHS * steps * len(x0), TOO_FAR)
        driving = np.full(steps, dt), start_times(t0, dt, steps), z, jax.random.key(0)
        return from_draws(asked, self._paths(np.tile(x0, (PATHS, 1)), *driving)[:, 1:])

    def _ways(self, z: np.ndarray, short: bool = True) -> list[Way]:
        """Only a `short` move is worth trying the density on."""
        model, structure = self.model, structure_of(self.model, z)
        if structure.linear and not structure.jumps:
            return [self._by_normal_law]
        if is_vector(model) or not structure.jumps:
            return [self._by_density] * (short and not is_vector(model))
        return [functools.partial(self._with_jumps, solver) for solver in law_solvers(model, z) if not solver._shared]

    def _by_normal_law(self, asked: Asked, moves: Moves) -> Answers:
        count, columns = len(moves.x0), []
        laws = jax.device_get(_laws(self.model, moves.padded()))
        means = np.array([mean[:count] for mean, _ in laws])
        spreads = np.sqrt([np.diagonal(covariance[:count], axis1=1, axis2=2) for _, covariance in laws])
        gaps = np.nan_to_num(np.ptp(means, axis=0) + 3 * np.ptp(spreads, axis=0), nan=np.inf)
        for k, domain in enumerate(domains(self.model)):
            law = Gaussian(Placement(domain, *(a[:, [k]] for a in (moves.x0, means[0], spreads[0]))))
            found, gap = law.answers(asked, ends_of(asked, moves, k)), gaps[:, [k]]
            errors = found.errors + gap * domain._stretch(law.placement.state(np.zeros(1)))
            doubts = np.where(gap > 0, gap / spreads[0][:, [k]], 0)
            columns.append(Answers(found.values, errors, found.doubts + failed_beyond(doubts, _SETTLED)))
        return Answers.by_column(columns)

    def _by_density(self, asked: Asked, moves: Moves) -> Answers:
        model, count, moves = self.model, len(moves.x0), moves.padded()
        solver, placement = solvers_for(Auto(), model, structure_of(model, moves.z[0]))[0], outlined(model, moves)
        found = jax.device_get(by_solver(solver, model, at_nodes(moves, placement)))
        law = Tabulated.of_density(AROUND, placement, *(a.reshape(len(moves.x0), -1) for a in (found.log, found.error)))
        return Answers.by_column([Answers(*(a[:count] for a in law.answers(asked, ends_of(asked, moves))))])

    def _with_jumps(self, solver: JumpSolver, asked: Asked, moves: Moves) -> Answers:
        require_valid_jumps(self.model, moves.x0[:1], moves.t0[:1], moves.z[:1])
        return Answers.by_column([by_solver_for_jumps(solver, self.model, moves).answers(asked, ends_of(asked, moves))])


@compiled
def _laws(model: Any, moves: Moves) -> list[tuple[Array, Array]]:
    return jax.vmap(lambda move: normal_laws(model, move, 1024))(moves)
