"""The filter for one hidden coordinate, on a grid.

Where some column reads that coordinate, each row has its own nodes, about the extended Kalman filter's mean.
Otherwise all rows share a lattice.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._dynamics.first_state import InitialLaw
from .._dynamics.visibility import Visibility
from .._models.coordinates import EVEN
from .._models.observation import Readings
from .._models.signatures import defines, domains
from .._numerics import backend
from .._numerics.arrays import Array, Count, Flag, Indices, Matrix, Vector, anywhere, frozen, select
from .._numerics.flow import cond, scan
from .._numerics.recursion import scan_in_stretches
from .evidence import Evidence, log_evidence, log_first, seen_at
from .guide import is_plain
from .jump_kernel import carried, log_jumped
from .kalman import kalman
from .kernel import Source
from .nodes import Lattice, Nodes, beyond, window
from .placement import placed
from .quadrature import Belief, by_gauss, by_trapezoid, dense, is_narrow, own_errors
from .sources import Kernels, has_lattice, hidden_coordinate, usual_step

_BLOCK = 2048  # nodes whose expansions are made together
_STRETCH = 2  # times the root of the number of rows: those that an accelerator filters in sequence
_COVERED = 0.98  # of the error of ending the nodes near a boundary, the share that counting the rest removes
_TAIL = 25.0  # in log-density, below which two beliefs need not agree


class GridShape(NamedTuple):
    nodes: int
    reach: float  # in standard deviations
    band: int = 0  # in a table, the most nodes that one step moves; 0 for any number
    short: bool = True  # whether some steps may be too short for the nodes to resolve
    steps: int = 2  # of Runge–Kutta's, in the normal step


class Tilts(NamedTuple):
    """Zeros. The log-likelihood's derivative in each is a probability given all the data."""

    nodes: Float[Array, "rows node"]  # of each node
    calm: Float[Array, " rows"] = None  # of no jump since the last row of data


class Gridded(NamedTuple):
    """For each row."""

    log: Float[Array, "*rows"]
    # In `log`, from the nodes' spacing, from their reach, from the band, and from the kernel.
    errors: Float[Array, "*rows 4"]
    u: Float[Array, "*rows node d"]
    weights: Float[Array, "*rows node"]  # the logarithm of each node's probability, given the rows so far


def _placed(
    model: Any,
    visibility: Visibility,
    law: InitialLaw,
    rows: Readings,
    evidence: Evidence,
    mesh: GridShape,
    anchor: Any,
) -> tuple[Nodes, Any]:
    """Each row's nodes. On a lattice they are its own, and those of a first row if `initial` gives it another law."""
    k = hidden_coordinate(visibility)
    mean, variance = frozen((law.mean[k], law.covariance[k, k]))
    if has_lattice(visibility):
        lattice = Lattice(frozen(anchor), k, *frozen((usual_step(rows), rows.z[0])), mesh.reach)
        spans = lattice.span[None]
        if defines(model, "initial"):
            own = mean + mesh.reach * jnp.sqrt(variance) * np.array([-1, 1], mean.dtype)
            spans = jnp.stack([jnp.array([jnp.minimum(lattice.span[0], mean), jnp.maximum(lattice.span[1], mean)])] * 2)
            spans = spans.at[1].set(jnp.clip(own, *(spans[0] + jnp.diff(spans[0]) * np.array([-0.1, 0.1], mean.dtype))))
        table = jax.vmap(lambda span: lattice.nodes(span, mesh.nodes))(spans)
        # Jumps let the state come to its boundary whatever the data do, so what lies beyond the nodes then counts.
        if visibility.structure.jumps:
            table = table._replace(beyond=beyond(model, k, table, lattice.ends_at_boundary(table), rows.z[0]))
        return table, rows.first * (len(spans) - 1)
    still = law._replace(mean=frozen(law.mean), covariance=frozen(law.covariance))
    if not is_plain(visibility):
        given = frozen(model), visibility, still, *frozen((rows, evidence))
        return placed(*given, k, mesh.nodes, mesh.reach, mesh.steps), jnp.arange(len(rows.y))
    guide = kalman(frozen(model), visibility, still, frozen(rows), mesh.steps, frozen(evidence), 0)
    mean, spread = guide.mean[:, k], jnp.sqrt(guide.covariance[:, k, k])
    if k not in visibility.sources and any(k in reads for reads in visibility.reads if len(reads) == 1):
        # A column that rises and falls with the coordinate gives it several modes, of which that filter follows one.
        blind = kalman(
            frozen(model), visibility, still, frozen(rows._replace(y=rows.y * np.nan)), mesh.steps, frozen(evidence), 0
        )
        mean, spread = blind.mean[:, k], jnp.sqrt(blind.covariance[:, k, k])
    return window(model, k, mean, spread, mesh.nodes, mesh.reach), jnp.arange(len(mean))


