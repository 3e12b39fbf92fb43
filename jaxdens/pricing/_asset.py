"""European options on a traded asset: equation 5 of Aït-Sahalia (1999)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator
from .._dynamics.refinement import Solver, refine
from .._dynamics.simulation import require_inside
from .._errors import InputError, JaxdensWarning, announce
from .._models.assets import CEV, GBM
from .._models.base import Diffusion, require_scalar
from .._models.freshness import compiled, model_fingerprint, watched
from .._models.laws import is_exactly
from .._models.rates import Merton
from .._models.signatures import has_jumps, name_of
from .._numerics.arrays import Array, Real, Vector, cast, concrete, elementwise, floats, frozen, is_traced
from .._numerics.chebyshev import gauss_rule
from .._numerics.context import pure, untraced
from .._transitions.auto import ROUNDINGS, Auto
from .._transitions.base import Method, require_method
from .._transitions.exact import Exact
from .._transitions.expansion import Expansion
from .._transitions.jumps.solver import JumpSolver
from .._transitions.kolmogorov import Kolmogorov
from ._breaks import Curve, breaks_between
from ._inputs import option_sign, require_times, valid
from ._jumps import Compensated, jump_law, pricing_solvers
from ._martingale import martingale_kind

_GOOD, _TOLERANCE = 1e-6, 1e-4  # errors at which a solver is final, and at which a price is refused
_MOST_BREAKS = 63  # of a payoff, within the range of the price
_CANCELLED = 1e-4  # the share of μ that float32 may leave of it where Itô's term cancels it


class _Traded(Diffusion):
    """An asset's price under the pricing measure, where it earns the interest rate less its dividend yield."""

    model: Diffusion
    carry: Array

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return self.model.domain

    def drift(self, x: Real) -> Real:
        return self.carry * x

    def diffusion(self, x: Real) -> Real:
        return self.model.diffusion(x)


@pure
def european(
    model: Diffusion,
    spot: Array,
    expiry: Array,
    strike: Array,
    rate: Array,
    kind: str = "call",
    method: Method = Auto(),
    *,
    dividend: Array = 0.0,
    payoff: Curve | None = None,
    log_price: bool | None = None,
) -> jax.Array:
    """The payoff integrated against the transition density, discounted at a constant rate.

    Only the model's σ is used: the drift is that which makes the asset earn `rate` − `dividend`, and a
    warning says so if the model's own reverts to a mean. With `log_price` the model is of the price's
    logarithm, as `MertonJump`, `Kou` and `GeneralizedCEV` are by default. `payoff(price)` replaces the
    call or put, and its steps and kinks are found. The default finds a density that is accurate. Where the method's
    misplaces more than 1e-4 of the probability, the result is an error, or NaN while traced.

    Jumps keep their rate and their law, and the drift makes up for them, as in Merton (1976).
    """
    require_scalar(model, "Pricing", jumps=True)
    require_method(method)
    require_times(expiry=expiry)
    terms = floats(spot, expiry, strike, rate, dividend)
    log_price = getattr(model, "_log_price", False) if log_price is None else log_price
    require_inside(model, jnp.log(terms[0]) if log_price else spot, "spot")
    if not log_price and is_exactly(model, GBM) and method in (Auto(), Exact(), Expansion()):
        model, log_price = Merton(0.0, model.diffusion(1.0)), True  # the same density, which then cannot overflow
    ways: list[tuple[Method | None, bool]] = [(method, False), (method, True)]
    if has_jumps(model):
        x0 = jnp.log(terms[0]) if log_price else terms[0]
        ways = [(solver, False) for solver in pricing_solvers(model, method, x0, bool(log_price))]
    elif isinstance(method, Auto):
        ways = [(Expansion(), False), (None, True), (Kolmogorov(), False)]
    solvers = [Solver(_integrate, (*way, option_sign(kind), bool(log_price))) for way in ways]
    value, error = refine(solvers, (model, watched(payoff, 0.0)), terms, _GOOD)
    value = valid(value, error < max(_TOLERANCE, ROUNDINGS * jnp.finfo(value.dtype).eps))
    if (known := concrete(value)) is not None and jnp.isnan(known).any():
        other = "Check that σ is positive" if isinstance(method, Auto) else "Use method=jd.Auto() or jd.Kolmogorov()"
        other = "Check that σ is positive, and that the jumps' sizes vary smoothly" if has_jumps(model) else other
        raise InputError(
            f"{method} does not give this model's density accurately over so long a time or with so little noise, "
            f"or the price can reach a boundary, or the payoff has its weight beyond the density's range, or "
            f"over {_MOST_BREAKS} steps and kinks within it. {other}."
        )
    _say_if_reverting(model, log_price)
    return value


