import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sources import reference
from support import columns

import jaxdens as jd
from jaxdens import conditional

pytestmark = pytest.mark.usefixtures("x64")
GBM, BOX = jd.GBM(0.05, 0.2), (300, 800)
QUANTITIES = {
    "survival": ("survival", "x", "tau"),
    "drift": ("conditioned_drift", "x", "tau"),
    "expected_change": ("conditioned_expected_change", "x", "dt", "tau"),
    "bridge_survival": ("bridge_survival", "y", "x", "dt"),
}


@pytest.mark.parametrize("name", QUANTITIES)
@pytest.mark.parametrize(("prefix", "tolerance"), [("gbm_", 1e-10), pytest.param("", 1e-4, marks=pytest.mark.slow)])
def test_geometric_brownian_motion(name, prefix, tolerance):
    key, *arguments = QUANTITIES[name]
    *points, expected = columns(reference("conditional")["gbm"][key], *arguments, "value")
    assert_allclose(getattr(conditional, prefix + name)(GBM, *points, *BOX), expected, rtol=tolerance)


@pytest.mark.slow
def test_figure_2():
    figure = reference("conditional")["fig2_ckls"]
    p, (x, *expected) = (
        figure["parameters"],
        columns(figure["values"], "x", "survival", "conditioned_drift", "conditioned_expected_change"),
    )
    model, rest = jd.CHLS(p["a0"], p["a1"], 0, 0, p["b1"], p["b2"]), (p["tau"], p["a"], p["b"])
    found = (
        conditional.survival(model, x, *rest),
        conditional.drift(model, x, *rest),
        conditional.expected_change(model, x, p["dt"], *rest),
    )
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "t"), [(0.0, 1.0), (5.0, 20.0), (-5.0, 20.0), (-0.3, 1e-4)])
def test_one_barrier_under_any_drift(mu, t):
    """The reflection formula, in logarithms."""
    x = np.array([1e-4, 0.5, 4.0])
    direct, image = special.log_ndtr((x + mu * t) / t**0.5), special.log_ndtr((mu * t - x) / t**0.5) - 2 * mu * x
    expected = direct + np.log(-np.expm1(image - direct))
    assert_allclose(conditional.log_survival(jd.Merton(mu, 1), x, t, lower=0), expected, rtol=0, atol=1e-4)


def test_survival_that_underflows():
    x = np.array([1e-9, 0.3, 0.999])
    expected = np.log(4 / np.pi * np.sin(np.pi * x)) - np.pi**2 / 2 * 2000
    assert_allclose(conditional.log_survival(jd.Merton(0, 1), x, 2000.0, 0, 1), expected, rtol=0, atol=1e-4)
    assert_allclose(conditional.survival(jd.Merton(0, 1), [0, 0.5, 1], 0.0, 0, 1), [0, 1, 0])


@pytest.mark.slow
def test_density_and_derivatives():
    x = np.linspace(300, 800, 201)
    density = np.exp(conditional.log_density(GBM, x, 760.0, 0.5, 3.0, *BOX))
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-5)
    assert np.trapezoid(density * (x - 760), x) == pytest.approx(
        float(conditional.gbm_expected_change(GBM, 760.0, 0.5, 3.0, *BOX)), rel=1e-5
    )
    slopes = [
        jax.tree.leaves(jax.grad(f)(GBM, 790.0, 0.004, 4.0, *BOX))
        for f in (conditional.expected_change, conditional.gbm_expected_change)
    ]
    assert_allclose(*slopes, rtol=1e-4)


@pytest.mark.parametrize(("x0", "box"), [(799.0, BOX), pytest.param(310.0, (300, None), marks=pytest.mark.slow)])
def test_simulation(x0, box):
    paths = np.asarray(conditional.simulate(GBM, x0, 0.25, 4, 0, *box, paths=10_000))
    assert paths.min() > 300 and paths.max() < (box[1] or np.inf)
    expected = conditional.gbm_expected_change(GBM, x0, 0.25 * np.arange(1, 5), 1.0, *box)
    assert np.all(np.abs(paths.mean(axis=0) - x0 - np.r_[0, expected]) <= 4 * stats.sem(paths))


