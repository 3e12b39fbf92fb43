"""Grids that stand in for a known path of a model with a vector state or jumps, at a cost that does not grow."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.base import Diffusion
from .._models.coordinates import Moves, distance, log_stretch
from .._models.structure import Structure
from .._numerics import backend
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, contract, frozen, in_blocks, product, unless_needless
from .._transitions.base import Method, Terms
from .._transitions.expansion import Expansion
from .._transitions.irreducible import Series, summed_to, terms_needed, terms_of
from .._transitions.jumps.poisson import PoissonSum
from .._transitions.transition import densities
from .base import are_usable
from .checked import CheckedGrid
from .handover import SOUND, against_euler, are_sound
from .samples import on_panels
from .start_grid import Outermost, Standardised, StartGrid, Starts, analysis_of, parts_at, shares_of, suits
from .truncation import grid_tolerance

_WHOLE = 16  # the farthest transitions, which are expanded each from its own start
_NOISE = 200  # roundings in a series, which all the transitions near its start share
_BLOCK = 1024  # rows whose series are interpolated together on a CPU


def path_grids(
    model: Any, moves: Moves, solvers: tuple[Method, ...], structure: Structure, dtype: Any
) -> list[CheckedGrid]:
    """From moves on the host. None serves a series that is short, or that has impossible values."""
    first, count = solvers[0], len(moves.x)
    if not are_usable(model, moves):
        return []
    if isinstance(first, PoissonSum) and (found := on_panels(model, moves, structure.active)):
        return [OnPanels(*found, solvers, count)]
    if not (isinstance(first, Expansion) and len(solvers) == 1 and suits(model, structure.active, count)):
        return []
    order = np.argsort(-Standardised.of(model, moves, structure.active).extents)
    moves = moves._replace(dt=np.broadcast_to(moves.dt, count))
    whole, rest = moves.take(order[:_WHOLE]), moves.take(order[_WHOLE:])
    if not (grid := StartGrid(model, rest, structure.active, terms_needed(first.order), dtype)).sound:
        return []
    reaches = distance(model, whole.x, whole.x0)[:, None] * np.eye(moves.x.shape[1], 1)
    both = jax.tree.map(lambda *parts: np.concatenate(parts), grid.starts[:2], (whole, reaches))
    weights = grid.weights(every := np.ones(len(rest.x), bool)) * (grid.labels[0] <= 2 * first.order)
    starts, offset = Starts(both[0], both[1], grid.starts.ends), np.asarray(grid.offsets.sum())
    return [ExpandedOnStarts(starts, weights, offset, grid.outermost(every), rest, grid.frame.places, first.order)]


class OnPanels(eqx.Module):
    moves: Moves
    weights: Float[Array, " rows"]
    null_rules: Float[Array, "axis pair panel rows"]  # for the last two degrees on each axis, and the two before
    solvers: tuple[Method, ...]
    count: int = eqx.field(static=True)

    def total(self, model: Diffusion) -> tuple[Real, tuple[Real, Flag]]:
        own = densities(model, self.moves, self.solvers)
        shares, (last, before) = self.weights * own.log, abs(product(self.null_rules, frozen(own.log))).sum(axis=2).T
        miss = jnp.sum(last**2 / (last + before + 1e-30))
        return shares.sum(), (jnp.ones_like(miss), (miss < grid_tolerance(self.count, shares)) & are_sound(own))


class ExpandedOnStarts(eqx.Module):
    """If the series may diverge for any of the `rest`, each is judged by itself, on a series that is interpolated."""

    starts: Starts  # the grid's, and then the transitions that are whole
    weights: Float[Array, "rule start end part"]
    offset: Real
    outermost: Outermost
    rest: Moves
    places: Float[Array, "rows axis"]
    order: int = eqx.field(static=True)

    def total(self, model: Diffusion) -> tuple[Real, tuple[Real, Flag]]:
        both, count = self.starts.series(model, terms_needed(self.order)), len(self.starts.ends)
        table, own = (jax.tree.map(lambda a, part=part: a[part], both) for part in (slice(count), slice(count, None)))
        whole = self.starts.moves.take(slice(count, None))
        terms = jax.vmap(terms_of)(own, distance(model, whole.x, whole.x0))
        logs, trusts = against_euler(model, whole, self._summed(model, whole, terms))

        parts = parts_at(table, self.starts.ends)
        shares, miss = self.weights[0] * parts, abs(contract("rsep,sep->r", self.weights[1:], frozen(parts))).sum()
        tolerance = grid_tolerance(len(self.places), shares) + _NOISE * jnp.finfo(miss.dtype).eps * len(self.places)
        calm = self.outermost.divergence(frozen(parts)) < SOUND / 2
        quick = shares.sum() + self.offset, jnp.ones_like(miss), miss
        total, trust, miss = unless_needless(calm, lambda: self._row_by_row(model, table), quick)
        return total + logs.sum(), (jnp.minimum(trust, trusts.min()), miss < tolerance)

    def _summed(self, model: Diffusion, moves: Moves, terms: Matrix) -> Terms:
        return summed_to(self.order, terms.T, log_stretch(model, moves.x))

    def _row_by_row(self, model: Diffusion, table: Series) -> tuple[Real, Real, Real]:
        """The sum, the least trust, and the error of interpolation beyond a tenth of the series' own."""
        rules, dt = analysis_of(self.places.shape[1]), self.starts.moves.dt[0]
        flat = jax.tree.map(lambda a: a.reshape(len(a), -1), table)

        def block(rows: tuple[Moves, Matrix]) -> tuple[Vector, Vector, Vector]:
            moves, shares, roots = rows[0], shares_of(rows[1]).T, jnp.sqrt(rows[0].dt / dt)[:, None]
            du = distance(model, moves.x, moves.x0) / roots
            gains = jnp.cumprod(jnp.where(np.arange(len(table.terms) + 1) > 0, roots, 1), axis=1)

            def terms_by(rule: np.ndarray, flat: Series) -> Matrix:
                weights = product(shares, rule)
                series = jax.tree.map(lambda a, b: product(weights, a).reshape(-1, *b.shape[1:]), flat, table)
                return (jax.vmap(terms_of)(series, du) * gains).at[:, 0].add(-du.shape[1] * jnp.log(roots[:, 0]))

            own = self._summed(model, moves, terms := terms_by(rules[0], flat))
            miss = abs(frozen(terms) - terms_by(rules[0] - rules[1] - rules[2], frozen(flat))).sum(axis=1)
            rounding = jnp.finfo(miss.dtype).eps * (_NOISE + 10 * abs(frozen(terms)).sum(axis=1))
            return *against_euler(model, moves, own), jnp.minimum(miss, 1) - frozen(own.error / 10) - rounding

        logs, trusts, misses = in_blocks(block, (self.rest, self.places), backend.block(_BLOCK, len(self.places)))
        return logs.sum(), trusts.min(), misses.sum()
