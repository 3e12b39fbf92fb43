"""The filters' speed and accuracy, against peers and independent likelihoods.

python benchmarks/filters.py [SECTION ...]
"""

import functools
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from latent import MATURITIES, Oil, exact_volatility_likelihood, futures, noisy_cir
from readings import Epidemic, Polio, epidemic_by_particles, exact_bates_likelihood, outbreak
from sources import reference, series
from speed import PEAK, on_the_index, python, race, show

import jaxdens as jd

ROUGH = dict(mu=0.0, mu_star=0.0, premium=0.0, kappa=1.0, sigma_xi=0.2, sigma_chi=0.2, rho=0.0)
ROUGH |= dict.fromkeys(("e1", "e5", "e9", "e17"), 0.01)


def state_space(values, dt):
    """`Oil` in statsmodels."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    logs = np.isin(np.arange(11), [3, 4, 5, 7, 8, 9, 10])

    class Model(MLEModel):
        start_params, param_names = np.array(list(ROUGH.values())), list(ROUGH)

        def transform_params(self, z):
            return np.where(logs, np.exp(z * logs), np.where(np.arange(11) == 6, np.tanh(z), z))

        def untransform_params(self, p):
            return np.r_[p[:3], np.log(p[3:6]), np.arctanh(p[6]), np.log(p[7:])]

        def update(self, params, **options):
            p = SimpleNamespace(**dict(zip(ROUGH, super().update(params, **options))))
            (f, level), decay = futures(p, np), np.exp(-p.kappa * dt)
            cross = p.rho * p.sigma_xi * p.sigma_chi * (1 - decay) / p.kappa
            self["design"], self["obs_intercept"] = np.c_[np.ones(len(MATURITIES)), f], level[:, None]
            self["obs_cov"] = np.diag([p.e1, p.e5, p.e9, 0, p.e17]) ** 2
            self["transition"], self["state_intercept"] = np.diag([1, decay]), np.array([[p.mu * dt], [0]])
            short = p.sigma_chi**2 * (1 - decay**2) / 2 / p.kappa
            self["state_cov"] = np.array([[p.sigma_xi**2 * dt, cross], [cross, short]])

    model = Model(values, k_states=2)
    model["selection"] = np.eye(2)
    model.ssm.initialize_known(np.array([np.log(22.89), 0]), 100 * np.eye(2))
    return model


def oil():
    """The peer has its default optimiser, with room to converge. Both give standard errors from the Hessian."""
    table, dt = series("oil")
    values, best = table.to_numpy(), reference("latent")["oil_fit"]["log_likelihood"]

    def peer():
        with warnings.catch_warnings(action="ignore"):
            result = state_space(values, dt).fit(disp=False, maxiter=1000, cov_type="approx")
        assert abs(result.llf - best) < 0.01 and np.isfinite(result.bse).all()

    def ours(start):
        assert abs(jd.fit(start, values, dt).log_likelihood - best) < 0.01

    theirs, same, automatic = race(peer, lambda: ours(Oil(**ROUGH)), lambda: ours(Oil), repeats=9)
    show("oil, compiled: statsmodels / ours, from the same rough start", theirs, same, ">3")
    show("the same / ours from the automatic start", theirs, automatic, ">3")


def volatility():
    on_the_index("StochasticVolatility", 10, 5, 10)


def afterwards():
    """What follows a first fit, in a process that has compiled nothing for the model."""
    model, values, _ = noisy_cir()
    prices = series("spx_vix")[0]["log_price"]["1997":"2002"].to_numpy()
    for family, data, dt in ((type(model), values, 1 / 12), (jd.StochasticVolatility, prices, 1 / 252)):
        results, name = [], family.__name__
        fit = lambda case=(family, data, dt), results=results: results.append(jd.fit(*case))
        first, states, again = race(fit, lambda results=results: results[0].states(), fit, repeats=1, warm=False)
        show(f"{name}, {len(data)} rows: first states() / first fit", states, first, "<1")
        draws = race(functools.partial(jd.bootstrap, results[0], 8), repeats=1, warm=False)[0]
        show("a draw of its bootstrap, of the first eight / the fit, compiled", draws / 8, again, "<1")


_WINDOWS = f"""{PEAK}
import numpy as np, jaxdens as jd
family = jd.with_noise(jd.Vasicek)
values = np.asarray(jd.simulate(family(0.6, 2.0, 0.4, 0.2), None, 0.25, 1000, key=0).observations)
for k in range(200):
    window = values[k : 600 + 2 * k]
    jd.log_likelihood(jd.fit(family, window, 0.25).model, window, 0.25)
    print(peak())
