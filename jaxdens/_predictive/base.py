"""The interface of a predictive law."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._models.base import Diffusion
from .._models.coordinates import Moves
from .._numerics.arrays import Array
from .laws import Answers, Asked


class Ahead(NamedTuple):
    """The steps to forecast."""

    x0: Float[np.ndarray, " d"] | None  # None for a hidden state's filtered law
    dt: float
    t0: float
    z: Float[np.ndarray, "steps+1 ..."]  # at the start of each, and at the end of the last


class Origins(NamedTuple):
    """Rows of one series, from each of which the value so many rows later is to be predicted."""

    data: Any  # its `Transitions`
    rows: Int[np.ndarray, " origin"]
    horizon: int
    paths: int  # for each, where the law has to be simulated
    seed: int  # with which the first row's draws are made; each later row's is one more

    @property
    def targets(self) -> Float[np.ndarray, "origin column"]:
        return self.data.values.reshape(len(self.data) + 1, -1)[self.rows + self.horizon]

    @property
    def steps(self) -> Moves:
        """By origin and step."""
        return self.data.moves._replace(dt=self.data.dt).take(self.rows[:, None] + np.arange(self.horizon))

    @property
    def spans(self) -> Moves:
        """From each origin to its target, as one move."""
        steps = self.steps
        return Moves(steps.x[:, -1], steps.x0[:, 0], steps.dt.sum(axis=1), steps.t0[:, 0], steps.z[:, 0])


Estimated = tuple[np.ndarray, np.ndarray | None]
"""Values, and their estimated errors. Those are None where any that matters has made a value NaN."""


@dataclasses.dataclass(frozen=True)
class AbstractPredictive:
    """`cdf` and `quantile` are pure, and for one coordinate that is seen. The others run on the host.

    A kind of law has those that `predictive_for` and its callers ask of it.
    """

    model: Diffusion

    def cdf(self, moves: Moves) -> Float[Array, " rows"]:
        raise NotImplementedError

    def quantile(self, probability: Float[Array, " rows"], starts: Moves) -> Float[Array, " rows"]:
        raise NotImplementedError

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        """Of the `taken` transitions, by column, each given those before it."""
        raise NotImplementedError

    def forecast(self, asked: Asked, ahead: Ahead) -> Answers:
        """By step, of each column's own law."""
        raise NotImplementedError

    def predict(self, asked: Asked, origins: Origins) -> tuple[Answers, Float[np.ndarray, "origin 2"]]:
        """The same by origin, given the rows up to it. Also the log-density of its whole target, and its error."""
        raise NotImplementedError
