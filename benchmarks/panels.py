"""Panels with random effects: the coverage of intervals, the first fit, many units, and R's nlme.

python benchmarks/panels.py [coverage] [first] [scale] [nlme] [--replications N]

`nlme` needs Rscript on the PATH, with that package: conda-forge has them as r-base and r-nlme.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from subjects import Injected, case

import jaxdens as jd

TIMES = np.array([0, 1, 2, 4, 8, 12, 13, 16, 24, 36.0])
DOSES = np.where((TIMES == 0) | (TIMES == 12), 20.0, 0)


class Wandering(Injected):
    """The same, with noise in the concentration itself."""

    sigma: float = jd.param(lower=0)

    def diffusion(self, x):
        return self.sigma


TRUTH = jd.with_effects(Wandering, "cl", "v")(cl=0.15, v=1.5, noise=0.5, sigma=0.4, sd_cl=0.35, sd_v=0.25)
NLME = """library(nlme)
start <- c(lKe = log(0.08), lKa = log(1.5), lCl = log(0.04))
model <- conc ~ SSfol(Dose, Time, lKe, lKa, lCl)
fit <- function() nlme(model, Theoph, lKe + lKa + lCl ~ 1, pdDiag(lKa + lCl ~ 1), start = start)
found <- fit()
seconds <- min(replicate(5, system.time(for (k in 1:10) fit())[3])) / 10
cat(seconds, logLik(found), as.character(packageVersion("nlme")))
"""


def simulated(units, seed):
    """By NumPy, from the exact law of each step."""
    random, m = np.random.default_rng(seed), TRUTH
    cl, v = m.cl * np.exp(m.sd_cl * random.normal(size=units)), m.v * np.exp(m.sd_v * random.normal(size=units))
    x = [np.zeros(units)]
    for dt, dose in zip(np.diff(TIMES), DOSES):
        spread = m.sigma * np.sqrt(-np.expm1(-2 * cl / v * dt) * v / (2 * cl))
        x.append((x[-1] + dose / v) * np.exp(-cl / v * dt) + spread * random.normal(size=units))
    y = np.transpose(x) + m.noise * random.normal(size=(units, len(TIMES)))
    columns = np.arange(units).repeat(len(TIMES)), np.tile(TIMES, units), np.tile(DOSES, units), y.ravel()
    return pd.DataFrame(dict(zip(("id", "time", "dose", "y"), columns)))


def fit(table, start=type(TRUTH)):
    return jd.fit(start, table, by="id", covariates="dose")


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def coverage(replications):
    fits = [fit(simulated(100, seed)) for seed in range(replications)]
    truth = pd.Series({name: getattr(TRUTH, name) for name in fits[0].params.index})
    covers = lambda each: (each.lower <= truth) & (truth <= each.upper)
    shares = {
        kind: pd.concat([covers(r.with_covariance(kind).conf_int()) for r in fits], axis=1).mean(axis=1)
        for kind in ("hessian", "sandwich")
    }
    print(
        f"Coverage of 95% intervals on {replications} panels of 100 units; {sum(r.converged for r in fits)} converged"
    )
    print(pd.DataFrame(shares).T.to_string(float_format="{:.1%}".format))


def in_a_new_process(*words):
    env = os.environ | {"JAXDENS_NO_CACHE": "1", "PYTHONPATH": str(Path(__file__).parent)}
    return timed(lambda: subprocess.run([sys.executable, *words], env=env, check=True, capture_output=True, text=True))


def first():
    readme = "-m jaxdens fit --example fed-funds --from 1963 --to 1998 --model ckls".split()
    own = "-c", "import jaxdens as jd, subjects; m, t, o = subjects.case('theoph'); assert jd.fit(m, t, **o).converged"
    usual, panel = (min(in_a_new_process(*words)[1] for _ in range(3)) for words in (readme, own))
    print(f"First theoph fit: {panel:.1f} s, {panel / usual:.1f} times the README's command ({usual:.1f} s)")


def one_size(units):
    fit(simulated(1000, 1))
    table = simulated(units, 0)
    result, seconds = timed(lambda: fit(table))
    assert result.converged and not result.warnings
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def scale():
    runs = [in_a_new_process("-c", f"import panels; panels.one_size({units})")[0] for units in (1000, 10_000)]
    (few, _), (many, memory) = (map(float, run.stdout.split()) for run in runs)
    print(f"10,000 units, compiled: {many:.1f} s, {many / few:.1f} times 1,000 ({few:.1f} s), in {memory:.2f} GB")


def nlme():
    *numbers, version = subprocess.run(
        ["Rscript", "-e", NLME], check=True, capture_output=True, text=True
    ).stdout.split()
    theirs, claimed = map(float, numbers)
    print(f"nlme {version}: {theirs * 1e3:.0f} ms, for a linearised log-likelihood of {claimed:.3f}")
    model, table, options = case("theoph")
    for name, start in (("the same start", model(1.5, 0.08, 0.04, 0.0, 1.0, 0.3, 0.3)), ("its own start", model)):
        runs = [timed(lambda start=start: jd.fit(start, table, fixed={"sigma": 0}, **options)) for _ in range(6)]
        ours, value = min(seconds for _, seconds in runs), runs[0][0].log_likelihood
        print(f"jaxdens from {name}: {ours * 1e3:.0f} ms, {ours / theirs:.1f} times as long, for {value:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first", "scale", "nlme", "coverage"])
    parser.add_argument("--replications", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jd.JaxdensWarning)
    for part in args.parts:
        {"coverage": lambda: coverage(args.replications), "first": first, "scale": scale, "nlme": nlme}[part]()
