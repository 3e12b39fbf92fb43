"""One hidden coordinate, seen through readings of any law."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from readings import Nile, Polio, on_a_mesh, reverting_on
from scipy import special, stats
from sources import reference, series
from support import Reverting, ou_path, slow_after
from test_reading_laws import OwnPoisson, seen_as

import jaxdens as jd
from jaxdens._cli.main import main

slow = pytest.mark.slow
TRUTH, DT, MESH = (0.8, 1.0, 0.9), 0.5, np.linspace(-6, 8, 1401)
PATH, RANDOM = ou_path(119, *TRUTH, dt=DT), np.random.default_rng(0)
CASES = RANDOM.poisson(np.exp(PATH)) * np.where(np.arange(120) % 17 == 9, np.nan, 1)
Counted = seen_as(lambda x: jd.Poisson(jnp.exp(x)))


def by_mesh(seen, values=TRUTH, dt=DT):
    return on_a_mesh(*reverting_on(MESH, *values, dt), np.where(np.isnan(seen), 1, seen))


def of_counts(counts, values=TRUTH, dt=DT):
    return by_mesh(stats.poisson.pmf(counts[:, None], np.exp(MESH)), values, dt)


@functools.cache
def counted():
    return jd.fit(Counted, pd.Series(CASES, pd.Index(range(1871, 1991), name="year")), DT)


def require_reference(result, case, tolerance):
    errors = pd.Series(case["se_hessian"])
    assert result.converged and abs(result.log_likelihood - case["log_likelihood"]) < tolerance
    assert ((result.params - pd.Series(case["params"])) / errors).abs().max() < 0.05
    assert (result.std_errors / errors - 1).abs().max() < 0.05


@slow
@pytest.mark.parametrize(("name", "family"), [("polio", Polio), ("nile", Nile)])
def test_the_reference_fits(name, family):
    require_reference(jd.fit(family, *series(name), t0=1), reference("readings")[f"{name}_fit"], 0.02)


def test_a_fit_to_counts_is_the_optimum_of_an_independent_filter():
    result = counted()
    total, theta = lambda theta: of_counts(CASES, theta)[0], result.params.to_numpy()
    assert result.converged and result.log_likelihood == pytest.approx(total(theta), abs=1e-5)
    for axis in np.linalg.cholesky(result.covariance).T / 20:  # in these the Hessian is minus the identity
        above, below = (total(theta + side * axis) - result.log_likelihood for side in (1, -1))
        assert abs(above - below) * 10 < 0.005 and (above + below) * 400 == pytest.approx(-1, abs=0.02)


def test_states_have_the_datas_labels_and_can_be_asked_for_between_them():
    result, halved = counted(), np.insert(CASES, range(1, 120), np.nan)
    smoothed = of_counts(halved, result.params, DT / 2)[2]
    mean, table = smoothed @ MESH, result.states(times=[1900.5, 1871, 1989.5])
    assert_allclose(table["smoothed", "mean"], mean[[59, 0, 237]], atol=1e-4)
    assert_allclose(table["smoothed", "std"], np.sqrt(smoothed @ MESH**2 - mean**2)[[59, 0, 237]], atol=1e-4)
    assert table.index.tolist() == [1900.5, 1871, 1989.5]
    pd.testing.assert_index_equal(result.states().index, pd.Index(range(1871, 1991), name="year"))
    for times, message in (([1991], "1991 does not.*forecast"), (["soon"], "must be dates"), ([], "must")):
        with pytest.raises(jd.InputError, match=message):
            result.states(times=times)


def test_a_residual_of_a_count_lies_evenly_within_its_atom():
    result, seen = counted(), np.isfinite(CASES[1:])
    ahead = of_counts(CASES, result.params)[1]
    low, high = (np.sum(ahead * stats.poisson.cdf(CASES[:, None] - k, np.exp(MESH)), axis=1)[1:] for k in (1, 0))
    places = ((jd.residuals(result)["uniform"].to_numpy() - low) / (high - low))[seen]
    assert places.min() > -0.01 and places.max() < 1.01 and stats.kstest(places, "uniform").pvalue > 0.01
    assert jd.specification_test(result).p_value > 0.01


def test_a_forecast_of_counts_is_in_counts():
    result = counted()
    ahead = of_counts(np.r_[CASES, np.nan, np.nan], result.params)[1][-2:]
    below = ahead @ stats.poisson.cdf(np.arange(60), np.exp(MESH)[:, None])
    right = np.sum(below[..., None] < [0.5, 0.1, 0.9], axis=1)
    assert_allclose(jd.forecast(result, 2, 0.8), right)


def test_simulated_counts_have_their_moments():
    drawn = jd.simulate(Counted(*TRUTH), None, DT, 1, 0, 40_000).observations
    mean = np.exp(1 + (variance := 0.81 / 1.6) / 2)
    assert (drawn % 1 == 0).all() and drawn.mean() == pytest.approx(mean, rel=0.02)
    assert drawn.var() == pytest.approx(mean + mean**2 * np.expm1(variance), rel=0.08)


def test_a_fit_to_counts_is_saved_with_its_law_and_its_labels(tmp_path):
    counted().save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit.json").states(), counted().states())
    alike = seen_as(lambda x: jd.Normal(jnp.exp(x), jnp.sqrt(jnp.exp(x) + 1 / 12)))  # in its name, mean and scale
    assert type(jd.load(tmp_path / "fit.json", alike).model) is Counted


def outliers():
    values = PATH + 0.05 * RANDOM.standard_t(2, 120)
    values[[0, 40, 41, 80]] += 4, 30, -200, 3
    values[70:80] = np.nan
    return values


def of_columns(x):
    return [
        jd.Binomial(12, jax.nn.sigmoid(x - 1)),
        (2 * x, 0.7),
        jd.NegativeBinomial(jnp.exp(x) * jnp.array([1, 3]), 4),
    ]


def columns():
    means = np.exp(PATH)[:, None] * [1, 3]
    values = np.c_[
        RANDOM.binomial(12, special.expit(PATH - 1)),
        RANDOM.normal(2 * PATH, 0.7),
        RANDOM.negative_binomial(4, 4 / (4 + means)),
    ]
    return np.where(RANDOM.random(values.shape) < 0.2, np.nan, values)


def in_columns(y, x=MESH):
    laws = stats.binom(12, special.expit(x - 1)).pmf, stats.norm(2 * x, 0.7).pdf
    laws += tuple(stats.nbinom(4, 4 / (4 + k * np.exp(x))).pmf for k in (1, 3))
    return np.array([np.where(np.isnan(y[:, [c]]), 1, law(y[:, [c]])) for c, law in enumerate(laws)])


poisson = lambda y: stats.poisson.pmf(y[:, None], np.exp(MESH))
KINDS = {
    "columns": (of_columns, columns(), lambda y: in_columns(y).prod(axis=0)),
    "numpyro": (
        lambda x: dist.Gamma(3.0, 3 * jnp.exp(-x)),
        RANDOM.gamma(3, np.exp(PATH) / 3) + 0 * CASES,
        lambda y: stats.gamma(3, scale=np.exp(MESH) / 3).pdf(y[:, None]),
    ),
    "outliers": (lambda x: jd.StudentT(2, x, 0.05), outliers(), lambda y: stats.t(2, MESH, 0.05).pdf(y[:, None])),
    "only log_prob": (lambda x: OwnPoisson(jnp.exp(x)), CASES, poisson),
    "censored": (
        lambda x: jd.CensoredNormal(x, 0.1, lower=0.8),
        np.maximum(RANDOM.normal(PATH, 0.1), 0.8),
        lambda y: np.where(y[:, None] <= 0.8, stats.norm(MESH, 0.1).cdf(0.8), stats.norm(MESH, 0.1).pdf(y[:, None])),
    ),
    "large counts": (
        lambda x: jd.Poisson(300 * jnp.exp(x)),
        RANDOM.poisson(300 * np.exp(PATH)) + 0 * CASES,
        lambda y: stats.poisson.pmf(y[:, None], 300 * np.exp(MESH)),
    ),
    "two modes": (
        lambda x: jd.Poisson(8 * (x - 0.9) ** 2 + 0.1),
        RANDOM.poisson(8 * (PATH - 0.9) ** 2 + 0.1) * 1.0,
        lambda y: stats.poisson.pmf(y[:, None], 8 * (MESH - 0.9) ** 2 + 0.1),
    ),
    "joint": (
        lambda x: dist.Multinomial(6, logits=jnp.array([0, x, 1 - x])),
        RANDOM.multinomial(6, special.softmax(np.c_[0 * PATH, PATH, 1 - PATH], axis=1)) * 1.0,
        lambda y: stats.multinomial.pmf(y[:, None], 6, special.softmax(np.c_[0 * MESH, MESH, 1 - MESH], axis=1)),
    ),
}


@pytest.mark.parametrize("kind", slow_after(2, KINDS))
def test_a_grid_takes_any_law_in_float32(kind):
    law, values, density = KINDS[kind]
    found = jd.log_likelihood(seen_as(law)(*TRUTH), values, DT)
    assert found.dtype == np.float32 and found == pytest.approx(by_mesh(density(values))[0], abs=5e-3)


@slow
def test_a_gradient_passes_missing_values_of_a_law_that_is_not_ours(x64):
    law, values, density = KINDS["numpyro"]
    score = jax.jit(jax.grad(lambda theta: jd.log_likelihood(seen_as(law)(*theta), values, DT)))(jnp.array(TRUTH))
    right = [
        (by_mesh(density(values), TRUTH + h)[0] - by_mesh(density(values), TRUTH - h)[0]) * 5e3 for h in np.eye(3) / 1e4
    ]
    assert_allclose(score, right, atol=2e-3)


@slow
def test_residuals_of_mixed_columns_take_the_normal_one_first():
    y = KINDS["columns"][1]
    result = jd.fit(seen_as(of_columns)(*TRUTH), y, DT, fixed=dict(zip(("kappa", "alpha", "sigma"), TRUTH)))
    each, found = in_columns(y), jd.residuals(result)["uniform"].to_numpy()
    ahead = by_mesh(each.prod(axis=0))[1]
    assert_allclose(found[:, 1], np.sum(ahead * stats.norm(2 * MESH, 0.7).cdf(y[:, [1]]), axis=1)[1:], atol=1e-3)
    given, last = ahead * each[:3].prod(axis=0), stats.nbinom(4, 4 / (4 + 3 * np.exp(MESH)))
    low, high = (np.average(last.cdf(y[:, [3]] - k), 1, given)[1:] for k in (1, 0))
    assert not ((found[:, 3] < low - 5e-3) | (found[:, 3] > high + 5e-3)).any() and np.isfinite(found[:, 3]).sum() > 80


@slow
def test_laplace_owns_up_to_its_error_on_counts():
    held = jd.fit(Counted(*TRUTH), CASES, DT, jd.Laplace(), dict(zip(("kappa", "alpha", "sigma"), TRUTH)))
    assert 1 < held.truncation_error / abs(held.log_likelihood - of_counts(CASES)[0]) < 5
    smoothed = of_counts(CASES)[2] @ MESH
    assert_allclose(held.states()["smoothed", "mean"], smoothed, atol=0.1)
    assert jd.residuals(held)["normal"].std() == pytest.approx(1, abs=0.15)


@slow
def test_mle_the_bootstrap_numpyro_and_the_report_follow(tmp_path):
    result = counted()
    found = jd.mle(Counted(*TRUTH), CASES, DT)
    assert (
        found.converged
        and abs((np.array(jax.tree.leaves(found.model)) - result.params) / result.std_errors).max() < 0.01
    )
    assert jd.bootstrap(result, 24).std_errors["alpha"] == pytest.approx(result.std_errors["alpha"], rel=0.4)
    law = jd.numpyro.Observations(Counted(*TRUTH), DT, len(CASES))
    total = numpyro.infer.util.log_density(lambda: numpyro.sample("y", law, obs=CASES), (), {}, {})[0]
    assert total == pytest.approx(of_counts(CASES)[0], abs=2e-3) and (law.sample(jax.random.key(0)) % 1 == 0).all()
    jd.plot.report(result, tmp_path / "report.html")
    assert "Specification test" in (tmp_path / "report.html").read_text(encoding="utf-8")


@slow
def test_the_command_line_takes_a_law(tmp_path, capsys):
    exposure = 1 + np.arange(120) % 3
    counts = np.random.default_rng(1).poisson(exposure * np.exp(PATH))
    pd.DataFrame({"cases": counts, "exposure": exposure}).to_csv(tmp_path / "cases.csv", index=False)
    line = ["fit", str(tmp_path / "cases.csv"), "--column", "cases", "--covariate", "exposure", "--dt", "0.5", "--json"]
    line += ["--drift", "kappa*(alpha-x)", "--diffusion", "sigma", "--observe", "poisson(z*exp(x))", "--time", "none"]
    assert main([*line, "--save", str(tmp_path / "fit.json"), "--states", str(tmp_path / "states.csv")]) == 0
    found = json.loads(capsys.readouterr().out)
    total, _, smoothed = by_mesh(
        stats.poisson.pmf(counts[:, None], exposure[:, None] * np.exp(MESH)), found["params"].values()
    )
    assert found["log_likelihood"] == pytest.approx(total, abs=1e-4)
    assert_allclose(pd.read_csv(tmp_path / "states.csv")["smoothed_mean"], smoothed @ MESH, atol=1e-4)
    assert_allclose(jd.load(tmp_path / "fit.json").states()["smoothed", "mean"], smoothed @ MESH, atol=1e-4)


def test_formulas_name_the_coordinates_and_give_the_first_law():
    options = dict(state=["level", "slope"], observe=["normal(level, noise)"], initial=([0, 0], [4, "v"]))
    family = jd.from_formulas(["slope", "-slope"], ["1", "1"], **options)
    result = jd.fit(family, PATH[:, None], DT, fixed={"noise": 0.5, "v": 9})
    first = result.states()["filtered", "std"].iloc[0]
    assert first.to_dict() == pytest.approx({"level": (1 / 4 + 4) ** -0.5, "slope": 3})


def test_a_fit_with_normal_noise_points_heavy_tails_to_student():
    path, random = ou_path(500, *TRUTH, dt=DT), np.random.default_rng(3)
    heavy, light = (
        jd.fit(jd.with_noise(Reverting), path + 0.5 * noise, DT)
        for noise in (random.standard_t(3, 501), random.normal(size=501))
    )
    assert "heavy tails" in heavy.summary() and "StudentT" in heavy.summary() and "StudentT" not in light.summary()


@slow
def test_a_law_that_ends_among_the_likely_states_is_warned_of():
    with pytest.warns(jd.AccuracyWarning, match="law of a reading is not valid"):
        jd.log_likelihood(seen_as(jd.Poisson)(*TRUTH), np.arange(40.0) % 3, DT, jd.GridFilter(32))


@slow
def test_poissons_law_is_on_the_boundary_of_the_negative_binomial():
    class Scattered(Reverting):
        concentration: float = jd.param(lower=0)

        def observe(self, x):
            return jd.NegativeBinomial(jnp.exp(x), self.concentration)

    counts = np.random.default_rng(2).negative_binomial(3, 3 / (3 + np.exp(PATH + 1))) * 1.0
    assert jd.compare([Counted, Scattered], counts, DT).tests["boundary"].tolist() == [True]
