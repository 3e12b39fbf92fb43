"""What a method means for a model with a vector state, time or covariates: the solvers to try, in order."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._dynamics.window import finest
from .._errors import ModelError
from .._models.base import Diffusion
from .._models.coordinates import Moves, coefficients_at
from .._models.enclosure import STEADY, SWITCHING
from .._models.signatures import diffuses_in_time, domains, features, name_of
from .._models.structure import Structure
from .._numerics.arrays import Array, frozen
from .along_path import AlongPath
from .auto import Auto, expansion_error
from .base import Density, Method, Rung
from .bridge_sampling import BridgeSampling
from .euler import Euler, EulerInCoordinates
from .exact import Exact, ExactFinely
from .expansion import Expansion, terms_at
from .irreducible import Shorter, require_reach
from .jumps.convolution import Convolution
from .jumps.grid import OnGrid
from .jumps.guide import EulerWithJumps
from .jumps.ladder import jump_ladder, require_jump_method, usual_rungs
from .jumps.poisson import MANY, PoissonSum
from .jumps.rung import JumpRung
from .kolmogorov import Kolmogorov

NORMAL = (Euler, EulerInCoordinates, Exact, ExactFinely)  # the cheap ones


def is_reducible(model: Any) -> bool:
    """Whether over each step it is a scalar, time-homogeneous model, to which every method applies as it is."""
    return len(domains(model)) == 1 and not diffuses_in_time(model)


class _Scalar(Diffusion):
    """A reducible model while its covariates stand still."""

    model: Any
    z: Array

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return domains(self.model)[0]

    def drift(self, x: Array) -> Array:
        return self._both(x)[0][0]

    def diffusion(self, x: Array) -> Array:
        row = self._both(x)[1][0]
        return abs(row[0]) if len(row) == 1 else jnp.linalg.norm(row)

    def _both(self, x: Array) -> tuple[Array, Array]:
        return coefficients_at(self.model, x[None], jnp.zeros_like(x), self.z)


@dataclasses.dataclass(frozen=True)
class Reduced(Rung):
    method: Method

    def _move(self, model: Diffusion, move: Moves) -> Density:
        arguments = _Scalar(model, move.z), move.x, move.x0, move.dt[None]
        if not isinstance(self.method, Auto):
            return Density(*(a[0] for a in self.method._evaluate(*arguments)))
        terms, unresolved = terms_at(*arguments, 4, finest(move.x.dtype))
        error = expansion_error(*frozen((arguments[0], terms, unresolved, *arguments[1:])))[0]
        return Density(terms.sum(), error, error)


@dataclasses.dataclass(frozen=True)
class AcrossCuts(Rung):
    """A solver for those steps alone to which the expansion that was asked for does not apply."""

    base: Method
    timing: int

    def _move(self, model: Diffusion, move: Moves) -> Density:
        return self.base._move(model, move)


def is_for_cuts(rungs: tuple[Method, ...]) -> bool:
    return isinstance(rungs[-1], AcrossCuts)


def shortened(rungs: tuple[Method, ...], method: Method, least: bool = False) -> tuple[Method, ...]:
    """For traced code, which compiles every rung whether or not it is needed. `Auto` keeps them all.

    `least` is for samplers and optimisers, whose wild trial points would each need the dear ones.
    """
    if isinstance(last := rungs[-1], AcrossCuts):
        return rungs[: 2 if last.timing == SWITCHING or isinstance(last.base, NORMAL) else 1]
    return rungs if isinstance(method, Auto) or not isinstance(rungs[0], JumpRung) else usual_rungs(rungs, least)


def ladder(method: Method, model: Diffusion, structure: Structure, dtype: Any = np.float64) -> tuple[Method, ...]:
    """The second is for the transitions that the first leaves inaccurate, and the rest for those where it fails."""
    if structure.jumps is not None:
        require_jump_method(method, model, structure)
        bases = ladder(Auto() if structure.linear else method, model, structure._replace(jumps=None), dtype)
        return jump_ladder(model, structure, tuple(getattr(rung, "base", rung) for rung in bases))
    name, d = name_of(model), len(domains(model))
    exact = (Exact(), ExactFinely())[: 1 + diffuses_in_time(model)]
    if structure.singular and not (structure.linear and isinstance(method, Auto | Exact | Expansion)):
        remedy = "Give every coordinate noise of its own, and keep correlations inside (−1, 1)."
        if structure.linear:
            remedy = "Use method=jd.Exact(), under which noise may reach a coordinate through the drift."
        raise ModelError(
            f"The diffusion of {name} is singular: its rank is below {d}, which only the exact law of a linear model "
            f"allows. {remedy}"
        )
    if structure.singular or structure.linear and isinstance(method, Auto | Exact):
        return exact
    if isinstance(method, Exact):
        raise ModelError(
            f"No exact density is known for {name}. That takes a drift that is linear in the state and a diffusion "
            "that does not depend on it, in logarithms where the domain is positive. Use method=jd.Auto()."
        )
    if isinstance(method, Auto):
        require_reach(model, 4)
        first = (Reduced(method), Reduced(Kolmogorov())) if is_reducible(model) else (Expansion(),)
        return *first, *_solvers(model, structure.timing, dtype)
    if is_reducible(model) and not isinstance(method, Euler):
        return (Reduced(method),)
    if type(method)._move is Method._move or getattr(method, "form", "log") != "log":
        raise ModelError(
            f"{method} is only for one-dimensional, time-homogeneous models, and {name} {features(model)}. Use "
            "jd.Auto(), jd.Expansion() in its log form, jd.Euler(), or for a linear model jd.Exact()."
        )
    if isinstance(method, Expansion):
        require_reach(model, method.order)
        if structure.timing != STEADY and diffuses_in_time(model):
            across = (ExactFinely(),) if structure.linear else _solvers(model, SWITCHING, dtype)
            return method, *(AcrossCuts(rung, structure.timing) for rung in across)
    return (method,)


def _solvers(model: Diffusion, timing: int, dtype: Any) -> tuple[Method, ...]:
    """For the steps that no expansion reaches."""
    degree = 8 if len(domains(model)) < 4 and dtype == np.float64 else 6
    if timing == SWITCHING and diffuses_in_time(model):
        return AlongPath(degree, 96, 16), AlongPath(6, 384, 64), AlongPath(4, 384, 64), BridgeSampling(16)
    pulsed = [AlongPath(6, 384, 64)] * (timing != STEADY and diffuses_in_time(model))
    return AlongPath(degree, 32), AlongPath(4, 128), *pulsed, BridgeSampling()


def block_size(rung: Method, d: int, count: int) -> int:
    """Transitions whose intermediate arrays about fill a core's cache, or that share a table, of `count` in all."""
    if rung._shared:
        return 512 if count <= 1024 else 2048
    if isinstance(rung, AcrossCuts):
        return block_size(rung.base, d, count)
    if isinstance(rung, OnGrid):
        return {48: 16, 128: 4}.get(rung.mesh.nodes, 1)
    if isinstance(rung, PoissonSum):
        return 32 if rung.terms == MANY or rung.pieces > 1 else 1024
    if isinstance(rung, Convolution):
        return block_size(rung.base, d, count) // (1 if isinstance(rung.base, Expansion) else 4)
    if isinstance(rung, Reduced):
        return 8 if isinstance(rung.method, Kolmogorov) else 128
    if isinstance(rung, Expansion):
        return max((512, 128, 32, 16)[d - 1] * 4 ** (rung.order < 2) // 4 ** (rung.order > 5), 4)
    return {ExactFinely: 64, Shorter: 128, AlongPath: 4, BridgeSampling: 4, EulerWithJumps: 128}.get(type(rung), 512)
