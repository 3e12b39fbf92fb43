"""The density-matching estimator of Aït-Sahalia (1996), and Stanton's kernel regressions."""

from ._estimator import NonparametricResult, fit
from ._kernels import density, select_bandwidth
from ._resampling import bootstrap
from ._stanton import stanton

__all__ = ["NonparametricResult", "bootstrap", "density", "fit", "select_bandwidth", "stanton"]
