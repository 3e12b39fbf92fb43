"""Bonds, options, caps, floors and swaps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, require_count
from .._models.base import Diffusion
from .._models.freshness import watched
from .._numerics.arrays import Array, Real, Vector, concrete, floats
from .._numerics.context import pure
from ._breaks import Curve, breaks_between, crossing, roughest, within
from ._inputs import RiskPrice, option_sign, require_payment, require_times, risk_neutral, valid
from ._solver import Claim, on_arrays, unit, value


@pure
def price(
    model: Diffusion,
    r: Array,
    maturity: Array,
    payoff: Curve | None = None,
    cash_flow: Callable[[Array, Array], Array] | None = None,
    risk_price: RiskPrice = None,
    *,
    breaks: Array = None,
    cells: int = 96,
    steps: int = 12,
) -> jax.Array:
    """The value of payoff(r) at maturity, and of a continuous payment at the rate cash_flow(r, t) until then.

    `breaks` lists the rates at which either has a kink or a jump. Up to six are found without it, however
    close they lie, and of more than that the three roughest. `cells` and `steps` set the accuracy.
    """
    require_times(maturity=maturity)
    require_count("cells", cells, 16, 10**5)
    require_count("steps", steps, 4, 10**5)
    require_payment(payoff, cash_flow)
    breaks = None if breaks is None else floats(breaks)[0].ravel()
    settings = watched(payoff, 0.0), watched(cash_flow, 0.0, 0.0), breaks, int(cells), int(steps)
    return _priced(_general, settings, model, risk_price, r, maturity)


def _priced(contract: Any, settings: Any, model: Diffusion, risk_price: RiskPrice, r: Array, *terms: Array) -> Array:
    """The first of the terms is the time until the last payment."""
    neutral, (r, time, *rest) = risk_neutral(model, r, risk_price), floats(r, *terms)
    return value(neutral, contract, settings, r, valid(time, time >= 0), *rest)


def _general(settings: Any, maturity: Real) -> Claim:
    payoff, cash_flow, breaks, cells, steps = settings
    final, flow = on_arrays(payoff) if payoff else jnp.zeros_like, cash_flow and on_arrays(cash_flow)

    def locate(rates: Vector) -> Vector:
        if breaks is not None:
            return within(breaks.astype(rates.dtype), rates)
        both = lambda x: final(x) + (flow(x, maturity / 2) * np.pi if flow else 0)
        found, complete = breaks_between(both, rates[0], rates[-1], 6, rates[0])
        rough = roughest(both, rates)
        return jnp.where(complete, found, jnp.r_[rough, rates[:1].repeat(3)]) if len(found) else rough

    return Claim(maturity, final, flow, locate, cells=cells, steps=steps, size=np.inf)


def _zero_coupon(_: None, maturity: Real) -> Claim:
    return unit(maturity)


def _log_bond(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice) -> Array:
    require_times(maturity=maturity)
    return _priced(_zero_coupon, None, model, risk_price, r, maturity)


@pure
def bond(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice = None) -> jax.Array:
    """A zero-coupon bond with face value 1."""
    return jnp.exp(_log_bond(model, r, maturity, risk_price))


@pure
def yield_curve(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice = None) -> jax.Array:
    """Continuously compounded zero-coupon yields. The yield at maturity 0 is r."""
    return _yield(_log_bond(model, r, maturity, risk_price), *floats(r, maturity))


def _yield(log_price: Array, r: Array, maturity: Array) -> Array:
    return jnp.where(maturity == 0, r, -log_price / jnp.where(maturity == 0, 1, maturity))


@pure
def coupon_bond(
    model: Diffusion, r: Array, maturity: float, coupon: Array, frequency: int = 2, risk_price: RiskPrice = None
) -> jax.Array:
    """Face value 1 and coupon/frequency on each date counting back from maturity, accrued interest included."""
    require_times(maturity=maturity)
    require_count("frequency", frequency, 1, 10**4)
    end = concrete(maturity)
    if end is None or end.ndim:
        raise InputError("maturity sets the number of coupons, so it must be one plain number, not traced.")
    dates = float(end) - np.arange(max(int(np.ceil(end * frequency - 1e-9)), 1)) / frequency
    r, coupon = floats(r, coupon)
    prices = bond(model, r[..., None], dates.astype(r.dtype), risk_price)
    return prices[..., 0] + coupon / frequency * prices.sum(axis=-1)


@pure
def bond_option(
    model: Diffusion,
    r: Array,
    expiry: Array,
    maturity: Array,
    strike: Array,
    kind: str = "call",
    risk_price: RiskPrice = None,
) -> jax.Array:
    """A European call or put on the zero-coupon bond of face value 1. `maturity` counts from today."""
    require_times(expiry=expiry, maturity=maturity)
    expiry, maturity = floats(expiry, maturity)
    tenor = valid(maturity - expiry, expiry <= maturity)
    return _priced(_bond_option, option_sign(kind), model, risk_price, r, expiry, tenor, strike)


def _bond_option(sign: int, expiry: Real, tenor: Real, strike: Real) -> Claim:
    return _option(expiry, lambda x, log_bond: sign * (jnp.exp(log_bond(x)) - strike), 1, (tenor,))


def _option(expiry: Real, gain: Callable[..., Array], power: float, tenors: tuple[Array, ...]) -> Claim:
    def payoff(r: Array, *bonds: Curve) -> Array:
        amount = gain(r, *bonds)
        return jnp.where(amount > 0, jnp.where(amount > 0, amount, 1) ** power, 0)

    return Claim(expiry, payoff, None, lambda rates, *bonds: crossing(lambda r: gain(r, *bonds), rates)[None], tenors)


@pure
def yield_option(
    model: Diffusion,
    r: Array,
    expiry: Array,
    tenor: Array,
    strike: Array,
    kind: str = "call",
    risk_price: RiskPrice = None,
    *,
    power: float = 1,
    short_tenor: Array = None,
) -> jax.Array:
    """An option that pays (yield − strike)₊^power at expiry, on the yield for `tenor` from then.

    `power=0` is the binary option. With `short_tenor` it is on the slope, the yield for `tenor` less
    that for `short_tenor`. A tenor of 0 is the short rate.
    """
    for name, time in (
        ("expiry", expiry),
        ("tenor", tenor),
        ("short_tenor", 0 if short_tenor is None else short_tenor),
    ):
        require_times(**{name: time})
    if not power >= 0:
        raise InputError(f"power must not be negative, but is {power}. Use 0 for a binary option.")
    tenors = [valid(t, t >= 0) for t in floats(tenor, *([] if short_tenor is None else [short_tenor]))]
    return _priced(_yield_option, (option_sign(kind), power), model, risk_price, r, expiry, strike, *tenors)


def _yield_option(settings: tuple[int, float], expiry: Real, strike: Real, *tenors: Array) -> Claim:
    def gain(x: Array, *log_bonds: Curve) -> Array:
        yields = [_yield(curve(x), x, tenor) for curve, tenor in zip(log_bonds, tenors)]
        return settings[0] * (yields[0] - sum(yields[1:]) - strike)

    return _option(expiry, gain, settings[1], tenors)


@pure
def cap(model: Diffusion, r: Array, maturity: Array, strike: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The value of receiving (r − strike)₊ continuously until maturity, on a notional of 1."""
    require_times(maturity=maturity)
    return _priced(_strip, 1, model, risk_price, r, maturity, strike)


