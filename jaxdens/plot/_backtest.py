"""A backtest's value at risk against what came."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._inference.backtest_result import Backtest
from ._axes import ACCENT, DATA, LINE, coordinates_of, time_axes, times_of


def backtest(result: Backtest, ax: Any = None, *, coordinate: Any = None, centred: bool = True) -> Any:
    """The values with their quantile and shortfall, and a dot on each exceedance. Windows that failed are shaded.

    All are drawn less the forecast's mean, unless `centred=False`. A vector's first coordinate is the default.
    """
    if not isinstance(result, Backtest):
        raise InputError(f"plot.backtest draws the result of jd.backtest, not {type(result).__name__}.")
    ((k, name, _),) = coordinates_of(result._columns, coordinate or 0)
    part, times = lambda name: result._part(name)[:, k], times_of(result._index)
    values, quantile, shortfall = (
        part(a) - (part("mean") if centred else 0) for a in ("observed", "quantile", "shortfall")
    )
    hits, share = part("pit") < result.probability, f"{100 * result.probability:g}%"
    title = f"{hits.sum()} of {np.isfinite(part('pit')).sum()} values below the {share} quantile"
    ax = time_axes(ax, title, result._index, [(k, name + " less its forecast mean" * centred, LINE)])
    ax.plot(times, values, color=DATA, linewidth=0.5, label="value")
    ax.plot(times, quantile, color=LINE, linewidth=1, label="quantile")
    ax.plot(times, shortfall, color=LINE, linewidth=0.7, linestyle=":", label="shortfall")
    ax.plot(times[hits], values[hits], "o", color=ACCENT, markersize=3, label="exceedance")
    if (lost := np.isnan(quantile)).any():
        style = {"color": ACCENT, "alpha": 0.12, "linewidth": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(times, 0, 1, where=lost | np.r_[False, lost[:-1]], label="no forecast", **style)
    ax.legend(frameon=False, ncols=2, fontsize="small")
    return ax
