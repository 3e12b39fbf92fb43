"""The data, the hidden state and forecasts, through time."""

import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import InputError, require_count
from .._fit.series import predictive_of, single_series, trusted_values
from .._fit.states import state_names
from .._fit.states import states as states_table
from .._io.dates_ahead import dates_ahead
from .._io.observations import Transitions
from .._models.coordinates import coefficients_at
from .._models.signatures import has_impulse, has_jumps, is_hidden, require_seen, uses
from .._numerics.arrays import on_host
from .._predictive.base import Ahead
from .._predictive.laws import Asked
from ._axes import ACCENT, DATA, LINE, axes, coordinates_of, data_of, labelled, parts_of, time_axes, times_of

_SHOWN = 0.25  # the least probability of a jump that gets a dot


def states(result: Any, ax: Any = None, *, coordinate: Any = None) -> Any:
    """The smoothed hidden state with its 95% band, over the filtered one."""
    data, chosen = data_of(result), coordinates_of(state_names(result), coordinate)
    return draw_states(data, states_table(result, 0.95), chosen, ax)


def draw_states(data: Transitions, table: pd.DataFrame, chosen: list[tuple[int, str, str]], ax: Any) -> Any:
    ax, values = time_axes(ax, "Hidden state", data.index, chosen), np.full((len(data.index), table.shape[1]), np.nan)
    values[data.given_rows] = table
    values = values.reshape(len(values), 2, 4, -1)
    for (k, _, colour), part in itertools.product(chosen, parts_of(data)):
        part = part[np.isfinite(values[part, 0, 0, k])]
        times, (filtered, (mean, _, *band)) = times_of(data.index)[part], np.moveaxis(values[part, :, :, k], 0, -1)
        shown = [
            ax.plot(times, filtered[0], color=DATA, linewidth=0.5)[0],
            ax.plot(times, mean, color=colour, linewidth=0.9)[0],
            ax.fill_between(times, *band, color=colour, alpha=0.2, linewidth=0),
        ]
    if len(chosen) == 1:
        ax.legend(shown, ["filtered", "smoothed", "95% band"], frameon=False)
    return ax


def series(result: Any, ax: Any = None, *, coordinate: Any = None) -> Any:
    """The data, with any barriers, and a dot on each move whose probability of a jump is over a quarter."""
    data = data_of(result)
    ax = time_axes(ax, "Series", data.index, chosen := coordinates_of(data.columns, coordinate))
    for (k, _, colour), part in itertools.product(chosen, parts_of(data)):
        values = data.coordinate(k).values[part]
        ax.plot(
            times_of(data.index)[part][np.isfinite(values)], values[np.isfinite(values)], color=colour, linewidth=0.8
        )
    if has_jumps(result.model) and getattr(result, "converged", True):
        _mark_jumps(result, [k for k, *_ in chosen], ax)
    for barrier in filter(np.isfinite, getattr(result, "within", None) or ()):
        ax.axhline(barrier, color=ACCENT, linestyle="--")
    return ax


def _mark_jumps(result: Any, chosen: list[int], ax: Any) -> None:
    data, chances = data_of(result), result.jumps().to_numpy()
    ends = np.concatenate([part[1:] for part in parts_of(data)])
    ends = ends[data.given_rows[ends]] if is_hidden(result.model) else ends
    rows = np.flatnonzero(chances > _SHOWN)
    rows = rows[np.argsort(chances[rows])]
    for k in chosen:
        style = {"c": chances[rows], "cmap": "Oranges", "vmin": 0, "vmax": 1, "s": 7, "linewidths": 0, "zorder": 3}
        dots = ax.scatter(times_of(data.index)[ends[rows]], data.coordinate(k).values[ends[rows]], **style)
    ax.figure.colorbar(dots, ax=ax, label="probability of a jump", pad=0.02, aspect=30)


