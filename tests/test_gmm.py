import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sources import reference, series
from support import RATES, ou_mle, ou_path

import jaxdens as jd
from jaxdens import gmm

PATH = ou_path(1000)


@pytest.mark.parametrize("family", [jd.CIR, jd.Vasicek])
def test_exact_moments_against_the_reference(family):
    expected = reference("nonparametric")["table3"][f"gmm_{family.__name__.lower()}"]["variants"]["two_step_identity"]
    result = gmm.fit(family, *series("eurodollar"), moments="exact", weighting="two-step", centered=False)
    kappa, alpha, sigma = result.params
    assert_allclose([alpha, kappa, sigma**2, result.j_statistic], [*expected["recomputed"], expected["J"]], rtol=1e-4)
    assert_allclose((result.params / result.std_errors)[["alpha", "kappa"]], expected["t"][:2], rtol=1e-3)


def test_restrictions_on_the_nonlinear_drift():
    expected, data = reference("conditional"), (series("eurodollar")[0], reference("conditional")["conventions"]["dt"])
    full, linear = gmm.fit(jd.CHLS, *data), gmm.fit(jd.CHLS, *data, fixed={"alpha2": 0, "alpha3": 0})
    assert_allclose(full.params, expected["table2"]["unconditioned"]["recomputed"], rtol=1e-4)
    assert_allclose(full.std_errors, expected["table2"]["unconditioned"]["se"], rtol=1e-3)
    for test in (linear.j_test, gmm.difference_test(linear, full)):
        assert (test.statistic, test.df) == (pytest.approx(expected["table3"]["unconditioned"]["J"], abs=1e-5), 2)


@pytest.mark.slow
def test_higher_orders_approach_the_exact_estimate():
    instruments = lambda x: jnp.array([1, x]), lambda x: 1.0
    misses = [
        np.abs(gmm.fit(jd.Vasicek, PATH, 0.1, moment_order=k, instruments=instruments).params - ou_mle(PATH, 0.1)).max()
        for k in (1, 2, 4)
    ]
    assert misses[0] > 0.03 > misses[1] > 1e-4 > misses[2]


def test_own_moments_give_whites_errors():
    def conditions(model, x, x0, dt):
        return (x - x0 - model.drift(x0) * dt) * jnp.array([1, x0])

    result = gmm.fit(jd.from_formulas("a + b*x", "1"), PATH, 0.1, moments=conditions, centered=False)
    design = 0.1 * np.c_[np.ones(1000), PATH[:-1]]
    inverse = np.linalg.pinv(design)
    errors = np.diff(PATH) - design @ inverse @ np.diff(PATH)
    assert_allclose(result.params, inverse @ np.diff(PATH), atol=1e-5)
    assert_allclose(result.std_errors, np.sqrt(inverse**2 @ errors**2), rtol=1e-5)


def test_batch_equals_single():
    with pytest.warns(jd.ConvergenceWarning, match="1 of 3"):
        batch = gmm.fit_many(jd.CKLS, [RATES, RATES[:300], -RATES])
    for k, data in enumerate((RATES, RATES[:300])):
        single = gmm.fit(jd.CKLS, data)
        assert ((batch.params.loc[k] - single.params) / single.std_errors).abs().max() < 1e-3
        assert_allclose(batch.std_errors.loc[k], single.std_errors, rtol=1e-3)


@pytest.mark.slow
def test_a_second_root_is_reported():
    rates, row = series("eurodollar")[0], reference("conditional")["table2"]["60"]
    within = rates.min() - 0.12 * np.ptp(rates), rates.max() + 0.12 * np.ptp(rates)
    with pytest.warns(jd.ConvergenceWarning, match="solutions"):
        result = gmm.fit(jd.CHLS, rates, reference("conditional")["conventions"]["dt"], within)
    for root in (row["recomputed"], row["second_root"]["estimate"]):
        assert ((result.roots.iloc[:, :6] - root) / row["published_se"]).abs().max(axis=1).min() < 0.02
    assert len(jd.plot.drifts({"_$a": result, "b": result}).get_legend().get_texts()) == 2


def test_bad_requests():
    with pytest.raises(jd.InputError, match="Add instruments"):
        gmm.fit(jd.CKLS, RATES, instruments=lambda x: 1.0)
    with pytest.raises(jd.DataError, match="first is 0.0292 at 1963-01-01"):
        gmm.fit(jd.CKLS, RATES, within=(0.03, 0.3))
    with pytest.raises(jd.ModelError, match="Vasicek and CIR"):
        gmm.fit(jd.CKLS, RATES, moments="exact")
