"""Covariance matrices, with NaN for parameters that have no meaningful standard error."""

import numpy as np

from .optimality import scaled

# Eigenvalues of a matrix with a unit diagonal that are rounding error: in a sum over rows, and in its inverse.
_FLAT, _SINGULAR = 1e-11, 1e-13
_INVOLVED = 1e-6  # a parameter's squared share of a flat direction, above the rounding of the direction itself
KINDS = ("hessian", "opg", "sandwich")


def flat_directions(information: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which parameters a singular matrix leaves undetermined, and a subset whose removal cures it."""
    values, vectors = np.linalg.eigh(scaled(information, keep)[0])
    null = vectors[:, np.abs(values) < _FLAT]
    involved, dropped = np.sum(null**2, axis=1) > _INVOLVED, np.zeros(len(keep), bool)
    for _ in range(null.shape[1]):
        pivot = np.argmax(np.sum(null**2, axis=1))
        dropped[pivot] = True
        null = null - np.outer(null @ null[pivot], null[pivot]) / (null[pivot] @ null[pivot])
    return involved, dropped


def invert(information: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The inverse of the block `keep`, zero elsewhere. All NaN unless that block is positive definite."""
    matrix, scale = scaled(information, keep)
    if not np.isfinite(matrix).all() or np.any(np.linalg.eigvalsh(matrix) < _SINGULAR):
        return np.full_like(information, np.nan)
    return np.linalg.inv(matrix) / np.outer(scale, scale) * np.outer(keep, keep)


def covariances(
    hessian: np.ndarray, outer: np.ndarray, on_bound: np.ndarray, singleton: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The three kinds, and which parameters are not identified.

    Identification is read from the outer product. Unlike the Hessian it is exactly singular along a
    flat direction, however far the optimiser stopped from the optimum. It knows nothing of a `singleton`.
    """
    unidentified, dropped = flat_directions(outer, ~(on_bound | singleton))
    if not dropped.any():
        unidentified, dropped = flat_directions(hessian, ~on_bound)
    keep, lost = ~(on_bound | dropped), on_bound | unidentified
    bread = invert(-hessian, keep)
    matrices = bread, invert(outer, keep & ~singleton), bread @ outer @ bread
    blanks = lost, lost | singleton, lost | singleton
    return {kind: np.where(b[:, None] | b, np.nan, a) for kind, a, b in zip(KINDS, matrices, blanks)}, unidentified


def embed(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A covariance of the free parameters as one of all, in which fixed ones do not vary."""
    whole = np.zeros((len(free), len(free)))
    whole[np.ix_(free, free)] = matrix
    return whole
