"""The forms that an accelerator gets, forced on the CPU."""

import jax
import numpy as np
import pytest
from hiding import Spring, cir_by_quadrature, noisy_ou, spring, with_gaps
from jumping import merton_path
from latent import NoisyCIR, noisy_cir
from numpy.testing import assert_allclose
from sequential import as_on_a_card, loop_cases, loop_trips
from support import Reverting, assert_same_fit, cir_law, ou_mle, ou_path, slow_after

import jaxdens as jd
from jaxdens._fit import together
from jaxdens._likelihood import ascent
from jaxdens._numerics import backend

pytestmark = pytest.mark.usefixtures("x64")


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(backend.is_parallel()) or function(*a, **k))
    return calls


def test_blocks_grow_with_the_memory_and_no_further_than_the_data():
    sizes = []
    for gigabytes in (0.01, 8, 80):
        with backend.running_on(backend.Accelerator(jax.devices()[0], int(gigabytes * 2**30))):
            sizes.append((backend.block(512), backend.block(512, 3000)))
            with backend.on_cpu():
                assert backend.block(512) == 512 and backend.accelerator()
    assert sizes == [(512, 512), (2**15, 4096), (2**18, 4096)] and not backend.accelerator()


@pytest.mark.parametrize("name", slow_after(2, list(loop_cases())))
def test_loops_take_a_thirtieth_of_the_trips(name):
    function, *arguments = loop_cases()[name]()
    with as_on_a_card():
        trips = loop_trips(function, *arguments)
    assert 0 < 30 * trips < loop_trips(function, *arguments)


def test_the_associative_filter_and_its_gradient():
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 70))
    theta, values = np.array([4.0, 0.5, 1.0, 0.1]), with_gaps(spring(t, 4.0, 0.5, 1.0, 0.1).draw().reshape(-1, 2), 0.2)
    exact = lambda theta: spring(t, *theta).log_likelihood(values)
    with as_on_a_card():
        total = lambda theta: jd.log_likelihood(Spring(*theta), values, np.diff(t), t0=t[0])
        value, slopes = jax.jit(jax.value_and_grad(total))(theta)
    assert value == pytest.approx(exact(theta), abs=1e-8)
    assert_allclose(slopes, [(exact(theta + h) - exact(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)], rtol=1e-5)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_associative_filter_in_single_precision(noise):
    law = noisy_ou(0.25 * np.arange(160), 0.6, 100.0, 0.4, noise)
    values = with_gaps(law.draw())
    with jax.enable_x64(False), as_on_a_card():
        found = jd.log_likelihood(jd.with_noise(jd.Vasicek(0.6, 100.0, 0.4), noise), values, 0.25)
    assert found == pytest.approx(law.log_likelihood(values), abs=0.005)


@pytest.mark.slow
def test_the_grid_filter_in_stretches_even_where_it_forgets_slowly():
    values = noisy_cir()[1][:300]
    with as_on_a_card():
        total = jax.jit(lambda model: jd.log_likelihood(model, values, 1 / 12, jd.GridFilter(48, 1)))
        for model in (NoisyCIR(0.7, 0.055, 0.1, 0.0055), NoisyCIR(0.3, 0.055, 0.03, 0.03)):
            assert total(model) == pytest.approx(cir_by_quadrature(model, values, 1 / 12, 900)[0], abs=0.002)


def test_the_backward_equation_by_doubling():
    model, levels = jd.CIR(1.0, 0.07, 0.1), np.array([1e-4, 0.3, 0.9])
    with as_on_a_card():
        assert_allclose(jd.cdf(model, cir_law(model, 0.06, 1.0).ppf(levels), 0.06, 1.0), levels, rtol=1e-5)


TIMES, PAIR = 0.25 * np.arange(160), lambda k: np.c_[ou_path(200 + k, seed=k), ou_path(200 + k, seed=9 + k)]
KINDS = {
    "scalar": (jd.Vasicek, lambda k: ou_path(300 + 50 * k, dt=0.02, seed=k), 0.02),
    "hidden": (jd.with_noise(jd.Vasicek), lambda k: noisy_ou(TIMES, 0.6, 2, 0.6, 0.3).draw(4 + k)[k:], 0.25),
    "vector": (jd.Linear, PAIR, 0.1),
    "jumps": (jd.MertonJump, lambda k: merton_path(300 + k, 1.0, 0.2, 15.0, -0.1, 0.08, 0.01, k)[0], 0.01),
    "long steps": (Reverting, lambda k: ou_path(200 + k, dt=1.0, seed=k), 1.0),
}


@pytest.mark.parametrize("kind", slow_after(1, list(KINDS)))
def test_a_batch_of_any_kind_is_one_program(kind, monkeypatch):
    """The first series leads, by an ascent that stays on the device. The others differ in length."""
    family, make, dt = KINDS[kind]
    series, ascents = list(map(make, range(4))), counted(monkeypatch, ascent, "_climb_on_device")
    batches = counted(monkeypatch, together, "climbed_together")
    with as_on_a_card():
        result = jd.fit_many(family, series, dt)
    assert batches == [True] and ascents == [True] * (1 + (kind == "long steps"))
    for k, values in enumerate(series):
        assert_same_fit(result[k], alone := jd.fit(family, values, dt), value=1e-3)
        assert_allclose(result[k].std_errors, alone.std_errors, rtol=0.005)
        assert result[k].notes[:-1] == alone.notes[:-1] and result[k].n_transitions == len(values) - 1
        if family in (jd.Vasicek, Reverting):
            assert abs((result[k].params - ou_mle(values, dt)) / alone.std_errors).max() < 1e-3


def test_compressed_data_are_climbed_on_the_device(monkeypatch):
    path, ascents = ou_path(5000, dt=0.02), counted(monkeypatch, ascent, "_climb_on_device")
    with as_on_a_card():
        result = jd.fit(jd.Vasicek, jd.compress(path, 0.02))
    assert ascents and all(ascents) and abs((result.params - ou_mle(path, 0.02)) / result.std_errors).max() < 1e-3


@pytest.mark.filterwarnings("ignore::jaxdens.JaxdensWarning")
def test_a_series_that_the_batch_cannot_fit_goes_on_alone():
    series = [KINDS["scalar"][1](k) for k in range(4)]
    series[2] = np.random.default_rng(0).normal(size=401) + np.resize([1, -1], 401)
    with as_on_a_card():
        result = jd.fit_many(jd.Vasicek, series, 0.02)
    assert result.converged.tolist() == [True, True, False, True] and result.status[2] != "ok"


@pytest.mark.slow
def test_the_bootstrap_is_batched(monkeypatch):
    result, batches = jd.fit(jd.Linear, PAIR(3), 0.1), counted(monkeypatch, together, "climbed_together")
    with as_on_a_card():
        draws = jd.bootstrap(result, 4).draws
    assert batches == [True] and abs((draws - jd.bootstrap(result, 4).draws) / result.std_errors).max(axis=None) < 1e-3


def test_a_backtest_stays_on_the_cpu(monkeypatch):
    """Each window's length would be another program."""
    calls = counted(monkeypatch, ascent, "_climb_on_device")
    with as_on_a_card():
        found = jd.backtest(Reverting, path := ou_path(300), 0.1, start=200, refit=60)
    assert not calls
    assert_allclose(found.params, [ou_mle(path[:end], 0.1) for end in (200, 260)], atol=1e-6)
