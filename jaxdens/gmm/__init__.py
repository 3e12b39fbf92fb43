"""The generalised method of moments, with or without conditioning on barriers."""

from ._estimator import fit, fit_many
from ._result import GMMResult, difference_test

__all__ = ["GMMResult", "difference_test", "fit", "fit_many"]
