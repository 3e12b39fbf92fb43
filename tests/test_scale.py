import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sources import series
from support import RATES, assert_same_fit, fitted, ou_mle, ou_path

import jaxdens as jd

PATH = 0.06 * np.exp(ou_path(6000, sigma=0.4, dt=0.01))


def assert_compression_agrees(family, data, dt, **options):
    options["method"] = jd.Expansion()  # all that compressed data have
    direct = jd.fit(family, data, dt, compression=False, **options)
    for result in (jd.fit(family, jd.compress(data, dt), **options), jd.fit(family, data, dt, **options)):
        assert_same_fit(result, direct)
        for kind in ("hessian", "opg", "sandwich"):
            assert_allclose(result.with_covariance(kind).std_errors, direct.with_covariance(kind).std_errors, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"),
    [
        pytest.param("vxo_crash", jd.GEN4, marks=pytest.mark.filterwarnings("ignore::jaxdens.TruncationWarning")),
        ("vxo_crash", jd.CEV2),
        ("fed_funds_full", jd.CIR),
        ("fed_funds_full", jd.CKLS),
        ("eurodollar", jd.CKLS),
    ],
)
def test_compression_on_real_data(name, family):
    assert_compression_agrees(family, *series(name), fixed={"beta0": 0} if family is jd.GEN4 else None)


@pytest.mark.slow
def test_the_expansions_error_after_the_crash_is_warned_of(x64):
    values, dt = series("vxo_crash")
    with pytest.warns(jd.TruncationWarning, match="1987-10-20"):
        result = jd.fit(jd.GEN4, values, dt, jd.Expansion(), {"beta0": 0}, compression=False)
    move = result.model, values["1987-10-20"], values["1987-10-19"], dt
    true = abs(jd.log_density(*move) - jd.log_density(*move, jd.Kolmogorov()))
    assert 0.01 < true < 2 * result.truncation_error


def test_compression_with_uneven_steps_ties_and_outliers():
    dt = np.random.default_rng(1).exponential(0.01, 6000) + 1e-6
    path = 0.06 * np.exp(ou_path(6000, sigma=0.4, dt=dt))
    path[100:140], path[np.argmax(dt) + 1] = path[99], path[np.argmax(dt)] * 1.6
    assert_compression_agrees(jd.CKLS, path, dt)


def test_compression_with_tiny_steps_and_negative_values():
    assert_compression_agrees(jd.Merton, ou_path(5000, alpha=-3, dt=1e-9), 1e-9)


@pytest.mark.slow
def test_chunks_and_independent_series(x64):
    model, path = jd.CKLS(1, 0.06, 0.4, 1.1), np.where(np.isin(np.arange(6001), (999, 1000, 3000)), np.nan, PATH)
    chunks = jd.compress(iter(np.split(path, [1, 10, 1000, 1001, 4000])), 0.01)
    assert chunks.n_transitions == 5997
    assert jd.log_likelihood(model, chunks) == pytest.approx(float(jd.log_likelihood(model, path, 0.01)), abs=1e-6)
    parts = [PATH[:3000], 3 * PATH[3000:]]
    expected = sum(float(jd.log_likelihood(model, part, 0.01)) for part in parts)
    for joined in (jd.compress(parts, 0.01), jd.compress(parts[0], 0.01) + jd.compress(parts[1], 0.01)):
        assert jax.jit(jd.log_likelihood)(model, joined) == pytest.approx(expected, abs=1e-6)


def test_a_grid_that_is_off_is_replaced_or_reported():
    """σ has more waves over the range of the data than the grid has nodes."""
    wavy = jd.from_formulas("0", "sigma*(1 + 0.1*sin(x))")
    path = np.r_[0, np.cumsum(np.random.default_rng(0).normal(0.1, 0.2, 5000))]
    assert_same_fit(jd.fit(wavy, path, 1), jd.fit(wavy, path, 1, compression=False))
    with pytest.warns(jd.AccuracyWarning, match="too coarse"):
        jd.fit(wavy, jd.compress(path, 1))


