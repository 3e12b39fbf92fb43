"""What kind of system a model is, as far as its trace proves it. What cannot be proved is taken to be general."""

import collections
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._errors import AccuracyWarning, ModelError, announce
from .._numerics.arrays import Array, on_host
from .base import Diffusion
from .coordinates import as_written, by_ito, origin
from .enclosure import STEADY, Timeline
from .jump_structure import JumpStructure, jump_structure
from .proofs import asked, at_state, formulas_of, is_zero, read_by
from .signatures import breaks_of, call, has_initial, is_vector, name_of, parts_of, uses

_RANK = 1e-7  # a singular value of unit rows whose square, in σσᵀ, is lost in rounding


class Structure(NamedTuple):
    linear: bool  # the drift of u is affine in u, and its diffusion does not depend on u
    singular: bool  # the noise does not reach every direction
    active: tuple[int, ...]  # the coordinates on which the drift and diffusion of u depend
    reads: tuple[tuple[int, ...], ...]  # for each coordinate, those on which its drift and variance depend
    shares: tuple[tuple[int, ...], ...]  # and those with which it shares noise
    jumps: JumpStructure | None = None
    timing: int = STEADY
    unbounded: tuple[str, ...] = ()  # functions of time in which a switch or a pulse would not be found
    additive: bool = False  # the diffusion of u does not depend on u
    unreached: tuple[int, ...] = ()  # the coordinates that no noise reaches, even through the drift
    by_euler: bool = False  # a filter is to take each step as Euler's

    @property
    def is_deterministic(self) -> bool:
        return len(self.unreached) == len(self.reads) and not self.jumps


def structure_of(model: Any, z: Array) -> Structure:
    """Of a model, or of `Parameters` for all their free values. `z` is one row of covariates."""
    if (structure := asked(analysed_structure, model, z)).unbounded:
        problem = (
            f"{name_of(getattr(model, 'model', model))} passes the time through {', '.join(structure.unbounded)}, in "
            "which a switch or a narrow pulse cannot be found. Give it a method breaks(self) that returns the times at "
            "which any begins and ends, or () if there are none."
        )
        announce([AccuracyWarning(problem)])
    return structure


@on_host
def analysed_structure(model: Diffusion, example: Diffusion, z: np.ndarray) -> Structure:
    _require_indices(example, z)
    drift, noise = formulas_of(
        at_state(lambda model, x, t, z: by_ito(model, x, *as_written(model, x, t, z))), model, z.shape
    )
    linear = all(entry.degree <= 1 for entry in drift) and not read_by(*noise.flat)
    reads, noisy = tuple(read_by(mu, *row) for mu, row in zip(drift, noise)), ~is_zero(noise)
    shares = tuple(tuple(np.flatnonzero(row).tolist()) for row in noisy @ noisy.T)
    found = Structure(linear, _is_singular(noise), read_by(*drift, *noise.flat), reads, shares)
    found = found._replace(additive=not read_by(*noise.flat), unreached=_unreached(reads, noisy.any(axis=1)))

    def timing(z: Array) -> None:
        nonlocal found
        timeline = Timeline(example, z, z.dtype, jumps=True)
        named = timeline.unknown and breaks_of(example)
        found = found._replace(timing=timeline.kind, unbounded=() if named else tuple(sorted(timeline.unknown)))

    jax.eval_shape(timing, z)
    return found._replace(jumps=jump_structure(model, example, z))


def _unreached(reads: tuple[tuple[int, ...], ...], noisy: np.ndarray) -> tuple[int, ...]:
    left = set(np.flatnonzero(~noisy).tolist())
    while reached := {k for k in left if not left.issuperset(reads[k])}:
        left -= reached
    return tuple(sorted(left))


def _is_singular(noise: np.ndarray) -> bool:
    """A polynomial in the atoms that is zero where each is a random number is zero everywhere (Schwartz and Zippel)."""
    random = np.random.default_rng(0)
    drawn: Any = collections.defaultdict(lambda: random.uniform(0.5, 2))
    value = lambda product: np.prod([drawn[a] ** p if abs(p) <= 4 else drawn[a, p] for a, p in product])
    rows = np.reshape([sum(f * value(p) for p, f in entry.terms.items()) for entry in noise.flat], noise.shape)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return len(rows) > 1 and bool(
        np.isfinite(sizes).all() and np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1), _RANK) < len(rows)
    )


def _require_indices(model: Diffusion, z: np.ndarray) -> None:
    """JAX reads the last element in place of one that is not there, so x[2] would pass in two dimensions."""
    x = origin(model) if is_vector(model) else 0.5
    arrays, rest = eqx.partition(model, eqx.is_array)
    names = *parts_of(model), *["initial"] * has_initial(model)
    parts = lambda x, z, t, arrays: [call(eqx.combine(arrays, rest), part, x, t, z) for part in names]
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), (x, z, 0.5, arrays))
    try:
        traced = jax.make_jaxpr(lambda *given: eqx.filter(parts(*given), eqx.is_array))(*shapes).jaxpr
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, jax.errors.JAXTypeError | ModelError):
            raise
        given = f" and covariates of shape {z.shape} in each row" * uses(model, "z")
        raise ModelError(
            f"{name_of(model)} fails on a state of shape {np.shape(x)}{given} ({error}). Check that its domain has an "
            f"entry for each coordinate{', and the columns of the covariates' * uses(model, 'z')}."
        ) from error
    wrapped: Any = {e.outvars[0]: e.invars[1] for e in traced.eqns if e.primitive.name == "select_n"}
    for equation in (e for e in traced.eqns if e.primitive.name == "dynamic_slice"):
        array, index = equation.invars[:2]
        index = index if isinstance(index, Literal) else wrapped.get(index)
        for variable, row, name, source in zip(traced.invars, shapes, "xz", ("its domain has", "the covariates have")):
            if array is variable and isinstance(index, Literal) and index.val >= (length := row.shape[0]):
                raise ModelError(
                    f"{name_of(model)} reads {name}[{int(index.val)}], but {source} only {length} "
                    f"{'coordinate' if name == 'x' else 'column'}(s). Count from 0, or supply more."
                )
