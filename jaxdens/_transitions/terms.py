"""The terms of the log-density expansion, from μ and σ sampled on a window.

With f = μ/σ − σ′/2, λ = −(f² + σf′)/2 and D = ∫dx/σ, the rows of the result are

    −½ log(2πΔσ²(x)) + ∫f dy,   −D²/2Δ,   a₁Δ,   a₂Δ²,   ...
"""

import math

import jax.numpy as jnp
import numpy as np

from .._dynamics.window import Lamperti, Resolution, Window
from .._numerics.arrays import Array, Count, Matrix, Vector, frozen, namespace, product
from .._numerics.chebyshev import chebyshev_rule, evaluate, gauss_rule, tail
from .._numerics.flow import scan
from .base import LOG_TWO_PI


def expansion_terms(
    mu: Matrix, sigma: Matrix, window: Window, resolution: Resolution, order: int
) -> tuple[Matrix, Vector]:
    """The first `order` + 2 rows, and an estimate of the error that the nodes' spacing adds."""
    xp, process = namespace(mu), Lamperti(mu, sigma, window, resolution)
    pace = 1 / process.speed
    columns = [pace, process.drift, process.potential]
    for _ in range({0: 0, 1: 0, 2: 2, 3: 4, 4: 6}.get(order, 0)):
        columns.append(process.derivative(columns[-1]))
    slowness, drift, *potential = _along_segment(columns, process, window.reach, resolution)

    rule = gauss_rule(resolution.gauss)
    mean_pace = product(rule.weights, slowness)
    share = slowness / mean_pace  # ds/dτ, where τ is linear in t and s in y
    distance = 2 * window.reach * mean_pace
    level = distance * product(rule.weights, share * drift) - xp.log(sigma[-1] * window.root_dt)
    rows = [level - LOG_TWO_PI / 2, -(distance**2) / 2]
    if order <= 4:
        rows += [product(rule.weights, share * g) for g in _integrands(potential, share, rule.running, order)]
        terms = xp.stack(rows)
    else:
        terms = jnp.concatenate([jnp.stack(rows), _recursion(process, window.reach, order)])
    unresolved = tail(process.potential) + tail(pace) / mean_pace * (1 + distance**2)
    return terms, frozen(unresolved)


def _along_segment(columns: list[Array], process: Lamperti, reach: Vector, resolution: Resolution) -> list[Array]:
    """Interpolate from the window's nodes to Gauss nodes between x0 and x."""
    points = 2 * gauss_rule(resolution.gauss).nodes - 1
    n = resolution.nodes
    if n > 15:
        series = jnp.stack([process.coefficients(c) for c in columns])
        return list(evaluate(series, points.astype(reach.dtype)[:, None] * reach))
    # With few nodes monomials are well enough conditioned, and they need only constant matrices.
    rule = chebyshev_rule(n)
    powers = namespace(reach).stack([reach**k for k in range(n)])
    vandermonde = np.vander(points, n, increasing=True)
    if resolution.denoise:
        return [product(vandermonde, powers * product(rule.monomials, process.coefficients(c))) for c in columns]
    return [product(vandermonde, powers * product(rule.monomials @ rule.analysis, c)) for c in columns]


def _integrands(lam: list[Array], share: Matrix, running: np.ndarray, order: int) -> list[Array]:
    """Integrands over s ∈ [0, 1] for a₁..a₄. None divides by D, so ties need no special case."""

    def integral(g: Matrix) -> Matrix:
        return product(running, share * g)

    s = product(running, share)
    rest, b = 1 - s, s * (1 - s)
    out = [lam[0]]
    if order >= 2:
        out.append(b * lam[2] / 2)
    if order >= 3:
        first = integral(s * lam[1])
        out.append(b**2 * lam[4] / 8 + rest * lam[1] * first)
    if order >= 4:
        cross = b * lam[3] * first + lam[1] * integral(s * b * lam[3])
        out.append(b**3 * lam[6] / 48 + rest * (rest * lam[2] * integral(s**2 * lam[2]) + cross) / 2)
    return out[:order]


