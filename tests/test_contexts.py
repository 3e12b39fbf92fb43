"""Pure functions under `shard_map`, on explicit meshes, with strict promotion, and lowered for CUDA."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from device import SquareRoot, rounded_products
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import stats
from switching import Infused

import jaxdens as jd
from jaxdens.numpyro import Path


class Network(jd.Diffusion):
    weights: jax.Array
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return jax.numpy.tanh(self.weights @ x) @ self.weights

    def diffusion(self, x):
        return jax.numpy.eye(2)


WEIGHTS = np.ones((64, 2), np.float32)
ROOT, VASICEK = SquareRoot(1.0, 0.07, 0.1), jd.Vasicek(1.0, 0.0, 1.0)
slow = lambda function, name: pytest.param(function, id=name, marks=pytest.mark.slow)
PURE = [
    pytest.param(jax.grad(lambda x: jd.log_likelihood(ROOT, x, 0.1)), id="scalar"),
    pytest.param(lambda x: jd.log_likelihood(jd.with_noise(VASICEK, 0.1), x, 0.1, jd.Kalman()), id="Kalman"),
    pytest.param(lambda x: Path(ROOT, x[0], 0.1, 7).log_prob(x[1:]), id="Path"),
    pytest.param(lambda x: jd.simulate(ROOT, x[0], 0.1, 7, key=0), id="simulate"),
    slow(lambda x: jd.mle(ROOT, x, 0.1).model.sigma, "mle"),
    slow(lambda x: jd.log_likelihood(jd.VasicekJump(1.0, 0.0, 1.0, 2.0, 0.0, 1.0), x, 0.1), "jumps"),
    slow(jax.grad(lambda x: jd.log_likelihood(Network(x[0] + WEIGHTS), x.reshape(4, 2), 0.1)), "network"),
    slow(lambda x: jd.cdf(ROOT, x[1:], x[:-1], 0.1), "cdf"),
    slow(lambda x: jd.log_likelihood(Infused(1.0, 2.0, 0.5, 0.15, 2.0), x, 0.1, jd.Exact()), "switches"),
    slow(lambda x: jd.log_likelihood(jd.with_noise(ROOT, 0.01), x, 0.1, jd.GridFilter(16, 1)), "grid"),
    slow(lambda x: jd.log_likelihood(jd.with_noise(ROOT, 0.01), x, 0.1, jd.Laplace()), "Laplace"),
    slow(lambda x: jd.pricing.bond(ROOT, x[0], 1.0), "bond"),
]


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("function", PURE)
def test_each_traces_on_a_mesh_with_strict_promotion(function):
    """Both kinds of mesh refuse a program while they trace it."""
    mesh = AbstractMesh((2,), ("series",), (AxisType.Explicit,))
    series = jax.ShapeDtypeStruct((2, 8), np.float32, sharding=NamedSharding(mesh, P("series")))
    mapped = jax.shard_map(lambda x: function(x[0])[None], out_specs=P("series"))
    with strictly(), jax.sharding.use_abstract_mesh(mesh):
        manual, explicit = (jax.jit(f).trace(series).out_info for f in (mapped, jax.vmap(function)))
    assert manual.shape == explicit.shape and manual.dtype == explicit.dtype == np.float32


@pytest.mark.slow
def test_two_devices_give_each_its_own_value_and_gradient(tmp_path):
    script = """
import jax, numpy as np, jaxdens as jd
from jax.sharding import AxisType, PartitionSpec as P
jax.set_mesh(jax.make_mesh((2,), ("series",), (AxisType.Explicit,)))
x = jax.device_put(np.load("x.npy"), P("series"))
own = lambda x: jax.grad(lambda x: jd.log_likelihood(jd.Vasicek(1.0, 0.0, 1.0), x, 0.1))(x)
fitted = lambda x: jd.mle(jd.Merton(0.0, 1.0), x[0], 0.1, jd.Exact()).model.sigma[None]
np.savez("found", jax.jit(jax.vmap(own))(x), jax.jit(jax.shard_map(fitted, out_specs=P("series")))(x))
"""
    np.save(tmp_path / "x", x := np.random.default_rng(0).normal(0, 0.3, (2, 40)).cumsum(axis=1))
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )
    slopes, sigmas = np.load(tmp_path / "found.npz").values()
    law = stats.norm(x[:, -2] * np.exp(-0.1), np.sqrt(-np.expm1(-0.2) / 2))
    np.testing.assert_allclose(slopes[:, -1], (law.mean() - x[:, -1]) / law.var(), rtol=1e-3)
    np.testing.assert_allclose(sigmas, np.diff(x).std(axis=1) / 0.1**0.5, rtol=1e-3)


def test_a_users_matrix_product_is_not_left_to_tf32():
    class Coupled(jd.Diffusion):
        domain = (jd.REAL, jd.REAL)

        def drift(self, x):
            return np.array([[-1.0, 0.3], [0.2, -0.7]]) @ x

        def diffusion(self, x):
            return np.eye(2)

    x = np.ones((5, 2), np.float32)
    assert rounded_products(jax.vmap(Coupled().drift), x)
    assert not rounded_products(jax.grad(lambda x: jd.log_likelihood(Coupled(), x, 0.1, jd.Euler())), x)
    assert not rounded_products(lambda x: jd.simulate(Coupled(), x[0], 0.1, 3, key=0), x)


def test_with_noise_is_first_called_inside_jit():
    class Fresh(jd.Vasicek):
        pass

    assert jax.jit(lambda noise: jd.with_noise(Fresh(1.0, 0.0, 1.0), noise).noise)(0.5) == 0.5
