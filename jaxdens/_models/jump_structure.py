"""What kind of jumps a model has, and whether they are sound."""

import contextlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._numerics.arrays import Array, Flag, Mask, Matrix, Real, Vector, cast, is_traced
from .coordinates import contains, is_bounded, origin, shift
from .freshness import compiled
from .jumps import Jumps, NormalJumps, jumps_at, leaves_domain
from .proofs import at_state, formulas_of, is_zero, read_by
from .signatures import domains, has_jumps, is_vector, name_of, uses

_MISMATCH = 0.15  # between a law's density and its draws, beyond what chance gives so many
_LEVELS = np.array([0, -1, 1, -2, 2, -3, 3, -5, 5, -8, 8.0])  # in u
_DRAWS = 1024  # of a user's law, against which its density is checked


class JumpStructure(NamedTuple):
    normal: bool
    steady: bool  # neither the rate nor the sizes depend on the state
    coordinates: tuple[int, ...]  # those that jump
    reads: tuple[int, ...] = ()  # those on which the law depends
    sized: bool = False  # whether more than its rate does


def jump_structure(model: Any, example: Any, z: np.ndarray) -> JumpStructure | None:
    """It refuses a law that, in the example, can leave the domain or has two functions that disagree."""
    if not has_jumps(model):
        return None
    kinds: list[type] = []

    def law(*point: Any) -> Any:
        kinds.append(type(found := jumps_at(*point)))
        return found

    numbers = formulas_of(at_state(law), model, z.shape)
    normal, reads = kinds[0] is NormalJumps, read_by(*(entry for array in numbers for entry in array.flat))
    sized = bool(read_by(*(entry for array in numbers[1:] for entry in array.flat)))
    moving = np.flatnonzero(~(is_zero(numbers[1]) & is_zero(numbers[2]))).tolist() if normal else []
    # A closure may hold a traced value, and then nothing can be checked.
    with contextlib.suppress(jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError):
        _require_sound(example, z, kinds[0])
    return JumpStructure(normal, not reads, tuple(moving) or (0,), reads, sized)


def _require_sound(model: Any, z: np.ndarray, kind: type) -> None:
    """This can only refute. The solvers check the law again wherever they use it."""
    own = kind.__module__ != Jumps.__module__
    if not own and not is_bounded(model).any():
        return
    u = np.repeat(_LEVELS[:, None], len(domains(model)), axis=1)
    x, t = shift(model, np.broadcast_to(origin(model), u.shape), u), np.linspace(0.03, 2.9, len(u))
    valid, leaves, share = map(np.asarray, _probe(model, x, t, z))
    _require_inside(model, kind, x, t, leaves & valid[:, None])
    if own and (valid & ~(abs(share - 1) < _MISMATCH).all(axis=1)).any():
        raise ModelError(
            f"The log_density and the sample of {kind.__name__} disagree: the density gives the draws' quarters "
            f"{', '.join(f'{a / 4:.2g}' for a in share[valid][np.argmax(abs(share[valid] - 1).max(axis=1))])} of the "
            "probability. Check that it integrates to 1, and that both have the same parameters."
        )


def _require_inside(model: Any, kind: type, x: Matrix, t: Vector, leaves: np.ndarray) -> None:
    if leaves.any():
        row, k = np.argwhere(leaves)[0]
        what = f"coordinate {k}" if is_vector(model) else "the state"
        when = f" at t = {t[row]:g}" * uses(model, "t", ("jumps",))
        raise ModelError(
            f"The {kind.__name__} of {name_of(model)} can throw {what} out of its domain {domains(model)[k]}, for "
            f"example from {x[row, k]:g}{when}. Model its logarithm on jd.REAL, or use a law that stays inside, such "
            "as jd.ExponentialJumps above a lower bound. A law of your own needs a log-density of -inf for the sizes "
            "that cannot occur."
        )


@compiled
def _probe(model: Any, x: Matrix, t: Vector, z: Array) -> tuple[Array, ...]:
    def one(x: Vector, t: Real) -> tuple[Array, ...]:
        law = jumps_at(cast(model, x.dtype), x, t, z)
        leaves, share = leaves_domain(model, law, x), jnp.ones(4)
        if type(law).__module__ != Jumps.__module__:
            draws = jnp.sort(law._draws(_DRAWS))
            leaves |= (law.rate != 0) & ~model.domain.contains(x + draws).all()
            ranked = draws[np.linspace(8, _DRAWS - 9, 65).astype(int)]
            middles = law._densities((ranked[1:] + ranked[:-1]) / 2)
            share = (middles * jnp.diff(ranked)).reshape(4, -1).sum(axis=1) * 4 * _DRAWS / (_DRAWS - 17)
        return law._is_valid(), leaves, share

    return jax.vmap(one)(x, t)


def require_valid_jumps(model: Any, x: Matrix, t: Vector, z: Array, example: bool = False) -> None:
    """At the given states, times and covariates, unless something is traced.

    An `example` has made-up parameters, which need not make sense there. It is refused only for leaving the domain.
    """
    if not has_jumps(model) or is_traced((model, x, t, z)) or is_traced(found := _validity(model, x, t, z)):
        return
    valid, leaves, laws = found
    valid = np.asarray(valid)
    _require_inside(model, type(laws), x, t, np.asarray(leaves) & valid[:, None])
    if not (example or valid.all()):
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
def _validity(model: Any, x: Matrix, t: Vector, z: Array) -> tuple[Mask, Array, Jumps]:
    def one(x: Vector, t: Real, z: Array) -> tuple[Flag, Mask, Jumps]:
        law = jumps_at(cast(model, x.dtype), x, t, z)
        return law._is_valid() | ~contains(model, x), leaves_domain(model, law, x), eqx.filter(law, eqx.is_array)

    return jax.vmap(one)(x, t, z)
