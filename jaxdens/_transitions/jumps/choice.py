"""The solvers to try for a model with jumps, in order."""

import dataclasses
from typing import Any

from ..._errors import ModelError
from ..._models.enclosure import STEADY, SWITCHING
from ..._models.signatures import is_vector, name_of, uses
from ..._models.structure import Structure
from ..auto import Auto
from ..base import Method
from ..euler import Euler
from ..exact import Exact, ExactFinely
from ..expansion import Expansion
from ..irreducible import MOST_STATES
from .convolution import Convolution
from .equation import JumpGrid
from .grid import JumpEquation
from .independent import Independent
from .normal import NormalLaw
from .poisson import MANY, PoissonSum

_LEAST, _COARSE, _FINE, _FINEST = JumpGrid(48), JumpGrid(64), JumpGrid(128, 1.2, 2), JumpGrid(320, 1.5, 8)


def is_levy(model: Any, structure: Structure) -> bool:
    """Whether a scalar model's moves have one law, wherever and whenever they start."""
    steady = structure.jumps is not None and structure.jumps.steady and not structure.active
    return steady and not (is_vector(model) or any(model.domain._closed) or uses(model, "t") or uses(model, "z"))


def require_jump_method(method: Method, model: Any, structure: Structure) -> None:
    assert structure.jumps is not None
    name, exact = name_of(model), structure.jumps.normal and is_levy(model, structure)
    if not (
        isinstance(method, Auto | Euler)
        or method == Exact()
        and exact
        or isinstance(method, Expansion)
        and method.form == "log"
    ):
        raise ModelError(f"{method} cannot handle the jumps of {name}. Leave method out, or use jd.Auto().")
    if structure.singular:
        raise ModelError(
            f"{name} has jumps and a singular diffusion, which no method handles together. Give every coordinate "
            "noise of its own."
        )
    if len(structure.reads) > MOST_STATES and not (structure.linear or isinstance(method, Euler)):
        raise ModelError(
            f"{name} has jumps, is not linear, and has more than {MOST_STATES} coordinates, which no method handles "
            "together. Leave out the jumps, or some coordinates."
        )


def jump_solvers(model: Any, structure: Structure, bases: tuple[Method, ...]) -> tuple[Method, ...]:
    """`bases` are the solvers for the diffusion alone."""
    solvers = _for_whole_steps(model, structure, bases)
    if structure.timing == SWITCHING:
        return tuple(map(_piecewise, solvers))
    return solvers if structure.timing == STEADY else (*solvers, _piecewise(solvers[-1]))


def without_jumps(structure: Structure) -> tuple[Method, ...]:
    """The same solvers give the tails of a scalar diffusion that depends on time or covariates."""
    if structure.linear:
        return (NormalLaw(ExactFinely()),)
    return tuple(_piecewise(JumpEquation(Expansion(), mesh=mesh)) for mesh in (_FINE, _FINEST))


def _piecewise(solver: Any) -> Method:
    """The same for a step that is cut. A grid's estimate of error has half as many pieces."""
    if isinstance(solver, JumpEquation):
        pieces = {_LEAST: 8, _FINE: 16, _FINEST: 64}[solver.mesh]
        return dataclasses.replace(solver, mesh=solver.mesh._replace(pieces=pieces), pieces=pieces)
    return dataclasses.replace(
        solver, pieces=8 if solver.terms == 16 else 32, **{"nodes": 3} if hasattr(solver, "nodes") else {}
    )


def _for_whole_steps(model: Any, structure: Structure, bases: tuple[Method, ...]) -> tuple[Method, ...]:
    assert structure.jumps is not None
    (normal, steady, coordinates), base = structure.jumps[:3], bases[0]
    driven, levy = uses(model, "t") or uses(model, "z"), is_levy(model, structure)
    solvers: list[Method] = []
    summed = normal and steady and structure.linear and (is_vector(model) or not any(model.domain._closed))
    if summed:
        timeless = not structure.active and not uses(model, "t")
        finely = ExactFinely() if len(bases) > 1 else base
        solvers = [
            PoissonSum(base, nodes=1 if timeless else 3),
            PoissonSum(finely, terms=MANY, nodes=1 if timeless else 12),
        ]
        if timeless or is_vector(model):
            return tuple(solvers)
    if is_vector(model):
        options: Any = {"coordinates": coordinates, "steady": steady}
        tabled = isinstance(base, Expansion) and len(structure.active) == 1 and not driven
        apart = (
            steady
            and not driven
            and len(coordinates) == 1 < len(structure.reads)
            and coordinates[0] not in structure.active
        )
        kind = Independent if apart else Convolution
        solvers = [kind(base, active=structure.active[0] if tabled else None, **options)]
        return *solvers, *(kind(each, terms=48, **options) for each in bases)
    if levy:
        solvers = [JumpEquation(base, mesh=mesh, steady=True, starts=1) for mesh in (_FINE, _FINEST)]
    elif not driven:
        solvers += [
            JumpEquation(base, mesh=mesh, steady=steady, starts=count) for mesh, count in ((_COARSE, 12), (_FINE, 24))
        ]
    pairs = (base, _LEAST), (base, _FINE), (base, _FINEST), *((each, _FINEST) for each in bases[1:2])
    return *solvers, *(JumpEquation(each, mesh=mesh, steady=steady) for each, mesh in pairs)


def without_shortcuts(solvers: tuple[Method, ...]) -> tuple[Method, ...]:
    """For a trace, without the grids that only save a later one's time. A table saves little after a Poisson sum."""
    summed = isinstance(solvers[0], PoissonSum)
    saves: Any = lambda grid: grid.mesh.nodes <= _COARSE.nodes or summed and grid._shared
    return solvers[0], *(solver for solver in solvers[1:] if not (isinstance(solver, JumpEquation) and saves(solver)))


def usual_solvers(solvers: tuple[Method, ...], least: bool) -> tuple[Method, ...]:
    """Without those that are seldom needed, or with `least` without any that is dear."""
    usual: Any = lambda solver: (
        not (least or solver._worth or isinstance(solver, JumpEquation) and solver.mesh.nodes == _LEAST.nodes)
    )
    return solvers[0], *(solver for solver in solvers[1:] if isinstance(solver, PoissonSum) or usual(solver))
