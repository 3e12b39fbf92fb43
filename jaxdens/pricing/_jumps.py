"""An asset with jumps under the pricing measure, at which they keep their rate and their law."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._models.base import Diffusion
from .._models.coordinates import Moves
from .._models.jump_structure import require_valid_jumps
from .._models.jumps import jumps_at
from .._models.signatures import name_of
from .._models.structure import structure_of
from .._numerics.arrays import Array, Real, concrete, frozen
from .._numerics.chebyshev import on_panels
from .._transitions.jumps.choice import require_jump_method
from .._transitions.jumps.distribution import law_solvers
from .._transitions.jumps.equation import scales, span
from .._transitions.jumps.solver import JumpSolver


class Compensated(Diffusion):
    """It earns `carry`, the jumps included."""

    model: Any
    carry: Array
    log_price: bool = eqx.field(static=True)

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return self.model.domain

    def drift(self, x: Real) -> Real:
        law = jumps_at(self.model, x[None], 0 * x, 0 * x)
        if self.log_price:
            return self.carry - self.model.diffusion(x) ** 2 / 2 - law.rate * law._growth()
        return self.carry * x - law.rate * law._outline().mean

    def diffusion(self, x: Real) -> Real:
        return self.model.diffusion(x)

    def jumps(self, x: Real) -> Any:
        return self.model.jumps(x)


def pricing_solvers(model: Any, method: Any, x0: Array, log_price: bool) -> list[JumpSolver]:
    require_jump_method(method, model, structure_of(model, 0.0))
    starts, neutral = jnp.ravel(x0)[:1], Compensated(model, 0.03, log_price)
    require_valid_jumps(model, starts[:, None], 0 * starts, 0 * starts)
    if log_price and (drift := concrete(neutral.drift(starts[0]))) is not None and np.isnan(drift):
        raise ModelError(
            f"The upward jumps of {name_of(model)} have so heavy a tail that the price has no mean, and options no "
            "value. Exponential ones need a mean below 1."
        )
    return [solver for solver in law_solvers(neutral, 0.0) if not solver._shared]


def jump_law(model: Any, solver: JumpSolver, x0: Real, time: Real, kink: Real, breaks: Any) -> tuple[Array, ...]:
    """Quadrature nodes, their probabilities, that of absorption, and the error."""
    domain, zero = model.domain, jnp.zeros_like(x0)
    move = Moves(x0[None], x0[None], time, zero, zero)
    (low, high), found = span(*frozen((model, move)), zero, zero, 1.15, True), scales(*frozen((model, move)))
    # Panels are narrow where the paths without jumps end, and even across the rest.
    first, last = (jnp.arcsinh((end - found.calm) / found.spread / 3) for end in (low, high))
    near = found.calm + 3 * found.spread * jnp.sinh(jnp.linspace(first, last, 25))
    inside = domain.contains(kink)
    anchor = jnp.where(inside, jnp.clip(domain._distance(jnp.where(inside, kink, x0), x0), low, high), zero)
    cuts, missed = breaks(lambda du: domain._shift(x0, du), low, high)
    du, weights = on_panels(jnp.r_[near[1:-1], jnp.linspace(low, high, 33), anchor, cuts], 6)
    values, errors = jax.vmap(solver._law(model, move, zero, zero))(du)
    mass = values[:, 0] * weights
    return domain._shift(x0, du), mass, zero, errors[:, 0] @ frozen(weights) + abs(1 - mass.sum()) + missed
