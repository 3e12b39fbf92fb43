"""The interface through which every fit, test and distribution reaches the data."""

import abc
import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import Float

from .._errors import JaxdensWarning
from .._models.base import Diffusion
from .._models.coordinates import Moves, contains
from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, namespace, product
from .._numerics.compiling import quick_jit
from .._solver.evaluation import Evaluation
from .._solver.loop import State
from .._transitions.base import Method, Terms
from .truncation import truncation_error, truncation_problems

STATIC: Any = {"static": True}  # the metadata of a field that is part of a compiled program's key
HOST: Any = {"host": True}  # and of one that no compiled program sees


class Start(NamedTuple):
    theta: Float[np.ndarray, " free"]
    hessian: Float[np.ndarray, "free free"] | None = None  # a rough one
    given: bool = False  # whether it is the user's, and has not been tried on anything cheaper
    sound: bool = True  # or else the search that led to it found no optimum


class Verdict(enum.IntEnum):
    """On an ascent that is under way."""

    CONTINUE = 0
    OUTGROWN = 1  # it needs another resolution
    HOPELESS = 2  # and no other start would do better


class Report(NamedTuple):
    """What a result says of how its likelihood was computed."""

    method: Method
    error: float
    problems: list[JaxdensWarning]
    ways: str = ""  # what `Auto` chose
    notes: tuple[str, ...] = ()


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class AbstractLikelihood(abc.ABC):
    """Data, and the resolution at which a model is evaluated on them. A subclass is a frozen dataclass and a pytree.

    Only `terms` is required. It and the methods up to `reserve` are pure, and the rest run on the host.
    """

    method: Method
    curved: ClassVar[bool] = False  # whether `evaluate` gives the true Hessian
    jittery: ClassVar[bool] = False  # whether the score has too few digits for short differences
    most_curved: ClassVar[float] = math.inf  # free parameters, beyond which that is too dear to take at every step
    rows_at_once: ClassVar[int] = 128  # whose derivatives about fill a block on a CPU
    remedy: ClassVar[str] = "Check the values for errors, or sample more often."  # for too large an error
    no_start: ClassVar[str] = (
        "No parameter values were found at which {} gives the data a finite likelihood. Check that σ is positive over "
        "the data and just beyond, and that the domain is right, or pass an instance to start from."
    )

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))  # type: ignore[arg-type]
        data, static, host = (
            [f.name for f in fields if f.metadata == kind] for kind in (dict[str, bool](), STATIC, HOST)
        )
        jax.tree_util.register_dataclass(cls, data, static, host)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @abc.abstractmethod
    def terms(self, model: Diffusion) -> Terms:
        """Of each row, to any order of derivative."""

    def total(self, model: Diffusion, checked: bool = False) -> Real:
        """The log-likelihood. Where the values are known, `checked` warns if the method asked for is too rough."""
        return self.terms(model).log.sum()

    def guarded(self, model: Diffusion, known: Moves | None = None) -> tuple[Real, Real]:
        """For samplers: a total that stays bounded where a series diverges, and the least trust in the series.

        `known` has the same data on the host, from which a grid can be made once.
        """
        return (total := self.total(model)), 0 * total + 1

    def evaluate(self, parameters: Parameters, theta: Float[Array, " free"], curvature: bool = True) -> Evaluation:
        """On the host or traced, as theta is. Without `curvature` only the value and the score need be right."""
        terms, scores = _scored(parameters.layout, self, parameters.complete(theta))
        return summed(terms, scores[:, parameters.free])

    def is_usable(self, model: Diffusion) -> Flag:
        """Whether traced data, which could not be refused, would have been taken."""
        return np.True_

    def is_spike(self, parameters: Parameters, theta: Float[Array, " free"]) -> Flag:
        """Whether theta is on a part of the likelihood that is unbounded."""
        return np.False_

    def begin(self, parameters: Parameters, start: Start | None) -> "AbstractLikelihood":
        """At the first resolution to climb from a start, or under a trace from any."""
        return self

    def rough(self) -> "AbstractLikelihood | None":
        """A cheap likelihood, such as Euler's, that is finite at starts where this one may not be."""
        return None

    def following(self, last: Evaluation | None) -> Self:
        """Under a trace: with the choices that were made in the ascent's first evaluation."""
        return self

    def is_stale(self, state: State) -> Flag:
        """Whether the ascent has gone so far that those choices must be made again."""
        return np.False_

    def suffices(self, parameters: Parameters, state: State) -> Flag:
        """Whether there is no need of the `reserve`."""
        return np.True_

    def reserve(self, parameters: Parameters) -> "AbstractLikelihood | None":
        """The next resolution for a trace, which must hold it whether or not it is needed."""
        return None

    def value(self, parameters: Parameters, state: State) -> Real:
        """The log-likelihood to report."""
        return state.at.value

    def candidates(self, parameters: Parameters) -> Iterator[Start]:
        """Best first. Each is looked for only if those before it led to no optimum."""
        yield Start(parameters.values[parameters.free])

    def surrogate(self, parameters: Parameters, theta: np.ndarray) -> "AbstractLikelihood | None":
        """A cheaper likelihood with nearly the same optimum, to climb first."""
        return None

    def verdict(self, parameters: Parameters, state: State) -> Verdict:
        return Verdict.CONTINUE

    def refine(self, parameters: Parameters, state: State) -> "AbstractLikelihood | None":
        """The next resolution, or None if this one suits the state or none would help."""
        return None

    def batched(self, parameters: Parameters, rows: int, like: "AbstractLikelihood") -> "AbstractLikelihood | None":
        """Padded to so many rows, for a trace, at the resolution that another series of its batch ended `like`."""
        return None

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        """`labels.name(k)` is the observation that ends transition k, and `labels.columns` are the data's."""
        return Report(self.method, truncation_error(state.at), truncation_problems(state.at, self.remedy, labels.name))


