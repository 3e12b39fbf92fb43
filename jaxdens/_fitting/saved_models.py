"""A model's identity as plain data. Loading finds the class among those already defined, and imports nothing."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._models.base import Diffusion, sample
from .._models.catalogue import CATALOGUE
from .._models.domains import Interval
from .._models.formula import from_formulas
from .._models.parameters import Parameters, parameters_of
from .._numerics.arrays import Array, cast, on_host

_VECTORS = ("values", "lower", "upper", "free")


class _Unavailable(Diffusion):
    """Stands in for a class of the user's that is not defined where the result is loaded."""

    values: Array

    def drift(self, x: Array) -> Array:
        name = type(self).__name__
        raise ModelError(f"The code of {name} is not in the saved file. Load it with jd.load(path, model={name}).")

    diffusion = drift


def describe(parameters: Parameters) -> dict[str, Any]:
    family = type(parameters.model)
    record = {"names": parameters.names} | {name: getattr(parameters, name) for name in _VECTORS}
    if CATALOGUE.get(family.__name__) is family:
        return record | {"model": {"catalogue": family.__name__}}
    if "_formulas" in vars(family):
        return record | {"model": dict(zip(("drift", "diffusion", "domain", "bounds"), vars(family)["_formulas"]))}
    own = {"class": family.__name__, "domain": parameters.model.domain}
    return record | {"model": vars(family).get("_record") or own | {"signature": _signature(parameters.model)}}


@on_host
def _signature(model: Diffusion) -> np.ndarray:
    """μ and σ at a few points, which tell a class from another of the same name."""
    points = model.domain._shift(np.float64(model.domain._origin), np.array([-3.0, -0.4, 0.3, 2.0]))
    return np.array(sample(cast(model, np.float64), jnp.asarray(points)))


def restore(record: dict[str, Any], given: Any) -> Parameters:
    saved, names = record["model"], tuple(record["names"])
    vectors = [np.asarray(record[name]) for name in _VECTORS]
    if "catalogue" in saved:
        candidates: list[Any] = [CATALOGUE[saved["catalogue"]]]
    elif "drift" in saved:
        candidates = [from_formulas(saved["drift"], saved["diffusion"], saved["domain"], bounds=dict(saved["bounds"]))]
    else:
        offered = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        candidates = offered + [c for c in _descendants(Diffusion) if c.__name__ == saved["class"]]
    for candidate in candidates:
        try:
            found = parameters_of(candidate)
        except ModelError:
            continue
        if found.names == names:
            parameters = Parameters(found.layout, names, vectors[0], vectors[1], vectors[2], vectors[3], True)
            if "signature" not in saved or _matches(parameters.model, saved["domain"], saved["signature"]):
                return parameters
    if given is not None:
        raise ModelError(
            f"The file was saved from {saved['class']}, whose parameters, domain, drift or diffusion differ from the "
            "model given. Pass that class, or an instance if it has arrays, or leave model out to read the numbers."
        )
    namespace = {"domain": saved["domain"], "_record": saved, "__module__": __name__}
    stand_in = type(_Unavailable)(saved["class"], (_Unavailable,), namespace)  # type: ignore[misc]
    return Parameters(
        parameters_of(stand_in(vectors[0])).layout, names, vectors[0], vectors[1], vectors[2], vectors[3], True
    )


def _matches(model: Diffusion, domain: Interval, signature: np.ndarray) -> bool:
    return model.domain == domain and np.allclose(_signature(model), signature, rtol=1e-7, atol=0, equal_nan=True)


def _descendants(family: Any) -> Iterator[type]:
    for child in family.__subclasses__():
        if child is not _Unavailable:
            yield child
            yield from _descendants(child)
