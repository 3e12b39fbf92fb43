"""Vasicek and CIR bonds and bond options in closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from .._errors import InputError, ModelError
from .._models.base import Diffusion
from .._models.freshness import compiled
from .._models.laws import is_exactly
from .._models.rates import CIR, Vasicek
from .._numerics.arrays import Array, floats
from .._numerics.chebyshev import gauss_rule
from .._numerics.context import pure
from .._numerics.special import exprel, log_scaled_bessel_i
from ._inputs import option_sign, require_rate, require_short_rate, require_times, valid

_NARROW, _NARROW_SINGLE = 1e6, 1e3  # the law's mean count, at which cancellation costs more than the skew does


def _checked(model: Diffusion, family: type[Diffusion], r: Array, premium: Array) -> None:
    require_short_rate(model)
    if not is_exactly(model, family):
        raise ModelError(f"This closed form is for {family.__name__}, not {type(model).__name__}. Use pricing.bond.")
    if callable(premium):
        raise InputError("A closed form takes a number for the price of risk. For a function use pricing.bond.")
    require_rate(model, r)


@pure
def vasicek_bond(model: Vasicek, r: Array, maturity: Array, risk_price: Array = 0.0) -> jax.Array:
    """The zero-coupon bond under a constant market price of risk."""
    _checked(model, Vasicek, r, risk_price)
    require_times(maturity=maturity)
    return jnp.exp(_vasicek_log_bond(model, *floats(r, maturity, risk_price)))


@compiled
def _vasicek_log_bond(model: Vasicek, r: Array, t: Array, risk_price: Array) -> Array:
    x, level = -model.kappa * t, model.kappa * model.alpha - risk_price * model.sigma
    convexity = model.sigma**2 * t**3 * (2 * exprel(2 * x, 3) - exprel(x, 3))  # ½σ² ∫B²
    return valid(convexity - r * t * exprel(x) - level * t**2 * exprel(x, 2), t >= 0)


@pure
def vasicek_bond_option(
    model: Vasicek, r: Array, expiry: Array, maturity: Array, strike: Array, kind: str = "call", risk_price: Array = 0.0
) -> jax.Array:
    """Jamshidian's formula. The arguments are those of `bond_option`."""
    require_times(expiry=expiry, maturity=maturity)
    sign = option_sign(kind)
    r, expiry, maturity, strike = floats(r, expiry, maturity, strike)
    long, paid = vasicek_bond(model, r, maturity, risk_price), strike * vasicek_bond(model, r, expiry, risk_price)
    tenor = maturity - expiry
    variance = (model.sigma * tenor * exprel(-model.kappa * tenor)) ** 2 * expiry * exprel(-2 * model.kappa * expiry)
    risky = (variance > 0) & (paid > 0)
    spread = jnp.sqrt(jnp.where(risky, variance, 1))
    d = jnp.log(long / jnp.where(risky, paid, 1)) / spread + spread / 2
    value = sign * (long * ndtr(sign * d) - paid * ndtr(sign * (d - spread)))
    return valid(jnp.where(risky, value, jnp.maximum(sign * (long - paid), 0)), tenor >= 0)


@pure
def cir_bond(model: CIR, r: Array, maturity: Array, premium: Array = 0.0) -> jax.Array:
    """The zero-coupon bond when the pricing drift is μ − premium·r, so that λ(r) = premium √r/σ."""
    _checked(model, CIR, r, premium)
    require_times(maturity=maturity)
    r, maturity, premium = floats(r, maturity, premium)
    log_a, b = _cir_loadings(model, maturity, premium)
    return valid(jnp.exp(log_a - b * r), maturity >= 0, r >= 0)


@compiled
def _cir_loadings(model: CIR, t: Array, premium: Array) -> tuple[Array, Array]:
    """log A and B. The usual log A divides by σ², so it is taken as −κα∫B, by panels that halve towards 0."""
    kappa = model.kappa + premium
    gamma = jnp.sqrt(kappa**2 + 2 * model.sigma**2)[..., None]

    def loading(s: Array) -> Array:
        span = s * exprel(-gamma * s)
        return span / (1 + (kappa[..., None] - gamma) * span / 2)

    nodes, weights = _panels(np.r_[0, 0.5 ** np.arange(10, 2, -1), np.arange(2, 9) / 8], t.dtype)
    return -model.kappa * model.alpha * t * jnp.sum(loading(t[..., None] * nodes) * weights, axis=-1), loading(
        t[..., None]
    )[..., 0]


