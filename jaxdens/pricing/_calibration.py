"""The market price of risk that best matches a yield curve."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, InputError, announce
from .._models.base import Diffusion
from .._models.freshness import compiled, watched
from .._numerics.arrays import Array, on_host
from .._numerics.flow import jvp
from ._breaks import Curve
from ._contracts import yield_curve
from ._inputs import require_times, risk_neutral

_FAR_OFF = 0.02  # two percentage points of yield, which suggests a mistake in the units


class _Multiple(eqx.Module):
    scale: Array
    shape: Curve

    def __call__(self, r: Array) -> Array:
        return self.scale * self.shape(r)


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """`risk_price` is ready to pass to any price. `yields` has the `observed` and `fitted` curves."""

    scale: float
    risk_price: Any = dataclasses.field(repr=False)
    rmse: float
    converged: bool
    yields: pd.DataFrame = dataclasses.field(repr=False)


@compiled
def _curve(model: Diffusion, r: Array, maturities: Array, scale: Array, shape: Curve | None) -> tuple[Array, Array]:
    function = lambda s: yield_curve(model, r, maturities, s if shape is None else _Multiple(s, shape))
    return jvp(function, (scale,), (jnp.ones_like(scale),))


@on_host
def calibrate_risk_price(
    model: Diffusion, r: float, maturities: Array, yields: Array, shape: Curve | None = None
) -> Calibration:
    """Least squares on continuously compounded zero-coupon yields, for λ(r) = scale·shape(r), or a constant."""
    from scipy.optimize import least_squares

    risk_neutral(model, r, None)
    times, target = (np.atleast_1d(np.asarray(a, float)) for a in (maturities, yields))
    require_times(maturities=times)
    if times.shape != target.shape or times.ndim > 1 or not np.isfinite(target).all() or not times.any():
        raise InputError(
            "Give one finite yield, in decimals, for each maturity, with at least one maturity above zero."
        )

    current = watched(shape, 0.0)

    def at(scale: np.ndarray) -> np.ndarray:
        return np.array(_curve(model, np.float64(r), times, scale[0], current))

    found = least_squares(
        lambda s: at(s)[0] - target, [0.0], lambda s: at(s)[1][:, None], x_scale="jac", gtol=1e-15, ftol=1e-12
    )
    scale, rmse = float(found.x[0]), float(np.sqrt(np.mean(found.fun**2)))
    if not found.success or rmse > _FAR_OFF:
        announce(
            [ConvergenceWarning(f"The calibrated curve misses by {rmse:.3g}. Check that the yields are in decimals.")]
        )
    table = pd.DataFrame({"observed": target, "fitted": target + found.fun}, pd.Index(times, name="maturity"))
    return Calibration(
        scale, scale if shape is None else _Multiple(np.float64(scale), shape), rmse, found.success, table
    )
