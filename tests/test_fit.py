import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sources import method_named, reference, series
from support import RATES, assert_same_fit, compilations, fitted, ou_mle, ou_path

import jaxdens as jd
from jaxdens._models.catalogue import CATALOGUE

ROWS = [
    pytest.param(
        row, id=f"{row['data']}-{row['model']}-{row['method']}", marks=[pytest.mark.slow] * ("density" in row["method"])
    )
    for row in reference("fits")
]


@pytest.mark.parametrize("row", ROWS)
def test_reference_fits(row):
    result = jd.fit(getattr(jd, row["model"]), *series(row["data"]), method_named(row["method"]), row["fixed"])
    names = list(row["se_hessian"])
    assert result.converged
    assert result.log_likelihood == pytest.approx(row["log_likelihood"], abs=1e-4)
    assert ((result.params - pd.Series(row["params"])) / pd.Series(row["se_hessian"]))[names].abs().max() < 0.01
    for kind in ("hessian", "opg", "sandwich"):
        assert result.with_covariance(kind).std_errors[names].to_dict() == pytest.approx(row[f"se_{kind}"], rel=0.01)


@pytest.mark.parametrize("scale", [100, 1e-6, 1e6])
def test_units_change_nothing(scale):
    plain, scaled = fitted(jd.CKLS), jd.fit(jd.CKLS, RATES * scale)
    restored = scaled.params / [1, scale, scale ** (1 - scaled.params["rho"]), 1]
    assert scaled.converged and ((restored - plain.params) / plain.std_errors).abs().max() < 0.01
    assert scaled.log_likelihood + 431 * np.log(scale) == pytest.approx(plain.log_likelihood, abs=1e-5)


@pytest.mark.parametrize(
    "row", [r for r in reference("fits") if r["method"] == "log4"], ids=lambda r: r["data"] + r["model"]
)
def test_reference_fits_in_percent(row):
    values, dt = series(row["data"])
    result = jd.fit(getattr(jd, row["model"]), 100 * values, dt, fixed=row["fixed"])
    assert result.log_likelihood + result.n_transitions * np.log(100) == pytest.approx(row["log_likelihood"], abs=1e-4)


def test_scattered_starts_all_reach_the_optimum():
    best = fitted(jd.CKLS)
    for factors in 5 ** np.random.default_rng(0).uniform(-1, 1, (50, 4)):
        assert_same_fit(jd.fit(jd.CKLS(*(best.params * factors)), RATES), best)


@pytest.mark.parametrize(("alpha", "sigma"), [(0, 1), (-3e5, 20), (2e-7, 1e-8)])
def test_vasicek_is_a_regression_at_any_scale(alpha, sigma):
    path = ou_path(400, 1.0, alpha, sigma, dt=0.05)
    result = jd.fit(jd.Vasicek, path, 0.05)
    expected = ou_mle((path - alpha) / sigma, 0.05) * [1, sigma, sigma] + [0, alpha, 0]
    assert result.converged and ((result.params - expected) / result.std_errors).abs().max() < 1e-3


