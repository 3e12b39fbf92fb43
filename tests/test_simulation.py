import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import cir_law

import jaxdens as jd

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("model", "dt"),
    [(jd.CIR(0.5, 0.06, 0.15), 1.0), (jd.CIR(0.1, 0.02, 0.3), 1.0), (jd.CIR(0.1, 0.02, 0.3), 1e-6)],
    ids=str,
)
def test_exact_draws(model, dt):
    assert stats.kstest(jd.simulate(model, 0.05, dt, 1, 0, 20_000)[:, 1], cir_law(model, 0.05, dt).cdf).pvalue > 0.01


@pytest.mark.optimised
@pytest.mark.parametrize("values", [(0.5, 0.06, 0.15), (20, 0.05, 0.2)])
def test_sub_stepped_draws(values):
    draws = jd.simulate(jd.CKLS(*values, 0.5), 0.02, 1.0, 1, 0, 20_000)[:, 1]
    assert stats.kstest(draws, cir_law(jd.CIR(*values), 0.02, 1.0).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.optimised
def test_paths_stay_inside_an_attainable_boundary():
    paths = np.asarray(jd.simulate(jd.Jacobi(0.5, 0.3, 1.5), 0.5, 0.5, 4, jax.random.key(0), 4000))
    assert paths.shape == (4000, 5) and (paths > 0).all() and (paths < 1).all()
    assert paths[:, -1].mean() == pytest.approx(0.3 + 0.2 * np.exp(-1), abs=4 * paths[:, -1].std() / 4000**0.5)


def test_shapes_and_refusals():
    model = jd.GBM(0.1, 1e-9)
    assert_allclose(jd.simulate(model, 2, np.array([1.0, 3.0]), 2, 0), 2 * np.exp([0, 0.1, 0.4]), rtol=1e-7)
    with pytest.raises(jd.DataError, match="outside the domain"):
        jd.simulate(model, -1.0, 1.0, 2, 0)
    with pytest.raises(jd.InputError, match="steps"):
        jd.simulate(model, 1.0, 1.0, 2.5, 0)


@pytest.mark.slow
def test_gradient_of_a_sub_stepped_mean():
    slope = jax.grad(lambda m: jd.simulate(m, 0.05, 0.5, 4, 0, 5000)[:, -1].mean())(jd.CKLS(0.5, 0.06, 0.1, 0.7))
    assert slope.alpha == pytest.approx(1 - np.exp(-1), rel=0.01)


def test_against_diffrax():
    model = jd.DoubleWell(1.0, 1.0, 0.8)

    def endpoint(key):
        noise = diffrax.UnsafeBrownianPath((), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: model.drift(x)),
            diffrax.ControlTerm(lambda t, x, _: jnp.array(model.diffusion(x)), noise),
        )
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.002, 0.3, adjoint=diffrax.ForwardMode()).ys[0]

    theirs = jax.vmap(endpoint)(jax.random.split(jax.random.key(1), 5000))
    assert stats.ks_2samp(theirs, jd.simulate(model, 0.3, 1.0, 1, 0, 5000)[:, 1]).pvalue > 0.01


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (jd.CIR(0.5, 0.04, 0.3), stats.gamma(4 / 9, scale=0.09)),
        (jd.Vasicek(2, -1e5, 0.2), stats.norm(-1e5, 0.1)),
        (jd.Jacobi(1, 0.3, 0.5), stats.beta(2.4, 5.6)),
        (jd.Pearson(1, 0, 0.5, 0, 1), stats.t(3, scale=(2 / 3) ** 0.5)),
        (jd.Logistic(1, 1e-7, 0.5), stats.gamma(7, scale=1.25e-8)),
        (jd.Gompertz(1, 5, 0.4), stats.lognorm(0.08**0.5, scale=5 * np.exp(-0.08))),
        (jd.Hyperbolic(2, 1), stats.genhyperbolic(1, 4, 0)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_stationary_laws(model, law):
    ours, p = jd.stationary(model), np.array([0.01, 0.4, 0.99])
    assert_allclose(ours.log_density(law.ppf(p)), law.logpdf(law.ppf(p)), atol=1e-6)
    assert_allclose(ours.cdf(law.ppf(p)), p, atol=1e-6)
    assert_allclose(law.cdf(ours.quantile(p)), p, atol=1e-6)
    assert_allclose([(ours.mean - law.mean()) / law.std(), ours.variance / law.var()], [0, 1], atol=1e-6)
    assert stats.kstest(ours.sample(0, 200), law.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "model", [jd.GBM(0.05, 0.2), jd.Merton(0, 1), jd.CEV(-0.1, 0.3, 0.3), jd.Logistic(0.1, 1, 1)], ids=repr
)
def test_no_stationary_law(model):
    with pytest.raises(jd.ModelError, match="no stationary law"):
        jd.stationary(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dt"),
    [(jd.CIR(0.5, 0.06, 0.1), 1 / 252), (jd.CIR(0.5, 0.04, 0.3), 5.0), (jd.CIR(20, 0.05, 0.2), 0.3)],
    ids=str,
)
def test_transition_distribution(model, dt):
    law, p = cir_law(model, 0.18, dt), np.array([0.001, 0.5, 0.99])
    assert_allclose(jd.cdf(model, law.ppf(p), 0.18, dt), p, rtol=1e-5)
    assert_allclose(jd.quantile(model, p, 0.18, dt), law.ppf(p), rtol=1e-5)
    assert_allclose(jd.cdf(model, np.array([-1, 0, np.inf]), 0.18, dt), [0, 0, 1])


@pytest.mark.slow
def test_quantiles_of_a_model_that_holds_a_function():
    class Holding(jd.Diffusion):
        pull: object

        def drift(self, x):
            return self.pull(x)

        def diffusion(self, x):
            return 1.0

    expected = stats.norm(np.exp(-1), np.sqrt(-np.expm1(-2) / 2)).ppf(0.9)
    assert_allclose(jd.quantile(Holding(lambda x: -x), 0.9, 1.0, 1.0), expected, rtol=1e-6)


@pytest.mark.parametrize("steps", [np.array([1, 30]), np.array(2.5), True])
def test_a_count_is_one_whole_number(steps):
    with pytest.raises(jd.InputError, match="whole number"):
        jd.simulate(jd.GBM(0.0, 0.1), 1.0, 1.0, steps, key=0)
