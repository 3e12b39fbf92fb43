"""The forward equation in a frame that moves with the law, for a drift that dominates the diffusion.

With z = (u − centre)/spread, the log-density is that of a standard normal plus a polynomial in z.
The centre and spread move so that its first two Hermite coefficients stay zero. A normal law is then
exact however far it travels, and the last coefficients say when the law is too far from normal.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, hermite_e

from .arrays import Array, Flag, Matrix, Real, Vector, anywhere, constants, frozen, product
from .chebyshev import chebyshev_rule, gauss_rule
from .flow import cond, jvp, scan, while_loop
from .mesh import Local
from .special import exprel

_NEAR_NORMAL = 0.1  # the size of the polynomial's last coefficients, beyond which the frame gives up
_MOST_STEPS = 256  # in time; a law that needs more is left to a mesh
_TIME, _CENTRE, _VARIANCE, _PAID, _LEVEL, _SHAPE = *range(5), slice(5, None)
_ROUNDINGS = 1e3  # that the steps and the change of basis may leave in a coefficient


class _Stepping(NamedTuple):
    order: int
    tolerance: float
    start: float  # the share of the time that is taken in one normal step


_FINE, _QUICK, _SINGLE = _Stepping(8, 1e-8, 1e-10), _Stepping(5, 3e-6, 1e-6), _Stepping(4, 2e-5, 1e-6)


def _nodes(dtype: Any) -> tuple[int, float]:
    """How many, and their reach in spreads."""
    return (13, 7.5) if dtype == np.float64 else (9, 6.0)


class _Calculus(NamedTuple):
    z: np.ndarray
    series: np.ndarray  # Hermite coefficients from the third on, to Chebyshev's
    slope: np.ndarray  # the same to the derivative at the nodes
    bend: np.ndarray
    analysis: np.ndarray  # values to all Hermite coefficients
    derivative: np.ndarray  # values to values
    integral: np.ndarray  # from the middle node


@constants
def _calculus(count: int, reach: float) -> _Calculus:
    rule, unit = chebyshev_rule(count), np.diag([math.factorial(k) ** -0.5 for k in range(count)])
    z = reach * rule.nodes
    values, slope, bend = (hermite_e.hermeval(z, hermite_e.hermeder(unit, k)).T for k in range(3))
    integral = chebyshev.chebval(rule.nodes, chebyshev.chebint(rule.analysis)).T * reach
    derivative = rule.synthesis @ rule.derivative @ rule.analysis / reach
    return _Calculus(
        z, rule.analysis @ values[:, 3:], slope[:, 3:], bend[:, 3:], np.linalg.inv(values), derivative, integral
    )


class Frame(NamedTuple):
    """A law in the coordinate u, times any discount."""

    centre: Real
    spread: Real
    level: Real
    series: Float[Array, " degree"]  # the polynomial, in Chebyshev's basis over the nodes' reach
    error: Real = 0.0  # in the logarithm, apart from the polynomial's
    shift: Real = 0.0  # the centre's own error, in spreads
    paid: Array = 0.0

    @property
    def reach(self) -> float:
        return _nodes(self.series.dtype)[1]

    @property
    def total_error(self) -> Real:
        """In the logarithm, with the polynomial's, over the nodes' reach."""
        return self.error + abs(self.series[-2:]).sum()

    def log_density(self, z: Array) -> tuple[Array, Array]:
        """That of z, with its estimated error. Where the polynomial means nothing it is held at its last value."""
        rule, t = chebyshev_rule(len(self.series)), z / self.reach
        growth = jnp.cosh((len(self.series) - 1) * jnp.arccosh(jnp.clip(abs(t), 1, 1e3)))
        doubt = frozen(abs(self.series[-2:]).sum() * growth)
        held = jnp.where(doubt < 1, jnp.clip(t, -1e3, 1e3), jnp.clip(t, -1, 1))
        shape = jnp.polyval(product(rule.monomials, self.series)[::-1], held)
        error = frozen(self.error + self.shift * (1 + abs(z)) + jnp.minimum(doubt, 1 + z**2))
        return self.level + shape - (z**2 + math.log(2 * math.pi)) / 2, error

    def tail(self, z: Real, side: Real) -> tuple[Vector, Vector, Real]:
        """Quadrature nodes beyond z on one side, the logarithms of their masses, and the relative error of the sum."""
        near = jnp.maximum(side * z, -self.reach)
        length = frozen(jnp.where(near > 0, 46 / (jnp.sqrt(near**2 + 46) + near), 6.8 - near))
        nodes, weights = _panels(np.r_[0, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, np.arange(1, 7) / 6].astype(z.dtype))
        points = side * (near + length * nodes)
        log, error = self.log_density(points)
        masses = log + jnp.log(length * weights)
        beyond = jnp.exp(log[-1] - jax.nn.logsumexp(masses)) * length / 23  # of a tail that is heavier than normal
        return points, masses, frozen(jnp.sum(jax.nn.softmax(masses) * error) + beyond)

    def quadrature(self, breaks: Vector) -> tuple[Vector, Vector]:
        """Nodes in u and their masses, for a function that is smooth between the breaks."""
        cuts = jnp.clip((breaks - self.centre) / self.spread, -self.reach, self.reach)
        z, weights = _panels(jnp.sort(jnp.r_[np.linspace(-self.reach, self.reach, 9, dtype=cuts.dtype), cuts]))
        return self.centre + self.spread * z, jnp.exp(self.log_density(z)[0]) * weights


def _panels(edges: Vector) -> tuple[Vector, Vector]:
    rule, widths = gauss_rule(8), (edges[1:] - edges[:-1])[:, None]
    nodes, weights = rule.nodes.astype(edges.dtype), rule.weights.astype(edges.dtype)
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def follow(
    local: Local,
    start: Real,
    time: Real,
    grain: Real,
    rate: Callable[[Array], Array] | None = None,
    income: Callable[[Frame, Array], Array] | None = None,
    quick: bool = False,
) -> Frame:
    """The law after `time`, discounted at rate(u). `paid` is the integral of income(law, t).

    `grain` is the error in u, in units of rounding error, with which the process can be evaluated.
    `quick` gives five digits rather than eight.
    """
    dtype = start.dtype
    settings = _SINGLE if dtype != np.float64 else _QUICK if quick else _FINE
    change = lambda state: _change(local, rate, income, state)
    drift, noise = local(start)
    first = settings.start * time
    level = 0 * first if rate is None else -rate(start) * first
    state = jnp.r_[first, start + drift * first, noise**2 * first, 0, level, np.zeros(_nodes(dtype)[0] - 3)].astype(
        dtype
    )
    # Steps are chosen first and then taken, so that no derivative passes through one that was refused.
    shares, error, shift = frozen(_choose_steps(settings, lambda s: frozen(change(s)), *frozen((state, time, grain))))

    @jax.checkpoint
    def step(state: Vector, share: Real) -> tuple[Array, None]:
        move = lambda: state + _extrapolated(settings.order, change, grain, state, share * time)[0]
        return cond(anywhere(share > 0), move, lambda: state), None

    frame = _frame(scan(step, state, shares)[0])
    shift += jnp.finfo(dtype).eps * (abs(frame.centre) + grain) / frame.spread
    return frame._replace(error=error, shift=frozen(shift))


def _frame(state: Vector) -> Frame:
    series = product(_calculus(*_nodes(state.dtype)).series, state[_SHAPE])
    # Rounding alone must not be extrapolated into the far tails of a normal law.
    series -= frozen(jnp.where(_is_normal(series), series, 0))
    return Frame(state[_CENTRE], jnp.sqrt(state[_VARIANCE]), state[_LEVEL], series, paid=state[_PAID])


def _is_normal(series: Vector) -> Flag:
    return abs(series).max() < _ROUNDINGS * jnp.finfo(series.dtype).eps ** 0.9


def _change(local: Local, rate: Any, income: Any, state: Vector) -> tuple[Vector, Vector]:
    """The state's derivative in time, and the diagonal of its Jacobian for a normal law."""
    calculus = _calculus(*_nodes(state.dtype))
    z, middle, spread = calculus.z.astype(state.dtype), len(calculus.z) // 2, jnp.sqrt(state[_VARIANCE])
    u = state[_CENTRE] + spread * z
    (drift, noise), (pull, tilt) = jvp(local, (u,), (jnp.ones_like(u),))
    slope, bend = product(calculus.slope, state[_SHAPE]) - z, product(calculus.bend, state[_SHAPE]) - 1
    mixing, skew = noise**2 / (2 * state[_VARIANCE]), noise * tilt / spread
    # Differences of the drift are integrals of its slope, because the spread may be within rounding of nothing.
    source = mixing * (bend + slope**2) + (2 * skew - product(calculus.integral, pull)) * slope - pull
    source += product(calculus.derivative, skew)
    discount = jnp.zeros_like(u) if rate is None else rate(u)
    source -= discount - discount[middle]
    own, by_centre, by_spread = product(calculus.analysis, jnp.stack([source, slope, z * slope], axis=1)).T
    determinant = by_centre[1] * by_spread[2] - by_centre[2] * by_spread[1]
    speed = (own[2] * by_spread[1] - own[1] * by_spread[2]) / determinant
    growth = (own[1] * by_centre[2] - own[2] * by_centre[1]) / determinant
    rates = own + speed * by_centre + growth * by_spread
    paid = 0.0 if income is None else income(_frame(state), state[_TIME])
    head = [
        1,
        drift[middle] + spread * speed,
        2 * growth * state[_VARIANCE],
        paid,
        rates[0] + growth - discount[middle],
    ]
    decay = -mixing[middle] * np.arange(3, len(z), dtype=state.dtype)
    return jnp.r_[(*head, rates[3:])], jnp.r_[0, pull[middle], 2 * pull[middle], 0, 0, decay]


