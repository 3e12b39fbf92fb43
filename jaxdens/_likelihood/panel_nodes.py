"""How many nodes each random effect gets."""

import functools
from collections.abc import Callable

import numpy as np

_NODES = (1, 3, 5, 7, 11, 17, 25, 41)
_MOST_NODES, _MOST_CHECKED = 2500, 20_000  # for all effects together: in an ascent, and in a check of one
_TRACED = {0: 1, 1: 17, 2: 11, 3: 7, 4: 5}  # by the number of effects, where they cannot be refined; beyond those, 3


def quadrature_budget(units: int) -> float:
    """For the error in the log-likelihood. It grows so that the time stays linear in the units."""
    return 2e-5 * max(units, 1000)


def traced_nodes(effects: int) -> int:
    return _TRACED.get(effects, 3)


def coarser(nodes: int) -> int:
    return _NODES[max(_NODES.index(nodes) - 1, 0)]


def enough_nodes(logs: Callable[[int], np.ndarray], nodes: int, effects: int) -> tuple[int, float, float]:
    """The fewest, from these on, that are within the budget or can be afforded; then these nodes' error and value.

    `logs` gives each unit's log-likelihood by so many. A rule's error is its gap to the next, with a margin for gaps
    that cancel by chance.
    """
    logs, errors = functools.cache(logs), {}
    rules = [n for n in _NODES if n**effects <= _MOST_CHECKED]
    for k in range(rules.index(nodes), len(rules)):
        gaps = logs(rules[k]) - logs(rules[k + 1 if k + 1 < len(rules) else k - 1])
        errors[rules[k]] = float(abs(gaps.sum()) + np.linalg.norm(gaps))
        affordable = k + 1 < len(rules) and rules[k + 1] ** effects <= _MOST_NODES
        if not (affordable and errors[rules[k]] > quadrature_budget(len(gaps))):
            break
    return max(errors), errors[nodes], float(logs(nodes).sum())
