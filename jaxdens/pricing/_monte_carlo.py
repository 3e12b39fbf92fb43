"""Prices by simulation: equation 4.7 of Aït-Sahalia (1996)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.paths import draw
from .._dynamics.simulation import as_key, require_inside
from .._errors import require_count
from .._models.base import Diffusion
from .._models.freshness import compiled, watched
from .._numerics.arrays import Array, Count, Real, Vector, cast, floats
from .._numerics.context import pure
from .._numerics.flow import scan
from .._numerics.memory import require_room
from ._breaks import Curve
from ._inputs import RiskPrice, require_payment, require_times, risk_neutral, valid
from ._solver import on_arrays


class MonteCarloPrice(NamedTuple):
    """The standard error covers sampling, not the time step."""

    price: jax.Array
    std_error: jax.Array


@pure
def monte_carlo(
    model: Diffusion,
    r: Array,
    maturity: Array,
    payoff: Curve | None = None,
    cash_flow: Callable[[Array, Array], Array] | None = None,
    risk_price: RiskPrice = None,
    *,
    key: Array = 0,
    paths: int = 20_000,
    steps: int = 200,
) -> MonteCarloPrice:
    """What `price` computes, as a mean over simulated paths."""
    neutral = risk_neutral(model, r, risk_price)
    require_inside(model, r, "r")
    require_times(maturity=maturity)
    require_count("paths", paths, 2)
    require_room(paths * np.broadcast(np.empty(np.shape(r)), np.empty(np.shape(maturity))).size, "Take fewer paths.")
    require_count("steps", steps, 1, 10**7)
    require_payment(payoff, cash_flow)
    payoff, cash_flow = watched(payoff, 0.0), watched(cash_flow, 0.0, 0.0)
    return _simulate(neutral, *jnp.broadcast_arrays(*floats(r, maturity)), payoff, cash_flow, as_key(key), paths, steps)


@compiled
def _simulate(
    model: Diffusion, r: Array, maturity: Array, payoff: Any, cash_flow: Any, key: Array, paths: int, steps: int
) -> Any:
    model = cast(model, r.dtype)
    final, flow = (on_arrays(f or (lambda *_: 0.0)) for f in (payoff, cash_flow))

    def one(r: Real, maturity: Real) -> MonteCarloPrice:
        h = maturity / steps

        @jax.checkpoint
        def step(state: tuple[Vector, Vector, Vector], k: Count) -> tuple[tuple[Array, Array, Array], None]:
            x, discount, paid = state
            moved = draw(model, x, h, jax.random.fold_in(key, k), substeps=1)
            later = discount * jnp.exp(-h * (x + moved) / 2)
            return (moved, later, paid + h * (discount * flow(x, k * h) + later * flow(moved, (k + 1) * h)) / 2), None

        ones = jnp.ones(paths, r.dtype)
        x, discount, paid = scan(step, (r * ones, ones, 0 * ones), jnp.arange(steps))[0]
        values = valid(paid + discount * final(x), maturity >= 0, model.domain.contains(r))
        return MonteCarloPrice(values.mean(), jax.lax.stop_gradient(values.std(ddof=1)) / paths**0.5)

    return jax.tree.map(
        lambda a: a.reshape(r.shape), jax.lax.map(lambda pair: one(*pair), (r.ravel(), maturity.ravel()))
    )
