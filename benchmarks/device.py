"""Every kind of model on the default device and on the CPU, in both precisions.

python benchmarks/device.py [--short] [--lower] [--count] [--seconds S] [CASE ...]

It needs only this checkout and the core's dependencies. Each case has a process of its own, so that one failure spoils
no other. The data come from NumPy, so that every backend and precision has the same.
"""

import argparse
import multiprocessing
import os
import re
import resource
import sys
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share the card
sys.path.append(str(Path(__file__).resolve().parent.parent))  # last, so that a jaxdens which Python finds is kept

import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from bent import lorenz  # noqa: E402

import jaxdens as jd  # noqa: E402

TIMED = 0.3  # seconds for which a compiled call is repeated
TOLERANCE = {"float32": 5e-3, "float64": 1e-5}  # against the CPU in float64, relative to the largest entry


class Case(NamedTuple):
    function: object
    arguments: tuple
    pure: bool = True  # or else it runs on the host, and computes in float64 whatever the setting


class Row(NamedTuple):
    parts: list
    first: float  # seconds, compiling included
    again: float
    memory: int


class SquareRoot(jd.Diffusion):
    """Written as a user would, so that no exact law is known for it."""

    kappa: float = jd.param(lower=0)
    alpha: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    domain = jd.POSITIVE

    def drift(self, x):
        return self.kappa * (self.alpha - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)


class Counted(jd.Vasicek):
    def observe(self, x):
        return jd.Poisson(jnp.exp(x))


class Dosed(jd.Diffusion):
    """Its matrix product is one that a GPU would round to ten bits."""

    slope: jax.Array
    dose: float
    domain = (jd.REAL, jd.REAL)

    def drift(self, x, t):
        return self.slope @ x + jnp.array([self.dose * (t % 1 < 0.13), 0])

    def diffusion(self, x):
        return 0.5 * jnp.eye(2)


class Neural(jd.Diffusion):
    network: eqx.nn.MLP
    noise: jax.Array
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return self.network(x)

    def diffusion(self, x):
        return jnp.diag(self.noise)


def reverting(count, dt, series=(), seed=0):
    """Exact paths of dX = −X dt + dW, with time last."""
    from scipy.signal import lfilter

    shocks = np.random.default_rng(seed).normal(size=(*series, count + 1)) * np.sqrt(-np.expm1(-2 * dt) / 2)
    return lfilter([1], [1, -np.exp(-dt)], shocks)


def rates(count, dt, series=()):
    return 0.06 * np.exp(0.4 * reverting(count, dt, series))


