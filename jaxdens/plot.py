"""Figures, through Matplotlib. Needs the `plot` extra.

Each function of one panel takes a result and an optional `ax`, and returns the axes.
"""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._data.observations import Transitions
from ._dynamics.stationary import stationary as _stationary
from ._errors import InputError, ModelError, require_count
from ._inference import checks
from ._inference.forecasting import quantiles_ahead
from ._inference.page import write_page
from ._inference.series import single_series
from ._models.base import OnHost
from ._numerics.arrays import on_host

try:
    from matplotlib.figure import Figure
except ImportError:
    raise ImportError("Plots and reports need Matplotlib. Install jaxdens[plot].") from None

__all__ = ["diffusion", "drift", "drifts", "forecast", "overview", "report", "residuals", "series", "stationary"]
_LINE, _DATA, _ACCENT = "#1f5fa8", "#7a7a7a", "#c8501e"
_MOST_RESIDUALS = 6000


def _axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _data(result: Any) -> Transitions:
    if not isinstance(getattr(result, "_data", None), Transitions):
        raise InputError("A plot needs the result of one fit to a series itself, not to compressed or sharded data.")
    return result._data


def _levels(result: Any) -> np.ndarray:
    values = _data(result).values
    return np.linspace(values.min(), values.max(), 200)


def _times(data: Transitions) -> pd.Index:
    if isinstance(data.index, pd.TimedeltaIndex):
        return data.index.total_seconds()
    if data.index.dtype == object:  # several series, whose times are of different kinds
        return pd.RangeIndex(len(data.index))
    return data.index.tz_localize(None) if isinstance(data.index, pd.DatetimeIndex) else data.index


def series(result: Any, ax: Any = None) -> Any:
    """The data, with any barriers."""
    data = _data(result)
    ax = _axes(
        ax, "Series", {"M": "", "m": "seconds", "f": data.index.name}.get(data.index.dtype.kind, "observation"), "x"
    )
    for part in np.split(np.arange(len(data.index)), np.add(data.starts, range(len(data.starts)))[1:]):
        ax.plot(_times(data)[part], data.values[part], color=_LINE, linewidth=0.8)
    for barrier in filter(np.isfinite, getattr(result, "within", None) or ()):
        ax.axhline(barrier, color=_ACCENT, linestyle="--")
    return ax


def _band(result: Any, part: str, x: np.ndarray) -> pd.DataFrame:
    if hasattr(result, "delta"):
        return result._bands(x)[part == "diffusion"]
    if part == "diffusion":
        return np.sqrt(result.band(x))
    return result.drift_band(x)


