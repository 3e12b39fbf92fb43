"""Starting values for any model: match its μ and σ to their binned estimates by least squares."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._models.bounds import Bounds
from ..._models.parameters import Parameters
from ..bins import MOST_BINS, Bins
from ..sampling import sample_along, sample_with_slopes

# A cost is about a chi-square. Gaps in it: of a step that has settled, of leaders in a race, and of distinct starts.
_SETTLED, _LEADING, _DISTINCT = 0.03, 0.05, 0.3
_CANDIDATES = 16  # as many as one call of the sampler takes
_ITERATIONS = 60  # of Levenberg–Marquardt, after which a candidate is left where it is
MOST_SLOPES = 256  # candidates × free parameters
_STILL = 1e-20  # a bin's variance over the usual one, below which its moves are ties
_RELATIVE = 1e-5  # a gain in the cost that is negligible where the cost is large
_UNDAMPED, _STUCK = 1e-3, 1e6  # damping at which a step is nearly Gauss–Newton's, and at which it is nearly none
_STEEPEST = 1e150  # a slope whose square does not overflow


def targets(bins: Bins) -> np.ndarray:
    """Rows of x, μ, log σ and the weights of the last two, padded with zero weights."""
    drift = bins.change / bins.time
    variance = (bins.variation - bins.change * drift) / np.maximum(bins.size - 1, 1)
    typical = bins.variation.sum() / bins.size.sum()
    moving = variance > _STILL * typical
    variance = np.where(moving, variance, typical)
    usable = moving if moving.any() else ~moving
    table = [bins.level / bins.size, drift, np.log(variance) / 2]
    table += [np.sqrt(bins.time / variance) * usable, np.sqrt(2 * bins.size) * usable]
    padded = np.pad(table, ((0, 0), (0, MOST_BINS - len(drift))), "edge")
    padded[3:, len(drift) :] = 0
    return padded


def find_starts(parameters: Parameters, bins: Bins, attempt: int) -> list[np.ndarray]:
    """Distinct parameter vectors that fit the bins, best first. Later attempts search more widely."""
    free = int(parameters.free.sum())
    if not 0 < free <= MOST_SLOPES:
        return [parameters.values]
    table = targets(bins)
    candidates = candidates_for(parameters, table, min(_CANDIDATES, MOST_SLOPES // free), attempt)
    found, costs = match(parameters, candidates, np.broadcast_to(table, (len(candidates), *table.shape)), race=True)
    order = [i for i in np.argsort(costs) if np.isfinite(costs[i])]
    return [found[i] for k, i in enumerate(order) if k == 0 or costs[i] - costs[order[k - 1]] > _DISTINCT]


def scalar_starts(parameters: Parameters, bins: Callable[[], Bins]) -> Iterator[np.ndarray]:
    """Whole vectors: any that was given, then where matching leads from it, then the best of ever wider searches."""
    if parameters.given or not parameters.free.any():
        yield parameters.values
        if not parameters.free.any():
            return
        yield match(parameters, parameters.values[parameters.free][None], targets(bins())[None])[0][0]
    for attempt in range(3):
        yield from find_starts(parameters, bins(), attempt)[:2]


def acts_on(parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Two rows that say which parameters enter μ, and which σ, over the range of the values."""
    x = np.linspace(values.min(), values.max(), MOST_BINS)
    # At a special value, such as zero, one parameter can hide another.
    theta = np.where(parameters.values == 0, np.where(parameters.upper > 0, 1e-3, -1e-3), parameters.values)
    return (sample_with_slopes(parameters.layout, theta, x)[1] != 0).any(axis=2).T


def candidates_for(parameters: Parameters, table: np.ndarray, count: int, attempt: int) -> np.ndarray:
    """The hints, then copies in which some are replaced by sizes that the data suggest."""
    x, sigma = table[0], np.exp(table[2].mean())
    level, spread = np.abs(x).mean() or 1.0, x.std() or sigma
    rate = (sigma / spread) ** 2 / 2
    sizes = [1, 2, 0.3, level, level, x.mean(), x.mean(), rate, rate, sigma, sigma**2, spread, 1 / level, 1 / spread]
    sizes += [sigma / level, sigma / np.sqrt(level), rate * level, rate / level, 2 * np.abs(x).max()]
    random = np.random.default_rng(attempt)
    bounds, hints = parameters.bounds, parameters.values[parameters.free]
    shape = (count, len(hints))
    draws = random.choice(sizes, shape) * np.exp(random.normal(0, 0.3, shape))
    draws *= np.where(random.random(shape) < 0.2, -1, 1)
    draws[1:4] = np.array([level, sigma, rate])[: count - 1, None]
    valid = (draws > bounds.lower) & (draws < bounds.upper)
    draws = np.where(valid, draws, bounds.inside(random.normal(0, 1.5, shape)))
    replace = random.random(shape) < np.linspace(0.3, 0.9, count)[:, None]
    replace[0] = attempt > 0
    # A hint of the model's own, typically for an exponent, is varied but keeps its size.
    hinted = ~np.isin(hints, (0.5, bounds.inside(np.zeros(len(hints)))[0]))
    varied = bounds.inside(bounds.outside(hints) * np.exp(random.normal(0, 0.3, shape)))
    return np.where(replace, np.where(hinted & (attempt == 0), varied, draws), hints)


