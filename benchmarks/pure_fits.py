"""`jit(vmap(mle))` with `Auto()` on two series of 400 steps, beside `fit` and the README's command.

python benchmarks/pure_fits.py [--single] [CASE ...]
"""

import os
import subprocess
import sys
import time

import jax
import numpy as np
from device import SquareRoot

import jaxdens as jd

README = "-m jaxdens fit --example fed-funds --from 1963 --to 1998 --model ckls"
CASES = {
    "long-steps": (SquareRoot(1.0, 0.06, 0.15), 0.06, 1.0),
    "heston": (jd.Heston(0.05, 0.0, 3.0, 0.06, 0.4, -0.5), np.array([0, 0.06]), 1 / 252),
    "merton": (jd.MertonJump(0.05, 0.2, 20.0, -0.02, 0.05), 0.0, 1 / 252),
    "vasicek-jump": (jd.VasicekJump(5.0, 1.0, 0.5, 20.0, 0.0, 0.15), 1.0, 1 / 252),
    "noisy-cir": (jd.with_noise(jd.CIR(1.0, 0.06, 0.1), 0.004), None, 1 / 12),
}


def seconds(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def measure(name, unit):
    model, x0, dt = CASES[name]
    paths = jd.simulate(model, x0, dt, 400, 0, 2)
    paths = np.asarray(getattr(paths, "observations", paths))
    many = jax.jit(jax.vmap(lambda path: jd.mle(model, path, dt, jd.Auto())))
    lowered, tracing = seconds(lambda: many.lower(paths))
    program, compiling = seconds(lowered.compile)
    found, running = seconds(lambda: jax.device_get(program(paths)))
    fits = [jd.fit(model, path, dt) for path in paths]
    gap = abs(found.log_likelihood - [fit.log_likelihood for fit in fits]).max()
    errors = np.diagonal(found.covariance, axis1=1, axis2=2) ** 0.5 / [fit.std_errors for fit in fits]
    print(
        f"{name:13} {tracing:8.1f} {compiling:10.1f} {(tracing + compiling) / unit:9.1f} {running:7.2f} {gap:9.1e} "
        f"{np.nanmax(abs(errors - 1)):12.1e}  {found.converged}",
        flush=True,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", "--single" not in sys.argv)
    cold = os.environ | {"JAXDENS_NO_CACHE": "1"}
    command = lambda: subprocess.run([sys.executable, *README.split()], env=cold, capture_output=True, check=True)
    print(f"The README's command takes {(unit := min(seconds(command)[1] for _ in range(2))):.1f} s.")
    print("case          trace, s compile, s  commands  run, s   log-lik. s.e., share  converged")
    for name in [word for word in sys.argv[1:] if word != "--single"] or CASES:
        measure(name, unit)
