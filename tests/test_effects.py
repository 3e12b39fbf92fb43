"""Random effects, against a normal law in closed form and against the reference fits."""

import functools
import json
import os
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sequential import as_on_a_card
from sources import ROOT
from subjects import REFERENCE, Herd, Injected, case

import jaxdens as jd
from jaxdens._cli.main import main
from jaxdens._fit.fit import likelihood_of
from jaxdens._fit.inputs import prepared
from jaxdens._fit.units import marginals_of
from jaxdens._likelihood import units as units_module

pytestmark = pytest.mark.usefixtures("x64")

LEVELS = jd.with_effects(jd.with_noise(jd.Vasicek), "alpha")
TRUTH = 0.8, 2.0, 0.6, 0.3, 0.7


def covariance(t, kappa, alpha, sigma, noise, sd):
    """That of one unit's readings. Each has mean alpha."""
    return sigma**2 / (2 * kappa) * np.exp(-kappa * abs(t[:, None] - t)) + noise**2 * np.eye(len(t)) + sd**2


def drawn():
    random, rows = np.random.default_rng(5), []
    for k in range(40):
        t = np.cumsum(random.uniform(0.2, 1, 1 + k % 9)).round(2)
        rows += zip([f"u{k:02}"] * 9, t, random.multivariate_normal(np.full(len(t), 2.0), covariance(t, *TRUTH)))
    return pd.DataFrame(rows, columns=["id", "time", "y"])


TABLE = drawn()
UNITS = [(part.time.to_numpy(), part.y.to_numpy()) for _, part in TABLE.groupby("id")]


def exact(theta, units=UNITS):
    return np.array([stats.multivariate_normal.logpdf(y - theta[1], None, covariance(t, *theta)) for t, y in units])


def slopes(function, theta, h=1e-5):
    return np.transpose([(function(theta + d) - function(theta - d)) / (2 * h) for d in h * np.eye(len(theta))])


@functools.cache
def levels():
    return jd.fit(LEVELS, TABLE.sample(frac=1, random_state=0), by="id")


@functools.cache
def reference_fit(name):
    model, table, options = case(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.IdentificationWarning)
        return jd.fit(model, table, **options)


@pytest.mark.parametrize(
    "name", ["phenobarb", "theoph", pytest.param("herd", marks=[pytest.mark.slow, pytest.mark.optimised])]
)
def test_reference_fits(name):
    result, expected = reference_fit(name), REFERENCE[f"{name}_fit"]
    errors, miss = pd.Series(expected["se_hessian"]), abs(result.log_likelihood - expected["log_likelihood"])
    assert result.converged and miss < min(0.05, result.truncation_error)
    assert result.on_bound == ("sigma",) * (name == "theoph")
    assert ((result.params - pd.Series(expected["params"])) / errors).abs().max() < 0.05
    assert (result.std_errors / errors - 1).drop(list(result.on_bound)).abs().max(skipna=False) < 0.05


def test_the_fit_and_its_errors():
    result = levels()
    best = optimize.minimize(
        lambda theta: -exact(theta).sum(), TRUTH, method="L-BFGS-B", bounds=[(0.01, 9)] * 5, tol=1e-12
    )
    assert result.converged and result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    theta = result.params.to_numpy()
    bread = np.linalg.inv(-slopes(lambda theta: slopes(exact, theta).sum(axis=0), theta, 1e-4))
    assert_allclose(result.std_errors, np.sqrt(np.diag(bread)), rtol=2e-3)
    moves = slopes(exact, theta) @ bread
    assert_allclose(result.with_covariance("cluster").std_errors, np.linalg.norm(moves, axis=0), rtol=2e-3)


def test_clustered_errors_without_effects():
    result = jd.fit(jd.with_noise(jd.Vasicek), TABLE, by="id", covariance="cluster")
    moves = slopes(lambda theta: exact(np.r_[theta, 0]), result.params.to_numpy())
    moves = moves @ result.with_covariance("hessian").covariance.to_numpy()
    assert_allclose(result.std_errors, np.linalg.norm(moves, axis=0), rtol=1e-5)
    assert list(jd.residuals(result).index[:2]) == list(zip(TABLE.id[[2, 4]], TABLE.time[[2, 4]]))
    test = jd.lr_test(result, levels())
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2) and "chibar2(0, 1)" in str(test)


