"""The one place that chooses a predictive law, and the distribution function and its inverse."""

from collections.abc import Callable
from typing import Any

import jax

from .._io.arguments import require_probability
from .._models.base import Diffusion, require_instance
from .._models.signatures import is_general, is_hidden, require_one_state
from .._numerics.arrays import Array
from .._numerics.context import pure
from .._transitions.transition import broadcast_moves
from .base import AbstractPredictive
from .euler import ByEuler
from .general import General
from .hidden import Hidden
from .scalar import Homogeneous


def predictive_for(
    model: Diffusion,
    within: Any = None,
    filtered: Callable[[], Any] | None = None,
    states: bool = False,
    euler: bool = False,
    linear: bool = False,
) -> AbstractPredictive:
    """`filtered` gives a hidden state's `Beliefs` and their data, and `states` asks for its law and not the data's.

    `euler` asks for that of Euler's steps. A hidden state's predictions take them wherever its filter does.
    `linear` says that a plain model is proved so, which spares it the solvers.
    """
    if is_hidden(model):
        return Hidden(model, filtered, states)
    if euler:
        return ByEuler(model)
    return General(model) if linear or is_general(model) else Homogeneous(model, within)


@pure
def cdf(model: Diffusion, x: Array, x0: Array, dt: Array, *, t0: Array = 0.0, covariates: Array = None) -> jax.Array:
    """P(X ≤ x after dt, given x0), for a step of any length. NaN, with a warning, if no solver finds it.

    `t0` and `covariates` are as for `log_density`.
    """
    require_instance(model)
    require_one_state(model, "jd.cdf")
    moves, shape = broadcast_moves(model, x, x0, dt, t0, covariates)
    return predictive_for(model).cdf(moves).reshape(shape)


@pure
def quantile(
    model: Diffusion, probability: Array, x0: Array, dt: Array, *, t0: Array = 0.0, covariates: Array = None
) -> jax.Array:
    """The inverse of `cdf` in x. NaN, with a warning, if none is found, as when a boundary absorbs more than that."""
    require_instance(model)
    require_one_state(model, "jd.quantile")
    require_probability(probability)
    moves, shape = broadcast_moves(model, probability, x0, dt, t0, covariates)
    return predictive_for(model).quantile(moves.x[:, 0], moves._replace(x=moves.x0)).reshape(shape)
