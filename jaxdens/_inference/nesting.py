"""Whether one fitted model is a special case of another, judged from μ and σ alone."""

import numpy as np

from .._fitting.inputs import bins_of
from .._fitting.result import FitResult
from .._fitting.start import MOST_SLOPES, candidates_for, match, targets
from .._likelihood.sampling import sample_at
from .._numerics.arrays import on_host


@on_host
def nested_within(small: FitResult, large: FitResult) -> str | None:
    """ "interior" or "boundary" if the larger model can reproduce the smaller one's μ and σ, else None."""
    inner, outer = small._parameters, large._parameters
    if inner.layout == outer.layout and not np.any(inner.free & ~outer.free):
        if np.array_equal(inner.values[~outer.free], outer.values[~outer.free]):
            freed = outer.free & ~inner.free
            on_bound = (inner.values == outer.lower) | (inner.values == outer.upper)
            return "boundary" if np.any(freed & on_bound) else "interior"
    if not 0 < large.n_params <= MOST_SLOPES // 2:
        return None
    table = targets(bins_of(large._data))
    table[0] = np.linspace(table[0].min(), table[0].max(), table.shape[1])
    mu, sigma = sample_at(inner.layout, inner.values, table[0])
    table[1:3], table[3], table[4] = (mu, np.log(sigma)), 1e3 / (np.abs(mu).max() or sigma.max()), 1e3
    count = min(16, MOST_SLOPES // large.n_params)
    starts = candidates_for(outer, table, count, 0)
    found, costs = match(outer, starts, np.broadcast_to(table, (count, *table.shape)))
    if costs.min() > 0.05:
        return None
    best = found[np.argmin(costs)]
    # A parameter is in effect on its bound if putting it there changes nothing.
    for i in np.flatnonzero(outer.free):
        for bound in filter(np.isfinite, (outer.lower[i], outer.upper[i])):
            moved = sample_at(outer.layout, np.where(np.arange(len(best)) == i, bound, best), table[0])
            if np.all(np.abs(moved[0] - mu) * table[3] < 1) and np.allclose(moved[1], sigma, rtol=1e-3, atol=0):
                return "boundary"
    return "interior"
