"""Models of panels as a user writes them, with their data, for the tests and the benchmarks."""

import jax.numpy as jnp
import pandas as pd
from sources import data_file, reference

import jaxdens as jd

REFERENCE = reference("panels")


class Oral(jd.Diffusion):
    """A dose in the gut, and its concentration in the blood."""

    ka: float = jd.param(lower=0)
    ke: float = jd.param(lower=0)
    cl: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    noise: float = jd.param(lower=0)
    domain = (jd.REAL, jd.REAL)
    coordinates = ("gut", "blood")

    def drift(self, x):
        return jnp.array([-self.ka * x[0], self.ka * self.ke * x[0] / self.cl - self.ke * x[1]])

    def diffusion(self, x):
        return jnp.array([[0.0], [self.sigma]])

    def initial(self, z):
        return jnp.array([z, 0.0]), 0.0

    def observe(self, x):
        return x[1], self.noise


class Injected(jd.Diffusion):
    cl: float = jd.param(lower=0)
    v: float = jd.param(lower=0)
    noise: float = jd.param(lower=0)

    def drift(self, x):
        return -self.cl / self.v * x

    def diffusion(self, x):
        return 0.0

    def initial(self):
        return 0.0, 0.0

    def impulse(self, x, z):
        return x + z / self.v

    def observe(self, x):
        return x, self.noise


class Herd(jd.Diffusion):
    kappa: float = jd.param(lower=0)
    alpha: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    domain = jd.POSITIVE

    def drift(self, x):
        return self.kappa * (self.alpha - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)


def case(name):
    """The model, the table and the options of a reference fit."""
    if name == "herd":
        table = pd.DataFrame(REFERENCE["herd_fit"]["rows"], columns=["unit", "time", "value"])
        return jd.with_effects(Herd, "alpha", "sigma"), table, {"by": "unit"}
    model = jd.with_effects(Oral, "ka", "cl") if name == "theoph" else jd.with_effects(Injected, "cl", "v")
    table = pd.read_csv(data_file(f"{name}.csv"))[["subject", "time", "dose", "conc"]].fillna({"dose": 0})
    return model, table, {"by": "subject", "covariates": "dose"}
