"""The statistics on which a fit is tried, from the quickest to the finest."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.observations import Transitions
from .._densities.auto import Auto
from .._densities.base import Method
from .._densities.conditioned import Bridge, Killed, Survival
from .._densities.expansion import Expansion, is_separable
from .._densities.kolmogorov import Kolmogorov
from .._dynamics.window import COARSE, FINE
from .._likelihood.compression import USUAL, Compressed, compress
from .._likelihood.kernels import Direct, Kernel, OnPairs
from .._likelihood.objective import Distributed, Likelihood
from .._likelihood.routing import Routed
from .._likelihood.sharding import Sharded
from .._likelihood.statistics import Statistics, of_compressed, of_pairs, of_series, of_stored_grid
from .._models.parameters import Parameters
from .inputs import Data

NEWTON_LIMIT = 24  # free parameters
_WORTH_COMPRESSING = 2048
_FINEST = (60, 16)  # with the pairs kept whole, two blocks


class Level(NamedTuple):
    likelihood: Likelihood
    name: Callable[[int], str | None] | None  # the observation behind a row, if any; None if no row is one


def levels(parameters: Parameters, data: Data, method: Method, within: Any, compression: bool) -> Iterator[Level]:
    """Each is made only if the one before did not serve."""
    method = Expansion() if isinstance(method, Auto) else method
    domain, kernel = parameters.model.domain, _kernel(parameters, method)
    if isinstance(data, Compressed):
        if isinstance(kernel, OnPairs) and len(data._grids) == 1:
            yield Level([of_compressed(method, data)], None)
        if isinstance(kernel, Direct):
            yield _stored(kernel, data, USUAL, "transition {}".format)
    elif isinstance(data, Transitions) and compression and within is None and is_separable(method):
        if isinstance(kernel, OnPairs):
            steps = data.dt if data.dt.strides[0] else data.dt[0]
            yield Level([of_series(method, domain, data.x, data.x0, steps)], None)
        if len(data) > _WORTH_COMPRESSING:
            yield _stored(kernel, compress(data, domain=domain), _FINEST, data.name)
    yield finest_level(parameters, data, method, within)


def finest_level(parameters: Parameters, data: Data, method: Method, within: Any, compression: bool = True) -> Level:
    routed, method = (True, Expansion()) if isinstance(method, Auto) else (False, method)
    kernel = _kernel(parameters, method)
    if isinstance(data, Sharded):
        return Level([Distributed(Direct(method), data)], lambda _: None)
    if isinstance(data, Compressed):
        return _stored(kernel, data, _FINEST, "transition {}".format)
    kernels, survival = [kernel], []
    if within is not None:
        kernels = (
            [Direct(Killed(method, *within))] if isinstance(method, Kolmogorov) else [kernel, Direct(Bridge(*within))]
        )
        # The survival probabilities of consecutive steps cancel, leaving one for each whole series.
        first, horizon = data.x0[list(data.starts)], np.add.reduceat(data.dt, data.starts)
        survival = [of_pairs(Direct(Survival(*within)), first, first, horizon, -1.0)]
    parts: list[Any] = [of_pairs(each, data.x, data.x0, data.dt) for each in kernels]
    if routed:
        parts[0] = Routed(kernel, np.array([data.x, data.x0, data.dt]), compression)
    return Level(parts + survival, lambda row: data.name(row) if row < len(data) else None)


def with_more_nodes(likelihood: Likelihood) -> Likelihood | None:
    """The same rows on finer windows, if there are any."""
    first, *rest = likelihood
    if isinstance(first, Statistics) and isinstance(first.kernel, OnPairs):
        return [first._replace(kernel=dataclasses.replace(first.kernel, resolution=FINE)), *rest]
    return None


def _kernel(parameters: Parameters, method: Method) -> Kernel:
    return OnPairs(method, COARSE) if is_separable(method) and parameters.free.sum() <= NEWTON_LIMIT else Direct(method)


def _stored(kernel: Kernel, data: Compressed, shape: tuple[int, int], name: Callable[[int], str]) -> Level:
    positions = data._whole[3]
    return Level(
        [of_stored_grid(kernel, data, shape)], lambda row: name(int(positions[row])) if row < len(positions) else None
    )
