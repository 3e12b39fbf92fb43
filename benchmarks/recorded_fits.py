"""A broad set of fits, to show that a change to the engine moves no estimate and slows no fit.

python benchmarks/recorded_fits.py record FILE [CASE ...]    with the jaxdens that Python finds
python benchmarks/recorded_fits.py compare BEFORE AFTER

Record once with each version, on the same machine. Real series need JAXDENS_DATA.
"""

import hashlib
import json
import sys
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from device import Dosed, SquareRoot, rates, reverting
from sources import series

import jaxdens as jd

MOVED = 0.01  # standard errors


class Pulled(jd.Diffusion):
    kappa: float = jd.param(lower=0)
    pull: float
    sigma: float = jd.param(lower=0)
    domain = jd.POSITIVE

    def drift(self, x, z):
        return self.kappa * (1 + self.pull * z - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)


def simulated(model, x0, dt, steps, **options):
    found = jd.simulate(model, x0, dt, steps, 0, **options)
    return np.asarray(getattr(found, "observations", found), float)


def cases():
    """Each makes the arguments of a fit."""
    funds = lambda: series("fed_funds")
    noise = lambda count, size: np.random.default_rng(1).normal(0, size, count + 1)
    driven, steps = {"covariates": np.sin(np.arange(501) / 20)}, np.random.default_rng(2).uniform(0.01, 0.1, 3000)
    dosed, heston = Dosed(np.array([[-1.0, 0.3], [0.2, -0.7]]), 4.0), jd.Heston(0.05, 0.0, 3.0, 0.06, 0.3, -0.5)
    index = lambda: simulated(heston, np.array([0, 0.06]), 1 / 252, 400)
    return {
        "ckls": lambda: (jd.CKLS, *funds()),
        "ckls-euler": lambda: (jd.CKLS, *funds(), jd.Euler()),
        "ckls-hermite": lambda: (jd.CKLS, *funds(), jd.Hermite()),
        "cir-exact": lambda: (jd.CIR, *funds(), jd.Exact()),
        "cir-held": lambda: (jd.CIR, *funds(), jd.Auto(), {"kappa": 0.2}),
        "barriers": lambda: (jd.Vasicek, *funds(), {"within": (0.02, 0.2)}),
        "eurodollar": lambda: (jd.CKLS, *series("eurodollar")),
        "near-zero": lambda: (jd.NonlinearDrift, *series("fed_funds_full")),
        "vxo": lambda: (jd.GEN4, *series("vxo")),
        "million": lambda: (jd.CKLS, rates(10**6, 1 / 52), 1 / 52),
        "euler-1e5": lambda: (jd.CKLS, rates(10**5, 1 / 52), 1 / 52, jd.Euler()),
        "compressed": lambda: (jd.CKLS, jd.compress(rates(10**5, 1 / 52), 1 / 52)),
        "sharded": lambda: (jd.CIR, jd.shard(rates(5000, 1 / 52), 1 / 52)),
        "uneven": lambda: (jd.CKLS, simulated(jd.CIR(1.0, 0.06, 0.1), 0.06, steps, 3000), steps),
        "several": lambda: (jd.CIR, list(rates(200, 1 / 12, (5,))), 1 / 12),
        "long-steps": lambda: (SquareRoot, rates(400, 1.0), 1.0),
        "no-maximum": lambda: (jd.Vasicek, noise(300, 1.0), 0.1),
        "heston": lambda: (jd.Heston, *series("spx_vix")),
        "heston-short": lambda: (jd.Heston, index(), 1 / 252),
        "heston-euler": lambda: (jd.Heston, index(), 1 / 252, jd.Euler()),
        "linear": lambda: (jd.Linear, reverting(1000, 0.1, (3,)).T, 0.1),
        "lynx-hare": lambda: (jd.LotkaVolterra, *series("lynx_hare")),
        "seasonal": lambda: (jd.SeasonalOU, reverting(1500, 0.02) + np.sin(np.arange(1501) * 0.04 * np.pi), 0.02),
        "switches": lambda: (dosed, simulated(dosed, np.zeros(2), 0.25, 400), 0.25),
        "covariates": lambda: (Pulled, simulated(Pulled(2, 0.3, 0.3), 1.0, 0.05, 500, **driven), 0.05, driven),
        "merton": lambda: (jd.MertonJump, series("spx_vix")[0]["log_price"].to_numpy(), 1 / 252),
        "kou": lambda: (jd.Kou, series("spx_vix")[0]["log_price"].to_numpy()[:2000], 1 / 252),
        "vasicek-jump": lambda: (jd.VasicekJump, series("henry_hub")[0].to_numpy(), 1 / 252),
        "bates": lambda: (jd.Bates, series("spx_vix")[0].to_numpy()[:1500], 1 / 252),
        "noisy-vasicek": lambda: (jd.with_noise(jd.Vasicek), reverting(2000, 0.1) + noise(2000, 0.2), 0.1),
        "oil": lambda: (jd.SchwartzSmith.at(np.array([1, 5, 9, 13, 17]) / 12), *series("oil")),
        "noisy-cir": lambda: (jd.with_noise(jd.CIR), rates(400, 1 / 12) + noise(400, 0.004), 1 / 12),
        "laplace": lambda: (jd.with_noise(jd.CIR), rates(400, 1 / 12) + noise(400, 0.004), 1 / 12, jd.Laplace()),
        "volatility": lambda: (jd.StochasticVolatility, series("spx_vix")[0]["log_price"].to_numpy()[:1500], 1 / 252),
    }


