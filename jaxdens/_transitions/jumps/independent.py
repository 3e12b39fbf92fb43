"""Normal jumps in one coordinate of a vector, on which nothing depends, as in Bates's model.

The jumps are then independent of the diffusion, and their law convolves with its density along one line. On that line
the log-density is −ξ²/2 + Q(ξ). The normal part convolves in closed form, and exp Q is averaged by Gauss and Hermite's
rule.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._models.coordinates import Moves, distance, dynamics_at, log_stretch, shift
from ..._models.jumps import jumps_at
from ..._numerics.arrays import Array, Matrix, Real, Vector, frozen, product, stored
from ..._numerics.matrices import cholesky, gram, lower_inverse, times_entries
from ..._numerics.polynomials import monomials
from ..base import LOG_TWO_PI, Terms
from ..expansion import Expansion
from ..guard import guarded, in_reverse
from ..irreducible import Series, accuracy, series_from, spaces, terms_needed
from .calm import calm_part
from .convolution import WINDOW, Convolution, series_table
from .poisson import Components, components, summed_terms

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Hermite's polynomials of degrees 0 to 6 at the nodes, orthonormal under the weights.
_HERMITE = np.polynomial.hermite_e.hermevander(_NODES, 6) / np.sqrt([1, 1, 2, 6, 24, 120, 720])
_FARTHEST = 7.0  # in ξ from its likeliest value, beyond which Q is not extrapolated


class _Line(NamedTuple):
    """The diffusion's log-density in u as level − ξ²/2 + Q(ξ), where ξ is `seen` at the whole move."""

    level: Real
    seen: Real
    scale: Real  # dξ/du
    polynomial: Float[Array, "power ..."] = None  # Q's coefficients

    def __call__(self, back: Array) -> Array:
        """So far short of the whole move."""
        return self.level - (xi := self.seen - back * self.scale) ** 2 / 2 + _horner(self.polynomial, xi)


def _normal_line(whitening: Matrix, du: Vector, order: list[int]) -> tuple[_Line, list[Real]]:
    """With the other entries of ξ. The whitening is triangular in the `order`, whose last coordinate jumps."""
    *known, seen = times_entries(whitening, jnp.unstack(du))
    level = sum(jnp.log(whitening[pair]) - LOG_TWO_PI / 2 for pair in enumerate(order))
    return _Line(level - sum(xi**2 for xi in known) / 2, seen, whitening[-1, order[-1]]), known


def _horner(coefficients: Array, xi: Array) -> Array:
    return functools.reduce(lambda value, coefficient: value * xi + coefficient, jnp.unstack(coefficients)[::-1])


class _Counts(NamedTuple):
    """For each number of jumps, were the diffusion's density a `normal` line: its term, and the law of ξ."""

    parts: Components
    normal: _Line
    logs: Vector
    means: Vector
    spreads: Vector
    centre: Real  # the mean over them all

    def back(self, xi: Array) -> Array:
        return (self.normal.seen - xi) / self.normal.scale


