"""The closed-form expansion of Aït-Sahalia (1999), for any smooth μ and σ."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.window import COARSE, FINE, LIGHT, Lamperti, Resolution, finest, sample_window
from .._errors import require_choice, require_count
from .._models.base import Diffusion, OnHost, require_scalar
from .._models.coordinates import Moves
from .._models.freshness import compiled
from .._numerics import backend
from .._numerics.arrays import Array, Count, Matrix, Real, Vector, anywhere, cast, floats, in_blocks
from .._numerics.chebyshev import tail
from .._numerics.context import pure
from .._numerics.flow import cond, fori_loop
from .base import Method, Terms, within_domain
from .irreducible import expanded
from .table import interpolated_terms
from .terms import combine, expansion_terms, reported_error, truncation

_RESOLVED_IN_SINGLE = 1e-4  # a tenth of float32's own error in a log-density
_BLOCK = 512  # pairs whose intermediate arrays fit in a core's cache
_TABLE = 8192  # pairs that share a table, which saves a CPU most of the work but would keep an accelerator waiting
_RESOLVED = {LIGHT: 2e-12, COARSE: 1e-10}


@dataclass(frozen=True)
class Expansion(Method):
    """The expansion of the transition density through Δ^order. Its error falls as Δ^(order + 1).

    `form="log"` truncates the series of the log-density, and `form="density"` that of the density.
    The latter can turn negative far in the tails, where its logarithm is NaN.

    With a vector state or time it is the irreducible expansion of Aït-Sahalia (2008), in the log form and for up
    to four coordinates. That one's error falls as Δ^(order + 1/2).
    """

    order: int = 4
    form: str = "log"
    _precise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("order", self.order, 0, 64)
        require_choice("form", self.form, ("log", "density"))

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        order = max(self.order, 4)
        if len(x) <= 4 * _BLOCK:
            return self._summed(*terms_at(model, x, x0, dt, order, finest(x.dtype)))
        return self._in_blocks(model, x, x0, dt)

    def _density(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Terms:
        if (
            self.order > 4
            or backend.is_parallel()
            or math.prod(jnp.broadcast_shapes(*map(jnp.shape, (x, x0, dt)))) < _TABLE
        ):
            return super()._density(model, x, x0, dt)
        return _tabulated((model, x, x0, dt), self)

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        return expanded(model, move, self.order)

    def _in_blocks(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        """Blocks bound the memory that long inputs take, and let each use as few nodes as it needs."""

        def block(pairs: tuple[Array, ...]) -> Terms:
            x, x0, dt = pairs
            return self._summed(*adaptive_terms(model, x, x0, dt, max(self.order, 4), (LIGHT, COARSE)))

        return in_blocks(block, (x, x0, dt), backend.block(_BLOCK, len(x)))

    def _from_table(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        """From a table, if that is as accurate as a window for each pair."""
        terms, error = interpolated_terms(model, x, x0, dt)
        tabulated = self._summed(terms, error)
        accurate = error < (_RESOLVED[COARSE] if x.dtype == np.float64 else _RESOLVED_IN_SINGLE)
        return cond(accurate, lambda: tabulated, lambda: self._in_blocks(model, x, x0, dt))

    def _summed(self, terms: Matrix, unresolved: Array) -> Terms:
        log = combine(terms, self.order, self.form)
        error, divergence = truncation(terms, self.order)
        if self.order > 4:  # a fit takes the error of a lower one from its terms
            error = reported_error(terms, self.order)
        if self.form == "density":
            error = abs(log - terms.sum(axis=0)) + truncation(terms, len(terms) - 2)[0]
        return Terms.of(log, error + unresolved, divergence)


@eqx.filter_custom_jvp
def _tabulated(inputs: tuple[Diffusion, Array, Array, Array], method: Expansion) -> Terms:
    """Many pairs, a table at a time. They are read in place, which saves copying each column whole."""
    model, *columns = inputs
    shape = jnp.broadcast_shapes(*map(jnp.shape, columns))
    count = math.prod(shape)
    flat = [jnp.ravel(a if jnp.size(a) == 1 else jnp.broadcast_to(a, shape)) for a in columns]

    def fill(number: Count, whole: Terms) -> Terms:
        start = jnp.minimum(number * _TABLE, count - _TABLE)  # the last block overlaps the one before
        pairs = (a if len(a) == 1 else jax.lax.dynamic_slice_in_dim(a, start, _TABLE) for a in flat)
        part = within_domain(method._from_table, model, *pairs)
        return Terms(*(jax.lax.dynamic_update_slice_in_dim(a, b, start, 0) for a, b in zip(whole, part)))

    # Under `shard_map`, a loop must start from values that vary over the same devices as its inputs.
    arrays, dtype = [a for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array)], flat[0].dtype
    zero = sum(jnp.zeros_like(a.ravel()[:1], dtype).sum() for a in arrays)
    whole = fori_loop(0, -(-count // _TABLE), fill, Terms.of(jnp.full(count, zero, dtype)))
    return Terms(*(a.reshape(shape) for a in whole))


@_tabulated.def_jvp
@pure
def _tabulated_jvp(primals: Any, tangents: Any) -> Any:
    """A table is checked for its values alone, so derivatives do without it."""
    return eqx.filter_jvp(lambda inputs: within_domain(primals[1]._in_blocks, *inputs), primals[:1], tangents[:1])


@dataclass(frozen=True)
class _OnFewNodes(Method):
    order: int

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        resolution = COARSE if x.dtype == np.float64 else finest(x.dtype)
        return Expansion(self.order)._summed(*terms_at(model, x, x0, dt, 4, resolution))


def is_separable(method: Method) -> bool:
    """Whether the method is a plain sum of the terms up to order 4."""
    return type(method) is Expansion and method.form == "log" and method.order <= 4


def on_few_nodes(method: Method) -> Method:
    """The method on fewer nodes, for callers that look at the error it reports."""
    return _OnFewNodes(method.order) if isinstance(method, Expansion) and is_separable(method) else method


def terms_at(
    model: Diffusion | OnHost, x: Vector, x0: Vector, dt: Vector, order: int, resolution: Resolution
) -> tuple[Matrix, Vector]:
    if order > 4:
        resolution = resolution._replace(margin=resolution.margin * 1.5)
    return expansion_terms(*sample_window(model, x, x0, dt, resolution), resolution, order)


def adaptive_terms(
    model: Diffusion, x: Vector, x0: Vector, dt: Vector, order: int, tried: tuple[Resolution, ...] = (COARSE,)
) -> tuple[Matrix, Vector]:
    """The terms at the first resolution in `tried` that serves every pair, or else at the finest."""
    if not tried or finest(x.dtype) != FINE or order > 4:
        return terms_at(model, x, x0, dt, order, finest(x.dtype))
    rough = terms_at(model, x, x0, dt, order, tried[0])
    finer = jax.checkpoint(lambda: adaptive_terms(model, x, x0, dt, order, tried[1:]))
    return cond(anywhere(~jnp.all(rough[1] < _RESOLVED[tried[0]])), finer, lambda: rough)


@pure
def coefficients(model: Diffusion, x: Array, x0: Array, order: int = 4) -> jax.Array:
    """C₁..C_order of the log form, log p = … + Σ Cₖ Δᵏ/k!, on a last axis. NaN outside the domain."""
    require_scalar(model, "jd.coefficients")
    require_count("order", order, 0, 64)
    x, x0 = jnp.broadcast_arrays(*floats(x, x0))
    return _coefficients(model, x, x0, int(order))


@compiled
def _coefficients(model: Diffusion, x: Array, x0: Array, order: int) -> jax.Array:
    model, shape, x, x0 = cast(model, x.dtype), x.shape, x.ravel(), x0.ravel()
    dt = natural_step(model, x, x0)
    terms = terms_at(model, x, x0, dt, order, finest(x.dtype))[0][2:]
    for k in range(1, order + 1):
        terms = terms.at[k - 1 :].divide(dt).at[k - 1].multiply(float(math.factorial(k)))
    inside = model.domain.contains(x) & model.domain.contains(x0)
    return jnp.where(inside, terms, jnp.nan).T.reshape(*shape, order)


def natural_step(model: Diffusion, x: Vector, x0: Vector) -> Vector:
    """The Δ whose window gives the best derivatives, for uses that come with no Δ of their own.

    A narrow window amplifies rounding and a wide one is not resolved. Each of a series of steps is
    scored by its error in λ's sixth derivative, up to the step at which λ varies by more than 100.
    """
    resolution = finest(x.dtype)
    steps = (2.0 ** np.arange(-40, 41)).astype(x.dtype)

    def score(step: Real) -> Vector:
        process = Lamperti(*sample_window(model, x, x0, jnp.full_like(x, step), resolution), resolution)
        lam, speed = process.potential, process.speed
        size = jnp.max(jnp.abs(lam), axis=0) + 1
        rough = tail(lam) + size * (tail(speed) / speed.min(axis=0) + 4 * jnp.finfo(x.dtype).eps)
        cost = jnp.log(rough) + 6 * jnp.log(speed[len(speed) // 2]) - 4 * jnp.log(step)
        cost += 4 * jnp.log1p((lam.max(axis=0) - lam.min(axis=0)) / 10)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)

    costs = jax.lax.stop_gradient(jax.lax.map(score, steps))
    return jnp.asarray(steps)[jnp.argmax(costs < costs.min(axis=0) + 0.5, axis=0)]
