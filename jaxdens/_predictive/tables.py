"""A scalar state's law after each of several moves, tabulated from its density or by the solvers for jumps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import Moves
from .._models.domains import Interval
from .._models.freshness import compiled
from .._numerics.arrays import Array, Matrix
from .._transitions.jumps.equation import scales, span
from .._transitions.jumps.solver import JumpSolver
from .laws import Placement, Tabulated, even_nodes

AROUND = even_nodes(96)
_REACH, _BEND = 7.5, 1.2  # standard deviations at the spacing of the centre, and how far along sinh the ends lie
_WITH_JUMPS = even_nodes(256)
_TOGETHER = 4  # rows in a call


def around(domain: Interval, x0: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> Placement:
    """For `AROUND`, about a law that is near normal in the domain's coordinate."""
    return Placement(domain, x0[:, None], centre[:, None], spread[:, None] * _REACH / _BEND, -_BEND, 2 * _BEND, True)


def at_nodes(moves: Moves, placement: Placement) -> Moves:
    """From each start to each of its nodes."""
    ends = placement.state(AROUND.s).reshape(-1, 1)
    return moves.take(np.arange(len(moves.x0)).repeat(len(AROUND.s)))._replace(x=ends)


def outlined(model: Any, moves: Moves) -> Placement:
    return around(model.domain, moves.x0[:, 0], *jax.device_get(_outlines(model, moves)))


@compiled
def _outlines(model: Any, moves: Moves) -> tuple[Array, Array]:
    return jax.vmap(lambda move: scales(model, move)[:2], (moves.axes,))(moves)


def by_solver_for_jumps(solver: JumpSolver, model: Any, moves: Moves) -> Tabulated:
    count = len(moves.x0)
    blocks = np.resize(np.arange(count), (-(-count // _TOGETHER), _TOGETHER))
    found = (jax.device_get(_tails(solver, model, moves.take(rows))) for rows in blocks)
    sizes, tails, errors = (np.concatenate(parts)[:count] for parts in zip(*found))
    placement = Placement(model.domain, moves.x0, *np.split(sizes, 4, axis=1))._replace(curved=True)
    smaller: np.ndarray = np.where(tails[..., 0] < tails[..., 1], errors[..., 0], errors[..., 1])
    # A tail that is all but nothing is right to within itself, whatever a coarser grid makes of it.
    return Tabulated(_WITH_JUMPS, placement, np.moveaxis(tails, 2, 0), np.fmin(smaller, _bound(tails, smaller)))


def _bound(tails: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """No tail is more than one nearer the centre."""
    most: np.ndarray = abs(tails) + errors[..., None]
    most = np.nan_to_num(most, nan=np.inf)
    lower, upper = np.minimum.accumulate(most[:, ::-1, 0], axis=1)[:, ::-1], np.minimum.accumulate(most[..., 1], axis=1)
    return np.minimum(lower, upper) + abs(tails).min(axis=2)


@compiled
def _tails(solver: JumpSolver, model: Any, moves: Moves) -> tuple[Matrix, Array, Array]:
    def one(move: Moves) -> tuple[Array, ...]:
        zero, found = 0 * move.dt, scales(model, move)
        ends = jnp.arcsinh((jnp.stack(span(model, move, zero, zero, 1.15, True)) - found.calm) / (2 * found.spread))
        moved = found.calm + 2 * found.spread * jnp.sinh(ends[0] + (ends[1] - ends[0]) * _WITH_JUMPS.s)
        values, errors = jax.vmap(solver._law(model, move, zero, zero))(moved)
        return jnp.stack([found.calm, 2 * found.spread, ends[0], ends[1] - ends[0]]), values[:, 1:], errors[:, 1:]

    return jax.lax.map(one, moves)