def grid_filter(
    model: Any,
    visibility: Visibility,
    law: InitialLaw,
    rows: Readings,
    evidence: Evidence,
    mesh: GridShape,
    parts: int,
    tilts: Tilts | None,
    anchor: Any,
) -> Gridded:
    """There are so many `parts` of each row of data. `anchor` is the model for which a lattice is laid."""
    k, count = hidden_coordinate(visibility), len(rows.y)
    unit, (grids, which) = (
        np.arange(len(domains(model))) == k,
        _placed(model, visibility, law, rows, evidence, mesh, anchor),
    )
    kernels, band = Kernels(model, visibility, rows, grids, mesh.steps), mesh.band
    leaps, asked = visibility.structure.jumps and len(unit) == 1, tilts is not None and tilts.calm is not None
    table = calm_table = None
    covered = None if grids.beyond is None else _COVERED * (grids.beyond[0, np.array([0, -1])] > 0)
    if kernels.shared and len(unit) == 2:
        moves = jnp.where(rows.first, 0, jnp.diff(evidence.root[:, 1 - k], prepend=0))
        table, usual = kernels.tabled(moves, band), kernels.after(0 * moves[0])
        calm_table = kernels.tabled(moves, band, calm=True) if asked else None
    # Rows that a table does not serve: those with another step, or from a first row's own nodes.
    irregular = mesh.short or np.ndim(rows.dt) or len(grids.u) == 2

    def states(number: Count) -> Matrix:
        return jnp.where(unit & ~evidence.pinned[number], grids.u[which[number]][:, None], evidence.root[number])

    def sources_of(number: Count) -> Source:
        before, row = jnp.maximum(number - 1, 0), rows.take(number)
        return kernels.between(states(before), states(number)[0], row, which[before])

    def prepare(number: Count) -> Any:
        """All that does not depend on the filter's state."""
        row, known, u = rows.take(number), jax.tree.map(lambda a: a[number], evidence), states(number)
        seen = jax.vmap(lambda u: log_evidence(model, visibility, u, row, known))(u)
        if grids.beyond is not None:
            seen += grids.beyond[which[number]]
        seen += 0 if tilts is None else tilts.nodes[number]
        seen += jnp.where((known.pinned | unit).all() | blank[number], 0, np.nan)  # another coordinate is hidden too
        widths = jnp.where(known.pinned[k], 1 / mesh.nodes, grids.widths[which[number]])
        sources = table.place(moves[number]) if table else sources_of(number)
        carry = lambda u, side: jax.vmap(lambda u: carried(model, u, row, side, mesh.steps))(u)
        sides = (carry(states(jnp.maximum(number - 1, 0)), 1), carry(u, -1)) if leaps else None
        return number, row, u, sources, sides, seen, widths, known.pinned[k]

    def by_kernel(belief: Belief, sources: Source, u: Vector, weights: Vector, calm: bool) -> tuple[Vector, Vector]:
        kernel = functools.partial(kernels.log, calm=calm)
        found = by_trapezoid(belief, *dense(sources, u, kernel), weights, 0, covered)
        if not mesh.short:
            return found
        narrow = is_narrow(belief, sources)
        finer = lambda: select(narrow, by_gauss(belief, sources, u, weights, kernel), found)
        return cond(anywhere(narrow), finer, lambda: found)

    def predicted(belief: Belief, inputs: Any, weights: Vector, calm: bool = False) -> tuple[Vector, Vector]:
        """The log-density at each node, or if `calm` that of getting there with no jump, and the errors."""
        number, row, u, sources, sides = inputs[:5]
        if leaps:
            before, after = (side.hazard / 2 for side in sides)
            logs, errors = by_kernel(belief._replace(logs=belief.logs - before), sources, u[:, k], weights, calm)
            if calm:
                return logs - after, errors
            kernel = log_jumped(sides[0], sides[1], row.dt)
            jumped, rough = by_trapezoid(belief, *kernel, weights, 0)
            shares = frozen(jax.nn.softmax(logsumexp(jnp.stack([logs - after, jumped]) + weights, axis=1)))
            errors = jnp.where(shares[0] > 0, shares[0] * errors, 0) + shares[1] * rough
            return jnp.logaddexp(logs - after, jumped), errors
        if table is None:
            return by_kernel(belief, sources, u[:, k], weights, calm)
        log, error = (calm_table or table if calm else table).read(*sources)
        found = by_trapezoid(belief, log, error, weights, band, covered)
        if not irregular:
            return found
        other = (
            (abs(row.dt / kernels.usual - 1) > EVEN) | (which[number - 1] > 0) | mesh.short & is_narrow(belief, usual)
        )
        other &= ~row.first
        direct = lambda: select(other, by_kernel(belief, sources_of(number), u[:, k], weights, calm), found)
        return cond(anywhere(other), direct, lambda: found)

    def advance(state: tuple[Belief, Any], inputs: Any) -> tuple[Any, Gridded]:
        (belief, quiet), (number, row, u, *_, seen, widths, pinned) = state, inputs
        weights, belief = seen + jnp.log(widths), belief._replace(pinned=belief.pinned | row.first)
        logs, errors = predicted(belief, inputs, weights)
        if asked:  # `quiet` is the part of the belief that has not jumped since the last row of data
            quiet = jnp.where(number % parts == 0, belief.logs, quiet)
            quiet = predicted(belief._replace(logs=quiet), inputs, weights, calm=True)[0]
            quiet = frozen(jnp.where(row.first | blank[number], 0, jnp.fmin(quiet - logs, 0)))
            logs += tilts.calm[number] * jnp.exp(quiet)  # type: ignore[union-attr]
        first = lambda: jnp.where(row.first, jax.vmap(lambda u: log_first(model, visibility, law, u, row))(u), logs)
        logs = jnp.where(blank[number], 0, cond(anywhere(row.first), first, lambda: logs))
        log = logsumexp(logs + weights)
        errors = jnp.where(row.first, 0, errors) + jnp.where(
            pinned, 0, own_errors(frozen(logs + weights - log), covered)
        )
        if visibility.laws:  # where a law ends abruptly, the rule is only of the first order
            cut = jnp.pad(jnp.isneginf(seen), 1)
            errors = errors.at[0].add(jnp.sum(frozen(jnp.exp(logs + weights - log)) * (cut[2:] | cut[:-2])) / 2)
        record = Gridded(jnp.where(blank[number], 0, log), jnp.where(blank[number], 0, errors), u, logs + weights - log)
        return (Belief(logs := logs + seen - log, widths, pinned), logs + quiet if asked else None), record

    @jax.checkpoint
    def block(belief: Any, numbers: Indices) -> tuple[Any, Gridded]:
        run = lambda: scan(advance, belief, jax.vmap(prepare)(numbers))
        zeros = lambda *shape: jnp.zeros((size, *shape), even.dtype)
        nothing = Gridded(zeros(), zeros(4), zeros(mesh.nodes, len(unit)), zeros(mesh.nodes))
        return cond(anywhere(~blank[numbers].all()), run, lambda: (belief, nothing)) if len(unit) > 1 else run()

    # A series of one row with no values has a likelihood of 1, so such rows can pad the data at no cost.
    blank = rows.first & jnp.roll(rows.first, -1) & ~evidence.seen.any(axis=1) & (len(unit) > 1)
    rows, size = jax.tree.map(jnp.asarray, rows), min(count, max(_BLOCK // mesh.nodes, 1))
    blocks, stretches, even = -(-count // size), 1, jnp.ones(mesh.nodes, rows.y.dtype)
    if backend.is_parallel() and not asked:
        stretches = min(-(-blocks // -(-int(_STRETCH * count**0.5) // size)), backend.block(1, bulk=8))
    numbers = np.arange(stretches * -(-blocks // stretches) * size).reshape(stretches, -1, size)
    # Rows past the end repeat the first, which starts afresh.
    start = Belief(0 * even, even / mesh.nodes, jnp.ones((), bool)), 0 * even if asked else None
    given = block, start, numbers * (numbers < count)
    found = scan_in_stretches(*given, _agree) if stretches > 1 else scan(*given[:2], given[2][0])[1]
    found = Gridded(*(a.reshape(-1, *a.shape[2 + (stretches > 1) :])[:count] for a in found))
    rounding = _rounding(*frozen((model, rows, evidence, found.u[:, mesh.nodes // 2])))
    # Over a coordinate that no column reads, the errors of a density largely cancel.
    errors = found.errors.at[:, 0].add(rounding).at[:, 3].multiply(1 if k in visibility.sources else 0.2)
    return found._replace(errors=errors)


def _agree(*states: tuple[Belief, Any]) -> Flag:
    (belief, _), (other, _) = states
    gaps = jnp.where(jnp.maximum(belief.logs, other.logs) < belief.logs.max() - _TAIL, 0, belief.logs - other.logs)
    return ~(abs(gaps) > 3 * jnp.finfo(gaps.dtype).eps ** 0.5).any()


def _rounding(model: Any, rows: Readings, evidence: Evidence, u: Matrix) -> Vector:
    """What a noise near the values' last digit costs."""
    std = jax.vmap(lambda u, row: seen_at(model, u, row)[1], (0, rows.axes))(u, rows)
    return jnp.where(evidence.noisy, (jnp.finfo(u.dtype).eps * evidence.y / std) ** 2, 0).sum(axis=1)
