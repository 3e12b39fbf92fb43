import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sources import reference
from support import cir_law, columns, model_from, reference_model, slow_after

import jaxdens as jd
from jaxdens._models.base import OnHost
from jaxdens._numerics.chebyshev import chebyshev_rule
from jaxdens._transitions.table import interpolated_terms

pytestmark = pytest.mark.usefixtures("x64")
CASES = reference("densities")
CIR = jd.CIR(0.145, 0.0732, 0.06521)


@pytest.mark.parametrize("case", slow_after(3, CASES), ids=lambda case: case["name"])
def test_reference_points(case):
    model = reference_model(case)
    x, x0, dt, expected, c = columns(case["points"], "x", "x0", "dt", "log_density", "C")
    orders = jax.jit(lambda *a: jnp.stack([jd.log_density(model, *a, jd.Expansion(k)) for k in range(5)], axis=1))
    assert_allclose(orders(x, x0, dt), expected, rtol=0, atol=1e-9)
    single = jd.log_density(model, *(a.astype(np.float32) for a in (x, x0, dt)))
    assert single.dtype == np.float32
    assert_allclose(single, expected[:, 4], rtol=0, atol=1e-3)
    assert_allclose(jd.coefficients(model, x, x0, 4), c, rtol=1e-5, atol=1e-8)


# X = g(Y) has the same coefficients as Y, and its density differs by g′ alone.
MAPS = {
    "tiny": (lambda y: 1e-6 * y, lambda x: 1e6 * x, jd.POSITIVE),
    "huge": (lambda y: 1e6 * y, lambda x: 1e-6 * x, jd.POSITIVE),
    "negative": (lambda y: -y, lambda x: -x, jd.Interval(-np.inf, 0)),
    "atan": (
        lambda y: jnp.arctan(jnp.log(20 * y)),
        lambda x: jnp.exp(jnp.tan(x)) / 20,
        jd.Interval(-np.pi / 2, np.pi / 2),
    ),
    "tanh": (lambda y: jnp.tanh(5 * y), lambda x: jnp.arctanh(x) / 5, jd.Interval(0, 1)),
    "shifted log": (lambda y: jnp.log(y) - 50, lambda x: jnp.exp(x + 50), jd.REAL),
}


@pytest.mark.parametrize("name", MAPS)
def test_transformed_models(name):
    (g, inverse, domain), case = MAPS[name], next(c for c in CASES if c["name"] == "CKLS")
    base, slope = reference_model(case), jax.grad(g)
    ito = lambda y: slope(y) * base.drift(y) + jax.grad(slope)(y) * base.diffusion(y) ** 2 / 2
    model = model_from(
        lambda x: ito(inverse(x)), lambda x: jnp.abs(slope(inverse(x))) * base.diffusion(inverse(x)), domain
    )
    y, y0, dt, expected = columns(case["points"], "x", "x0", "dt", "log_density")
    assert_allclose(
        jd.log_density(model, g(y), g(y0), dt) + np.log(np.abs(jax.vmap(slope)(y))), expected[:, 4], atol=1e-9, rtol=0
    )


