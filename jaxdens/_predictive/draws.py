"""Laws that are known only by simulation."""

from typing import Any

import numpy as np

from .._dynamics.visibility import visibility_of
from .._errors import AccuracyWarning, ModelError, announce
from .._models.effects import any_unit
from .._models.signatures import name_of
from .._numerics.arrays import Array
from .laws import Answers, Asked, Empirical

PATHS = 32_768  # of a forecast, which put a 95% interval's ends within 0.4% of its width
TOO_FAR = "This forecast comes from simulated paths: take fewer steps, with a longer dt."
_LOST = 0.01  # the share of Euler's paths that may leave the domain before that is warned of
_SEED = 16_180_339  # of the place of a value among equal draws, and one that data are unlikely to have been made with


def require_finite(model: Any, states: Array, readings: Array = 0.0) -> None:
    if not np.isfinite(states).all():
        raise ModelError(f"Simulated paths of {name_of(model)} explode within the horizon. Forecast fewer steps.")
    if not np.isfinite(readings).all():
        raise ModelError(
            f"{name_of(model)} comes to states at which the law of its readings is not valid. Give the state a "
            "domain, or a link such as exp, that keeps it so."
        )


def survivors(model: Any, paths: np.ndarray, inside: Any = True) -> np.ndarray:
    """Of Euler's paths, those that are finite and stayed `inside`. The law is then given that they did."""
    kept = np.isfinite(paths).all(axis=(1, 2)) & inside
    if kept.mean() < 0.5:
        raise ModelError(f"Euler's steps take most paths of {name_of(model)} out of its domain. Use a horizon of 1.")
    if kept.mean() < 1 - _LOST:
        problem = f"Over {_LOST:.0%} of Euler's paths leave the domain, and a forecast is of those that do not."
        announce([AccuracyWarning(problem)])
    return paths[kept]


def has_atoms(model: Any, z: np.ndarray) -> bool:
    """Whether a reading may have, as any but a normal one may."""
    return bool(visibility_of(any_unit(model), z).laws)


def from_draws(asked: Asked, draws: Array, atoms: bool = False, y: np.ndarray | None = None, seed: int = 0) -> Answers:
    """`draws` are by path, row and column. With y there is one row."""
    columns = np.asarray(draws).T
    places = np.random.default_rng([_SEED, seed]).random(len(columns))
    each = enumerate(zip(columns, places))
    return Answers.by_column(
        [Empirical(a, atoms, at).answers(asked, y if y is None else y[[k]]) for k, (a, at) in each]
    )
