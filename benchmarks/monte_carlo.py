"""Seeded Monte Carlo studies.

python benchmarks/monte_carlo.py [STUDY ...]
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxdens as jd

jax.config.update("jax_enable_x64", True)


def sampling(paths=400):
    """Each method against the exact MLE on CIR, over the paths where all converge."""
    truth, rows = jd.CIR(0.5, 0.06, 0.1), []
    true = pd.Series({"kappa": 0.5, "alpha": 0.06, "sigma": 0.1})
    methods = {"exact": jd.Exact(), "Auto": jd.Auto(), "order 4": jd.Expansion(), "Euler": jd.Euler()}
    for name, dt, steps in (("daily", 1 / 252, 2520), ("monthly", 1 / 12, 504), ("yearly", 1.0, 200)):
        data = jd.simulate(truth, jd.stationary(truth).sample(0, paths), dt, steps, key=1, paths=paths)
        fits = {label: jd.fit_many(jd.CIR, data, dt, method) for label, method in methods.items()}
        good = np.all([fit.converged for fit in fits.values()], axis=0)
        for label, fit in fits.items():
            error = (fit.params - true)[good]
            gap = ((fit.params - fits["exact"].params) / fits["exact"].std_errors)[good]
            covered = error.abs() < 1.96 * fit.std_errors[good]
            for p in ("kappa", "sigma"):
                summary = error[p].mean(), (error[p] ** 2).mean() ** 0.5, (gap[p] ** 2).mean() ** 0.5, covered[p].mean()
                rows.append((name, label, p, *summary, fit.converged.sum(), (fit.status != "ok").sum()))
    columns = "sampling method parameter bias rmse gap_to_exact_in_se coverage converged warned"
    return pd.DataFrame(rows, columns=columns.split())


def bands(paths=200):
    """The nonparametric σ² at the stationary quartiles, and how often its 95% band holds the truth."""
    rows = []
    for truth in (jd.CIR(1.0, 0.08, 0.15), jd.CKLS(1.0, 0.08, 0.5, 1.0)):
        law = jd.stationary(truth)
        r = law.quantile(np.array([0.25, 0.5, 0.75]))
        true = np.asarray(truth.diffusion(r)) ** 2
        for dt, steps in ((1 / 252, 5504), (1 / 12, 50_000)):
            data = np.asarray(jd.simulate(truth, law.sample(0, paths), dt, steps, key=1, paths=paths))
            for drift, fixed in (("estimated", None), ("known", {"kappa": 1.0, "alpha": 0.08})):
                fits = [jd.nonparametric.fit(path, dt, fixed=fixed) for path in data]
                found, paper = (np.array([fit.band(r, kind=kind) for fit in fits]) for kind in ("robust", "paper"))
                width = (found[..., 3] - found[..., 2]) / true
                ratio, covered = found[..., 0] / true, (found[..., 2] < true) & (true < found[..., 3])
                rows.append(
                    (
                        type(truth).__name__,
                        round(steps * dt),
                        steps,
                        drift,
                        np.median(ratio),
                        ratio.std(),
                        covered.mean(),
                        np.median(width),
                        np.mean(width < 2),
                        np.mean((paper[..., 2] < true) & (true < paper[..., 3])),
                    )
                )
    columns = "model years n drift median_ratio sd_of_ratio coverage median_width narrower_than_2 paper_coverage"
    return pd.DataFrame(rows, columns=columns.split())


def conditioning(paths=60):
    """Paths that stayed between fixed barriers, kept from unconditioned ones, and four estimators of the drift."""
    truth, dt, steps, within = jd.Merton(0.0, 1.0), 0.01, 500, (-2.0, 2.0)
    fine = np.asarray(jd.simulate(truth, 0.0, dt / 50, steps * 50, key=0, paths=5 * paths))
    data = fine[np.abs(fine).max(axis=1) < within[1]][:paths, ::50]
    line = jd.from_formulas("level + slope*x", "sigma")
    estimators = {
        "likelihood": lambda path: jd.fit(line, path, dt),
        "GMM": lambda path: jd.gmm.fit(line, path, dt),
        "conditional likelihood": lambda path: jd.fit(line, path, dt, within=within),
        "conditional GMM": lambda path: jd.gmm.fit(line, path, dt, within, restarts=2),
    }
    rows = []
    for name, estimate in estimators.items():
        fits = [fit for fit in map(estimate, data) if fit.converged]
        slopes, errors = np.array([(fit.params["slope"], fit.std_errors["slope"]) for fit in fits]).T
        summary = slopes.mean(), slopes.std(ddof=1) / len(fits) ** 0.5, np.median(slopes), np.mean(slopes**2) ** 0.5
        rows.append((name, f"{len(fits)}/{len(data)}", *summary, np.mean(np.abs(slopes) < 1.96 * errors)))
    return pd.DataFrame(rows, columns="estimator converged mean_slope its_se median rmse coverage".split())


def _random_laws(random):
    """A model, a start, a time and the exact law, for each of three models."""
    between = lambda low, high: float(np.exp(random.uniform(np.log(low), np.log(high))))
    t, kappa = between(0.3, 60), between(0.02, 1)
    decay, mu, sigma = np.exp(-kappa * t), random.uniform(-0.1, 0.15), between(0.003, 0.8)
    yield jd.GBM(mu, sigma), 1.0, t, stats.lognorm(sigma * t**0.5, scale=np.exp((mu - sigma**2 / 2) * t))
    sigma, x0 = between(0.1, 10), random.uniform(-20, 90)
    spread = sigma * ((1 - decay**2) / 2 / kappa) ** 0.5
    yield jd.Vasicek(kappa, 20.0, sigma), x0, t, stats.norm(20 + (x0 - 20) * decay, spread)
    sigma, x0 = between(0.004, 0.15), between(0.005, 0.2)
    scale = sigma**2 * (1 - decay) / 4 / kappa
    yield jd.CIR(kappa, 0.06, sigma), x0, t, stats.ncx2(0.24 * kappa / sigma**2, x0 * decay / scale, scale=scale)


def solvers(draws=100):
    """The worst errors over random laws: of the log-density, and relative to the smaller tail."""
    random, rows = np.random.default_rng(7), []
    levels = np.array([1e-6, 1e-3, 0.025, 0.2, 0.5, 0.8, 0.975, 0.999])
    miss = lambda found: np.max(np.abs(np.asarray(found) - levels) / np.minimum(levels, 1 - levels))
    for _ in range(draws):
        for model, x0, t, law in _random_laws(random):
            x = law.ppf(levels)
            log = np.abs(jd.log_density(model, x, x0, t, jd.Kolmogorov()) - np.log(law.pdf(x))).max()
            tails = miss(jd.cdf(model, x, x0, t)), miss(law.cdf(jd.quantile(model, levels, x0, t)))
            rows.append((type(model).__name__, log, *tails))
    table = pd.DataFrame(rows, columns="model log_density cdf quantile".split())
    return table.fillna(np.inf).groupby("model", as_index=False).max()


def run(*functions):
    studies = {f.__name__: f for f in functions}
    if set(sys.argv[1:]) - set(studies):
        sys.exit(f"The studies are: {', '.join(studies)}")
    warnings.simplefilter("ignore", jd.JaxdensWarning)  # the tables count the failures
    for name in sys.argv[1:] or studies:
        print(f"\n{name}\n{studies[name]().to_string(index=False, float_format='{:.3g}'.format)}", flush=True)


if __name__ == "__main__":
    run(sampling, bands, conditioning, solvers)
