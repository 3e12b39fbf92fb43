"""The checks of a panel: its units one by one, and its spread against that of simulated panels."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, require_count
from .._fit.simulated import finite_rows
from .._fit.units import likeliest_draws, number_of, panel_data, unit_curves, unit_rows
from .._io.clocks import label
from .._io.observations import Transitions
from ._axes import ACCENT, DATA, LINE, axes, coordinates_of

_SHOWN = 12  # units, unless others are asked for
_PARTS = 16  # of each step, on which a curve is drawn
_PERCENTILES = (10, 50, 90)
_IN_A_BIN = 10  # readings, without which those percentiles mean little


def _since_start(data: Transitions) -> np.ndarray:
    elapsed = np.cumsum(np.insert(data.dt, data.starts, 0))
    return elapsed - elapsed[data.first_rows].repeat(data.sizes)


def _column(data: Transitions, coordinate: Any) -> tuple[int, str, str]:
    """Its position and name, and the label of the time axis."""
    k, name, _ = coordinates_of(data.columns, coordinate)[0]
    return k, name if data.columns else "", f"{data.unit if data.unit.endswith('s') else 'time'} since the first row"


def units(result: Any, ax: Any = None, *, units: Any = None, coordinate: Any = None) -> Any:
    """A grid of units: each one's readings, its own curve and the median unit's, as in `result.predictions`.

    `units` lists their labels, and by default is the first twelve. The grid takes the place of `ax`, and its axes are
    returned. Of several columns it draws the first, or the `coordinate`.
    """
    data = panel_data(result)
    chosen = range(min(_SHOWN, len(data.starts))) if units is None else [number_of(result, u) for u in np.ravel(units)]
    if not len(chosen):
        raise InputError("The list of units is empty. Name some, or leave it out.")
    (k, name, across), (blocks, kept, visibility), draws = (
        _column(data, coordinate),
        unit_rows(result),
        likeliest_draws(result),
    )
    grid, since = _grid(ax, len(chosen)), _since_start(data)
    owners, values = np.arange(len(data.starts)).repeat(data.sizes), data.readings.y[:, k]
    for block in (
        block.take(np.isin(block.numbers, chosen)) for block in blocks if np.isin(block.numbers, chosen).any()
    ):
        (steps, own), (_, usual) = (unit_curves(result, visibility, block, each, _PARTS) for each in (draws, 0 * draws))
        for i, number in enumerate(block.numbers):
            own_ax, rows = grid[list(chosen).index(number)], slice(_PARTS - 1, _PARTS * block.real[i].sum())
            first: int = kept[owners[kept] == number][0]
            times: np.ndarray = since[first] + np.r_[0, steps[i, rows][1:].cumsum()]
            own_ax.plot(times, usual[i, rows, k], "--", color=DATA, linewidth=0.8, label="population")
            own_ax.plot(times, own[i, rows, k], color=LINE, linewidth=1, label="individual")
            own_ax.plot(since[owners == number], values[owners == number], ".", color=ACCENT, markersize=4)
            own_ax.set_title(label(data.units[number]), fontsize="small", pad=2, parse_math=False)  # type: ignore[index]
    grid[0].legend(frameon=False, fontsize="xx-small", handlelength=1.2)
    grid[0].set_ylabel(name, fontsize="small")
    grid[-1].set_xlabel(across, fontsize="x-small")
    return grid


def _grid(ax: Any, count: int) -> list[Any]:
    columns = math.ceil(math.sqrt(count))
    rows = -(-count // columns)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(2.2 * columns + 1, 1.8 * rows + 1), layout="constrained")[1]
    figure, cells = ax.figure, ax.get_subplotspec().subgridspec(rows, columns)
    ax.remove()
    grid: list[Any] = []
    for k in range(count):
        grid.append(own := figure.add_subplot(cells[k], sharey=grid[0] if grid else None))
        own.spines[["top", "right"]].set_visible(False)
        own.locator_params(nbins=3)
        own.tick_params(labelsize="x-small", labelleft=k % columns == 0)
    return grid


def predictive_check(
    result: Any, ax: Any = None, *, coordinate: Any = None, replications: int = 200, bins: int = 10, key: Any = 0
) -> Any:
    """The visual predictive check: the readings' 10th, 50th and 90th percentiles against the time since a unit's start.

    Each has the band that holds it in 95% of the panels of `result.simulate`. A line that leaves its band shows a fault
    in the model. There are at most so many `bins` of time, with about equal numbers of readings.
    """
    require_count("replications", replications, 20)
    require_count("bins", bins, 1)
    data = panel_data(result)
    k, name, across = _column(data, coordinate)
    seen = np.isfinite(data.readings.y[:, k])
    times, values = _since_start(data)[seen], data.readings.y[seen, k]
    simulated = finite_rows(result, key, replications)[:, seen, k]
    places = pd.Series(times.round(9)).rank(pct=True).to_numpy()  # readings at one time stay together
    codes = np.ceil(places * min(bins, max(len(times) // _IN_A_BIN, 1)))
    groups = [codes == code for code in np.unique(codes)]
    middles = [np.median(times[group]) for group in groups]
    own = np.array([np.percentile(values[group], _PERCENTILES) for group in groups]).T
    others = np.array([np.percentile(simulated[:, group], _PERCENTILES, axis=1) for group in groups])
    ax = axes(ax, "Visual predictive check", across, name)
    ax.plot(times, values, ".", color=DATA, markersize=2, alpha=0.5, rasterized=True)
    for line, low, high, level in zip(own, *np.percentile(others, (2.5, 97.5), axis=2).swapaxes(1, 2), _PERCENTILES):
        colour, middle = (ACCENT, True) if level == 50 else (LINE, False)
        band = ax.fill_between(middles, low, high, color=colour, alpha=0.22, linewidth=0)
        (drawn,) = ax.plot(middles, line, "-" if middle else "--", color=colour, marker=".")
    ax.legend([drawn, band], ["percentiles of the data", "95% of simulated panels"], frameon=False)
    return ax
