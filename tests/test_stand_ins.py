"""Grids, samples and padding, which stand in for the rows of a vector, jump or hidden-state model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_jumps import exact_log_density
from heston import heston_log_density
from hiding import noisy_ou
from jumping import OwnOU
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same_fit, compilations
from systems import OwnHeston, bend, bent, linear_law, linear_path

import jaxdens as jd
from jaxdens._likelihood import guarded
from jaxdens._likelihood.filtered import _terms_of
from jaxdens._likelihood.samples import calibrated
from jaxdens._likelihood.start_grid import Standardised
from jaxdens._models.coordinates import Moves
from jaxdens._numerics import padding, pieces
from jaxdens.numpyro import Observations, Path

DAY, HESTON = 1 / 252, np.array([0.03, 1.0, 5.0, 0.05, 0.4, -0.6])


def heston_path(dt, steps):
    """By Euler's steps in √V. Any path serves to compare two densities."""
    path, (_, _, kappa, _, sigma, rho) = [(0.0, theta_root := HESTON[3] ** 0.5)], HESTON
    for h, (a, b) in zip(np.broadcast_to(dt, steps), np.random.default_rng(0).normal(size=(steps, 2))):
        price, root = path[-1]
        own = kappa * (theta_root - root) * h + sigma / 2 * h**0.5 * (rho * a + (1 - rho**2) ** 0.5 * b)
        path.append((price + root * h**0.5 * a, root + own))
    return np.array(path) ** [1, 2]


def on_path(family, path, dt):
    total = lambda theta: Path(family(*theta), path[0], dt, len(path) - 1).log_prob(path[1:])
    return jax.jit(jax.value_and_grad(total))


def along(function, theta, direction):
    return (function(theta + 1e-4 * direction) - function(theta - 1e-4 * direction)) / 2e-4


@pytest.fixture
def grids_alone(monkeypatch):
    monkeypatch.setattr(guarded, "_move_by_move", lambda _, __, moves: (moves.x.sum() * np.nan, moves.x.sum() * 0))


@pytest.mark.slow
@pytest.mark.parametrize(("double", "even", "tolerance"), [(True, False, 1e-5), (False, True, 0.02)])
def test_a_vector_path_is_summed_on_a_grid_of_starts(double, even, tolerance, grids_alone):
    dt = np.full(300, DAY) if even else DAY * np.random.default_rng(1).choice([0.5, 1, 2], 300)
    path = heston_path(dt, 300)
    exact = lambda theta: sum(heston_log_density(jd.Heston(*theta), *row) for row in zip(path[1:], path, dt))
    with jax.enable_x64(double):
        value, score = on_path(OwnHeston, path, DAY if even else dt)(HESTON)
    assert value == pytest.approx(exact(HESTON), abs=tolerance)
    assert np.asarray(score) @ HESTON == pytest.approx(along(exact, HESTON, HESTON), abs=30 * tolerance)


@pytest.mark.slow
def test_a_grid_of_starts_hands_over_as_the_pairs_do(x64):
    """From parameters where every series converges to those where none does."""
    path = heston_path(DAY, 300)
    pairs = jax.jit(lambda model, path: Path(model, path[0], DAY, 300)._evaluate(path[1:]))
    grid = jax.jit(lambda model: Path(model, path[0], DAY, 300)._evaluate(path[1:]))
    models = [OwnHeston(*HESTON * [1, 1, k, 1, s, 1]) for k, s in ((1, 1), (1, 0.05), (1, 4), (1, 8), (40, 1))]
    found, expected = (np.array(list(map(each, models))) for each in (grid, lambda model: pairs(model, path)))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-3)
    assert expected[0, 1] == 1 and expected[-1, 1] == 0


@pytest.mark.slow
def test_a_path_with_jumps_is_summed_on_panels(x64, grids_alone):
    theta = np.array([3.0, 1.0, 0.5, 6.0, 0.1, 0.3])
    path = np.asarray(jd.simulate(jd.VasicekJump(*theta), 1.0, DAY, 2500, 0))
    exact = lambda theta: exact_log_density(jd.VasicekJump(*theta), path[1:], path[:-1], DAY, count=1001).sum()
    value, score = on_path(OwnOU, path, DAY)(theta)
    assert value == pytest.approx(exact(theta), abs=1e-3)
    assert score @ theta == pytest.approx(along(exact, theta, theta), abs=1e-2)


@pytest.mark.slow
def test_a_fit_on_a_grid_of_starts_is_the_fit_on_the_pairs():
    path = heston_path(DAY, 600)
    tabled, direct = (jd.fit(OwnHeston, path, DAY, compression=choice) for choice in (True, False))
    assert_same_fit(tabled, direct, 3e-3)
    assert_allclose(tabled.std_errors, direct.std_errors, rtol=0.01)
    exact = sum(heston_log_density(tabled.model, *row, DAY) for row in zip(path[1:], path))
    assert tabled.log_likelihood == pytest.approx(exact, abs=1e-5)