def cases(short):
    size = lambda full, least: least if short else full

    def likelihood(model, values, dt, method=jd.Expansion(), gradient=not short):
        total = lambda model, values: jd.log_likelihood(model, values, dt, method)
        return Case(jax.value_and_grad(total) if gradient else total, (model, values))

    def index(count):
        variance = rates(count, 3 / 252)
        return np.c_[np.cumsum(np.random.default_rng(1).normal(0, np.sqrt(variance / 252))), variance]

    def noisy(count):
        return rates(count, 1 / 12) + np.random.default_rng(1).normal(0, 0.004, count + 1)

    def counts(count):
        return np.random.default_rng(1).poisson(np.exp(1 + reverting(count, 0.5))) * 1.0

    def jumping(count):
        random = np.random.default_rng(1)
        return reverting(count, 0.01) + np.cumsum(random.normal(size=count + 1) * (random.random(count + 1) < 0.02))

    def neural(count):
        """Its weights come from NumPy, so that both precisions have the same."""
        shapes = Neural(eqx.nn.MLP(2, 2, 64, 2, jnp.tanh, key=jax.random.key(0)), jnp.ones(2))
        (shapes, rest), random = eqx.partition(shapes, eqx.is_array), np.random.default_rng(0)
        weights = jax.tree.map(lambda a: random.uniform(-1, 1, a.shape) / a.shape[-1] ** 0.5, shapes)
        total = lambda weights, values: jd.log_likelihood(eqx.combine(weights, rest), values, 0.01)
        return Case(total if short else jax.value_and_grad(total), (weights, reverting(count, 0.01, (2,)).T))

    def fitted(family, values, dt):
        return Case(lambda values: estimates(jd.fit(family, values, dt)), (values,), False)

    root, vasicek = SquareRoot(1.0, 0.07, 0.1), jd.Vasicek(1.0, 0.0, 1.0)
    dosed = Dosed(np.array([[-1.0, 0.3], [0.2, -0.7]]), 4.0)
    estimates = lambda result: result.params.to_numpy()
    whole_fits = {
        "fit-vector": lambda: fitted(jd.Heston, index(8000), 1 / 252),
        "fit-jumps": lambda: fitted(jd.VasicekJump, jumping(8000), 0.01),
        "fit-hidden": lambda: fitted(jd.with_noise(jd.CIR), noisy(400), 1 / 12),
    }
    return ({} if short else whole_fits) | {
        "scalar": lambda: likelihood(jd.CKLS(1.0, 0.07, 0.4, 1.0), rates(size(10**7, 50), 1 / 52), 1 / 52),
        "fit": lambda: fitted(jd.CKLS, rates(size(10**6, 400), 1 / 52), 1 / 52),
        "long-steps": lambda: likelihood(root, rates(size(256, 2), 2.0), 2.0, jd.Kolmogorov(), gradient=False),
        "vector": lambda: likelihood(jd.Heston(0.05, 0.0, 3.0, 0.06, 0.2, -0.2), index(size(8000, 20)), 1 / 252),
        "many-states": lambda: likelihood(
            jd.Lorenz96(7.5, 1.1, 10), lorenz(10, size(4000, 4)), 0.05, jd.Semiclassical()
        ),
        "neural": lambda: neural(size(20_000, 20)),
        "switches": lambda: likelihood(dosed, reverting(size(8000, 20), 0.25, (2,)).T / 2, 0.25, jd.Exact(), False),
        "jumps": lambda: likelihood(jd.VasicekJump(0.1, 0.0, 1.0, 2.0, 0.0, 1.0), jumping(size(8000, 50)), 0.01),
        "kalman": lambda: likelihood(jd.with_noise(vasicek, 0.1), reverting(size(20_000, 50), 0.1), 0.1),
        "grid": lambda: likelihood(
            jd.with_noise(root, 0.004), noisy(size(400, 20)), 1 / 12, jd.GridFilter(32, 1), False
        ),
        "laplace": lambda: likelihood(jd.with_noise(root, 0.004), noisy(size(400, 20)), 1 / 12, jd.Laplace(), False),
        "counts": lambda: likelihood(Counted(1.0, 1.0, 1.0), counts(size(400, 20)), 0.5, jd.GridFilter(24), False),
        "panel": lambda: likelihood(
            jd.with_effects(jd.with_noise(vasicek, 0.3), "alpha", "sigma", sd=0.3),
            reverting(9, 0.5, (size(1000, 4),)),
            0.5,
            gradient=not short,
        ),
        "fit-many": lambda: Case(
            lambda x: estimates(jd.fit_many(jd.CKLS, x, 1 / 52)), (list(rates(2000, 1 / 52, (size(1024, 2),))),), False
        ),
        "bootstrap": lambda: Case(
            lambda x: jd.bootstrap(jd.fit(jd.Vasicek, x, 0.02), size(128, 4)).std_errors.to_numpy(),
            (reverting(2000, 0.02),),
            False,
        ),
        "mle": lambda: Case(
            jax.vmap(lambda x: jd.mle(vasicek, x, 0.02, jd.Exact() if short else jd.Expansion()).model),
            (reverting(2000, 0.02, (size(128, 2),)),),
        ),
        "price": lambda: Case(lambda years: jd.pricing.bond(root, 0.05, years), (np.linspace(1, 30, size(64, 1)),)),
    }


def peak_memory():
    """In bytes: on the device if it says, and else of the process."""
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", own)


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def median_seconds(call):
    times = [seconds(call)]
    while sum(times) < TIMED and len(times) < 50:
        times.append(seconds(call))
    return np.median(times)


def first_call(case):
    """The call, its results and its seconds. A pure function's arguments are on the device beforehand."""
    function, arguments = case.function, case.arguments
    if case.pure:
        function, arguments = jax.jit(function), jax.device_put(arguments)
    began, found = time.perf_counter(), jax.device_get(function(*arguments))
    first, parts = time.perf_counter() - began, [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(found)]
    parts = [parts[0], np.concatenate(parts[1:])] if isinstance(found, tuple) else [np.concatenate(parts)]
    return lambda: function(*arguments), Row(parts, first, np.nan, peak_memory())


def measure(name, short, platform, pipe):
    """In its own process, which compiles and then waits for its turn to be timed.

    Single precision goes first, so that each peak of memory is its own.
    """
    if platform:
        jax.config.update("jax_platforms", platform)
    warnings.simplefilter("ignore", jd.JaxdensWarning)
    calls = {}
    for precision in TOLERANCE:
        try:
            with jax.enable_x64(precision == "float64"):
                if (case := cases(short)[name]()).pure or precision == "float64":
                    calls[precision], row = first_call(case)
                    pipe.send({precision: row})
        except Exception as error:
            traceback.print_exc()
            pipe.send({precision: f"{type(error).__name__}: {str(error).splitlines()[0][:200]}"})
    pipe.recv()
    for precision, call in calls.items():
        with jax.enable_x64(precision == "float64"):
            pipe.send(median_seconds(call))


