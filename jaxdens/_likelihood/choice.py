"""The one place that chooses a likelihood."""

from typing import Any

import numpy as np

from .._models.base import Diffusion
from .._models.coordinates import Moves, ScalarMoves, Stacked
from .._models.observation import Readings
from .._models.signatures import has_impulse, is_by_unit
from .._transitions.base import Method
from .anchored import Anchored
from .barriers import conditioned
from .base import AbstractLikelihood
from .compression import Compressed
from .pairs import Pairs
from .panel import Panel
from .scalar import OfCompressed, OfSharded, Scalar
from .sharding import Sharded


def likelihood_for(
    model: Diffusion,
    data: ScalarMoves | Moves | Readings | Stacked | Compressed | Sharded,
    method: Method,
    family: Any = None,
    within: tuple[float, float] | None = None,
    compression: bool = True,
) -> AbstractLikelihood:
    """`family` is the `Parameters` of a search, or a model with NaN for its free values. The choice suits them all."""
    family = model if family is None else family
    match data:
        case Stacked():
            return Panel.of(model, family, data, method)
        case Readings() if is_by_unit(model, int(data.first.sum())):
            return Panel.of(model, family, data, method)
        case Readings():
            return Anchored.of(model, family, data, method)
        case Moves() if has_impulse(model):
            return Panel.of(model, family, Stacked(data, np.arange(len(data.x)) == 0), method)
        case Moves():
            return Pairs.of(model, family, data, method, compression)
        case Compressed():
            return OfCompressed.of(model, data, method)
        case Sharded():
            return OfSharded(data, method)
    return conditioned(data, method, within) if within else Scalar(data, method, compression)
