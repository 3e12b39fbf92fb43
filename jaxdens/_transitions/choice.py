"""What a method means for a model with a vector state, time or covariates: the solvers to try, in order."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._dynamics.window import COARSE, finest
from .._errors import ModelError
from .._models.base import Diffusion
from .._models.coordinates import Moves, coefficients_at
from .._models.enclosure import STEADY, SWITCHING
from .._models.laws import exact_law
from .._models.signatures import (
    diffuses_in_time,
    domains,
    features,
    has_jumps,
    is_general,
    is_hidden,
    name_of,
    written_names,
)
from .._models.structure import Structure
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen
from .._numerics.backend import block
from .along_path import AlongPath
from .auto import Auto, expansion_error
from .base import AbstractSolver, Method, Terms, require_method
from .baselines import ShojiOzaki
from .bridge_sampling import BridgeSampling
from .economical import Economical, has_network
from .euler import Euler, EulerInCoordinates
from .exact import Exact, ExactFinely
from .expansion import Expansion, terms_at
from .irreducible import MOST_STATES, Shorter, require_reach
from .jumps.choice import jump_solvers, require_jump_method, usual_solvers
from .jumps.convolution import Convolution
from .jumps.euler import EulerWithJumps
from .jumps.grid import JumpEquation
from .jumps.poisson import MANY, PoissonSum
from .jumps.solver import JumpSolver
from .kolmogorov import InFrame, Kolmogorov
from .semiclassical import AlongRay, Semiclassical
from .split_step import SplitStep

_WORTH_SOLVING = 2.5e-4  # the expansion's estimated error in a row, which is about five times its true one
USUAL = Expansion()  # this very object is the default of the pure functions, and so says that none was given
LIGHT = (Euler, EulerInCoordinates, Exact, ExactFinely)  # which keep so little for each row that they need no blocks
NORMAL = (*LIGHT, ShojiOzaki)  # the cheap ones


def asked_of(model: Any, method: Method, sparing: bool = True) -> Method:
    """What a pure function's `method` means. For a hidden state the expansion is a filter's kernel, not a choice."""
    require_method(method, model)
    if is_hidden(model):
        return Auto() if method == USUAL else method
    return Economical() if sparing and method is USUAL and has_network(model) else method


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

    def drift(self, x: Real) -> Real:
        return self._both(x)[0][0]

    def diffusion(self, x: Real) -> Real:
        row = self._both(x)[1][0]
        return abs(row[0]) if len(row) == 1 else jnp.linalg.norm(row)

    def _both(self, x: Real) -> tuple[Vector, Matrix]:
        return coefficients_at(self.model, x[None], jnp.zeros_like(x), self.z)


@dataclasses.dataclass(frozen=True)
class Reduced(AbstractSolver):
    method: Method
    coarse: bool = False  # for a panel's many nodes: `Auto`'s windows have few, and a later solver takes fewer rows

    @property
    def _worth(self) -> float:
        return _WORTH_SOLVING * self.coarse

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        arguments = _Scalar(model, move.z) if is_general(model) else model, move.x, move.x0, move.dt[None]
        if not isinstance(self.method, Auto):
            return Terms(*(a[0] for a in self.method._evaluate(*arguments)))
        terms, unresolved = terms_at(*arguments, 4, COARSE if self.coarse else finest(move.x.dtype))
        error = expansion_error(*frozen((arguments[0], terms, unresolved, *arguments[1:])))[0]
        return Terms.of(terms.sum(), error, error)


@dataclasses.dataclass(frozen=True)
class AcrossCuts(AbstractSolver):
    """A solver for those steps alone to which the expansion that was asked for does not apply."""

    base: Method
    timing: int

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        return self.base._move(model, move)


def is_for_cuts(solvers: tuple[Method, ...]) -> bool:
    return isinstance(solvers[-1], AcrossCuts)


def shortened(solvers: tuple[Method, ...], method: Method, least: bool = False) -> tuple[Method, ...]:
    """For traced code, which compiles every solver whether or not it is needed. `Auto` keeps them all.

    `least` is for samplers and optimisers, whose wild trial points would each need the dear ones.
    """
    if isinstance(last := solvers[-1], AcrossCuts):
        return solvers[: 2 if last.timing == SWITCHING or isinstance(last.base, NORMAL) else 1]
    if isinstance(solvers[0], AlongRay) and not isinstance(method, Auto):
        return solvers[:1]
    return (
        solvers if isinstance(method, Auto) or not isinstance(solvers[0], JumpSolver) else usual_solvers(solvers, least)
    )


def solvers_for(method: Method, model: Diffusion, structure: Structure, dtype: Any = np.float64) -> tuple[Method, ...]:
    """The second is for the transitions that the first leaves inaccurate, and the rest for those where it fails."""
    if structure.jumps is not None:
        require_jump_method(method, model, structure)
        if isinstance(method, Euler):
            return (EulerWithJumps(),)
        bases = solvers_for(Auto() if structure.linear else method, model, structure._replace(jumps=None), dtype)
        return jump_solvers(model, structure, tuple(getattr(solver, "base", solver) for solver in bases))
    name, d = name_of(model), len(domains(model))
    exact = (Exact(), ExactFinely())[: 1 + diffuses_in_time(model)]
    if (method is USUAL or isinstance(method, Economical)) and (structure.singular or d > MOST_STATES):
        method = Semiclassical()
    if structure.singular:
        require_density(method, model, structure)
    by_law = isinstance(method, Auto | Exact | Semiclassical) or structure.singular and isinstance(method, Expansion)
    if structure.linear and by_law:
        return exact
    if isinstance(method, Semiclassical):
        return *_along_rays(structure), SplitStep()
    if isinstance(method, Exact):
        raise ModelError(
            f"No exact density is known for {name}. That takes a drift that is linear in the state and a diffusion "
            "that does not depend on it, in logarithms where the domain is positive. Use method=jd.Auto()."
        )
    if isinstance(method, Auto) and not is_general(model):  # as `Auto` has them for one density
        later = (Exact(),) if exact_law(model) else (Kolmogorov(), InFrame(), Kolmogorov()._finer())
        return tuple(map(Reduced, (method, *later)))
    if isinstance(method, Auto):
        if structure.singular or d > MOST_STATES:
            return *_along_rays(structure), SplitStep()
        first: tuple[Method, ...] = (Reduced(method), Reduced(Kolmogorov())) if is_reducible(model) else (Expansion(),)
        # With two active coordinates the expansion has a table, and in three it is as cheap as a correction.
        if len(structure.active) > 2 and (structure.additive or d > 3) and not has_jumps(model):
            first = *_along_rays(structure)[:-1], *first
        return *first, *_solvers(model, structure.timing, dtype)
    if is_reducible(model) and not isinstance(method, Euler):
        return (Reduced(method),)
    if type(method)._move is Method._move or getattr(method, "form", "log") != "log":
        raise ModelError(
            f"{method} is only for one-dimensional, time-homogeneous models, and {name} {features(model)}. Use "
            "jd.Auto(), jd.Expansion() in its log form, jd.Semiclassical(), jd.ShojiOzaki(), jd.Euler(), or for a "
            "linear model jd.Exact()."
        )
    if isinstance(method, Expansion):
        require_reach(model, method.order)
        if structure.timing != STEADY and diffuses_in_time(model):
            across = (ExactFinely(),) if structure.linear else _solvers(model, SWITCHING, dtype)
            return method, *(AcrossCuts(solver, structure.timing) for solver in across)
    return (method,)


def require_density(method: Method, model: Diffusion, structure: Structure) -> None:
    """Of a model whose noise is singular."""
    if structure.unreached:
        names = written_names(model, structure.unreached)
        raise ModelError(
            f"The noise of {name_of(model)} never reaches {names}, directly or through the drift, so its transitions "
            "have no density. Give it noise, pass it as a covariate, or hide it with a method observe."
        )
    by_law = structure.linear and isinstance(method, Exact | Expansion)
    if not (by_law or isinstance(method, Auto | Semiclassical | ShojiOzaki)):
        raise ModelError(
            f"The diffusion of {name_of(model)} is singular: its rank is below {len(domains(model))}, which "
            f"{type(method).__name__} does not allow. If that is meant, leave method out, or for a normal step use "
            "jd.ShojiOzaki(). If not, give every coordinate noise of its own, and keep correlations inside (−1, 1)."
        )


def _along_rays(structure: Structure) -> tuple[Method, ...]:
    """The correction multiplies the cost by the number of noises, and over a short step it is seldom needed."""
    return tuple(dict.fromkeys((AlongRay.cheapest(structure), AlongRay(1), AlongRay(1, 32))))


def _solvers(model: Diffusion, timing: int, dtype: Any) -> tuple[Method, ...]:
    """For the steps that no expansion reaches."""
    degree = 8 if len(domains(model)) < 4 and dtype == np.float64 else 6
    if timing == SWITCHING and diffuses_in_time(model):
        return AlongPath(degree, 96, 16), AlongPath(6, 384, 64), AlongPath(4, 384, 64), BridgeSampling(16)
    pulsed = [AlongPath(6, 384, 64)] * (timing != STEADY and diffuses_in_time(model))
    return AlongPath(degree, 32), AlongPath(4, 128), *pulsed, BridgeSampling()


def block_size(solver: Method, d: int, count: int) -> int:
    """Transitions that share a table, or whose intermediate arrays about fill a core's cache, of `count` in all."""
    most = 1024 if isinstance(solver, Convolution) else 2048  # its table is cheap, and its rows take much memory
    return (512 if count <= most // 2 else most) if solver._shared else block(_on_cpu(solver, d), count, bulk=4)


def _on_cpu(solver: Method, d: int) -> int:
    if isinstance(solver, AcrossCuts):
        return _on_cpu(solver.base, d)
    if isinstance(solver, JumpEquation):
        return {48: 16, 128: 4}.get(solver.mesh.nodes, 1)
    if isinstance(solver, PoissonSum):
        return 32 if solver.terms == MANY or solver.pieces > 1 else 1024
    if isinstance(solver, Convolution):
        return _on_cpu(solver.base, d) // (1 if isinstance(solver.base, Expansion) else 4)
    if isinstance(solver, Reduced):
        return 8 if isinstance(solver.method, Kolmogorov | InFrame) else 128
    if isinstance(solver, Expansion):
        return (1 + isinstance(solver, Economical)) * max(
            (512, 128, 32, 16)[d - 1] * 4 ** (solver.order < 2) // 4 ** (solver.order > 5), 4
        )
    if isinstance(solver, AlongRay):
        return _rows_of(d**2 * solver.steps * (4 * d if solver.order else 1 + solver.curved) // 2)
    if isinstance(solver, ShojiOzaki):
        return _rows_of(d**2)
    if isinstance(solver, AlongPath) and d <= 2 and solver.steps <= 32:
        return 8
    return {ExactFinely: 64, Shorter: 128, AlongPath: 4, BridgeSampling: 4, SplitStep: 1, EulerWithJumps: 128}.get(
        type(solver), 512
    )


def _rows_of(entries: int) -> int:
    """For a solver that keeps about so many entries of matrices for each transition: a power of two."""
    return min(2 ** max(16 - entries.bit_length(), 0), 512)