def _extrapolated(order: int, change: Any, grain: Real, state: Vector, h: Real) -> tuple[Vector, Vector, Real]:
    """The move over h, its error, and the growth of an earlier error in the centre.

    It takes 1, 2, 3, ... exponential Euler steps, and extrapolates to infinitely many.
    """
    parts = np.arange(1, order + 1, dtype=state.dtype)[:, None]

    def substep(carry: tuple[Matrix, Matrix], k: Real) -> tuple[tuple[Array, Array], Real]:
        moves, factor = carry
        slopes, diagonal = jax.vmap(change)(state + moves)
        factor = jnp.where(k == 0, frozen(exprel(jnp.minimum(diagonal * h / parts, 20))), factor)
        return (moves + (k < parts) * h / parts * factor * slopes, factor), diagonal[-1, _CENTRE]

    zero = jnp.zeros((order, 1), state.dtype) * state
    (moves, _), pulls = scan(substep, (zero, zero), np.arange(order, dtype=state.dtype))
    gaps, pull = moves - moves[-1], pulls.mean() * h
    # Extrapolation would amplify gaps that are only rounding.
    noise = abs(moves[-1, _CENTRE]) + jnp.minimum(abs(pull), 1) * (abs(state[_CENTRE]) + grain)
    settled = abs(gaps[:, _CENTRE]).max() < 4 * jnp.finfo(state.dtype).eps * noise
    gaps -= frozen(jnp.where(settled & (np.arange(len(state)) == _CENTRE), gaps, 0))
    weights = [
        [math.prod(k / (k - j) for j in range(low, order + 1) if j != k) * (k >= low) for k in range(1, order + 1)]
        for low in (1, 2)
    ]
    best, rough = product(np.array(weights), gaps)
    return moves[-1] + best, abs(best - rough), jnp.exp(jnp.minimum(pull, 0))


