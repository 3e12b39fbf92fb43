"""The one driver: what it takes of a likelihood, its limit on steps, its progress, and its pure form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hiding import cir_by_quadrature, noisy_ou
from jumping import merton_path
from latent import NoisyCIR, noisy_cir
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sources import reference
from support import RATES, Reverting, assert_same_fit, cir_law, fitted, ou_path

import jaxdens as jd
from jaxdens._cli.main import main
from jaxdens._fit import driver, failure, inputs, mle
from jaxdens._likelihood.base import AbstractLikelihood
from jaxdens._models.bounds import Bounds
from jaxdens._models.coordinates import ScalarMoves
from jaxdens._solver.evaluation import Evaluation
from jaxdens._solver.loop import maximise
from jaxdens._transitions.base import Method, Terms


class Unordered(AbstractLikelihood):
    """The values as independent draws from Vasicek's stationary law. The architecture page has the same class."""

    moves: ScalarMoves
    method: Method

    def terms(self, model):
        spread = model.sigma / jnp.sqrt(2 * model.kappa)
        return Terms.of(jax.scipy.stats.norm.logpdf(self.moves.x, model.alpha, spread))


def test_a_new_likelihood_needs_only_its_terms(monkeypatch, x64):
    for module in (inputs, mle):
        monkeypatch.setattr(module, "likelihood_for", lambda model, data, method, *_: Unordered(data, method))
    path, held = ou_path(200, dt=1.0), {"kappa": 0.5}
    mean, std = path[1:].mean(), path[1:].std()
    result, pure = (
        jd.fit(jd.Vasicek, path, 1.0, fixed=held),
        jd.mle(jd.Vasicek(0.5, 1.0, 2.0), path, 1.0, fixed="kappa"),
    )
    assert result.converged and pure.converged
    assert_allclose([result.params[1:], [pure.model.alpha, pure.model.sigma]], [[mean, std]] * 2, atol=1e-5)
    assert_allclose(
        [result.std_errors[1:] ** 2, np.diag(pure.covariance)], [std**2 / np.array([200, 400])] * 2, rtol=1e-3
    )
    width = std * np.sqrt(np.expm1(stats.chi2(1).ppf(0.95) / 200))
    assert_allclose(jd.profile_interval(result, "alpha"), [mean - width, mean + width], atol=1e-4)


def test_a_fit_that_runs_out_of_steps_says_so_and_can_go_on():
    with pytest.warns(jd.ConvergenceWarning, match="max_iterations"):
        short = jd.fit(jd.CKLS(1.0, 0.05, 0.5, 1.0), RATES, max_iterations=2)
    assert not short.converged and short.log_likelihood < fitted(jd.CKLS).log_likelihood - 0.1
    assert_same_fit(jd.fit(short.model, RATES, max_iterations=100), fitted(jd.CKLS))
    with pytest.warns(jd.ConvergenceWarning, match="1 of 1"):
        assert "max_iterations" in jd.fit_many(jd.CKLS(1.0, 0.05, 0.5, 1.0), [RATES], max_iterations=2).status[0]
    with pytest.raises(jd.InputError, match="max_iterations"):
        jd.fit(jd.CKLS, RATES, max_iterations=0)


def test_the_command_takes_the_limit(capsys):
    assert main("fit --example fed-funds --from 1963 --to 1998 --model ckls --max-iterations 1".split()) == 1
    assert "max_iterations" in capsys.readouterr().out


def test_progress_shows_on_a_terminal_alone(capsys, monkeypatch):
    jd.fit(jd.CKLS, RATES)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    result = jd.fit(jd.CKLS, RATES)
    *_, last, blank, end = capsys.readouterr().err.split("\r")
    assert f"log-likelihood {result.log_likelihood:.3f}" in last and not (blank + end).strip()


def test_an_interrupted_fit_leaves_nothing_broken(capsys, monkeypatch):
    def interrupted(*arguments):
        *given, abandon, _ = arguments

        def press(state):
            abandon(state)
            raise KeyboardInterrupt

        return ascend(*given, press)

    ascend, before = driver.ascend, (dict(jax.config.values), np.geterr())
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(driver, "ascend", interrupted)
        jd.fit(jd.CKLS, RATES, progress=True)
    assert capsys.readouterr().err.endswith(" \r") and (dict(jax.config.values), np.geterr()) == before
    assert jnp.ones(1).dtype == np.float32 and jd.fit(jd.CKLS, RATES).params.equals(fitted(jd.CKLS).params)


@pytest.mark.filterwarnings("ignore::jaxdens.JaxdensWarning")
def test_the_bootstrap_does_not_read_the_warnings(monkeypatch):
    """With so little reversion, some paths have their supremum at a limit."""
    result = jd.fit(jd.Vasicek, ou_path(400, kappa=0.02), 0.1)
    before = jd.bootstrap(result, 40)
    monkeypatch.setattr(failure, "_cause", lambda *_: "Other words.")
    assert before.n_failed == 0 and before.draws["kappa"].min() < 1e-3
    assert jd.bootstrap(result, 40).draws.equals(before.draws)


