"""A fit's parameters on other data."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import AccuracyWarning, InputError, announce
from .._io.later import read_like
from .._io.needs import needs_of
from .._io.observations import Transitions
from .._likelihood.compression import Compressed
from .._likelihood.sharding import Sharded
from .._models.signatures import has_effects, name_of
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .driver import settled
from .inputs import count_of, fingerprint, likelihood_of, read, reported
from .units import require_code


@on_host
def applied_fields(result: Any, data: Any, dt: Any, time: Any, t0: Any, covariates: Any, by: Any) -> dict[str, Any]:
    """Those of the result, with what belongs to the data replaced."""
    require_code(result)
    model, parameters = result.model, result._parameters.at(result._parameters.values)
    if isinstance(result._data, Transitions) and not isinstance(data, Compressed | Sharded):
        data = read_like(result._data, data, dt, time, by, needs_of([model], t0, covariates))
        data = data.with_units() if has_effects(model) else data
    else:
        data = read([model], data, dt, time, t0, covariates, by)
    with on_cpu():
        likelihood = likelihood_of(parameters, data, result._requested, result.within, fitting=False)
        likelihood, state = settled(likelihood, parameters)
        if not state.started:
            raise InputError(
                f"At the fit's parameters, {name_of(model)} gives these data no finite likelihood. Check that they "
                "are in the fit's units, and that each is a value that the model can give."
            )
        fields, problems = reported(likelihood, parameters, state, data)
    if not result.converged:
        problems.append(AccuracyWarning("The fit did not converge, so the parameters are not estimates."))
    announce(problems)
    fields["warnings"] = tuple(dict.fromkeys([*map(str, problems), *(f"In the fit: {w}" for w in _own(result))]))
    fields["notes"] = (*getattr(data, "notes", ()), *fields["notes"])
    fields |= dict(_data=data, _parameters=parameters, _fingerprint=fingerprint(data), n_transitions=count_of(data))
    fields["_covariances"] = {kind: np.array(matrix) for kind, matrix in result._covariances.items()}
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)} | fields


def _own(result: Any) -> list[str]:
    """The warnings of the fit itself, and not of data to which it has been applied."""
    if not result._is_applied:
        return list(result.warnings)
    return [text.removeprefix("In the fit: ") for text in result.warnings if text.startswith("In the fit: ")]
