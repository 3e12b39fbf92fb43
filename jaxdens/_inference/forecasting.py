"""Forecasts: quantiles of the fitted transition law, all from one solve of the forward equation."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._dynamics.generator import Generator
from .._dynamics.refinement import trusted
from .._dynamics.simulation import require_inside
from .._errors import DataError, require_count
from .._fit.intervals import critical_value
from .._fit.states import state_names
from .._io.arguments import checked_covariates, checked_steps, first_time
from .._io.steps import in_unit
from .._models.base import Diffusion, OnHost
from .._models.signatures import is_general, is_hidden, is_vector, uses
from .._numerics.arrays import on_host
from .._numerics.chain import Chain, extrapolate, propagator
from .._numerics.mesh import STENCIL, stencil
from .._transitions.distribution import quantile
from .general_forecasts import general_quantiles
from .hidden_paths import hidden_quantiles
from .series import labelled, observed, single_series

_TOLERANCE = 1e-6  # in the normal score of a quantile
_MESHES = ((192, 16), (768, 64))  # cells, and time steps to the first horizon


@on_host
def forecast(
    result: Any,
    steps: int = 12,
    level: float = 0.95,
    *,
    x0: Any = None,
    dt: float | None = None,
    conditioned: bool = True,
    t0: float | None = None,
    covariates: Any = None,
    states: bool = False,
) -> pd.DataFrame:
    """The `median`, `lower` and `upper` of the process at each of the next steps, indexed by time ahead.

    It starts from the last observation, at the data's usual spacing, unless `x0` and `dt` are given.
    The interval takes the parameters as known. For a fit with barriers, each row is conditioned on
    staying between them until then, unless `conditioned=False`.

    For a vector state each has a column for each coordinate. `t0` is the time of x0, by default that of the last
    observation. `covariates` has a row for the start of each step, and so begins with the one at x0.

    With a hidden state it forecasts the observations, or else the `states`, from the state's filtered law or from a
    state `x0`. If `observe` takes covariates they need one more row, for the end of the last step.
    """
    require_count("steps", steps, 1, 10**6)
    critical_value(level)
    hidden = is_hidden(getattr(result, "model", None))
    if x0 is None:
        last = single_series(result).x[-1]
        x0 = None if hidden else last
    dt = (
        single_series(result).period if dt is None else in_unit(dt, getattr(getattr(result, "_data", None), "unit", ""))
    )
    if x0 is not None:
        require_inside(result.model, x0, "x0")
    dt = checked_steps(dt)
    probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    horizons, names = pd.Index(dt * np.arange(1.0, steps + 1), name="horizon"), ["median", "lower", "upper"]
    if covariates is None and uses(result.model, "z") and steps == 1:
        covariates = single_series(result).covariates[-1:]  # type: ignore[index]
    covariates = checked_covariates(result.model, covariates)
    if is_general(result.model):
        z = np.zeros(steps + 1)
        if covariates is not None:
            ends = hidden and not states and uses(result.model, "z", ("observe",))
            z = _future(covariates, observed(result).covariates, steps, ends)
        t0 = single_series(result).t[-1] if t0 is None and uses(result.model, "t") else first_time(t0)  # type: ignore[index]
        if x0 is not None and np.ndim(x0) != is_vector(result.model):
            raise DataError(f"x0 is one state, not shape {np.shape(x0)}. Forecast from each in turn.")
        given = probabilities, None if x0 is None else np.array(x0, float, ndmin=1), float(dt), float(t0)
        if hidden:
            values, errors = hidden_quantiles(result, *given, z, states)
        else:
            values, errors = general_quantiles(result.model, *given, z[:-1])  # type: ignore[arg-type]
        columns = state_names(result) if hidden and states else observed(result).columns
        table = labelled(dict(zip(names, values.swapaxes(0, 1))), columns, horizons)
        table.attrs["error"] = float(np.max(errors / np.maximum(np.ptp(values, axis=1, keepdims=True), 1e-300)))
        return table
    within = getattr(result, "within", None) if conditioned else None
    if within and not within[0] < x0 < within[1]:
        raise DataError(f"x0 = {x0:g} is not between the fit's barriers {within}. Move it, or pass conditioned=False.")
    return pd.DataFrame(quantiles_ahead(result.model, probabilities, x0, dt, steps, within), horizons, names)


def _future(covariates: Any, fitted: Any, steps: int, ends: bool) -> np.ndarray:
    """With a row for the end of the last step. As for `simulate` it may always be given, and `ends` requires it."""
    if np.shape(covariates) not in ((wanted := (steps + ends, *fitted.shape[1:])), (steps + 1, *wanted[1:])):
        raise DataError(
            f"The covariates have shape {np.shape(covariates)}, but {steps} step(s) need {wanted}: a row for the start "
            f"of each, beginning with the one at x0{', and one for the end of the last' * ends}."
        )
    return np.asarray(covariates, float)[np.minimum(np.arange(steps + 1), len(covariates) - 1)]


@on_host
def quantiles_ahead(
    model: Diffusion, probabilities: np.ndarray, x0: float, dt: float, steps: int, within: Any = None
) -> np.ndarray:
    """A row for each of dt, 2 dt, and so on. Those that no shared mesh resolves are solved for one by one."""
    x0, dt = float(x0), float(dt)
    lower, upper = (np.float64(barrier) if np.isfinite(barrier) else None for barrier in within or (np.inf, np.inf))
    generator = Generator(OnHost(model), np.array([x0]), dt * steps, lower=lower, upper=upper, shortest=dt)
    values = errors = np.full((steps, len(probabilities)), np.inf)
    for cells, substeps in _MESHES:
        chain = generator.chain(cells, np.zeros(1))
        found = [
            _invert(chain, masses, ndtri(probabilities))
            for masses in islice(_distributions(chain, dt, substeps), steps)
        ]
        u, error = np.stack(found, axis=1)
        error += generator.cut_off(chain.mesh)
        values, errors = np.where(error < errors, generator.state(u), values), np.fmin(error, errors)
        if (errors < _TOLERANCE).all():
            return values
    if within:
        return np.asarray(trusted((values, errors), 1e-3))
    step, column = np.nonzero(errors >= _TOLERANCE)
    values[step, column] = quantile(model, probabilities[column], x0, dt * (step + 1))
    return values


def _distributions(chain: Chain, dt: float, substeps: int) -> Iterator[np.ndarray]:
    """The nodes' probabilities after each step from coordinate zero. Smoother ones take fewer sub-steps."""
    masses, taken = chain.indicator(0.0)[0] * 1.0, 0
    advance: dict[int, Any] = {}
    while True:
        count = -(-substeps // (taken := taken + 1))
        advance[count] = advance.get(count) or propagator(chain, dt / count)
        for _ in range(count):
            masses = advance[count](masses)
        if not chain.alive.all():  # given survival
            masses = masses * chain.alive / np.bincount(chain.layout.level, masses * chain.alive)[chain.layout.level]
        yield masses


def _invert(chain: Chain, masses: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The coordinates that have these normal scores, and the estimated errors in the scores."""
    levels = np.split(masses, chain.layout.coarse[1:, 0])
    below = chain.on_mesh(np.concatenate([np.cumsum(level) for level in levels]) - masses * (1 - chain.left))
    below, error = extrapolate(below)
    error += abs(levels[-1].sum() - 1)
    usable = (below > 1e-12) & (below < 1 - 1e-12)
    normal, nodes = ndtri(below[usable]), chain.mesh.nodes[1:-1][usable]
    if len(nodes) < STENCIL:
        return np.full((2, len(scores)), np.inf)
    (index, weights), (inner, rough) = stencil(normal, scores), stencil(normal, scores, STENCIL - 2)
    u, near = np.sum(nodes[index] * weights, axis=-1), normal[index]
    slope = (near[:, -1] - near[:, 0]) / (nodes[index[:, -1]] - nodes[index[:, 0]])
    miss = abs(u - np.sum(nodes[inner] * rough, axis=-1)) * slope
    miss += error[usable][index[:, STENCIL // 2]] * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2)
    spanned = (near[:, 0] < scores) & (scores < near[:, -1]) & (np.diff(near) > 0).all(axis=-1)
    return np.array([u, np.where(spanned, miss, np.inf)])
