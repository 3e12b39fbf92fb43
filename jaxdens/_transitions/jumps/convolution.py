"""Normal jumps in some coordinates of a vector whose diffusion is not linear.

The diffusion's density is a normal one times a factor that changes slowly. The normal part convolves with each term
of the Poisson sum in closed form. The factor is sampled along the jumping coordinates, and averaged over what the
diffusion's share of the move may have been.

That converges where nothing depends on those coordinates, as in Bates's model. What does depend on them is
followed to first order, and the error says so.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._dynamics.averaging import averaged
from ..._dynamics.switches import is_uncut
from ..._models.coordinates import Moves, by_coordinate, distance, dynamics_at, log_stretch, shift
from ..._models.jumps import jumps_at
from ..._numerics.arrays import Array, Mask, Matrix, Real, Vector, frozen, product
from ..._numerics.chebyshev import chebyshev_rule, polynomials
from ..._numerics.matrices import cholesky, gram, log_normal, lower_inverse, square_root, times
from ..._numerics.polynomials import exponents, monomials
from ..base import Terms
from ..expansion import Expansion
from ..guard import guarded, in_reverse
from ..irreducible import Series, accuracy, series_from, terms_needed, terms_of
from ..kolmogorov import WORST
from .calm import calm_part, hazard_of
from .poisson import Components, components, over_times, summed_terms
from .solver import JumpSolver

WINDOW = 4.0  # standard deviations
_STARTS = 24  # Chebyshev nodes in a table of expansions, whose last two give its error


def _hermite(count: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    chosen = np.array(list(itertools.product(range(count), repeat=k)))
    return nodes[chosen], (weights / weights.sum())[chosen].prod(axis=1)


def _inverse(matrix: Matrix) -> Matrix:
    return gram(lower_inverse(cholesky(matrix)).T)


class SeriesTable(NamedTuple):
    """The series from a few starts, for the transitions of the usual length."""

    table: Series
    weights: list[Float[Array, "start rows"]]  # that interpolate it, and that do so more roughly
    dt: Real
    served: Mask

    def for_its_steps(self, found: Terms) -> Terms:
        return Terms(found.log, *(jnp.where(self.served, *pair) for pair in zip(found[1:], (np.inf, 0, np.inf))))


def series_table(solver: "Convolution", model: Any, moves: Moves) -> SeriesTable | None:
    if solver.active is None or len(moves.x) < 2 * _STARTS:
        return None
    k, rule, dt = solver.active, chebyshev_rule(_STARTS), jnp.broadcast_to(moves.dt, len(moves.x))
    u, usual = by_coordinate(model, "_coordinate", moves.x0)[:, k], frozen(jnp.argsort(dt)[len(dt) // 2])
    middle, half = frozen(((u.max() + u.min()) / 2, jnp.ptp(u) / 2 + 1e-3))
    offsets = (middle + half * rule.nodes.astype(u.dtype) - u[usual])[:, None] * (np.arange(moves.x.shape[1]) == k)
    first, basis = moves._replace(dt=dt).take(usual), polynomials((u - middle) / half, _STARTS)
    table = jax.vmap(lambda du: solver._series(model, first._replace(x0=shift(model, first.x0, du))))(offsets)
    weights = [product(rule.analysis[:count].T, basis[:count]) for count in (_STARTS, _STARTS - 2)]
    return SeriesTable(table, weights, first.dt, dt == first.dt)


@dataclass(frozen=True)
class Convolution(JumpSolver):
    terms: int = 16
    coordinates: tuple[int, ...] = (0,)
    steady: bool = True
    active: int | None = None  # the one coordinate on which μ and σ depend, if transitions are to share a table in it

    @property
    def _shared(self) -> bool:  # type: ignore[override]
        return self.active is not None

    @property
    def _worth(self) -> float:
        return 0.0 if isinstance(self.base, Expansion) else WORST if getattr(self.base, "degree", 0) <= 4 else 1e-4

    def _move(self, model: Any, move: Moves) -> Terms:
        if isinstance(self.base, Expansion):
            found = self._expanded(model, move, self._series(model, move))
            return found.unless_cut(is_uncut(model, move.t0, move.dt, move.z))

        def at(du: Array) -> tuple[Array, Array]:
            found = guarded(self.base, model, move._replace(x=(x := shift(model, move.x0, du))))
            return found.log + log_stretch(model, x), found.error

        return self._convolved(model, move, at)

    def _series(self, model: Any, move: Moves) -> Series:
        return series_from(model, move, terms_needed(self.base.order), WINDOW)  # type: ignore[attr-defined]

    def _expanded(self, model: Any, move: Moves, series: Series, *rougher: Series) -> Terms:
        def at(du: Vector) -> tuple[Real, Real]:
            terms, order = terms_of(series, du), self.base.order  # type: ignore[attr-defined]
            error = accuracy(terms, order)[0] + sum(abs(terms_of(each, du).sum() - terms.sum()) for each in rougher)
            return terms[: 2 * order + 1].sum(), error

        return self._convolved(model, move, at)

    def _moves(self, model: Any, moves: Moves) -> Terms:
        if (found := series_table(self, model, moves)) is None:
            return super()._moves(model, moves)
        by = lambda weights: jax.tree.map(
            lambda a: product(weights.T, a.reshape(len(a), -1)).reshape(-1, *a.shape[1:]), found.table
        )
        each = jax.vmap(lambda *row: in_reverse(self._expanded, model, *row), (moves.axes, 0, 0))
        return found.for_its_steps(each(moves, by(found.weights[0]), frozen(by(found.weights[1]))))

    def _convolved(self, model: Any, move: Moves, at: Any) -> Terms:
        """at(du) gives the diffusion's log-density in u, and its error."""
        du, dtype, k = distance(model, move.x, move.x0), move.x.dtype, len(self.coordinates)
        axes = np.eye(len(du), dtype=dtype)[:, self.coordinates]
        still, usual = du * (1 - axes.sum(axis=1)), averaged(model, move)

        def local(u: Vector) -> tuple[Vector, Matrix]:
            drift, noise = dynamics_at(usual, shift(model, move.x0, u), move.t0 + move.dt / 2, move.z)
            return drift * move.dt, gram(noise) * move.dt

        # Given the other coordinates, the jumping ones are `root` times standard normals, and were seen at `seen`.
        mean, variance = local(still / 2)
        precision = times(axes.T, _inverse(variance))
        conditional = _inverse(times(precision, axes))
        root, seen = cholesky(conditional), times(conditional, times(precision, du - mean))
        end = shift(model, move.x0, du - times(axes, seen))
        parts = components(model, move, self.terms, 3, self.steady, self.pieces, end)
        # After a jump the noise is that of the new level.
        later = 0.5 - (parts.when[:, None] - 0.5) / jnp.sqrt(parts.counts)
        change = local(du - still / 2)[1] - variance
        parts = parts._replace(covariances=parts.covariances + later[..., None, None] * change)
        logs = jax.vmap(jax.vmap(log_normal))(du - mean - parts.means, variance + parts.covariances)
        terms, lasting = over_times(parts, logs, variance)

        def posterior(mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
            jump, spread = times(axes.T, mean), times(times(axes.T, covariance), axes)
            gain = times(root.T, _inverse(conditional + spread))
            return times(gain, seen - jump), square_root(np.eye(k, dtype=dtype) - times(gain, root))

        centres, spreads = jax.vmap(posterior)(*map(parts.at_any_time, (parts.means, parts.covariances)))
        centre = frozen(times(centres.T, jax.nn.softmax(terms)))
        nodes, weights = _hermite(7 if k < 3 else 5, k)
        ends = du + times(axes, times(root, (centre + nodes.astype(dtype)).T) - seen[:, None]).T
        found, errors = jax.vmap(at)(jnp.concatenate([du[None], ends]))
        factor = found[1:] - jax.vmap(log_normal, (0, None))(ends - mean, variance)
        (standard, shares), sound = _hermite(5 if k < 3 else 3, k), frozen(jnp.isfinite(factor + errors[1:]).all())
        offsets = jax.vmap(times, (0, None))(spreads, standard.T.astype(dtype)).swapaxes(1, 2)
        points, factor = jnp.clip((centres - centre)[:, None] + offsets, -6, 6), jnp.where(sound, factor, 0)[None]
        if not self.steady:  # the chance of each count depends on where the diffusion ended
            hazard = lambda du: hazard_of(model, move._replace(x=shift(model, move.x0, du)), 3, False, self.pieces).mean
            hazards = jnp.r_[parts.hazard.mean, jax.vmap(hazard)(ends)]
            logs = parts.counts[:, None] * jnp.log(jnp.maximum(hazards, jnp.finfo(dtype).tiny ** 0.25)) - hazards
            factor += logs[:, 1:] - logs[:, :1]

        def smoothed(values: Matrix, degree: int) -> Vector:
            powers, scale = exponents(k, range(degree + 1)), np.sqrt(weights)
            analysis = np.linalg.pinv(monomials(nodes, powers) * scale[:, None]) * scale
            fitted = jnp.sum(monomials(points, powers) * product(values, analysis.T)[:, None], axis=-1)
            return jax.scipy.special.logsumexp(fitted + np.log(shares).astype(dtype), axis=1)

        degree = 6 if k < 3 else 4
        correction = smoothed(factor, degree)
        calm, doubt = calm_part(model, move, found[0], errors[0], hazard_of(model, move, 3, self.steady, self.pieces))
        log, portions, lost = summed_terms(parts, calm, terms + correction)
        rough = jnp.where(sound, jnp.sum(weights.astype(dtype) * errors[1:]), 1e6)
        lasting += abs(correction - smoothed(factor, degree - 2)) ** 2 + self._unfollowed(
            model, move, end, parts, variance
        )
        lasting = jnp.sum(jnp.where(portions > 0, portions * lasting, 0))
        return self._answer(model, move, log, calm, lost + jnp.exp(doubt - log) + portions.sum() * rough, lasting)

    def _unfollowed(self, model: Any, move: Moves, end: Vector, parts: Components, variance: Matrix) -> Vector:
        """For each count of jumps, the error from what they do to the noise, the drift's slope and their own law."""
        counts, total = parts.counts, jnp.diagonal(variance + parts.at_any_time(parts.covariances), axis1=1, axis2=2)

        def at(share: Real) -> list[Array]:
            x = shift(model, end, share * distance(model, move.x, end))
            drift, noise = dynamics_at(model, x, move.t0, move.z)
            return [
                drift * move.dt,
                jnp.sum(noise**2, axis=1) * move.dt,
                *jax.tree.leaves(jumps_at(model, x, move.t0, move.z)),
            ]

        drift, noise, rate, mean, std = jax.vmap(at)(np.linspace(0, 1, 4, dtype=end.dtype))
        bent, hazard = abs(jnp.diff(drift, 2, axis=0)).sum(axis=0), parts.hazard
        error = jnp.sum(jnp.ptp(noise, axis=0) / total / 4 + bent / total**0.5, axis=1)
        if self.steady:
            return error
        sizes = jnp.ptp(mean, axis=0) + jnp.ptp(std, axis=0)
        each = jnp.ptp(rate) / (2 * rate.mean() + 1e-30) + jnp.sum(sizes / total**0.5, axis=1)
        return (
            error
            + (counts - 1) * each
            + jnp.ptp(rate) * move.dt / 2
            + counts * hazard.variance / (hazard.mean**2 + 1e-30) / 2
        )
