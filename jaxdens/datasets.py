"""Data that ship with the package."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["fed_funds"]


def fed_funds() -> _pd.Series:
    """The monthly effective Federal funds rate from July 1954, in decimals.

    Source: Board of Governors of the Federal Reserve System, release H.15, through FRED. Public domain.
    """
    with (_resources.files("jaxdens") / "_data" / "FEDFUNDS.csv").open() as file:
        table = _pd.read_csv(file, index_col=0, parse_dates=True)
    return (table["FEDFUNDS"] / 100).rename("fed_funds").rename_axis("date")
