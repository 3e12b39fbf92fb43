import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sources import reference
from support import slow_after

import jaxdens as jd
from jaxdens import pricing
from jaxdens.pricing._martingale import martingale_kind

pytestmark = pytest.mark.usefixtures("x64")
VASICEK, FELLER_VIOLATED = jd.Vasicek(0.5, 0.01, 0.03), jd.CIR(0.2, 0.03, 0.3)
MATURITIES = np.array([[0.0], [0.01], [1.0], [30.0]])


def forward_law(r, t):
    """The Vasicek rate at t, under the measure whose numeraire is the bond maturing then."""
    k, a, s = 0.5, 0.01, 0.03
    mean = a + (r - a) * np.exp(-k * t) - (s / k * np.expm1(-k * t)) ** 2 / 2
    return stats.norm(mean, s * np.sqrt(-np.expm1(-2 * k * t) / (2 * k)))


@pytest.mark.parametrize("name", ["cir", "vasicek"])
def test_closed_forms_against_the_reference(name):
    bonds, options = reference("nonparametric")["table5"], reference("nonparametric")["table6"]
    p, rows = bonds[name]["parameters"], np.array(options["rows_r_expiry"])
    model = {"cir": jd.CIR, "vasicek": jd.Vasicek}[name](p["beta"], p["alpha"], p["sigma2"] ** 0.5)
    bond = lambda r, t: getattr(pricing, f"{name}_bond")(model, r, t, p["lambda"])
    assert_allclose(100 * bond(bonds["columns_r"], np.c_[bonds["rows_maturity"]]), bonds[name]["recomputed"], atol=1e-9)
    strikes = np.array(options["columns_strike_ratio"]) * bond(rows[:, :1], 5)
    calls = getattr(pricing, f"{name}_bond_option")(model, rows[:, :1], rows[:, 1:], 5, strikes, "call", p["lambda"])
    assert_allclose(100 * calls, options[name]["recomputed"], atol=1e-9)


def test_closed_forms_in_their_limits():
    assert pricing.vasicek_bond(jd.Vasicek(1e-8, 0.03, 0.01), 0.05, 10) == pytest.approx(0.61672422, abs=5e-9)
    certain = np.exp(-0.03 * 10 - 0.02 * -np.expm1(-5) / 0.5)
    assert pricing.cir_bond(jd.CIR(0.5, 0.03, 1e-9), 0.05, 10) == pytest.approx(certain, rel=1e-12)
    gamma = 2**0.5 * 0.2
    assert pricing.cir_bond(jd.CIR(1e-12, 0.03, 0.2), 0.05, 10) == pytest.approx(
        np.exp(-0.1 / gamma * np.tanh(5 * gamma))
    )


@pytest.mark.parametrize(
    ("model", "r", "name"),
    slow_after(1, [(VASICEK, [-0.05, 0.0, 0.02, 0.3], "vasicek"), (FELLER_VIOLATED, [0.0, 1e-7, 0.01, 0.3], "cir")]),
    ids=["negative", "zero"],
)
def test_solver_against_closed_forms(model, r, name):
    bond, option = getattr(pricing, f"{name}_bond"), getattr(pricing, f"{name}_bond_option")
    assert_allclose(pricing.bond(model, r, MATURITIES), bond(model, r, MATURITIES), atol=2e-6)
    terms = np.array([[0.0], [0.004], [1.0], [5.0]]), 5.0, 0.9, "put"
    assert_allclose(pricing.bond_option(model, r, *terms), option(model, r, *terms), atol=2e-6)


@pytest.mark.slow
def test_yields_and_coupons():
    bonds = np.array(pricing.vasicek_bond(VASICEK, 0.02, np.array([0.25, 0.75, 1.25])))
    assert pricing.coupon_bond(VASICEK, 0.02, 1.25, 0.06) == pytest.approx(bonds[-1] + 0.03 * bonds.sum(), abs=1e-9)
    assert_allclose(
        pricing.yield_curve(VASICEK, 0.02, [0, 0.75, 1.25]), np.r_[0.02, -np.log(bonds[1:]) / [0.75, 1.25]], atol=1e-9
    )


@pytest.mark.slow
def test_kinks_and_jumps_are_found_and_do_not_oscillate():
    r = np.linspace(0.01, 0.03, 41)
    payoff = lambda x: jnp.maximum(x - 0.02, 0) + 0.01 * (x > 0.023)
    law = forward_law(r, 0.01)
    z = (law.mean() - 0.02) / law.std()
    expected = law.std() * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) + 0.01 * law.sf(0.023)
    assert_allclose(
        pricing.price(VASICEK, r, 0.01, payoff), expected * pricing.vasicek_bond(VASICEK, r, 0.01), atol=1e-8
    )


