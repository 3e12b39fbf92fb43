"""Any law of jumps in a scalar model, from solutions of the forward equation."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._dynamics.switches import is_uncut
from ..._models.coordinates import Moves, coefficients_at, dynamics_at, log_stretch
from ..._models.jumps import jumps_at
from ..._numerics.arrays import Count, Indices, Matrix, Real, Vector, frozen
from ..._numerics.stretched import interpolate, lagrange
from ..base import Terms
from ..guard import guarded, in_reverse
from .calm import calm_part, hazard_of
from .equation import JUMPED, LOWER, UPPER, WHOLE, JumpGrid, Solution, solve, span
from .euler import euler_step
from .solver import CDF, JumpSolver, Reading, mixed

_STENCIL = 6  # starts
_REMOTE = 30.0  # below the peak of the log-density


def _read(solutions: tuple[Solution, Solution], du: Real, curves: tuple[int, ...]) -> Reading:
    (values, errors), (rougher, _) = (solution.read(du, curves) for solution in solutions)
    errors += abs(frozen(values) - rougher) / 2
    return Reading(values, jnp.where(jnp.isnan(errors), np.inf, errors))


@dataclass(frozen=True)
class JumpEquation(JumpSolver):
    """Its error is estimated by a second solution on a coarser and narrower mesh."""

    mesh: JumpGrid = JumpGrid(64)
    steady: bool = False
    starts: int = 0  # between which many transitions interpolate. One serves a model that is the same everywhere

    @property
    def _shared(self) -> bool:  # type: ignore[override]
        return self.starts > 0

    @property
    def _worth(self) -> float:
        return 5e-4 if self.mesh.nodes > 128 and not self.starts else 0.0

    @property
    def _curves(self) -> tuple[int, int]:
        return (LOWER, UPPER) if self._for_tails else (JUMPED, WHOLE)

    def _solutions(self, model: Any, move: Moves, low: Real, high: Real, entire: bool) -> tuple[Solution, Solution]:
        rougher = solve(*frozen((model, move)), low, high, self.mesh.coarser, entire)
        return solve(model, move, low, high, self.mesh, entire), rougher

    def _law(self, model: Any, move: Moves, low: Real, high: Real) -> Any:
        solutions = self._solutions(model, move, low, high, True)
        return lambda du: _read(solutions, du, (WHOLE, LOWER, UPPER))

    def _move(self, model: Any, move: Moves) -> Terms:
        du = model.domain._distance(move.x[0], move.x0[0])
        if self.asked != CDF:
            solutions = self._solutions(model, move, du, du, self._for_tails)
            return self._combined(model, move, _read(solutions, du, self._curves))
        # The tail at the end of a grid's reach bounds those beyond.
        near = jnp.clip(du, *span(*frozen((model, move)), 0 * du, 0 * du, 1.6 * self.mesh.margin, True))
        values, errors = _read(self._solutions(model, move, near, near, True), near, self._curves)
        beyond = jnp.stack([du < near, du > near])
        return self._combined(model, move, Reading(values * ~beyond, errors + frozen(abs(values)) * beyond))

    def _moves(self, model: Any, moves: Moves) -> Terms:
        """Each transition of the usual length reads the nearest starts, at as many standard deviations from each."""
        count, domain, x0 = self.starts, model.domain, moves.x0[:, 0]
        if len(x0) <= count or not count:
            return super()._moves(model, moves)
        dt, size = jnp.broadcast_to(moves.dt, len(x0)), min(count, _STENCIL)
        usual = moves._replace(dt=dt).take(frozen(jnp.argsort(dt)[len(dt) // 2]))
        noise = jax.vmap(lambda x: dynamics_at(frozen(model), x[None], usual.t0, usual.z)[1][0, 0])
        u, scores = domain._distance(x0, frozen(usual.x0[0])), domain._distance(moves.x[:, 0], x0) / noise(x0)
        pad = frozen(noise(usual.x0)[0] * jnp.sqrt(usual.dt)) / 20
        least, gap = frozen(u.min()) - pad, (frozen(jnp.ptp(u)) + 2 * pad) / max(count - 1, 1)
        starts = domain._shift(frozen(usual.x0[0]), least + gap * np.arange(count, dtype=x0.dtype))
        place, spreads = (u - least) / gap, noise(starts)
        first = jnp.clip(jnp.floor(frozen(place)) + 1 - size // 2, 0, count - size)
        nearest = first.astype(int)[:, None] + np.arange(size)

        def from_start(k: Count) -> tuple[Solution, Solution]:
            move, readers = usual._replace(x0=starts[k, None]), (nearest == k).any(axis=1) & (dt == usual.dt)
            ends = frozen(jnp.where(readers & jnp.isfinite(scores), scores, 0)) * spreads[k]
            # One wild move must not cost all the others their accuracy.
            limits = span(*frozen((model, move)), 0 * gap, 0 * gap, self.mesh.nodes / 64, True)
            low, high = jnp.maximum(ends.min(), 2 * limits[0]), jnp.minimum(ends.max(), 2 * limits[1])
            return self._solutions(model, move, low, high, self._for_tails)

        table = jax.lax.map(from_start, np.arange(count))

        def one(move: Moves, rows: Indices, score: Real, place: Real) -> Terms:
            at = lambda k: _read(
                jax.tree.map(lambda a: _Row(a, k) if a.ndim > 1 else a[k], table), score * spreads[k], self._curves
            )
            values, errors = (a.T for a in jax.vmap(at)(rows))
            if size == 1:
                found = Reading(values[:, 0], errors[:, 0])
            else:
                weights, late = lagrange(place, size), frozen(place) > (size - 1) / 2
                fewer = jnp.where(late, values[:, 1:], values[:, :-1]), lagrange(place - late, size - 1)
                value = interpolate(values, weights)
                shares = jnp.maximum(abs(weights), 1e-30) * jnp.minimum(abs(value)[:, None] / abs(values), 1)
                error = abs(value - interpolate(*fewer)) / 2 + jnp.sum(jnp.nan_to_num(shares, nan=1) * errors, axis=1)
                found = Reading(value, frozen(error))
            found = found._replace(errors=jnp.where(move.dt == usual.dt, found.errors, np.inf))
            return in_reverse(self._combined, model, move, found)

        return jax.vmap(one, (moves.axes, 0, 0, 0))(moves, nearest, scores, place - first)

    def _combined(self, model: Any, move: Moves, reading: Reading) -> Terms:
        """The best of three: the calm part plus the grid's jumps, the grid's whole, and Euler's share of jumps."""
        floor = jnp.finfo(move.x.dtype).tiny ** (0.45 if move.x.dtype == np.float64 else 0.75)
        values, errors = jnp.where(jnp.isfinite(reading.values), reading.values, 0), reading.errors + floor
        logs, relative = jnp.log(jnp.maximum(values, floor)), errors / jnp.maximum(frozen(values), floor)
        if self._for_tails:
            return self._odds(logs, relative)
        own, hazard = guarded(self.base, model, move), hazard_of(model, move, 4, self.steady, self.pieces)
        calm, doubt = calm_part(model, move, own.log + log_stretch(model, move.x), own.error, hazard)
        jumped = jnp.where((values[0] > floor) | (abs(values[0]) < frozen(jnp.exp(calm)) / 2), values[0], 0)
        split, step = mixed(calm, jumped, 0 * calm), euler_step(model, move, 8)
        gain = mixed(0 * calm, step.hazard, step.jumped - step.calm)
        # Euler's share serves where jumps are out of the question, or too small for a grid.
        sigma = coefficients_at(model, move.x0, move.t0, move.z)[1][0, 0] * jnp.sqrt(move.dt)
        size = jnp.sqrt(jumps_at(model, move.x0, move.t0, move.z)._outline().square) / sigma
        slight = (1 + step.hazard**3) * step.hazard * size * (1 + abs(move.x - move.x0)[0] / sigma)
        uncut = is_uncut(model, move.t0, move.dt, move.z, jumps=True)
        idle, slight = (step.hazard == 0) & (hazard.mean + hazard.error == 0), jnp.where(uncut, slight, np.inf)
        errors = jnp.stack(
            [
                jnp.exp(doubt - split) + jnp.where(idle, 0, jnp.exp(jnp.log(errors[0]) - split)),
                3 * relative[1],
                jnp.exp(doubt - calm) + jnp.minimum(jnp.expm1(gain), slight) + abs(hazard.mean - step.hazard),
            ]
        )
        errors = frozen(jnp.where(errors < np.inf, errors, np.inf))
        best = jnp.argmin(errors)
        log = jnp.where(best == 0, split, jnp.where(best == 1, logs[1], calm + gain))
        # Beyond the reach of all three, Euler's step still gives the order of magnitude.
        rough = step.calm + gain - step.hazard
        depth = frozen(-rough - jnp.log(sigma))
        remote = (errors.min() >= 1) & (depth > _REMOTE) & (depth < np.inf) & (step.hazard < 1) & uncut
        log = jnp.where(remote, rough + log_stretch(model, move.x), log)
        return self._answer(model, move, log, calm, jnp.where(remote, depth / 5, errors.min()))


class _Row:
    """A row of a table, whose entries are gathered without copying the rest of it."""

    def __init__(self, table: Matrix, row: Count) -> None:
        self.table, self.row = table, row

    def __len__(self) -> int:
        return self.table.shape[1]

    def __getitem__(self, columns: Indices) -> Vector:
        return self.table[self.row, columns]
