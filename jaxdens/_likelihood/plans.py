"""Which rung of a method's ladder each transition takes, and the likelihood that follows."""

from typing import NamedTuple

import numpy as np

from .._densities.along_path import AlongPath
from .._densities.base import Density, Method
from .._densities.bridge_sampling import BridgeSampling
from .._densities.exact import Exact, ExactFinely
from .._densities.kolmogorov import WORST, Kolmogorov
from .._densities.ladder import NORMAL
from .._models.coordinates import Moves
from .._models.parameters import Layout
from .groups import Group, summed
from .objective import Evaluation
from .routing import EXACT, EXPANDED, SOLVED

_SINGLE = 1e-3  # the estimated error that is allowed to one log-density
_ROUGH = 0.1  # the error that is still better than sampling would give
_FAILED = 0.5
SAMPLED = "importance sampling"


def budget(count: int) -> float:
    """The estimated error that is allowed to the log-likelihood. It grows for long series, to keep the time linear."""
    return max(0.01, 6e-7 * count)


def way_of(rung: Method) -> str:
    if isinstance(rung, AlongPath) or isinstance(getattr(rung, "method", None), Kolmogorov):
        return SOLVED
    return SAMPLED if isinstance(rung, BridgeSampling) else EXACT if isinstance(rung, Exact | ExactFinely) else EXPANDED


class Plan(NamedTuple):
    """It stays fixed during an ascent, so that the objective is smooth."""

    rungs: tuple[Method, ...]
    moves: Moves
    taken: np.ndarray  # each row's rung
    errors: np.ndarray  # when the plan was made
    first: np.ndarray  # those that the first rung would have had

    @property
    def groups(self) -> list[tuple[np.ndarray, Group]]:
        chosen = [np.flatnonzero(self.taken == k) for k in range(len(self.rungs))]
        return [(rows, Group(rung, self.moves.take(rows))) for rung, rows in zip(self.rungs, chosen) if len(rows)]

    @property
    def ways(self) -> dict[str, int]:
        counts = dict.fromkeys((EXPANDED, EXACT, SOLVED, SAMPLED), 0)
        for rows, group in self.groups:
            counts[way_of(group.rung)] += len(rows)
        return counts

    def only(self, rows: np.ndarray) -> "Plan":
        return Plan(self.rungs, self.moves.take(rows), *(a[rows] for a in self[2:]))

    def evaluate(self, layout: Layout, theta: np.ndarray, free: np.ndarray, curvature: bool = False) -> Evaluation:
        """Without `curvature` the Hessian is zero."""
        count, directions = len(self.taken), np.eye(len(theta))[free]
        table, scores, hessian = np.zeros((3, count)), np.zeros((count, free.sum())), np.zeros((free.sum(),) * 2)
        for rows, group in self.groups:
            if not free.any():
                table[:, rows] = group.densities(layout, theta)
            elif curvature:
                table[:, rows], scores[rows], bends = group.with_hessian(layout, theta, directions)
                hessian += (bends[:, free] + bends[:, free].T) / 2
            else:
                table[:, rows], each = group.with_scores(layout, theta)
                scores[rows] = each[:, free]
        log, errors, last_term = table
        if len(self.rungs) > 1:
            failed = self.failures(errors + 0 * (log + scores.sum(axis=1)))
            log, errors, last_term = np.where(failed, np.nan, log), np.where(failed, np.inf, errors), np.zeros(count)
        # A solver's window or path moves with the parameters, unseen by the score.
        noise = 0 if isinstance(self.rungs[0], NORMAL) else np.minimum(errors, 0.1).sum() / 100
        return summed(Density(log, errors, last_term), scores, hessian, noise)

    def failures(self, errors: np.ndarray) -> np.ndarray:
        """The rows whose rung has broken down. Sampling is only ever rough."""
        sampled = np.array([isinstance(rung, BridgeSampling) for rung in self.rungs])[self.taken]
        return ~(errors < np.where(sampled, np.inf, _FAILED + 2 * np.minimum(self.errors, 1)))

    def is_stale(self, errors: np.ndarray) -> bool:
        """Whether the parameters have moved so far that some rows need another rung."""
        risen = np.where(self.taken < len(self.rungs) - 1, errors - 2 * self.errors, 0)
        return bool(risen.max() > 2 * _SINGLE + errors.sum() / 30 or risen.sum() > budget(len(errors)))


def make_plan(rungs: tuple[Method, ...], moves: Moves, layout: Layout, theta: np.ndarray, least: np.ndarray) -> Plan:
    """No row takes a rung before that in `least`."""
    count = len(moves.x)
    taken, errors, rows = least.copy(), np.full(count, np.inf), np.arange(count)
    first = np.zeros(count)
    for k, rung in enumerate(rungs if len(rungs) > 1 else ()):
        tried = rows[(least[rows] <= k) & ~(isinstance(rung, BridgeSampling) & (errors[rows] < _ROUGH))]
        if len(tried):
            found = Group(rung, moves.take(tried)).densities(layout, theta)
            error = np.where(np.isfinite(found.log + found.error), found.error, np.inf)
            # A dearer rung must be clearly better.
            better = (error < errors[tried] / 3) | (errors[tried] > _FAILED) & isinstance(rung, BridgeSampling)
            taken[tried[better]], errors[tried[better]] = k, error[better]
        first = errors.copy() if k == 0 else first
        order = rows[np.argsort(errors[rows])]
        worst = (np.cumsum(errors[order]) > budget(count)) | (errors[order] > _SINGLE)
        rows = np.sort(order[worst if k == 0 else errors[order] > WORST])
    return Plan(rungs, moves, taken, errors, first)
