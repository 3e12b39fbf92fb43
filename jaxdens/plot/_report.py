"""All the panels that suit a result, as one figure or one page."""

import functools
import os
from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from .._errors import InputError
from .._fit.states import state_names
from .._fit.units import has_own_units
from .._inference import checks
from .._inference.backtest_result import Backtest
from .._inference.page import write_page
from .._models.signatures import has_impulse, is_general, is_hidden
from ._axes import LINE, coordinates_of, data_of
from ._backtest import backtest
from ._checks import MOST_RESIDUALS, draw_autocorrelations, draw_quantiles
from ._coefficients import diffusion, drift, stationary
from ._panels import predictive_check, units
from ._paths import draw_fans, draw_states, fans_of, phase, series


def _panels(result: Any) -> tuple[dict[str, Callable[[Any], Any]], list[str]]:
    """What can be drawn for this result, and remarks on it."""
    panels: dict[str, Callable[[Any], Any]]
    if isinstance(result, Backtest):
        each = {k: f" {k + 1}" * bool(result._columns) for k, *_ in coordinates_of(result._columns, None)}
        panels = {f"backtest{suffix}": functools.partial(backtest, result, coordinate=k) for k, suffix in each.items()}
        scores, chosen = ndtri(result._part("pit")), coordinates_of(result._columns, None)
        return {**panels, "transforms": functools.partial(draw_quantiles, scores, chosen)}, []
    data = data_of(result)
    chosen = coordinates_of(data.columns, None)
    each = {k: f" {k + 1}" * (len(chosen) > 1) for k, *_ in chosen}
    panels = {f"series{suffix}": functools.partial(series, result, coordinate=k) for k, suffix in each.items()}
    own = has_own_units(result)
    shown: list[Any] = [phase] * (len(chosen) > 1) if is_general(result.model) else [stationary, drift, diffusion]
    panels |= {f.__name__: functools.partial(f, result) for f in shown if not (is_hidden(result.model) or own)}
    if not getattr(result, "converged", True):
        return panels, ["Residuals and forecasts are shown only for converged fits."]
    if (own or data.units is not None) and hasattr(result, "predictions") and not result.within:
        for k, suffix in each.items():
            panels[f"predictive check{suffix}"] = functools.partial(predictive_check, result, coordinate=k)
            panels[f"units{suffix}"] = functools.partial(units, result, coordinate=k)
    if is_hidden(result.model) and not own:
        table, hidden = result.states(), coordinates_of(state_names(result), None)
        for k, name, _ in hidden:
            if pd.DataFrame(table["filtered"]["std"]).iloc[:, k].max() > 0:  # or it is seen exactly
                panels[f"state {k + 1}"] = functools.partial(draw_states, data, table, [(k, name, LINE)])
    table, remarks = checks.residuals(result, last=MOST_RESIDUALS), []
    panels["residuals"] = functools.partial(draw_quantiles, table["normal"].to_numpy(), chosen)
    for (k, name, _), (_, uniform) in zip(chosen, pd.DataFrame(table["uniform"]).items()):
        if uniform.count() > 5:
            panels[f"dependence{each[k]}"] = functools.partial(
                draw_autocorrelations, uniform.dropna(), f" of {name}" * bool(each[k])
            )
    if len(data.starts) == 1 and not has_impulse(result.model):  # to hold the covariates would repeat the last dose
        fans = fans_of(result, 24)
        panels |= {f"forecast{suffix}": functools.partial(draw_fans, result, fans, k) for k, suffix in each.items()}
    if len(table) < len(data):
        remarks.append(f"Residuals are those of the last {len(table)} transitions.")
    try:
        remarks.append(
            str(checks.smooth_test(table["uniform"].to_numpy(), gaps=is_hidden(result.model)))
            + " A small p rejects the model."
        )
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
    if isinstance(result, Backtest):
        title = f"{result._model} backtest"
    else:
        title = "Nonparametric diffusion" if hasattr(result, "bandwidth") else f"{type(result.model).__name__} fit"
    write_page(path, title, result.summary(), result.warnings, remarks, figures)