def _choose_steps(
    settings: _Stepping, change: Any, state: Vector, time: Real, grain: Real
) -> tuple[Vector, Real, Real]:
    """Each step as a share of the time, and the errors in the logarithm and the centre. None, if that fails."""
    eps = jnp.finfo(state.dtype).eps
    rounding = 4 * 2**settings.order * eps

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, count, state, left, share, shares, error, shift = carry
        share = jnp.minimum(share, left)
        move, miss, kept = _extrapolated(settings.order, change, grain, state, share * time)
        moved, early = state + move, jnp.maximum(jnp.sqrt((state[_TIME] + share * time) / time), 1e-3)
        spread = jnp.sqrt(moved[_VARIANCE])
        # A wrong shape early on is forgotten as the law spreads.
        rest = miss[_VARIANCE] / moved[_VARIANCE] + miss[_LEVEL] + 10 * early * miss[_SHAPE].sum()
        allowed = settings.tolerance * spread + rounding * abs(move[_CENTRE]) + 30 * eps * (abs(moved[_CENTRE]) + grain)
        ratio = jnp.maximum(rest / (settings.tolerance + rounding * abs(move[_LEVEL])), miss[_CENTRE] / allowed)
        ratio = jnp.maximum(ratio, miss[_PAID] / (settings.tolerance * (abs(moved[_PAID]) + 1e-3 * time)))
        ratio = jnp.where(jnp.isfinite(ratio + moved.sum()), ratio, jnp.inf)
        taken = ratio <= 1
        following = share * jnp.clip(0.8 * ratio ** (-1 / settings.order), 0.2, 8)
        lost = error + rest + abs(_frame(moved).series[-2:]).sum() * share
        missed = shift * jnp.where(kept < 1, kept * jnp.sqrt(state[_VARIANCE]) / spread, 1) + miss[_CENTRE] / spread / 3
        after = (count + 1, moved, left - share, following, shares.at[count].set(share), lost, missed)
        before = (count, state, left, following, shares, error, shift)
        return tries + 1, *(jnp.where(taken, new, old) for new, old in zip(after, before))

    def unfinished(carry: tuple[Array, ...]) -> Flag:
        tries, count, state, left, *_ = carry
        near_normal = abs(_frame(state).series[-2:]).sum() < _NEAR_NORMAL
        return (left > 0) & (count < _MOST_STEPS) & (tries < 2 * _MOST_STEPS) & near_normal

    zero = state.sum() * 0
    start = (
        0,
        0,
        state,
        zero + 1 - settings.start,
        zero + 4 * settings.start,
        zero + np.zeros(_MOST_STEPS, zero.dtype),
    )
    *_, left, _, shares, error, shift = while_loop(unfinished, attempt, (*start, zero, zero))
    return jnp.where(left <= 0, shares, 0), jnp.where(left <= 0, error, jnp.inf), shift