def _say_if_reverting(model: Diffusion, log_price: bool) -> None:
    """Two prices, of which the lower is expected to rise and the higher to fall, show that it does."""
    if is_traced(model) or not isinstance(model_fingerprint(model), bytes | None):
        return
    logs = np.linspace(-25, 25, 401, dtype=np.float32)
    with untraced():
        growth = np.asarray(_growth(model, logs if log_price else np.exp(logs), bool(log_price)))
    if (np.logical_or.accumulate(growth > 0) & (growth < 0)).any():
        problem = (
            f"{name_of(model)} reverts to a mean, but this price replaces its drift by that of an asset that can be "
            "held, and so has no reversion. For a commodity or a rate, average the payoff over jd.simulate, or use "
            "pricing.price."
        )
        announce([JaxdensWarning(problem)])


@compiled
def _growth(model: Diffusion, x: Vector, log_price: bool) -> Vector:
    """Of the price, or NaN. The rounding of Itô's term, which may cancel, counts as none."""
    mu, sigma = (elementwise(getattr(cast(model, x.dtype), part), x) for part in ("drift", "diffusion"))
    growth = mu + log_price * sigma**2 / 2
    return jnp.where(model.domain.contains(x) & (abs(growth) > _CANCELLED * abs(mu)), growth, np.nan)


class _Logarithm(_Traded):
    def drift(self, x: Real) -> Real:
        return self.carry - self.model.diffusion(x) ** 2 / 2


def _neutral(model: Diffusion, carry: Real, log_price: bool) -> Diffusion:
    """Of the model's own family where `Exact` would know it."""
    if has_jumps(model):
        return Compensated(model, carry, log_price)
    if log_price and is_exactly(model, Merton):
        return eqx.tree_at(lambda m: m.mu, model, carry - model.diffusion(0.0) ** 2 / 2)
    if not log_price and (is_exactly(model, GBM) or is_exactly(model, CEV)):
        return eqx.tree_at(lambda m: m.mu, model, carry)
    return (_Logarithm if log_price else _Traded)(model, carry)


