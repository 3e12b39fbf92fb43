"""Crank–Nicolson on a uniform grid with SciPy's banded solver: the usual way to solve these equations."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded


def stepper(x, mu, variance, rate, dt, absorbing):
    """step(v, implicit): one step of dt, or a fully implicit one of dt/2 to damp a rough start."""
    h = x[1] - x[0]
    down, up = variance / (2 * h * h) - mu / (2 * h), variance / (2 * h * h) + mu / (2 * h)
    down[0] = up[-1] = 0
    up[0], down[-1] = (0, 0) if absorbing else (mu[0] / h, -mu[-1] / h)
    middle = -down - up - rate
    bands = np.array([np.roll(-dt / 2 * up, 1), 1 - dt / 2 * middle, np.roll(-dt / 2 * down, -1)])
    down, middle, up = (dt / 2 * a[:, None] for a in (down, middle, up))

    def step(v, implicit=False):
        if not implicit:
            right = v + middle * v
            right[1:] += down[1:] * v[:-1]
            right[:-1] += up[:-1] * v[1:]
            v = right
        return solve_banded((1, 1), bands, v, check_finite=False)

    return step


def bonds(kappa, alpha, sigma, premium, rates, maturities, nodes, per_year):
    """CIR bonds at all maturities in one march, with longer steps where the solution is smoother."""
    x = np.linspace(0, 0.5, nodes + 1)
    v, out = np.ones((nodes + 1, 1)), []
    for start, end in zip([0, *maturities], maturities):
        count = int(np.ceil(per_year * (end - start) / (1 + start)))
        step = stepper(x, kappa * (alpha - x) - premium * x, sigma**2 * x, x, (end - start) / count, False)
        for _ in range(count):
            v = step(v)
        out.append(CubicSpline(x, v[:, 0])(rates))
    return np.array(out)


def conditioned_moments(theta, rates, dt, lower, upper, nodes, substeps):
    """The six conditions of Li, Pearson and Poteshman, marching the survival probability day by day."""
    a0, a1, a2, a3, b1, b2 = theta
    u = np.linspace(np.log(lower), np.log(upper), nodes + 1)
    x = np.exp(u)
    variance = b1 * x ** (2 * b2 - 2)
    step = stepper(u, (a0 + a1 * x + a2 * x**2 + a3 / x) / x - variance / 2, variance, 0 * x, dt / substeps, True)
    x0, survival, mean = rates[:-1], np.r_[0, np.ones(nodes - 1), 0], np.empty(len(rates) - 1)
    cell, share = np.divmod((np.log(x0) - u[0]) / (u[1] - u[0]), 1)
    for i in reversed(range(len(x0))):
        v = np.column_stack([survival, survival * x])
        for k in range(substeps):
            v = step(step(v, True), True) if i == len(x0) - 1 and k == 0 else step(v)
        j = int(cell[i])
        near = v[j : j + 2, 1] / v[j : j + 2, 0] - x[j : j + 2]
        survival, mean[i] = v[:, 0], near[0] + share[i] * (near[1] - near[0])
    error = (np.diff(rates) - mean) / x0**b2
    second = error**2 - b1 * dt
    return np.mean([error, error * x0, error * x0**2, error / x0, second, second * x0], axis=1), mean
