"""The refusal of readings that their law cannot give, at any state and any values of the free parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError
from .._models.coordinates import origin
from .._models.freshness import compiled, model_fingerprint
from .._models.observation import Readings, law_at, of_law
from .._models.parameters import Parameters
from .._models.proofs import in_general, typical
from .._models.row_law import RowLaw, name_of_law
from .._models.signatures import name_of
from .._numerics.arrays import Array, Mask, Vector, cast, is_traced, on_host
from .._numerics.context import untraced
from .._numerics.padding import padded, padded_size


def require_possible(
    model: Any, rows: Readings, where: Callable[[int], str] = "position {}".format, columns: tuple[str, ...] = ()
) -> None:
    """Of a model, or of `Parameters`. What is not known is NaN, so that only what holds whatever it is can refuse."""
    model = in_general(model) if isinstance(model, Parameters) else model
    if is_traced(rows.y) or not isinstance(model_fingerprint(model), bytes | None):
        return
    unknown = lambda a: np.full(a.shape, np.nan) if is_traced(a) else a
    model, t, z = jax.tree.map(unknown, (model, rows.t, rows.z))
    with untraced():
        _require(model, np.asarray(rows.y), t, z, where, columns)


@on_host
def _require(model: Any, y: Array, t: Vector, z: Array, where: Callable[[int], str], columns: tuple[str, ...]) -> None:
    given = [padded(np.asarray(a, float), padded_size(len(y))) for a in (y, t, z)]
    (found, facts), seen = _judged(model, np.nan * origin(model), *given), ~np.isnan(y)
    refused, logs = (np.asarray(a)[: len(y)] for a in found)
    # A law with no declared support shows it by −inf where it passes NaN on for other values, and at any one state.
    if (unlikely := np.isneginf(logs) & np.isnan(logs).any(axis=0) & ~refused).any():
        unlikely &= np.isneginf(_judged(typical(model), origin(model), *given)[0][1])[: len(y)]
    refused = seen & (refused | unlikely & [opaque for *_, opaque in facts])
    name = lambda c: f" of column {columns[c]!r}" if columns else f" of column {c + 1}" * (y.shape[1] > 1)
    for c, (law, _, joint, _) in enumerate(facts):
        if c and joint is not None and joint == facts[c - 1][2] and (part := seen[:, c] != seen[:, c - 1]).any():
            raise DataError(
                f"{law} is a joint law of several columns, and the row at {where(int(np.argmax(part)))} has only some "
                "of them. Mark them all missing, or give each column its own law."
            )
    if refused.any():
        row, c = np.argwhere(refused)[0].tolist()
        raise DataError(
            f"The value {y[row, c]:.10g} at {where(row)}{name(c)} cannot come from {name_of(model)}: its "
            f"{facts[c][0]} gives {facts[c][1]}. There are {refused.sum()} such value(s). Correct them, mark them "
            "missing with NaN, or use another law."
        )


@compiled
def _judged(model: Any, x: Vector, y: Array, t: Vector, z: Array) -> tuple[tuple[Mask, Array], Any]:
    """With each column's law, what it gives, its number if it is a joint one, and whether it hides its support."""
    model, x = cast(model, y.dtype), jnp.asarray(x)
    both = lambda law, y: (RowLaw.cannot_give(law, y), law.log_probs(y, ~jnp.isnan(y)))
    law = law_at(model, x, t[0], z[0])
    number = lambda part: [id(each) for each in law.parts].index(id(part)) if getattr(part, "joint", False) else None
    facts = law.each(lambda part: (name_of_law(part), part._gives, number(part), getattr(part, "support", 0) is None))
    return jax.vmap(lambda y, t, z: of_law(both, model, x, t, z, y))(y, t, z), facts
