"""The papers' series and the reference values, read without the library's own reader."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdens as jd

ROOT = Path(__file__).parent.parent
VARIANCE_MODELS = ("AFF", "CEV1", "CEV2", "CEV4", "GEN1", "GEN2", "GEN4")


class NoData(SystemExit):
    pass


@functools.cache
def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def data_file(name):
    if "JAXDENS_DATA" not in os.environ:
        raise NoData("Set JAXDENS_DATA to the folder that holds the papers' data: see docs/replication.md.")
    return Path(os.environ["JAXDENS_DATA"]) / name


def _column(name):
    return pd.read_csv(data_file(name), index_col=0, parse_dates=True, na_values=".").iloc[:, 0]


def series(name):
    """A series and its dt."""
    if name == "fed_funds_full":
        return jd.datasets.fed_funds(), 1 / 12
    if name == "henry_hub":
        return np.log(jd.datasets.henry_hub()), 1 / 252
    if name == "fed_funds":
        return _column("FEDFUNDS.csv")["1963":"1998"] / 100, 1 / 12
    if name == "eurodollar":
        return pd.read_csv(data_file("eurodollar_7day.csv"))["rate"].to_numpy(), 1 / 252
    if name == "spx_vix":
        table = pd.read_csv(data_file("spx_vix.csv"), index_col=0, parse_dates=True)
        return pd.DataFrame({"log_price": np.log(table["spx"]), "variance": (table["vix"] / 100) ** 2}), 1 / 252
    if name == "oil":
        return np.log(pd.read_csv(data_file("ss_oil.csv"), index_col=0, parse_dates=True)), 5 / 265
    if name == "lynx_hare":
        return pd.read_csv(data_file("lynx_hare.csv"), index_col=0)[["hare", "lynx"]], 1.0
    if name in ("polio", "nile"):
        return pd.read_csv(data_file(f"{name}.csv")).iloc[:, -1].to_numpy(float) / (100 if name == "nile" else 1), 1.0
    if name == "tbill":
        return _column("DTB3.csv") / 100, 1 / 252
    start = {"vxo": "1988-07-01", "vxo_crash": "1986-01-01"}[name]
    return (_column("VXOCLS.csv")[start:"2000-01-10"].dropna() / 100) ** 2, 1 / 252


def method_named(name):
    return {"euler": jd.Euler(), "exact": jd.Exact()}.get(name) or jd.Expansion(int(name[-1]), name[:-1])