def test_the_default_method_warns_of_steps_too_long_for_it():
    model, path = Reverting(1.0, 0.0, 1.0), ou_path(50, dt=3.0)
    with pytest.warns(jd.AccuracyWarning, match="jd.Auto"):
        found = jd.log_likelihood(model, path, 3.0)
    assert found == pytest.approx(float(jd.log_likelihood(model, path, 3.0, jd.Expansion())), rel=1e-5)


def in_a_batch(model, paths, dt):
    found = jax.jit(jax.vmap(lambda path: jd.mle(model, path, dt, jd.Auto())))(paths)
    assert found.converged.all()
    return found


def highest(function, start):
    """By SciPy, in the logarithms of multiples of the start."""
    return -optimize.minimize(lambda z: -function(*np.multiply(start, np.exp(z))), np.zeros(len(start))).fun


@pytest.mark.slow
@pytest.mark.optimised
def test_mle_solves_long_steps(x64):
    own, start, paths = jd.from_formulas("k*(a-x)", "s*sqrt(x)", "positive"), (1.0, 0.06, 0.15), np.full((2, 41), 0.06)
    for k in range(40):
        paths[:, k + 1] = cir_law(jd.CIR(*start), paths[:, k], 1.0).rvs(random_state=k)
    exact = [highest(lambda *p, x=x: cir_law(jd.CIR(*p), x[:-1], 1.0).logpdf(x[1:]).sum(), start) for x in paths]
    assert_allclose(in_a_batch(own(k=1.0, a=0.06, s=0.15), paths, 1.0).log_likelihood, exact, atol=0.005)


@pytest.mark.slow
def test_mle_sums_over_jumps_and_has_their_derivative(x64):
    def exact(mu, sigma, rate, mean, std, path):
        counts = np.arange(30)[:, None]
        law = stats.norm(mu * 0.01 + counts * mean, np.sqrt(sigma**2 * 0.01 + counts * std**2))
        return np.log(stats.poisson.pmf(counts[:, 0], rate * 0.01) @ law.pdf(np.diff(path))).sum()

    start = (1.0, 0.2, 15.0, -0.1, 0.08)
    paths = np.array([merton_path(300, *start, 0.01, seed)[0] for seed in range(2)])
    total = lambda path: ((found := jd.mle(jd.MertonJump(*start), path, 0.01, jd.Auto())).log_likelihood, found.model)
    (values, models), slopes = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(paths)
    assert_allclose(values, [highest(lambda *p, x=x: exact(*p, x), start) for x in paths], atol=1e-4)
    best, nudge = [float(a[0]) for a in jax.tree.leaves(models)], 1e-6 * (np.arange(301) == 7)
    assert slopes[0, 7] == pytest.approx((exact(*best, paths[0] + nudge) - exact(*best, paths[0] - nudge)) / 2e-6, 1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_mle_reaches_a_filters_optimum(x64):
    known = reference("latent")["noisy_cir_fit"]
    found = in_a_batch(NoisyCIR(1.0, 0.05, 0.1, 0.005), noisy_cir()[1][None], 1 / 12)
    assert found.log_likelihood[0] == pytest.approx(known["log_likelihood"], abs=0.01)
    assert_allclose(np.diag(found.covariance[0]) ** 0.5, list(known["se_hessian"].values()), rtol=0.01)


@pytest.mark.slow
def test_mle_refines_a_filter(x64):
    """A slow state under much noise needs more nodes: the first grid errs by 0.09."""
    model, values = NoisyCIR(0.3, 0.055, 0.03, 0.03), noisy_cir()[1][:300]
    found = jd.mle(model, values, 1 / 12, jd.Auto(), fixed=vars(model).keys())
    assert found.log_likelihood == pytest.approx(cir_by_quadrature(model, values, 1 / 12, 900)[0], abs=0.002)


@pytest.mark.slow
def test_mle_has_the_derivative_of_a_filters_optimum(x64):
    """By the envelope theorem it is that of the likelihood at the estimates."""
    times, nudge = 0.25 * np.arange(160), 1e-5 * (np.arange(160) == 7)
    values, start = noisy_ou(times, 0.6, 2, 0.6, 0.3).draw(4), jd.with_noise(jd.Vasicek(0.6, 2.0, 0.6), 0.3)
    total = lambda values: ((found := jd.mle(start, values, 0.25, jd.Auto())).log_likelihood, found.model)
    slopes, best = jax.jit(jax.grad(total, has_aux=True))(values)
    exact = noisy_ou(times, *map(float, jax.tree.leaves(best))).log_likelihood
    assert slopes[7] == pytest.approx((exact(values + nudge) - exact(values - nudge)) / 2e-5, 1e-4)


def test_an_ascent_that_rounding_lets_go_round_comes_to_an_end():
    """The steps alternate between 0.6 and -0.4, and each loss is within the value's noise."""
    kink = lambda x, _: Evaluation(-abs(x[0]), -np.sign(x), -np.eye(1), np.eye(1), np.zeros(()), np.zeros(1), 0.1)
    with np.errstate(invalid="ignore"):
        state = maximise(kink, Bounds(np.array([-np.inf]), np.array([np.inf])), np.array([0.6]), 1000)
    assert 10 < state.steps < 20 and not state.stationary
