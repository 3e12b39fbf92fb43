"""NumPyro distributions for a transition and for a path. Needs the `numpyro` extra.

A truncated expansion is unbounded where its series diverges, and a sampler would be drawn there.
So for each pair whose last terms are not small, these densities pass smoothly over to Euler's,
which is a proper density. `trusted` shows whether that touches the posterior.

A model whose parameters are arrays that broadcast, as under plates, is a batch of models. A vector
that one model uses must declare its own shape, with `jd.param(shape=...)`.
"""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from ._densities.base import Method, require_method
from ._densities.expansion import Expansion
from ._dynamics.arguments import checked_steps
from ._dynamics.simulation import require_inside, simulate
from ._errors import InputError, ModelError, require_count
from ._likelihood.guarded import guarded_total, path_statistics
from ._models.base import Diffusion, require_instance
from ._models.batches import event_ranks
from ._models.domains import Interval
from ._models.parameters import UNBOUNDED, declared
from ._numerics.arrays import Array, concrete, floats

__all__ = ["Path", "Transition"]


def _support(domain: Interval) -> Any:
    below, above = domain._closed
    if below and above:
        return constraints.interval(domain.lower, domain.upper)
    return (
        constraints.greater_than(domain.lower)
        if below
        else constraints.less_than(domain.upper)
        if above
        else constraints.real
    )