def timed_fit(arguments):
    *given, options = arguments if isinstance(arguments[-1], dict) and len(arguments) == 4 else (*arguments, {})
    began = time.perf_counter()
    return jd.fit(*given, **options), time.perf_counter() - began


def record(path, names):
    warnings.simplefilter("ignore", jd.JaxdensWarning)
    found = json.loads(path.read_text()) if path.exists() else {}
    sources = sorted(Path(jd.__file__).parent.rglob("*.py"))
    version = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    for name in names or cases():
        result, first = timed_fit(arguments := cases()[name]())
        again = [timed_fit(arguments)[1]]
        while sum(again) < 1 and len(again) < 30:
            again.append(timed_fit(arguments)[1])
        found[name] = {
            "params": result.params.tolist(),
            "errors": result.std_errors.tolist(),
            "value": result.log_likelihood,
            "text": [result.converged, repr(result.method), *result.notes, *result.warnings],
            "seconds": [first, min(again)],
            "version": version,
        }
        path.write_text(json.dumps(found, indent=1))
        print(f"{name:14} {first:7.2f} s, then {min(again):7.4f} s", flush=True)


def compare(before, after):
    if {fit["version"] for fit in before.values()} & {fit["version"] for fit in after.values()}:
        sys.exit("Both files were recorded with the same jaxdens. Put the other version's folder on PYTHONPATH.")
    print(f"{'case':14} {'moved, s.e.':>12} {'s.e., share':>12} {'value':>9} {'first time':>11} {'later time':>11}")
    failures = 0
    for name in filter(after.__contains__, before):
        old, new = ({key: np.array(part) for key, part in each[name].items()} for each in (before, after))
        gaps = (abs(new[key] - old[key]) / old["errors"] for key in ("params", "errors"))
        moved, widened = (np.nanmax(gap, initial=0) for gap in gaps)
        first, later = new["seconds"] / old["seconds"]
        gain = new["value"] - old["value"]
        remark = "" if before[name]["text"] == after[name]["text"] else "says something else"
        print(f"{name:14} {moved:12.1e} {widened:12.1e} {gain:9.1e} {first:11.2f} {later:11.2f}  {remark}")
        failures += moved > MOVED
    return int(bool(failures))


if __name__ == "__main__":
    match sys.argv[1:]:
        case "record", path, *names:
            record(Path(path), names)
        case "compare", *paths if len(paths) == 2:
            sys.exit(compare(*(json.loads(Path(path).read_text()) for path in paths)))
        case _:
            sys.exit(__doc__)