"""


def windows():
    peaks = np.array(python("-c", _WINDOWS).split(), float)
    show("noisy Vasicek, peak GB: after 200 windows of 600 to 799 rows / after 1", peaks[-1], peaks[0], "<1.2")


def volatility_error():
    prices = series("spx_vix")[0]["log_price"].to_numpy()
    result = jd.fit(jd.StochasticVolatility, prices, 1 / 252)
    theta, axes = result.params.to_numpy(), np.linalg.cholesky(result.covariance)
    exact = lambda theta: exact_volatility_likelihood(jd.Heston(*theta), prices, 1 / 252)
    step = axes @ [(exact(theta + axis / 10) - exact(theta - axis / 10)) * 5 for axis in axes.T]
    error = result.log_likelihood - exact(theta)
    print(f"log-likelihood less the exact: {error:.3f}, estimated at {result.truncation_error:.3f}")
    print("the exact optimum, in standard errors from ours:", (step / result.std_errors).round(2).to_dict())


def particle_filter(model, values, dt, count, seed):
    """The bootstrap filter, with CIR's exact draws and systematic resampling."""
    random, scale, total = np.random.default_rng(seed), model.sigma**2 / 2 / model.kappa, 0.0
    x, spread = random.gamma(model.alpha / scale, scale, count), -scale * np.expm1(-model.kappa * dt) / 2
    for value in values:
        if not np.isnan(value):
            weights = np.cumsum(np.exp(-(((value - x) / model.noise) ** 2) / 2))
            total += np.log(weights[-1] / count / model.noise / np.sqrt(2 * np.pi))
            x = x[np.searchsorted(weights, (np.arange(count) + random.random()) * (weights[-1] / count))]
        x = spread * random.noncentral_chisquare(2 * model.alpha / scale, x * np.exp(-model.kappa * dt) / spread)
    return total


def particles():
    """The particle filter's error is a root mean square over ten seeds."""
    model, values, exact = noisy_cir()
    for count in (100, 1000, 10_000, 100_000):
        run = functools.partial(particle_filter, model, values, 1 / 12, count)
        error = np.sqrt(np.mean([(run(seed) - exact) ** 2 for seed in range(10)]))
        print(f"{count:>7} particles{error:36.2g}{race(lambda run=run: run(0), repeats=3)[0]:9.2g}", flush=True)
    for method in (jd.Laplace(), *(jd.GridFilter(nodes) for nodes in (12, 16, None))):
        run = functools.partial(jax.jit(lambda m, how=method: jd.log_likelihood(m, values, 1 / 12, how)), model)
        print(f"{method!s:44}{abs(run() - exact):9.2g}{race(run)[0]:9.2g}", flush=True)


def laplace():
    """Its error at the other filter's estimates, and how far its own estimates lie from those."""
    draw = lambda model, dt, n: (type(model), np.asarray(jd.simulate(model, None, dt, n, key=0).observations), dt)
    cases = {
        "noisy Vasicek": draw(jd.with_noise(jd.Vasicek(0.6, 2.0, 0.4), 0.2), 0.25, 400),
        "noisy CIR": (type(noisy_cir()[0]), noisy_cir()[1], 1 / 12),
        "logistic growth": draw(jd.with_noise(jd.Logistic(1.0, 100.0, 0.3), 0.1, log=True), 0.25, 200),
        "volatility": (jd.StochasticVolatility, series("spx_vix")[0]["log_price"]["1997":"2002"].to_numpy(), 1 / 252),
    }
    for name, (family, values, dt) in cases.items():
        with warnings.catch_warnings(action="ignore"):
            best = jd.fit(family, values, dt)
            held = jd.fit(best.model, values, dt, jd.Laplace(), fixed=best.params.to_dict())
            own = jd.fit(best.model, values, dt, jd.Laplace())
        error, distance = held.log_likelihood - best.log_likelihood, ((own.params - best.params) / best.std_errors)
        print(
            f"{name}, {len(values)} rows: error {error:.2g}, estimated at {held.truncation_error:.2g}; "
            f"estimates within {distance.abs().max():.2g} standard errors; converged {own.converged}",
            flush=True,
        )


def bootstrap_filter(model, counts, particles, key):
    """For `Polio`, in JAX, with exact draws and systematic resampling."""
    decay, spread = jnp.exp(-model.kappa), model.sigma / jnp.sqrt(2 * model.kappa)

    def step(x, row):
        (count, level, key), rate = row, jnp.exp(x + row[1])
        sums = jnp.cumsum(jnp.exp(count * (x + level) - rate - jax.scipy.special.gammaln(count + 1)))
        first, second = jax.random.split(key)
        copies = jnp.diff(jnp.floor(sums * (particles / sums[-1]) + jax.random.uniform(first)).astype(int), prepend=0)
        x = jnp.repeat(x, copies, total_repeat_length=particles) * decay
        return x + spread * jnp.sqrt(1 - decay**2) * jax.random.normal(second, x.shape), jnp.log(sums[-1] / particles)

    keys, t = jax.random.split(key, len(counts) + 1), np.arange(1.0, len(counts) + 1)
    return jax.lax.scan(step, spread * jax.random.normal(keys[0], (particles,)), (counts, model.level(t), keys[1:]))[
        1
    ].sum()


