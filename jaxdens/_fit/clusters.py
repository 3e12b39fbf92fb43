"""Errors that allow any dependence within the units of a panel."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._likelihood.panel import Panel
from .._models.signatures import is_hidden
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu

CLUSTER = "cluster"
FEW_CLUSTERS = 30  # below which the errors are known to be too small (Cameron and Miller 2015)


def require_clusters(data: Any) -> None:
    if len(getattr(data, "starts", ())) < 2:
        raise InputError('covariance="cluster" sums scores by unit. Fit a long table with by= (--by), or a list of series.')


def panel_of(result: Any, parameters: Any) -> Panel:
    """The likelihood of a fit's data, unit by unit, for these of its parameters."""
    if "_record" in vars(type(result.model)):  # loaded without its code, and says so
        result.model.drift(0.0)
    parameters.layout.require_current()
    data = result._data.readings if is_hidden(result.model) else result._data.stacked
    return Panel.of(result.model, parameters, data, result._requested)


@on_host
def clustered(result: Any) -> np.ndarray:
    require_clusters(result._data)
    usual = result._covariances["hessian"]
    with on_cpu():
        scores = panel_of(result, result._parameters).settled(result._parameters)[1].record.score
    moves = np.where(np.diag(usual) > 0, scores, 0) @ np.nan_to_num(usual)
    return np.where(np.isnan(usual), np.nan, moves.T @ moves)
