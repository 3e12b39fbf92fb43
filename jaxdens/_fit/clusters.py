"""Errors that allow any dependence within the units of a panel."""

from typing import Any

import numpy as np

from .._errors import InputError
from .scores import influences
from .units import marginals_of

CLUSTER = "cluster"
FEW_CLUSTERS = 30  # below which the errors are known to be too small (Cameron and Miller 2015)


def require_clusters(data: Any) -> None:
    if len(getattr(data, "starts", ())) < 2:
        raise InputError(
            'covariance="cluster" sums the scores by unit. Fit a long table with by= (--by), or a list of series.'
        )


def clustered(result: Any) -> np.ndarray:
    require_clusters(result._data)
    usual = result._covariances["hessian"]
    moves = influences(result, marginals_of(result)[1].score[:, result._parameters.free])
    return np.where(np.isnan(usual), np.nan, moves.T @ moves)
