"""Data that ship with the package."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["fed_funds", "henry_hub", "yields"]


def fed_funds() -> _pd.Series:
    """The monthly effective Federal funds rate from July 1954, in decimals.

    Source: Board of Governors of the Federal Reserve System, release H.15, through FRED. Public domain.
    """
    return _table("FEDFUNDS.csv")["FEDFUNDS"].rename("fed_funds") / 100


def yields() -> _pd.DataFrame:
    """Monthly averages of US Treasury constant-maturity yields from September 1981, in decimals.

    The columns are the maturities: m3 and m6 in months, and y1, y2, y3, y5, y7 and y10 in years.
    Source: Board of Governors of the Federal Reserve System, release H.15. Public domain.
    """
    return _table("h15_yields_monthly.csv") / 100


def henry_hub() -> _pd.Series:
    """The daily spot price of natural gas at the Henry Hub from January 1997, in dollars per million Btu.

    Source: US Energy Information Administration. Public domain.
    """
    return _table("henry_hub_daily.csv")["price"].rename("henry_hub")


def _table(name: str) -> _pd.DataFrame:
    with (_resources.files("jaxdens") / "_data" / name).open() as file:
        return _pd.read_csv(file, index_col=0, parse_dates=True).rename_axis("date")