def exact_conditioned_likelihood(mu, sigma, path, dt):
    """For GBM, from sine series alone."""
    y, width, k = np.log(path / BOX[0]), np.log(BOX[1] / BOX[0]), np.arange(1, 400)[:, None] * np.pi
    tilt, wave = mu / sigma**2 - 0.5, k / width
    decay = sigma**2 * (tilt**2 + wave**2) / 2
    killed = (
        np.exp(tilt * np.diff(y))
        * 2
        / width
        * np.sum(np.exp(-decay * dt) * np.sin(wave * y[1:]) * np.sin(wave * y[:-1]), axis=0)
    )
    weights = 2 / width * wave * (1 - np.cos(k) * np.exp(tilt * width)) / (tilt**2 + wave**2)
    survival = np.exp(-tilt * y[0]) * np.sum(weights * np.exp(-decay * dt * (len(y) - 1)) * np.sin(wave * y[0]))
    return np.sum(np.log(killed / path[1:])) - np.log(survival)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.Expansion(), jd.Kolmogorov()], ids=repr)
def test_conditional_likelihood(method):
    from scipy.optimize import minimize

    path = np.asarray(conditional.simulate(GBM, 799.0, 0.25, 4, 0, *BOX, paths=10_000))[:12]
    parts = list(path)
    result = jd.fit(jd.GBM, parts, 0.25, method, within=BOX)
    total = lambda theta: -sum(exact_conditioned_likelihood(*theta, part, 0.25) for part in parts)
    best = minimize(total, [0.05, 0.2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    assert result.converged and result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert ((result.params - best.x) / result.std_errors).abs().max() < 0.01


def killed_cdf(model, x, x0, dt, left):
    """For GBM, given that it stays in the box for dt and then for `left`."""
    width, k = np.log(BOX[1] / BOX[0]), np.arange(1, 200)[:, None] * np.pi
    y, tilt, wave = np.linspace(0, width, 4001), model.mu / model.sigma**2 - 0.5, k / width
    modes = lambda t: np.exp(-(model.sigma**2) * wave**2 * t / 2) * np.sin(wave * y)
    density = np.exp(tilt * y) * np.sum(modes(dt) * np.sin(wave * np.log(x0 / BOX[0])), axis=0)
    if left:
        weights = wave * (1 - np.cos(k) * np.exp(tilt * width)) / (tilt**2 + wave**2)
        density *= np.exp(-tilt * y) * np.sum(modes(left) * weights, axis=0)
    below = integrate.cumulative_trapezoid(density, y, initial=0)
    return np.interp(np.log(x / BOX[0]), y, below / below[-1])


@pytest.mark.slow
def test_analyses_of_a_conditioned_fit(monkeypatch):
    path = np.asarray(conditional.simulate(GBM, 500.0, 0.25, 80, 0, *BOX))
    result = jd.fit(jd.GBM, path, 0.25, fixed={"mu": 0.05}, within=BOX)
    expected = [killed_cdf(result.model, path[k + 1], path[k], 0.25, 0.25 * (79 - k)) for k in range(80)]
    assert_allclose(jd.residuals(result)["uniform"], expected, atol=1e-4)
    for time, row in jd.forecast(result, 4).iterrows():
        assert_allclose(killed_cdf(result.model, row.to_numpy(), path[-1], time, 0), [0.5, 0.025, 0.975], atol=1e-5)
    boot = jd.bootstrap(result, 12)
    assert boot.n_failed == 0 and boot.std_errors["sigma"] == pytest.approx(result.std_errors["sigma"], rel=0.5)
    monkeypatch.setattr("jaxdens._predictive.scalar._MESHES", ((12, 16),))  # too coarse for three digits
    with pytest.warns(jd.AccuracyWarning, match="No solver reached"):
        assert jd.forecast(result, 1).isna().any(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((500, 1, 800, 300), "wrong order"),
        ((900, 1, 300, 800), "900 is not between"),
        ((500, -1, 300, 800), "horizon"),
        ((500, 1), "at least one"),
    ],
)
def test_bad_barriers(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        conditional.survival(GBM, *arguments)


@pytest.mark.slow
def test_gradient_in_a_value_that_the_model_closes_over():
    def survival(level):
        class Drifting(jd.Diffusion):
            def drift(self, x):
                return level + 0 * x

            def diffusion(self, x):
                return 1.0 + 0 * x

        return conditional.survival(Drifting(), 1.0, 1.0, 0.0)

    exact = lambda m: stats.norm.cdf(1 + m) - np.exp(-2 * m) * stats.norm.cdf(m - 1)
    assert jax.grad(survival)(0.3) == pytest.approx((exact(0.30001) - exact(0.29999)) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_far_barriers_leave_the_mean_of_a_law_too_narrow_for_a_mesh(x64):
    found = jd.conditional.expected_change(jd.Vasicek(5.0, 0.0, 0.01), 1.0, 0.1, 0.3, -1.0, 2.0)
    assert found == pytest.approx(np.expm1(-0.5), abs=1e-9)
