"""A filter's errors in all, with those that are too dear to find at every evaluation."""

from typing import Any

import jax
import numpy as np

from .._dynamics.visibility import first_law
from .._models.enclosure import STEADY
from .._models.freshness import compiled
from .._models.observation import Readings
from .._numerics.arrays import Mask, Matrix, Real, Vector, cast
from .evidence import evidence_of
from .laplace_errors import laplace_errors
from .methods import Laplace, ParticleFilter
from .particles import STANDARD_ERRORS
from .resolution import WARNED_LAPLACE, FilterResolution, is_in_reach, with_particles
from .running import hastily, padded_for, run


def totals(resolution: FilterResolution, model: Any, rows: Readings, found: Any, errors: Matrix) -> np.ndarray:
    """The errors by cause, on the host. Laplace's are too dear to find at every evaluation, and its own comes first."""
    if isinstance(resolution.method, ParticleFilter):
        return _with_step_error(resolution, model, rows, float(np.sum(found.log)), np.asarray(errors).sum(axis=0))
    if not isinstance(resolution.method, Laplace):
        return np.asarray(errors).sum(axis=0)
    real = np.arange(size := len(found.path)) < len(rows.y)
    given = model, padded_for(resolution, rows, size), found._replace(log=None), real
    own = np.asarray(_sampled_errors(resolution._replace(rays=False), *given))
    # Those draws leave a path that is narrow and curved, as an epidemic's is, and so overstate the error. Particles
    # follow it, and where they are not about to take over they give a second opinion.
    if (
        resolution.visibility.laws
        and not own[0] < WARNED_LAPLACE
        and not resolution.automatic
        and is_in_reach(len(rows.y))
    ):
        log, chance = _in_all(with_particles(resolution, len(rows.y)), model, rows)
        own = np.r_[np.fmin(own[0], abs(log - np.sum(found.log[: len(rows.y)])) + chance), own[1:]]
    return np.asarray(errors).sum(axis=0) + own * [1, 1, 1, not resolution.rays]  # a ray's steps are in its own error


def _with_step_error(resolution: FilterResolution, model: Any, rows: Readings, log: float, errors: Vector) -> Vector:
    """From a run with twice the sub-steps: what it changes beyond one standard error of that change."""
    structure = resolution.visibility.structure
    exact = structure.linear and structure.timing == STEADY and (not structure.jumps or structure.jumps.steady)
    if structure.by_euler or exact:
        return errors
    other, rough = _in_all(resolution._replace(substeps=2 * resolution.substeps), model, rows)
    gap = abs(other - log) - np.hypot(errors[0], rough) / STANDARD_ERRORS
    return errors + np.array([0, 0, 0, 1.5 * max(gap, 0) if np.isfinite(gap) else WARNED_LAPLACE])


def _in_all(resolution: FilterResolution, model: Any, rows: Readings) -> tuple[float, float]:
    """The particles' log-likelihood and its error by chance. It runs once or twice, so it is compiled in haste."""
    return jax.device_get(hastily(_totalled)(resolution._replace(orders=0), model, rows))


def _totalled(resolution: FilterResolution, model: Any, rows: Readings) -> tuple[Real, Real]:
    return (found := run(resolution, model, rows)).log.sum(), found.errors[:, 0].sum()


@compiled
def _sampled_errors(resolution: FilterResolution, model: Any, rows: Readings, found: Any, real: Mask) -> Vector:
    law = first_law(model := cast(model, rows.y.dtype), resolution.visibility, rows.t[0], rows.z[0])
    evidence = evidence_of(model, resolution.visibility, law, rows, resolution.steps)
    return laplace_errors(model, resolution.visibility, law, rows, evidence, resolution.steps, found, real)
