"""Error against time for every density method, on CIR. Writes docs/accuracy.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sources import ROOT
from speed import race

import jaxdens as jd

MODEL = jd.CIR(0.5, 0.06, 0.1)
METHODS = {name: getattr(jd, name)() for name in ("Euler", "Ozaki", "Kessler", "Elerian", "ShojiOzaki", "Hermite")}
METHODS |= {"Taylor": jd.TaylorExpansion(), "Kolmogorov": jd.Kolmogorov()}
METHODS |= {f"order {k}": jd.Expansion(k) for k in (1, 2, 4, 6, 8)}
STEPS = {"daily": 1 / 252, "monthly": 1 / 12, "yearly": 1.0}


def measure():
    starts, rows = jd.stationary(MODEL).sample(0, 8192), {}
    ends = {name: jd.simulate(MODEL, starts, dt, 1, key=1, paths=len(starts))[:, 1] for name, dt in STEPS.items()}
    for label, method in METHODS.items():
        density = jax.jit(lambda x, dt, method=method: jd.log_density(MODEL, x, starts, dt, method))
        row = rows[label] = {"seconds": race(lambda f=density: f(ends["monthly"], 1 / 12), repeats=5)[0]}
        for name, dt in STEPS.items():
            error = np.abs(density(ends[name], dt) - jd.log_density(MODEL, ends[name], starts, dt, jd.Exact()))
            row[name] = np.quantile(np.nan_to_num(error, nan=np.inf), 0.99, method="higher")
    table = pd.DataFrame(rows).T
    return table.assign(cost=table["seconds"] / table["seconds"]["Euler"])


if __name__ == "__main__":
    table = measure()
    print(table.to_string(float_format="{:.2g}".format))
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.6), sharey=True, layout="constrained")
    for ax, name in zip(axes, STEPS):
        for k, (label, row) in enumerate(table.iterrows()):
            marker = "o" if label.startswith("order") else "sDP^v*Xh"[k]
            colour = plt.cm.Blues(0.4 + 0.15 * (k - 8)) if marker == "o" else f"C{k + 1}"
            ax.loglog(row["cost"], row[name], marker, color=colour, label=label, markersize=8, alpha=0.85)
        ax.set(title=name, xlabel="time, relative to Euler")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("error in log-density, 99th percentile")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs" / "accuracy.png", dpi=100)
