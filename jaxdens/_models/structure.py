"""What kind of system a model is, found by evaluating it at points of many scales."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._errors import ModelError
from .._numerics.arrays import Array, cast, concrete, on_host
from .base import Diffusion
from .bounds import Bounds
from .coordinates import dynamics_at, is_bounded, origin, state_at
from .domains import POSITIVE, REAL
from .freshness import compiled
from .jump_structure import JumpStructure, jump_structure
from .parameters import UNBOUNDED, Layout, Parameters, declared
from .signatures import call, domains, is_vector, name_of, parts_of, uses

_SCALES = (1e-3, 0.1, 1.0, 30.0, 1e4, 1e12)
_POINTS = 6  # at each scale


class Structure(NamedTuple):
    linear: bool  # the drift of u is affine in u, and its diffusion does not depend on u
    singular: bool  # the noise does not reach every direction
    active: tuple[int, ...]  # the coordinates on which the drift and diffusion of u depend
    jumps: JumpStructure | None = None
    reads: tuple[tuple[int, ...], ...] = ()  # for each coordinate, those on which its drift and variance depend
    shares: tuple[tuple[int, ...], ...] = ()  # and those with which it shares noise


def stand_ins(model: Diffusion, z: Array) -> tuple[Diffusion, np.ndarray]:
    """A traced parameter or covariate could be anything, so an ordinary value stands in."""
    leaves, tree = jax.tree.flatten_with_path(model)
    random, values = np.random.default_rng(0), []
    for path, leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            lower, upper = (np.full(leaf.shape, end) for end in declared(model, path, "bounds", UNBOUNDED))
            with np.errstate(all="ignore"):
                leaf = np.asarray(Bounds(lower, upper).inside(random.uniform(0.1, 0.6, leaf.shape)), leaf.dtype)
        values.append(leaf)
    known = concrete(z)
    z = random.uniform(0.3, 0.9, np.shape(z)) if known is None else known.astype(float)
    return jax.tree.unflatten(tree, values), z


def structure_of(model: Diffusion, z: Array) -> Structure:
    """`z` is one row of covariates."""
    shell, z = stand_ins(model, z)
    _require_indices(shell, z)
    jumps = jump_structure(shell, z)
    with contextlib.suppress(jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError), jax.core.eval_context():
        return _probe(shell, z)._replace(jumps=jumps)
    return Structure(False, False, tuple(range(len(domains(model)))), jumps)  # a closure holds a traced value


def structure_near(parameters: Parameters, z: np.ndarray) -> Structure:
    return probed_near(structure_of, parameters, z)


def probed_near(probe: Callable[[Any, Array], Any], parameters: Parameters, z: Array) -> Any:
    """What holds for all values of the free parameters, which may start at special ones such as zero."""
    layout, values, known = parameters.layout, nudged(parameters), concrete(z)
    if known is None or not isinstance(layout.code, bytes | None):
        return probe(layout.build(values), z)
    return _remembered(probe, layout, values.tobytes(), known.astype(float).tobytes(), known.shape)


@functools.lru_cache(128)
def _remembered(probe: Any, layout: Layout, values: bytes, z: bytes, shape: tuple[int, ...]) -> Any:
    """Probing takes as long as a quick fit, and every path of a bootstrap has the same start."""
    return probe(layout.build(np.frombuffer(values)), np.frombuffer(z).reshape(shape))


def nudged(parameters: Parameters) -> np.ndarray:
    """The whole vector, with the free values moved a little."""
    bounds, random = parameters.bounds, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        position = np.nan_to_num(bounds.outside(parameters.values[parameters.free]), posinf=1, neginf=-1)
    nudge = random.uniform(0.02, 0.2, len(position)) * np.where(bounds.bounded | (position == 0), 1, -position)
    return parameters.complete(bounds.inside(position + nudge))


def probes(model: Diffusion) -> tuple[np.ndarray, np.ndarray]:
    """States and times, as kind × scale × point. The kinds are a centre, a step in u to either side of it, and a
    step up along each coordinate.
    """
    d, random = len(domains(model)), np.random.default_rng(1)
    # Beside any end but zero, a state far out in its logarithm has lost its digits.
    widest = [np.inf if domain == REAL else 30 if domain == POSITIVE else 2 for domain in domains(model)]
    scales = np.minimum(np.reshape(_SCALES, (-1, 1, 1)), widest)
    centre, step = (random.uniform(low, 1, (len(_SCALES), _POINTS, d)) * scales for low in (-1, 0.2))
    along = [centre + step * unit for unit in np.eye(d)]
    step = step * random.choice([-1, 1], step.shape)
    u = np.array([centre, centre - step, centre + step, *along])
    return state_at(model, u), np.broadcast_to(random.uniform(0, 3, u.shape[1:-1]), u.shape[:-1])


@on_host
def _probe(model: Diffusion, z: np.ndarray) -> Structure:
    (x, t), d, bounded = probes(model), len(domains(model)), is_bounded(model)
    both = jax.device_get(_sampled(model, x.reshape(-1, d), t.ravel(), z))
    drift, noise = (a.reshape(*t.shape, *a.shape[1:]) for a in both)
    variance = noise @ noise.swapaxes(-1, -2)
    spread = np.sqrt(np.diagonal(variance, axis1=-2, axis2=-1))
    # Itô's correction may cancel, and leave its rounding behind.
    size = 1e-10 * (abs(drift) + spread**2 * bounded).max(axis=(0, 2), keepdims=True)[0]
    same = abs(variance - variance[0]) <= 1e-10 * spread[..., None] * spread[..., None, :]
    linear = (abs(drift[1] + drift[2] - 2 * drift[0]) <= size).all() and same.all() and np.isfinite(size).all()
    active = [k for k in range(d) if not ((abs(drift[3 + k] - drift[0]) <= size).all() and same[3 + k].all())]
    own = (abs(drift[3:] - drift[0]) <= size) & np.diagonal(same[3:], axis1=-2, axis2=-1)
    indices = lambda table: tuple(tuple(np.flatnonzero(row).tolist()) for row in table)
    links = indices(~own.all(axis=(1, 2)).T), indices((abs(variance) > 0).any(axis=(0, 1, 2)))
    rows = (noise / np.where(spread > 0, spread, 1)[..., None])[np.isfinite(variance).all(axis=(-2, -1))]
    singular = d > 1 and len(rows) > 0 and (np.linalg.matrix_rank(rows, 1e-7) < d).all()
    return Structure(bool(linear), bool(singular), tuple(active), None, *links)


@compiled
def _sampled(model: Diffusion, x: Array, t: Array, z: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x, t: dynamics_at(cast(model, x.dtype), x, t, z))(x, t)


def _require_indices(model: Diffusion, z: np.ndarray) -> None:
    """JAX reads the last element in place of one that is not there, so x[2] would pass in two dimensions."""
    x = origin(model) if is_vector(model) else 0.5
    arrays, rest = eqx.partition(model, eqx.is_array)
    parts = lambda x, z, t, arrays: [call(eqx.combine(arrays, rest), part, x, t, z) for part in parts_of(model)]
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
    wrapped = {e.outvars[0]: e.invars[1] for e in traced.eqns if e.primitive.name == "select_n"}
    for equation in (e for e in traced.eqns if e.primitive.name == "dynamic_slice"):
        array, index = equation.invars[:2]
        index = index if isinstance(index, Literal) else wrapped.get(index)
        for variable, name, source in zip(traced.invars, "xz", ("its domain has", "the covariates have")):
            if array is variable and isinstance(index, Literal) and index.val >= (length := array.aval.shape[0]):
                raise ModelError(
                    f"{name_of(model)} reads {name}[{int(index.val)}], but {source} only {length} "
                    f"{'coordinate' if name == 'x' else 'column'}(s). Count from 0, or supply more."
                )