class _Steps(Distribution):
    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("_arrays", "x0", "dt")
    pytree_aux_fields = ("_rest", "method", "_ranks")

    def __init__(
        self, model: Diffusion, x0: Array, dt: Array, event: tuple[int, ...], method: Method, validate_args: Any
    ) -> None:
        require_instance(model)
        require_method(method)
        dt = checked_steps(dt)
        known = concrete((x0,)) is not None and concrete((dt,)) is not None
        with jax.ensure_compile_time_eval() if known else contextlib.nullcontext():  # so that they stay known
            self.x0, self.dt = floats(x0, dt)
            self.dt, self.method = self.dt if event else self.dt[..., None], method
        if self.dt.shape[-1:] not in ((), (1,), event):
            raise InputError(f"dt has shape {self.dt.shape}, but its last axis needs one number or {event[0]}.")
        self._arrays, self._rest = eqx.partition(model, eqx.is_inexact_array)
        self._ranks = event_ranks(model)
        super().__init__(self._shape_of_batch(), event, validate_args=validate_args)
        if validate_args:
            self._require_within_bounds()

    def _parameter_shapes(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The batch and event shape of each."""
        shapes = map(jnp.shape, jax.tree.leaves(self._arrays))
        return [(s[: len(s) - rank], s[len(s) - rank :]) for s, rank in zip(shapes, self._ranks)]

    def _shape_of_batch(self) -> tuple[int, ...]:
        """From the arrays, since `vmap` and `scan` add and remove axes without telling `batch_shape`."""
        shapes = [batch for batch, _ in self._parameter_shapes()] + [jnp.shape(self.x0), jnp.shape(self.dt)[:-1]]
        try:
            return jnp.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"The batches of the parameters, x0 and dt do not broadcast: {shapes}.") from None

    def validate_args(self, strict: bool = True) -> None:
        """Refuse a start outside the domain, or at which σ is not positive, and if `strict`, values beyond bounds."""
        if any(concrete(leaf) is None for leaf in jax.tree.leaves((self._arrays, self.x0))):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        require_inside(self._rest, self.x0, "x0")
        with jax.ensure_compile_time_eval():
            sigma = concrete(self._map(lambda model, x0, _: model.diffusion(x0) + 0 * x0, self._shape_of_batch()))
        if sigma is not None and not (sigma > 0).all():
            raise ModelError(
                f"{type(self).__name__} got invalid parameters: σ is not positive at x0. Check the priors."
            )
        if strict:
            self._require_within_bounds()

    def _require_within_bounds(self) -> None:
        for path, leaf in jax.tree.leaves_with_path(self._arrays):
            (lower, upper), value = declared(self._arrays, path, "bounds", UNBOUNDED), concrete(leaf)
            if value is not None and not ((value >= lower) & (value <= upper)).all():
                raise ModelError(
                    f"{type(self).__name__} got an invalid {jax.tree_util.keystr(path)[1:]} parameter, beyond "
                    f"[{lower:g}, {upper:g}]. Give it a prior within those bounds."
                )

    @property
    def support(self) -> Any:
        return constraints.independent(_support(self._rest.domain), len(self.event_shape))

    def _map(self, function: Callable[..., Any], shape: tuple[int, ...], *arrays: Array) -> Any:
        """function(model, x0, dt, *arrays) over a batch of the given shape, which the arrays begin with."""
        flat = lambda a, tail=(): jnp.broadcast_to(a, shape + tail).reshape(-1, *tail)
        (leaves, structure), shapes = jax.tree.flatten(self._arrays), self._parameter_shapes()
        leaves = [flat(leaf, event) if batch else leaf for leaf, (batch, event) in zip(leaves, shapes)]
        one = lambda leaves, *rest: function(eqx.combine(jax.tree.unflatten(structure, leaves), self._rest), *rest)
        arguments = (
            flat(self.x0),
            flat(self.dt, self.event_shape or (1,)),
            *(flat(a, a.shape[len(shape) :]) for a in arrays),
        )
        results = jax.vmap(one, ([0 if batch else None for batch, _ in shapes], *[0] * len(arguments)))(
            leaves, *arguments
        )
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws by `jd.simulate`."""
        shape = tuple(sample_shape) + self._shape_of_batch()
        draw = lambda model, x0, dt, key: simulate(model, x0, dt, len(dt), key)[1:].reshape(self.event_shape)
        return self._map(draw, shape, jax.random.split(key, shape))

    def _evaluate(self, value: Array) -> tuple[Array, Array]:
        known, value = value, floats(value, self.x0)[0]
        value = value if self.event_shape else value[..., None]
        if value.shape[-1:] != (self.event_shape or (1,)):
            raise InputError(
                f"The path has {self.event_shape[0]} steps but the value has shape {value.shape}. Leave x0 out of it."
            )
        shape = jnp.broadcast_shapes(value.shape[:-1], self._shape_of_batch())
        statistics = self._statistics(known, value.dtype)

        def one(model: Diffusion, x0: Array, dt: Array, later: Array) -> tuple[Array, Array]:
            dt = dt if self.dt.ndim else dt[:1]
            return guarded_total(self.method, model, jnp.r_[x0, later], dt.astype(later.dtype), statistics)

        return self._map(one, shape, jnp.broadcast_to(value, shape + value.shape[-1:]))

    def _statistics(self, value: Array, dtype: Any) -> Any:
        """Those of one path whose observations are known, made once on the host."""
        x0, dt, later = map(concrete, (self.x0, self.dt, value))
        if x0 is None or dt is None or later is None or not self.event_shape or x0.ndim or max(dt.ndim, later.ndim) > 1:
            return []
        values = np.r_[x0, later.astype(dtype)].astype(float)
        return path_statistics(self.method, self._rest.domain, values, np.atleast_1d(dt).astype(float), dtype)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        """The guarded log-density."""
        return self._evaluate(value)[0]

    def trusted(self, value: Array) -> Array:
        """Whether `log_prob` is the method's own for every transition, with no part of Euler's."""
        return self._evaluate(value)[1] == 1


@promote_batch_shape.register
def _promote(steps: _Steps) -> _Steps:
    promoted = copy.copy(steps)
    promoted._batch_shape = steps._shape_of_batch()
    return promoted


class Transition(_Steps):
    """The value after dt, given x0."""

    def __init__(
        self, model: Diffusion, x0: Array, dt: Array, method: Method = Expansion(), *, validate_args: Any = None
    ) -> None:
        super().__init__(model, x0, dt, (), method, validate_args)


class Path(_Steps):
    """The `steps` values that follow x0. `dt` is one number, or one per step on its last axis."""

    def __init__(
        self,
        model: Diffusion,
        x0: Array,
        dt: Array,
        steps: int,
        method: Method = Expansion(),
        *,
        validate_args: Any = None,
    ) -> None:
        require_count("steps", steps, 1)
        super().__init__(model, x0, dt, (steps,), method, validate_args)
