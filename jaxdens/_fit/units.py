"""The units of a fitted panel: their effects, their own models, and their curves."""

import dataclasses
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.visibility import Visibility, visibility_of
from .._errors import InputError, ModelError
from .._filters.choice import suited
from .._io.clocks import label
from .._io.observations import Transitions
from .._likelihood.marginal import Marginal
from .._likelihood.panel import Panel
from .._likelihood.panel_report import shrinkage
from .._likelihood.unit_scores import UnitProgram
from .._likelihood.units import UnitBlock, blocks_of, in_row_order
from .._models.domains import Interval
from .._models.effects import any_unit, count_effects, effect_factor, median_unit
from .._models.parameters import parameters_of
from .._models.signatures import has_effects, is_by_unit, is_hidden, lacks_code, name_of
from .._models.structure import structure_of
from .._numerics.arrays import on_host
from .._numerics.backend import on_cpu
from .._predictive.units import curves
from .._transitions.auto import Auto
from .intervals import critical_value

# By a fit's estimates, which its copies share. It is kept off the result, so that it is never saved or pickled.
_FOUND: weakref.WeakKeyDictionary[Any, tuple[Panel, Marginal]] = weakref.WeakKeyDictionary()


def require_code(result: Any) -> None:
    if lacks_code(result.model):
        result.model.drift(0.0)
    result._parameters.layout.require_current()


def has_own_units(result: Any) -> bool:
    """Whether each unit must be taken by itself."""
    return is_by_unit(getattr(result, "model", None), len(getattr(getattr(result, "_data", None), "starts", ())))


def observed(result: Any) -> Transitions:
    if not isinstance(getattr(result, "_data", None), Transitions):
        raise InputError("This needs a result that holds its series, not compressed or sharded data. Fit the series.")
    return result._data


def panel_data(result: Any) -> Transitions:
    """One series is a panel of one unit."""
    data = observed(result)
    require_code(result)
    return data.with_units()


def number_of(result: Any, unit: Any, idle: bool = False) -> int:
    """`idle` allows one that added nothing to the likelihood."""
    data = panel_data(result)
    units: Any = data.units
    if not pd.api.types.is_hashable(unit) or unit not in units:
        shown = ", ".join(repr(each) for each in units[:8].tolist()) + " and more" * (len(units) > 8)
        raise InputError(f"There is no unit {unit!r}. They are {shown}.")
    if (number := units.get_loc(unit)) >= len(data.starts) and not idle:
        raise InputError(f"Unit {label(unit)} had too few values to be fitted. Treat it as a new one.")
    return number


@on_host
def marginals_of(result: Any) -> tuple[Panel, Marginal]:
    """The likelihood unit by unit, and what it finds at the estimates."""
    data, parameters = panel_data(result), result._parameters
    if parameters not in _FOUND:
        with on_cpu():
            rows = data.readings if is_hidden(result.model) else data.stacked
            panel, at = Panel.of(result.model, parameters, rows, result._requested).settled(parameters)
        _FOUND[parameters] = panel, at.record
    return _FOUND[parameters]


def likeliest_draws(result: Any) -> np.ndarray:
    return marginals_of(result)[1].mode if has_effects(result.model) else np.zeros((len(panel_data(result).starts), 0))