def test_a_calibrated_sample_keeps_the_scores_first_two_moments():
    path, scores = heston_path(DAY, 5000), stats.t(3).rvs((5000, 4), random_state=0)
    moves = Moves(path[1:], path[:-1], DAY, np.zeros(5000), np.zeros(5000))
    rows, weights = calibrated(Standardised.of(jd.Heston(*HESTON), moves, (1,)), scores, 1024)
    whole = np.c_[np.ones(5000), scores]
    assert len(rows) == 1024 and abs(scores).max(axis=1).argmax() in rows
    assert_allclose(whole[rows].T * weights @ whole[rows], whole.T @ whole, rtol=1e-6)


def test_a_scalar_filter_has_the_joint_laws_second_derivatives(x64):
    times, theta = np.cumsum(np.random.default_rng(0).exponential(0.2, 80)), np.array([1.5, 2.0, 0.8, 0.2])
    values = noisy_ou(times, *theta).draw()
    exact = lambda theta: noisy_ou(times, *theta).log_likelihood(values)
    ours = lambda p: Observations(jd.with_noise(jd.Vasicek(*p[:3]), p[3]), np.diff(times), 80).log_prob(values)
    expected = [along(lambda at, axis=axis: along(exact, at, axis), theta, theta) for axis in np.eye(4)]
    assert_allclose(jax.jit(jax.hessian(ours))(theta) @ theta, expected, rtol=1e-4, atol=1e-3)


def test_a_similar_length_compiles_nothing_and_gains_no_rows(monkeypatch):
    monkeypatch.setattr(padding, "_in_use", set())
    family, law = jd.with_noise(jd.Vasicek), lambda count, theta: noisy_ou(0.25 * np.arange(count), *theta)
    values = law(210, (0.6, 2.0, 0.4, 0.2)).draw()

    def answers(count):
        result = jd.fit(family, values[:count], 0.25)
        return result, jd.log_likelihood(result.model, values[:count], 0.25), result.states()

    with jax.enable_x64(True):
        answers(200)
        with compilations() as seen:
            found = {count: answers(count) for count in (187, 210)}
    assert not seen
    for count, (result, total, states) in found.items():
        joint = law(count, result.params)
        assert_allclose([result.log_likelihood, total], joint.log_likelihood(values[:count]), atol=1e-8)
        assert_allclose(states["smoothed"].iloc[:, :2].T, joint.given(values[:count]), atol=1e-8)


class Bending(jd.Diffusion):
    """A model whose law is known, with a matrix large enough to pass for a network."""

    inner: jd.Diffusion
    weights: jax.Array
    domain = (jd.POSITIVE, jd.REAL)

    def drift(self, x):
        return self.inner.drift(x) * self.weights.mean()

    def diffusion(self, x):
        return self.inner.diffusion(x)


@pytest.mark.slow
def test_a_networks_expansion_stops_only_where_further_terms_do_not_matter(x64):
    inner = jax.tree.map(jnp.asarray, bent(2))
    slope, level, noise = map(np.asarray, (inner.slope, inner.level, inner.noise))
    both = eqx.filter_jit(eqx.filter_value_and_grad(lambda model, *row: jd.log_density(model, *row).sum()))
    for dt in (1e-4, 2e-3, 0.03):
        y = linear_path(slope, -np.linalg.solve(slope, level), noise, dt, 16)
        x = bend(inner, y)

        def exact(level, y=y, dt=dt):
            (transition, covariance), mean = linear_law(slope, noise, dt), -np.linalg.solve(slope, level)
            moves = y[1:] - mean - (y[:-1] - mean) @ transition.T
            return np.sum(stats.multivariate_normal(cov=covariance).logpdf(moves) - y[1:, 0])

        value, score = both(Bending(inner, jnp.ones((11, 11))), x[1:], x[:-1], np.array(dt))
        assert value == pytest.approx(exact(level), abs=16e-5)
        assert score.inner.level.sum() == pytest.approx(along(exact, level, np.ones(2)), abs=1e-3)


def test_blank_rows_do_not_hide_a_grid_that_is_too_coarse():
    log, errors = np.full(100, 3.0), np.tile([0.25, 0, 0, 0], (100, 1))
    alone, padded = _terms_of(log, errors), _terms_of(np.pad(log, (0, 9900)), np.pad(errors, ((0, 9900), (0, 0))))
    assert padded.divergence.max() == alone.divergence.max() > 1


def test_a_program_in_pieces_gives_the_whole_and_compiles_once(monkeypatch):
    monkeypatch.setattr(pieces, "_MOST_EQUATIONS", 2)
    weights, x = np.arange(3.0), np.array([0.1, 0.2, 0.7])

    def program(power, given, xp=jnp):
        early = xp.exp(given["x"]) * weights
        return {"early": early, "same": given["x"], "known": 2.0, "late": (xp.cumsum(xp.sin(early) ** power) + early,)}

    run = pieces.jit_in_pieces(program, static_argnums=(0,))
    for power, compiled in ((2, False), (3, False), (2, True)):
        with compilations() as seen:
            found = run(power, {"x": x + compiled})
        jax.tree.map(assert_allclose, found, program(power, {"x": x + compiled}, np))
        assert not seen if compiled else len(seen) > 1