def are_usable(model: Diffusion, moves: Moves) -> Flag:
    return (contains(model, moves.x) & contains(model, moves.x0) & (moves.dt > 0)).all() & (moves.x != moves.x0).any()


def objective_of(
    likelihood: AbstractLikelihood, parameters: Parameters, curvature: bool = True
) -> Callable[..., Evaluation]:
    if namespace(parameters.values) is np:
        return lambda theta, last=None: likelihood.evaluate(parameters, theta, curvature)
    return lambda theta, last=None: _evaluated(likelihood.following(last), parameters, theta, curvature)


@functools.partial(jax.jit, static_argnums=3)  # so that it is traced once
def _evaluated(likelihood: AbstractLikelihood, parameters: Parameters, theta: Vector, curvature: bool) -> Evaluation:
    return likelihood.evaluate(parameters, theta, curvature)


@functools.partial(quick_jit, static_argnums=0)
def _scored(layout: Layout, likelihood: AbstractLikelihood, whole: Vector) -> tuple[Terms, Matrix]:
    logs = lambda whole: ((terms := likelihood.terms(layout.build(whole))).log, terms)
    return jax.jacfwd(logs, has_aux=True)(whole)[::-1]


def summed(terms: Terms, scores: Float[Array, "rows free"], hessian: Array = None, noise: Real = 0.0) -> Evaluation:
    """With no Hessian the outer product stands in. `noise` is in the value, and unseen by the scores."""
    outer, rounding = product(scores.T, scores), abs(terms.log).sum() * np.finfo(terms.log.dtype).eps + noise
    value, score, hessian = terms.log.sum(), scores.sum(axis=0), -outer if hessian is None else hessian
    at = Evaluation(
        value, score, hessian, outer, terms.divergence.max(), terms.reducible, rounding, terms.lasting.sum()
    )
    return at._replace(scores=scores) if namespace(scores) is np else at
