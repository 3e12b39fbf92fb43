"""Derivatives of μ and σ from samples on a window around each pair of observations.

Differentiating the user's functions eight times in x takes minutes to compile. Sampling them at
Chebyshev nodes and differentiating with a constant matrix takes a second, and works for any smooth
code. A window is t ∈ (−1, 1), linear in the domain's coordinate, with x0 at −reach and x at +reach.

Everything is free of units: y = ∫dx/σ is measured in √Δ, so the k-th term comes out as aₖΔᵏ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion, OnHost, sample
from .._models.domains import REAL, Interval
from .._numerics.arrays import Array, Matrix, Vector, elementwise, namespace, product
from .._numerics.chebyshev import chebyshev_rule, denoised


class Resolution(NamedTuple):
    nodes: int  # odd, so that the middle node is the pair's midpoint
    gauss: int
    margin: float  # the least half-width, in standard deviations of one step
    denoise: bool = False  # needed with many nodes, or few digits


LIGHT = Resolution(9, 4, 1.5)
COARSE = Resolution(15, 8, 1.5)
FINE = Resolution(31, 20, 2.0, denoise=True)
SINGLE = Resolution(11, 8, 1.5, denoise=True)


def finest(dtype: Any) -> Resolution:
    return FINE if dtype == np.float64 else SINGLE


class Window(NamedTuple):
    """The geometry of one window per column."""

    gain: Array  # √Δ dt/dx at the nodes
    reach: Array
    root_dt: Array
    noise: Array  # rounding error in the nodes' t, in units of machine epsilon


def midpoint(domain: Interval, x: Vector, x0: Vector) -> Vector:
    return domain._shift(x0, domain._distance(x, x0) / 2)


def place(
    domain: Interval, x: Vector, x0: Vector, dt: Vector, sigma: Vector, resolution: Resolution
) -> tuple[Matrix, Window]:
    """The points to sample (the nodes, then x) and their geometry, given σ at the midpoint."""
    xp = namespace(x, sigma)
    half, middle, root_dt = domain._distance(x, x0) / 2, midpoint(domain, x, x0), xp.sqrt(dt)
    margin = resolution.margin * sigma * root_dt / domain._stretch(middle)
    if domain != REAL:
        # Beyond a few e-folds of the distance to the boundary no polynomial follows μ and σ.
        margin = xp.minimum(margin, 0.5 * resolution.margin)
    width = xp.sqrt(half**2 + margin**2)
    noise = xp.abs(middle) / (domain._stretch(middle) * width)
    if xp is jnp:
        width, noise = jax.lax.stop_gradient((width, noise))
    nodes = domain._shift(middle, chebyshev_rule(resolution.nodes).nodes.astype(x.dtype)[:, None] * width)
    gain = root_dt / (width * domain._stretch(nodes))
    return xp.concatenate([nodes, x[None]]), Window(gain, half / width, root_dt, noise)


def sample_window(
    model: Diffusion | OnHost, x: Vector, x0: Vector, dt: Vector, resolution: Resolution
) -> tuple[Matrix, Matrix, Window]:
    middle = midpoint(model.domain, x, x0)
    sigma = model.sample(middle)[1] if isinstance(model, OnHost) else elementwise(model.diffusion, middle)
    points, window = place(model.domain, x, x0, dt, sigma, resolution)
    return *sample(model, points), window


class Lamperti:
    """The process in y, where its diffusion is 1, on the nodes of a window."""

    def __init__(self, mu: Matrix, sigma: Matrix, window: Window, resolution: Resolution) -> None:
        self._noise, self._denoise = window.noise, resolution.denoise
        mu, sigma = mu[:-1], sigma[:-1]
        self.speed = sigma * window.gain  # dt/dy
        self.drift = mu * window.root_dt / sigma - window.gain * self._slope(sigma) / 2
        self.potential = -(self.drift**2 + self.derivative(self.drift)) / 2  # λ

    def coefficients(self, values: Matrix) -> Matrix:
        return denoised(values, self._noise)

    def derivative(self, values: Matrix) -> Matrix:
        """d/dy."""
        return self.speed * self._slope(values)

    def _slope(self, values: Matrix) -> Matrix:
        rule = chebyshev_rule(len(values))
        if self._denoise:
            return product(rule.synthesis @ rule.derivative, self.coefficients(values))
        return product(rule.synthesis @ rule.derivative @ rule.analysis, values)


def around(model: Diffusion, x0: Vector, dt: Vector) -> tuple[Lamperti, Matrix]:
    """The process on a window centred at x0, wide enough for many derivatives, and its nodes."""
    resolution = finest(x0.dtype)
    resolution = resolution._replace(margin=resolution.margin * 1.5)
    points, window = place(model.domain, x0, x0, dt, elementwise(model.diffusion, x0), resolution)
    return Lamperti(*sample(model, points), window, resolution), points[:-1]
