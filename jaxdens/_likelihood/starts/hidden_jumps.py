"""Starting values for the jumps of a hidden state, from the moves that stand out among their neighbours."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ..._dynamics.visibility import Visibility
from ..._filters.resolution import FilterResolution
from ..._filters.running import evaluate_known
from ..._models.coordinates import Moves, state_at
from ..._models.observation import Readings
from ..._models.parameters import Parameters
from .jumps import matched, of_jumps, spread_out

_NEIGHBOURS = 41  # moves, whose median size is the scale of the middle one
_OUTSTANDING = 7.0  # such scales, or about five standard deviations, beyond which a move is counted as a jump
MORE = (1, 5, 25)  # times that count: the guesses at how many there were
CEASELESS = 0  # or else one in each step, like the smaller half of the moves, which puts a floor under the noise
_MOST_HAZARD = 0.4


def laws_of_jumps(
    parameters: Parameters,
    visibility: Visibility,
    rows: Readings,
    candidates: Iterator[np.ndarray],
    guesses: Iterable[int],
) -> Iterator[Parameters]:
    """Each candidate, with a law matched to the moves of the state as it filters that. The law's values are free."""
    from scipy.ndimage import median_filter

    later, jumping = np.flatnonzero(rows.moving), None
    dt, chosen = np.broadcast_to(rows.dt, len(rows.y))[later], list(visibility.structure.jumps.coordinates)  # type: ignore[union-attr]
    for theta, more in zip(candidates, guesses):
        model = parameters.layout.build(values := parameters.complete(theta))
        x = state_at(model, evaluate_known(FilterResolution(None, visibility), model, rows)[0].mean)
        if not np.isfinite(x).all():
            continue
        moves = Moves(x[later], x[later - 1], dt, rows.t0[later], rows.z0[later])
        jumping = of_jumps(parameters, moves, 16) if jumping is None else jumping
        law, changes = (
            dataclasses.replace(parameters, values=values, free=parameters.free & jumping),
            moves.x - moves.x0,
        )
        if law.free.any():
            sizes = abs(changes[:, chosen]) / np.sqrt(dt)[:, None]
            sizes = np.max(sizes / (median_filter(sizes, (_NEIGHBOURS, 1)) + sizes.mean(axis=0) / 100 + 1e-300), axis=1)
            count = int(min(more * max(np.sum(sizes > _OUTSTANDING), 3), max(_MOST_HAZARD * len(dt), 1)))
            hazard, like = count / len(dt), changes[np.argsort(-sizes)[:count]]
            if more == CEASELESS:
                hazard, like = 1, changes[np.argsort(np.linalg.norm(changes[:, chosen], axis=1))]
                like = like[like[:, chosen].any(axis=1)][: len(like) // 2 + 1]
            state = matched(law, values[law.free], hazard, like, spread_out(moves, 16), chosen)
            law = dataclasses.replace(law, values=law.complete(state.theta)) if state.started else law
        yield law
