"""Speed and memory, each as a ratio against a peer in the same run.

    python benchmarks/speed.py [SECTION ...]

Times are medians over runs that alternate with the peer's. JAX uses its default device, so this runs
unchanged on a GPU.
"""

import compileall
import contextlib
import functools
import io
import os
import subprocess
import sys
import tempfile
import time
import warnings

import baselines
import jax
import numpy as np
import pandas as pd
from affine_jumps import merton_fit
from sources import ROOT, VARIANCE_MODELS, reference, series

import jaxdens as jd

jax.config.update("jax_enable_x64", True)
TRUTH = jd.CKLS(0.5, 0.06, 0.3, 1.0)
README_FIT = "-m jaxdens fit --example fed-funds --from 1963 --to 1998 --model ckls".split()


def race(*contenders, repeats=7, warm=True):
    times = []
    for _ in range(repeats + warm):
        times.append([])
        for run in contenders:
            start = time.perf_counter()
            jax.block_until_ready(run())
            times[-1].append(time.perf_counter() - start)
    return np.median(times[warm:], axis=0)


def show(work, first, second, target):
    """`target` bounds first/second from above if it starts with <, else from below."""
    ratio, bound = first / second, float(target[1:])
    met = ratio <= bound if target[0] == "<" else ratio >= bound
    print(f"{work:66}{first:9.4g} /{second:9.4g} ={ratio:6.2f}  {target:6}{'met' if met else 'MISSED'}", flush=True)


def path(n):
    return np.asarray(jd.simulate(TRUTH, 0.06, 1 / 252, n, key=0, substeps=1))


def peer_fit(values, dt, density):
    from pymle.core import TransitionDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE
    from pymle.models import CEV

    bounds = [(0.01, 10), (0.001, 1), (0.01, 5), (0.1, 3)]
    estimator = AnalyticalMLE(values, bounds, dt, density=getattr(TransitionDensity, density)(CEV()))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return estimator.estimate_params(np.array([0.2, 0.07, 0.7, 1.3])).params


def fits():
    for name, target in (("fed_funds", ">30"), ("eurodollar", ">60")):
        values, dt = np.asarray(series(name)[0]), series(name)[1]
        ours, theirs = (
            lambda v=values, h=dt: jd.fit(jd.CKLS, v, h),
            lambda v=values, h=dt: peer_fit(v, h, "AitSahaliaDensity"),
        )
        show(f"fit {name}: pymle order 1 / ours", *race(theirs, ours, repeats=11), target)
    values = path(10**6)
    times = race(lambda: peer_fit(values, 1 / 252, "EulerDensity"), lambda: jd.fit(jd.CKLS, values, 1 / 252), repeats=3)
    show("fit 1e6 transitions: pymle Euler / ours", *times, ">50")
    batch = np.asarray(jd.simulate(TRUTH, 0.06, 1 / 52, 2000, key=0, paths=32))
    times = race(lambda: jd.fit_many(jd.CKLS, batch, 1 / 52), lambda: [jd.fit(jd.CKLS, row, 1 / 52) for row in batch])
    show("32 series: fit_many / a loop of fit", *times, "<1")


def analyses():
    values, dt = np.asarray(series("fed_funds")[0]), series("fed_funds")[1]
    result, peer = jd.fit(jd.CKLS, values, dt), lambda: peer_fit(values, dt, "AitSahaliaDensity")
    with warnings.catch_warnings(action="ignore"):
        show("fed_funds: bootstrap of 200 / one pymle fit", *race(lambda: jd.bootstrap(result), peer, repeats=5), "<20")
    show("fed_funds: residuals / one pymle fit", *race(lambda: jd.residuals(result), peer), "<0.2")