def _curve(result: Any, part: str, ax: Any) -> Any:
    x, data = _levels(result), _data(result)
    band = _band(result, part, x)
    ax.plot(x, band["estimate"], color=_LINE, label="fitted")
    if band["lower"].notna().any():
        ax.fill_between(x, band["lower"], band["upper"], color=_LINE, alpha=0.18, linewidth=0, label="95% band")
    groups = np.array_split(np.argsort(data.x0), int(np.clip(len(data) // 30, 1, 20)))
    change = data.x - data.x0
    crude = [
        change[g].sum() / data.dt[g].sum() if part == "drift" else np.sqrt(np.mean(change[g] ** 2 / data.dt[g]))
        for g in groups
    ]
    ax.plot([data.x0[g].mean() for g in groups], crude, "o", color=_DATA, markersize=3.5, label="binned data")
    ax.legend(frameon=False)
    return ax


def drift(result: Any, ax: Any = None) -> Any:
    """μ with a pointwise band, against binned mean changes."""
    ax = _axes(ax, "Drift", "x", "μ(x)")
    ax.axhline(0, color="black", linewidth=0.5)
    return _curve(result, "drift", ax)


def diffusion(result: Any, ax: Any = None) -> Any:
    """σ with a pointwise band, against the binned size of changes."""
    return _curve(result, "diffusion", _axes(ax, "Diffusion", "x", "σ(x)"))


@on_host
def drifts(results: Mapping[str, Any], ax: Any = None) -> Any:
    """The drifts of several fits by name, such as those conditioned on different barriers."""
    ax = _axes(ax, "Estimated drifts", "x", "μ(x)")
    ax.axhline(0, color="black", linewidth=0.5)
    lines = [ax.plot(_levels(r), OnHost(r.model).sample(_levels(r))[0])[0] for r in results.values()]
    labels = [f"{name}{'' if getattr(r, 'converged', True) else ' (not converged)'}" for name, r in results.items()]
    for text in ax.legend(lines, labels, frameon=False).get_texts():
        text.set_parse_math(False)
    return ax


def stationary(result: Any, ax: Any = None) -> Any:
    """The model's stationary density, if it has one, against the histogram."""
    ax, x = _axes(ax, "Stationary density", "x", "density"), _levels(result)
    heights = ax.hist(_data(result).values, 30, density=True, color=_DATA, alpha=0.4, label="data")[0]
    if hasattr(result, "bandwidth"):
        ax.plot(x, result.density(x), color=_LINE, label="kernel estimate")
    else:
        try:
            ax.plot(x, _stationary(result.model).density(x), color=_LINE, label="model")
            ax.set_ylim(0, min(ax.get_ylim()[1], 3 * heights.max()))
        except ModelError:
            ax.set_title("Histogram (the model has no stationary law)")
    ax.legend(frameon=False)
    return ax


def _quantiles(scores: np.ndarray, ax: Any) -> Any:
    from scipy.special import ndtri

    ax = _axes(ax, "Residuals against the normal", "normal quantile", "residual")
    ax.plot(ndtri((np.arange(len(scores)) + 0.5) / len(scores)), np.sort(scores), ".", color=_LINE, markersize=3)
    ax.axline((0, 0), slope=1, color=_ACCENT, linewidth=1)
    return ax


def _autocorrelations(uniform: pd.Series, ax: Any) -> Any:
    ax, lags = (
        _axes(ax, "Dependence of residuals", "lag", "autocorrelation"),
        np.arange(1, min(20, len(uniform) // 3) + 1),
    )
    for shift, colour, name, values in ((-0.2, _LINE, "level", uniform), (0.2, _ACCENT, "size", (uniform - 0.5) ** 2)):
        ax.bar(lags + shift, [values.reset_index(drop=True).autocorr(k) for k in lags], 0.4, color=colour, label=name)
    ax.axhspan(
        *np.array([-1.96, 1.96]) / len(uniform) ** 0.5, color=_DATA, alpha=0.25, linewidth=0, label="95% if none"
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def residuals(result: Any, ax: Any = None) -> Any:
    """A normal quantile plot of the last 6,000 residuals."""
    return _quantiles(checks.residuals(result, last=_MOST_RESIDUALS)["normal"].to_numpy(), ax)


def forecast(result: Any, ax: Any = None, steps: int = 24) -> Any:
    """A fan of the 50% and 95% intervals after the last observations."""
    data = single_series(result)
    require_count("steps", steps, 1)
    ax = _axes(ax, "Forecast", "time from the last observation", "x")
    ax.plot(
        np.r_[-np.cumsum(data.dt[::-1][: 2 * steps])[::-1], 0], data.values[-2 * steps - 1 :], color=_DATA, label="data"
    )
    probabilities, within = np.array([0.025, 0.25, 0.5, 0.75, 0.975]), getattr(result, "within", None)
    fan = quantiles_ahead(result.model, probabilities, data.x[-1], data.period, steps, within)
    ahead, fan = data.period * np.arange(steps + 1), np.vstack([np.full(5, data.x[-1]), fan]).T
    ax.fill_between(ahead, fan[0], fan[4], color=_LINE, alpha=0.18, linewidth=0, label="95%")
    ax.fill_between(ahead, fan[1], fan[3], color=_LINE, alpha=0.3, linewidth=0, label="50%")
    ax.plot(ahead, fan[2], color=_LINE, label="median")
    ax.legend(frameon=False)
    return ax


def _panels(result: Any) -> tuple[dict[str, Callable[[Any], Any]], list[str]]:
    """What can be drawn for this result, and remarks on it."""
    data = _data(result)
    shown: list[Any] = [series, stationary, drift, diffusion]
    panels: dict[str, Callable[[Any], Any]] = {f.__name__: functools.partial(f, result) for f in shown}
    if not getattr(result, "converged", True):
        return panels, ["Residuals and forecasts are shown only for converged fits."]
    table, remarks = checks.residuals(result, last=_MOST_RESIDUALS), []
    panels["residuals"] = lambda ax: _quantiles(table["normal"].to_numpy(), ax)
    panels["dependence"] = lambda ax: _autocorrelations(table["uniform"], ax)
    if len(data.starts) == 1:
        panels["forecast"] = lambda ax: forecast(result, ax)
    if len(table) < len(data):
        remarks.append(f"Residuals are those of the last {len(table)} transitions.")
    try:
        remarks.append(str(checks.smooth_test(table["uniform"].to_numpy())) + " A small p rejects the model.")
    except InputError as error:
        remarks.append(str(error))
    return panels, remarks


def overview(result: Any) -> Figure:
    """All the panels that apply to a result, in one figure."""
    import matplotlib.pyplot as plt

    panels = _panels(result)[0]
    rows = -(-len(panels) // 2)
    figure = plt.figure(figsize=(11, 3.4 * rows), layout="constrained")
    for k, draw in enumerate(panels.values()):
        draw(figure.add_subplot(rows, 2, k + 1))
    return figure


def report(result: Any, path: str | os.PathLike[str]) -> None:
    """Write one self-contained HTML page with the summary, its warnings and every panel."""
    panels, remarks = _panels(result)
    figures = {}
    for name, draw in panels.items():
        figures[name] = Figure(figsize=(5.6, 3.6), layout="constrained")
        draw(figures[name].add_subplot())
    title = "Nonparametric diffusion" if hasattr(result, "bandwidth") else f"{type(result.model).__name__} fit"
    write_page(path, title, result.summary(), result.warnings, remarks, figures)
