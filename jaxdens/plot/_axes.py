"""What every panel shares: its axes, its colours, and the data that it draws."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D

from .._errors import InputError, require_choice
from .._io.observations import Transitions

LINE, DATA, ACCENT = "#1f5fa8", "#7a7a7a", "#c8501e"
COLOURS = (LINE, ACCENT, "#2e8b57", "#7b4ea3", "#b08900", "#1c1c1c")


def axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def data_of(result: Any) -> Transitions:
    if not isinstance(getattr(result, "_data", None), Transitions):
        raise InputError("A plot needs the result of one fit to a series itself, not to compressed or sharded data.")
    return result._data


def coordinates_of(columns: tuple[str, ...], coordinate: Any) -> list[tuple[int, str, str]]:
    """The position, name and colour of each that is to be drawn."""
    names = [name.replace("$", r"\$") for name in columns] or ["x"]
    if coordinate is None:
        return [(k, name, COLOURS[k % len(COLOURS)]) for k, name in enumerate(names)]
    require_choice("coordinate", coordinate, (*columns, *range(len(names))))
    k = columns.index(coordinate) if isinstance(coordinate, str) else coordinate
    return [(k, names[k], LINE)]


def labelled(ax: Any, chosen: list[tuple[int, str, str]]) -> Any:
    if len(chosen) > 1:
        ax.legend(
            [Line2D([], [], color=colour) for *_, colour in chosen], [name for _, name, _ in chosen], frameon=False
        )
    return ax


def times_of(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    if index.dtype == object:  # several series, whose times are of different kinds
        return pd.RangeIndex(len(index))
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def parts_of(data: Transitions) -> list[np.ndarray]:
    """The observations of each series."""
    return np.split(np.arange(len(data.index)), data.first_rows[1:])


def time_axes(ax: Any, title: str, index: pd.Index, chosen: list[tuple[int, str, str]]) -> Any:
    across = {"M": "", "m": "seconds", "f": index.name}.get(index.dtype.kind, "observation")
    ax = labelled(axes(ax, title, across, chosen[0][1] * (len(chosen) == 1)), chosen)
    if index.dtype.kind == "M":
        ax.xaxis.update_units(times_of(index))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax
