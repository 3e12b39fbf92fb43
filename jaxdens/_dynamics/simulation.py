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
from .._models.effects import count_effects
from .._models.observation import row_shape
from .._models.signatures import (
    domains,
    has_effects,
    is_general,
    is_hidden,
    is_vector,
)
from .._numerics.arrays import Array, Matrix, Vector, concrete, floats
from .._numerics.context import pure
from .._numerics.memory import require_room
from .observations import Simulation, first_states, observed_from
from .paths import general_paths, scalar_paths
from .unit_paths import Design, unit_paths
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

    With random effects each path is a unit, and draws its own. A value is the state before any impulse at its row.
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
        states, seen = _general(model, x0, dt.astype(x0.dtype), t, z, key, substeps, drawn)
        values: Any = states if is_vector(model) else states[..., 0]
        if is_hidden(model):
            values = Simulation(values, seen.reshape(seen.shape[:2] + row_shape(model, z.shape[1:])))
    else:
        values = scalar_paths(model, x0, dt, key, substeps)
    return jax.tree.map(lambda a: a[0], values) if paths is None else values


def _general(
    model: Diffusion, x0: Matrix, dt: Vector, t: Vector, z: Array, key: Array, substeps: int | None, drawn: bool
) -> tuple[Array, Array]:
    """The states, and any readings."""
    if has_effects(model):
        draws = jax.random.normal(jax.random.fold_in(key, 2**31 - 3), (len(x0), count_effects(model)), x0.dtype)
        shared = (jnp.broadcast_to(a, (len(x0), *a.shape)) for a in (dt, t, z))
        design = Design(draws, x0[:, None] * (np.nan if drawn else 1), *shared)
        return jax.tree.map(lambda a: a[:, 0], unit_paths(model, design, key, drawn, substeps))
    if drawn:
        x0 = first_states(model, visibility_of(model, z[0]), t[0], z[0], jax.random.fold_in(key, 2**31 - 1), len(x0))
    states = general_paths(model, x0, dt, t[:-1], z[:-1], key, substeps)
    return states, observed_from(model, states, t, z, jax.random.fold_in(key, 2**31 - 2)) if is_hidden(model) else None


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
