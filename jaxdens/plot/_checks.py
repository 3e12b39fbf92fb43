"""Residuals, and how far other methods move the estimates."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inference import checks
from .._inference.method_comparison import MethodComparison
from ._axes import ACCENT, COLOURS, DATA, LINE, axes, coordinates_of, data_of, labelled

MOST_RESIDUALS = 6000  # beyond which a plot looks no different, and only takes longer


def residuals(result: Any, ax: Any = None, *, coordinate: Any = None) -> Any:
    """A normal quantile plot of the last 6,000 residuals."""
    scores = checks.residuals(result, last=MOST_RESIDUALS)["normal"].to_numpy()
    return draw_quantiles(scores, coordinates_of(data_of(result).columns, coordinate), ax)


def draw_quantiles(scores: np.ndarray, chosen: list[tuple[int, str, str]], ax: Any) -> Any:
    from scipy.special import ndtri

    ax = axes(ax, "Residuals against the normal", "normal quantile", "residual")
    for k, _, colour in chosen:
        ranked = np.sort(pd.DataFrame(scores)[k].dropna())
        ax.plot(ndtri((np.arange(len(ranked)) + 0.5) / len(ranked)), ranked, ".", color=colour, markersize=3)
    ax.axline((0, 0), slope=1, color=ACCENT if len(chosen) == 1 else DATA, linewidth=1)
    return labelled(ax, chosen)


def draw_autocorrelations(uniform: pd.Series, suffix: str, ax: Any) -> Any:
    ax, lags = (
        axes(ax, f"Dependence of residuals{suffix}", "lag", "autocorrelation"),
        np.arange(1, min(20, len(uniform) // 3) + 1),
    )
    for shift, colour, name, values in ((-0.2, LINE, "level", uniform), (0.2, ACCENT, "size", (uniform - 0.5) ** 2)):
        ax.bar(lags + shift, [values.reset_index(drop=True).autocorr(k) for k in lags], 0.4, color=colour, label=name)
    ax.axhspan(*np.array([-1.96, 1.96]) / len(uniform) ** 0.5, color=DATA, alpha=0.25, linewidth=0, label="95% if none")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def shifts(comparison: Any, ax: Any = None) -> Any:
    """From `compare_methods`: how far each method moves each estimate, beside the result's own 95% interval."""
    if not isinstance(comparison, MethodComparison):
        raise InputError("plot.shifts draws a comparison of methods. Pass it jd.compare_methods(result).")
    (own, *others), table = comparison.fits, comparison.shifts
    ax = axes(ax, f"Estimates against those by {own}", "shift, in standard errors", "")
    places, height = np.arange(len(table)), 0.8 / len(others)
    ax.axvspan(-1.96, 1.96, color=DATA, alpha=0.15, linewidth=0, label="95% interval")
    for k, (name, colour) in enumerate(zip(others, itertools.cycle(COLOURS))):
        label = name + " (not converged)" * (not comparison.fits[name].converged)
        ax.barh(places - 0.4 + (k + 0.5) * height, table[name], 0.9 * height, color=colour, label=label)
    ax.axvline(0, color="black", linewidth=0.5)
    ax.set_yticks(places, table.index, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.legend(frameon=False)
    return ax
