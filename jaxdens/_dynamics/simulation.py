"""Paths of a diffusion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, InputError, require_count
from .._io.arguments import (
    checked_covariates,
    checked_steps,
    first_time,
    require_rows,
    require_state,
    start_times,
    without_ties,
)
from .._models.base import Diffusion, require_instance
from .._models.coordinates import origin
from .._models.freshness import compiled
from .._models.laws import exact_law
from .._models.observation import row_shape
from .._models.signatures import domains, has_effects, has_impulse, has_jumps, is_driven, is_general, is_hidden, is_vector
from .._models.structure import Structure, structure_of
from .._numerics.arrays import Array, Matrix, Real, Vector, cast, concrete, floats
from .._numerics.context import pure
from .._numerics.flow import scan
from .._numerics.memory import require_room
from .noise import state_model
from .observations import Simulation, first_states, observed_from
from .substeps import adaptive, advance, local_terms, substep
from .systems import system_paths
from .visibility import visibility_of


@pure
def simulate(
    model: Diffusion,
    x0: Array,
    dt: Array,
    steps: int,
    key: Array,
    paths: int | None = None,
    *,
    substeps: int | None = None,
    t0: Array = 0.0,
    covariates: Array = None,
) -> Any:
    """`steps` + 1 values from x0 on, or with `paths` an array of shape (paths, steps + 1).

    `x0` is one value or one per path, `dt` one or one per step, and `key` a JAX key or a seed. Draws
    are exact where the law is known. Otherwise each step is cut into as many sub-steps of weak order 2
    as the path needs, up to 1024, and never leaves the domain. `substeps` forces a fixed number.

    A vector state adds a last axis for its coordinates. `t0` is the time of x0, and `covariates` has a row
    for each of the `steps` + 1 values, which all paths share.

    Jumps come at their exact times. Derivatives of such paths leave out that the rate changes which jumps come.

    A model with a hidden state gives a `Simulation`, of states and observations. `x0` is then the first state, or None
    to draw it from the initial or stationary law.
    """
    require_instance(model)
    if drawn := x0 is None and is_hidden(model):
        x0 = origin(model).reshape(np.shape(model.domain)).astype(jnp.result_type(float))
    key, x0, dt = path_arguments(model, x0, dt, steps, key, paths)
    if substeps is not None:
        require_count("substeps", substeps, 1, 10**6)
    require_rows(covariates := checked_covariates(model, covariates), steps + 1)
    if is_general(model):
        x0, t0, z = floats(x0, first_time(t0), np.zeros(steps + 1, x0.dtype) if covariates is None else covariates)
        t, x0 = start_times(t0, jnp.append(dt, 0), steps + 1).astype(x0.dtype), require_state(model, x0, "x0")
        if drawn:
            x0 = first_states(model, visibility_of(model, z[0]), z[0], jax.random.fold_in(key, 2**31 - 1), len(x0))
        values = states = general_paths(model, x0, dt.astype(x0.dtype), t[:-1], z[:-1], key, substeps)
        values = values if is_vector(model) else values[..., 0]
        if is_hidden(model):
            seen = observed_from(model, states, t, z, jax.random.fold_in(key, 2**31 - 2))
            values = Simulation(values, seen.reshape(seen.shape[:2] + row_shape(model, z.shape[1:])))
    else:
        values = _paths(model, x0, dt, key, substeps)
    return jax.tree.map(lambda a: a[0], values) if paths is None else values


def general_paths(
    model: Diffusion, x0: Matrix, dt: Vector, t: Vector, z: Array, key: Array, substeps: int | None = None, structure: Structure | None = None
) -> Array:
    """As `system_paths`. A scalar state that is plain, but for being hidden, has the scalar draws, which may be exact."""
    structure = structure or structure_of(model, z[0] if len(z) else np.zeros(z.shape[1:]))
    plain = not (is_vector(model) or is_driven(model) or has_jumps(model) or has_impulse(model))
    if not plain or structure.is_deterministic:
        return system_paths(model, x0, dt, t, z, key, substeps, structure)
    return _paths(state_model(model), x0[:, 0], dt, key, substeps)[..., None]


def path_arguments(model: Diffusion, x0: Array, dt: Array, steps: int, key: Array, paths: int | None) -> list[Array]:
    """The key, one start per path and one dt per step."""
    require_instance(model)
    require_count("steps", steps, 0)
    require_count("paths", 1 if paths is None else paths, 1)
    require_room((steps + 1) * (paths or 1) * len(domains(model)), "Simulate fewer steps or paths at a time.")
    dt = checked_steps(dt, ties=is_hidden(model))
    require_inside(model, x0, "x0")
    x0, dt = floats(x0, dt)
    state = require_state(model, x0, "x0").shape[-1:] if is_vector(model) else ()
    if x0.shape not in (state, (paths, *state)) or dt.shape not in ((), (steps,)):
        raise InputError(
            f"x0 takes one value or one per path, and dt one or one per step, not {x0.shape} and {dt.shape}."
        )
    dt = without_ties(dt) if is_hidden(model) else dt
    return [as_key(key), jnp.broadcast_to(x0, (paths or 1, *state)), jnp.broadcast_to(dt, steps)]


def as_key(key: Array) -> Array:
    if isinstance(key, int | np.integer) and -(2**63) <= key < 2**63:
        with jax.enable_x64(jax.config.jax_enable_x64 or int(key) >= 2**32):  # or its upper half would be dropped
            return jax.random.key(int(key))
    typed = jax.dtypes.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key)
    if not typed and isinstance(key, jax.Array) and key.dtype.kind == "i" and not key.ndim:
        return jax.random.key(key)
    if not (typed or getattr(key, "dtype", None) == np.uint32):
        raise InputError(f"key (--seed) must be a JAX key, or a whole number below 2**63 in size, not {key!r:.80}.")
    return key


def require_inside(model: Diffusion, x: Array, name: str) -> None:
    if (known := concrete(x)) is None:
        return
    for k, (domain, values) in enumerate(zip(domains(model), np.moveaxis(require_state(model, known, name), -1, 0))):
        if not (inside := domain.contains(values)).all():
            raise DataError(
                f"{name}{f'[{k}]' * is_vector(model)} = {values.flat[np.argmin(inside)]:g} lies outside the domain "
                f"{domain} of {type(model).__name__}. Check its units, or use a model whose domain holds it."
            )


@compiled
def _paths(model: Diffusion, x0: Vector, dt: Vector, key: Array, substeps: int | None) -> Matrix:
    model = cast(model, x0.dtype)

    def step(x: Vector, inputs: tuple[Real, Array]) -> tuple[Vector, Vector]:
        x = draw(model, x, *inputs, substeps)
        return x, x

    later = scan(step, x0, (dt, jax.random.split(key, len(dt))))[1]
    return jnp.concatenate([x0[None], later]).T


def draw(model: Diffusion, x0: Vector, dt: Real, key: Array, substeps: int | None = None) -> Vector:
    """One transition from each element of x0."""
    law = exact_law(model)
    if substeps is None and law is not None and law.draw is not None:
        return law.draw(model, x0, dt, key)
    if substeps is None:
        return adaptive(((model, dt), x0), key, advance, jnp.ones_like(x0))

    def step(x: Vector, key: Array) -> tuple[Array, None]:
        noise = jax.random.normal(key, x.shape, x.dtype)
        return substep(model.domain, x, local_terms(model, x), dt / substeps, noise), None

    return scan(step, x0, jax.random.split(key, substeps))[0]