def test_effects_predictions_states_and_forecasts_are_the_normal_laws():
    result, (t, y) = levels(), UNITS[4]
    kappa, alpha, _, noise, sd = theta = result.params.to_numpy()
    whole, inverse = covariance(np.r_[t, t[-1] + 0.5], *theta), np.linalg.inv(covariance(t, *theta))
    given = lambda links, prior: (alpha + links @ inverse @ (y - alpha), np.sqrt(prior - links @ inverse @ links))
    mean, std = given(np.full(len(t), sd**2), sd**2)
    row = result.effects().xs("alpha", axis=1, level=1).loc["u04"]
    assert_allclose(row, [mean, std, mean - 1.959964 * std, mean + 1.959964 * std, (std / sd) ** 2], atol=1e-6)
    assert result.model_of("u04").alpha == pytest.approx(mean) and result.model_of().alpha == alpha
    assert_allclose(result.predictions().loc["u04"], np.c_[y, [[alpha, mean]] * len(y)], atol=1e-6)
    mean, std = given(whole[1, :-1] - noise**2 * (t == t[1]), whole[1, 1] - noise**2)
    assert_allclose(result.states(unit="u04")["smoothed"].iloc[1, :3], [mean, std, mean - 1.959964 * std], atol=1e-6)
    for options, (mean, std) in (
        ({"unit": "u04"}, given(whole[-1, :-1], whole[-1, -1])),
        ({"new_unit": True}, (alpha, whole[-1, -1] ** 0.5)),
    ):
        found = jd.forecast(result, 1, dt=0.5, **options).iloc[0]
        assert_allclose(found, mean + std * np.array([0, -1.96, 1.96]), atol=0.06 * std)


@pytest.mark.slow
def test_units_of_very_different_lengths_keep_their_places(monkeypatch):
    monkeypatch.setattr(units_module, "_FEW_ROWS", 0)
    monkeypatch.setattr(units_module, "_WASTE", 1.3)
    result = jd.fit(LEVELS, TABLE, by="id")
    assert len(marginals_of(result)[0].blocks) > 1
    theta = result.params.to_numpy()
    assert result.log_likelihood == pytest.approx(exact(theta).sum(), abs=1e-7)
    means = [theta[1] + theta[4] ** 2 * np.linalg.solve(covariance(t, *theta), y - theta[1]).sum() for t, y in UNITS]
    assert_allclose(result.effects()["estimate", "alpha"], means, atol=1e-6)
    assert_allclose(result.predictions()["individual"], np.repeat(means, TABLE.groupby("id").size()), atol=1e-6)
    assert jd.forecast(result, 1, dt=99.0, unit="u17")["median"].item() == pytest.approx(means[17], abs=0.03)
    panels = result.simulate(replications=2000).xs("u08", level="id").unstack()
    assert_allclose(panels.cov(), covariance(UNITS[8][0], *theta), atol=0.1)


def test_simulated_panels_have_the_design_and_the_law():
    result, (t, _) = levels(), UNITS[4]
    panels = result.simulate(replications=2000)
    assert list(panels.loc[0].index) == list(zip(TABLE.id, TABLE.time))
    assert_allclose(panels.xs("u04", level="id").unstack().cov(), covariance(t, *result.params), atol=0.09)


@pytest.mark.slow
def test_residuals_are_standard_normal_though_the_effects_are_estimated():
    y = np.asarray(jd.simulate(LEVELS(2.0, 2.0, 0.3, 0.5, 2.0), None, 1.0, 1, 0, 600).observations)
    scores = jd.residuals(jd.fit(LEVELS, y, 1.0, fixed={"kappa": 2, "sigma": 0.3}))["normal"]
    assert len(scores) == 600 and scores.std() == pytest.approx(1, abs=0.09)  # at the likeliest effects it is 0.71


@pytest.mark.slow
def test_the_bootstrap_and_every_view_of_a_fit(tmp_path):
    result = levels()
    assert jd.bootstrap(result, 40).std_errors["alpha"] == pytest.approx(result.std_errors["alpha"], rel=0.35)
    assert list(result.states().index) == list(zip(TABLE.id, TABLE.time))
    jd.plot.report(result, tmp_path / "report.html")
    assert all(f"Plot: {name}" in (tmp_path / "report.html").read_text() for name in ("predictive check", "units"))
    (ax,) = jd.plot.units(result, units=["u04"])
    assert_allclose(ax.lines[1].get_ydata(), result.model_of("u04").alpha)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["table", "list", "array"])
