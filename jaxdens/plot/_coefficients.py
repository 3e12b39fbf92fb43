"""The drift, the diffusion and the stationary law, against the level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.stationary import stationary as _stationary
from .._errors import ModelError
from .._models.base import OnHost
from .._models.signatures import require_plain
from .._numerics.arrays import on_host
from ._axes import DATA, LINE, axes, data_of


def _levels(result: Any) -> np.ndarray:
    require_plain(result.model, "A plot against the level", "Use series, phase, residuals or forecast.")
    values = data_of(result).values
    return np.linspace(values.min(), values.max(), 200)


def _band(result: Any, part: str, x: np.ndarray) -> pd.DataFrame:
    if hasattr(result, "delta"):
        return result._bands(x)[part == "diffusion"]
    if part == "diffusion":
        return np.sqrt(result.band(x))
    return result.drift_band(x)


def _curve(result: Any, part: str, ax: Any) -> Any:
    x, data = _levels(result), data_of(result)
    band = _band(result, part, x)
    ax.plot(x, band["estimate"], color=LINE, label="fitted")
    if band["lower"].notna().any():
        ax.fill_between(x, band["lower"], band["upper"], color=LINE, alpha=0.18, linewidth=0, label="95% band")
    groups = np.array_split(np.argsort(data.x0), int(np.clip(len(data) // 30, 1, 20)))
    change = data.x - data.x0
    crude = [
        change[g].sum() / data.dt[g].sum() if part == "drift" else np.sqrt(np.mean(change[g] ** 2 / data.dt[g]))
        for g in groups
    ]
    ax.plot([data.x0[g].mean() for g in groups], crude, "o", color=DATA, markersize=3.5, label="binned data")
    ax.legend(frameon=False)
    return ax


def drift(result: Any, ax: Any = None) -> Any:
    """μ with a pointwise band, against binned mean changes."""
    ax = axes(ax, "Drift", "x", "μ(x)")
    ax.axhline(0, color="black", linewidth=0.5)
    return _curve(result, "drift", ax)


def diffusion(result: Any, ax: Any = None) -> Any:
    """σ with a pointwise band, against the binned size of changes."""
    return _curve(result, "diffusion", axes(ax, "Diffusion", "x", "σ(x)"))


@on_host
def drifts(results: Mapping[str, Any], ax: Any = None) -> Any:
    """The drifts of several fits by name, such as those conditioned on different barriers."""
    ax = axes(ax, "Estimated drifts", "x", "μ(x)")
    ax.axhline(0, color="black", linewidth=0.5)
    lines = [ax.plot(_levels(r), OnHost(r.model).sample(_levels(r))[0])[0] for r in results.values()]
    labels = [f"{name}{'' if getattr(r, 'converged', True) else ' (not converged)'}" for name, r in results.items()]
    for text in ax.legend(lines, labels, frameon=False).get_texts():
        text.set_parse_math(False)
    return ax


def stationary(result: Any, ax: Any = None) -> Any:
    """The model's stationary density, if it has one, against the histogram."""
    x, ax = _levels(result), axes(ax, "Stationary density", "x", "density")
    heights = ax.hist(data_of(result).values, 30, density=True, color=DATA, alpha=0.4, label="data")[0]
    if hasattr(result, "bandwidth"):
        ax.plot(x, result.density(x), color=LINE, label="kernel estimate")
    else:
        try:
            ax.plot(x, _stationary(result.model).density(x), color=LINE, label="model")
            ax.set_ylim(0, min(ax.get_ylim()[1], 3 * heights.max()))
        except ModelError:
            ax.set_title("Histogram (the model has no stationary law)")
    ax.legend(frameon=False)
    return ax
