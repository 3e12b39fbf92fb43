"""Signs in a series that no density would give its likelihood a maximum. `data` has x, x0 and dt."""

from typing import Any

import numpy as np

from .._models.coordinates import is_even
from .._models.parameters import Parameters
from .sampling import sample_at

FEWEST = 30  # residuals, from which a kurtosis means something
_EXCESS, _SIGNIFICANT = 1.0, 3.5  # of it: the least worth a remark, and the standard errors that it must pass
_FORGOTTEN = 9.0  # mean reversion times the shortest step, beyond which one value says nothing of the next: e⁻⁹ ≈ 1e-4
_STILL = 0.9  # the share of moves that are zero in a series that is nearly constant
_SMOOTH = 1e-10  # eighth differences over first ones, which rounding alone gives a curve


def lag_one_slope(data: Any) -> float:
    """Over the shorter steps, where they differ."""
    short = slice(None) if is_even(data.dt) else data.dt <= np.median(data.dt)
    level = data.x0[short] - data.x0[short].mean()
    return float(level @ (data.x[short] - data.x0[short].mean()) / (level @ level))


def is_nearly_constant(data: Any) -> bool:
    return bool(np.max(np.mean(data.x == data.x0, axis=0)) > _STILL)


def is_noiseless(data: Any) -> bool:
    """Whether the values lie on a smooth curve, to rounding error."""
    if len(data.x) < 12 or not is_even(data.dt):
        return False
    return bool(np.median(abs(np.diff(data.x, 8))) < _SMOOTH * np.median(abs(data.x - data.x0)))


def is_memoryless(parameters: Parameters, data: Any, theta: np.ndarray) -> bool:
    """Whether the free values `theta` make consecutive observations all but independent."""
    x = np.quantile(data.x0[:: -(-len(data.x) // 4096)], np.linspace(0.1, 0.9, 9))
    x = x if np.ptp(x) else np.linspace(data.x0.min(), data.x0.max(), 9)
    drift = sample_at(parameters.layout, parameters.complete(theta), x)[0]
    return bool(np.ptp(x) and -np.polyfit(x - x.mean(), drift, 1)[0] * data.dt.min() > _FORGOTTEN)


def heavy_tails(innovations: np.ndarray, columns: tuple[str, ...]) -> str | None:
    """A remark, if some column's standardised prediction errors have too high a kurtosis. NaN marks a gap."""
    for c, column in enumerate(innovations.T):
        if len(own := column[np.isfinite(column)]) >= FEWEST and own.std() > 0:
            kurtosis = np.mean((own - own.mean()) ** 4) / own.var() ** 2
            if kurtosis - 3 > max(_EXCESS, _SIGNIFICANT * np.sqrt(24 / len(own))):
                return (
                    f"The residuals{f' of {columns[c]}' if columns else ''} have heavy tails: their kurtosis is "
                    f"{kurtosis:.1f}, where normal noise gives 3. If the readings have outliers, let observe return "
                    "jd.StudentT(df, loc, scale). If the state itself leaps, give it jumps."
                )
    return None
