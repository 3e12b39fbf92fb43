"""The kernel from each of a grid's nodes, with the work that rows share done once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.normal_step import normal_step
from .._dynamics.switches import is_uncut
from .._dynamics.visibility import Visibility
from .._models.coordinates import is_bounded
from .._models.observation import Readings
from .._models.signatures import domains, is_driven
from .._numerics.arrays import Array, Count, Matrix, Real, Vector, frozen, stored
from .bessel import Bessel
from .kernel import Source, expanded_at, log_kernel, polynomial_of, source_at
from .nodes import Nodes
from .outline import outline_of
from .quadrature import KernelTable, ends_of
from .seen_jumps import SeenJumps


def hidden_coordinate(visibility: Visibility) -> int:
    return (visibility.hidden or (len(visibility.structure.reads) - 1,))[0]


def has_lattice(visibility: Visibility) -> bool:
    """Whether the rows share their nodes."""
    k = hidden_coordinate(visibility)
    read = k in visibility.sources or any(k in visibility.reads[column] for column in visibility.laws)
    return not read and k in visibility.settled and visibility.structure.reads[k] == (k,)


def is_shared(model: Any, visibility: Visibility) -> bool:
    """Whether they also share the expansions from them."""
    alone = visibility.structure.active == (hidden_coordinate(visibility),)
    return has_lattice(visibility) and alone and not is_driven(model)


def usual_step(rows: Readings) -> Real:
    return rows.dt if not np.ndim(rows.dt) else jnp.nanmedian(jnp.where(rows.moving, rows.dt, np.nan))


class Kernels:
    """Each row's starts, from work that all rows share where they can."""

    def __init__(self, model: Any, visibility: Visibility, rows: Readings, table: Nodes, steps: int) -> None:
        self.model, self.k, self.structure, self.steps = (
            model,
            hidden_coordinate(visibility),
            visibility.structure,
            steps,
        )
        self.linear = self.structure.linear or self.structure.by_euler  # so that the normal step is the kernel
        self.usual, self._series, self._usual = frozen(usual_step(rows)), None, None
        self.shared, self.jumps = (
            is_shared(model, visibility),
            bool(self.structure.jumps and len(domains(model)) > 1),
        )
        self.steady = not self.structure.jumps or self.structure.jumps.steady
        if self.shared:
            self._u = u = jnp.where(np.arange(len(domains(model))) == self.k, table.u[..., None], 0)
            self._given = given = self.usual, rows.t0[0], rows.z0[0]
            self._series = jax.vmap(lambda u: self._expanded(u, *given))(u)
            self._usual = jax.vmap(lambda u, series: self._laws(u, series, *given))(u, self._series)
        self._even = not np.ndim(rows.dt)

    def _expanded(self, u: Matrix, *given: Array) -> Any:
        return None if self.linear else jax.vmap(lambda u: expanded_at(self.model, self.k, u, *given))(u)

    def _laws(self, u: Matrix, series: Any, dt: Real, t: Real, z: Array) -> Any:
        step = jax.vmap(lambda u: normal_step(self.model, self.structure, u, dt, t, z, self.steps))(u)
        outline = jax.vmap(lambda u, step: outline_of(self.model, self.k, u, step, t, z, self.structure.by_euler))(
            u, step
        )
        uncut = is_uncut(self.model, t, dt, z)
        jumps = jax.vmap(lambda u, outline: SeenJumps.of(self.model, self.k, u, outline, dt, t, z))
        series = series and jax.vmap(lambda series: polynomial_of(self.k, series, dt, uncut))(series)
        return outline, series, jumps(u, outline) if self.jumps else None

    def _sources(self, u0: Matrix, laws: Any, u: Vector) -> Source:
        found = jax.vmap(lambda u0, outline, series: source_at(self.k, u0, outline, series, u - u0))(u0, *laws[:2])
        return found._replace(jumps=(laws[2], (u - u0)[:, 1 - self.k])) if self.jumps else found

    def log(self, source: Source, u: Array, calm: bool = False) -> tuple[Matrix, Matrix]:
        """The log-density of reaching u, with any jumps in the coordinate that is seen unless `calm`, and its error."""
        found = log_kernel(source, u, self.linear)
        if not self.jumps:
            return found
        (jumps, seen), hidden = source.jumps, u - source.u
        return self._jumped(jumps, jumps.calm(self.k, hidden), hidden, seen, found, calm)

    def _jumped(self, jumps: SeenJumps, law: Any, hidden: Matrix, seen: Array, found: Any, calm: bool) -> Any:
        total, error, part = jumps.added(law, hidden, seen, found[0], found[1], self.steady)
        return part if calm else total, error

    def between(self, u0: Matrix, u: Vector, row: Readings, lattice: Count) -> Source:
        """From the states u0, which are on that one of any lattices, to the known coordinates of u."""
        pick = lambda tree: jax.tree.map(lambda a: a[lattice if len(a) > 1 else 0], tree)
        given = row.dt, row.t0, row.z0
        if self._usual is not None and self._even:
            return self._sources(u0, pick(self._usual), u)
        series = pick(self._series) if self._usual else self._expanded(u0, *given)
        return self._sources(u0, self._laws(u0, series, *given), u)

    def after(self, move: Real) -> Source:
        """From the shared lattice over the usual step, while the one other coordinate makes this move."""
        return self._sources(self._u[0], jax.tree.map(lambda a: a[0], self._usual), jnp.stack([move, move]))

    def tabled(self, moves: Vector, band: int, calm: bool = False) -> KernelTable:
        ends, bessel = ends_of(starts := self._u[0, :, self.k], band), None
        if not self.linear and is_bounded(self.model)[self.k]:
            bessel = Bessel.of(
                self.model, self.k, starts, jnp.broadcast_to(ends, (len(ends), len(starts))), *self._given
            )
        if self.jumps:
            jumps = jax.tree.map(lambda a: a[0], self._usual[2])  # type: ignore[index]
            law = jumps.calm(self.k, ends - starts)
            law = stored(law.mended(bessel) if bessel else law)

        def kernel(move: Real) -> tuple[Matrix, Matrix]:
            found = log_kernel(stored(self.after(move)._replace(jumps=None)), ends, self.linear)
            found = bessel.mended(move, *stored(found)) if bessel else found
            return self._jumped(jumps, law, ends - starts, move, stored(found), calm) if self.jumps else found

        return KernelTable.of(kernel, moves, band)