def test_compressed_data_refuse_the_wrong_domain():
    with pytest.raises(jd.DataError, match="domain=model.domain"):
        jd.fit(jd.Jacobi, jd.compress(PATH, 0.01))
    with pytest.raises(jd.DataError, match="Leave dt out"):
        jd.fit(jd.CIR, jd.compress(PATH, 0.01), 0.01)
    assert_same_fit(
        jd.fit(jd.Jacobi, jd.compress(PATH, 0.01, domain=jd.Jacobi.domain)),
        jd.fit(jd.Jacobi, PATH, 0.01, compression=False),
    )


def test_one_bad_series_spoils_no_other():
    data = {
        "whole": RATES,
        "flat": RATES * 0 + 1,
        "early": RATES[:200],
        "negative": -RATES,
        "text": ["a", "b"],
        "percent": RATES * 100,
    }
    with pytest.warns(jd.ConvergenceWarning, match="3 of 6"):
        result = jd.fit_many(jd.CKLS, data, 1 / 12)
    assert result.converged.tolist() == [True, False, True, False, False, True] and "constant" in result.status["flat"]
    assert_same_fit(result["whole"], fitted(jd.CKLS))
    assert_same_fit(result["early"], jd.fit(jd.CKLS, RATES[:200]))
    assert_allclose(result.std_errors.loc["whole"], fitted(jd.CKLS).std_errors, rtol=1e-3)


def test_batches_and_progress(capsys):
    paths = np.array([ou_path(300, seed=seed) for seed in range(20)])
    result = jd.fit_many(jd.Vasicek, paths, 0.1, jd.Exact(), progress=True)
    assert ((result.params - np.array([ou_mle(path, 0.1) for path in paths])) / result.std_errors).abs().max(
        axis=None
    ) < 1e-3
    assert "Fitting:  50%" in capsys.readouterr().err


@pytest.mark.parametrize("what", ["density", "gradient", "hessian"])
def test_lowers_for_cuda_without_callbacks(what, x64):
    model, x = jd.CKLS(0.1, 0.08, 0.8, 1.5), PATH[:3000]
    total = lambda m, x: jd.log_likelihood(m, x, 0.01)
    function, arguments = {
        "density": (lambda m, x: jd.log_density(m, x[1:], x[:-1], 0.01), (model, np.tile(x, 3))),
        "gradient": (jax.grad(total), (model, x)),
        "hessian": (jax.hessian(total), (model, x[:500])),
    }[what]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",) and not re.search(r"custom_call @\w*callback", exported.mlir_module())


WORKER = """
import sys, jax
rank, count, address = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4 // count)
if count > 1:
    jax.distributed.initialize(address, count, rank, coordinator_bind_address=address)
import jaxdens as jd
rates = jd.datasets.fed_funds()["1963":"1998"]
data = jd.shard(rates if count == 1 else rates[:150] if rank == 0 else rates[149:])
result = jd.fit(jd.CIR, data)
value, score = jax.value_and_grad(jd.log_likelihood)(jd.CIR(0.3, 0.07, 0.07), data)
print("RESULT", *result.params, *result.robust_std_errors, result.log_likelihood,
      value, score.sigma, jax.device_count())
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_devices_and_processes(processes, x64):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {"JAX_PLATFORMS": "cpu"}
    commands = [[sys.executable, "-c", WORKER, str(rank), str(processes), address] for rank in range(processes)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) for command in commands]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    single = fitted(jd.CIR)
    value, score = jax.value_and_grad(jd.log_likelihood)(jd.CIR(0.3, 0.07, 0.07), RATES)
    for output in outputs:
        found = np.array(output.split("RESULT")[1].split("\n")[0].split(), float)
        assert_allclose(found[:6], [*single.params, *single.robust_std_errors], rtol=1e-4)
        assert_allclose(found[6:], [single.log_likelihood, value, score.sigma, 4], rtol=1e-10)
