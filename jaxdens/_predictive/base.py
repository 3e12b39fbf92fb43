"""The interface of a predictive law."""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._models.base import Diffusion
from .._models.coordinates import Moves
from .._numerics.arrays import Array


class Ahead(NamedTuple):
    """The steps to forecast."""

    x0: Float[np.ndarray, " d"] | None  # None for a hidden state's filtered law
    dt: float
    t0: float
    z: Float[np.ndarray, "steps+1 ..."]  # at the start of each, and at the end of the last


Estimated = tuple[np.ndarray, np.ndarray | None]
"""Values, and their estimated errors. Those are None where any that matters has made a value NaN."""


@dataclasses.dataclass(frozen=True)
class AbstractPredictive(abc.ABC):
    """`cdf` and `quantile` are pure, and for one coordinate that is seen. The others run on the host."""

    model: Diffusion

    def cdf(self, moves: Moves) -> Float[Array, " rows"]:
        raise NotImplementedError

    def quantile(self, probability: Float[Array, " rows"], starts: Moves) -> Float[Array, " rows"]:
        raise NotImplementedError

    @abc.abstractmethod
    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        """Of the `taken` transitions, by column, each given those before it."""

    @abc.abstractmethod
    def forecast(self, probabilities: Float[np.ndarray, " probability"], ahead: Ahead) -> Estimated:
        """Quantiles, by step, probability and column."""
