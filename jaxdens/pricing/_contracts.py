"""Bonds, options, caps, floors and swaps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, require_count
from .._models.base import Diffusion
from .._models.freshness import compiled, watched
from .._numerics.arrays import Array, concrete, floats
from ._inputs import RiskPrice, option_sign, require_payment, require_times, risk_neutral, valid
from ._solver import Curve, crossing, on_arrays, roughest, solve, value_at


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

    `breaks` lists the rates at which either has a kink or a jump. Up to three are found without it, but
    the derivative in the position of a jump needs it. `cells` and `steps` set the accuracy.
    """
    require_times(maturity=maturity)
    require_count("cells", cells, 16)
    require_count("steps", steps, 4)
    require_payment(payoff, cash_flow)
    breaks = None if breaks is None else floats(breaks)[0].ravel()
    payoff, cash_flow = watched(payoff, 0.0), watched(cash_flow, 0.0, 0.0)
    return _price(risk_neutral(model, r, risk_price), *floats(r, maturity), payoff, cash_flow, breaks, cells, steps)


@compiled
def _price(
    model: Diffusion, r: Array, maturity: Array, payoff: Any, cash_flow: Any, breaks: Any, cells: int, steps: int
) -> Array:
    final, flow = on_arrays(payoff) if payoff else jnp.zeros_like, cash_flow and on_arrays(cash_flow)

    def contract(model: Diffusion, points: Array, maturity: Array) -> Curve:
        def locate(rates: Array) -> Array:
            if breaks is not None:
                return _within(breaks.astype(r.dtype), rates)
            return roughest(lambda x: final(x) + (flow(x, maturity / 2) * np.pi if flow else 0), rates)

        return solve(model, points, maturity, final, flow, locate, cells=cells, steps=steps)

    return valid(value_at(model, r, contract, maturity), maturity >= 0)


def _within(breaks: Array, rates: Array) -> Array:
    return jnp.where((breaks > rates[0]) & (breaks < rates[-1]), breaks, rates[0])


def _bond_curve(model: Diffusion, points: Array, time: Array) -> Curve:
    return solve(model, points, time, jnp.ones_like, cells=48, steps=12)


def bond(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice = None) -> jax.Array:
    """A zero-coupon bond with face value 1."""
    require_times(maturity=maturity)
    return _bond(risk_neutral(model, r, risk_price), *floats(r, maturity))


@compiled
def _bond(model: Diffusion, r: Array, maturity: Array) -> Array:
    return valid(value_at(model, r, _bond_curve, maturity), maturity >= 0)


def yield_curve(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice = None) -> jax.Array:
    """Continuously compounded zero-coupon yields. The yield at maturity 0 is r."""
    prices = bond(model, r, maturity, risk_price)
    r, maturity = floats(r, maturity)
    return jnp.where(maturity == 0, r, -jnp.log(prices) / jnp.where(maturity == 0, 1, maturity))


def coupon_bond(
    model: Diffusion, r: Array, maturity: float, coupon: Array, frequency: int = 2, risk_price: RiskPrice = None
) -> jax.Array:
    """Face value 1 and coupon/frequency on each date counting back from maturity, accrued interest included."""
    require_times(maturity=maturity)
    require_count("frequency", frequency, 1)
    end = concrete(maturity)
    if end is None or end.ndim:
        raise InputError("maturity sets the number of coupons, so it must be one plain number, not traced.")
    dates = float(end) - np.arange(max(int(np.ceil(end * frequency - 1e-9)), 1)) / frequency
    r, coupon = floats(r, coupon)
    prices = bond(model, r[..., None], dates.astype(r.dtype), risk_price)
    return prices[..., 0] + coupon / frequency * prices.sum(axis=-1)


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
    return _bond_option(risk_neutral(model, r, risk_price), *floats(r, expiry, maturity, strike), option_sign(kind))


@compiled
def _bond_option(model: Diffusion, r: Array, expiry: Array, maturity: Array, strike: Array, sign: int) -> Array:
    def contract(model: Diffusion, points: Array, expiry: Array, maturity: Array, strike: Array) -> Curve:
        underlying = _later_bond(model, points, expiry, maturity - expiry)
        return _option(model, points, expiry, lambda x: sign * (underlying(x) - strike), 1)

    return valid(value_at(model, r, contract, expiry, maturity, strike), expiry >= 0, expiry <= maturity)


