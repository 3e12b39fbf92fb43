"""Closed-form likelihoods for discretely sampled diffusions, in JAX."""

import importlib as _importlib
import typing as _typing

from ._densities.euler import Euler
from ._densities.exact import Exact
from ._densities.expansion import Expansion, coefficients, log_density
from ._estimation.fit import fit
from ._likelihood.compression import compress
from ._likelihood.total import log_likelihood
from ._models.base import *
from ._models.domains import *
from ._models.rates import *
from ._models.variance import *
from ._models.assets import *
from ._models.sciences import *
from ._errors import *
from . import datasets
from ._densities.kolmogorov import Kolmogorov
from ._densities.taylor import TaylorExpansion
from ._densities.hermite import Hermite
from ._densities.baselines import *
from ._densities.distribution import cdf, quantile
from ._densities.simulation import simulate
from ._densities.stationary import stationary
from ._densities.moments import *
from . import pricing, nonparametric, conditional, gmm
from ._estimation.batch import fit_many
from ._estimation.comparison import compare
from ._estimation.inference import *
from ._estimation.resampling import bootstrap
from ._estimation.checks import *