@on_host
def phase(result: Any, ax: Any = None, *, coordinates: tuple[Any, Any] = (0, 1)) -> Any:
    """One coordinate against another. A model of two states, with no time or covariates, adds its drift's flow."""
    data, model = data_of(result), result.model
    require_seen(model, "A phase plane", "Use plot.states.")
    if len(data.columns) < 2:
        raise InputError(f"A phase plane needs two coordinates, and {type(model).__name__} has one. Use plot.series.")
    (i, across, _), (j, up, _) = (coordinates_of(data.columns, coordinate)[0] for coordinate in coordinates)
    ax, values = axes(ax, "Phase plane", across, up), data.values
    for part in parts_of(data):
        ax.plot(*values[part][:, [i, j]].T, color=LINE, linewidth=0.7, marker="." * (len(data) < 100), label="data")
    if len(data.columns) == 2 and not (uses(model, "t") or uses(model, "z")):
        lines = [np.linspace(values[:, k].min(), values[:, k].max(), 30) for k in (i, j)]
        grid = np.stack(np.meshgrid(*lines), axis=-1)[..., [i, j]]
        flow = np.array(jax.vmap(lambda x: coefficients_at(model, x, 0.0, 0.0)[0])(grid.reshape(-1, 2))).reshape(
            grid.shape
        )
        ax.streamplot(
            *lines, flow[..., i], flow[..., j], color=DATA, linewidth=0.5, density=0.8, arrowsize=0.8, zorder=1
        )
        ax.set_title("Phase plane, with the flow of the fitted drift")
    return ax


def forecast(result: Any, ax: Any = None, steps: int = 24, *, coordinate: Any = None, dates: bool = True) -> Any:
    """A fan of the 50% and 95% intervals after the last observations. Any covariates stay at their last values.

    Dated data are drawn by date, unless `dates=False`, and others by the time from the last observation.
    """
    require_count("steps", steps, 1, 10**6)
    return draw_fans(result, fans_of(result, steps), coordinate, ax, dates)


def fans_of(result: Any, steps: int) -> np.ndarray:
    """Step × probability × coordinate."""
    data, probabilities = single_series(result), np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    if has_impulse(result.model):
        raise InputError("To hold the covariates would repeat the last impulse. Give them to jd.forecast instead.")
    t0, z = (np.float64(0) if a is None else a[-1] for a in (data.t, data.covariates))
    x0 = None if is_hidden(result.model) else np.atleast_1d(data.x[-1])
    ahead = Ahead(x0, data.period, t0, np.repeat([z], steps + 1, axis=0))
    return trusted_values(predictive_of(result).forecast(Asked(probabilities), ahead))


def draw_fans(result: Any, fans: np.ndarray, coordinate: Any, ax: Any, dates: bool = True) -> Any:
    data, steps = single_series(result), len(fans)
    chosen, title = (
        coordinates_of(data.columns, coordinate),
        "Forecast" + ", with the covariates held" * uses(result.model, "z"),
    )
    if dates and isinstance(data.index, pd.DatetimeIndex):
        before, ahead = data.index[-2 * steps - 1 :], data.index[-1:].append(dates_ahead(data, data.period, steps))
        ax, before, ahead = time_axes(ax, title, data.index, chosen), times_of(before), times_of(ahead)
    else:
        ax = axes(ax, title, "time from the last observation", chosen[0][1] * (len(chosen) == 1))
        ax.locator_params(axis="x", nbins=6)
        before, ahead = np.r_[-np.cumsum(data.dt[::-1][: 2 * steps])[::-1], 0], data.period * np.arange(steps + 1)
    for k, _, colour in chosen:
        values = data.coordinate(k).values[-2 * steps - 1 :]
        fan = np.vstack([np.full(5, np.nan if is_hidden(result.model) else values[-1]), fans[..., k]]).T
        ax.plot(before, values, color=DATA, label="data")
        ax.fill_between(ahead, fan[0], fan[4], color=colour, alpha=0.18, linewidth=0, label="95%")
        ax.fill_between(ahead, fan[1], fan[3], color=colour, alpha=0.3, linewidth=0, label="50%")
        ax.plot(ahead, fan[2], color=colour, label="median")
    ax.legend(frameon=False)
    return labelled(ax, chosen)
