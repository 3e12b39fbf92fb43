"""A backtest's accuracy, the size of its tests, and its time.

python benchmarks/backtests.py [accuracy] [size] [speed]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal, stats
from sources import series

import jaxdens as jd


def normal_figures(y, mean, spread, probability):
    z, edge, normal = (y - mean) / spread, stats.norm.ppf(probability), stats.norm
    figures = {"pit": normal.cdf(z), "log_score": normal.logpdf(y, mean, spread), "mean": mean}
    figures["crps"] = spread * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5)
    return pd.DataFrame(
        figures | {"quantile": mean + spread * edge, "shortfall": mean - spread * normal.pdf(edge) / probability}
    )


def vasicek_backtest(path, dt, start, refit, window=None, horizon=1, probability=0.01):
    """The forecasts and each window's estimates, by least squares."""
    tables, estimates = [], []
    for end in range(start, len(path) - horizon + 1, refit):
        known, origins = (
            path[max(end - (window or end), 0) : end],
            np.arange(end - 1, min(end - 1 + refit, len(path) - horizon)),
        )
        slope, intercept = np.polyfit(known[:-1], known[1:], 1)
        level, variance = intercept / (1 - slope), np.var(known[1:] - slope * known[:-1]) / (1 - slope**2)
        law = level + (path[origins] - level) * slope**horizon, np.sqrt(variance * (1 - slope ** (2 * horizon)))
        tables.append(normal_figures(path[origins + horizon], *law, probability).set_axis(origins + horizon))
        estimates.append([kappa := -np.log(slope) / dt, level, np.sqrt(2 * kappa * variance)])
    return pd.concat(tables), np.array(estimates)


def vasicek_path(count, dt, seed):
    """With κ = σ = 1 and α = 0, from the stationary law."""
    shocks = np.random.default_rng(seed).normal(size=count) * np.sqrt(
        np.r_[1, np.full(count - 1, -np.expm1(-2 * dt))] / 2
    )
    return signal.lfilter([1], [1, -np.exp(-dt)], shocks)


def accuracy():
    rows = {}
    for dt in (1 / 52, 0.25, 1.0):
        for options in ({}, {"window": 400, "horizon": 5}):
            path = vasicek_path(1500, dt, 0)
            found, expected = (
                jd.backtest(jd.Vasicek, path, dt, start=1000, refit=20, **options),
                vasicek_backtest(path, dt, 1000, 20, **options)[0],
            )
            rows[f"{dt:.3g}", str(options)] = (found.table[expected.columns] - expected).abs().max()
    print("Largest errors of a Vasicek backtest\n", pd.DataFrame(rows).T.map("{:.0e}".format).to_string(), sep="")


def p_values(seed):
    """Diebold and Mariano's rivals hold α as far above the truth as below it, and so are equally good.

    By a quantile's loss they are so only at the median.
    """
    path, row = vasicek_path(3000, 1 / 12, seed), {}
    run = lambda **options: jd.backtest(jd.Vasicek, path, 1 / 12, start=2000, refit=250, **options)
    for probability in (0.01, 0.05):
        found = run(probability=probability)
        tests = {"Kupiec": found.kupiec(), "conditional coverage": found.christoffersen()}
        for name, test in (tests | {"independence": found.christoffersen(independence=True)}).items():
            row[f"{name}, {probability:.0%}"] = test.p_value
            row[f"{name}, {probability:.0%}, by chi-square"] = test.chi2_p_value
    row["specification"] = found.specification_test().p_value
    for horizon in (1, 3):
        first, second = (run(fixed={"alpha": side * 0.3}, horizon=horizon, probability=0.5) for side in (-1, 1))
        for score in ("log_score", "crps", "quantile"):
            row[f"Diebold-Mariano, {score}, horizon {horizon}"] = first.diebold_mariano(second, score).p_value
    return row


def size(replications=1500):
    rejected = (pd.DataFrame(map(p_values, range(replications))) < 0.05).mean()
    print(f"Rejected at 5%, in {replications} samples of 1,000 forecasts")
    print(rejected.map("{:.1%}".format).to_string())


def speed():
    rates, dt = series("eurodollar")
    ends = range(len(rates) - 2000, len(rates), 20)
    first = jd.fit(jd.CKLS, rates[: ends[0]], dt).model
    work = {
        "backtest of 2,000 forecasts": lambda: jd.backtest(jd.CKLS, rates, dt, start=ends[0], refit=20),
        "its 100 fits, from the class": lambda: [jd.fit(jd.CKLS, rates[:end], dt) for end in ends],
        "its 100 fits, from the first one's estimates": lambda: [jd.fit(first, rates[:end], dt) for end in ends],
    }
    seconds = {name: [] for name in work}
    for _ in range(6):
        for name, run in work.items():
            began = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - began)
    table = pd.DataFrame(seconds)[1:].median().to_frame("seconds")
    print(table.assign(ratio=table.seconds.iloc[0] / table.seconds).round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdensWarning)
    for study in sys.argv[1:] or ("accuracy", "speed", "size"):
        {"accuracy": accuracy, "size": size, "speed": speed}[study]()
