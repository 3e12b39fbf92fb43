"""A diffusion conditioned on staying between two barriers: Li, Pearson and Poteshman (2004).

Either barrier may be None. `horizon` is the time left, from now, for which the process is known to
stay inside. All functions are pure, broadcast over x and the times, and are differentiable.
"""

from ._gbm import gbm_bridge_survival, gbm_drift, gbm_expected_change, gbm_survival
from ._process import bridge_survival, drift, expected_change, log_density, log_survival, survival
from ._simulation import simulate

__all__ = [
    "bridge_survival", "drift", "expected_change", "gbm_bridge_survival", "gbm_drift", "gbm_expected_change",
    "gbm_survival", "log_density", "log_survival", "simulate", "survival",
]  # fmt: skip