def match(
    parameters: Parameters, candidates: np.ndarray, tables: np.ndarray, race: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg–Marquardt from each row of free values, against its own table, all in step.

    Returns whole parameter vectors and their costs. A race ends once the leaders have settled.
    """
    bounds = parameters.bounds
    z = bounds.outside(np.array(candidates))
    cost, residuals, jacobian = _residuals(parameters, z, tables)
    damping, settled = np.full(len(z), 1e-3), ~np.isfinite(cost)
    scale = np.full(z.shape, 1e-120)
    for iteration in range(_ITERATIONS):
        scale = np.maximum(np.sqrt(np.einsum("cir,cir->ci", jacobian, jacobian)), scale / 2)
        limit = _longest_step(bounds, z, jacobian)
        step = np.clip(_gauss_newton(residuals, jacobian, scale, damping), -limit, limit)
        trial = _residuals(parameters, z + step, tables)
        better = trial[0] < cost
        settled |= (np.abs(cost - trial[0]) < _SETTLED + _RELATIVE * cost) & (damping <= _UNDAMPED) | (damping > _STUCK)
        z[better] += step[better]
        cost[better], residuals[better], jacobian[better] = (part[better] for part in trial)
        damping = np.where(better, np.maximum(damping / 10, 1e-10), np.minimum(damping * 30, 1e8))
        leaders = settled & (cost < cost.min() + _LEADING)
        if settled.all() or (race and leaders.sum() >= (3 if iteration < 25 else 1)):
            break
    step = _towards_euler(residuals, jacobian, tables, scale)
    short = (np.abs(step) < _longest_step(bounds, z, jacobian) / 2).all(axis=1, keepdims=True)
    return parameters.complete(bounds.inside(z + np.where(short, step, 0))), cost


def _gauss_newton(residuals: np.ndarray, jacobian: np.ndarray, scale: np.ndarray, damping: np.ndarray) -> np.ndarray:
    scaled = jacobian / scale[..., None]
    system = scaled @ scaled.swapaxes(1, 2) + damping[:, None, None] * np.eye(scale.shape[1])
    return -np.linalg.solve(system, scaled @ residuals[..., None])[..., 0] / scale


def _longest_step(bounds: Bounds, z: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """σ is far from linear in its parameters: a full step in an exponent can switch its term off."""
    in_diffusion = jacobian[..., MOST_BINS:].any(axis=-1) | ~jacobian.any(axis=-1)
    return np.where(bounds.bounded, 3, np.where(in_diffusion, np.maximum(np.abs(z), 1), np.inf))


def _towards_euler(residuals: np.ndarray, jacobian: np.ndarray, tables: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """One step of Fisher scoring on the bins' Gaussian likelihood, or NaN where σ is too far from the bins' own.

    Least squares in log σ converges from anywhere, but with heavy tails it ends standard errors away.
    """
    weights = tables[:, 4]
    gap = residuals[:, MOST_BINS:] / np.where(weights > 0, weights, 1)
    ratio = np.exp(-np.clip(gap, -2, 2))  # of the bin's σ to the model's
    residuals = np.hstack([residuals[:, :MOST_BINS] * ratio, weights * (1 - ratio**2) / 2])
    jacobian = jacobian * np.hstack([ratio, np.ones_like(ratio)])[:, None]
    step = _gauss_newton(residuals, jacobian, scale, np.full(len(gap), 1e-6))
    return np.where((np.abs(gap) < 2).all(axis=1, keepdims=True), step, np.nan)


def _residuals(parameters: Parameters, z: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, ...]:
    theta = parameters.bounds.inside(z)
    along = np.eye(len(parameters.values))[parameters.free] * parameters.bounds.derivatives(theta)[0][..., None]
    values, slopes, _ = sample_along(parameters.layout, parameters.complete(theta), along, 0.0, tables[:, 0])
    mu, sigma, weights = values[:, 0], values[:, 1], tables[:, 3:].reshape(len(z), -1)
    residuals = np.hstack([mu - tables[:, 1], np.log(sigma) - tables[:, 2]]) * weights
    jacobian = np.concatenate([slopes[:, :, 0], slopes[:, :, 1] / sigma[:, None]], axis=-1) * weights[:, None]
    # A drift that is wrong by orders of magnitude must not drag σ's parameters along with it.
    squeeze = 1 / np.sqrt(1 + (residuals / 30) ** 2)
    squeeze[:, MOST_BINS:] = 1
    cost = np.sum(900 * np.log1p((residuals[:, :MOST_BINS] / 30) ** 2) + residuals[:, MOST_BINS:] ** 2, axis=1)
    jacobian = jacobian * squeeze[:, None]
    valid = np.isfinite(cost) & (np.abs(jacobian) < _STEEPEST).all(axis=(1, 2))
    return (
        np.where(valid, cost, np.inf),
        np.where(valid[:, None], residuals * squeeze, 0),
        np.where(valid[:, None, None], jacobian, 0),
    )
