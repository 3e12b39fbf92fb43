"""A series as the transitions that a pure function takes, for a model with a vector state, time or covariates."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._dynamics.arguments import checked_covariates, checked_steps, first_time, require_rows, start_times
from .._errors import DataError
from .._models.coordinates import Moves
from .._models.signatures import is_vector, name_of
from .._numerics.arrays import concrete, floats, is_traced
from .needs import needs_of
from .observations import DROPPED, is_bare, transitions
from .states import mismatch
from .steps import require_step_shape


def moves_of(model: Any, series: Any, dt: Any, time: Any, t0: Any, covariates: Any, dropping: bool = True) -> Moves:
    """A labelled series is read as `fit` reads it, but unless `dropping` a missing value makes the moves NaN."""
    bare = is_bare(series)
    known = concrete(series) if bare else None
    if not bare or known is not None and (dt is None or time is not None or dropping and np.isnan(known).any()):
        if is_traced((dt, t0, covariates)):
            raise DataError(
                "With a traced dt, t0 or covariates, the series must be a plain array with no missing values. "
                "Pass np.asarray(series), in order of time."
            )
        data = transitions(series, dt, time, needs_of([model], t0, covariates))
        if not dropping and any(DROPPED in note for note in data.notes):
            data = dataclasses.replace(data, x=data.x * np.nan)
        single = getattr(series, "dtype", None) == np.dtype("float32")
        return Moves(*floats(*(np.asarray(a, np.float32 if single else float) for a in data.moves)))
    if dt is None or time is not None:
        raise DataError("A traced series has no times, so give dt alone: for example dt=1/252 for daily data.")
    (series,), vector = floats(series), is_vector(model)
    if series.ndim != 1 + vector or len(series) < 2:
        raise DataError(
            f"A series of {name_of(model)} has shape {f'(n, {len(model.domain)})' if vector else '(n,)'}, with n of at "
            f"least 2, not {series.shape}. Use vmap for many."
        )
    if vector and series.shape[1] != len(model.domain):
        raise mismatch(model, tuple(f"x{k + 1}" for k in range(series.shape[1])))
    require_step_shape(np.shape(dt), count := len(series))
    require_rows(covariates := checked_covariates(model, covariates), count)
    dt, t0 = checked_steps(dt), first_time(t0)
    series, steps, _, z = floats(series, dt, t0, np.zeros(count, np.float32) if covariates is None else covariates)
    # A long sum of steps keeps its digits on the host.
    clock = (t0, steps) if is_traced((t0, dt)) else (np.asarray(t0, float), np.asarray(dt, float))
    t, series = jax.numpy.asarray(start_times(clock[0], clock[1], count - 1), series.dtype), series.reshape(count, -1)
    return Moves(series[1:], series[:-1], steps, t, z[:-1])
