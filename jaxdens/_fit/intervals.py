"""Intervals from an estimate and its standard error."""

import statistics

import numpy as np
import pandas as pd

from .._errors import InputError, require_choice
from .._models.bounds import Bounds
from .._numerics.arrays import Vector


def critical_value(level: float) -> float:
    if not 0.5 <= level < 1:
        raise InputError(f"level is the coverage, such as 0.95, and must be in [0.5, 1), not {level}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def interval_table(value: Vector, error: Vector, level: float, index: pd.Index | None = None) -> pd.DataFrame:
    margin = critical_value(level) * error
    return pd.DataFrame(
        {"estimate": value, "std_error": error, "lower": value - margin, "upper": value + margin}, index
    )


def log_interval_table(value: Vector, error: Vector, level: float, index: pd.Index | None = None) -> pd.DataFrame:
    """For a positive quantity: symmetric in its logarithm."""
    factor = np.exp(critical_value(level) * error / value)
    return interval_table(value, error, level, index).assign(lower=value / factor, upper=value * factor)


@np.errstate(all="ignore")  # infinite bounds
def parameter_intervals(value: pd.Series, error: pd.Series, bounds: Bounds, level: float, kind: str) -> pd.DataFrame:
    require_choice("kind", kind, ("normal", "bounded", "transformed"))
    centre, margin = value.to_numpy(), np.outer([-1, 1], critical_value(level) * error)
    ends = np.clip(centre + margin, bounds.lower, bounds.upper) if kind == "bounded" else centre + margin
    if kind == "transformed":
        ends = bounds.inside(bounds.outside(centre) + margin / bounds.derivatives(centre)[0])
    return pd.DataFrame(ends.T, value.index, ["lower", "upper"])
