"""Exact laws of affine models with jumps, from NumPy and SciPy alone."""

import numpy as np
from scipy import optimize, special, stats


def merton_log_density(mu, sigma, rate, mean, std, move, dt, terms=40):
    counts = np.arange(terms).reshape(-1, *[1] * np.ndim(move))
    variance = sigma**2 * dt + counts * std**2
    normal = -(np.log(2 * np.pi * variance) + (move - mu * dt - counts * mean) ** 2 / variance) / 2
    return special.logsumexp(stats.poisson.logpmf(counts, rate * dt) + normal, axis=0)


def _without_logarithms(mu, sigma, rate, mean, std, move, dt, terms):
    """The same, several times faster. It underflows for a move far in the tails."""
    counts = np.arange(terms)[:, None]
    variance = sigma**2 * dt + counts * std**2
    weights = np.exp(-rate * dt) * (rate * dt) ** counts / special.factorial(counts) / np.sqrt(2 * np.pi * variance)
    return np.log(weights[:, 0] @ np.exp((move - (mu * dt + counts * mean)) ** 2 * (-0.5 / variance)))


def merton_fit(values, tuned=False):
    """The highest log-likelihood, by L-BFGS-B on 12 terms, from a start by moments and in units that suit it."""
    moves, log_density = np.diff(values), _without_logarithms if tuned else merton_log_density
    scale = moves.std()

    def loss(theta):
        mu, mean, std = scale * theta[:3]
        return -log_density(mu, scale * np.exp(theta[3]), np.exp(theta[4]), mean, std, moves, 1, 12).mean()

    start = [moves.mean() / scale, 0, 2, np.log(0.7), np.log(0.1)]
    return -len(moves) * optimize.minimize(loss, start, method="L-BFGS-B").fun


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


def exact_log_density(model, x, x0, dt, **options):
    """For a built-in scalar model, of which only the numbers are read."""
    p = {name: float(value) for name, value in vars(model).items()}
    drift = (p["kappa"] * p["alpha"], -p["kappa"]) if "kappa" in p else (p["mu"], 0)
    variance, spread = (p["sigma"] ** 2, 0), p["sigma"] * np.sqrt(dt / (1 - drift[1] * dt))
    if "std" in p:
        moment, low = lambda s: np.exp(s * p["mean"] + (s * p["std"]) ** 2 / 2), -3 / np.hypot(p["mean"], p["std"])
        high = -low
    elif "up_share" in p:
        share, up, down = p["up_share"], p["up_mean"], p["down_mean"]
        moment, low, high = lambda s: share / (1 - s * up) + (1 - share) / (1 + s * down), -0.8 / down, 0.8 / up
    else:
        moment, variance, spread = lambda s: 1 / (1 - s * p["mean"]), variance[::-1], spread * np.sqrt(x0) / 3
        low, high = -1 / spread, 0.7 / (p["mean"] + p["sigma"] ** 2 * dt / 2)
    tilts = np.outer([low, high], [0.01, 0.1, 0.3, 0.6, 1]).ravel()
    tilts = tilts[tilts * options.pop("side", 0) >= 0]
    options = {"highest": 10 / spread, "tilts": tilts, "count": 20001, "steps": 24} | options
    return by_fourier(x, x0, dt, drift, variance, (p["rate"], 0), moment, **options)