@pytest.mark.slow
def test_derivatives_at_a_tie_are_those_of_the_exact_density():
    at = (CIR, 0.06, 0.06, 1 / 52)
    ours, exact = (
        jax.tree.leaves(jax.grad(jd.log_density, (0, 1, 2, 3))(*at, m)) for m in (jd.Expansion(), jd.Exact())
    )
    assert_allclose(ours, exact, rtol=1e-7)
    curvature = [jax.hessian(jd.log_density, 1)(*at, method) for method in (jd.Expansion(), jd.Exact())]
    assert_allclose(*curvature, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["log", "density"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_error_falls_with_the_next_power_of_dt(order, form):
    model, dt = jd.CIR(1.0, 0.07, 0.15), np.array([0.04, 0.02])
    error = np.abs(
        jd.log_density(model, 0.052, 0.05, dt, jd.Expansion(order, form)) - cir_law(model, 0.05, dt).logpdf(0.052)
    )
    assert np.log2(error[0] / error[1]) == pytest.approx(order + 1, abs=0.2)


def test_orders_six_and_eight():
    x0 = np.linspace(0.02, 0.18, 9)[:, None]
    law = cir_law(CIR, x0, 1 / 12)
    x = law.mean() + law.std() * np.linspace(-4, 4, 17)
    six, eight = (
        np.abs(np.exp(jd.log_density(CIR, x, x0, 1 / 12, jd.Expansion(k))) - law.pdf(x)).max() for k in (6, 8)
    )
    assert eight <= six < 1e-10


def test_high_coefficients_of_ornstein_uhlenbeck():
    """At x = x0 = 0, log p has the series of −½ log((1 − e^(−2Δ))/2Δ), whose Cₖ are −2^(k−1) Bₖ/k."""
    expected = [1 / 2, -1 / 6, 0, 1 / 15, 0, -8 / 63, 0, 8 / 15]
    assert_allclose(jd.coefficients(jd.Vasicek(1, 0, 1), 0.0, 0.0, 8), expected, atol=1e-5)


def test_long_inputs_take_more_nodes_where_they_need_them():
    case = next(c for c in CASES if c["name"] == "GEN4")
    for_each = [np.repeat(a, 700, axis=0) for a in columns(case["points"], "x", "x0", "dt", "log_density")]
    assert_allclose(jd.log_density(reference_model(case), *for_each[:3]), for_each[3][:, 4], rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_table_that_claims_accuracy_has_it(case):
    model, accepted = reference_model(case), 0
    for x, x0, dt, expected in zip(*columns(case["points"], "x", "x0", "dt", "log_density")):
        pairs = np.array([[x, x0 + float(model.diffusion(x0)) * dt**0.5 / 4], [x0, x0], [dt, dt]])
        terms, error = interpolated_terms(OnHost(model), *pairs)
        if error < 1e-10:
            accepted += 1
            assert_allclose(np.cumsum(terms[:, 0])[1:], expected, rtol=0, atol=1e-9)
    assert accepted


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_very_long_inputs_are_read_from_a_table_only_where_it_is_accurate(dtype, tolerance):
    """The second half spans too many decades for one table."""
    random, size = np.random.default_rng(0), 8192
    x0 = np.r_[random.uniform(0.04, 0.09, size), 10 ** random.uniform(-2.5, 0.5, size)]
    x = x0 + 0.06521 * np.sqrt(x0 / 252) * random.normal(size=2 * size)
    x, x0, dt = (a.astype(dtype) for a in (x, x0, random.uniform(0.5, 1, 2 * size) / 252))
    assert interpolated_terms(OnHost(CIR), *(a[:size].astype(float) for a in (x, x0, dt)))[1] < 1e-10
    found, expected = jd.log_density(CIR, x, x0, dt), cir_law(CIR, x0.astype(float), dt.astype(float)).logpdf(x)
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_very_long_inputs_broadcast_and_keep_their_order_under_shard_map():
    x = np.linspace(0.068, 0.072, 3 * 3001).reshape(3, -1)
    x[0, 1], x[-1, -2] = -1, np.nan
    x0 = np.array([[0.069], [0.07], [0.071]])
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "rows"), jax.sharding.PartitionSpec("rows")
    spread = jax.shard_map(lambda *pair: jd.log_density(CIR, *pair, 1 / 252), mesh=mesh, in_specs=rows, out_specs=rows)
    assert_allclose(jax.jit(spread)(x, x0), cir_law(CIR, x0, 1 / 252).logpdf(x), rtol=0, atol=1e-9)


@pytest.mark.parametrize("first", [True, False])
def test_no_constant_keeps_the_width_in_which_it_was_first_traced(first):
    nodes, kept = lambda: chebyshev_rule(5 + first).nodes, []
    for double in (first, not first):
        with jax.enable_x64(double):
            kept.append(jax.jit(lambda: jnp.asarray(nodes())))
            assert kept[-1]().dtype == (np.float64 if double else np.float32)


@given(st.floats(0.01, 0.3), st.floats(-0.3, 0.3), st.floats(1e-5, 0.1))
def test_detailed_balance(x0, move, dt):
    """The stationary gamma density times the transition density is symmetric, at every order."""
    x, shape, rate = x0 * np.exp(move), 2 * 0.145 * 0.0732 / 0.06521**2, 2 * 0.145 / 0.06521**2
    ratio = jd.log_density(CIR, x, x0, dt) - jd.log_density(CIR, x0, x, dt)
    assert ratio == pytest.approx((shape - 1) * move - rate * (x - x0), abs=1e-8)


def test_outside_the_domain():
    x = np.array([-0.01, 0.0, 0.05, np.nan])
    assert_allclose(
        jd.log_density(CIR, x, 0.05, 0.01), [-np.inf, -np.inf, cir_law(CIR, 0.05, 0.01).logpdf(0.05), np.nan]
    )
    assert np.isnan(jd.log_density(jd.CIR(0.1, 0.05, -0.1), x, 0.05, 0.01)[2])
    with pytest.raises(jd.DataError, match="position 1"):
        jd.log_density(CIR, 0.05, 0.05, np.array([0.1, 0.0]))
    with pytest.raises(jd.ModelError, match="is a class"):
        jd.log_density(jd.CIR, 0.05, 0.05, 0.1)


def test_likelihood_with_uneven_steps_and_gaps():
    x, dt = np.array([0.05, 0.052, 0.049, 0.055]), np.array([0.01, 0.03, 0.02])
    assert jd.log_likelihood(CIR, x, dt) == pytest.approx(cir_law(CIR, x[:-1], dt).logpdf(x[1:]).sum(), abs=1e-9)
    spanned = cir_law(CIR, np.array([0.05, 0.049]), np.array([0.02, 0.01])).logpdf([0.049, 0.055]).sum()
    assert jd.log_likelihood(CIR, [0.05, np.nan, 0.049, 0.055], 0.01) == pytest.approx(spanned, abs=1e-9)
