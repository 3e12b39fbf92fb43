"""NumPyro and Equinox, with the real libraries."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from support import RATES, cir_law, fitted, ou_path

import jaxdens as jd
from jaxdens._likelihood import guarded
from jaxdens.numpyro import Path, Transition

X = RATES.to_numpy()


def posterior(model, draws=300, chains=1):
    sampler = MCMC(
        NUTS(model, dense_mass=True),
        num_warmup=draws,
        num_samples=draws,
        num_chains=chains,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    return sampler.get_samples()


@pytest.mark.slow
def test_densities_shapes_and_draws(x64):
    model, x = jd.CIR(np.array([0.5, 1.0]), 0.06, 0.1), np.array([[0.05], [0.052], [0.055]])
    step = Transition(model, 0.05, 0.02)
    assert_allclose(step.log_prob(x), cir_law(model, 0.05, 0.02).logpdf(x), atol=1e-8)
    assert step.batch_shape == (2,) and step.trusted(x).all() and not step.support(-1.0)
    path = Path(model, 0.05, 0.1, 10)
    draws = path.sample(jax.random.key(0), (4000,))
    assert draws.shape == (4000, 2, 10)
    assert_allclose(draws[..., -1].mean(axis=0), cir_law(model, 0.05, 1.0).mean(), rtol=0.02)
    single = jd.CIR(0.2, 0.07, 0.07)
    assert Path(single, X[0], 1 / 12, 431).log_prob(X[1:]) == pytest.approx(
        cir_law(single, X[:-1], 1 / 12).logpdf(X[1:]).sum(), abs=1e-6
    )


def gaussian_path(theta, path, dt):
    kappa, alpha, sigma = theta
    spread = sigma * jnp.sqrt(-jnp.expm1(-2 * kappa * dt) / 2 / kappa)
    return jax.scipy.stats.norm.logpdf(path[1:], alpha + (path[:-1] - alpha) * jnp.exp(-kappa * dt), spread).sum()


def vasicek_path(theta, path, dt):
    return Path(jd.Vasicek(*theta), path[0], dt, len(path) - 1).log_prob(path[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("double", "even", "tolerance"), [(True, True, 1e-7), (True, False, 1e-7), (False, True, 2e-3)]
)
def test_a_known_path_is_summed_on_a_grid(double, even, tolerance, monkeypatch):
    monkeypatch.setattr(guarded, "_pair_by_pair", lambda _, __, data: (data[0][0] * np.nan, data[0][0] * 0))
    dt = 0.02 if even else np.random.default_rng(0).uniform(0.002, 0.03, 1000 + double)
    theta, path = np.array([1.3, 0.2, 0.9]), ou_path(1000 + double, dt=dt)
    both = lambda total: jax.jit(jax.value_and_grad(lambda theta: total(theta, path, dt)))(theta)
    with jax.enable_x64(double):
        found = np.hstack(both(vasicek_path))
    with jax.enable_x64(True):
        assert_allclose(found, np.hstack(both(gaussian_path)), rtol=tolerance, atol=tolerance)


def test_a_path_too_wide_for_the_coarse_grid_is_summed_on_the_fine_one(x64, monkeypatch):
    monkeypatch.setattr(guarded, "_pair_by_pair", lambda _, __, data: (data[0][0] * np.nan, data[0][0] * 0))
    model, dt = jd.CIR(0.5, 0.06, 0.1), np.array([0.004])
    path = np.geomspace(0.01, 1e4, 600) * np.exp(np.random.default_rng(0).normal(0, 0.01, 600))
    coarse = guarded.path_statistics(jd.Expansion(), model.domain, path, dt, np.float64)[0]
    assert not jax.jit(lambda: guarded._OnGrid(coarse, dt[0], 599).total(model)[1][1])()
    expected = cir_law(model, path[:-1], 0.004).logpdf(path[1:]).sum()
    assert Path(model, path[0], 0.004, 599).log_prob(path[1:]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_long_paths_that_are_traced_batched_or_differentiated(x64):
    theta, paths = np.array([1.3, 0.2, 0.9]), np.array([ou_path(300, dt=0.02, seed=seed) for seed in range(2)])
    for transform in (lambda f: f, jax.hessian, lambda f: jax.grad(f, 1), lambda f: jax.grad(f, 2)):
        each = lambda total: jax.jit(jax.vmap(transform(total), (None, 0, None)))(theta, paths, 0.02)  # noqa: B023
        assert_allclose(each(vasicek_path), each(gaussian_path), rtol=1e-6, atol=1e-6)


def test_a_long_path_says_where_it_is_not_trusted(x64):
    path = Path(jd.CIR(np.array([0.2, 40.0]), 0.07, 0.07), X[0], 1 / 12, 431)
    assert path.trusted(X[1:]).tolist() == [True, False] and np.isfinite(path.log_prob(X[1:])).all()


@pytest.mark.slow
def test_no_parameters_beat_the_optimum(x64):
    """The raw expansion exceeds it by many orders of magnitude at some of these."""
    thetas = np.exp(np.random.default_rng(0).uniform([-3, -4, -3, -2], [3, 2, 3, 1], (400, 4)))
    both = jax.jit(jax.value_and_grad(lambda theta: Path(jd.CKLS(*theta), X[0], 1 / 12, 431).log_prob(X[1:])))
    values, slopes = map(np.array, zip(*map(both, thetas)))
    assert np.isfinite(slopes).all() and values.max() < fitted(jd.CKLS).log_likelihood
    assert max(jd.log_likelihood(jd.CKLS(*theta), X, 1 / 12, jd.Expansion()) for theta in thetas) > 1e6


@pytest.mark.slow
def test_nuts_agrees_with_maximum_likelihood():
    def model():
        kappa, alpha, sigma, rho = (
            numpyro.sample(name, dist.HalfNormal(s))
            for name, s in (("kappa", 1), ("alpha", 0.3), ("sigma", 3), ("rho", 3))
        )
        numpyro.sample("x", Path(jd.CKLS(kappa, alpha, sigma, rho), X[0], 1 / 12, 431), obs=X[1:])

    draws, mle = posterior(model, chains=2), fitted(jd.CKLS)
    for name in mle.params.index:
        assert (
            abs(np.median(draws[name]) - mle.params[name])
            < (1 if name in ("kappa", "alpha") else 0.4) * mle.std_errors[name]
        )
    assert draws["rho"].std() == pytest.approx(mle.std_errors["rho"], rel=0.25)


@pytest.mark.optimised
@pytest.mark.slow
def test_hierarchical_model():
    sigmas = np.exp(np.random.default_rng(0).normal(0, 0.4, 8))
    paths = np.array([ou_path(80, sigma=s, seed=k) for k, s in enumerate(sigmas)])

    def model():
        kappa, spread = numpyro.sample("kappa", dist.HalfNormal(3)), numpyro.sample("spread", dist.HalfNormal(1))
        with numpyro.plate("series", 8):
            sigma = numpyro.sample("sigma", dist.LogNormal(0, spread))
            numpyro.sample("x", Path(jd.Vasicek(kappa, 0, sigma), paths[:, 0], 0.1, 80), obs=paths[:, 1:])

    # The exact posterior means, by quadrature. The axes are κ, spread, series and log σ.
    kappa, spread, sigma = np.linspace(0.2, 2.5, 40), np.linspace(0.02, 2, 60), np.geomspace(0.4, 3, 200)
    decay = np.exp(-0.1 * kappa)[:, None, None]
    squares = ((paths[:, 1:] - decay * paths[:, :-1]) ** 2).sum(axis=-1, keepdims=True)
    variance = sigma**2 * (1 - decay**2) / (2 * kappa[:, None, None])
    logs = -40 * np.log(variance) - squares / (2 * variance)
    joint = np.exp(logs - logs.max(axis=(0, 2), keepdims=True))[:, None]
    joint = joint * (np.exp(-((np.log(sigma) / spread[:, None]) ** 2) / 2) / spread[:, None])[:, None]
    weights = joint.sum(axis=-1).prod(axis=-1) * np.exp(-(kappa[:, None] ** 2) / 18 - spread**2 / 2)
    expected = np.tensordot(weights / weights.sum(), joint @ sigma / joint.sum(axis=-1))
    assert_allclose(posterior(model, 400)["sigma"].mean(axis=0), expected, rtol=0.02)


@pytest.mark.slow
def test_latent_path_matches_the_gaussian_smoother():
    t, path = 0.1 * np.arange(1, 41), ou_path(40)
    seen = path[1:] + np.random.default_rng(1).normal(0, 0.3, 40)

    def model():
        latent = numpyro.sample("latent", Path(jd.Vasicek(1, 0, 1), 0.0, 0.1, 40))
        numpyro.sample("seen", dist.Normal(latent, 0.3).to_event(1), obs=seen)

    prior = (np.exp(-np.abs(t[:, None] - t)) - np.exp(-t[:, None] - t)) / 2
    assert_allclose(
        posterior(model, 500)["latent"].mean(axis=0),
        prior @ np.linalg.solve(prior + 0.09 * np.eye(40), seen),
        atol=0.05,
    )


class Neural(jd.Diffusion):
    network: eqx.nn.MLP
    log_sigma: float

    def drift(self, x):
        return self.network(x)

    def diffusion(self, x):
        return jnp.exp(self.log_sigma)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_network_learns_the_double_well_in_float32():
    path = jd.simulate(jd.DoubleWell(1, 1, 1), 0.0, 0.1, 10_000, key=0)
    model, optimiser = (
        Neural(eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0)), 0.3),
        optax.adam(0.03),
    )

    @eqx.filter_jit
    def step(model, state):
        gradient = eqx.filter_grad(lambda m: -jd.log_likelihood(m, path, 0.1) / len(path))(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(400):
        model, state = step(model, state)
    x = jnp.linspace(-1.4, 1.4, 29)
    assert path.dtype == model.log_sigma.dtype == np.float32 and abs(model.log_sigma) < 0.03
    assert jnp.sqrt(jnp.mean((jax.vmap(model.drift)(x) - (x - x**3)) ** 2)) < 0.12


@pytest.mark.slow
def test_fit_takes_a_network_and_says_that_its_weights_are_not_identified():
    path = ou_path(400)
    with pytest.warns(jd.JaxdensWarning):
        result = jd.fit(
            Neural(eqx.nn.MLP("scalar", "scalar", 9, 1, jnp.tanh, key=jax.random.key(0)), 0.3), path, 0.1, jd.Euler()
        )
    assert result.log_likelihood > jd.fit(jd.Vasicek, path, 0.1, jd.Euler()).log_likelihood - 0.1
