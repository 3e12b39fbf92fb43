"""Figures, through Matplotlib. Needs the `plot` extra.

Each function of one panel takes a result and an optional `ax`, and returns the axes. For a vector state,
`coordinate` picks one by name or position; without it all are drawn together.
"""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError("Plots and reports need Matplotlib. Install jaxdens[plot].") from None

from ._backtest import backtest
from ._checks import residuals, shifts
from ._coefficients import diffusion, drift, drifts, stationary
from ._panels import predictive_check, units
from ._paths import forecast, phase, series, states
from ._report import overview, report

__all__ = [
    "backtest",
    "diffusion",
    "drift",
    "drifts",
    "forecast",
    "overview",
    "phase",
    "predictive_check",
    "report",
    "residuals",
    "series",
    "shifts",
    "states",
    "stationary",
    "units",
]
