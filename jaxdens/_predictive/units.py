"""What a fitted panel says of one of its units, or of a new one: its curve, its effects, and what comes next."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.ode import trajectory
from .._dynamics.unit_paths import Design, unit_paths
from .._dynamics.visibility import Visibility, first_law, visibility_of
from .._errors import InputError
from .._filters.evidence import evidence_of
from .._filters.grid import Gridded
from .._filters.kalman import first_belief
from .._filters.methods import Laplace
from .._filters.resolution import FilterResolution
from .._filters.running import run, subdivided
from .._likelihood.marginal import Marginal
from .._likelihood.panel import Panel
from .._likelihood.units import UnitBlock, in_unit_order
from .._models.coordinates import state_at
from .._models.effects import any_unit, count_effects, effects_from, unit_with
from .._models.freshness import compiled
from .._models.observation import Readings, initial_of, observation_at
from .._models.parameters import Parameters
from .._models.signatures import domains, has_initial, is_hidden
from .._models.structure import Structure
from .._numerics.arrays import Array, Matrix, Vector, cast, on_host
from .._numerics.matrices import square_root, times
from .._numerics.memory import require_room
from .base import AbstractPredictive, Ahead
from .draws import PATHS, TOO_FAR, from_draws, has_atoms, require_finite
from .laws import Answers, Asked

_UNITS = 4096  # draws of the effects, among which a forecast's paths are shared
_DEGREES = 8  # of freedom in the law that proposes them, whose tails must cover those of the unit's own
_TOGETHER = 256  # units


def first_state(model: Any, visibility: Visibility | None, rows: Readings, noise: Vector) -> Vector:
    """Of a unit with no effects left to draw. One that is hidden moves from its centre by standard normal `noise`."""
    if visibility is None:
        return rows.y[0]
    if has_initial(model):
        return initial_of(model, rows.t[0], rows.z[0])[0]
    law, row = first_law(model, visibility, rows.t[0], rows.z[0]), rows.take(slice(1))
    mean, root, _ = first_belief(
        model, visibility, law, row.take(0), evidence_of(model, visibility, law, row, 1).root[0]
    )
    return state_at(model, mean + times(root, noise))


@compiled
def curves(
    model: Any, structure: Structure, visibility: Visibility | None, rows: Readings, draws: Matrix, parts: int
) -> tuple[Float[Array, "units rows"], Float[Array, "units rows column"]]:
    """The steps, each cut into so many parts, and the mean reading after each on the path that has no noise."""

    def one(given: tuple[Readings, Vector]) -> tuple[Vector, Matrix]:
        unit = unit_with(own := cast(model, draws.dtype), effects_from(own, given[1]))
        x0 = first_state(unit, visibility, given[0], jnp.zeros(len(domains(unit)), draws.dtype))
        rows = subdivided(unit, given[0], parts)
        x = trajectory(unit, structure, x0, (rows.dt, rows.t0, rows.z0), rows.dosed, rows.first)
        return rows.dt, jax.vmap(lambda *a: observation_at(unit, *a)[0])(x, rows.t, rows.z) if visibility else x

    return jax.lax.map(one, (rows, draws), batch_size=min(_TOGETHER, len(draws)))


def posterior_draws(
    panel: Panel, parameters: Parameters, found: Marginal, count: int, proposed: int, numbers: np.ndarray | None = None
) -> Float[np.ndarray, "units count effect"]:
    """Of the standard draws behind the effects, given each unit's data, by importance resampling with a fixed seed."""
    random, parts, q = np.random.default_rng(31_415_926), [], panel.effects
    for number, block in enumerate(panel.blocks):
        units = np.flatnonzero(np.isin(block.numbers, block.numbers if numbers is None else numbers))
        if not len(units):
            continue
        own, shape = block.numbers[units], (len(units), proposed)
        steps = random.standard_normal((*shape, q)) / np.sqrt(random.chisquare(_DEGREES, (*shape, 1)) / _DEGREES)
        draws = found.mean[own, None] + steps @ np.linalg.cholesky(found.covariance[own]).swapaxes(1, 2)
        logs = panel.scores_at(parameters, parameters.values, number, units, draws).log - np.sum(draws**2, axis=2) / 2
        logs = np.where(np.isnan(logs), -np.inf, logs) + (_DEGREES + q) / 2 * np.log1p(
            np.sum(steps**2, axis=2) / _DEGREES
        )
        sums = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
        levels = (np.arange(count) + random.random((len(units), 1))) / count * sums[:, -1:]
        parts.append(np.array([each[np.searchsorted(*pair)] for each, *pair in zip(draws, sums, levels)]))
    return in_unit_order(panel.blocks, parts) if numbers is None else np.concatenate(parts)


