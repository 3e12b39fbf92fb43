"""Where a step must be cut: at the model's switches in time, and about any change too quick for a solver's nodes.

A solver puts a node of its own grid on each cut, and evaluates the model just inside each piece.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.coordinates import Moves
from .._models.enclosure import STEADY, SWITCHING, Timeline
from .._numerics.arrays import Array, Count, Flag, Real, Vector, frozen, namespace
from .._numerics.chebyshev import gauss_rule
from .._numerics.flow import jvp, while_loop

VISIBLE = 12.0  # a change in an exponent or an angle that the nine times of an expansion cannot step over
_RESOLVED = 4.0  # the same within one piece
_MOST_TRIALS = 5000  # intervals in the search for one switch, which takes about a hundred
_NARROWEST = 1e3  # margins for the rounding of t in a piece, so that its nodes stay distinct


def margin(t0: Real, dt: Real) -> Real:
    """A switch this near to a piece's end counts as being on it. It covers the rounding of a long sum of steps."""
    return frozen(4 * jnp.finfo(jnp.result_type(t0, dt)).eps * (abs(t0) + dt) + 1e-10 * dt)


def time_at(t0: Real, dt: Real, share: Array, low: Array = 0.0, high: Array = 1.0) -> Array:
    """The time at that share of the step, held just inside the piece between two other shares."""
    t, slack = t0 + share * dt, margin(t0, dt)
    return t + frozen(jnp.clip(t, t0 + low * dt + slack, t0 + high * dt - slack) - t)


def _search(timeline: Timeline, start: Real, end: Real, slack: Real, roughness: Real) -> tuple[Real, Flag]:
    """The first cut after `start`, or else `end`, and whether it is a switch. It is NaN if the search did not end."""
    a, b, finest = start + slack, end - slack, slack / 4
    top, found = b, jnp.zeros((), bool)
    if timeline.kind == SWITCHING:

        def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
            a, width, _, count = state
            switched = timeline(a, later := jnp.minimum(a + width, b)).switched
            found, halved = switched & (width <= finest), jnp.maximum(width / 2, finest)
            return jnp.where(switched, a, later), jnp.where(switched, halved, 2 * width), found, count + 1

        unfinished = lambda state: ~state[2] & (state[0] < b) & (state[3] < _MOST_TRIALS)
        top, _, found, count = while_loop(unfinished, narrow, (a, b - a, found, 0))
        top = jnp.where(count < _MOST_TRIALS, top, np.nan)

    def halve(state: tuple[Real, Flag]) -> tuple[Real, Flag]:
        rough = (timeline(a, a + state[0]).roughness > roughness) & (state[0] > _NARROWEST * slack)
        return jnp.where(rough, state[0] / 2, state[0]), rough

    width = while_loop(lambda state: state[1], halve, (top - a, jnp.ones((), bool)))[0]
    whole = width == top - a
    return jnp.where(whole & ~found, end, jnp.where(whole, top, a + width)), found & whole


def _movement(timeline: Timeline, time: Real, slack: Real) -> Real:
    """Zero, with the derivatives of the time of the switch just after `time`. Newton's two steps make two right."""
    gap = lambda shift: timeline(time + shift, time + slack / 4 + shift, differentiable=True).gap
    shift = jnp.zeros_like(time)
    for _ in range(2):
        value, slope = jvp(gap, (shift,), (jnp.ones_like(shift),))
        shift -= jnp.where(slope != 0, value - frozen(value), 0) / jnp.where(slope != 0, slope, 1)
    return shift


def next_cut(timeline: Timeline, start: Real, end: Real, slack: Real, roughness: float) -> Real:
    """The first after `start`, or else `end`."""
    time, switch = frozen(_search(timeline, *frozen((start, end, slack)), roughness))
    moved = _movement(timeline, time, slack) if timeline.kind == SWITCHING else 0
    return jnp.where(time == end, end, time + jnp.where(switch, moved, 0))


def is_uncut(model: Any, t0: Real, dt: Real, z: Array, jumps: bool = False) -> Flag:
    """Whether a solver whose nodes are fixed can take the step whole."""
    if (timeline := Timeline(frozen(model), frozen(z), jnp.result_type(t0), jumps)).kind == STEADY:
        return np.True_
    (t0, end), slack = frozen((t0, t0 + dt)), margin(t0, dt)
    if timeline.kind == SWITCHING:
        return frozen(_search(timeline, t0, end, slack, VISIBLE)[0]) == end
    return timeline(t0 + slack, end - slack).roughness <= VISIBLE


