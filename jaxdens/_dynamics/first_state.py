"""The law of a hidden state at a series' first row, in the coordinates u, for traced code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float

from .._models.coordinates import by_coordinate, contains, dynamics_at, is_bounded, state_at
from .._models.domains import POSITIVE, REAL, Interval
from .._models.observation import initial_of
from .._models.signatures import domains
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, frozen, product
from .._numerics.chebyshev import gauss_rule
from .._numerics.flow import scan
from .._numerics.matrices import gram, log_normal, square_root, times

_NODES, _ZOOMS = 257, 4  # of the mesh, and how often it closes in on the law from the whole domain
_DROP = 36.0  # in log-density, from the peak to the ends of a mesh


class InitialLaw(NamedTuple):
    """Coordinates that it leaves out, or knows exactly, have no variance."""

    mean: Float[Array, " d"]  # with `covariance`, that of a normal law that is this one or is near it
    covariance: Float[Array, "d d"]
    log_density: Callable[[Array], Array]
    draw: Callable[[Array], Array]  # from a key


def widest(domain: Interval, dtype: Any) -> float:
    """The largest |u| at which a state keeps some digits."""
    single = dtype != np.float64
    return 1e12 if domain == REAL else (40.0, 25.0)[single] if domain == POSITIVE else (25.0, 11.0)[single]


def in_coordinates(model: Any, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
    """From the moments of x to those of u − u(mean). On a half-line they match those of a lognormal law."""
    if not is_bounded(model).any():
        return 0 * mean, covariance
    stretch = by_coordinate(model, "_stretch", mean)
    relative = covariance / stretch[:, None] / stretch
    wide = is_bounded(model) & (jnp.diagonal(relative) > 0)
    ratio = jnp.where(wide, jnp.diagonal(relative), 1)
    shrink = jnp.where(wide, jnp.sqrt(jnp.log1p(ratio) / ratio), 1)
    relative = relative * shrink[:, None] * shrink
    return -by_coordinate(model, "_bend", mean) * jnp.diagonal(relative) / 2, relative


def _log_normal_where_it_varies(gap: Vector, covariance: Matrix) -> Real:
    still = jnp.diagonal(covariance) == 0
    log = log_normal(jnp.where(still, 0, gap), covariance + jnp.diag(still.astype(gap.dtype)))
    return log + still.sum().astype(gap.dtype) * float(np.log(2 * np.pi)) / 2


def _normal_draw(mean: Vector, covariance: Matrix, key: Array) -> Vector:
    return mean + times(square_root(covariance), jax.random.normal(key, mean.shape, mean.dtype))


def _sound(mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
    """NaN unless the matrix is a covariance."""
    known = frozen(covariance)
    scale = jnp.sqrt(jnp.where(jnp.diagonal(known) != 0, abs(jnp.diagonal(known)), 1))
    miss = abs(gram(square_root(known)) - known) / scale[:, None] / scale
    valid = jnp.where((miss < jnp.finfo(mean.dtype).eps ** 0.5).all(), 1, np.nan).astype(mean.dtype)
    return mean * valid, covariance * valid


def given_law(model: Any, t: Real, z: Array) -> InitialLaw:
    """Normal in x, and cut off at the ends of the domain. Its mass there is taken coordinate by coordinate."""
    (mean, covariance), dtype = _sound(*initial_of(model, t, z)), z.dtype
    offset, spread = in_coordinates(model, mean, covariance)
    varies, mass = jnp.diagonal(covariance) > 0, jnp.zeros((), dtype)
    for k, domain in enumerate(domains(model)):
        std = jnp.sqrt(jnp.where(varies[k], covariance[k, k], 1))
        beyond = sum(ndtr(-abs(end - mean[k]) / std) for end in (domain.lower, domain.upper) if np.isfinite(end))
        mass += jnp.where(varies[k], jnp.log1p(-jnp.asarray(beyond, dtype)), 0)

    def log_density(u: Vector) -> Real:
        x = state_at(model, u)
        stretch = jnp.where(varies, jnp.log(by_coordinate(model, "_stretch", x)), 0).sum()
        return _log_normal_where_it_varies(x - mean, covariance) + stretch - mass

    def draw(key: Array) -> Array:
        tries = jax.vmap(lambda key: _normal_draw(mean, covariance, key))(jax.random.split(key, 128))
        return by_coordinate(model, "_coordinate", tries[jnp.argmax(contains(model, tries))])

    return InitialLaw(by_coordinate(model, "_coordinate", mean) + offset, spread, log_density, draw)


def linear_law(model: Any, block: tuple[int, ...], z: Array) -> InitialLaw:
    """The stationary law of these coordinates of a linear model, which is NaN if they have none."""
    d, zero = len(domains(model)), jnp.zeros((), z.dtype)
    mean, covariance = jnp.zeros(d, z.dtype), jnp.zeros((d, d), z.dtype)
    if block:
        at, chosen, identity = (
            lambda u: dynamics_at(model, state_at(model, u), zero, z),
            np.array(block),
            np.eye(len(block), dtype=z.dtype),
        )
        (drift, noise), slope = at(mean), jax.jacfwd(at)(mean)[0][np.ix_(chosen, chosen)]
        lyapunov = jnp.kron(slope, identity) + jnp.kron(identity, slope)
        own = jnp.linalg.solve(lyapunov, -gram(noise[chosen]).ravel()).reshape(slope.shape)
        mean = mean.at[chosen].set(jnp.linalg.solve(slope, -drift[chosen]))
        mean, covariance = _sound(mean, covariance.at[np.ix_(chosen, chosen)].set((own + own.T) / 2))
    log_density = lambda u: _log_normal_where_it_varies(u - mean, covariance)
    return InitialLaw(mean, covariance, log_density, lambda key: _normal_draw(mean, covariance, key))


class Speed:
    """The stationary law of one coordinate that moves by itself, whose density is exp(∫2μ/σ²)/σ².

    Its mesh is even in asinh((u − mode)/width), and is found by zooming in, so that units and heavy tails do not
    matter. Everything is NaN if there is no such law.
    """

    def __init__(self, model: Any, k: int, z: Array) -> None:
        self._model, self._k, self._z = model, k, z
        limit, still = widest(domains(model)[k], z.dtype), object.__new__(Speed)
        still._model, still._k, still._z = frozen(model), k, frozen(z)
        width = 1e-9 if domains(model)[k] == REAL else 10.0
        first = jnp.array([0, width, -limit, limit], z.dtype)
        frame, exists = scan(lambda frame, _: still._zoom(frame), first, None, _ZOOMS)
        self.nodes, weights = self._mesh(frame)
        self._potential, self.heights = self._heights(self.nodes, frame[0])
        peak = frozen(self.heights.max())
        masses = jnp.exp(self.heights - peak) * weights
        # Beyond the mesh the masses go on falling geometrically.
        ratios = jnp.minimum(masses[np.array([0, -1])] / (masses[np.array([1, -2])] + 1e-30), 0.999)
        total = masses.sum() + jnp.sum(masses[np.array([0, -1])] * ratios / (1 - ratios))
        self._log_total = jnp.where(exists[0], peak + jnp.log(total), np.nan)
        self.masses = jnp.exp(self.heights - self._log_total) * weights
        self.width = frame[1]

    def _terms(self, u: Array) -> tuple[Array, Array]:
        """2μ/σ² and log σ²."""
        unit = np.eye(len(domains(self._model)), dtype=u.dtype)[self._k]

        def one(u: Real) -> tuple[Real, Real]:
            drift, noise = dynamics_at(self._model, state_at(self._model, u * unit), jnp.zeros_like(u), self._z)
            return 2 * drift[self._k] / (variance := jnp.sum(noise[self._k] ** 2)), jnp.log(variance)

        slope, log = jax.vmap(one)(u.ravel())
        return slope.reshape(u.shape), log.reshape(u.shape)

    def _rise(self, start: Array, end: Array, count: int) -> tuple[Array, Array]:
        """That of ∫2μ/σ², and log σ² at the end."""
        nodes, weights = (a.astype(end.dtype) for a in gauss_rule(count)[:2])
        slope, log = self._terms(start[..., None] + (end - start)[..., None] * np.r_[nodes, np.ones(1, end.dtype)])
        return product(slope[..., :-1], weights) * (end - start), log[..., -1]

    @staticmethod
    def _mesh(frame: Vector) -> tuple[Vector, Vector]:
        centre, width, ends = frame[0], frame[1], frame[2:]
        low, high = jnp.arcsinh((ends - centre) / width)
        v = jnp.linspace(low, high, _NODES)
        return centre + width * jnp.sinh(v), width * jnp.cosh(v) * (v[-1] - v[0]) / (_NODES - 1)

    def _heights(self, u: Vector, centre: Real) -> tuple[Vector, Vector]:
        """Summed outward from the centre, the potential keeps its digits where the mass is."""
        rise, log = self._rise(jnp.r_[u[0], u[:-1]], u, 4)
        above = u > centre
        below = jnp.cumsum(jnp.where(above, 0, rise)[:0:-1])[::-1]
        potential = jnp.cumsum(jnp.where(above, rise, 0)) - jnp.pad(below, (0, 1))
        return potential, potential - log

    def _zoom(self, frame: Vector) -> tuple[Vector, Flag]:
        u = self._mesh(frame)[0]
        heights = self._heights(u, frame[0])[1]
        finite = jnp.isfinite(heights)
        heights = jnp.where(finite, heights, -np.inf)
        heights -= heights.max()
        span = lambda kept: jnp.array([jnp.argmax(kept), _NODES - 1 - jnp.argmax(kept[::-1])])
        ends = span(finite)
        beside = lambda drop: u[jnp.clip(span(heights > -drop) + np.array([-1, 1]), *ends)]
        core = beside(1)
        exists = (heights[ends] < -2).all()
        return jnp.r_[u[jnp.argmax(heights)], core[1] - core[0], beside(_DROP)], exists

    def log_density(self, u: Real) -> Real:
        near = jnp.argmin(abs(self.nodes - frozen(u)))
        rise, log = self._rise(self.nodes[near], u, 8)
        return self._potential[near] + rise - log - self._log_total

    def span(self, drop: float) -> Vector:
        """The interval outside which the density is so far below its peak, in logarithms."""
        depth = frozen(self.heights.max() - self.heights)
        left = jnp.arange(_NODES) <= jnp.argmin(depth)
        sides = (jnp.where(left, -jax.lax.cummin(depth), 0), jnp.where(left, 0, jax.lax.cummin(depth, reverse=True)))
        return jnp.array([jnp.interp(side * drop, a, self.nodes) for side, a in zip((-1, 1), sides)])

    def draw(self, key: Array) -> Real:
        below = jnp.cumsum(self.masses) - self.masses / 2
        return jnp.interp(jax.random.uniform(key, (), below.dtype), below, self.nodes) + 0 * below[0]


def separate_law(model: Any, speeds: dict[int, Speed], dtype: Any) -> InitialLaw:
    """The stationary law of coordinates that are independent of each other."""
    units = np.eye(len(domains(model)), dtype=dtype)
    placed = lambda values: sum((value * units[k] for k, value in zip(speeds, values)), jnp.zeros(len(units), dtype))
    means = [jnp.sum(s.masses * s.nodes) / s.masses.sum() for s in speeds.values()]
    variances = [jnp.sum(s.masses * (s.nodes - mean) ** 2) for s, mean in zip(speeds.values(), means)]
    return InitialLaw(
        placed(means),
        jnp.diag(placed(variances)),
        lambda u: sum((speed.log_density(u[k]) for k, speed in speeds.items()), jnp.zeros((), dtype)),
        lambda key: placed([speed.draw(jax.random.fold_in(key, k)) for k, speed in speeds.items()]),
    )
