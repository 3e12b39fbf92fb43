"""What draws particles towards the data: for each row, a quadratic in u that stands for what they say of the state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.visibility import Visibility
from .._models.observation import Readings
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen
from .._numerics.context import pure
from .._numerics.flow import grad, scan
from .._numerics.matrices import cholesky, gram, lower_inverse, times
from .evidence import Evidence, log_evidence
from .laplace import Approximation, closed_off


class LogForm(NamedTuple):
    """slope · δ − δᵀ information δ / 2."""

    slope: Float[Array, "*rows d"]
    information: Float[Array, "*rows d d"]

    def at(self, gap: Vector) -> Real:
        return jnp.sum(gap * (self.slope - times(self.information, gap) / 2))


class Twist(NamedTuple):
    """For each row. Any would leave the filter unbiased, and a good one leaves its weights nearly equal."""

    centre: Float[Array, "*rows d"]
    whole: LogForm  # of this row and the later ones
    later: LogForm
    foreseen: Float[Array, "*rows"]  # the logarithm of the mean of exp(later), given the rows so far


def by_own_row(model: Any, visibility: Visibility, rows: Readings, evidence: Evidence, centre: Matrix) -> Twist:
    own = _of_readings(model, visibility, rows, evidence, centre := jnp.where(evidence.pinned, evidence.root, centre))
    nothing = jax.tree.map(jnp.zeros_like, own)
    return Twist(centre, jax.vmap(_concave)(own), nothing, nothing.slope[:, 0])


def by_all_rows(model: Any, visibility: Visibility, rows: Readings, evidence: Evidence, found: Approximation) -> Twist:
    """From Laplace's quadratic, with the rows eliminated from the last."""
    d = found.path.shape[1]

    def eliminate(later: LogForm, row: tuple[Array, ...]) -> tuple[LogForm, LogForm]:
        gradient, information, free = row
        root = lower_inverse(cholesky(later.information + information[d:, d:] + jnp.diag(~free)))
        pull, link = times(root, later.slope + gradient[d:]), times(root, information[d:, :d])
        return LogForm(gradient[:d] - times(link.T, pull), information[:d, :d] - gram(link.T)), later

    nothing = LogForm(jnp.zeros_like(found.path[0]), jnp.zeros((d, d), found.path.dtype))
    later = scan(eliminate, nothing, (found.terms.gradient, found.terms.information, found.free), reverse=True)[1]
    whole = jax.tree.map(jnp.add, later, _of_readings(model, visibility, rows, evidence, found.path))
    closed, past = jax.vmap(closed_off), (found.sweep.score, found.sweep.information)
    return Twist(found.path, jax.vmap(_concave)(whole), later, closed(*map(jnp.add, past, later)) - closed(*past))


def _of_readings(model: Any, visibility: Visibility, rows: Readings, evidence: Evidence, centre: Matrix) -> LogForm:
    def one(u: Vector, row: Readings, known: Evidence) -> LogForm:
        slope = grad(lambda u: log_evidence(model, visibility, u, row, known))
        (hessian, gradient), free = jax.jacfwd(lambda u: (slope(u),) * 2, has_aux=True)(u), ~known.pinned
        return LogForm(jnp.where(free, gradient, 0), jnp.where(free[:, None] & free, -hessian, 0))

    return jax.vmap(one, (0, rows.axes, 0))(centre, rows, evidence)


def _concave(form: LogForm) -> LogForm:
    """The coordinates are scaled alike first, so that their units do not matter."""
    size = abs(jnp.diagonal(form.information))
    scale = jnp.sqrt(jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.25, size, 1))
    return LogForm(form.slope, _positive_part(form.information / scale[:, None] / scale) * scale[:, None] * scale)


@jax.custom_jvp
def _positive_part(matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    return times(vectors * jnp.maximum(values, 0), vectors.T)


@_positive_part.defjvp
@pure
def _positive_part_jvp(primals: Any, tangents: Any) -> Any:
    """By divided differences, which unlike the eigenvectors' own derivatives stay finite at a tie."""
    values, vectors = jnp.linalg.eigh(frozen(primals[0]))
    kept = jnp.maximum(values, 0)
    shares = (kept[:, None] + kept) / (abs(values[:, None]) + abs(values) + np.finfo(values.dtype).tiny)
    turned = times(vectors.T, times(tangents[0], vectors))
    return _positive_part(*primals), times(vectors, times(turned * shares, vectors.T))
