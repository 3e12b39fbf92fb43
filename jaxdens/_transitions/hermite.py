"""Hermite expansions: Aït-Sahalia's basic one, and the refinement of Bakshi and Ju (2005)."""

import collections
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e

from .._dynamics.generator import lamperti_distance
from .._dynamics.moments import taylor
from .._dynamics.window import around
from .._errors import require_count
from .._io.arguments import checked_steps
from .._models.base import Diffusion, require_scalar, sample
from .._models.freshness import compiled
from .._numerics.arrays import Array, Matrix, Vector, cast, floats, frozen, product
from .._numerics.context import pure
from .base import LOG_TWO_PI, Method, Terms


@dataclass(frozen=True)
class Hermite(Method):
    """A normal density in Z = ∫dx/(σ√Δ), times Σ ηⱼHⱼ(Z) for j up to `terms`.

    Each moment of Z is kept through Δ^order. With `standardize`, Z is first given mean zero and
    variance one. The sum can turn negative far in the tails, where the logarithm is NaN.
    """

    terms: int = 6
    order: int = 3
    standardize: bool = True

    def __post_init__(self) -> None:
        require_count("terms", self.terms, 0, 40)
        require_count("order", self.order, 1, 20)

    @pure
    def eta(self, model: Diffusion, x0: Array, dt: Array) -> jax.Array:
        """η₀..η_terms on a last axis, for Hⱼ = φ⁽ʲ⁾/φ as in the papers, so that H₁(z) = −z."""
        require_scalar(model, "Hermite")
        dt = checked_steps(dt)
        x0, dt = jnp.broadcast_arrays(*floats(x0, dt))
        eta = _compiled_fit(self, cast(model, x0.dtype), x0.ravel(), dt.ravel())[0]
        return eta.T.reshape(*x0.shape, -1)

    def _fitted(self, model: Diffusion, x0: Vector, dt: Vector, lower: int = 0) -> tuple[Matrix, Vector, Vector]:
        process = around(model, x0, dt)[0]
        moments = _moments(taylor(process, process.drift, 2 * self.order), max(self.terms, 2), self.order - lower)
        mean, scale = jnp.zeros_like(x0), jnp.ones_like(x0)
        if self.standardize:
            mean, scale = moments[1], jnp.sqrt(moments[2] - moments[1] ** 2)
            moments = [
                sum(math.comb(j, i) * moments[i] * (-mean) ** (j - i) for i in range(j + 1)) / scale**j
                for j in range(self.terms + 1)
            ]
        factorials = np.array([float(math.factorial(j)) for j in range(self.terms + 1)])
        return product(self._polynomials() / factorials[:, None], jnp.stack(moments[: self.terms + 1])), mean, scale

    def _polynomials(self) -> np.ndarray:
        table = np.zeros((self.terms + 1,) * 2)
        for j, unit in enumerate(np.eye(self.terms + 1)):
            table[j, : j + 1] = (-1) ** j * hermite_e.herme2poly(unit[: j + 1])
        return table

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        """The error has two parts: the last polynomials, and the last power of Δ in their coefficients."""
        found, rough = self._series(model, x, x0, dt), self._series(*frozen((model, x, x0, dt)), lower=1)
        return found._replace(reducible=found.reducible + jnp.nan_to_num(abs(frozen(found.log) - rough.log), nan=1))

    def _series(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector, lower: int = 0) -> Terms:
        eta, mean, scale = self._fitted(model, x0, dt, lower)
        z = (lamperti_distance(model, x, x0) / jnp.sqrt(dt) - mean) / scale
        parts = eta * product(self._polynomials(), jnp.stack([z**j for j in range(self.terms + 1)]))
        log = jnp.log(parts.sum(axis=0) / (scale * jnp.sqrt(dt) * sample(model, x)[1])) - (LOG_TWO_PI + z**2) / 2
        error = jnp.abs(parts[max(self.terms - 1, 1) :].sum(axis=0) / parts.sum(axis=0))
        return Terms.of(log, error, jnp.abs(eta[max(self.terms - 1, 1) :]).sum(axis=0))


_compiled_fit = compiled(Hermite._fitted)


def _moments(drift: Matrix, highest: int, order: int) -> list[Array]:
    """E Zʲ for j up to `highest`, through Δ^order, from the Taylor coefficients of Z's drift.

    Coefficient m is of order Δ^((m+1)/2). part[j, g] is the part of E Zʲ of order Δ^(g/2), and Itô's
    formula gives each from parts of lower order or lower power.
    """
    part: dict[tuple[int, int], Array] = collections.defaultdict(float, {(0, 0): 1.0})
    for g in range(2 * order + 1):
        for j in range(2 - g % 2, highest + 2 * order - g + 1, 2):
            pushed = sum(drift[m] * part[j - 1 + m, g - m - 1] for m in range(g))
            part[j, g] = (2 * j * pushed + j * (j - 1) * part[j - 2, g]) / (j + g)
    return [sum((part[j, g] for g in range(2 * order + 1)), drift[0] * 0) for j in range(highest + 1)]
