"""The log-likelihood as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.moves import moves_of, readings_of
from .._data.observations import is_bare, with_steps
from .._data.steps import require_step_shape
from .._densities.auto import Auto
from .._densities.base import Method, checked_log_density, density, require_method
from .._densities.expansion import Expansion, adaptive_terms, is_separable
from .._densities.transition import log_densities
from .._dynamics.arguments import require_covariates
from .._dynamics.refinement import trusted
from .._errors import DataError
from .._models.base import Diffusion, require_instance
from .._models.freshness import compiled
from .._models.signatures import is_general, is_hidden, require_plain
from .._numerics.arrays import Array, cast, concrete, floats
from .._numerics.context import pure
from .compression import Compressed
from .filters.total import hidden_total
from .grid import Rows
from .sharding import AXIS, Sharded, on_each_device


@pure
def log_likelihood(
    model: Diffusion,
    series: Any,
    dt: Array = None,
    method: Method = Expansion(),
    *,
    time: Any = None,
    t0: Array = None,
    covariates: Any = None,
) -> jax.Array:
    """The sum of `log_density` over a series' transitions, given its first value.

    `dt` is one step or one per transition. Times and missing values are read as `fit` reads them,
    except in a traced series, where a missing value gives NaN. The result of `compress` or `shard`
    takes the place of both `series` and `dt`. A vector state, `t0` and `covariates` are as for `fit`.

    For a model with a hidden state it is the likelihood of every row, by a filter, and NaN marks a missing value even
    in a traced series.
    """
    require_instance(model)
    require_method(method, model)
    if isinstance(series, Compressed | Sharded):
        require_compressible(model, covariates)
        require_no_step(dt, time)
        if isinstance(series, Sharded):
            return _sharded_total(model, series._columns, method, series._mesh)
        series._require_usable(model, method)
        if isinstance(method, Auto) and not series._even:  # only the expansion separates the steps from the moves
            return trusted(_expanded_total(model, series._rows, 4), 0.1)
        return _weighted_total(model, series._rows, method)
    require_covariates(model, covariates is not None)
    if is_hidden(model):
        return hidden_total(model, readings_of(model, series, dt, time, t0, covariates), method)
    if is_general(model):
        return log_densities(model, moves_of(model, series, dt, time, t0, covariates), method).sum()
    bare = is_bare(series)
    known = concrete(series) if bare else None
    if not bare or (known is not None and (dt is None or time is not None or np.isnan(known).any())):
        data, steps = with_steps(series, dt, time)
        return checked_log_density(model, data.x, data.x0, steps, method).sum()
    if dt is None or time is not None:
        raise DataError("A traced series has no times, so give dt alone: for example dt=1/252 for daily data.")
    if np.ndim(series) != 1 or len(series) < 2:
        raise DataError(
            f"A series needs one dimension and two values, not shape {np.shape(series)}. Use vmap for many."
        )
    require_step_shape(np.shape(dt), len(series))
    values = series if isinstance(series, np.ndarray) else floats(series)[0]
    return checked_log_density(model, values[1:], values[:-1], dt, method).sum()


def require_compressible(model: Any, covariates: Any) -> None:
    require_plain(model, "A likelihood on compressed or sharded data", "Pass the series itself.")
    require_covariates(model, covariates is not None)


def require_no_step(dt: Any, time: Any) -> None:
    if dt is not None or time is not None:
        raise DataError("Compressed and sharded data carry their own time steps. Leave dt out, and time too.")


@compiled
def _weighted_total(model: Diffusion, rows: Rows, method: Method) -> jax.Array:
    if not (isinstance(method, Expansion) and is_separable(method)):
        return jnp.sum(rows.weights[0] * density(model, rows.x, rows.x0, rows.dt, method).log)
    return _expanded_total(model, rows, method.order)[0]


@compiled
def _expanded_total(model: Diffusion, rows: Rows, order: int) -> tuple[jax.Array, jax.Array]:
    """The sum, and what the longest steps may have left out of it."""
    terms = adaptive_terms(cast(model, rows.x.dtype), rows.x, rows.x0, rows.dt, order)[0]
    shares = rows.weights[: len(terms)] * terms
    return shares.sum() + rows.offset, abs(shares[-1].sum())


@compiled
def _sharded_total(model: Diffusion, columns: Array, method: Method, mesh: Any) -> jax.Array:
    def local(model: Diffusion, part: Array) -> Array:
        log = density(model, part[0], part[1], part[2], method).log
        return jax.lax.psum(jnp.sum(jnp.where(part[3] > 0, log, 0)), AXIS)

    return on_each_device(mesh, local, model, columns.astype(jnp.result_type(float)))