def effective_draws(start, *models, seeds=5, dense_mass=False):
    """For each model, NUTS's median effective draws a second, and all its draws.

    They get the same start and seeds. The time is that of warm-up and draws, compiled.
    """
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    def chain(model):
        def run(key):
            kernel = NUTS(model, init_strategy=init_to_value(values=start), dense_mass=dense_mass)
            sampler = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
            sampler.run(key)
            return sampler.get_samples()

        return jax.jit(run).lower(jax.random.key(0)).compile()

    def timed(run, seed):
        begun = time.perf_counter()
        draws = pd.DataFrame(jax.device_get(run(jax.random.key(seed))))
        return effective_sample_size(draws.to_numpy()[None]).min() / (time.perf_counter() - begun), draws

    chains = list(map(chain, models))
    runs = zip(*([timed(run, seed) for run in chains] for seed in range(seeds)))
    return [(np.median([rate for rate, _ in own]), pd.concat([draws for _, draws in own])) for own in runs]


def sampling():
    import numpyro
    from numpyro import distributions

    values, dt = np.asarray(series("eurodollar")[0]), series("eurodollar")[1]
    start = {"kappa": 0.5, "alpha": 0.08, "sigma": 1.0, "rho": 1.3}

    def prior():
        return jd.CKLS(*(numpyro.sample(name, distributions.LogNormal(np.log(at), 1)) for name, at in start.items()))

    def ours():
        numpyro.sample("x", jd.numpyro.Path(prior(), values[0], dt, len(values) - 1), obs=values[1:])

    def theirs():
        model, first = prior(), distributions.Normal(values[0], 1)
        law = distributions.EulerMaruyama(
            dt * np.arange(len(values)), lambda x, _: (model.drift(x), model.diffusion(x)), first
        )
        numpyro.sample("x", law, obs=values)

    rates = (rate for rate, _ in effective_draws(start, ours, theirs))
    show("NUTS on eurodollar, effective draws a second: ours / EulerMaruyama", *rates, ">1")


def evaluations():
    from pymle.core.TransitionDensity import AitSahaliaDensity
    from pymle.models import CEV

    long = path(10**7)
    small = {n: jax.device_put(jd.compress(long[: 10**n + 1], 1 / 252)) for n in (5, 6, 7)}
    model, raw = jax.device_put(TRUTH), jax.device_put(long[: 10**6 + 1])
    score = jax.jit(jax.value_and_grad(jd.log_likelihood))
    euler = jax.jit(jax.value_and_grad(lambda m, v: jd.log_likelihood(m, v, 1 / 252, jd.Euler())))
    at = {n: lambda n=n: score(model, small[n]) for n in small}
    show("compressed value and score: n = 1e7 / n = 1e5", *race(at[7], at[5], repeats=201), "<1.5")
    times = race(lambda: euler(model, raw), repeats=31)[0], race(at[6], repeats=201)[0]
    show("value and score at n = 1e6: our Euler / compressed order 4", *times, ">20")
    peer, x0, x = CEV(), long[: 10**6], long[1 : 10**6 + 1]
    peer.params = np.array([0.5, 0.06, 0.3, 1.0])
    ours, pairs = jax.jit(jd.log_density), jax.device_put((x, x0))
    times = race(lambda: np.log(AitSahaliaDensity(peer)(x0, x, 0, 1 / 252)), lambda: ours(model, *pairs, 1 / 252))
    show("log_density on 1e6 pairs: pymle order 1 / our order 4", *times, ">2")


def python(*arguments, **environment):
    env = os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")} | environment
    return subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True, text=True).stdout


def waits():
    compileall.compile_dir(os.path.dirname(jd.__file__), quiet=1)  # as pip does, though not in an editable install
    with tempfile.TemporaryDirectory() as cache:
        cold, warm, report, bare = race(
            lambda: python(*README_FIT, "--no-cache"),
            lambda: python(*README_FIT, XDG_CACHE_HOME=cache, JAXDENS_NO_CACHE=""),
            lambda: python(*README_FIT, "--no-cache", "--report", os.path.join(cache, "report.html")),
            lambda: python("-c", "import jax, equinox, optax"),
        )
    show("README fit, whole process, no cache / importing JAX", cold, bare, "<2.5")
    show("README fit, whole process, with cache / importing JAX", warm, bare, "<1.6")
    show("README fit, no cache: with --report / without", report, cold, "<2.5")
    script = "import time, sources, jaxdens as jd; v = sources.series('vxo'); jd.fit, jd.compare; t = time.time(); "
    script += "{}, *v, fixed=dict(beta0=0)); print(time.time() - t)"
    calls = f"jd.compare([getattr(jd, name) for name in {VARIANCE_MODELS}]", "jd.fit(jd.GEN4"
    times = np.median([[float(python("-c", script.format(call))) for call in calls] for _ in range(3)], axis=0)
    show("first calls on vxo: compare seven models / fit GEN4", *times, "<3")


