"""The stationary law, whose density is proportional to exp(∫2μ/σ²)/σ²."""

import dataclasses
import math

import jax
import numpy as np

from .._errors import ModelError
from .._io.arguments import require_probability
from .._models.base import Diffusion, OnHost, require_scalar
from .._models.domains import REAL
from .._numerics.arrays import Array, Vector, on_host
from .._numerics.chebyshev import gauss_rule
from .generator import VANISHING
from .simulation import as_key

_RULE = gauss_rule(8)
_STEEPEST = 1e200  # a rise of the potential over a panel that can still be summed without overflow
_FLAT = 1e-6  # a fall in a logarithm that rounding could give


def _panels(model: Diffusion, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """Over each panel: the rise of ∫2μ/σ², and its Gauss nodes with their log-masses relative to its start."""
    domain = model.domain
    width = domain._distance(end, start)[..., None]
    x = domain._shift(start[..., None], width * _RULE.nodes)
    mu, sigma = OnHost(model).sample(x)
    length = width * domain._stretch(x)
    slope = 2 * (mu / sigma) * (length / sigma)
    return slope @ _RULE.weights, x, slope @ _RULE.running.T + np.log(length * _RULE.weights) - 2 * np.log(sigma)


@dataclasses.dataclass(frozen=True, eq=False)
class Stationary:
    """What `stationary` returns. `mean` and `variance` are NaN if the tails are too heavy for them."""

    mean: float
    variance: float
    _model: Diffusion = dataclasses.field(repr=False)
    _edges: np.ndarray = dataclasses.field(repr=False)
    _potential: np.ndarray = dataclasses.field(repr=False)  # ∫2μ/σ² at the edges, less the log of the constant
    _below: np.ndarray = dataclasses.field(repr=False)  # the probability below each edge

    @on_host
    def _at(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(x, float)
        inside, lower = self._model.domain.contains(x), x <= self._model.domain.lower
        point = np.where(inside, x, self._edges[0])
        panel = np.clip(np.searchsorted(self._edges, point, "right") - 1, 0, len(self._edges) - 1)
        rise, _, masses = _panels(self._model, self._edges[panel], np.asarray(point))
        log = self._potential[panel] + rise - 2 * np.log(OnHost(self._model).sample(point)[1])
        below = self._below[panel] + np.nansum(np.exp(self._potential[panel][..., None] + masses), axis=-1)
        return np.where(inside, log, 0 * x - np.inf)[()], np.where(inside, np.minimum(below, 1), 0 * x + ~lower)[()]

    def log_density(self, x: Array) -> np.ndarray:
        """The logarithm of the density."""
        return self._at(x)[0]

    def density(self, x: Array) -> np.ndarray:
        """The density."""
        return np.exp(self._at(x)[0])

    def cdf(self, x: Array) -> np.ndarray:
        """The probability of a value at or below x."""
        return self._at(x)[1]

    @on_host
    def quantile(self, probability: Array) -> np.ndarray:
        """The inverse of `cdf`."""
        p = np.asarray(probability, float)
        require_probability(p)
        panel = np.clip(np.searchsorted(self._below, p), 1, len(self._edges) - 1)
        x = np.asarray(np.interp(p, self._below, self._edges))
        for _ in range(4):
            log, below = self._at(x)
            x = np.clip(x - np.nan_to_num((below - p) / np.exp(log)), self._edges[panel - 1], self._edges[panel])
        return x[()]

    @on_host
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> np.ndarray:
        """Independent draws. `key` is a JAX key or a seed."""
        size = (shape,) if isinstance(shape, int) else shape
        return self.quantile(jax.random.uniform(as_key(key), size, float, minval=1e-300))


@on_host
def stationary(model: Diffusion) -> Stationary:
    """The law that the process settles into. Raises `ModelError`, with the reason, if there is none."""
    require_scalar(model, "The stationary law")
    edges = _first_edges(model)
    for _ in range(24):
        rise, x, masses = _panels(model, edges[:-1], edges[1:])
        # Summed outward from the peak, the potential keeps its digits where the mass is.
        peak = len(rise) // 2
        for _ in range(4):
            potential = np.r_[-np.cumsum(rise[:peak][::-1])[::-1], 0, np.cumsum(rise[peak:])]
            height = potential[:-1] + masses.max(axis=1)
            peak = int(np.argmax(height))
        # A narrow peak can hide between the nodes of the next panel.
        heavy = (height > height[peak] - 60) | (abs(np.arange(len(rise)) - peak) <= 1)
        rough = (np.abs(rise) + np.ptp(masses - np.log(_RULE.weights), axis=1) > 1) & heavy
        if not rough.any() or len(edges) > 20_000:
            break
        width = model.domain._distance(edges[1:][rough], edges[:-1][rough])
        edges = np.union1d(edges, model.domain._shift(edges[:-1][rough, None], width[:, None] * np.arange(1, 8) / 8))
    weights = np.exp(potential[:-1, None] + masses - height[peak])
    tails = _tails(model, edges, weights.sum(axis=1))
    _require_recurrent(model, edges, potential, tails)
    total = weights.sum() + sum(tails)

    def expect(values: np.ndarray) -> float:
        parts = weights * values
        beyond = np.array(_tails(model, edges, np.abs(parts).sum(axis=1))) @ np.sign([values[0, 0], values[-1, -1]])
        return float((parts.sum() + beyond) / total) if np.isfinite(beyond) else math.nan

    below = (tails[0] + np.r_[0, np.cumsum(weights.sum(axis=1))]) / total
    mean = expect(x)
    return Stationary(mean, expect((x - mean) ** 2), model, edges, potential - height[peak] - math.log(total), below)


def _first_edges(model: Diffusion) -> np.ndarray:
    """Panels over as much of the domain as floating point lets the model be evaluated on."""
    domain = model.domain
    if domain == REAL:
        half = np.exp(np.arange(-35, 60, 0.25))
        edges = np.r_[-half[::-1], 0, half]
    else:
        low, high = (90 if end == 0 or math.isinf(end) else 18 for end in (domain.lower, domain.upper))
        edges = domain._shift(np.float64(domain._origin), np.arange(-low, high, 0.25))
    rise, _, masses = _panels(model, edges[:-1], edges[1:])
    good = np.flatnonzero(np.isfinite(rise) & np.isfinite(masses).all(axis=1) & (np.abs(rise) < _STEEPEST))
    if not len(good):
        raise ModelError(f"σ of {model} is nowhere positive, so it has no stationary law. Check the parameters.")
    run = max(np.split(good, np.flatnonzero(np.diff(good) > 1) + 1), key=len)
    return edges[run[0] : run[-1] + 2]


def _tails(model: Diffusion, edges: np.ndarray, masses: np.ndarray) -> list[float]:
    """The mass beyond each end, taken to fall geometrically, or infinity if it does not fall."""
    u = np.arcsinh(edges * 1e15) if model.domain == REAL else model.domain._distance(edges, model.domain._origin)
    density, middle, out = masses / np.diff(u), (u[1:] + u[:-1]) / 2, []
    for end, near in ((0, 4), (-1, -5)):
        decay = np.log(density[near] / density[end]) / abs(middle[near] - middle[end])
        beyond = density[end] * np.exp(-decay * np.diff(u)[end] / 2) / decay if decay > _FLAT else math.inf
        out.append(0.0 if density[end] == 0 else float(beyond))
    return out


def _require_recurrent(model: Diffusion, edges: np.ndarray, potential: np.ndarray, tails: list[float]) -> None:
    domain = model.domain
    for end, near, bound, tail in zip((0, -1), (8, -9), (domain.lower, domain.upper), tails):
        drift = np.abs(OnHost(model).sample(edges[[end, near]])[0])
        scale = np.log(np.abs(edges[[end, near]] - bound)) - potential[[end, near]]
        absorbed = math.isfinite(bound) and drift[0] <= VANISHING * drift[1] and scale[0] < scale[1] - _FLAT
        if math.isinf(tail) or absorbed:
            fate = "is absorbed at" if absorbed else "drifts or spreads without limit towards"
            raise ModelError(
                f"{model} has no stationary law: it {fate} {bound:g}. Condition on a starting value instead."
            )
