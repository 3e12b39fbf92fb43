"""The filters as methods, and the choice among them."""

from dataclasses import dataclass
from typing import Any

from .._dynamics.visibility import Visibility
from .._errors import ModelError, require_count
from .._models.coordinates import is_bounded
from .._models.signatures import defines, domains, name_of, written_names
from .._transitions.auto import Auto
from .._transitions.base import Filter, Method
from .._transitions.euler import Euler

_MOST_STATES = 3  # of a grid filter, all but one of which are seen exactly


@dataclass(frozen=True)
class Kalman(Filter):
    """The exact likelihood of a model that is linear and Gaussian, in x or where the domain is positive in log x."""


@dataclass(frozen=True)
class Trajectory(Filter):
    """The likelihood of a state that has no noise and a known start, and so follows an ordinary differential equation.

    A linear equation is solved exactly. Any other, stiff or not, takes so many Rosenbrock `steps` between two rows; by
    default, as many as it needs.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            require_count("steps", self.steps, 2, 4096)


@dataclass(frozen=True)
class GridFilter(Filter):
    """The likelihood of any model with one hidden coordinate, by quadrature with the expansion as its kernel.

    Any other coordinates must be seen exactly. The grid is chosen and refined until its estimated error is small.
    `nodes` fixes their number instead, and `substeps` into how many parts a scalar model's steps are cut.
    """

    nodes: int | None = None
    substeps: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("nodes", 8), ("substeps", 1)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least, 4096)


@dataclass(frozen=True)
class Laplace(Filter):
    """Laplace's approximation about the likeliest path, for any number of hidden coordinates, in time linear in n.

    It is exact for a linear Gaussian model. Otherwise it errs more the less each row says of the state. A step's law
    is a skewed normal, whose moments come from so many Runge–Kutta `steps`; by default, as many as they need.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            require_count("steps", self.steps, 1, 4096)


@dataclass(frozen=True)
class ParticleFilter(Filter):
    """A guided particle filter, for any number of hidden coordinates, with weak readings or with jumps.

    Its draws are fixed by the `seed`, and it estimates its Monte Carlo error. By default `particles`, and the
    `substeps` into which each step is cut, rise until the error is small or the work is great.
    """

    particles: int | None = None
    substeps: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least, most in (("particles", 64, 2**24), ("substeps", 1, 4096), ("seed", 0, 2**31 - 1)):
            if getattr(self, name) is not None or name == "seed":
                require_count(name, getattr(self, name), least, most)


def _why_not(method: type, model: Any, visibility: Visibility, complete: bool) -> str | None:
    structure, d = visibility.structure, len(domains(model))
    if method is Trajectory:
        if not structure.is_deterministic or len(visibility.known_at_first) < d or any(visibility.exact):
            return "its state has noise or an uncertain start, or is seen exactly"
        return "Euler's steps were asked for" if structure.by_euler else None
    if (jumps := structure.jumps) and method in (Kalman, Laplace):
        return "its state jumps"
    if method is Kalman:
        if visibility.laws:
            return "its readings are not normal"
        if not structure.linear:
            return "its drift is not linear in the state, or its diffusion depends on it"
        if visibility.bent:
            return "its impulse is not linear in the state, or in its logarithm where the domain is positive"
        if not visibility.gaussian:
            return "the mean that it observes is not linear in the state, or the standard deviation depends on it"
        bounded = defines(model, "initial") and is_bounded(model).any()
        return "its initial law is normal in x, and it is linear in log x" if bounded else None
    if not visibility.pins and not (method is Laplace and _why_not(Kalman, model, visibility, complete) is None):
        return "a column that it observes exactly does not rise or fall with one coordinate alone"
    if visibility.pins and (loose := [k for k in structure.unreached if k not in visibility.known_at_first]):
        names = written_names(model, loose)
        return f"its noise never reaches {names}, which must then be hidden, and have no variance in initial"
    if visibility.impulse and any(set(visibility.impulse[k]) - set(structure.unreached) for k in structure.unreached):
        return "its impulse passes noise to a coordinate that has none of its own"
    if method is ParticleFilter and jumps and not jumps.normal:
        return "its jumps are not normal"
    if method is not GridFilter:
        return None
    if visibility.impulse:
        return "it has an impulse"
    if len(visibility.hidden) > 1 or d > _MOST_STATES:
        return (
            f"it has {len(visibility.hidden)} hidden coordinate(s) of {d}, and a grid takes 1 of up to {_MOST_STATES}"
        )
    if structure.unreached or structure.singular and not structure.linear:
        return "its diffusion is singular"
    if jumps and d > 1 and (d > 2 or jumps.sized or len(visibility.hidden) != 1 or not _are_apart(visibility)):
        return (
            "a grid takes jumps only in a scalar, or in a second coordinate that is seen, and on which nothing depends"
        )
    return (
        None if complete or d == 1 else "some rows lack a coordinate that it observes exactly, so that two are hidden"
    )


def _are_apart(visibility: Visibility) -> bool:
    structure: Any = visibility.structure
    return not set(structure.jumps.coordinates) & {*visibility.hidden, *structure.active, *structure.jumps.reads}


def require_filter(method: Method, model: Any) -> None:
    if not isinstance(method, Filter | Auto | Euler):
        raise ModelError(
            f"{method} takes the data as the state, and {name_of(model)} has a hidden state. Leave method out, or use "
            "jd.Kalman(), jd.GridFilter(), jd.Laplace() or jd.ParticleFilter()."
        )


def choose(method: Method, model: Any, visibility: Visibility, complete: bool = True) -> Filter:
    """`complete` says that every row that holds any value holds all those that are exact."""
    if visibility.impulse and visibility.structure.jumps:
        raise ModelError(f"No filter takes both jumps and an impulse, as {name_of(model)} has. Leave one of them out.")
    kinds = Trajectory, Kalman, GridFilter, Laplace, ParticleFilter
    reasons: dict[type, Any] = {kind: _why_not(kind, model, visibility, complete) for kind in kinds}
    possible = [kind() for kind, reason in reasons.items() if reason is None]
    if not possible:
        raise ModelError(
            f"{name_of(model)} has a hidden state that cannot be filtered: {reasons[ParticleFilter]}. Give it a little "
            "noise."
        )
    if visibility.structure.by_euler and visibility.structure.jumps:
        raise ModelError(f"No filter takes Euler's steps with jumps, as {name_of(model)} has. Leave method out.")
    if visibility.structure.by_euler and visibility.structure.singular and reasons[Kalman]:
        raise ModelError(
            f"The diffusion of {name_of(model)} is singular, so an Euler step has no density. Leave method out."
        )
    if isinstance(method, Filter) and (reason := reasons[type(method)]):
        asked, better = type(method).__name__, type(possible[0]).__name__
        raise ModelError(f"{asked} does not suit {name_of(model)}: {reason}. Use method=jd.{better}().")
    if isinstance(method, GridFilter) and method.substeps not in (None, 1) and len(domains(model)) > 1:
        raise ModelError("Sub-steps would hide every coordinate, so they are for scalar models. Leave substeps out.")
    return method if isinstance(method, Filter) else possible[0]