def hard_series():
    """A model, as the command line takes it, and a series that the expansion cannot fit."""
    reverting = ["--drift", "kappa*(alpha-x)", "--diffusion", "sigma"]
    root = [*reverting[:3], "sigma*sqrt(x)", "--domain", "positive"]
    draw = lambda model, dt, n: np.asarray(jd.simulate(model, model.alpha, dt, n, key=0))
    for name in ("NonlinearDrift", "GEN4"):
        yield f"{name}, the whole bundled series", ["--model", name.lower()], jd.datasets.fed_funds()
    yield "Ornstein-Uhlenbeck, lag-one slope 0.29", [*reverting, "--dt", "1"], draw(jd.Vasicek(1.24, 0, 1), 1.0, 500)
    days = pd.bdate_range("2024-01-01", periods=60).to_numpy()
    times = (days[:, None] + np.arange(78) * np.timedelta64(5, "m")).ravel()
    dt = np.diff(times) / np.timedelta64(1, "D") / 365.25
    yield "the same, five-minute bars", reverting, pd.Series(draw(jd.Vasicek(5000, 0, 10), dt, len(dt)), times)
    yield "square root, yearly", [*root, "--dt", "1"], draw(jd.CIR(0.5, 0.06, 0.15), 1.0, 200)
    yield "square root, Feller's condition broken", [*root, "--dt", "1/12"], draw(jd.CIR(0.5, 0.04, 0.3), 1 / 12, 600)