def polio():
    """Both are compiled, in float64. The particle filter's error is a root mean square over 40 seeds."""
    case, counts, cost, ours = reference("readings")["polio_fit"], series("polio")[0], [], []
    model, exact = Polio(**case["params"]), case["log_likelihood"]
    with jax.enable_x64(True):
        for particles in (1000, 10_000, 100_000):
            run = jax.jit(lambda model, seed, n=particles: bootstrap_filter(model, counts, n, jax.random.key(seed)))
            error = np.sqrt(np.mean([(run(model, seed) - exact) ** 2 for seed in range(40)]))
            seconds = race(functools.partial(run, model, 0), repeats=5)[0]
            cost.append(seconds * (error / 0.05) ** 2)
            print(f"bootstrap filter, {particles:>7} particles: error {error:8.2g} in {seconds:.2g} s", flush=True)
        for method in (jd.Laplace(), jd.ParticleFilter(512), jd.GridFilter(8), jd.GridFilter(12), jd.Auto()):
            run = jax.jit(lambda model, method=method: jd.log_likelihood(model, counts, 1.0, method, t0=1))
            seconds = race(functools.partial(run, model), repeats=21)[0]
            print(f"{method!s:54} error {(error := abs(run(model) - exact)):8.2g} in {seconds:.2g} s", flush=True)
            ours += [seconds] * bool(error < 0.05)
    show("polio, at an error of 0.05: the bootstrap filter / our quickest", min(cost[1:]), min(ours), ">100")
    show("the same / the default", min(cost[1:]), seconds, ">100")


_FIRST_FIT = f"""
import sys, time, warnings, jaxdens as jd, sources
prices, start = sources.series("spx_vix")[0]["log_price"], time.perf_counter()
warnings.simplefilter("ignore")
assert jd.fit(getattr(jd, sys.argv[1]), prices, 1 / 252).converged
{PEAK}
print(time.perf_counter() - start, peak())
"""


def jumping_volatility():
    run = lambda name: np.array(python("-c", _FIRST_FIT, name, JAXDENS_NO_CACHE="1").split(), float)
    runs = [(run("StochasticVolatilityJump"), run("StochasticVolatility")) for _ in range(2)]
    (seconds, peak), (calm, _) = np.mean(runs, axis=0)
    show("spx_vix, first fit: StochasticVolatilityJump / StochasticVolatility", seconds, calm, "<3")
    show("its peak GB / 2", peak, 2, "<1")


def jumping_error():
    """Near the index's own estimates, and with rare jumps, on 300 days of 1990 and 300 of the calm of 2017."""
    prices, names = series("spx_vix")[0]["log_price"].to_numpy(), "mu beta kappa theta sigma rho rate mean std".split()
    for values in ((-0.12, 3, 7.1, 0.027, 0.73, -0.915, 400, 3e-4, 0.0028), (0, 2, 5, 0.04, 0.4, -0.6, 5, -0.02, 0.03)):
        for part in (prices[:300], prices[6700:7000]):
            held = jd.fit(jd.StochasticVolatilityJump(*values), part, 1 / 252, fixed=dict(zip(names, values)))
            error = held.log_likelihood - exact_bates_likelihood(held.model, part, 1 / 252, 220)
            print(f"rate {values[6]}: error {error:.2g}, estimated at {held.truncation_error:.2g}", flush=True)


def epidemic():
    """Against 20 bootstrap filters of 50,000 particles, on 25 steps a day."""
    result = jd.fit(Epidemic, counts := outbreak(Epidemic(0.5, 0.2, 0.3, 10.0), 60), 1.0)
    totals = [epidemic_by_particles(result.model, counts, 50_000, seed)[0] for seed in range(20)]
    print(f"bootstrap filters: {np.mean(totals):.3f}, with a standard error of {np.std(totals, ddof=1) / 20**0.5:.3f}")
    print(f"{result.method}: {result.log_likelihood:.3f}, estimated error {result.truncation_error:.3f}")
    rough = jd.fit(result.model, counts, 1.0, jd.Laplace(), result.params.to_dict())
    print(f"Laplace: {rough.log_likelihood:.3f}, estimated error {rough.truncation_error:.3f}")


SECTIONS = {f.__name__: f for f in (oil, volatility, afterwards, windows, volatility_error, particles, laplace)}
SECTIONS |= {f.__name__: f for f in (polio, jumping_volatility, jumping_error, epidemic)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
