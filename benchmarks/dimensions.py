"""Many coordinates and singular noise: accuracy against exact laws, bias beside other estimators, and cost.

python benchmarks/dimensions.py [SECTION ...]
"""

import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from bent import REFERENCE, BentChain, Positions, heun, lorenz, reference
from jax.scipy.linalg import expm
from jax.scipy.stats import multivariate_normal
from scipy.optimize import minimize
from speed import race

import jaxdens as jd


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def accuracy():
    """Root mean square errors at Δ = 0.02 and 0.1."""
    for name in ("bent6", "radial8", "oscillator"):
        model, x, x0, dt, exact = reference(name)
        ways = {
            "default": lambda *given: jd.log_density(*given),
            "under jit": jax.jit(jd.log_density),
            "ShojiOzaki": lambda *a: jd.log_density(*a, jd.ShojiOzaki()),
        }
        ways |= {"Euler": lambda *given: jd.log_density(*given, jd.Euler())} if name != "oscillator" else {}
        for way, function in ways.items():
            errors = np.asarray(function(model, x, x0, dt)) - exact
            print(
                f"{name:11}{way:11}", *(f"{np.mean(errors[dt == h] ** 2) ** 0.5:9.1e}" for h in (0.02, 0.1)), flush=True
            )


def positions():
    known = REFERENCE["positions_fit"]
    result, seconds = timed(lambda: jd.fit(Positions, np.array(known["series"]), known["dt"]))
    errors = pd.Series(known["se_hessian"])
    shifts = abs(result.params - pd.Series(known["params"])) / errors
    print(
        f"{seconds:.0f} s; log-likelihood off by {result.log_likelihood - known['log_likelihood']:.2g}, estimated at "
        f"{result.truncation_error:.2g}; estimates by {shifts.max():.1g}"
        f" standard errors, and those by {abs(result.std_errors / errors - 1).max():.2%}"
    )


def ring():
    """Lorenz-96 with ten states, 2,000 steps and σ = 1, over eight paths."""
    paths = lorenz(10, 2000, (8,))
    for method in (jd.Auto(), jd.ShojiOzaki(), jd.Euler()):
        fits, seconds = zip(*(timed(lambda: jd.fit(jd.Lorenz96, path, 0.05, method)) for path in paths))  # noqa: B023
        sigma = np.array([fit.params["sigma"] for fit in fits])
        print(
            f"{method}: σ {sigma.mean():.4f}, from {sigma.min():.3f} to {sigma.max():.3f}; {np.median(seconds):.2g} s",
            flush=True,
        )


def _by_euler(theta, x, x0, dt):
    """Euler's likelihood for U, and least squares for V."""
    (epsilon, gamma, beta, sigma), (v, u), (dv, du) = theta, x0.T, (x - x0).T
    smooth = len(x) * jnp.log(jnp.sum((dv - (v - v**3 - u) / epsilon * dt) ** 2)) / 2
    return smooth + jnp.sum((du - (gamma * v - u + beta) * dt) ** 2 / (2 * sigma**2 * dt) + jnp.log(sigma))


def _by_strang(theta, x, x0, dt):
    """Pilipovic, Samson and Ditlevsen's estimator, with the splitting of Buckwar, Samson, Tamborrino and Tubikanec."""
    epsilon, gamma, beta, sigma = theta
    slope = jnp.array([[0, -1 / epsilon], [gamma, -1]])
    both = expm(jnp.block([[-slope, jnp.diag(jnp.array([0, sigma**2]))], [0 * slope, slope.T]]) * dt)
    stretch = lambda v, t: (decay := jnp.exp(-2 * t / epsilon)) + v**2 * (1 - decay)
    flow = lambda x, t: jnp.c_[x[:, 0] / jnp.sqrt(stretch(x[:, 0], t)), x[:, 1] + beta * t]
    gaps, covariance = flow(x, -dt / 2) - flow(x0, dt / 2) @ both[2:, 2:], both[2:, 2:].T @ both[:2, 2:]
    jacobian = dt / epsilon - 1.5 * jnp.log(stretch(x[:, 0], -dt / 2))
    return -jnp.sum(multivariate_normal.logpdf(gaps, jnp.zeros(2), covariance) + jacobian)