def _panels(edges: np.ndarray, dtype: Array) -> tuple[np.ndarray, np.ndarray]:
    rule, widths = gauss_rule(12), np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * rule.nodes).ravel().astype(dtype), (widths * rule.weights).ravel().astype(dtype)


@pure
def cir_bond_option(
    model: CIR, r: Array, expiry: Array, maturity: Array, strike: Array, kind: str = "call", premium: Array = 0.0
) -> jax.Array:
    """The formula of Cox, Ingersoll and Ross, with `premium` as in `cir_bond`."""
    _checked(model, CIR, r, premium)
    require_times(expiry=expiry, maturity=maturity)
    return _cir_option(model, *jnp.broadcast_arrays(*floats(r, expiry, maturity, strike, premium)), option_sign(kind))


@compiled
def _cir_option(
    model: CIR, r: Array, expiry: Array, maturity: Array, strike: Array, premium: Array, sign: int
) -> Array:
    log_a, b = _cir_loadings(model, jnp.stack([maturity, expiry, maturity - expiry]), premium)
    long, short = jnp.exp(log_a[:2] - b[:2] * r)
    risky = (expiry > 0) & (maturity > expiry) & (strike > 0) & (strike < jnp.exp(log_a[2]))
    time, kappa = jnp.where(risky, expiry, 1), model.kappa + premium
    critical = jnp.where(risky, (log_a[2] - jnp.log(jnp.where(risky, strike, 1))) / jnp.where(risky, b[2], 1), 1)
    gamma = jnp.sqrt(kappa**2 + 2 * model.sigma**2)
    rho = 2 / (model.sigma**2 * time * exprel(-gamma * time))  # the papers' ρ, times e^(γ·time)
    scale = rho * jnp.exp(-gamma * time) + (kappa + gamma) / model.sigma**2 + jnp.stack([b[2], 0 * b[2]])
    shape, rate = 2 * model.kappa * model.alpha / model.sigma**2, rho**2 * jnp.exp(-gamma * time) * r / scale
    # The two tails cancel when the law is narrow. It is then normal, but for a little skew.
    narrow = shape + rate[1] > (_NARROW if r.dtype == np.float64 else _NARROW_SINGLE)
    wide = (jnp.where(narrow, 1, a) for a in (critical * scale, shape, rate))
    beyond = _noncentral_gamma_tail(*wide)  # the chance that the put is exercised
    paid, variance = jnp.where(risky, strike, 1) * short, shape + 2 * rate[1]
    spread, skew = (
        jnp.where(risky, b[2], 1) * jnp.sqrt(variance) / scale[1],
        (2 + 2 * rate[1] / variance) / variance**0.5,
    )
    d = jnp.clip(jnp.log(long / paid) / spread + spread / 2, -40, 40)
    normal = paid * ndtr(spread - d) - long * ndtr(-d) + long * spread * skew / 6 * (d - 2 * spread) * norm.pdf(d)
    put = jnp.where(narrow, normal, paid * beyond[1] - long * beyond[0])
    put = jnp.where(risky, put, jnp.maximum(strike * short - long, 0))
    return valid(put + (sign > 0) * (long - strike * short), expiry >= 0, maturity >= expiry, r >= 0)


def _noncentral_gamma_tail(x: Array, shape: Array, rate: Array) -> Array:
    """P(Gamma(shape + Poisson(rate)) > x), by quadrature in √y, where the law is nearly normal with variance ½."""
    centre, root = jnp.sqrt(shape + rate), jnp.sqrt(x)
    low = jnp.where(root > centre - 9, root, centre - 9)
    high = jax.lax.stop_gradient(jnp.maximum(low, centre) + 9)
    nodes, weights = _panels(np.r_[0, 0.25 ** np.arange(12, 2, -1), np.arange(1, 17) / 16], x.dtype)
    w, shape = low[..., None] + (high - low)[..., None] * nodes, shape[..., None]
    log_s = jnp.log(rate + jnp.finfo(x.dtype).tiny ** 0.25)[..., None] / 2
    log = (shape - 1) * (jnp.log(w) - log_s) - (w - jnp.exp(log_s)) ** 2
    log += log_scaled_bessel_i(shape + 0 * w, math.log(2) + jnp.log(w) + log_s)
    return (high - low) * jnp.sum(2 * w * jnp.exp(log) * weights, axis=-1)