@compiled
def _last_states(model: Any, resolution: FilterResolution, rows: Readings, draws: Matrix, key: Array) -> Array:
    """Unit × path × coordinate, from the filtered law at the last row under each of the effects."""

    def one(given: tuple[Vector, Array]) -> Matrix:
        unit, paths = unit_with(own := cast(model, draws.dtype), effects_from(own, given[0])), PATHS // _UNITS
        if isinstance(found := run(resolution, unit, rows), Gridded):
            return state_at(unit, found.u[-1][jax.random.categorical(given[1], found.weights[-1], shape=(paths,))])
        noise = jax.random.normal(given[1], (found.mean.shape[1], paths), draws.dtype)
        return state_at(unit, found.mean[-1] + times(square_root(found.covariance[-1]), noise).T)

    return jax.lax.map(one, (draws, jax.random.split(key, len(draws))), batch_size=_TOGETHER // 4)


@dataclasses.dataclass(frozen=True)
class OfUnit(AbstractPredictive):
    """It allows for what is not known of the unit's effects. A new unit has no `known`."""

    states: bool
    known: tuple[Panel, Parameters, Marginal, int] | None = None  # with the unit's number

    @on_host
    def forecast(self, asked: Asked, ahead: Ahead) -> Answers:
        model, (x0, dt, t0, z), keys = self.model, ahead, jax.random.split(jax.random.key(0))
        require_room(2 * PATHS * len(z) * len(domains(model)), TOO_FAR)
        draws = np.random.default_rng(0).standard_normal((_UNITS, count_effects(model)))
        starts = np.full((_UNITS, PATHS // _UNITS, len(domains(model))), np.nan if x0 is None else x0)
        if self.known:
            panel, parameters, found, number = self.known
            draws = np.random.default_rng(0).permutation(
                posterior_draws(panel, parameters, found, _UNITS, 2 * _UNITS, np.array([number]))[0]
            )
            starts = np.asarray(_last_states(model, *self._filter(), draws, keys[0])) if x0 is None else starts
        elif x0 is None and visibility_of(any_unit(model), z[0]).conditioned:
            raise InputError(
                "This model starts from its first reading, which a new unit has not. Give its state as x0."
            )
        driving = np.full(len(z) - 1, dt), t0 + dt * np.arange(len(z)), z
        design = Design(draws, starts, *(np.broadcast_to(a, (_UNITS, *a.shape)) for a in driving))
        both = unit_paths(model, design, keys[1], x0 is None and not self.known)
        states, readings = (np.asarray(a).reshape(PATHS, *a.shape[2:])[:, 1:] for a in both)
        require_finite(model, states, 0.0 if self.states else readings)
        atoms = is_hidden(model) and not self.states and has_atoms(model, z[0])
        return from_draws(asked, states if self.states else readings, atoms)

    def _filter(self) -> tuple[FilterResolution, Readings]:
        """Laplace's approximation gives no filtered law, so its guide does."""
        panel, *_, number = self.known  # type: ignore[misc]
        block: UnitBlock = next(block for block in panel.blocks if number in block.numbers)
        rows, real, _ = block.take(int(np.argmax(block.numbers == number)))
        resolution: Any = panel.resolution
        return resolution._replace(method=None) if isinstance(resolution.method, Laplace) else resolution, rows.take(
            real
        )
