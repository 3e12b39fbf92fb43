"""A fit of one user-written model of each kind, for an environment that has no test tools."""

import warnings

import jax.numpy as jnp
import numpy as np

import jaxdens as jd

warnings.simplefilter("error", jd.JaxdensWarning)
warnings.filterwarnings("error", category=DeprecationWarning, module="jaxdens")


class Saturating(jd.Diffusion):
    pull: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)

    def drift(self, x: float) -> float:
        return -self.pull * jnp.tanh(x / 2)

    def diffusion(self, x: float) -> float:
        return self.sigma


class Dosed(Saturating):
    def drift(self, x: float, t: float) -> float:
        return -self.pull * x + 8 * (t % 1 < 0.13)


class Pair(Saturating):
    domain = (jd.REAL, jd.REAL)

    def drift(self, x: jnp.ndarray) -> jnp.ndarray:
        return super().drift(x - 0.3 * x[::-1])

    def diffusion(self, x: jnp.ndarray) -> jnp.ndarray:
        return self.sigma * jnp.eye(2)


class Jumping(Saturating):
    rate: float = jd.param(lower=0)

    def drift(self, x: float) -> float:
        return -self.pull * x

    def jumps(self, x: float) -> jd.Jumps:
        return jd.NormalJumps(self.rate, 0.0, 1.0)


class Hidden(Saturating):
    def observe(self, x: float) -> tuple[float, float]:
        return x, 0.1


class Counted(Jumping):
    def observe(self, x: float) -> jd.Poisson:
        return jd.Poisson(200 * jnp.exp(x))

    def initial(self) -> tuple[float, float]:
        return 0.0, 0.1


calm = [family(2.0, 0.5) for family in (Saturating, Dosed, Pair, Hidden)]
for truth in (*calm, Jumping(2.0, 0.5, 1.0), Counted(2.0, 0.5, 1.0)):
    data = jd.simulate(truth, np.zeros(2) if isinstance(truth, Pair) else 0.0, 0.05, 600, key=0)
    result = jd.fit(type(truth), getattr(data, "observations", data), 0.05)
    distance = (result.params - np.array(list(vars(truth).values()))) / result.std_errors
    assert result.converged and distance.abs().max() < 4, result.summary()
    print(result.model)

truth = jd.with_effects(jd.with_noise(jd.Vasicek(1.0, 2.0, 0.5), 0.2), "alpha", sd=0.5)
result = jd.fit(type(truth), jd.simulate(truth, None, 0.5, 9, key=1, paths=100).observations, 0.5)
assert result.converged and abs(result.params["sd_alpha"] - 0.5) < 0.15, result.summary()
print(result.model)
