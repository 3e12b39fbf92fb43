"""European options on a traded asset: equation 5 of Aït-Sahalia (1999)."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._densities.base import Method, require_method
from .._densities.expansion import Expansion
from .._dynamics.generator import Generator, each
from .._dynamics.simulation import require_inside
from .._errors import InputError
from .._models.assets import CEV, GBM
from .._models.base import Diffusion, require_instance
from .._models.freshness import compiled, watched
from .._models.laws import is_exactly
from .._numerics.arrays import Array, cast, concrete, elementwise, floats
from .._numerics.chebyshev import gauss_rule
from ._inputs import option_sign, require_times, valid
from ._solver import Curve

_TOLERANCE = 1e-4


class _Traded(Diffusion):
    """An asset's price under the pricing measure, where it earns the interest rate less its dividend yield."""

    model: Diffusion
    carry: Array

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return self.model.domain

    def drift(self, x: Array) -> Array:
        return self.carry * x

    def diffusion(self, x: Array) -> Array:
        return self.model.diffusion(x)


def european(
    model: Diffusion,
    spot: Array,
    expiry: Array,
    strike: Array,
    rate: Array,
    kind: str = "call",
    method: Method = Expansion(),
    *,
    dividend: Array = 0.0,
    payoff: Curve | None = None,
    log_price: bool = False,
) -> jax.Array:
    """The payoff integrated against the transition density, discounted at a constant rate.

    Only the model's σ is used: the drift is that which makes the asset earn `rate` − `dividend`. With
    `log_price` the model is of the price's logarithm. `payoff(price)` replaces the call or put, and
    may have a kink at `strike`. Where the density misplaces more than 1e-4 of the probability, the
    result is an error, or NaN while traced: use `method=jd.Kolmogorov()` there.
    """
    require_instance(model)
    require_method(method)
    require_times(expiry=expiry)
    terms = floats(spot, expiry, strike, rate, dividend)
    require_inside(model, jnp.log(terms[0]) if log_price else spot, "spot")
    value = _european(model, method, option_sign(kind), watched(payoff, 0.0), log_price, *terms)
    if (known := concrete(value)) is not None and jnp.isnan(known).any():
        raise InputError(
            f"{method} does not give this model's density over so long a time, or the price can reach a "
            "boundary. Use method=jd.Kolmogorov()."
        )
    return value


class _Logarithm(_Traded):
    def drift(self, x: Array) -> Array:
        return self.carry - self.model.diffusion(x) ** 2 / 2


@compiled
def _european(model: Diffusion, method: Method, sign: int, payoff: Any, log_price: bool, *terms: Array) -> Array:
    return each(functools.partial(_integrate, cast(model, terms[0].dtype), method, sign, payoff, log_price), *terms)


def _integrate(model: Diffusion, method: Method, sign: int, payoff: Any, log_price: bool, *terms: Array) -> Array:
    spot, expiry, strike, rate, dividend = terms
    pay = payoff or (lambda price: jnp.maximum(sign * (price - strike), 0))
    to_price, to_state = (jnp.exp, jnp.log) if log_price else (jnp.positive, jnp.positive)
    neutral: Diffusion = (_Logarithm if log_price else _Traded)(model, rate - dividend)
    if not log_price and (is_exactly(model, GBM) or is_exactly(model, CEV)):  # so that Exact knows it
        neutral = eqx.tree_at(lambda m: m.mu, model, rate - dividend)
    x0, time, kink = to_state(spot), jnp.where(expiry > 0, expiry, 1e-3), to_state(strike)
    generator, rule = Generator(neutral, x0, time, deviations=9.0), gauss_rule(6)
    inside = model.domain.contains(kink)
    edges = generator.mesh(32, jnp.where(inside, generator.coordinate(jnp.where(inside, kink, x0)), -1e30)[None]).nodes
    widths = jnp.diff(edges)[:, None]
    x = generator.state(edges[:-1, None] + widths * rule.nodes.astype(x0.dtype)).ravel()
    arguments = (jnp.full_like(x, x0), jnp.full_like(x, time))
    trial = jax.lax.stop_gradient(method._evaluate(neutral, x, *arguments))
    usable = (trial.last_term < 1) & jnp.isfinite(trial.log)
    log = method._evaluate(neutral, jnp.where(usable, x, x0), *arguments).log
    mass = (
        jnp.where(usable, jnp.exp(log), 0) * model.domain._stretch(x) * (widths * rule.weights.astype(x0.dtype)).ravel()
    )
    values = elementwise(pay, to_price(x))
    # Probability that is missing from a density known to be right has been absorbed at zero.
    lost, doubt = 1 - mass.sum(), jnp.sum(mass * jnp.where(usable, trial.error, 0))
    absorbing = (model.domain.lower == 0) & jnp.all(trial.last_term == 0) & usable[0] & (lost > 0)
    value = jnp.exp(-rate * time) * (mass @ values + jnp.where(absorbing, lost * values[0], 0))
    value = valid(value, (jnp.abs(lost) < _TOLERANCE) | absorbing, doubt < _TOLERANCE)
    return valid(jnp.where(expiry > 0, value, pay(spot)), expiry >= 0)
