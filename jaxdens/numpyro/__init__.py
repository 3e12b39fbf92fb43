"""NumPyro distributions for a transition, a path, and the data from a hidden state. Needs the `numpyro` extra.

A truncated expansion is unbounded where its series diverges, and a sampler would be drawn there.
So for each pair whose last terms are not small, these densities pass smoothly over to Euler's,
which is a proper density. `trusted` shows whether the posterior has any such pair.

A model whose parameters are arrays that broadcast, as under plates, is a batch of models. A vector
that one model uses must declare its own shape, with `jd.param(shape=...)`. A vector state is the last
axis of an event.
"""

import contextlib
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from .._dynamics.simulation import require_inside, simulate
from .._dynamics.systems import system_paths
from .._errors import InputError, ModelError, require_count
from .._io.arguments import (
    checked_covariates,
    checked_steps,
    checked_times,
    require_rows,
    require_state,
    start_times,
)
from .._likelihood.choice import likelihood_for
from .._models.base import Diffusion, require_instance
from .._models.batches import event_ranks
from .._models.coordinates import Moves, ScalarMoves, coefficients_at
from .._models.signatures import is_general, is_vector, require_seen
from .._numerics.arrays import Array, cast, concrete, floats
from .._numerics.context import own_settings, pure
from .._transitions.base import Method, require_method
from .._transitions.choice import USUAL, asked_of
from .._transitions.transition import covariate_shape
from ._batches import OfModels
from ._observations import Observations
from ._support import support_of

__all__ = ["Observations", "Path", "Transition"]


