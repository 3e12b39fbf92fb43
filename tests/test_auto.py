"""The default fit where the expansion fails, against exact likelihoods that SciPy maximises."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sources import reference, series
from support import RATES, Reverting, cir_law, fitted, ou_path, slow_after

import jaxdens as jd


class SquareRoot(Reverting):
    alpha: float = jd.param(lower=0)
    domain = jd.POSITIVE

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)


def ou_law(model, x0, dt):
    spread = model.sigma * np.sqrt(-np.expm1(-2 * model.kappa * dt) / 2 / model.kappa)
    return stats.norm(model.alpha + (x0 - model.alpha) * np.exp(-model.kappa * dt), spread)


def cir_path(values, dt, n, seed=0):
    path, random = [values[1]], np.random.default_rng(seed)
    for step in np.broadcast_to(dt, n):
        path.append(cir_law(jd.CIR(*values), path[-1], step).rvs(random_state=random))
    return np.array(path)


def assert_exact(result, law, path, dt, start):
    loss = lambda theta: -law(jd.CIR(*theta), path[:-1], dt).logpdf(path[1:]).sum()
    with np.errstate(all="ignore"):
        best = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-9})
    assert result.converged and best.success and result.log_likelihood == pytest.approx(-best.fun, abs=0.02)
    assert ((result.params - best.x) / result.std_errors).abs().max() < 0.05


def ways(result):
    counts = re.findall(r"(\d+) by (the expansion|the exact law|Kolmogorov)", " ".join(result.summary().split()))
    assert sum(int(count) for count, _ in counts) == result.n_transitions
    return {way: int(count) for count, way in counts}


def test_an_easy_fit_is_the_expansions():
    assert ways(fitted(jd.CKLS)) == {"the expansion": 431}
    assert fitted(jd.CKLS).params.equals(jd.fit(jd.CKLS, RATES, method=jd.Expansion()).params)


def test_fast_reversion():
    path = ou_path(500, kappa=1.25, dt=1.0)
    assert_exact(jd.fit(Reverting, path, 1.0), ou_law, path, 1.0, [1, 0.1, 1])


def test_five_minute_bars_with_nights_and_weekends():
    days = pd.bdate_range("2024-01-01", periods=20).to_numpy()
    times = (days[:, None] + np.arange(78) * np.timedelta64(5, "m")).ravel()
    dt = np.diff(times) / np.timedelta64(1, "D")
    path = ou_path(len(dt), kappa=20.0, dt=dt)
    result = jd.fit(Reverting, path, dt)
    assert_exact(result, ou_law, path, dt, [20, 0.1, 1])
    assert ways(result)["the expansion"] > 1500


@pytest.mark.parametrize(
    ("family", "truth", "dt", "n"),
    slow_after(
        1,
        [
            (SquareRoot, (0.5, 0.06, 0.15), 1.0, 200),
            (SquareRoot, (0.5, 0.04, 0.3), 1 / 12, 300),
            (SquareRoot, (1.0, 0.06, 0.2), 1.0, 25),
            (SquareRoot, (2, 0.06, 0.2), np.where(np.arange(200) % 20, 1 / 52, 3.0), 200),
            (jd.CIR, (0.5, 0.04, 0.3), 1.0, 200),
        ],
    ),
    ids=["yearly", "Feller broken", "short", "gaps", "known law"],
)
def test_square_root_processes(family, truth, dt, n, tmp_path):
    path = cir_path(truth, dt, n)
    result = jd.fit(family, path, dt)
    assert_exact(result, cir_law, path, dt, truth)
    assert ways(result)["the exact law" if family is jd.CIR else "Kolmogorov"] > 0
    result.save(tmp_path / "fit.json")
    assert jd.load(tmp_path / "fit.json").summary() == result.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdens.IdentificationWarning")
def test_the_bundled_series_with_the_bundled_models():
    row = reference("hard")
    result = jd.fit(jd.NonlinearDrift, *series(row["data"]))
    assert result.converged and result.log_likelihood == pytest.approx(row["log_likelihood"], abs=0.02)
    assert ((result.params - pd.Series(row["params"])) / pd.Series(row["se_hessian"])).abs().max() < 0.05
    assert result.std_errors.to_dict() == pytest.approx(row["se_hessian"], rel=0.02)
    general = jd.fit(jd.GEN4, *series(row["data"]))  # which nests it
    assert general.converged and general.log_likelihood > result.log_likelihood


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (np.diff(ou_path(300, kappa=5.0)), "lag-one slope of the series is -0."),
        (np.r_[np.ones(150), 1.01, np.ones(150)], "nearly constant"),
        (np.linspace(1, 2, 100), "drift alone reproduces"),
    ],
    ids=["negative slope", "nearly constant", "straight"],
)
def test_a_fit_says_why_it_has_no_optimum(path, message):
    with pytest.warns(jd.JaxdensWarning) as seen:
        assert not jd.fit(Reverting, path, 0.1).converged
    assert any(message in str(warning.message) for warning in seen)


@pytest.mark.slow
def test_as_a_pure_function(x64):
    """Short and long steps together, with derivatives."""
    theta, dt = np.array([0.5, 0.04, 0.3]), np.resize([0.004, 2.0], 8)
    path = cir_path(theta, dt, 8)
    exact = lambda theta: cir_law(jd.CIR(*theta), path[:-1], dt).logpdf(path[1:]).sum()
    total = lambda theta: jd.log_likelihood(SquareRoot(*theta), path, dt, jd.Auto())
    value, slope = jax.jit(jax.value_and_grad(total))(theta)
    assert value == pytest.approx(exact(theta), abs=1e-4)
    assert_allclose(slope, optimize.approx_fprime(theta, exact, 1e-8), rtol=1e-3)


def test_a_pure_density_takes_the_exact_law_for_long_steps(x64):
    model, dt = jd.CIR(1.0, 0.06, 0.15), np.array([1 / 252, 1.0, 5.0])
    law = cir_law(model, 0.03, dt)
    assert_allclose(jd.log_density(model, law.ppf(0.1), 0.03, dt, jd.Auto()), law.logpdf(law.ppf(0.1)), atol=1e-7)