def _later_bond(model: Diffusion, points: Array, expiry: Array, tenor: Array) -> Curve:
    """The bond's price at expiry. Its mesh reaches beyond every rate that the option's can."""
    return solve(model, points, tenor, jnp.ones_like, horizon=2 * expiry + tenor, cells=96)


def _option(model: Diffusion, points: Array, expiry: Array, gain: Curve, power: float) -> Curve:
    def payoff(r: Array) -> Array:
        value = gain(r)
        return jnp.where(value > 0, jnp.where(value > 0, value, 1) ** power, 0)

    return solve(model, points, expiry, payoff, None, lambda rates: crossing(gain, rates)[None])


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
    terms = floats(r, expiry, strike, tenor, *([] if short_tenor is None else [short_tenor]))
    return _yield_option(risk_neutral(model, r, risk_price), option_sign(kind), power, *terms)


@compiled
def _yield_option(model: Diffusion, sign: int, power: float, r: Array, *terms: Array) -> Array:
    def contract(model: Diffusion, points: Array, expiry: Array, strike: Array, *tenors: Array) -> Curve:
        bonds = [_later_bond(model, points, expiry, tenor) for tenor in tenors]

        def gain(x: Array) -> Array:
            # Rates so high that the bond is worth nothing carry no weight, but must stay finite.
            logs = [-jnp.log(jnp.maximum(curve(x), 1e-30)) for curve in bonds]
            yields = [jnp.where(t > 0, log / jnp.where(t > 0, t, 1), x) for log, t in zip(logs, tenors)]
            return sign * (yields[0] - sum(yields[1:]) - strike)

        return _option(model, points, expiry, gain, power)

    return valid(value_at(model, r, contract, *terms), terms[0] >= 0, *(tenor >= 0 for tenor in terms[2:]))


def cap(model: Diffusion, r: Array, maturity: Array, strike: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The value of receiving (r − strike)₊ continuously until maturity, on a notional of 1."""
    require_times(maturity=maturity)
    return _strip(risk_neutral(model, r, risk_price), *floats(r, maturity, strike), 1)


def floor(model: Diffusion, r: Array, maturity: Array, strike: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The value of receiving (strike − r)₊ continuously until maturity, on a notional of 1."""
    require_times(maturity=maturity)
    return _strip(risk_neutral(model, r, risk_price), *floats(r, maturity, strike), -1)


@compiled
def _strip(model: Diffusion, r: Array, maturity: Array, strike: Array, sign: int) -> Array:
    def contract(model: Diffusion, points: Array, maturity: Array, strike: Array) -> Curve:
        flow = lambda x, _: jnp.maximum(sign * (x - strike), 0)
        return solve(
            model, points, maturity, jnp.zeros_like, flow, lambda rates: _within(strike[None], rates), cells=128
        )

    return valid(value_at(model, r, contract, maturity, strike), maturity >= 0)


def swap(model: Diffusion, r: Array, maturity: Array, strike: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The value of receiving r and paying `strike`, continuously until maturity, on a notional of 1."""
    floating = 1 - bond(model, r, maturity, risk_price)
    return floating - floats(strike)[0] * _annuity(risk_neutral(model, r, risk_price), *floats(r, maturity))


def swap_rate(model: Diffusion, r: Array, maturity: Array, risk_price: RiskPrice = None) -> jax.Array:
    """The strike at which `swap` is worth nothing."""
    floating = 1 - bond(model, r, maturity, risk_price)
    r, maturity = floats(r, maturity)
    annuity = _annuity(risk_neutral(model, r, risk_price), r, maturity)
    return jnp.where(maturity == 0, r, floating / jnp.where(maturity == 0, 1, annuity))


@compiled
def _annuity(model: Diffusion, r: Array, maturity: Array) -> Array:
    def contract(model: Diffusion, points: Array, maturity: Array) -> Curve:
        return solve(model, points, maturity, jnp.zeros_like, lambda x, _: jnp.ones_like(x), cells=48)

    return value_at(model, r, contract, maturity)