TRUTHS = dict(
    Vasicek=(1, -2, 0.5),
    CIR=(1, 0.06, 0.1),
    InverseFeller=(1, 15, 0.8),
    CKLS=(1, 0.06, 0.5, 1.2),
    Merton=(0.3, 2),
    Dothan=(0.2,),
    NonlinearDrift=(0.002, -0.03, 0.7, -8, 0.5, 1.2),
    CIR1980=(0.3,),
    Courtadon=(1, 40, 0.3),
    BrennanSchwartz=(1, -3, 0.3),
    DuffieKan=(1, 0.1, 2e-4, 0.01),
    MarshRosenfeld=(0.1, -1, 0.1, 1.2),
    Constantinides=(0.05, 0.2, -8, 0.01, 0.2),
    GBM=(0.05, 0.2),
    CEV=(0.05, 0.4, 0.7),
    GeneralizedCEV=(0.05, 0.1, 0.2, 1.0),
    AFF=(0.1, -2, 2e-4, 0.02),
    CEV1=(0.01, 0.3, 1.1),
    CEV2=(0.1, -2, 1, 1.2),
    CEV4=(0.02, 1, -20, 0.001, 1, 1.2),
    GEN1=(0.02, 1e-4, 0.002, 0.1, 2.5),
    GEN2=(0.1, -1, 1e-4, 0.005, 2, 2.8),
    CHLS=(0.02, 1, -20, 0.001, 1, 1.2),
    GEN4=(0.02, 1, -10, 0.001, 1e-4, 0.005, 2, 2.8),
    DoubleWell=(1, 1, 0.7),
    Jacobi=(2, 0.3, 0.4),
    Pearson=(1, 0.5, 0.1, 0.1, 0.5),
    Logistic=(1.5, 3e4, 0.2),
    Gompertz=(0.8, 500, 0.2),
    Hyperbolic=(2, 1),
    RadialOrnsteinUhlenbeck=(2, 1, 0.7),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdens.IdentificationWarning")
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_automatic_start_does_as_well_as_the_truth(name, x64):
    truth = CATALOGUE[name](*TRUTHS[name])
    x0 = {"Courtadon": 40.0, "Logistic": 3e4, "Gompertz": 500.0, "RadialOrnsteinUhlenbeck": 1.0, "CEV": 10.0}.get(
        name, 0.1
    )
    path = np.asarray(jd.simulate(truth, x0, 0.02, 2000, key=3))
    result, informed = jd.fit(CATALOGUE[name], path, 0.02), jd.fit(truth, path, 0.02)
    assert result.converged and result.log_likelihood > informed.log_likelihood - 1e-4
    assert 0 < 2 * (result.log_likelihood - jd.log_likelihood(truth, path, 0.02)) < 25


def test_a_users_own_model_and_kinds_of_input():
    class Own(jd.Diffusion):
        speed: float
        level: float
        noise: float = jd.param(lower=0, upper=100)

        def drift(self, x):
            return self.speed * (self.level - x)

        def diffusion(self, x):
            return self.noise

    counts = np.rint(ou_path(300, 1.0, 50, 10, dt=0.05)).astype(int)
    for data in (counts, counts.tolist(), jnp.asarray(counts), pd.Series(counts, dtype="Int64"), pd.DataFrame(counts)):
        assert_allclose(jd.fit(Own, data, 0.05).params, ou_mle(counts, 0.05), rtol=1e-4)
    assert not jax.config.jax_enable_x64


def test_array_parameters():
    class Polynomial(jd.Diffusion):
        weights: jax.Array
        sigma: float = jd.param(lower=0)

        def drift(self, x):
            return jnp.polyval(self.weights, x)

        def diffusion(self, x):
            return self.sigma

    path = ou_path(300, dt=0.05)
    kappa, alpha, sigma = ou_mle(path, 0.05)
    result = jd.fit(Polynomial(jnp.zeros(3), 2.0), path, 0.05, fixed={"weights[0]": 0})
    assert_allclose(result.params[["weights[1]", "weights[2]", "sigma"]], [-kappa, kappa * alpha, sigma], rtol=1e-3)
    with pytest.raises(jd.ModelError, match="Pass an instance"):
        jd.fit(Polynomial, path, 0.05)


def test_later_fits_compile_nothing():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
        assert seen
        fitted(jd.CKLS)
        seen.clear()
        for start in (0, 17, 100):
            jd.fit(jd.CKLS, RATES[start:], fixed={"rho": 1.5} if start == 17 else None)
    assert seen == []


@pytest.mark.parametrize(
    ("data", "dt", "message"),
    [
        ([0.05], 0.1, "too short"),
        ([0.05, 0.06, 0.04], 0.1, "too short"),
        ([0.05] * 20, 0.1, "constant"),
        ([0.05, 0.06, np.inf, 0.04, 0.05, 0.07], 0.1, "position 2 is infinite"),
        ([0.05, np.nan, 0.06, -0.01, 0.05, 0.07], 0.1, "-0.01 at position 3.*Vasicek"),
        ([0.0, 0.06, 0.01, 0.05, 0.07], 0.1, "0 at position 0"),
        ([0.05, 0.06, "x", 0.05], 0.1, "position 2"),
        (np.ones((5, 5)), 0.1, "fit_many"),
        (RATES.to_numpy(), 0, "dt must be positive"),
        (RATES.to_numpy(), np.r_[np.ones(430), -1], "position 430"),
        (RATES.to_numpy(), np.ones(432), "one number or 431"),
        (RATES.to_numpy(), None, "dt is needed"),
    ],
)
def test_bad_data(data, dt, message):
    with pytest.raises(jd.DataError, match=message):
        jd.fit(jd.CIR, data, dt)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"beta": 1}}, "kappa, alpha"),
        ({"fixed": {"sigma": -1}}, "bounds"),
        ({"covariance": "x"}, "opg"),
        ({"method": "euler"}, "instance"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(jd.CIR, RATES, **options)


def test_treasury_bills_have_zeros():
    values, dt = series("tbill")
    with pytest.raises(jd.DataError, match="at 2008-12-10.*Vasicek"):
        jd.fit(jd.CIR, values, dt)
    assert_allclose(jd.fit(jd.Vasicek, values, dt).params, ou_mle(values.dropna().to_numpy(), dt), rtol=1e-3)


def test_a_parameter_on_its_bound():
    class Capped(jd.Vasicek):
        sigma: float = jd.param(lower=0, upper=0.02)

    with pytest.warns(jd.IdentificationWarning, match="On a bound: sigma"):
        result = jd.fit(Capped, RATES)
    assert (
        result.params["sigma"] == 0.02 and np.isnan(result.std_errors["sigma"]) and "on its bound" in result.summary()
    )
    assert_same_fit(result, jd.fit(jd.Vasicek, RATES, fixed={"sigma": 0.02}))


def test_the_general_model_finds_its_intercept_on_the_bound():
    with pytest.warns(jd.IdentificationWarning, match="On a bound: beta0"):
        result = jd.fit(jd.GEN4, *series("vxo"))
    assert result.converged and result.log_likelihood == pytest.approx(12099.401, abs=1e-3)


def test_parameters_that_are_not_identified():
    with pytest.warns(jd.IdentificationWarning, match="Not identified: a, b"):
        result = jd.fit(jd.from_formulas("kappa*(alpha-x)", "a*b"), RATES)
    assert not result.converged and result.std_errors[["a", "b"]].isna().all()
    assert_allclose(result.std_errors[:2], fitted(jd.Vasicek).std_errors[:2], rtol=1e-3)


def test_no_mean_reversion_is_not_convergence():
    with pytest.warns(jd.JaxdensWarning):
        assert not jd.fit(jd.Vasicek, np.exp(np.linspace(0, 3, 200)) + ou_path(199) / 20, 0.1).converged


def test_truncation_is_estimated_and_named():
    yearly = jd.datasets.fed_funds()[::12]
    with pytest.warns(jd.TruncationWarning, match=r"ending at 20\d\d-07-01.*Auto"):
        result = jd.fit(jd.CIR, yearly, method=jd.Expansion(1), fixed={"sigma": 0.06})
    assert "Warning:" in result.summary()
    mild = jd.fit(jd.CIR, RATES, method=jd.Expansion(1))
    with jax.enable_x64(True):
        pairs = (mild.model, RATES.to_numpy()[1:], RATES.to_numpy()[:-1], 1 / 12)
        true = np.abs(jd.log_density(*pairs, jd.Expansion(1)) - jd.log_density(*pairs, jd.Exact())).sum()
    assert mild.truncation_error == pytest.approx(true, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jd.Kolmogorov(), jd.Expansion(6), jd.Hermite(), jd.TaylorExpansion(degree=12), jd.ShojiOzaki()], ids=repr
)
def test_accurate_methods_give_the_exact_estimate(method):
    path = ou_path(100, dt=0.05)
    assert_allclose(jd.fit(jd.Vasicek, path, 0.05, method).params, ou_mle(path, 0.05), rtol=0.01)