def _with_effects(result: Any, effects: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The places of the parameters that have effects, and their values under these, which are on a last axis."""
    program = UnitProgram.of(result._parameters, None, False)  # type: ignore[arg-type]
    each = zip(result._parameters.values[list(program.carriers)], np.moveaxis(effects, -1, 0), *program.bounds)
    shifted = [Interval(lower, upper)._shift(value, own) for value, own, lower, upper in each]
    return list(program.carriers), np.stack(shifted, axis=-1)


@on_host
def unit_fits(result: Any, draws: np.ndarray, numbers: Any = None) -> Iterator[Any]:
    """For each unit, a result with its data and its own parameters, for the functions that take one series."""
    data, whole = panel_data(result), result._parameters
    own, values = parameters_of(median_unit(result.model)), np.tile(whole.values, (len(draws), 1))
    if has_effects(result.model):
        carriers, values[:, carriers] = _with_effects(result, draws @ np.asarray(effect_factor(result.model)).T)
    values, family = values[:, [whole.names.index(name) for name in own.names]], any_unit(result.model)
    return (
        dataclasses.replace(result, _parameters=own.at(row), _data=data.series(k), _family=family)
        for k, row in zip(range(len(draws)) if numbers is None else numbers, values)
    )


def model_of(result: Any, unit: Any) -> Any:
    if unit is None or (number := number_of(result, unit, idle=True)) >= len(result._data.starts):
        require_code(result)
        return median_unit(result.model)
    return next(unit_fits(result, likeliest_draws(result)[[number]], [number])).model


@on_host
def effects(result: Any, level: float) -> pd.DataFrame:
    data, score, model = panel_data(result), critical_value(level), result.model
    if not has_effects(model):
        raise ModelError(f'{name_of(model)} has no random effects. Fit jd.with_effects(model, "name") to a panel.')
    found, factor, q = marginals_of(result)[1], np.asarray(effect_factor(model)), count_effects(model)
    idle = len(data.units) - len(data.starts)  # type: ignore[arg-type]
    mode, mean = (np.r_[a, np.zeros((idle, q))] @ factor.T for a in (found.mode, found.mean))
    variance = np.einsum("ai,uij,aj->ua", factor, np.r_[found.covariance, np.tile(np.eye(q), (idle, 1, 1))], factor)
    at = lambda scores: _with_effects(result, mean + np.multiply.outer(scores, np.sqrt(variance)))[1]
    points, weights = np.polynomial.hermite_e.hermegauss(15)
    values, weights = at(points), weights[:, None, None] / weights.sum()
    std = np.sqrt(np.sum(weights * (values - np.sum(weights * values, axis=0)) ** 2, axis=0))
    (carriers, estimate), whole = _with_effects(result, mode), np.sum(factor**2, axis=1)
    parts = {"estimate": estimate, "std": std, "lower": at(-score), "upper": at(score)}
    parts["shrinkage"] = np.where(whole > 0, variance / whole, 1)
    names = [result._parameters.names[k] for k in carriers]
    columns = pd.MultiIndex([list(parts), names], np.indices((len(parts), q)).reshape(2, -1))
    table = pd.DataFrame(np.hstack(list(parts.values())), data.units, columns)
    table = table.iloc[np.argsort(pd.factorize(table.index, sort=True)[0])]
    table.attrs["shrinkage"] = dict(zip(names, shrinkage(model, found).tolist()))
    return table


def unit_rows(result: Any) -> tuple[tuple[UnitBlock, ...], np.ndarray, Visibility | None]:
    """The rows that the likelihood takes, as blocks of readings; their numbers among all; and how they are seen."""
    rows, general = panel_data(result).readings, any_unit(result.model)
    kept, visibility = np.arange(len(rows.y)), None
    if is_hidden(result.model):
        _, rows, kept = suited(Auto(), median_unit(result.model), visibility := visibility_of(general, rows.z[0]), rows)
    return blocks_of(rows, rows.first), kept, visibility


def on_rows(blocks: tuple[UnitBlock, ...], kept: np.ndarray, count: int, parts: list[np.ndarray]) -> np.ndarray:
    """From each block's array by unit and row, to one by row of the data, which is NaN in those that were not kept."""
    values = np.full((count, *parts[0].shape[2:]), np.nan)
    values[kept] = in_row_order(blocks, parts)
    return values


@on_host
def unit_curves(result: Any, visibility: Visibility | None, block: UnitBlock, draws: np.ndarray, parts: int = 1) -> Any:
    structure = structure_of(any_unit(result.model), block.rows.z[0, 0])
    return [np.asarray(a) for a in curves(result.model, structure, visibility, block.rows, draws[block.numbers], parts)]


@on_host
def predictions(result: Any) -> pd.DataFrame:
    data, (blocks, kept, visibility), draws = panel_data(result), unit_rows(result), likeliest_draws(result)
    parts = {"observed": data.readings.y}
    for name, own in (("population", 0 * draws), ("individual", draws)):
        each = [unit_curves(result, visibility, block, own)[1] for block in blocks]
        parts[name] = on_rows(blocks, kept, len(data.index), each)
    columns = pd.MultiIndex.from_product([parts, data.columns]) if data.columns else list(parts)
    index = data.row_labels if len(data.starts) > 1 else result._data.row_labels
    return pd.DataFrame(np.hstack(list(parts.values())), index, columns)[data.given_rows]