class Worker:
    """One case on one platform. `rows` has, for each precision, the measurements or what went wrong."""

    def __init__(self, name, short, platform, deadline):
        context, self.rows, problem = multiprocessing.get_context("spawn"), {}, "out of time"
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=measure, args=(name, short, platform, theirs), daemon=True)
        if time.monotonic() < deadline:
            self.process.start()
            theirs.close()
            try:
                while "float64" not in self.rows and self.pipe.poll(max(deadline - time.monotonic(), 0)):
                    self.rows |= self.pipe.recv()
            except EOFError:
                problem = "the process died"
            if short or "float64" not in self.rows:
                self.process.kill()
                self.process.join()
        self.rows.setdefault("float64", problem)

    def timed(self):
        if self.process.is_alive():
            self.pipe.send("go")
            for precision, row in self.rows.items():
                if isinstance(row, Row):
                    self.rows[precision] = row._replace(again=self.pipe.recv())
            self.process.kill()
        return self.rows


def report(name, device, rows, cpu):
    """Prints a line for each precision, and counts those that failed."""
    failures = 0
    for precision, row in rows.items():
        line, gap, truth = f"FAILED: {row}", np.nan, cpu["float64"]
        if isinstance(row, Row):
            if isinstance(truth, Row):
                gap = np.max([abs(ours - own).max() / abs(own).max() for ours, own in zip(row.parts, truth.parts)])
            ratio = getattr(cpu.get(precision), "again", np.nan) / row.again
            line = f"{gap:8.0e} {row.first:9.1f} {row.again * 1e3:13.2f} {ratio:9.2f} {row.memory / 1e6:9.0f}"
            line = line.replace("nan", "  -") + ("  ok" if gap <= TOLERANCE[precision] else "  DISAGREES")
        failures += not gap <= TOLERANCE[precision]
        print(f"{name:11} {device:4} {precision:8} {line}", flush=True)
    return failures


def run(names, short, limit):
    """Most of the time goes to compiling, which many cases do at once. Then each is timed with the others idle."""
    deadline, device = time.monotonic() + limit, jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"{device.device_kind}, {cores} CPU cores, JAX {jax.__version__}")
    print(f"{'case':11} on   in            gap  first, s  compiled, ms  speed-up  peak, MB", flush=True)
    platforms, failures = {device.platform: None} | {"cpu": "cpu"}, 0
    jobs = [(name, label) for label in platforms for name in names]
    with ThreadPoolExecutor(cores) as pool:
        workers = dict(zip(jobs, pool.map(lambda job: Worker(job[0], short, platforms[job[1]], deadline), jobs)))
    for name in names:
        found = {label: workers[name, label].timed() for label in reversed(platforms)}
        failures += sum(report(name, label, rows, found["cpu"]) for label, rows in found.items())
    return failures


def rounded_products(function, *arguments):
    """The matrix products, in a function lowered for CUDA, that TF32 may round."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return [line for line in products if "f32" in line and "HIGHEST" not in line]


def lower(names):
    """That takes no GPU. The host's fits call the same kernels as `mle`."""
    from sequential import as_on_a_card

    failures = 0
    for name in names:
        if (case := cases(short=False)[name]()).pure:
            try:
                with as_on_a_card():
                    rounded = rounded_products(case.function, *case.arguments)
                problem = "".join(f"TF32 may round {line}" for line in rounded[:1])
            except Exception as error:
                problem = f"{type(error).__name__}: {error}"
            print(f"{name:11} {f'FAILED: {problem:.300}' if problem else 'lowers for CUDA, at full precision'}")
            failures += bool(problem)
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"some of {', '.join(cases(False))}; by default all")
    parser.add_argument("--short", action="store_true", help="tiny data and no gradients, to check that all runs")
    parser.add_argument("--lower", action="store_true", help="only lower each pure case for CUDA")
    parser.add_argument("--count", action="store_true", help="only count what an accelerator would do in sequence")
    parser.add_argument("--seconds", type=float, default=450, help="the time allowed for all the first calls")
    args = parser.parse_args()
    if args.count:
        from sequential import count

        return count()
    if unknown := set(args.names) - set(cases(args.short)):
        parser.error(f"there is no case {unknown.pop()}")
    names = args.names or list(cases(args.short))
    return int(bool(lower(names) if args.lower else run(names, args.short, args.seconds)))


if __name__ == "__main__":
    sys.exit(main())
