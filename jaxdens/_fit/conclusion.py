"""From the optimiser's last point to a result that says what is wrong with it."""

from typing import Any, TypeVar

import numpy as np

from .._errors import ConvergenceWarning, IdentificationWarning, JaxdensWarning, Unidentified
from .._models.parameters import Parameters
from .._solver.covariance import covariances, embed
from .._solver.loop import State
from .._solver.optimality import is_singleton
from .._solver.status import Status
from .estimate import Estimate
from .inputs import Data, count_of, fingerprint

_E = TypeVar("_E", bound=Estimate)


def conclude(
    kind: type[_E],
    state: State,
    parameters: Parameters,
    data: Data,
    status: Status,
    failure: str,
    others: list[JaxdensWarning],
    **fields: Any,
) -> tuple[_E, list[JaxdensWarning]]:
    """The result of any estimator, with all its problems.

    `failure` says why the state is no solution, if it is none. `others` and `fields` are the
    estimator's own problems and fields.
    """
    free, bound = parameters.free, state.optimality.on_bound
    singleton = is_singleton(state.theta, state.at) & ~bound & (not failure)
    kinds, flat = covariances(state.at.hessian, state.at.outer, bound, singleton)
    kinds = {name: embed(matrix, free) for name, matrix in kinds.items()}
    names = np.array(parameters.names, object)[free]
    on_bound, unidentified = tuple(names[bound]), tuple(names[flat])
    problems = _identification_problems(on_bound, unidentified, tuple(names[singleton & ~flat]))
    if failure and not (status == Status.FLAT and unidentified):
        problems.append(ConvergenceWarning(failure))
    problems += others
    fields["_fingerprint"] = fingerprint(data)
    if "covariance_type" in fields:
        fields["_covariances"] = kinds
    # A parameter that is indistinguishable from a bound is put exactly on it.
    estimates = np.where(bound, parameters.bounds.nearest(state.theta), state.theta)
    result = kind(
        converged=not (failure or unidentified),
        n_transitions=count_of(data),
        warnings=tuple(map(str, problems)),
        on_bound=on_bound,
        unidentified=unidentified,
        _parameters=parameters.at(parameters.complete(estimates)),
        _covariance=kinds[fields.get("covariance_type", "opg")],
        _data=data,
        _status=status,
        **fields,
    )
    return result, problems


def _identification_problems(
    on_bound: tuple[str, ...], unidentified: tuple[str, ...], singletons: tuple[str, ...]
) -> list[JaxdensWarning]:
    problems: list[JaxdensWarning] = []
    if on_bound:
        problems.append(
            IdentificationWarning(
                f"On a bound: {', '.join(on_bound)}. No standard error applies there, and the other errors "
                "treat the value as known. Fix it there, or use a model that allows values beyond the bound."
            )
        )
    if unidentified:
        problems.append(
            Unidentified(
                f"Not identified: {', '.join(unidentified[:12])}. Other values fit the data equally well, so "
                "these have no standard errors. Fix one of them, or use a smaller model."
            )
        )
    if singletons:
        problems.append(
            IdentificationWarning(
                f"Informed by one transition alone: {', '.join(singletons[:12])}. Its standard error takes the "
                "model's law of that step on trust, and there is no robust one."
            )
        )
    return problems
