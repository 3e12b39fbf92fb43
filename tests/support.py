"""Reference values and the papers' data."""

import functools
import json
import os
from pathlib import Path

import jax.numpy as jnp
import pandas as pd
import pytest

import jaxdens as jd

ROOT = Path(__file__).parent.parent


@functools.cache
def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def data_file(name):
    if "JAXDENS_DATA" not in os.environ:
        pytest.skip("set JAXDENS_DATA to the folder that holds the papers' data")
    return Path(os.environ["JAXDENS_DATA"]) / name


def _column(name):
    return pd.read_csv(data_file(name), index_col=0, parse_dates=True, na_values=".").iloc[:, 0]


def series(name):
    """One of the papers' series, read without the library's own reader, and its dt."""
    if name == "fed_funds_full":
        return jd.datasets.fed_funds(), 1 / 12
    if name == "fed_funds":
        return _column("FEDFUNDS.csv")["1963":"1998"] / 100, 1 / 12
    if name == "eurodollar":
        return pd.read_csv(data_file("eurodollar_7day.csv"))["rate"].to_numpy(), 1 / 252
    if name == "tbill":
        return _column("DTB3.csv") / 100, 1 / 252
    start = {"vxo": "1988-07-01", "vxo_crash": "1986-01-01"}[name]
    return (_column("VXOCLS.csv")[start:"2000-01-10"].dropna() / 100) ** 2, 1 / 252


def model_from(mu, sigma, on=jd.REAL):
    """A model with no parameters, written as a user's own class."""

    class Own(jd.Diffusion):
        domain = on

        def drift(self, x):
            return mu(x)

        def diffusion(self, x):
            return sigma(x)

    return Own()


def reference_model(case):
    names = dict(case["params"], sqrt=jnp.sqrt, exp=jnp.exp)
    mu, sigma = (eval(f"lambda x: {case[part]}", names) for part in ("drift", "diffusion"))
    return model_from(mu, sigma, jd.REAL if case["domain"] == "real" else jd.POSITIVE)


def method_named(name):
    plain = {"euler": jd.Euler(), "exact": jd.Exact()}
    return plain.get(name) or jd.Expansion(int(name[-1]), name[:-1])
