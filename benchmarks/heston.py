"""Heston's exact transition law, from SciPy alone."""

import numpy as np
from scipy import special, stats


def variance_law(model, v0, dt):
    scale = model.sigma**2 * -np.expm1(-model.kappa * dt) / (4 * model.kappa)
    return stats.ncx2(
        4 * model.kappa * model.theta / model.sigma**2, v0 * np.exp(-model.kappa * dt) / scale, scale=scale
    )


def heston_log_density(model, x, x0, dt, jumps=(0, 0, 0, 0)):
    """The variance's law, times the price's given both variances by inverting Broadie and Kaya's transform.

    `jumps` are a, b, mean and std, for normal ones in the log price at the rate a + bV.
    """
    a, b, mean, std = jumps
    kappa, theta, sigma, rho, v, v0 = model.kappa, model.theta, model.sigma, model.rho, x[1], x0[1]
    order = 2 * kappa * theta / sigma**2 - 1

    def transform(gamma):
        log = np.log(gamma) - gamma * dt / 2 - np.log(-np.expm1(-gamma * dt))
        z = 4 * np.sqrt(v * v0) / sigma**2 * np.exp(log)
        bessel = order * log + np.log(special.ive(order, z) / z**order) + abs(z.real)
        return log - (v + v0) / sigma**2 * gamma / np.tanh(gamma * dt / 2) + bessel

    y = x[0] - x0[0] - model.mu * dt - rho / sigma * (v - v0 - kappa * theta * dt)
    variance, pole = (1 - rho**2) * (v + v0) / 2 * dt, 2 * np.pi / (dt * sigma * np.sqrt(1 - rho**2))
    # A contour towards the saddle point keeps the digits of the tails.
    s = np.clip(0.8 * y / (variance + std * abs(y) / 2), -pole / 2, pole / 2) + 1j * np.linspace(
        0, 80 / np.sqrt(variance), 2001
    )
    gain = np.expm1(s * mean + (s * std) ** 2 / 2)
    exponent = s * (model.beta + rho * kappa / sigma) + s**2 * (1 - rho**2) / 2 + b * gain
    values = np.exp(
        transform(np.sqrt(kappa**2 - 2 * sigma**2 * exponent)) - transform(kappa + 0j) - s * y + a * dt * gain
    )
    return variance_law(model, v0, dt).logpdf(v) + np.log(np.trapezoid(values.real, s.imag) / np.pi)
