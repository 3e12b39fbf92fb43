"""The likelihood of models with a hidden state, and their laws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hiding import Barred, Spring, cir_by_quadrature, noisy_ou, spring, with_gaps
from latent import MATURITIES, Oil, exact_volatility_likelihood, noisy_cir
from numpy.testing import assert_allclose
from scipy import stats
from sources import reference, series

import jaxdens as jd

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.4, 60))
STEPS, OU = np.diff(TIMES), (1.5, 2.0, 0.8, 0.2)
VALUES = with_gaps(noisy_ou(TIMES, *OU).draw())
NOISY = jd.with_noise(jd.Vasicek(*OU[:3]), OU[3])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", [jd.Auto(), jd.GridFilter(), jd.Laplace()], ids=str)
def test_each_filter_gives_the_joint_normal_law(method):
    found = jd.log_likelihood(NOISY, VALUES, STEPS, method)
    assert found == pytest.approx(
        noisy_ou(TIMES, *OU).log_likelihood(VALUES), abs=1e-3 if method == jd.GridFilter() else 1e-8
    )


def test_derivatives_and_batches_in_single_precision():
    ours = lambda theta: jd.log_likelihood(jd.with_noise(jd.Vasicek(*theta[:3]), theta[3]), VALUES, STEPS)
    exact, axes = lambda theta: noisy_ou(TIMES, *theta).log_likelihood(VALUES), 1e-4 * np.eye(4)
    slope = lambda at: np.array([exact(at + axis) - exact(at - axis) for axis in axes]) / 2e-4
    thetas = np.array([OU, (0.5, 1.0, 0.6, 0.1)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(jnp.asarray(thetas))
    assert values.dtype == np.float32
    assert_allclose(values, list(map(exact, thetas)), rtol=1e-5)
    assert_allclose(slopes, list(map(slope, thetas)), rtol=1e-3, atol=1e-3)


@pytest.mark.usefixtures("x64")
def test_error_bars_belong_to_their_own_rows():
    bars = np.random.default_rng(1).choice([0, 0.1, 0.5], len(TIMES))
    found = jd.log_likelihood(Barred(*OU[:3]), VALUES, STEPS, covariates=bars)
    assert found == pytest.approx(noisy_ou(TIMES, *OU[:3], bars).log_likelihood(VALUES), abs=1e-8)


@pytest.mark.usefixtures("x64")
def test_a_singular_vector_with_time_and_gaps_in_each_column():
    law = spring(TIMES, *(theta := (4.0, 0.5, 1.0, 0.1)))
    values = with_gaps(law.draw().reshape(-1, 2), 0.3)
    found = jd.log_likelihood(Spring(*theta), values, STEPS, t0=TIMES[0])
    assert found == pytest.approx(law.log_likelihood(values), abs=1e-7)


@pytest.mark.parametrize("variance", [0.0, 1.0, 1e16])
def test_exact_values_and_any_prior_in_single_precision(variance):
    values = noisy_ou(TIMES, *OU[:3], 0).draw()

    class Started(jd.Vasicek):
        spread: float

        def observe(self, x):
            return x, 0.0

        def initial(self):
            return values[0], self.spread

    decay = np.exp(-OU[0] * STEPS)
    moves = stats.norm(OU[1] + (values[:-1] - OU[1]) * decay, OU[2] * np.sqrt((1 - decay**2) / 2 / OU[0]))
    expected = moves.logpdf(values[1:]).sum() + (variance and stats.norm.logpdf(0, 0, variance**0.5))
    assert jd.log_likelihood(Started(*OU[:3], variance), values, STEPS) == pytest.approx(expected, abs=1e-3)


@pytest.mark.usefixtures("x64")
def test_a_walk_is_given_its_first_reading():
    values, model = noisy_ou(TIMES, *OU).draw(), jd.with_noise(jd.GBM(0.1, 0.4), 0.2, log=True)
    covariance = np.diag(0.16 * STEPS + 0.08) - 0.04 * (np.eye(59, k=1) + np.eye(59, k=-1))
    expected = stats.multivariate_normal(0.02 * STEPS, covariance).logpdf(np.diff(values))
    assert jd.log_likelihood(model, values, STEPS) == pytest.approx(expected, abs=1e-8)


@pytest.mark.usefixtures("x64")
def test_oil_at_the_published_values():
    (table, dt), known = series("oil"), reference("latent")["oil_published"]
    assert jd.log_likelihood(Oil(**known["params"]), table, dt) == pytest.approx(known["log_likelihood"], abs=1e-6)
    p = dict(known["params"])
    noise = [p.pop("e1"), p.pop("e5"), p.pop("e9"), 0, p.pop("e17")]
    # The built-in prior is centred on 0, and the first row puts ξ at about 3.02.
    moved = (3.02**2 - (3.02 - np.log(22.89)) ** 2) / 200
    found = jd.log_likelihood(jd.SchwartzSmith(**p, noise=noise, maturities=MATURITIES), table, dt)
    assert found == pytest.approx(known["log_likelihood"] - moved, abs=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_noisy_square_root_on_a_grid():
    model, values, expected = noisy_cir()
    assert cir_by_quadrature(model, values, 1 / 12)[0] == pytest.approx(expected, abs=1e-5)
    assert jd.log_likelihood(model, values, 1 / 12) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_grid_in_single_precision_with_steps_of_all_sizes():
    model, steps = noisy_cir()[0], np.random.default_rng(0).choice([1 / 365, 1 / 12, 1 / 2], 79)
    values = with_gaps(np.asarray(jd.simulate(model, None, steps, 79, key=0).observations, float))
    value, slopes = jax.jit(jax.value_and_grad(lambda model: jd.log_likelihood(model, values, steps)))(model)
    exact = lambda sigma: cir_by_quadrature(eqx.tree_at(lambda m: m.sigma, model, sigma), values, steps)[0]
    assert value == pytest.approx(exact(model.sigma), abs=0.02)
    assert slopes.sigma == pytest.approx((exact(model.sigma + 1e-5) - exact(model.sigma - 1e-5)) / 2e-5, abs=1)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_hidden_variance():
    known, prices = reference("latent")["hidden_variance"], series("spx_vix")[0]["log_price"]["1997":"2002"]
    found = jd.log_likelihood(jd.StochasticVolatility(**known["params"]), prices.to_numpy(), 1 / 252)
    assert found == pytest.approx(known["log_likelihood"], abs=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_laplace_owns_up_to_its_error_in_a_hidden_variance(monkeypatch):
    """Its estimate is from a few random draws, and must not hide an error of several units by their luck.

    Semiclassical steps leave less error than those draws can resolve, so the estimate then only bounds it.
    """
    known, prices = reference("latent")["hidden_variance"], series("spx_vix")[0]["log_price"]["1997":"2002"]
    model = jd.StochasticVolatility(**known["params"])

    def true_and_stated():
        with pytest.warns(jd.AccuracyWarning, match="may move the log-likelihood") as caught:
            found = jd.log_likelihood(model, prices.to_numpy(), 1 / 252, jd.Laplace())
        return abs(found - known["log_likelihood"]), float(str(caught[0].message).split(" by ")[1].split(". ")[0])

    refined, bound = true_and_stated()
    monkeypatch.setattr("jaxdens._filters.resolution.takes_ray_steps", lambda *_: False)
    error, stated = true_and_stated()
    assert 1 / 3 < stated / error < 3
    assert refined < error / 3 and refined < bound < stated


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_hidden_variance_that_reaches_zero():
    """The calm years to 2018, at the whole series' estimates, which break Feller's condition."""
    theta, prices = (-0.075, 5.1, 8.75, 0.0297, 0.609, -0.794), series("spx_vix")[0]["log_price"]["2016":"2018"]
    found = jd.log_likelihood(jd.StochasticVolatility(*theta), prices.to_numpy(), 1 / 252)
    assert found == pytest.approx(exact_volatility_likelihood(jd.Heston(*theta), prices, 1 / 252), abs=0.02)


def test_simulation_draws_the_first_state_and_the_noise():
    states, observations = jd.simulate(NOISY, None, 0.5, 1, key=0, paths=20_000)
    law = noisy_ou(np.array([0, 0.5]), *OU)
    assert_allclose(np.cov(states.T), law.states, atol=0.01)
    assert_allclose(np.cov(observations.T), law.covariance, atol=0.01)
    assert_allclose(observations.mean(axis=0), law.mean, atol=0.015)
    assert jd.state_model(NOISY) == jd.Vasicek(*OU[:3])


SEEN_ONLY = {
    "log_density": lambda: jd.log_density(NOISY, 2.0, 2.1, 0.1),
    "cdf": lambda: jd.cdf(NOISY, 2.0, 2.1, 0.1),
    "quantile": lambda: jd.quantile(NOISY, 0.5, 2.1, 0.1),
    "coefficients": lambda: jd.coefficients(NOISY, 2.0, 2.1, 1),
    "conditional_moment": lambda: jd.conditional_moment(NOISY, jnp.square, 2.0, 0.1),
    "mean_and_variance": lambda: jd.mean_and_variance(NOISY, 2.0, 0.1),
    "stationary": lambda: jd.stationary(NOISY),
    "Kessler": lambda: jd.log_likelihood(NOISY, VALUES, STEPS, jd.Kessler()),
    "fit by Expansion": lambda: jd.fit(NOISY, VALUES, STEPS, jd.Expansion()),
    "compressed": lambda: jd.fit(NOISY, jd.compress(TIMES, 0.1)),
    "compressed likelihood": lambda: jd.log_likelihood(NOISY, jd.compress(TIMES, 0.1)),
    "sharded": lambda: jd.fit(NOISY, jd.shard(TIMES, 0.1)),
    "within": lambda: jd.fit(NOISY, TIMES, 0.1, within=(-1, 99)),
    "select_order": lambda: jd.select_order(NOISY, TIMES, 0.1),
    "gmm": lambda: jd.gmm.fit(NOISY, TIMES, 0.1),
    "bond": lambda: jd.pricing.bond(NOISY, 0.05, 1.0),
    "european": lambda: jd.pricing.european(NOISY, 1.0, 1.0, 1.0, 0.05),
    "monte_carlo": lambda: jd.pricing.monte_carlo(NOISY, 0.05, 1.0, jnp.square),
    "survival": lambda: jd.conditional.survival(NOISY, 2.0, 1.0, 0.0, 4.0),
    "Path": lambda: jd.numpyro.Path(NOISY, 2.0, 0.1, 5),
}


@pytest.mark.parametrize("name", SEEN_ONLY)
def test_nothing_takes_the_data_for_the_state(name):
    with pytest.raises(jd.InputError, match="hidden state"):
        SEEN_ONLY[name]()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.log_likelihood(noisy_cir()[0], VALUES, STEPS, jd.Kalman()), "Use method=jd.GridFilter"),
        (lambda: jd.log_likelihood(Spring(1, 1, 1, 1), np.ones((9, 2)), 1.0, jd.GridFilter()), "2 hidden"),
        (lambda: jd.log_likelihood(Spring(1, 1, 1, 1), np.ones((9, 3)), 1.0), "column"),
        (lambda: jd.fit(jd.Vasicek, TIMES, 0.1, jd.Kalman()), "hidden state"),
        (lambda: jd.with_noise(jd.Vasicek, log=True), "can be negative"),
        (lambda: jd.with_noise(jd.StochasticVolatility), "its own observe"),
        (lambda: jd.SchwartzSmith.at([1, -1]), "maturities"),
    ],
)
def test_misuse_names_its_cause(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
