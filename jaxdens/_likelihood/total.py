"""The log-likelihood as a pure function."""

from typing import Any

import jax

from .._io.moves import arrays_of
from .._models.base import Diffusion, require_instance
from .._numerics.arrays import Array
from .._numerics.context import pure
from .._transitions.base import Method
from .._transitions.choice import USUAL, asked_of
from .choice import likelihood_for
from .compression import Compressed, require_compressible
from .sharding import Sharded


@pure
def log_likelihood(
    model: Diffusion,
    series: Any,
    dt: Array = None,
    method: Method = USUAL,
    *,
    time: Any = None,
    t0: Array = None,
    covariates: Any = None,
    by: Any = None,
) -> jax.Array:
    """The sum of `log_density` over a series' transitions, given its first value.

    `dt` is one step or one per transition. Times and missing values are read as `fit` reads them,
    except in a traced series, where a missing value gives NaN. The result of `compress` or `shard`
    takes the place of both `series` and `dt`. A vector state, `t0` and `covariates` are as for `fit`.
    With no `method`, and outside any trace, it warns if the steps are too long for the expansion.

    For a model with a hidden state it is the likelihood of every row, by a filter, and NaN marks a missing value even
    in a traced series.

    A panel is a long table with `by`, or a list of series. Random effects are integrated out, and a model that has them
    also takes an array with the units on its first axis.
    """
    require_instance(model)
    chosen = asked_of(model, method)
    if isinstance(series, Compressed | Sharded):
        require_compressible([model], dt, time if by is None else by, covariates)
    else:
        series = arrays_of(model, series, dt, time, t0, covariates, by=by)
    return likelihood_for(model, series, chosen).total(model, checked=method is USUAL)
