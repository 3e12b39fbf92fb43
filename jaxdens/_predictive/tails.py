"""A scalar, time-homogeneous model's tail probabilities and their inverse."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from .._dynamics.refinement import Solver, refine, trusted
from .._models.base import Diffusion, sample
from .._numerics.arrays import Array, Flag, Real, Vector, floats, frozen
from .._numerics.flow import jvp, while_loop
from .._transitions.kolmogorov import WORST, Kolmogorov, solve_tail
from .._transitions.near_normal import frame_quantile, frame_tail

_COARSE, _FINE = Kolmogorov(), Kolmogorov()._finer()
_GOOD = 1e-5  # in the logarithm of a tail's probability
_LAST_MISS = 1e-2  # the miss that one step of Newton's may close, with its square as the error


def tails(model: Diffusion, x: Vector, x0: Vector, dt: Array, negligible: float = 1e-9) -> tuple[Array, ...]:
    """The log-probability of the tail beyond x, whether that is the lower one, and the error in the logarithm.

    The error of a `negligible` probability counts in proportion to it.
    """
    # The frame is blind to mass that gathers at a boundary, so it may not overrule a mesh that is nearly accurate.
    found: Any = None
    for solver, good in ((solve_tail, _COARSE), _GOOD), ((frame_tail,), WORST / 10), ((solve_tail, _FINE), _GOOD):
        found = refine([Solver(_tail, (solver, negligible))], (model,), (x, x0, dt), good, found)
    return found


def _tail(solver: Any, negligible: float, model: Diffusion, x: Real, x0: Real, dt: Real) -> tuple[Array, ...]:
    domain = model.domain
    known = domain.contains(x0) & ~jnp.isnan(x) & (dt > 0)
    inside = known & domain.contains(x)
    log, lower, error = solver[0](*solver[1:], model, jnp.where(inside, x, x0), x0, dt)
    if negligible:
        share = jnp.exp(log + jnp.minimum(error, -log / 2)) / negligible
        error *= jnp.where(jnp.isinf(error), 1, jnp.minimum(share, 1))
    log = jnp.where(known, jnp.where(inside, log, -jnp.inf), jnp.nan)
    return log, jnp.where(inside, lower, x <= domain.lower), jnp.where(inside, error, 0)


def normal_score(log: Real, lower: Flag) -> Real:
    return jnp.where(lower, 1, -1) * ndtri(jnp.exp(log))


def quantiles(model: Diffusion, probability: Vector, x0: Array, dt: Array) -> jax.Array:
    return trusted(found_quantiles(model, probability, x0, dt), WORST)


def found_quantiles(model: Diffusion, probability: Vector, x0: Array, dt: Array) -> tuple[Array, ...]:
    """With their errors."""
    solvers = [Solver(_invert, (_COARSE,)), Solver(frame_quantile), Solver(_invert, (_FINE,))]
    return refine(solvers, (model,), floats(probability, x0, dt), _GOOD)


def _invert(method: Kolmogorov, model: Diffusion, probability: Real, x0: Real, dt: Real) -> tuple[Real, Real]:
    """Safeguarded secant steps on the normal score, which is nearly linear in the coordinate."""
    domain, target, tolerance = model.domain, ndtri(probability), jnp.finfo(x0.dtype).eps ** 0.5

    def miss(u: Real, model: Diffusion, target: Real, x0: Real, dt: Real) -> tuple[Real, Real]:
        log, lower, error = solve_tail(method, model, domain._shift(x0, u), x0, dt)
        # Only far out in a tail does the solver give no number.
        return normal_score(jnp.where(jnp.isnan(log), -jnp.inf, log), lower) - target, error

    held = frozen((model, target, x0, dt))
    scale = sample(held[0], held[2])[1] * jnp.sqrt(held[3]) / domain._stretch(held[2])
    scale = jnp.minimum(scale, 1) if any(domain._closed) else scale

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, u, previous, previous_gap, low, high = state
        gap = miss(u, *held)[0]
        high_side = gap > 0
        low, high = jnp.where(high_side, low, u), jnp.where(high_side, u, high)
        limit = scale * 2.0**count
        guess = u - jnp.clip(gap * jnp.where(count > 0, (u - previous) / (gap - previous_gap), scale), -limit, limit)
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, u + jnp.where(high_side, -limit, limit))
        guess = jnp.where((guess > low) & (guess < high), guess, fallback)
        return count + 1, jnp.where(jnp.abs(gap) < tolerance, u, guess), u, gap, low, high

    zero = scale * 0
    start = (zero, zero, zero, zero + 1, zero - jnp.inf, zero + jnp.inf)
    u = while_loop(lambda s: (s[0] < 50) & ~(jnp.abs(s[3]) < tolerance), step, start)[2]
    # One Newton step outside the loop carries the derivatives.
    gap, slope, error = jvp(lambda v: miss(v, model, target, x0, dt), (u,), (jnp.ones_like(u),), has_aux=True)
    return domain._shift(x0, u - gap / slope), jnp.where(jnp.abs(gap) < _LAST_MISS, error + gap**2, jnp.inf)
