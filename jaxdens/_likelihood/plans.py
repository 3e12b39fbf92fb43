"""Which rung of a method's ladder each transition takes, and the likelihood that follows."""

from typing import NamedTuple

import numpy as np

from .._densities.along_path import AlongPath
from .._densities.base import Density, Method
from .._densities.bridge_sampling import BridgeSampling
from .._densities.exact import Exact, ExactFinely
from .._densities.jumps.grid import OnGrid
from .._densities.jumps.rung import JumpRung
from .._densities.kolmogorov import WORST, Kolmogorov
from .._densities.ladder import NORMAL, AcrossCuts, is_for_cuts
from .._models.coordinates import Moves
from .._models.parameters import Layout
from .groups import Group, summed
from .objective import Evaluation
from .routing import EXACT, EXPANDED, SOLVED

_SINGLE = 1e-3  # the estimated error that is allowed to one log-density
_ROUGH = 0.1  # the error that is still better than sampling would give
_FAILED = 0.5
_TRIAL = 32  # rows on which a dear rung must show its worth
_SHARING = 8  # rows for which a table is worth making
SAMPLED, SUMMED = "importance sampling", "a sum over the number of jumps"


def budget(count: int) -> float:
    """The estimated error that is allowed to the log-likelihood. It grows for long series, to keep the time linear."""
    return max(0.01, 6e-7 * count)


def is_sampled(rung: Method) -> bool:
    return isinstance(getattr(rung, "base", rung), BridgeSampling)


def way_of(rung: Method) -> str:
    rung = rung.base if isinstance(rung, AcrossCuts) else rung
    if isinstance(rung, JumpRung) and not is_sampled(rung):
        return SOLVED if isinstance(rung, OnGrid) else SUMMED
    if isinstance(rung, AlongPath) or isinstance(getattr(rung, "method", None), Kolmogorov):
        return SOLVED
    return SAMPLED if is_sampled(rung) else EXACT if isinstance(rung, Exact | ExactFinely) else EXPANDED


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
        counts = dict.fromkeys((EXPANDED, EXACT, SUMMED, SOLVED, SAMPLED), 0)
        for rows, group in self.groups:
            counts[way_of(group.rung)] += len(rows)
        return counts

    def only(self, rows: np.ndarray) -> "Plan":
        return Plan(self.rungs, self.moves.take(rows), *(a[rows] for a in self[2:]))

    def logs(self, layout: Layout, theta: np.ndarray) -> np.ndarray:
        logs = np.zeros(len(self.taken))
        for rows, group in self.groups:
            logs[rows] = group.densities(layout, theta).log
        return logs

    def evaluate(self, layout: Layout, theta: np.ndarray, free: np.ndarray, curvature: bool = False) -> Evaluation:
        """Without `curvature` the Hessian is zero. `omitted` is the error that no other plan would remove."""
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
        lasting = np.nansum(last_term - errors) if isinstance(self.rungs[0], JumpRung) else 0.0
        if len(self.rungs) > 1:
            failed = self.failures(errors + 0 * (log + scores.sum(axis=1)))
            log, errors, last_term = np.where(failed, np.nan, log), np.where(failed, np.inf, errors), np.zeros(count)
        # A solver's window or path moves with the parameters, unseen by the score.
        noise = 0 if isinstance(self.rungs[0], NORMAL) else np.minimum(errors, 0.1).sum() / 100
        return summed(Density(log, errors, last_term), scores, hessian, noise)._replace(omitted=lasting)

    def failures(self, errors: np.ndarray) -> np.ndarray:
        """The rows whose rung has broken down. Sampling is only ever rough."""
        sampled = np.array([is_sampled(rung) for rung in self.rungs])[self.taken]
        return ~(errors < np.where(sampled, np.inf, _FAILED + 2 * np.minimum(self.errors, 1)))

    def is_stale(self, errors: np.ndarray) -> bool:
        """Whether the parameters have moved so far that some rows need another rung."""
        risen = np.where(self.taken < len(self.rungs) - 1, errors - 2 * self.errors, 0)
        return bool(risen.max() > 2 * _SINGLE + errors.sum() / 30 or risen.sum() > budget(len(errors)))


def _of_one_length(moves: Moves, rows: np.ndarray) -> np.ndarray:
    """A shared table serves one length of step, which must not change with the rows that it keeps."""
    if not (np.ndim(moves.dt) and len(rows)):
        return rows
    lengths, counts = np.unique(moves.dt[rows], return_counts=True)
    return rows[(moves.dt[rows] == lengths[np.argmax(counts)]) & (counts.max() >= min(len(rows), _SHARING))]


def make_plan(
    rungs: tuple[Method, ...], moves: Moves, layout: Layout, theta: np.ndarray, least: np.ndarray, slack: float = 1
) -> Plan:
    """No row takes a rung before that in `least`. `slack` widens the budget."""
    count = len(moves.x)
    taken, errors, rows = least.copy(), np.full(count, np.inf), np.arange(count)
    first = np.zeros(count)
    for k, rung in enumerate(rungs if len(rungs) > 1 else ()):
        jumps = isinstance(rung, JumpRung)
        tried = rows[
            (least[rows] <= k) & (errors[rows] >= (_ROUGH if is_sampled(rung) else getattr(rung, "_worth", 0)))
        ]
        tried = _of_one_length(moves, tried) if rung._shared else tried
        # Where a law is too narrow for every grid, all the rows would otherwise try them all.
        dear = k > 0 and isinstance(rung, OnGrid) and not rung._shared
        for part in np.split(tried[np.argsort(-errors[tried])], [_TRIAL]) if dear else [tried]:
            if len(part):
                found = Group(rung, moves.take(part)).densities(layout, theta)
                error = np.where(np.isfinite(found.log + found.error), found.error, np.inf)
                # A dearer rung must be clearly better.
                better = (error < errors[part] / 3) | (errors[part] > _FAILED) & is_sampled(rung)
                taken[part[better]], errors[part[better]] = k, error[better]
                if not better.any():
                    break
        first = errors.copy() if k == 0 else first
        order = rows[np.argsort(errors[rows])]
        worst = (np.cumsum(errors[order]) > slack * budget(count)) | (errors[order] > _SINGLE)
        rows = np.sort(order[worst if k == 0 or jumps else errors[order] > WORST])
        rows = rows[np.isinf(first[rows])] if is_for_cuts(rungs) else rows
    return Plan(rungs, moves, taken, errors, first)
