"""Exact laws of affine models with jumps, from NumPy and SciPy alone."""

import numpy as np
from scipy import special, stats


def merton_log_density(mu, sigma, rate, mean, std, move, dt, terms=40):
    counts = np.arange(terms).reshape(-1, *[1] * np.ndim(move))
    variance = sigma**2 * dt + counts * std**2
    normal = -(np.log(2 * np.pi * variance) + (move - mu * dt - counts * mean) ** 2 / variance) / 2
    return special.logsumexp(stats.poisson.logpmf(counts, rate * dt) + normal, axis=0)


def merton_call(sigma, rate, mean, std, spot, expiry, strike, interest):
    """Merton's (1976) series of Black–Scholes prices."""
    counts, growth = np.arange(100 + 2 * rate * expiry), np.exp(mean + std**2 / 2)
    forward = spot * np.exp((interest - rate * (growth - 1)) * expiry) * growth**counts
    spread = np.sqrt(sigma**2 * expiry + counts * std**2)
    high = np.log(forward / strike) / spread + spread / 2
    calls = forward * special.ndtr(high) - strike * special.ndtr(high - spread)
    return np.exp(-interest * expiry) * stats.poisson.pmf(counts, rate * expiry) @ calls


def log_transform(s, x0, dt, drift, variance, rate, moment, steps=64):
    """log E exp(s X) by Riccati's equations. The first three coefficients are (level, slope), or functions of t
    that give those, and moment(s) is E exp(s size)."""

    def change(b, left):
        parts = [part(dt - left) if callable(part) else part for part in (drift, variance, rate)]
        return np.array([m * b + v * b**2 / 2 + r * (moment(b) - 1) for m, v, r in zip(*parts)])

    state, h = np.array([0 * s, s]), dt / steps
    for left in h * np.arange(steps):
        first = change(state[1], left)
        second = change(state[1] + h / 2 * first[1], left + h / 2)
        third = change(state[1] + h / 2 * second[1], left + h / 2)
        state = state + h / 6 * (first + 2 * (second + third) + change(state[1] + h * third[1], left + h))
    return state[0] + state[1] * x0


def by_fourier(x, x0, dt, *model, highest, tilts, count=4001, steps=64, tail=False):
    """Log-densities by inversion up to the frequency `highest`, each along the best of the contours at `tilts`.

    With `tail`, it is the log-probability beyond x: above for a positive tilt, and below for a negative one.
    """
    x, x0, tilts = *np.broadcast_arrays(np.atleast_1d(x), x0), np.array(tilts, complex)
    chosen = np.argmin((log_transform(tilts, x0[:, None], dt, *model, steps) - tilts * x[:, None]).real, axis=1)
    logs = np.empty(len(x))
    for k in np.unique(chosen):
        s, rows = tilts[k] + 1j * np.linspace(0, highest, count), chosen == k
        exponent = log_transform(s, x0[rows, None], dt, *model, steps) - s * x[rows, None]
        values = np.exp(exponent - exponent[:, :1]) / (s * np.sign(s.real) if tail else 1)
        logs[rows] = exponent[:, 0].real + np.log(np.trapezoid(values.real, s.imag) / np.pi)
    return logs
