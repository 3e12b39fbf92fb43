"""The moving-block bootstrap."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._dynamics.simulation import as_key
from .._errors import DataError, InputError, JaxdensWarning, announce, require_count
from .._inference.resampling import BootstrapResult
from .._models.freshness import compiled, watched
from .._numerics.arrays import Array, Vector, on_host
from .._numerics.compiling import quick_options
from .._progress import tracked
from ._estimator import NonparametricResult, estimate


@functools.cache
def _program() -> Callable[..., Array]:
    """For one model at a time: under `vmap`, all would wait for a slower solver that one of them needs."""
    return compiled(_apply, compiler_options=quick_options())


def _apply(function: Callable[[Any], Array], model: Any) -> Vector:
    return jnp.ravel(jnp.asarray(function(model)))


@on_host
def bootstrap(
    result: NonparametricResult,
    function: Callable[[Any], Array],
    replications: int = 100,
    block: int = 200,
    key: Array = 0,
    *,
    progress: bool | None = None,
) -> BootstrapResult:
    """Errors for function(model), such as a price, with one row per element of its value.

    Blocks of consecutive transitions are redrawn, so no false jump appears where two blocks meet.
    The function must work under `jit`, as every price does.
    """
    if not isinstance(result, NonparametricResult):
        raise InputError("This takes the result of jd.nonparametric.fit. For a parametric fit use result.delta.")
    require_count("replications", replications, 2, 10**6)
    require_count("block", block, 1)
    data = result._data
    if block > len(data) // 2:
        raise InputError(f"block = {block} is more than half of the {len(data)} transitions. Use shorter blocks.")
    starts = np.asarray(
        jax.random.randint(as_key(key), (replications, -(-len(data) // block)), 0, len(data) - block + 1)
    )
    models, reasons = [result.model], []
    for row in tracked(list(starts), "Resampling", progress):
        taken = (row[:, None] + np.arange(block)).ravel()[: len(data)]
        resampled = dataclasses.replace(data, x=data.x[taken], x0=data.x0[taken], dt=data.dt[taken])
        try:
            models.append(estimate(result._recipe, resampled, resampled.x)[0])
        except DataError as error:
            reasons.append(str(error))
    function = watched(function, result.model)
    arrays = [jax.tree.map(np.asarray, model) for model in models]
    values = np.stack([_program()(function, model) for model in tracked(arrays, "Evaluating", progress)])
    draws = pd.DataFrame(values[1:]).replace([np.inf, -np.inf], np.nan).dropna()
    failed, reason = replications - len(draws), (reasons or ["The function gave no finite value."])[0]
    if len(draws) < 2:
        raise InputError(f"{failed} of {replications} replications failed. The first: {reason}")
    problems = [JaxdensWarning(f"{failed} of {replications} replications are left out. The first: {reason}")] * bool(
        failed
    )
    announce(problems)
    return BootstrapResult(
        pd.Series(values[0], name="estimate"), draws, failed, tuple(map(str, problems)), "Moving-block bootstrap"
    )