@pytest.mark.parametrize("method", [jd.Kessler(), jd.Ozaki(), jd.Elerian()], ids=repr)
def test_baselines_fit(method):
    path = ou_path(500, dt=0.01)
    result = jd.fit(jd.Vasicek, path, 0.01, method)
    assert result.converged and result.params.to_numpy() == pytest.approx(ou_mle(path, 0.01), rel=0.02)


def test_summary_and_criteria():
    result = fitted(jd.CKLS)
    assert result.bic - result.aic == pytest.approx(4 * np.log(431) - 8)
    assert_allclose(result.conf_int(0.9)["upper"], result.params + 1.644854 * result.std_errors, rtol=1e-6)
    assert all(word in result.summary() for word in ("robust", "monthly", f"{result.robust_std_errors['rho']:.4g}"))


def test_a_ridge_is_no_optimum():
    """Where the lag-one slope is above 1, the likelihood rises all the way to κ = 0."""
    walks = 0.02 * np.random.default_rng(0).normal(size=(150, 300)).cumsum(axis=1)
    slopes = np.array([np.polyfit(x[:-1], x[1:], 1)[0] for x in walks])
    assert np.sum(slopes > 1.001) > 3
    for x in walks[slopes > 1.001]:
        with pytest.warns(jd.JaxdensWarning):
            assert not jd.fit(jd.Vasicek, x, 0.01).converged
    assert all(jd.fit(jd.Vasicek, x, 0.01).converged for x in walks[slopes < 0.997][:30])
