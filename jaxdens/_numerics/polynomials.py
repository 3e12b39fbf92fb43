"""Polynomials in several variables, held by their values at well-spread points."""

import itertools
import math

import jax.numpy as jnp
import numpy as np

from .arrays import Array, namespace, product


def exponents(variables: int, degrees: range) -> np.ndarray:
    """A row for each monomial whose total degree is among `degrees`."""
    factors = (each for degree in degrees for each in itertools.combinations_with_replacement(range(variables), degree))
    return np.array([np.bincount(np.array(each, int), minlength=variables) for each in factors]).reshape(-1, variables)


def monomials(points: Array, powers: np.ndarray) -> Array:
    """Their values on a new last axis, in place of the points' coordinates."""
    xp, columns = namespace(points), np.transpose(powers)
    factors = []
    for values, column in zip(xp.moveaxis(points, -1, 0) if xp is np else jnp.unstack(points, axis=-1), columns):
        table = [xp.ones_like(values)]
        for _ in range(column.max()):
            table.append(table[-1] * values)
        if xp is np:
            factors.append(np.moveaxis(np.array(table)[column], 0, -1))
        else:  # the derivative of a look-up would be a slow scatter
            factors.append(product(jnp.stack(table, axis=-1), np.eye(len(table))[:, column]))
    return math.prod(factors[1:], start=factors[0])


def slopes(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The monomials' derivatives, with a first axis for the variable."""
    units = np.eye(powers.shape[1], dtype=int)
    return np.array([monomials(points, np.maximum(powers - unit, 0)) * (powers @ unit) for unit in units])


def in_ball(variables: int, count: int) -> np.ndarray:
    """Fixed points of the unit ball, led by its centre, that crowd towards its surface as Chebyshev's do."""
    random = np.random.RandomState(0)  # whose stream NumPy has frozen
    directions = random.standard_normal((count, variables))
    radii = np.sin(np.pi / 2 * np.minimum(1.15 * random.uniform(size=count) ** (1 / variables), 1))
    return directions * (radii * (np.arange(count) > 0) / np.linalg.norm(directions, axis=1))[:, None]


def spread_points(candidates: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Approximate Fekete points: one for each monomial, led by the first candidate.

    The method is that of Sommariva and Vianello (2009), a pivoted QR factorisation in an orthonormal basis.
    """
    from scipy.linalg import qr

    basis = np.linalg.qr(monomials(candidates, powers))[0]
    basis[0] *= 1e3
    return candidates[qr(basis.T, mode="r", pivoting=True)[1][: len(powers)]]
