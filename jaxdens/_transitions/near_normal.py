"""Densities, tails and survival from the moving frame, each with an estimate of the error in its logarithm."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from .._dynamics.generator import Generator
from .._models.base import Diffusion
from .._numerics.arrays import Array, Flag, Real, Vector, frozen
from .._numerics.flow import jvp, scan
from .._numerics.frame import Frame

_LEAST_PULL = 1e-3  # away from a barrier, in standard deviations, without which there is no boundary layer
_FAR_FROM_NORMAL = 0.1  # a frame's error, beyond which it says nothing of a tail


class _Law:
    def __init__(self, model: Diffusion, x0: Real, time: Real, quick: bool = False) -> None:
        self.generator, self.time = Generator(model, x0, time), time
        self.frame: Frame = self.generator.follow(x0, time, quick=quick)
        self.start = self.generator.coordinate(x0)

    def score(self, x: Real) -> Real:
        return (self.generator.coordinate(x) - self.frame.centre) / self.frame.spread

    def tail(self, z: Real) -> tuple[Real, Flag, Real]:
        _, logs, error = self.frame.tail(z, jnp.where(z < 0, -1, 1).astype(z.dtype))
        return jax.nn.logsumexp(logs), z < 0, error

    def log_untouched(self, z: Real, barrier: Real, side: int) -> tuple[Real, Real]:
        """The log-probability that a path which ends at z never crossed a barrier, with its error.

        Seen backwards in time, it leaves z with the drift `away` from the barrier. The result is exact
        if that is constant. It leaves out crossings soon after the start, which count as error.
        """
        frame, edge = self.frame, self.score(barrier)

        def away(z: Real) -> Real:
            """Twice that drift over the variance, by z."""
            u, one = frame.centre + frame.spread * z, jnp.ones_like(z)
            (drift, noise), (_, tilt) = jvp(self.generator.local, (u,), (one,))
            slope = jvp(lambda v: frame.log_density(v)[0], (z,), (one,))[1]
            return 2 * side * (slope + frame.spread * (2 * tilt / noise - drift / noise**2))

        gap = jnp.maximum(side * (z - edge), jnp.finfo(z.dtype).tiny ** 0.25)
        rate, further = away(edge), frozen(away(edge + side * jnp.minimum(gap, 1)))
        exponent = jnp.maximum(rate, _LEAST_PULL) * gap
        bend = abs(further - rate) / jnp.minimum(gap, 1) / rate**2
        layer = jnp.where(rate > _LEAST_PULL, bend * (1 + exponent) ** 2 * jnp.exp(-exponent), jnp.inf)
        drift, noise = self.generator.local(self.start)
        early = jnp.exp(-2 * drift * (self.start - self.generator.coordinate(barrier)) / noise**2)
        # A barrier behind the start is crossed early, or else is near the end.
        behind = side * drift > 0
        remote = behind & (-side * edge > frame.reach) & (gap > 1)
        error = jnp.where(remote, 0, layer) + jnp.where(behind, early, 0)
        return jnp.where(remote, 0, jnp.log(-jnp.expm1(-exponent))), frozen(error)

    def killing(self, z: Real, lower: Array | None, upper: Array | None) -> tuple[Real, Real]:
        parts = [self.log_untouched(z, b, side) for b, side in ((lower, 1), (upper, -1)) if b is not None]
        return sum(part[0] for part in parts), sum(part[1] for part in parts)


def frame_density(
    model: Diffusion, lower: Array | None, upper: Array | None, x: Real, x0: Real, dt: Real, quick: bool = False
) -> tuple[Real, Real]:
    """As `solve_density`."""
    law = _Law(model, x0, dt, quick)
    (log, error), (untouched, doubt) = law.frame.log_density(law.score(x)), law.killing(law.score(x), lower, upper)
    return log + untouched - jnp.log(law.frame.spread * model.domain._stretch(x)), error + doubt


def frame_tail(model: Diffusion, x: Real, x0: Real, dt: Real) -> tuple[Real, Flag, Real]:
    """As `solve_tail`. A law that is far from normal cannot vouch even that a tail is negligible."""
    law = _Law(model, x0, dt)
    log, lower, error = law.tail(law.score(x))
    return log, lower, jnp.where(law.frame.total_error < _FAR_FROM_NORMAL, error, jnp.inf)


def frame_quantile(model: Diffusion, probability: Real, x0: Real, dt: Real) -> tuple[Real, Real]:
    """Newton's method on the logarithm of the smaller tail. The error is in the normal score."""
    law, side = _Law(model, x0, dt), jnp.where(probability < 0.5, -1, 1).astype(x0.dtype)
    frame, target = law.frame, jnp.log(jnp.where(side < 0, probability, 1 - probability))

    def newton(z: Real, _: None) -> tuple[Real, Real]:
        _, logs, error = frame._replace(shift=0.0).tail(z, side)
        log = jax.nn.logsumexp(logs)
        step = side * (log - target) * jnp.exp(log - frame.log_density(z)[0])
        return z + step, error + abs(step)

    z, errors = scan(newton, ndtri(probability), None, 7)
    x = law.generator.state(frame.centre + frame.spread * z)
    # A spread within rounding of the centre still leaves the value itself accurate.
    return x, errors[-1] + frame.shift * jnp.minimum(frame.spread * model.domain._stretch(x) / abs(x), 1)


def frame_survival(
    model: Diffusion, lower: Array | None, upper: Array | None, x: Real, horizon: Real
) -> tuple[Real, Real]:
    """As `solve_survival`, where at most one barrier is within reach of the law at the end."""
    _, logs, error = _survivors(model, lower, upper, x, horizon)
    return jax.nn.logsumexp(logs), error


def frame_expected_change(
    model: Diffusion, lower: Array | None, upper: Array | None, x: Array, dt: Array, horizon: Array
) -> tuple[Array, Array]:
    """The mean change over dt, given survival until the horizon."""
    later, logs, error = _survivors(model, lower, upper, x, dt)
    left = jnp.where(horizon > dt, horizon - dt, dt)
    onward, doubt = jax.vmap(lambda v: frame_survival(model, lower, upper, v, left))(later)
    shares = jax.nn.softmax(logs + jnp.where(horizon > dt, onward, 0))
    return shares @ (later - x), error + jnp.where(horizon > dt, frozen(shares) @ doubt, 0)


def _survivors(
    model: Diffusion, lower: Array | None, upper: Array | None, x: Real, time: Real
) -> tuple[Vector, Vector, Real]:
    """Quadrature nodes for the value at the end, the logarithms of their killed masses, and the error."""
    law = _Law(model, x, time)
    edges = [side * 1e30 if b is None else law.score(b) for b, side in ((lower, -1), (upper, 1))]
    side = jnp.where(edges[0] > -edges[1], 1, -1).astype(x.dtype)
    z, logs, error = law.frame.tail(jnp.where(side > 0, *edges), side)
    untouched, doubt = jax.vmap(lambda z: law.killing(z, lower, upper))(z)
    logs += untouched
    later = law.generator.state(law.frame.centre + law.frame.spread * z)
    return later, logs, error + frozen(jax.nn.softmax(logs) @ doubt)
