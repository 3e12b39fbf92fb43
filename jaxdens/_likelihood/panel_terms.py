"""Each unit's log-likelihood as a function of the model that JAX can differentiate to any order.

The nodes are held where they are. With so many, their movement changes no derivative by more than their own error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.effects import effects_from, unit_with
from .._models.parameters import Parameters, parameters_of, split_values
from .._numerics.arrays import Array, Real, Vector, frozen
from .._numerics.backend import block as block_rows
from .marginal import nodes_of, weighted
from .panel_nodes import coarser
from .unit_scores import row_terms


def all_held(model: Any) -> tuple[Parameters, Vector]:
    """Of a model that may be traced, whose values are then only in the vector."""
    shell, values = split_values(model)
    parameters = parameters_of(jax.tree.map(lambda a: np.nan_to_num(a) if hasattr(a, "dtype") else a, shell))
    return parameters.holding(parameters.names), values


def block_terms(panel: Any, model: Any, number: int) -> tuple[Vector, Vector]:
    """The log-likelihoods of one block's units, and their errors."""
    block = jax.tree.map(jnp.asarray, panel.blocks[number])
    units = np.arange(len(block.real))

    def one(pair: tuple[Array, Vector]) -> tuple[Real, Real]:
        rows, real, _ = block.take(pair[0])
        log, errors, _ = row_terms(panel.resolution, unit_with(model, effects_from(model, pair[1])), rows)
        return jnp.where(real, log, 0).sum(), jnp.where(real[:, None], errors, 0).sum()

    def at(draws: Array) -> list[Array]:
        count = len(units) * draws.shape[1]
        size = min(block_rows(panel.sizes[number], count), count)
        pairs = np.arange(count + -count % size) % count  # or a last, smaller group would compile it all again
        given = pairs // draws.shape[1], draws.reshape(count, panel.effects)[pairs]
        return [a[:count].reshape(draws.shape[:2]) for a in jax.lax.map(jax.checkpoint(one), given, batch_size=size)]

    if not panel.effects:
        logs, errors = at(jnp.zeros((len(units), 1, 0), panel.dtype))
        return logs[:, 0], errors[:, 0]
    parameters, whole = all_held(model)
    modes = frozen(panel).modes(parameters, frozen(whole), number, units)
    fine, coarse = (nodes_of(modes, rule) for rule in (panel.nodes, coarser(panel.nodes)))
    (logs, errors), count = at(jnp.concatenate([fine, coarse], axis=1)), fine.shape[1]
    log, shares = weighted(modes, panel.nodes, fine, logs[:, :count])
    gap = log - weighted(modes, coarser(panel.nodes), coarse, logs[:, count:])[0]
    return log, frozen(abs(gap) + jnp.sum(jnp.where(shares > 0, shares * errors[:, :count], 0), axis=1))
