"""What kind of jumps a model has, and whether they are sound."""

import contextlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._numerics.arrays import Array, cast, is_traced
from .coordinates import by_coordinate, is_bounded, origin, shift
from .freshness import compiled
from .jumps import Jumps, NormalJumps, jumps_at
from .proofs import at_state, formulas_of, is_zero, read_by
from .signatures import domains, has_jumps, name_of

_LEVELS = np.array([0, -1, 1, -2, 2, -3, 3, -5, 5, -8, 8.0])  # in u
_DRAWS = 1024


class JumpStructure(NamedTuple):
    normal: bool
    steady: bool  # neither the rate nor the sizes depend on the state
    coordinates: tuple[int, ...]  # those that jump


def jump_structure(model: Any, example: Any, z: np.ndarray) -> JumpStructure | None:
    """It refuses a law that, in the example, can leave the domain or has two functions that disagree."""
    if not has_jumps(model):
        return None
    kinds: list[type] = []

    def law(*point: Any) -> Any:
        kinds.append(type(found := jumps_at(*point)))
        return found

    numbers = formulas_of(at_state(law), model, z.shape)
    normal, steady = kinds[0] is NormalJumps, not read_by(*(entry for array in numbers for entry in array.flat))
    moving = np.flatnonzero(~(is_zero(numbers[1]) & is_zero(numbers[2]))).tolist() if normal else []
    # A closure may hold a traced value, and then nothing can be checked.
    with contextlib.suppress(jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError):
        _require_sound(example, z, kinds[0])
    return JumpStructure(normal, steady, tuple(moving) or (0,))


def _require_sound(model: Any, z: np.ndarray, kind: type) -> None:
    d, name, own = len(domains(model)), name_of(model), kind.__module__ != Jumps.__module__
    if not own and not is_bounded(model).any():
        return
    u = np.repeat(_LEVELS[:, None], d, axis=1)
    x, t = shift(model, np.broadcast_to(origin(model), u.shape), u), np.linspace(0.03, 2.9, len(u))
    valid, active, leaves, share = map(np.asarray, _probe(model, x, t, z))
    if (leaves := leaves & (valid & active)[:, None]).any():
        row, k = np.argwhere(leaves)[0]
        raise ModelError(
            f"The {kind.__name__} of {name} can throw {f'coordinate {k}' if d > 1 else 'the state'} out of its domain "
            f"{domains(model)[k]}, for example from {x[row, k]:g}. Model its logarithm on jd.REAL, or use a law that "
            "stays inside, such as jd.ExponentialJumps above a lower bound. A law of your own needs a log-density of "
            "-inf for the sizes that cannot occur."
        )
    if own and (valid & ~(abs(share - 1) < 0.15).all(axis=1)).any():
        raise ModelError(
            f"The log_density and the sample of {kind.__name__} disagree: the density gives the draws' quarters "
            f"{', '.join(f'{a / 4:.2g}' for a in share[valid][np.argmax(abs(share[valid] - 1).max(axis=1))])} of the "
            "probability. Check that it integrates to 1, and that both have the same parameters."
        )


@compiled
def _probe(model: Any, x: Array, t: Array, z: Array) -> tuple[Array, ...]:
    def one(x: Array, t: Array) -> tuple[Array, ...]:
        law = jumps_at(cast(model, x.dtype), x, t, z)
        draws = law._draws(_DRAWS).reshape(_DRAWS, -1)
        leaves, share = (~by_coordinate(model, "contains", x + draws)).any(axis=0), jnp.ones(4)
        if type(law) is NormalJumps:
            leaves |= (law.std > 0) & np.array([any(domain._closed) for domain in domains(model)])
        else:
            domain, beyond = domains(model)[0], np.array([1e-6, 1e-3, 0.1, 1])
            for side, end in zip((-1, 1), (domain.lower, domain.upper)):
                if np.isfinite(end):
                    sizes = end - x[0] + side * beyond * abs(end - x[0])
                    leaves |= (jax.vmap(law.log_density)(sizes) > -np.inf).any()
            ranked = jnp.sort(draws[:, 0])[np.linspace(8, _DRAWS - 9, 65).astype(int)]
            middles = law._densities((ranked[1:] + ranked[:-1]) / 2)
            share = (middles * jnp.diff(ranked)).reshape(4, -1).sum(axis=1) * 4 * _DRAWS / (_DRAWS - 17)
        return law._is_valid(), law.rate != 0, leaves, share

    return jax.vmap(one)(x, t)


def require_valid_jumps(model: Any, x: Array, t: Array, z: Array) -> None:
    """At the given states, times and covariates, unless something is traced."""
    if not has_jumps(model) or is_traced((model, x, t, z)) or is_traced(found := _validity(model, x, t, z)):
        return
    valid, laws = found
    if not (valid := np.asarray(valid)).all():
        row = np.argmin(valid)
        values = ", ".join(
            f"{jax.tree_util.keystr(path)[1:]}={_shown(leaf[row])}" for path, leaf in jax.tree.leaves_with_path(laws)
        )
        raise ModelError(
            f"At x = {_shown(x[row])} the jumps of {name_of(model)} have {values}. {type(laws).__name__} needs "
            f"{laws._needs}."
        )


def _shown(values: Array) -> str:
    text = ", ".join(f"{value:g}" for value in np.ravel(values))
    return f"[{text}]" if np.size(values) > 1 else text


@compiled
def _validity(model: Any, x: Array, t: Array, z: Array) -> tuple[Array, Jumps]:
    def one(x: Array, t: Array, z: Array) -> tuple[Array, Jumps]:
        law = jumps_at(cast(model, x.dtype), x, t, z)
        return law._is_valid() | ~by_coordinate(model, "contains", x).all(), eqx.filter(law, eqx.is_array)

    return jax.vmap(one)(x, t, z)