def _integrate(
    method: Method | None, moving: bool, sign: int, log_price: bool, model: Diffusion, payoff: Any, *terms: Array
) -> tuple[Real, Real]:
    """The price and its error, on the mesh's nodes or the `moving` frame's. With no method, by the frame's law."""
    spot, expiry, strike, rate, dividend = terms
    neutral, time = _neutral(model, rate - dividend, log_price), jnp.where(expiry > 0, expiry, 1e-3)
    x0, kink = (jnp.log(spot), jnp.log(jnp.maximum(strike, 1e-30))) if log_price else (spot, strike)

    def breaks(state: Curve, low: Real, high: Real) -> tuple[Vector, Real]:
        """The payoff's, in a coordinate from low to high, and the error if there are too many."""
        if payoff is None:
            return jnp.zeros(0, x0.dtype), 0.0
        paid = lambda u: payoff(jnp.exp(state(u)) if log_price else state(u))
        found, complete = breaks_between(paid, low, high, _MOST_BREAKS, frozen(low + high) / 2)
        return found, jnp.where(complete, 0, np.inf)

    if isinstance(method, JumpSolver):
        x, mass, absorbed, error = jump_law(neutral, method, x0, time, kink, breaks)
    else:
        x, mass, absorbed, error = _law(neutral, method, moving, x0, time, kink, breaks)
    prices = jnp.exp(jnp.minimum(x, np.log(jnp.finfo(x.dtype).max) - 5)) if log_price else x
    pay = payoff or (lambda price: jnp.maximum(sign * (price - strike), 0))
    expect = lambda values: mass @ values + absorbed * values[0]
    values, forward = elementwise(pay, prices), spot * jnp.exp((rate - dividend) * time)
    value = expect(values)
    beyond = abs(mass[-3:] @ values[-3:]) / (abs(value) + 1e-6 * forward) + abs(mass[:3] @ values[:3]) / forward
    if payoff is None and sign > 0:
        # Most of a call's value can lie where there is next to no probability. A put's cannot.
        gap, (martingale, strict) = abs(expect(prices) / forward - 1), martingale_kind(neutral, x[-1], log_price)
        gap = jnp.where(gap > _GOOD + 10 * error, gap, 0)
        parity = (gap > 0) & martingale
        value = jnp.where(parity, expect(jnp.maximum(strike - prices, 0)) + forward - strike, value)
        beyond = jnp.where(parity, 0, beyond + jnp.where(strict, 0, gap))
    value = valid(jnp.where(expiry > 0, jnp.exp(-rate * time) * value, pay(spot)), expiry >= 0)
    return value, jnp.where(expiry > 0, error + beyond, 0)


def _law(
    model: Diffusion, method: Method | None, moving: bool, x0: Real, time: Real, kink: Real, breaks: Any
) -> tuple[Array, ...]:
    """Quadrature nodes, their probabilities, that of absorption at zero, and the error."""
    generator, rule, inside = Generator(model, x0, time, deviations=9.0), gauss_rule(6), model.domain.contains(kink)
    anchor = jnp.where(inside, generator.coordinate(jnp.where(inside, kink, x0)), -1e30)[None]
    if moving:
        frame, absorbs = generator.follow(x0, time), False
        edges = frozen(frame.centre + frame.spread * np.linspace(-9, 9, 32, dtype=x0.dtype))
        cuts, missed = breaks(generator.state, edges[0], edges[-1])
        (u, mass), doubt = frame.quadrature(jnp.r_[anchor, cuts]), frame.total_error + missed
        if method is None:
            return generator.state(u), mass / mass.sum(), 0.0, doubt + abs(1 - mass.sum())
        edges = jnp.sort(jnp.r_[edges, jnp.clip(anchor, edges[0], edges[-1]), cuts])
    else:
        mesh = generator.mesh(32, anchor)
        (cuts, missed), absorbs = breaks(generator.state, mesh.nodes[0], mesh.nodes[-1]), generator.traps(mesh)[0]
        edges = jnp.sort(jnp.r_[mesh.nodes, cuts]) if len(cuts) else mesh.nodes
    assert method is not None
    widths = jnp.diff(edges)[:, None]
    x = generator.state(edges[:-1, None] + widths * rule.nodes.astype(x0.dtype)).ravel()
    arguments = (jnp.full_like(x, x0), jnp.full_like(x, time))
    trial = frozen(method._evaluate(model, x, *arguments))
    usable = (trial.divergence < 1) & jnp.isfinite(trial.log)
    log = method._evaluate(model, jnp.where(usable, x, x0), *arguments).log + jnp.log(model.domain._stretch(x))
    mass = jnp.where(usable, jnp.exp(log), 0) * (widths * rule.weights.astype(x0.dtype)).ravel()
    # Probability that is missing from a density known to be right has been absorbed at zero.
    lost, doubt = 1 - mass.sum(), jnp.sum(mass * jnp.where(usable, trial.error, 0))
    absorbed = absorbs & (model.domain.lower == 0) & jnp.all(trial.divergence == 0) & usable[0] & (lost > 0)
    return (
        x,
        mass / (mass.sum() if moving else 1),
        jnp.where(absorbed, lost, 0),
        jnp.where(absorbed, 0, abs(lost)) + doubt + missed,
    )