class _Steps(OfModels):
    pytree_aux_fields = ("_domain", "_steps", "_asked")

    @own_settings()
    def __init__(
        self,
        model: Diffusion,
        given: tuple[Array, Array, Array, Array],
        steps: tuple[int, ...],
        method: Method,
        validate_args: Any,
    ) -> None:
        """`given` is x0, dt, t0 and the covariates. `steps` is empty for one transition."""
        require_instance(model)
        require_seen(
            model, type(self).__name__, "For its data use Observations, and for its state jd.state_model(model)."
        )
        require_method(method)
        x0, dt, t0, z = given[0], checked_steps(given[1]), checked_times(given[2]), checked_covariates(model, given[3])
        self.method, self._domain, self._steps = method, model.domain, steps
        self._asked = asked_of(model, method)
        row: tuple[int, ...] = ()
        known = concrete((x0,)) is not None and concrete((dt,)) is not None
        with jax.ensure_compile_time_eval() if known else contextlib.nullcontext():  # so that they stay known
            x0, dt = floats(x0, dt)
            dt = dt if steps and dt.ndim else dt[..., None]
        if dt.shape[-1:] not in ((1,), steps):
            raise InputError(f"dt has shape {dt.shape}, but its last axis needs one number or {steps[0]}.")
        state = require_state(model, x0, "x0").shape[-1:] if is_vector(model) else ()
        arrays = [(x0, len(state)), (dt, 1), *[(jnp.asarray(t0, x0.dtype), 0)] * is_general(model)]
        if z is not None:
            z = jnp.asarray(z, x0.dtype)
            if steps:
                require_rows(z, steps[0] + 1)
                row, z = z.shape[1:], z[:-1]
            else:
                starts = jnp.broadcast_shapes(x0.shape[: x0.ndim - len(state)], dt.shape[:-1])
                row = covariate_shape(z.shape, starts, lambda row: event_ranks(model, row))
            arrays.append((z, len(steps + row)))
        super().__init__(model, arrays, row, steps + state, validate_args)

    x0 = property(lambda self: self._given[0], doc="The start.")
    dt = property(lambda self: self._given[1], doc="The steps' lengths, on a last axis.")
    t0 = property(lambda self: self._given[2] if len(self._given) > 2 else None, doc="The time of x0, if that matters.")

    @pure
    def validate_args(self, strict: bool = True) -> None:
        """Refuse a start outside the domain, or at which σ is not positive, and if `strict`, values beyond bounds."""
        if any(concrete(leaf) is None for leaf in jax.tree.leaves((self._arrays, self._given))):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        require_inside(eqx.combine(self._arrays, self._rest), self.x0, "x0")
        with jax.ensure_compile_time_eval():
            sigma = concrete(self._map(self._noise_at_start, self._shape_of_batch()))
        if sigma is not None and not (sigma > 0).all():
            raise ModelError(
                f"{type(self).__name__} got invalid parameters: σ is not positive at x0. Check the priors."
            )
        if strict:
            self._require_within_bounds()

    def _noise_at_start(self, model: Diffusion, x0: Array, dt: Array, *driving: Array) -> Array:
        if not driving:
            return model.diffusion(x0) + 0 * x0
        _, t0, z = self._driving(dt, *driving)
        return jnp.sum(coefficients_at(model, jnp.atleast_1d(x0), t0[0], z[0])[1] ** 2)

    def _driving(self, dt: Array, t0: Array, z: Array = None) -> tuple[Array, Array, Array]:
        """Each step's length, and the time and the covariates at its start."""
        t, dt = start_times(t0, dt if len(dt) > 1 else dt[0], self._count), jnp.broadcast_to(dt, self._count)
        return dt, t, jnp.zeros_like(dt) if z is None else z.reshape(self._count, *self._row)

    @property
    def _count(self) -> int:
        return math.prod(self._steps)

    @property
    def support(self) -> Any:
        return constraints.independent(support_of(self._domain), len(self._steps))

    @pure
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws by `jd.simulate`."""
        shape = tuple(sample_shape) + self._shape_of_batch()

        def draw(model: Diffusion, x0: Array, dt: Array, *rest: Array) -> Array:
            *driving, key = rest
            if driving:
                path = system_paths(model, jnp.atleast_1d(x0)[None], *self._driving(dt, *driving), key)[0]
            else:
                path = simulate(model, x0, jnp.broadcast_to(dt, self._count), self._count, key)
            return path[1:].reshape(self.event_shape)

        drawn = self._map(draw, shape, jax.random.split(key, shape))
        return drawn if self.has_rsample else jax.lax.stop_gradient(drawn)

    @pure
    def _evaluate(self, value: Array) -> tuple[Array, Array]:
        known, value, event = value, floats(value, self.x0)[0], self.event_shape
        if value.shape[max(value.ndim - len(event), 0) :] != event:
            subject = f"The path has {event[0]} steps" if self._steps else "This is one transition"
            state = f" of {event[-1]} coordinates" * (len(event) > len(self._steps))
            raise InputError(f"{subject}{state} but the value has shape {value.shape}. Leave x0 out of it.")
        shape = jnp.broadcast_shapes(value.shape[: value.ndim - len(event)], self._shape_of_batch())
        known = self._known(known, value.dtype)

        def one(model: Diffusion, x0: Array, dt: Array, *rest: Array) -> tuple[Array, Array]:
            *driving, later = rest
            if driving:
                values = jnp.concatenate([x0.reshape(1, -1), later.reshape(self._count, -1)])
                moves: Any = Moves(
                    values[1:], values[:-1], dt if len(dt) > 1 else dt[0], *self._driving(dt, *driving)[1:]
                )
            else:
                moves = ScalarMoves((values := jnp.r_[x0, later])[1:], values[:-1], dt)
            return likelihood_for(model, cast(moves, later.dtype), self._asked).guarded(model, known)

        return self._map(one, shape, jnp.broadcast_to(value, shape + event))

    def _known(self, value: Array, dtype: Any) -> Moves | None:
        """The moves of one path whose observations are known, on the host and without their times or covariates."""
        given, state = [concrete(a) for a in (self.x0, self.dt, value)], len(self.event_shape) - 1
        if not self._steps or [a.ndim for a in given if a is not None] != [state, 1, state + 1]:
            return None
        x0, dt, later = (np.asarray(a, dtype).astype(float) for a in given)
        values, zeros = np.r_[x0[None], later].reshape(self._count + 1, -1), np.zeros(self._count)
        return Moves(values[1:], values[:-1], dt if len(dt) > 1 else dt[0], zeros, zeros)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        """The guarded log-density."""
        return self._evaluate(value)[0]

    def trusted(self, value: Array) -> Array:
        """Whether the last terms are small for every transition, so that `log_prob` has no part of Euler's."""
        return self._evaluate(value)[1] == 1


class Transition(_Steps):
    """The value after dt, given x0. `t0` and `covariates` are those at x0."""

    def __init__(
        self,
        model: Diffusion,
        x0: Array,
        dt: Array,
        method: Method = USUAL,
        *,
        validate_args: Any = None,
        t0: Array = 0.0,
        covariates: Array = None,
    ) -> None:
        super().__init__(model, (x0, dt, t0, covariates), (), method, validate_args)


class Path(_Steps):
    """The `steps` values that follow x0. `dt` is one number, or one per step on its last axis.

    `t0` is the time of x0. `covariates` has `steps` + 1 rows, the first of them at x0, which a batch shares.
    """

    def __init__(
        self,
        model: Diffusion,
        x0: Array,
        dt: Array,
        steps: int,
        method: Method = USUAL,
        *,
        validate_args: Any = None,
        t0: Array = 0.0,
        covariates: Array = None,
    ) -> None:
        require_count("steps", steps, 1)
        super().__init__(model, (x0, dt, t0, covariates), (steps,), method, validate_args)
