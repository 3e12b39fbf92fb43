"""The transitions of a long series that comes in consecutive chunks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .arguments import in_years
from .clocks import in_order, label
from .observations import Transitions, transitions
from .table import Remarks
from .timed import Timed, timed


def chunk_transitions(chunks: Iterator[Any], dt: Any, time: Any) -> Iterator[Transitions]:
    """Transitions of each chunk, with the one that joins it to the last value observed before it."""
    held, held_steps = Timed(None, np.empty(0), Remarks()), np.empty(0)
    for number, chunk in enumerate(chunks):
        part, steps = chunk if isinstance(chunk, tuple) else (chunk, dt)
        if steps is None:
            raise DataError("Chunks need dt, since no one chunk shows the clock. Pass dt, or yield (values, dt).")
        try:
            if np.ndim(steps := in_years(steps)):
                steps = np.concatenate([held_steps, steps])
            series = _joined(held, timed(part, time), sort=not np.ndim(steps))
            seen = np.flatnonzero(~np.isnan(series.values))
            if len(seen) > 1:
                yield transitions(series, steps)
        except DataError as error:
            raise DataError(f"Chunk {number}, with {len(held.values)} value(s) carried before it: {error}") from None
        last = seen[-1] if len(seen) else 0
        times = None if series.times is None else series.times[last:].copy(deep=True)
        held = Timed(times, series.values[last:].copy(), Remarks())
        held_steps = np.broadcast_to(steps, max(len(series.values) - 1, 0))[last:].copy()


def _joined(held: Timed, part: Timed, sort: bool) -> Timed:
    times: pd.Index | None = part.times
    values = part.values
    if times is not None and sort:
        times, order = in_order(times)
        values = values if order is None else values[order]
    if not len(held.values):
        return Timed(times, values, part.remarks)
    if not len(values):
        return held
    if times is None or held.times is None or times.dtype.kind != held.times.dtype.kind:
        # A run of row numbers can pass for years in one chunk alone.
        return Timed(None, np.concatenate([held.values, values]), part.remarks)
    if not times[0] > held.times[-1]:
        raise DataError(
            f"It starts at {label(times[0])}, but the one before ends at {label(held.times[-1])}. Reorder them."
        )
    return Timed(held.times.append(times), np.concatenate([held.values, values]), part.remarks)
