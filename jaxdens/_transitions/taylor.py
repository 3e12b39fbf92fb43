"""The fully analytic small-move form: Bakshi, Ju and Ou-Yang (2006), proposition 3."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from .._dynamics.moments import taylor
from .._dynamics.window import around
from .._errors import require_choice, require_count
from .._models.base import Diffusion, sample
from .._numerics.arrays import Array, Matrix, Vector
from .base import LOG_TWO_PI, Method, Terms
from .terms import combine, truncation


@dataclass(frozen=True)
class TaylorExpansion(Method):
    """`Expansion` with each integral from x0 to x replaced by its Taylor polynomial of `degree`.

    It uses μ and σ only near x0, and fails for moves that are large beside the distance to a boundary.
    """

    order: int = 4
    degree: int = 6
    form: str = "log"

    def __post_init__(self) -> None:
        require_count("order", self.order, 0, 20)
        require_count("degree", self.degree, 1, 40)
        require_choice("form", self.form, ("log", "density"))

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        process, nodes = around(model, x0, dt)
        sigma = sample(model, nodes)[1]
        pace = sigma[len(sigma) // 2] / sigma  # dy per unit of `move`
        move = (x - x0) / (sigma[len(sigma) // 2] * jnp.sqrt(dt))
        powers = jnp.stack([move ** (k + 1) / (k + 1) for k in range(self.degree + 1)])
        steps, pushes = (taylor(process, g, self.degree + 1, pace) * powers for g in (pace, pace * process.drift))
        distance = steps[:-1].sum(axis=0)
        level = pushes[:-1].sum(axis=0) - LOG_TWO_PI / 2 - jnp.log(sample(model, x)[1] * jnp.sqrt(dt))
        order = max(self.order, 2)
        series = _coefficient_series(taylor(process, process.potential, self.degree + 2 * order - 1), order)
        values = [jnp.polyval(a[self.degree :: -1], distance, unroll=1) for a in series]
        terms = jnp.stack([level, -(distance**2) / 2, *values])
        error, divergence = truncation(terms, self.order)
        omitted = jnp.abs(pushes[-1] - distance * steps[-1])
        return Terms.of(combine(terms, self.order, self.form), error + omitted, divergence)


def _coefficient_series(potential: Matrix, order: int) -> list[Array]:
    """Each aₖ as a power series in D. In these the recursion of `terms` is diagonal."""

    def degrees(series: Matrix) -> np.ndarray:
        return np.arange(len(series), dtype=series.dtype)[:, None]

    def slope(series: Matrix) -> Matrix:
        return (series * degrees(series))[1:]

    def times(a: Matrix, b: Matrix, length: int) -> Matrix:
        lag = np.arange(length)[:, None] - np.arange(length)
        return jnp.sum(a[None, :length] * b[np.maximum(lag, 0)] * (lag >= 0)[..., None], axis=1)

    out = [potential / (1 + degrees(potential))]
    for k in range(2, order + 1):
        source = slope(slope(out[-1]))
        source += sum(times(slope(out[i]), slope(out[k - 3 - i]), len(source)) for i in range(k - 2))
        out.append(source / 2 / (k + degrees(source)))
    return out
