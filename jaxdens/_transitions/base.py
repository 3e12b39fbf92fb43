"""The interface of a density method, and the function that applies one."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.refinement import trusted
from .._errors import InputError, ModelError
from .._io.arguments import checked_steps
from .._models.base import Diffusion, require_instance
from .._models.coordinates import Moves
from .._models.freshness import compiled
from .._models.signatures import is_hidden
from .._numerics.arrays import Array, Flag, cast, floats, namespace

LOG_TWO_PI = math.log(2 * math.pi)


class Terms(NamedTuple):
    """What every density and every filter returns: log-densities, and what it knows of their accuracy."""

    log: Float[Array, "*rows"]
    reducible: Float[Array, "*rows"]  # the estimated error that a finer resolution or another solver would remove
    lasting: Float[Array, "*rows"]  # and that which none would
    divergence: Float[Array, "*rows"]  # how far `log` is from being believable: above 1 it means nothing

    @classmethod
    def of(cls, log: Array, error: Array = None, divergence: Array = None) -> "Terms":
        """With no lasting error. What is left out is zero."""
        zero = namespace(log).zeros_like(log)
        return cls(log, zero if error is None else error, zero, zero if divergence is None else divergence)

    @property
    def error(self) -> Float[Array, "*rows"]:
        return self.reducible + self.lasting

    def unless_cut(self, served: Flag) -> "Terms":
        """No answer for a step whose cuts the solver has not `served`."""
        if served is np.True_:
            return self
        return Terms(*(jnp.where(served, *pair) for pair in zip(self, (np.nan, np.inf, 0, np.inf))))


@dataclass(frozen=True)
class Method(abc.ABC):
    """A way to compute the transition density. Methods are immutable and static under `jit`."""

    _block: ClassVar[int] = 512  # pairs in a block when fitting on a CPU
    _remedy: ClassVar[str] = (
        "Use the default, method=jd.Auto() (--method auto), which solves such moves by Kolmogorov's equations."
    )

    _refines: ClassVar[bool] = False  # whether `_density` chooses among solvers, each compiled by itself
    _overflows: ClassVar[bool] = True  # whether `_move` can, and so needs `guarded`
    _shared: ClassVar[bool] = False  # whether `_moves` has work that its transitions share
    _precise: ClassVar[bool] = False  # whether the next solver takes on its small errors too, or only its failures

    @property
    def _worth(self) -> float:
        """The error that a transition must have for this solver to be worth its time."""
        return 0.0

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def _evaluate(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Terms:
        """The density on flat arrays of equal length, inside the domain and with dt > 0."""

    def _density(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Terms:
        """The density on any arrays that broadcast."""
        return within_domain(self._evaluate, model, x, x0, dt)

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        """One transition, inside the domain, of a model with a vector state or that depends on time."""
        raise NotImplementedError

    def _moves(self, model: Diffusion, moves: Moves) -> Terms:
        return jax.vmap(lambda move: self._move(model, move), (moves.axes,))(moves)


class AbstractSolver(Method):
    """A method that has no scalar density of its own."""

    def _evaluate(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Terms:
        raise NotImplementedError


@dataclass(frozen=True)
class Filter(AbstractSolver):
    """A method for a model whose state is hidden, and for no other."""


def require_method(method: Any, model: Any = None) -> None:
    """Only a caller that passes its model takes a filter."""
    if not isinstance(method, Method):
        raise InputError(f"method must be an instance such as jd.Expansion() or jd.Euler(), not {method!r}.")
    if isinstance(method, Filter) and not (model is not None and is_hidden(model)):
        raise ModelError(
            f"{type(method).__name__} is for the likelihood of a model with a hidden state. Give the model a method "
            "observe(self, x), use jd.with_noise, or leave method out."
        )


def gaussian(x: Array, mean: Array, variance: Array) -> Array:
    return -(LOG_TWO_PI + jnp.log(variance) + (x - mean) ** 2 / variance) / 2


def within_domain(evaluate: Callable[..., Terms], model: Diffusion, x: Array, x0: Array, dt: Array) -> Terms:
    """Broadcast, and keep points outside the domain away from `evaluate` and its gradient."""
    x, x0, dt = jnp.broadcast_arrays(x, x0, dt)
    domain = model.domain
    inside = domain.contains(x) & domain.contains(x0)
    known = (dt > 0) & ~jnp.isnan(x) & ~jnp.isnan(x0)
    start = jnp.where(domain.contains(x0), x0, jnp.where(domain.contains(x), x, domain._origin))
    flat = (jnp.where(inside, x, start).ravel(), start.ravel(), dt.ravel())
    log, *accuracy = (a.reshape(x.shape) for a in evaluate(cast(model, x.dtype), *flat))
    log = jnp.where(known, jnp.where(inside, log, -jnp.inf), jnp.nan)
    return Terms(log, *(jnp.where(inside, a, 0) for a in accuracy))


@compiled
def density(model: Diffusion, x: Array, x0: Array, dt: Array, method: Method) -> Terms:
    return method._density(model, x, x0, dt)


_log_only = compiled(lambda *arguments: density(*arguments).log)


def checked_log_density(
    model: Diffusion, x: Array, x0: Array, dt: Array, method: Method, count: int | None = None
) -> jax.Array:
    """`count` is that of the pairs that are not padding."""
    require_instance(model)
    require_method(method)
    dt = checked_steps(dt)
    x, x0, dt = floats(x, x0, dt)
    if not method._refines:
        return _log_only(model, x, x0, dt, method)
    found = method._density(model, x, x0, dt)
    return trusted((found.log, found.divergence), 1.0, size=count)