@pytest.mark.slow
def test_caps_floors_swaps_and_monte_carlo():
    bond = lambda t: float(pricing.vasicek_bond(VASICEK, 0.02, t))
    caplet = lambda t: bond(t) * forward_law(0.02, t).expect(lambda x: x - 0.03, lb=0.03)
    cap, annuity = integrate.quad(caplet, 0, 3)[0], integrate.quad(bond, 0, 3)[0]
    swap = 1 - bond(3.0) - 0.03 * annuity
    values = [f(VASICEK, 0.02, 3.0, 0.03) for f in (pricing.cap, pricing.floor, pricing.swap)]
    assert_allclose(values, [cap, cap - swap, swap], atol=1e-7)
    assert pricing.swap_rate(VASICEK, 0.02, 3.0) == pytest.approx((1 - bond(3.0)) / annuity, abs=1e-8)
    growing = integrate.quad(lambda t: t * bond(t), 0, 3)[0]
    assert pricing.price(VASICEK, 0.02, 3.0, cash_flow=lambda r, t: t) == pytest.approx(growing, abs=1e-7)
    simulated = pricing.monte_carlo(VASICEK, 0.02, 3.0, cash_flow=lambda r, t: jnp.maximum(r - 0.03, 0))
    assert abs(simulated.price - cap) < 3 * simulated.std_error < 0.05 * cap


@pytest.mark.slow
@pytest.mark.parametrize(("power", "short"), [(0, None), (1, None), (2, None), (1, 1.0)])
def test_yield_options(power, short):
    curve = lambda x, t: -np.log(pricing.vasicek_bond(VASICEK, np.array(x), t)) / t
    ends = curve([0.0, 1.0], 10.0) - (curve([0.0, 1.0], short) if short else 0)
    rate, slope = forward_law(0.02, 2.0), ends[1] - ends[0]
    law = stats.norm(ends[0] + slope * rate.mean(), abs(slope) * rate.std())
    expected = pricing.vasicek_bond(VASICEK, 0.02, 2.0) * law.expect(lambda y: (y - 0.008) ** power, lb=0.008, ub=1)
    assert pricing.yield_option(VASICEK, 0.02, 2.0, 10.0, 0.008, power=power, short_tenor=short) == pytest.approx(
        float(expected), rel=1e-5
    )


@pytest.mark.slow
def test_greeks_under_jit_and_vmap():
    def greeks(option):
        gradient = jax.grad(lambda *a: option(a[0], a[1], 1.0, 5.0, a[2]), (0, 1, 2))
        return jax.tree.leaves(
            jax.jit(jax.vmap(gradient, (None, 0, None)))(jd.CIR(0.9, 0.09, 0.18), np.array([0.02, 0.1]), 0.72)
        )

    assert_allclose(greeks(pricing.bond_option), greeks(pricing.cir_bond_option), rtol=1e-5)


@pytest.mark.slow
def test_european_against_black_scholes_and_cev():
    strikes, t = np.array([70.0, 100.0, 150.0]), 2.0
    d = (np.log(100 / strikes) + (0.04 + 0.02) * t) / (0.2 * t**0.5)
    calls = 100 * np.exp(-0.01 * t) * stats.norm.cdf(d) - strikes * np.exp(-0.05 * t) * stats.norm.cdf(d - 0.2 * t**0.5)
    assert_allclose(pricing.european(jd.GBM(0.3, 0.2), 100, t, strikes, 0.05, dividend=0.01), calls, atol=1e-8)
    assert_allclose(
        pricing.european(jd.Merton(0, 0.2), 100, t, strikes, 0.05, dividend=0.01, log_price=True), calls, atol=1e-8
    )
    assert_allclose(pricing.european(jd.CEV(0, 2, 0.5), 100, 1.0, strikes, 0.05), schroder(2, strikes, 1.0), atol=1e-6)


def test_the_steps_of_a_european_payoff_are_found():
    below = lambda price: stats.norm.cdf(np.log(price / 100), 0.01 * 0.5, 0.2 * 0.5**0.5)
    assert (exact := np.exp(-0.015) * (below(105) - below(100))) == pytest.approx(0.133666, abs=1e-6)
    corridor = lambda price: 1.0 * ((100 < price) & (price < 105))
    assert pricing.european(jd.GBM(0.0, 0.2), 100.0, 0.5, 100.0, 0.03, payoff=corridor) == pytest.approx(
        exact, abs=1e-7
    )


