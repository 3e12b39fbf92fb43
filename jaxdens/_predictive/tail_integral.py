"""Tail probabilities of many transitions, on the host, by integrating the expansion where it is accurate."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from .._dynamics.generator import Generator
from .._dynamics.window import COARSE
from .._models.base import Diffusion, OnHost
from .._numerics.arrays import floats
from .._numerics.chebyshev import gauss_rule
from .._transitions.expansion import terms_at
from .._transitions.kolmogorov import WORST
from .._transitions.table import interpolated_terms
from .._transitions.terms import omitted
from .tails import tails

BLOCK = 256  # transitions at a time
_TOLERANCE = 1e-6  # relative to the tail's probability
_DEPTH = 23.0  # by how much the log-density should fall over the range integrated
_RULE = gauss_rule(20)
_LAST_COEFFICIENTS = np.linalg.inv(legendre.legvander(2 * _RULE.nodes - 1, 19))[-2:]
_LEAST_GROWTH = 1e-8  # which is divided by; it only spaces the nodes


def tail_probabilities(model: Diffusion, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `tails`, for rows of x, x0 and dt with at most `BLOCK` columns.

    Each transition takes the first way whose estimated error is small: a table of the terms that all
    share, a window for each point, and last the backward equation, which has to be compiled.
    """
    host, count = OnHost(model), pairs.shape[1]
    log, lower, left = np.empty(count), np.empty(count, bool), np.arange(count)
    for terms in (interpolated_terms, functools.partial(terms_at, order=4, resolution=COARSE)):
        log[left], lower[left], error = _integrate(terms, host, *pairs[:, left])
        if not len(left := left[~(error < _TOLERANCE)]):
            return log, lower
    for part in np.split(left, range(32, len(left), 32)):
        x, x0, dt = floats(*pairs[:, np.resize(part, 32)])
        found = tails(model, x, x0, dt, negligible=0)
        solved, lower[part], error = (np.asarray(a)[: len(part)] for a in found)
        log[part] = np.where(error < WORST * np.maximum(-solved, 1), solved, np.nan)
    return log, lower


def _integrate(
    terms_of: Callable[..., tuple[np.ndarray, np.ndarray]], model: OnHost, x: np.ndarray, x0: np.ndarray, dt: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, widths, lower = _nodes(model, x, x0, dt)
    reached = np.isfinite(widths).all(axis=0)
    points = np.where(reached, points, x)
    terms, unresolved = terms_of(model, points.ravel(), *(np.tile(a, len(points)) for a in (x0, dt)))
    log = terms.sum(axis=0).reshape(points.shape)
    density = np.exp(log - log[0]) * widths
    total = _RULE.weights @ density
    error = _RULE.weights @ (density * (omitted(terms) + unresolved).reshape(points.shape)) + density[-1]
    # Gauss's rule is exact to twice the degree of the last coefficients, so it errs by about their square.
    error = error / total + 10 * (abs(_LAST_COEFFICIENTS @ density).sum(axis=0) / total) ** 2
    return np.minimum(log[0] + np.log(total), 0), lower, np.where(reached, error, np.inf)


def _nodes(model: OnHost, x: np.ndarray, x0: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss nodes over each tail, dx along the rule, and whether the tail is the lower one.

    They are spaced evenly in standard deviations, for a σ that is exponential in the domain's
    coordinate. They are NaN where such a σ puts a boundary within the range.
    """
    generator, domain, root = Generator(model, x, dt), model.domain, np.sqrt(dt)
    end, start = generator.coordinate(np.array([x, x0]))
    drift, (first, middle, last) = generator.local(np.array([start, (start + end) / 2, end]))
    score = ((end - start) * (1 / first + 4 / middle + 1 / last) / 6 - drift[1] * dt / middle) / root
    side = np.where(score < 0, -1, 1)
    length = side * (np.sqrt(score**2 + 2 * _DEPTH) - abs(score)) * root * last
    growth = np.log(generator.local(end + length / 2)[1] / last) * 2
    growth = np.where(abs(growth) < _LEAST_GROWTH, _LEAST_GROWTH, growth)
    points = domain._shift(x, -length * np.log1p(-growth * _RULE.nodes[:, None]) / growth)
    return points, abs(length) / (1 - growth * _RULE.nodes[:, None]) * domain._stretch(points), score < 0
