"""Checks on a contract's terms, and the risk-neutral process."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, require_choice
from .._models.base import Diffusion, require_scalar
from .._models.domains import Interval
from .._numerics.arrays import Array, Real, concrete

RiskPrice = Callable[[Array], Array] | Array | None


class RiskNeutral(Diffusion):
    model: Diffusion
    risk_price: Any

    @property
    def domain(self) -> Interval:  # type: ignore[override]
        return self.model.domain

    def drift(self, x: Real) -> Real:
        risk_price = self.risk_price(x) if callable(self.risk_price) else self.risk_price
        return self.model.drift(x) - risk_price * self.model.diffusion(x)

    def diffusion(self, x: Real) -> Real:
        return self.model.diffusion(x)


def require_short_rate(model: Diffusion) -> None:
    require_scalar(
        model, "Pricing", "Average payoffs over the paths of jd.simulate. Only pricing.european takes jumps."
    )


def risk_neutral(model: Diffusion, r: Array, risk_price: RiskPrice) -> Diffusion:
    require_short_rate(model)
    require_rate(model, r)
    if risk_price is None:
        return model
    if not callable(risk_price) and np.ndim(risk_price):
        raise InputError("risk_price is one number or a function of the rate. Use jax.vmap to try several.")
    return RiskNeutral(model, risk_price)


def require_rate(model: Diffusion, r: Array) -> None:
    rates = concrete(r)
    if rates is not None and not (good := admissible(model, rates)).all():
        raise InputError(
            f"The rate {rates.flat[np.argmin(good)]:g} lies outside the domain {model.domain} of "
            f"{type(model).__name__}. Rates are in decimals; for negative ones use a model such as Vasicek."
        )


def admissible(model: Diffusion, r: Array) -> Array:
    """Inside the domain, or at a lower boundary of zero."""
    return model.domain.contains(r) | ((r == 0) & (model.domain.lower == 0))


def require_times(**times: Array) -> None:
    """Each time is finite and not negative, and none comes after the next."""
    known = [(name, value) for name, time in times.items() if (value := concrete(time)) is not None]
    for name, value in known:
        if not (good := np.isfinite(value) & (value >= 0)).all():
            raise InputError(
                f"{name} counts from today, and must be finite and not negative: {value.flat[np.argmin(good)]:g}."
            )
    for (early, a), (late, b) in zip(known, known[1:]):
        if np.any(a > b):
            raise InputError(f"{early} comes after {late}. Both count from today, so give {early} ≤ {late}.")


def require_payment(payoff: Any, cash_flow: Any) -> None:
    if payoff is None and cash_flow is None:
        raise InputError("There is nothing to price. Give payoff(r), cash_flow(r, t) or both.")


def option_sign(kind: str) -> int:
    require_choice("kind", kind, ("call", "put"))
    return 1 if kind == "call" else -1


def valid(value: Array, *conditions: Array) -> Array:
    """NaN where traced arguments break a rule that could not be checked."""
    for condition in conditions:
        value = jnp.where(condition, value, jnp.nan)
    return value
