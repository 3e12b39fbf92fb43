"""The moving-block bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._dynamics.simulation import as_key
from .._errors import DataError, InputError, JaxdensWarning, announce, require_count
from .._inference.resampling import BootstrapResult
from .._models.freshness import compiled, watched
from .._numerics.arrays import Array, on_host
from .._progress import tracked
from ._estimator import NonparametricResult, estimate

_GROUP = 17  # six groups hold the estimate and the paper's 100 replications


@compiled
def _apply(function: Callable[[Any], Array], models: Any) -> Array:
    return eqx.filter_vmap(lambda model: jnp.ravel(jnp.asarray(function(model))))(models)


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
    The function must work under `jit` and `vmap`, as every price does.
    """
    if not isinstance(result, NonparametricResult):
        raise InputError("This takes the result of jd.nonparametric.fit. For a parametric fit use result.delta.")
    require_count("replications", replications, 2)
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
    padded = models + models[:1] * (-len(models) % _GROUP)
    groups = [jax.tree.map(lambda *a: np.stack(a), *padded[i : i + _GROUP]) for i in range(0, len(padded), _GROUP)]
    values = np.concatenate([np.asarray(_apply(function, g)) for g in tracked(groups, "Evaluating", progress)])[
        : len(models)
    ]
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