def test_inside_jax(form):
    theta = np.array(TRUTH)
    units = [(t, y) for t, y in UNITS if form == "table" or len(t) == 5 or form == "list" and len(t) == 2]
    data = {"table": None, "list": [y for _, y in units], "array": np.array([y[:5] for _, y in units if len(y) > 4])}
    steps = [np.diff(t) for t, _ in units]

    def total(theta, data):
        if form == "table":
            return jd.log_likelihood(LEVELS(*theta), TABLE, by="id")
        return jd.log_likelihood(LEVELS(*theta), data, steps)

    value, score = jax.jit(jax.value_and_grad(total))(theta, data[form])
    assert value == pytest.approx(exact(theta, units).sum(), abs=1e-7)
    assert_allclose(score, slopes(lambda theta: exact(theta, units).sum(), theta), atol=1e-5)


@pytest.mark.slow
def test_mle_and_an_accelerators_ascent():
    found = jax.jit(lambda start: jd.mle(start, TABLE, by="id"))(LEVELS(*TRUTH))
    assert found.converged and found.log_likelihood == pytest.approx(levels().log_likelihood, abs=1e-5)
    assert_allclose(found.covariance, levels().covariance, atol=1e-4)
    y = jd.simulate(LEVELS(*TRUTH), None, 0.5, 7, 2, 60).observations  # to move every value moves alpha as far
    assert jax.grad(lambda y: jd.mle(LEVELS(*TRUTH), y, 0.5).model.alpha)(y).sum() == pytest.approx(1, abs=1e-4)
    with as_on_a_card():
        assert jd.fit(LEVELS, TABLE, by="id").log_likelihood == pytest.approx(levels().log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_units_are_shared_among_devices():
    script = (
        "import jax; jax.config.update('jax_num_cpu_devices', 3); import jaxdens as jd, subjects\n"
        "from jaxdens._likelihood import unit_scores as module\n"
        "sizes, own = set(), module._scored\n"
        "module._scored = lambda program, *rest: sizes.add(program.mesh.size) or own(program, *rest)\n"
        "model, table, options = subjects.case('phenobarb')\n"
        "print(jd.fit(model, table, **options).log_likelihood, *sizes)"
    )
    case("phenobarb")  # which skips without the data
    env = os.environ | {"PYTHONPATH": str(ROOT / "benchmarks"), "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx(
        [REFERENCE["phenobarb_fit"]["log_likelihood"], 3], abs=0.02
    )


def doses(units=30):
    """One dose and two readings, which leave the effects far from normal."""
    random, t = np.random.default_rng(0), np.array([0.0, 1, 6])
    cl, v = (size * np.exp(random.normal(0, 0.4, (units, 1))) for size in (0.3, 2))
    y = np.where(t > 0, 10 / v * np.exp(-cl / v * t) + random.normal(0, 0.4, (units, 3)), np.nan)
    return pd.DataFrame(
        {"id": np.arange(units).repeat(3), "time": np.tile(t, units), "dose": [10.0, 0, 0] * units, "y": y.ravel()}
    )


CORRELATED = jd.with_effects(Injected, "cl", "v", correlated=True)


def test_correlated_effects_against_a_lattice():
    table, axis = doses(), np.linspace(-6, 6, 401)
    a, b = (each.reshape(-1, 1) for each in np.meshgrid(axis, axis))
    cl, v = 0.3 * np.exp(0.5 * a), 2 * np.exp(0.3 * (-0.6 * a + 0.8 * b))
    curve, prior = 10 / v * np.exp(-cl / v * [1, 6]), stats.norm.logpdf(np.c_[a, b]).sum(axis=1) + 2 * np.log(0.03)
    each = (stats.norm.logpdf(y, curve, 0.4).sum(axis=1) for y in table.y.dropna().to_numpy().reshape(-1, 2))
    found = jd.log_likelihood(CORRELATED(0.3, 2, 0.4, 0.5, 0.3, -0.6), table, by="id", covariates="dose")
    assert found == pytest.approx(sum(special.logsumexp(logs + prior) for logs in each), abs=0.02)


@pytest.mark.parametrize("nodes", [1, 3])
def test_the_score_follows_the_nodes(nodes):
    parameters, data = prepared(CORRELATED(0.3, 2, 0.4, 0.5, 0.3, -0.6), None, doses(), None, None, None, "dose", "id")
    at = lambda theta: likelihood_of(parameters, data, jd.Auto()).replace(nodes=nodes).evaluate(parameters, theta)
    with np.errstate(all="ignore"):
        assert_allclose(
            at(parameters.values).score, slopes(lambda theta: at(theta).value, parameters.values, 1e-3), atol=0.02
        )


def test_tests_on_a_boundary():
    table, options = doses(), {"by": "id", "covariates": "dose"}
    models = jd.with_effects(Injected, "v"), jd.with_effects(Injected, "cl", "v"), CORRELATED
    tests = jd.compare(models, table, **options).tests
    tail = lambda k, df: stats.chi2.sf(tests.statistic[k], df)
    assert_allclose(tests.p_value, [tail(0, 1) / 2, (tail(1, 1) + tail(1, 2)) / 2, tail(2, 1)])


@pytest.mark.slow
def test_whether_the_state_needs_noise():
    model, table, options = case("theoph")
    quiet = jd.fit(model, table, fixed={"sigma": 0}, **options)
    test = jd.lr_test(quiet, reference_fit("theoph"))
    assert quiet.method == jd.Trajectory() and test.statistic < 1e-3 and test.p_value == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_correlations_that_become_singular_are_named():
    _, table, options = case("theoph")
    bounds = dict.fromkeys(("ka", "cl", "v"), (0, None))
    parts = {"state": ["g", "c"], "covariates": "dose", "observe": "normal(c, noise)", "initial": (["dose", 0], 0)}
    family = jd.from_formulas(["-ka*g", "(ka*g - cl*c)/v"], ["0", "0"], bounds=bounds, **parts)
    with pytest.warns(jd.JaxdensWarning) as caught:
        result = jd.fit(jd.with_effects(family, *bounds, correlated=True), table, **options)
    assert not result.converged and any("a combination of the others" in str(each.message) for each in caught)


@pytest.mark.slow
def test_counts_against_nested_quadrature():
    family = jd.from_formulas("-x", "sigma", observe="poisson(level*exp(x))", bounds={"level": (0, None)})
    model = jd.with_effects(family(sigma=0.6, level=4.0), "level", sd=0.5)
    y, (points, weights) = np.array([[3.0, 7], [0, 1], [12, 9]]), np.polynomial.hermite_e.hermegauss(80)
    pairs = np.stack(np.meshgrid(points, points), -1).reshape(-1, 2)
    rates = 4 * np.exp(pairs @ np.linalg.cholesky(covariance(np.arange(2.0), 1, 0, 0.6, 0, 0.5)).T)
    chances = stats.poisson.pmf(y[:, None], rates).prod(axis=2) @ np.outer(weights, weights).ravel() / (2 * np.pi)
    assert jd.log_likelihood(model, y, 1.0) == pytest.approx(np.log(chances).sum(), abs=0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_steps_too_long_for_the_expansion():
    y = np.asarray(jd.simulate(jd.CIR(2, 1, 0.5), 1.0, 1.0, 4, 0, 3))
    alpha, axis = np.exp(0.3 * np.linspace(-6, 6, 241))[:, None, None], np.linspace(-6, 6, 241)
    c = 4 * 2 / (0.25 * -np.expm1(-2))
    logs = (stats.ncx2.logpdf(c * y[:, 1:], 32 * alpha, c * y[:, :-1] * np.exp(-2)) + np.log(c)).sum(axis=2)
    expected = special.logsumexp(logs + stats.norm.logpdf(axis)[:, None] + np.log(0.05), axis=0).sum()
    model = jd.with_effects(Herd(2, 1, 0.5), "alpha", sd=0.3)
    assert jd.log_likelihood(model, y, 1.0, jd.Auto()) == pytest.approx(expected, abs=0.02)


def test_few_units_have_no_robust_errors_and_are_still_identified():
    result = jd.fit(
        LEVELS, TABLE[TABLE.id.isin(["u08", "u17", "u26", "u35"])], by="id", fixed={"kappa": 0.8, "noise": 0.1}
    )
    assert result.converged and result.robust_std_errors.isna().all() and result.std_errors.count() == 3


def test_saving_and_pickling(tmp_path):
    result = levels().with_covariance("cluster")
    result.save(tmp_path / "fit.json")
    for again in (jd.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        assert again.summary() == result.summary() and type(again.model) is LEVELS
        assert again.effects().equals(result.effects())


def test_the_command_line_and_many_fits(tmp_path, capsys):
    table = doses().rename(columns={"id": "ID", "time": "TIME", "dose": "AMT", "y": "DV"})
    table.to_csv(tmp_path / "pk.csv", index=False, na_rep=".")
    words = (
        "--by ID --covariate AMT --drift=-cl/v*x --diffusion 0 --impulse x+z/v --observe normal(x,noise) --initial 0 0"
    )
    words += " --bound cl=0: --bound v=0: --effects cl v --json"
    assert main(["fit", str(tmp_path / "pk.csv"), *words.split(), "--save", str(tmp_path / "fit.json")]) == 0
    found, expected = (
        json.loads(capsys.readouterr().out),
        jd.fit(jd.with_effects(Injected, "cl", "v"), table, by="ID", covariates="AMT"),
    )
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert found["effects"][3]["estimate"]["v"] == pytest.approx(expected.model_of(3).v, rel=1e-3)
    assert jd.load(tmp_path / "fit.json").model_of(3).v == pytest.approx(expected.model_of(3).v, rel=1e-3)
    with pytest.warns(jd.ConvergenceWarning):
        batch = jd.fit_many(jd.Merton, TABLE[TABLE.id.isin(["u00", "u08"])], by="id")
    t, y = UNITS[8]
    assert "too short" in batch.status["u00"] and batch.params["mu"]["u08"] == pytest.approx(
        (y[-1] - y[0]) / np.ptp(t), rel=1e-3
    )


def test_effects_on_each_scale_and_on_arrays():
    class Scales(jd.Diffusion):
        share: float = jd.param(0, 2)
        cap: float = jd.param(upper=1)
        pull: jax.Array = jd.param(shape=2)
        domain = (jd.REAL,) * 4

        def drift(self, x):
            return jax.numpy.r_[self.share, self.cap, self.pull]

        def diffusion(self, x):
            return 0

    model = jd.with_effects(Scales(0.5, -1.0, [3.0, 4.0]), "share", "cap", "pull", sd=[0.5, 0.2, [1.0, 2.0]])
    share, cap, *pull = np.asarray(jd.simulate(model, np.zeros(4), 1.0, 1, 0, 8000))[:, 1].T
    effects = np.array(
        [special.logit(share / 2) - special.logit(0.25), np.log((1 - cap) / 2), pull[0] - 3, pull[1] - 4]
    )
    assert_allclose(effects.mean(axis=1) / [0.5, 0.2, 1, 2], 0, atol=0.04)
    assert_allclose(effects.std(axis=1), [0.5, 0.2, 1, 2], rtol=0.03)


@pytest.mark.parametrize(
    "attempt, words",
    [
        (lambda: jd.with_effects(jd.CIR, "speed"), "among kappa, alpha, sigma"),
        (lambda: jd.with_effects(jd.CIR, "alpha", correlated=True), "nothing to be correlated with"),
        (lambda: jd.with_effects(jd.CIR(1, 1, 1), "alpha"), "an instance and sd"),
        (lambda: jd.with_effects(LEVELS, "sigma"), "random effects already"),
        (lambda: jd.fit(LEVELS, UNITS[8][1], 1.0), "several units.*by="),
        (lambda: jd.fit(jd.Vasicek, UNITS[8][1], 1.0, covariance="cluster"), "sums the scores by unit"),
        (lambda: jd.fit(LEVELS, TABLE, method=jd.ParticleFilter(), by="id"), "Particles cannot serve"),
        (lambda: jd.fit_many(LEVELS, TABLE, by="id"), "Use jd.fit"),
        (lambda: jd.log_density(jd.with_effects(jd.CIR(1, 1, 1), "alpha", sd=0.1), 1.0, 1.0, 1.0), "model_of"),
        (lambda: jd.pricing.bond(jd.with_effects(jd.CIR(1, 1, 1), "alpha", sd=0.1), 0.1, 1.0), "model_of"),
        (lambda: jd.forecast(levels()), "unit=, or pass new_unit=True"),
        (lambda: jd.forecast(levels(), unit="u99"), "no unit 'u99'"),
        (lambda: levels().states(times=[1.0]), "Name one with unit="),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(jd.InputError, match=words):
        attempt()
