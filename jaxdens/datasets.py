"""Data that ship with the package."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["fed_funds", "yields"]


def fed_funds() -> _pd.Series:
    """The monthly effective Federal funds rate from July 1954, in decimals.

    Source: Board of Governors of the Federal Reserve System, release H.15, through FRED. Public domain.
    """
    return _percentages("FEDFUNDS.csv")["FEDFUNDS"].rename("fed_funds")


def yields() -> _pd.DataFrame:
    """Monthly averages of US Treasury constant-maturity yields from September 1981, in decimals.

    The columns are the maturities: m3 and m6 in months, and y1, y2, y3, y5, y7 and y10 in years.
    Source: Board of Governors of the Federal Reserve System, release H.15. Public domain.
    """
    return _percentages("h15_yields_monthly.csv")


def _percentages(name: str) -> _pd.DataFrame:
    with (_resources.files("jaxdens") / "_data" / name).open() as file:
        return _pd.read_csv(file, index_col=0, parse_dates=True).rename_axis("date") / 100
