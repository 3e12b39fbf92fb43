"""Fits of Heston's model to the S&P 500 and the VIX, against its exact law, at three spacings.

    python benchmarks/vectors.py

A distance is the largest among the parameters, in standard errors: one Newton step on the exact likelihood.
"""

import warnings

import numpy as np
import pandas as pd
from heston import heston_log_density
from sources import series

import jaxdens as jd


def exact(parameters, values, dt):
    return sum(heston_log_density(jd.Heston(*parameters), x, x0, dt) for x, x0 in zip(values[1:], values[:-1]))


def row(days):
    values, dt = series("spx_vix")[0].to_numpy()[::days], days / 252
    with warnings.catch_warnings(action="ignore"):
        ours, euler = (jd.fit(jd.Heston, values, dt, method) for method in (jd.Auto(), jd.Euler()))
    centre, root = ours.params.to_numpy(), np.linalg.cholesky(ours.covariance)
    value = exact(centre, values, dt)
    optimum = centre + root @ [(exact(centre + 1e-3 * axis, values, dt) - value) / 1e-3 for axis in root.T]
    return {
        "days": days,
        "error": ours.log_likelihood - value,
        "estimated": ours.truncation_error,
        "distance": ((ours.params - optimum) / ours.std_errors).abs().max(),
        "Euler's distance": ((euler.params - optimum) / ours.std_errors).abs().max(),
    }


if __name__ == "__main__":
    print(pd.DataFrame(map(row, (1, 5, 21))).to_string(index=False, float_format="{:.2g}".format))