def _recursion(process: Lamperti, reach: Vector, order: int) -> Matrix:
    """a₁..a_K at x, from k aₖ + D aₖ′ = [k = 1] λ + ½ aₖ₋₁″ + ½ Σ aᵢ′ aⱼ′ over i + j = k − 1.

    This is equation 12 of Aït-Sahalia (1999) for the logarithm. Writing D = (t − t₀) q(t) turns each
    step into (k + (t − t₀) d/dt) g = q^(k−1) source/speed with aₖ = g/qᵏ, which is regular at t₀.
    """
    n = len(process.speed)
    rule = chebyshev_rule(n)
    scaling = np.triu(rule.analysis @ (rule.nodes[:, None] * rule.synthesis) @ rule.derivative, 1).round()
    rows = tuple(np.asarray(a, reach.dtype) for a in (np.eye(n), np.arange(n), scaling, rule.derivative))

    def solve(k: Count, values: Matrix) -> Matrix:
        target = process.coefficients(values)

        def substitute(known: Matrix, row: tuple[Array, ...]) -> tuple[Array, None]:
            unit, degree, scale, slope = (r[..., None] for r in row)
            entry = jnp.sum(unit * target - (scale + slope * reach) * known, axis=0) / (k + degree)
            return known + unit * entry, None

        return product(rule.synthesis, scan(substitute, target * 0, rows, reverse=True)[0])

    q = solve(1, 1 / process.speed)

    def step(carry: tuple[Matrix, Matrix, Array, Array], k: Count) -> tuple[tuple[Array, ...], Matrix]:
        source, q_power, slopes, reversed_slopes = carry
        term = solve(k, q_power * source / process.speed) / (q_power * q)
        slope = process.derivative(term)
        slopes = slopes.at[k - 1].set(slope)
        source = (process.derivative(slope) + jnp.sum(slopes * reversed_slopes, axis=0)) / 2
        reversed_slopes = jnp.concatenate([slope[None], reversed_slopes[:-1]])
        return (source, q_power * q, slopes, reversed_slopes), process.coefficients(term)

    empty = jnp.stack([q * 0] * order)
    _, series = scan(step, (process.potential, q * 0 + 1, empty, empty), np.arange(1, order + 1))  # type: ignore[arg-type]
    return evaluate(series, reach[None])[:, 0]


def combine(terms: Matrix, order: int, form: str) -> Vector:
    """The log-density of a given order from its terms. A density form that is not positive gives NaN."""
    if form == "log":
        return terms[: order + 2].sum(axis=0)
    series: list[Array] = [1.0]  # of exp(Σ aₖΔᵏ)
    for k in range(1, order + 1):
        series.append(sum(j * terms[j + 1] * series[k - j] for j in range(1, k + 1)) / k)
    return terms[0] + terms[1] + jnp.log(sum(series))


def omitted(terms: Matrix) -> Vector:
    """A cautious estimate of what all the terms leave out, by which `Auto` chooses.

    Any one term can be small by chance, so the rate at which they fall is the slowest that any suggests.
    """
    a1, a2, a3, a4 = abs(terms[-4:]) + 1e-30
    ratio = a3 / (a1 + a3) + a4 / (a2 + a4) + a2  # of a term to the one two before it
    return a3 * ratio + (a4 + a2**2 / 2) * ratio**0.5


def reported_error(terms: Matrix, order: int) -> Vector:
    """What a fit says that `order` leaves out. On random models `omitted` is typically five times the true error, and
    `truncation` right, but far too low wherever the last term is near zero."""
    return namespace(terms).maximum(truncation(terms, order)[0], omitted(terms) / 2)


def truncation(terms: Matrix, order: int) -> tuple[Vector, Vector]:
    """The size of what `order` leaves out of the log form, and that of the last terms in hand.

    Terms in hand beyond `order` count as they are. The one after them is extrapolated geometrically.
    """
    last, before = abs(terms[-1]), abs(terms[-2])
    ahead = last * last / (before + last + math.ulp(np.float32(1)) ** 4)
    return abs(terms[order + 2 :].sum(axis=0)) + ahead, namespace(last).maximum(last, before / 4)
