"""Models of equity variance, with the parameters of Bakshi, Ju and Ou-Yang (2006), table 2."""

import jax.numpy as jnp

from .._numerics.arrays import Array, power
from .base import Diffusion, param
from .domains import POSITIVE


class AFF(Diffusion):
    """dX = (alpha0 + alpha1 X) dt + √(beta0 + beta1 X) dW"""

    alpha0: float = param()
    alpha1: float = param()
    beta0: float = param(lower=0)
    beta1: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(self.beta0 + self.beta1 * x)


class CEV1(Diffusion):
    """dX = alpha0 dt + beta2 X^beta3 dW"""

    alpha0: float = param()
    beta2: float = param(lower=0)
    beta3: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0

    def diffusion(self, x: Array) -> Array:
        return self.beta2 * power(x, self.beta3)


class CEV2(Diffusion):
    """dX = (alpha0 + alpha1 X) dt + beta2 X^beta3 dW"""

    alpha0: float = param()
    alpha1: float = param()
    beta2: float = param(lower=0)
    beta3: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x

    def diffusion(self, x: Array) -> Array:
        return self.beta2 * power(x, self.beta3)


class CEV4(Diffusion):
    """dX = (alpha0 + alpha1 X + alpha2 X² + alpha3/X) dt + beta2 X^beta3 dW"""

    alpha0: float = param()
    alpha1: float = param()
    alpha2: float = param()
    alpha3: float = param()
    beta2: float = param(lower=0)
    beta3: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x + self.alpha2 * x**2 + self.alpha3 / x

    def diffusion(self, x: Array) -> Array:
        return self.beta2 * power(x, self.beta3)


class GEN1(Diffusion):
    """dX = alpha0 dt + √(beta0 + beta1 X + beta2 X^beta3) dW"""

    alpha0: float = param()
    beta0: float = param(lower=0)
    beta1: float = param(lower=0)
    beta2: float = param(lower=0)
    beta3: float = param(start=2)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(self.beta0 + self.beta1 * x + self.beta2 * power(x, self.beta3))


class GEN2(Diffusion):
    """dX = (alpha0 + alpha1 X) dt + √(beta0 + beta1 X + beta2 X^beta3) dW"""

    alpha0: float = param()
    alpha1: float = param()
    beta0: float = param(lower=0)
    beta1: float = param(lower=0)
    beta2: float = param(lower=0)
    beta3: float = param(start=2)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(self.beta0 + self.beta1 * x + self.beta2 * power(x, self.beta3))


class GEN4(Diffusion):
    """dX = (alpha0 + alpha1 X + alpha2 X² + alpha3/X) dt + √(beta0 + beta1 X + beta2 X^beta3) dW"""

    alpha0: float = param()
    alpha1: float = param()
    alpha2: float = param()
    alpha3: float = param()
    beta0: float = param(lower=0)
    beta1: float = param(lower=0)
    beta2: float = param(lower=0)
    beta3: float = param(start=2)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x + self.alpha2 * x**2 + self.alpha3 / x

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(self.beta0 + self.beta1 * x + self.beta2 * power(x, self.beta3))


class CHLS(Diffusion):
    """dX = (alpha0 + alpha1 X + alpha2 X² + alpha3/X) dt + √beta1 X^beta2 dW"""

    alpha0: float = param()
    alpha1: float = param()
    alpha2: float = param()
    alpha3: float = param()
    beta1: float = param(lower=0)
    beta2: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x + self.alpha2 * x**2 + self.alpha3 / x

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(self.beta1) * power(x, self.beta2)