@pure
def floor(model: Diffusion, r: Array, maturity: Array, strike: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The value of receiving (strike − r)₊ continuously until maturity, on a notional of 1."""
    require_times(maturity=maturity)
    return _priced(_strip, -1, model, risk_price, r, maturity, strike)


def _strip(sign: int, maturity: Real, strike: Real) -> Claim:
    flow = lambda x, _: jnp.maximum(sign * (x - strike), 0)
    return Claim(maturity, jnp.zeros_like, flow, lambda rates: within(strike[None], rates), cells=128)


@pure
def swap(model: Diffusion, r: Array, maturity: Array, strike: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The value of receiving r and paying `strike`, continuously until maturity, on a notional of 1."""
    floating = -jnp.expm1(_log_bond(model, r, maturity, risk_price))
    return floating - floats(strike)[0] * _priced(_annuity, None, model, risk_price, r, maturity)


@pure
def swap_rate(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The strike at which `swap` is worth nothing."""
    floating = -jnp.expm1(_log_bond(model, r, maturity, risk_price))
    annuity = _priced(_annuity, None, model, risk_price, r, maturity)
    r, maturity = floats(r, maturity)
    return jnp.where(maturity == 0, r, floating / jnp.where(maturity == 0, 1, annuity))


def _annuity(_: None, maturity: Real) -> Claim:
    return Claim(maturity, jnp.zeros_like, lambda x, _: jnp.ones_like(x), cells=48)