def hard():
    compileall.compile_dir(os.path.dirname(jd.__file__), quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        file = os.path.join(folder, "series.csv")
        for name, options, values in hard_series():
            pd.Series(values, name="x").to_csv(file, index=isinstance(values, pd.Series))
            commands = ["-m", "jaxdens", "fit", file, *options], README_FIT
            times = race(*(lambda c=c: python(*c, "--no-cache") for c in commands), repeats=1, warm=False)
            show(f"{name} / README fit", *times, "<15")


# On Linux, a process's `ru_maxrss` starts from its parent's.
PEAK = """
import resource, sys
def peak():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) * 1024 / 1e9
"""
_DAILY_FIT = f"""{PEAK}
import numpy as np, jaxdens as jd
assert jd.fit(getattr(jd, sys.argv[1]), np.load(sys.argv[2]), 1 / 252).converged
print(peak())
"""


def processes(model, name, values, long, repeats=1, limit=10):
    """A fit as a process of its own, on a series and on one several times as long."""
    compileall.compile_dir(os.path.dirname(jd.__file__), quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        peaks, files = [], [os.path.join(folder, f"{k}.npy") for k in range(2)]
        for file, each in zip(files, (values, long)):
            np.save(file, each)
        runs = [lambda file=file: peaks.append(float(python("-c", _DAILY_FIT, model, file))) for file in files]
        short, longer, readme = race(*runs, lambda: python(*README_FIT, "--no-cache"), repeats=repeats, warm=False)
    show(f"{model} on {name}, whole process, no cache / README fit", short, readme, f"<{limit}")
    show("its peak GB", peaks[0], 1, "<1")
    times = round(len(long) / len(values))
    show(f"the same on {times} times the data / on {name}", longer, short, f"<{times}")
    show("and its peak GB", peaks[1], peaks[0], f"<{times}")


def on_the_index(name, times, cold, compiled):
    """The long series is the real one many times over, so that its share of hard days is the same."""
    (table, dt), rates, family = series("spx_vix"), np.asarray(series("eurodollar")[0]), getattr(jd, name)
    values = table.to_numpy()
    long = np.vstack([values[:1], *(values[1:] + [k * np.ptp(values[[0, -1], 0]), 0] for k in range(times))])
    values, long = (each[:, 0] if hasattr(family, "observe") else each for each in (values, long))
    processes(name, "spx_vix", values, long, limit=cold)
    fit, peer = functools.partial(jd.fit, family, dt=dt), lambda: peer_fit(rates, dt, "AitSahaliaDensity")
    short, theirs = race(lambda: fit(values), peer, repeats=3)
    show(f"{name} on spx_vix, compiled / pymle order 1 on eurodollar", short, theirs, f"<{compiled}")


def vectors():
    on_the_index("Heston", 10, 3, 0.5)
    x, costs = 1 + 0.05 * np.random.default_rng(0).normal(size=(1025, 4)), []
    for d in (2, 3, 4):
        drifts, noises = zip(*((f"x{k + 1}*(1-x{(k + 1) % d + 1})", f"0.3*sqrt(x{k + 1})") for k in range(d)))
        model = jd.from_formulas(drifts, noises, "positive")()
        costs.append(race(functools.partial(jd.log_density, model, x[1:, :d], x[:-1, :d], 1 / 52), repeats=3)[0])
    print("log_density on 1,024 pairs in 2, 3 and 4 dimensions:", *(f"{cost:.3g}" for cost in costs))


def jumps():
    prices, gas = np.asarray(series("spx_vix")[0]["log_price"]), np.asarray(series("henry_hub")[0])
    ours = lambda: jd.fit(jd.MertonJump, prices, 1 / 252).log_likelihood
    for name, tuned in (("in logarithms", False), ("tuned", True)):
        peer = functools.partial(merton_fit, prices, tuned)
        assert abs(ours() - peer()) < 0.01
        show(f"MertonJump on spx_vix, compiled: SciPy, {name} / ours", *race(peer, ours, repeats=15), ">5")
    long = np.concatenate([gas[:: (-1) ** k][k > 0 :] for k in range(10)])  # forth and back, so with no seams
    processes("VasicekJump", "henry_hub", gas, long, repeats=3)
    short, ten = race(*(lambda each=each: jd.fit(jd.VasicekJump, each, 1 / 252) for each in (gas, long)), repeats=3)
    show("compiled, ten times the data / henry_hub", ten, short, "<10")


def bates():
    on_the_index("Bates", 10, 7, 6)


def other_jumps():
    """First and second fits, where no Poisson sum serves."""
    table = series("spx_vix")[0]
    for family, values in ((jd.Kou, table["log_price"]), (jd.CIRJump, table["variance"])):
        run = functools.partial(jd.fit, family, values.to_numpy(), 1 / 252)
        first, second = race(run, run, repeats=1, warm=False)
        print(f"{family.__name__} on spx_vix: {first:.3g} at first, and {second:.3g} compiled", flush=True)


_MEMORY = f"""{PEAK}
import time, numpy as np, scipy.signal, jaxdens as jd
def chunks(n):
    random, state = np.random.default_rng(0), np.zeros(1)
    for _ in range(n // 10**5):
        logs, state = scipy.signal.lfilter([0.02], [1, -0.998], random.normal(size=10**5), zi=state)
        yield 0.06 * np.exp(logs)
n, work = int(float(sys.argv[1])), {{}}
work(10**5)
start = time.time()
work(n)
print(time.time() - start, peak())
"""


def memory():
    def measure(work, n):
        return [float(word) for word in python("-c", _MEMORY.format(f"lambda n: {work}"), n).split()]

    whole, chunked = "np.concatenate(list(chunks(n))), 1/252", "jd.fit(jd.CKLS, jd.compress(chunks(n), 1/252))"
    show("peak GB to fit 1e7 transitions", measure(f"jd.fit(jd.CKLS, {whole})", "1e7")[1], 1, "<1")
    large, small = measure(chunked, "1e8"), measure(chunked, "1e7")
    show("peak GB to fit 1e8 transitions in chunks", large[1], 1, "<2")
    show("time in chunks: n = 1e8 / n = 1e7", large[0], small[0], "<12")
    large, small = (measure(f"jd.nonparametric.fit({whole})", n) for n in ("1e6", "1e5"))
    show("nonparametric time: n = 1e6 / n = 1e5", large[0], small[0], "<12")
    show("nonparametric peak GB: n = 1e6 / n = 1e5", large[1], small[1], "<10")


_BOOTSTRAP = """
import time, numpy as np, sources, jaxdens as jd, jax
jax.config.update("jax_enable_x64", True)
table, data = sources.reference("nonparametric")["table5"], sources.series("eurodollar")
r, maturity = np.array(table["columns_r"]), np.array(table["rows_maturity"])[:, None]
bonds, fit = lambda model: jd.pricing.bond(model, r, maturity, -0.24451), jd.nonparametric.fit
for _ in range(6):
    start = time.time()
    result = fit(*data)
    bonds(result.model).block_until_ready()
    middle = time.time()
    jd.nonparametric.bootstrap(result, bonds)
    print(time.time() - middle, middle - start)
"""


def pricing():
    table = reference("nonparametric")["table5"]
    p, rates, maturities = table["cir"]["parameters"], np.array(table["columns_r"]), np.array(table["rows_maturity"])
    values = p["beta"], p["alpha"], p["sigma2"] ** 0.5
    risk_price = lambda r: p["lambda"] * r**0.5 / values[2]
    ours = lambda: jd.pricing.bond(jd.CKLS(*values, 0.5), rates, maturities[:, None], risk_price)
    miss = lambda prices: np.abs(100 * np.asarray(prices) - table["cir"]["recomputed"]).max()
    peers = [
        lambda n=n, k=k: baselines.bonds(*values, p["lambda"], rates, maturities, n, k)
        for n in 50 * 2 ** np.arange(7)
        for k in 8 * 2 ** np.arange(8)
    ]
    errors = [miss(peer()) for peer in peers]
    for tolerance in (1e-3, 1e-4, max(miss(ours()), min(errors))):
        fastest = min(
            (peer for peer, error in zip(peers, errors) if error <= tolerance), key=lambda peer: race(peer)[0]
        )
        show(
            f"35 bonds: Crank-Nicolson to {tolerance:.0e} / ours to {miss(ours()):.0e}",
            *race(fastest, ours, repeats=31),
            ">1",
        )
    times = np.array(python("-c", _BOOTSTRAP).split(), float).reshape(-1, 2)
    show("block bootstrap / one estimate and price, first calls", *times[0], "<30")
    show("block bootstrap / one estimate and price, compiled", *np.median(times[1:], axis=0), "<30")


def conditioning():
    from jaxdens._io.observations import transitions
    from jaxdens._models.parameters import parameters_of
    from jaxdens._transitions.survival import expected_changes
    from jaxdens.gmm._moments import Criterion, PaperMoments, columns_of

    rates, dt = series("eurodollar")[0], reference("conditional")["conventions"]["dt"]
    theta, margin = np.array(reference("conditional")["table2"]["40"]["published"]), 40 * np.ptp(rates) / 500
    within = rates.min() - margin, rates.max() + margin
    criterion = Criterion(parameters_of(jd.CHLS).layout, PaperMoments((1, 1), (4, 2), within), True)
    columns, ours = columns_of(transitions(rates, dt), 5504), jax.jit(criterion)
    # Accuracy is that of the conditioned mean change, at every 43rd day, against the pointwise solver.
    days = np.r_[np.arange(0, 5504, 43), rates.argmax(), rates.argmin()]
    truth = jd.conditional.expected_change(jd.CHLS(*theta), rates[days], dt, (5504 - days) * dt, *within)
    miss = lambda changes: float(np.abs(changes[days] - truth).max())
    own = miss(jax.jit(expected_changes)(jd.CHLS(*theta), rates[:-1], dt, *within))
    peer = lambda theta: baselines.conditioned_moments(theta, rates, dt, *within, 500, 1)
    differences = lambda: [peer(theta + step)[0] for step in np.vstack([0 * theta, np.diag(1e-6 * theta)])]
    label = f"conditions and Jacobian: Crank-Nicolson to {miss(peer(theta)[1]):.0e} / ours to {own:.0e}"
    show(label, *race(differences, lambda: ours(theta, np.eye(6), columns), repeats=3), ">3")


_PLAIN = fits, analyses, sampling, evaluations, waits, hard, memory, pricing, conditioning
SECTIONS = {f.__name__: f for f in (*_PLAIN, vectors, jumps, bates, other_jumps)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores. Times in seconds.")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