@dataclass(frozen=True)
class Independent(Convolution):
    def _move(self, model: Any, move: Moves) -> Terms:
        if not isinstance(self.base, Expansion):
            return self._solved(model, move)
        return self._on_lines(model, move, *self._lines(model, move, self._series(model, move), lambda a: a))

    def _moves(self, model: Any, moves: Moves) -> Terms:
        if (found := series_table(self, model, moves)) is None:
            return super()._moves(model, moves)

        def one(move: Moves, *weights: Vector) -> Terms:
            by = lambda k: lambda a: product(weights[k], a.reshape(len(a), -1)).reshape(a.shape[1:])
            lines, rougher = self._lines(model, move, found.table, by(0)), self._lines(model, move, found.table, by(1))
            return in_reverse(self._on_lines, model, move, *lines, frozen(rougher[0]))

        moves = moves._replace(dt=found.dt)
        return found.for_its_steps(jax.vmap(one, (moves.axes, 1, 1))(moves, *found.weights))

    def _order(self, d: int) -> list[int]:
        return [*(j for j in range(d) if j not in self.coordinates), *self.coordinates]

    def _series(self, model: Any, move: Moves) -> Series:
        count = terms_needed(self.base.order)  # type: ignore[attr-defined]
        return series_from(model, move, count, WINDOW, self._order(len(move.x)))

    def _lines(self, model: Any, move: Moves, series: Series, own: Callable[[Array], Array]) -> tuple[_Line, Matrix]:
        """The expansion, and each term's coefficients. `own` takes this move's from an array of the series."""
        du, count = distance(model, move.x, move.x0), len(series.terms)
        (line, known), each = _normal_line(own(series.whitening), du, self._order(len(du))), spaces(len(du), count)

        def gathered(coefficients: Array, powers: np.ndarray, owners: np.ndarray) -> Matrix:
            values = own(coefficients) * monomials(jnp.stack(known), powers[:, :-1])
            sums = np.eye(count + 3)[powers[:, -1], :, None] * np.eye(owners.max() + 1)[owners, None]
            return product(values, sums.reshape(len(sums), -1)).reshape(sums.shape[1:])

        numbers, whole = np.repeat(np.arange(count), list(map(len, each))), jnp.concatenate(series.terms, axis=-1)
        distinct, places = np.unique(np.vstack(each), axis=0, return_inverse=True)
        summing = np.eye(len(distinct))[places.ravel()] * (numbers < 2 * self.base.order)[:, None]  # type: ignore[attr-defined]
        polynomial = gathered(product(whole, summing), distinct, 0 * distinct[:, 0])[:, 0]
        return line._replace(polynomial=polynomial), frozen(gathered(whole, np.vstack(each), numbers + 1))

    def _counts(self, model: Any, move: Moves) -> _Counts:
        """The normal line has the coefficients of halfway through the move. It only places the nodes."""
        held, ends = frozen((model, move))
        du, order, (k,) = distance(held, ends.x, ends.x0), self._order(len(move.x)), self.coordinates
        drift, noise = dynamics_at(held, shift(held, ends.x0, du / 2), ends.t0, ends.z)
        whitening = lower_inverse(cholesky(gram(noise[np.array(order)]) * ends.dt))[:, np.argsort(order)]
        line, law = _normal_line(whitening, du - drift * ends.dt, order)[0], jumps_at(model, ends.x0, ends.t0, ends.z)
        line = line._replace(seen=line.seen + line.scale * (distance(model, move.x, move.x0) - du)[k])
        parts = components(model, move, self.terms, 1, True, 1)
        mean, std = (jnp.ravel(a)[k] * line.scale for a in (law.mean, law.std))  # type: ignore[attr-defined]
        gap, variance = line.seen - parts.counts * mean, 1 + (std := jnp.sqrt(parts.counts) * std) ** 2
        logs = parts.log_weights - (jnp.log(variance) + gap**2 / variance) / 2
        centre = frozen(jnp.sum(jax.nn.softmax(logs) * gap / variance))
        return _Counts(parts, line, logs, gap / variance, std * jax.lax.rsqrt(variance), centre)

    def _on_lines(self, model: Any, move: Moves, line: _Line, terms: Matrix, *rougher: _Line) -> Terms:
        counts, line = stored((self._counts(model, move), line))
        back = frozen(counts.back(jnp.r_[counts.normal.seen, counts.centre + _NODES.astype(terms.dtype), counts.means]))
        each = _horner(terms[..., None], frozen(line.seen - back * line.scale))
        errors = accuracy(each, self.base.order)[0] + sum(abs(a(back) - frozen(line)(back)) for a in rougher)  # type: ignore[attr-defined]
        rough = jnp.maximum(product(_WEIGHTS, errors[1:8]), errors[8:])
        correction = lambda xi: line(counts.back(xi)) + xi**2 / 2
        return self._mixed(model, move, counts, (line(0), errors[0]), correction, rough)

    def _solved(self, model: Any, move: Moves) -> Terms:
        """Q is the polynomial through the base's answers at the nodes."""
        counts, du = self._counts(model, move), distance(model, move.x, move.x0)
        xi = jnp.r_[counts.normal.seen, counts.centre + _NODES.astype(du.dtype)]

        def at(back: Real) -> tuple[Real, Real]:
            x = shift(model, move.x0, du - back * (np.arange(len(du)) == self.coordinates[0]))
            return (found := guarded(self.base, model, move._replace(x=x))).log + log_stretch(model, x), found.error

        logs, errors = jax.vmap(at)(counts.back(xi))
        sound = frozen(jnp.isfinite(logs + errors)[1:].all())
        values = jnp.where(sound, logs[1:] + xi[1:] ** 2 / 2, 0)
        polynomial = product(np.linalg.inv(np.vander(_NODES, increasing=True)), values - values[3])
        unresolved = jnp.sum(product(values - values[3], _HERMITE[:, 5:] * _WEIGHTS[:, None]) ** 2)
        rough = jnp.where(sound, product(_WEIGHTS, errors[1:]) + unresolved, np.inf) + 0 * counts.logs
        correction = lambda xi: values[3] + _horner(polynomial, xi - counts.centre)
        return self._mixed(model, move, counts, (logs[0], errors[0]), correction, frozen(rough))

    def _mixed(self, model: Any, move: Moves, counts: _Counts, own: Any, correction: Any, rough: Vector) -> Terms:
        """`own` is the diffusion's log-density at the move, with its error, and `rough` each count's error in Q."""
        counts, rough = stored((counts, rough))
        near = lambda xi: correction(jnp.clip(xi, counts.centre - _FARTHEST, counts.centre + _FARTHEST))
        rise = frozen(near(counts.means + counts.spreads) - near(counts.means - counts.spreads))
        tilt, nodes = stored(jnp.where(rough < 1, jnp.clip(rise / 2, -3, 3), 0)), _NODES[:, None].astype(rough.dtype)
        # Q's slope moves the nodes, which leaves the rule only its bends to follow.
        logs = near(counts.means + counts.spreads * (nodes + tilt)) - tilt * (nodes + tilt / 2)
        logs = jnp.where(rough < 1, logs, counts.normal.level)
        top = frozen(logs[len(logs) // 2])
        total, *highest = jnp.unstack(
            product((_HERMITE[:, [0, 5, 6]] * _WEIGHTS[:, None]).T, jnp.exp(jnp.minimum(logs - top, 40)))
        )
        unresolved = sum(frozen(part / total) ** 2 for part in highest)
        rough = jnp.where(rough < 1, rough, 1e6) + unresolved / 10 + (abs(counts.means - counts.centre) > _FARTHEST - 3)
        calm, doubt = calm_part(model, move, own[0], own[1], counts.parts.hazard)
        log, shares, lost = summed_terms(counts.parts, calm, counts.logs + top + jnp.log(total))
        return self._answer(model, move, log, calm, lost + jnp.exp(doubt - log) + jnp.sum(shares * rough))
