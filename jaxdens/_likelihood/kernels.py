"""What turns parameters into the terms of a block of log-densities.

A kernel names the inputs that its terms depend on, and the objective differentiates through them.
For the log-form expansion up to order 4 the inputs are samples of μ and σ, so its kernels are
compiled once for all models, orders and lengths of data.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._dynamics.window import Resolution, Window, finest, midpoint, place
from .._models.parameters import Layout
from .._numerics.arrays import Array, Matrix, Vector
from .._transitions.base import Method, Terms
from .._transitions.expansion import Expansion, is_separable, terms_at
from .._transitions.grid_terms import Shape, Windows, grid_terms
from .._transitions.terms import expansion_terms, reported_error, truncation
from .sampling import sample_at, sample_twice_differentiated


class Inputs(NamedTuple):
    values: Float[Array, "..."]
    slopes: Float[Array, "direction ..."]  # along each direction in the parameters
    curvatures: Array | None  # along each pair of directions; None where the inputs are the parameters
    constants: Any


@dataclass(frozen=True)
class Kernel(abc.ABC):
    method: Method
    directions_per_call: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """Rows in a block."""

    @abc.abstractmethod
    def program(self, layout: Layout) -> tuple[Callable[..., tuple[Array, Any]], tuple[Any, ...]]:
        """function(inputs, constants, *settings), which gives terms × rows and their accuracy, and the settings."""

    @abc.abstractmethod
    def inputs(self, layout: Layout, theta: Array, directions: Array, block: Any) -> Inputs:
        """For one block of `Statistics`."""

    @property
    def terms_used(self) -> int:
        return self.method.order + 2 if isinstance(self.method, Expansion) and is_separable(self.method) else 1

    def accuracy(self, terms: Matrix, reported: Any) -> tuple[Vector, Vector, Vector]:
        """Each row's error, the size of its last terms, and the part of the error that more nodes would remove."""
        if isinstance(reported, Terms):
            return reported.error, reported.divergence, 0 * reported.error
        order = self.terms_used - 2
        return reported_error(terms, order) + reported, truncation(terms, order)[1], reported


@dataclass(frozen=True)
class GridKernel(Kernel):
    """One window for each midpoint of a grid, fixed by the data."""

    shape: Shape
    directions_per_call: ClassVar[int] = 4

    @property
    def size(self) -> int:
        return self.shape.midpoints * self.shape.moves

    def program(self, layout: Layout) -> Any:
        return on_grid, (self.shape,)

    def inputs(self, layout: Layout, theta: Vector, directions: Matrix, block: Any) -> Inputs:
        values, slopes, curvatures = sample_twice_differentiated(layout, theta, directions, block.windows.points)
        return Inputs(values, slopes, curvatures, block.windows)


def on_grid(samples: Array, windows: Windows, shape: Shape) -> tuple[Matrix, Vector]:
    terms, unresolved = grid_terms(samples[0], samples[1], windows, shape)
    return terms.reshape(len(terms), -1), unresolved.ravel()


@dataclass(frozen=True)
class PairKernel(Kernel):
    """One window for each pair, as wide as σ makes it."""

    resolution: Resolution

    @property
    def size(self) -> int:
        return 8192 // (self.resolution.nodes + 1)

    def program(self, layout: Layout) -> Any:
        return _on_pairs, (self.resolution,)

    def inputs(self, layout: Layout, theta: Vector, directions: Matrix, block: Any) -> Inputs:
        domain, (x, x0, dt) = layout.build(theta).domain, block.rows[:3]
        sigma = sample_at(layout, theta, midpoint(domain, x, x0))[1]
        points, window = place(domain, x, x0, dt, sigma, self.resolution)
        values, slopes, curvatures = sample_twice_differentiated(layout, theta, directions, points)
        return Inputs(values, slopes, curvatures, window)


def _on_pairs(samples: Array, window: Window, resolution: Resolution) -> tuple[Matrix, Vector]:
    return expansion_terms(samples[0], samples[1], window, resolution, 4)


@dataclass(frozen=True)
class DirectKernel(Kernel):
    """Any method, differentiated in the parameters themselves: one program for each model."""

    @property
    def size(self) -> int:
        return self.method._block

    def program(self, layout: Layout) -> Any:
        return _direct, (layout, self.method)

    def inputs(self, layout: Layout, theta: Vector, directions: Matrix, block: Any) -> Inputs:
        return Inputs(theta, directions, None, tuple(block.rows[:3]))


def _direct(theta: Vector, pairs: tuple[Vector, Vector, Vector], layout: Layout, method: Method) -> tuple[Matrix, Any]:
    if is_separable(method):  # each term has its own weight on compressed data
        return terms_at(layout.build(theta), *pairs, 4, finest(theta.dtype))
    density = method._evaluate(layout.build(theta), *pairs)
    return jnp.atleast_2d(density.log), density