class Cuts(NamedTuple):
    shares: Float[Array, " cut"]  # of the step, rising, and then ones
    complete: Flag  # False if there are more

    @property
    def count(self) -> Count:
        return jnp.sum(self.shares < 1)

    def grid(self, steps: int, clock: tuple[Array, Array] | None = None) -> Vector:
        """Shares of the step that include the cuts. Between two they are even, or even by a `clock`: a table of
        shares, from the first that is wanted, and of its readings there, from 0 to 1.

        Half the steps are shared out by length, and half equally among the pieces, since a short one may do the most.
        """
        dtype, numbers = self.shares.dtype, np.arange(steps + 1)
        shares, readings = clock or (np.array([0, 1], dtype),) * 2
        if not len(self.shares):
            return namespace(shares).interp(numbers / steps, readings, shares).astype(dtype)
        knots, pieces, j = jnp.r_[shares[:1], self.shares, 1], self.count + 1, np.arange(len(self.shares) + 2)
        marks = jnp.interp(frozen(knots), shares, readings) if clock else frozen(knots)
        wanted = jnp.round((marks + jnp.minimum(j / pieces, 1)) * steps / 2).astype(int)
        places = j + jnp.minimum(jax.lax.cummax(wanted - j), steps - pieces)
        piece = jnp.minimum(jnp.sum(places[1:] <= numbers[:, None], axis=1), pieces - 1)
        part = ((numbers - places[piece]) / (places[piece + 1] - places[piece])).astype(dtype)
        if clock:
            inner = jnp.interp(marks[piece] * (1 - part) + marks[piece + 1] * part, readings, shares)
            inner = frozen((inner - knots[piece]) / (knots[piece + 1] - knots[piece]))
            part = jnp.where((part % 1 > 0) & (inner > 0) & (inner < 1), inner, part)
        return knots[piece] * (1 - part) + knots[piece + 1] * part


def cuts_of(model: Any, t0: Real, dt: Real, z: Array, most: int, jumps: bool = False) -> Cuts:
    """Up to so many, with their derivatives. A model that can have none gets an empty array."""
    dtype = jnp.result_type(t0)
    if most == 0 or (timeline := Timeline(model, z, dtype, jumps)).kind == STEADY:
        return Cuts(np.zeros(0, dtype), is_uncut(model, t0, dt, z, jumps) if most == 0 else np.True_)
    (start, end), slack = frozen((t0, t0 + dt)), margin(t0, dt)

    def record(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, time, times, switches = state
        time, switch = _search(timeline, time, end, slack, roughness)
        here = np.arange(most) == count
        return count + 1, time, jnp.where(here, time, times), jnp.where(here, switch, switches)

    roughness = jnp.where(timeline(start + slack, end - slack).roughness <= VISIBLE, VISIBLE, _RESOLVED)
    first = 0, start, jnp.full(most, end), jnp.zeros(most, bool)
    _, last, times, switches = frozen(while_loop(lambda state: (state[0] <= most) & (state[1] < end), record, first))
    inside = times < end
    shares = (jnp.where(inside, times, start) - start) / frozen(dt)
    if timeline.kind == SWITCHING:
        moved = times + jax.vmap(lambda time: _movement(timeline, time, slack))(jnp.where(switches, times, start))
        shares = jnp.where(switches, (jnp.where(switches, moved, t0) - t0) / dt, shares)
    return Cuts(jnp.where(inside, shares, 1), last == end)


class Rule(NamedTuple):
    """Gauss's rule on each piece of a step, in shares of it."""

    nodes: Float[Array, " node"]
    weights: Float[Array, " node"]
    running: Float[Array, "node node"]  # values to their integral from 0 to each node
    complete: Flag  # whether the pieces end at all the cuts


def rules_of(model: Any, move: Moves, pieces: int, *counts: int) -> list[Rule]:
    """For each count of nodes in a piece. The jumps' cuts count too."""
    cuts = cuts_of(model, move.t0, move.dt, move.z, pieces - 1, jumps=True)
    return [rule_on(cuts.grid(pieces), count, cuts.complete) for count in counts]


def rule_on(edges: Vector, count: int, complete: Flag = True) -> Rule:
    own, widths = [a.astype(edges.dtype) for a in gauss_rule(count)], edges[1:] - edges[:-1]
    running = np.kron(np.eye(len(widths)), own[2]) + np.kron(np.tri(len(widths), k=-1), np.ones((count, 1)) * own[1])
    nodes, weights = (edges[:-1, None] + widths[:, None] * own[0]).ravel(), (widths[:, None] * own[1]).ravel()
    return Rule(nodes, weights, running.astype(edges.dtype) * widths.repeat(count), complete)