def neuron():
    """FitzHugh–Nagumo, 1,000 steps, over 40 paths. The peers start at the truth, and jaxdens finds its own start."""
    truth, dt = pd.Series({"epsilon": 0.1, "gamma": 1.5, "beta": 0.8, "sigma": 0.3}), 0.02
    drift = lambda x: np.array([(x[0] - x[0] ** 3 - x[1]) / 0.1, 1.5 * x[0] - x[1] + 0.8])
    paths = heun(drift, np.array([[0], [0.3]]), np.zeros((2, 40)), dt, 1000, 0, 200)

    def peer(loss):
        both = jax.jit(jax.value_and_grad(lambda logs, x: loss(jnp.exp(logs), x[1:], x[:-1], dt)))
        finite = lambda logs, x: found if np.isfinite((found := jax.device_get(both(logs, x)))[0]) else (1e30, 0 * logs)
        return lambda x: np.exp(minimize(finite, np.log(truth.to_numpy()), (x,), jac=True).x)

    ours = lambda method: lambda x: jd.fit(jd.FitzHughNagumo, x, dt, method, {"stimulus": 0}).params[truth.index]
    ways = {"default": ours(jd.Auto()), "ShojiOzaki": ours(jd.ShojiOzaki())}
    for name, fit in (ways | {"Strang": peer(_by_strang), "Euler": peer(_by_euler)}).items():
        found, seconds = zip(*(timed(lambda: fit(x)) for x in paths))  # noqa: B023
        errors = 100 * (np.array(found) / truth.to_numpy() - 1)
        cells = (f"{k} {e.mean():+.2f}% ({e.std(ddof=1):.2f}%)" for k, e in zip(truth.index, errors.T))
        print(f"{name:11}", *cells, f"{np.median(seconds):.2g} s, the first {seconds[0]:.2g} s", sep="  ", flush=True)


class Volatile(jd.Diffusion):
    """Each coordinate's noise depends on it and on its neighbour."""

    slope: jax.Array
    sigma: jax.Array
    domain = property(lambda self: (jd.REAL,) * len(self.sigma))

    def drift(self, x):
        return self.slope @ x

    def diffusion(self, x):
        return jnp.diag(self.sigma * jnp.sqrt(1 + 0.2 * x**2 + 0.1 * jnp.roll(x, 1) ** 2))


def _per_pair(model, path, dt, method):
    """A value and gradient, its microseconds a pair, and the seconds to compile it."""
    total = lambda model, path: ((logs := jd.log_density(model, path[1:], path[:-1], dt, method)).sum(), logs)
    both = jax.jit(jax.value_and_grad(total, has_aux=True))
    ((_, logs), _), first = timed(lambda: jax.block_until_ready(both(model, path)))
    return np.asarray(logs), race(lambda: both(model, path), repeats=3)[0] / len(logs) * 1e6, first


def _chain(d):
    return 0.8 * (jnp.eye(d, k=1) - jnp.eye(d, k=-1)) - jnp.eye(d)


def four():
    """Against the expansion. Where no law is known the error is the gap from the finest semiclassical solver."""
    from jaxdens._transitions.semiclassical import AlongRay

    path, exact = (bent := BentChain(_chain(4), jnp.eye(4), 0.5)).path(0.02, 128)
    cases = (jd.Lorenz96(8.0, 1.0, 4), lorenz(4, 128), 0.05), (Volatile(_chain(4), jnp.ones(4)), path, 0.02)
    for model, values, dt in (*cases, (bent, path, 0.02)):
        truth = (
            exact if model is bent else np.asarray(jd.log_density(model, values[1:], values[:-1], dt, AlongRay(1, 32)))
        )
        for method in (jd.Expansion(), jd.Expansion(3), jd.Expansion(2), jd.Semiclassical()):
            logs, each, first = _per_pair(model, values, dt, method)
            error = np.mean((logs - truth) ** 2) ** 0.5
            print(
                f"{type(model).__name__:10}{method!s:31}{error:8.0e}{each:8.0f} µs, after {first:.0f} s",
                flush=True,
            )


def growth():
    for d in (6, 12, 24):
        walk = np.cumsum(np.random.default_rng(0).normal(0, 0.14, (17, d)), axis=0)
        for model, path, dt in (
            (jd.Lorenz96(8.0, 1.0, d), lorenz(d, 64), 0.05),
            (Volatile(_chain(d), jnp.ones(d)), walk, 0.02),
        ):
            print(
                f"{type(model).__name__:9} d = {d:3}{_per_pair(model, path, dt, jd.Semiclassical())[1]:9.0f} µs",
                flush=True,
            )
    for d in (24, 200):
        each, first = _per_pair(jd.Lorenz96(8.0, 1.0, d), lorenz(d, 16), 0.05, jd.ShojiOzaki())[1:]
        print(f"ShojiOzaki d = {d:3}{each:9.0f} µs, compiled in {first:.0f} s", flush=True)


def first_fit():
    """In a new process, beside the README's command."""
    run = lambda *words: timed(
        lambda: subprocess.run([sys.executable, *words], capture_output=True, check=True, cwd=Path(__file__).parent)
    )[1]
    readme = run(*"-m jaxdens fit --example fed-funds --from 1963 --to 1998 --model ckls --no-cache".split())
    ours = run("-c", "import bent, jaxdens as jd; jd.fit(jd.Lorenz96, bent.lorenz(10, 2000), 0.05)")
    ours -= timed(lambda: lorenz(10, 2000))[1]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"{ours:.0f} s, {ours / readme:.1f} times the README's command; {peak:.2f} GB")


SECTIONS = {f.__name__: f for f in (first_fit, accuracy, positions, ring, neuron, four, growth)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("once", jd.JaxdensWarning)
    for name in sys.argv[1:] or SECTIONS:
        print(f"== {name}", flush=True)
        SECTIONS[name]()