@pytest.mark.slow
def test_a_drift_that_reverts_is_not_discarded_in_silence():
    with pytest.warns(jd.JaxdensWarning, match="reverts to a mean"):
        price = pricing.european(jd.Vasicek(2.0, 4.6, 0.2), 100.0, 1.0, 100.0, 0.05, log_price=True)
    assert price == pytest.approx(10.450584, abs=1e-6)  # Black and Scholes


def schroder(sigma, strike, t):
    """The CEV call for rho = ½, spot 100 and rate 0.05 (Schroder, 1989)."""
    k = 0.1 / (sigma**2 * np.expm1(0.05 * t))
    x, y = 200 * k * np.exp(0.05 * t), 2 * k * strike
    return 100 * stats.ncx2.sf(y, 4, x) - strike * np.exp(-0.05 * t) * stats.ncx2.cdf(x, 2, y)


@pytest.mark.slow
def test_european_where_the_asset_can_default():
    terms = jd.CEV(0, 5, 0.5), 100, 5.0, 100, 0.05, "put"
    with pytest.raises(jd.InputError, match="Kolmogorov"):
        pricing.european(*terms, jd.Expansion())
    assert pricing.european(*terms) == pytest.approx(schroder(5, 100, 5.0) - 100 + 100 * np.exp(-0.25), abs=1e-4)


class Capped(jd.Diffusion):
    """The volatility of returns is the price over 100, up to a cap."""

    cap: float
    domain = jd.POSITIVE
    drift = lambda self, x: 0 * x
    diffusion = lambda self, x: x * jnp.minimum(x / 100, self.cap)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [np.inf, 1e8, 1e30])
def test_parity_holds_just_where_the_price_is_a_martingale(cap):
    # With no cap, 100/S is a Bessel process in three dimensions. Any cap, however far off, restores parity.
    bessel = lambda r: r * (stats.norm.pdf(r - 1) - stats.norm.pdf(r + 1))
    call, put = (integrate.quad(lambda r: abs(100 / r - 100) * bessel(r), *ends)[0] for ends in ((0, 1), (1, 20)))
    assert pricing.european(Capped(cap), 100.0, 1.0, 100.0, 0.0) == pytest.approx(
        call if cap == np.inf else put, abs=1e-4
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "sigma, log_price, martingale, strict",
    [
        (lambda x: 0.2, False, True, False),
        (lambda x: jnp.sqrt(x + 9 * x**2), False, True, False),
        (lambda x: x**1.1, False, False, True),
        (lambda x: 3 * x * jnp.maximum(1, x / 1e12), False, False, True),
        (lambda x: x * (2 + jnp.sin(x)), False, True, False),
        (lambda x: (x * (1 - x / 1e6)) ** 2, False, False, False),  # a zero that the price cannot pass
        (lambda x: 1 + jnp.tanh(x), True, True, False),
        (lambda x: jnp.exp(x / 2), True, False, True),
    ],
)
def test_martingales_are_told_by_bounds_on_all_higher_prices(sigma, log_price, martingale, strict, dtype):
    class Own(jd.Diffusion):
        drift = lambda self, x: 0 * x
        diffusion = lambda self, x: sigma(x)

    highest = dtype(7 if log_price else 1e3)
    assert tuple(jax.jit(lambda x: martingale_kind(Own(), x, log_price))(highest)) == (martingale, strict)


@pytest.mark.slow
def test_calibration_recovers_the_price_of_risk():
    model, times = jd.CIR(0.5, 0.06, 0.1), np.array([1.0, 5.0, 10.0])
    found = pricing.calibrate_risk_price(
        model, 0.04, times, -np.log(pricing.cir_bond(model, 0.04, times, -0.08)) / times, jnp.sqrt
    )
    assert (
        found.converged
        and found.scale == pytest.approx(-0.8, abs=1e-6)
        and found.risk_price(0.04) == pytest.approx(-0.16)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pricing.bond(VASICEK, 0.05, -1), "maturity.*not negative"),
        (lambda: pricing.bond_option(VASICEK, 0.05, 6, 5, 0.9), "expiry comes after maturity"),
        (lambda: pricing.bond(FELLER_VIOLATED, [0.01, -0.01], 1), "-0.01 lies outside"),
        (lambda: pricing.bond_option(VASICEK, 0.05, 1, 5, 0.9, "straddle"), "'call', 'put'"),
        (lambda: pricing.cir_bond(VASICEK, 0.05, 1), "is for CIR"),
    ],
)
def test_bad_terms(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
