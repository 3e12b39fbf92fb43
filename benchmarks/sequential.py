"""What an accelerator would have to do in sequence: trips of loops, and round trips to the host. It takes no GPU."""

import contextlib
import warnings
from unittest import mock

import jax
import numpy as np
from device import SquareRoot, rates, reverting

import jaxdens as jd
from jaxdens._numerics import backend


def as_on_a_card():
    """The default device, with the forms and the blocks of an accelerator that has 80 GB."""
    return backend.running_on(backend.Accelerator(jax.devices()[0], 80 * 10**9))


def loop_trips(function, *arguments):
    """From the trace. A branch that may be skipped counts as skipped, and a loop of unknown length as one trip."""

    def within(jaxpr):
        total = 0
        for equation in jaxpr.eqns:
            parts = [
                part for value in equation.params.values() for part in (value if type(value) is tuple else [value])
            ]
            inner = [within(getattr(part, "jaxpr", part)) for part in parts if hasattr(part, "eqns")]
            name, trips = equation.primitive.name, min(inner) if equation.primitive.name == "cond" else sum(inner)
            total += equation.params.get("length", 1) * max(trips, 1) if name in ("scan", "while") else trips
        return total

    return within(jax.make_jaxpr(function)(*arguments).jaxpr)


def noisy(count):
    return rates(count, 1 / 12) + np.random.default_rng(1).normal(0, 0.004, count + 1)


def loop_cases():
    root, total = SquareRoot(1.0, 0.07, 0.1), lambda dt, *method: lambda *given: jd.log_likelihood(*given, dt, *method)
    ckls, vasicek = jd.CKLS(1.0, 0.07, 0.4, 1.0), jd.Vasicek(1.0, 0.0, 1.0)
    return {
        "scalar gradient, 1e6 pairs": lambda: (jax.grad(total(1 / 52)), ckls, rates(10**6, 1 / 52)),
        "Kalman filter, 1,000 rows": lambda: (total(0.1), jd.with_noise(vasicek, 0.1), reverting(999, 0.1)),
        "grid filter, 1,000 rows": lambda: (
            total(1 / 12, jd.GridFilter(32, 1)),
            jd.with_noise(root, 0.004),
            noisy(999),
        ),
        "64 bonds": lambda: (lambda model, years: jd.pricing.bond(model, 0.05, years), root, np.linspace(1, 30, 64)),
        "cdf at 32 points": lambda: (lambda model, x: jd.cdf(model, x, 0.06, 1.0), root, np.linspace(0.03, 0.1, 32)),
        "Kolmogorov, 1,000 pairs": lambda: (total(2.0, jd.Kolmogorov()), root, rates(1000, 2.0)),
    }


def fit_cases():
    simulated = lambda model, x0, dt, steps: (type(model), np.asarray(jd.simulate(model, x0, dt, steps, 0), float), dt)
    return {
        "CKLS, 1e5 pairs": lambda: (jd.CKLS, rates(10**5, 1 / 52), 1 / 52),
        "the same by Euler": lambda: (jd.CKLS, rates(10**5, 1 / 52), 1 / 52, jd.Euler()),
        "long steps": lambda: (SquareRoot, rates(60, 1.0), 1.0),
        "Heston": lambda: simulated(jd.Heston(0.05, 0.0, 3.0, 0.06, 0.4, -0.5), np.array([0, 0.06]), 1 / 252, 2000),
        "VasicekJump": lambda: simulated(jd.VasicekJump(5.0, 1.0, 0.5, 20.0, 0.0, 0.15), 1.0, 1 / 252, 2000),
        "noisy Vasicek": lambda: (jd.with_noise(jd.Vasicek), noisy(1000), 1 / 12),
        "noisy CIR": lambda: (jd.with_noise(jd.CIR), noisy(200), 1 / 12),
    }


@contextlib.contextmanager
def launches():
    """For each program that runs, whether it is on the accelerator. JAX has no public hook for that."""
    from jax._src import pjit
    from jax._src.interpreters.pxla import ExecuteReplicated

    seen, run = [], ExecuteReplicated.__call__
    recorded = lambda *arguments: seen.append(backend.is_parallel()) or run(*arguments)
    with mock.patch.object(pjit, "_get_fastpath_data", lambda *_, **__: None):
        with mock.patch.object(ExecuteReplicated, "__call__", recorded):
            jax.clear_caches()
            yield seen


def count():
    warnings.simplefilter("ignore", jd.JaxdensWarning)
    print(f"{'trips of loops':28} {'on a CPU':>10} {'on a card':>10} {'ratio':>7}")
    for name, make in loop_cases().items():
        with as_on_a_card():
            parallel = loop_trips(*make())
        print(f"{name:28} {(plain := loop_trips(*make())):10,} {parallel:10,} {plain / parallel:7.0f}", flush=True)
    print(f"{'programs run in a fit':28} {'on a CPU':>10} {'on a card':>10} {'beside it':>10} {'gap, s.e.':>10}")
    with launches() as seen:
        for name, make in fit_cases().items():
            arguments = make()
            seen.clear()
            plain, alone = jd.fit(*arguments), len(seen)
            with as_on_a_card():
                gap = ((jd.fit(*arguments).params - plain.params) / plain.std_errors).abs().max()
            print(f"{name:28} {alone:10} {sum(seen):10} {len(seen) - alone - sum(seen):10} {gap:10.0e}", flush=True)
