"""Prices of interest-rate derivatives and of options on a traded asset.

Every price is a pure function that broadcasts, and works under `jit`, `vmap` and `grad`. The model
is that of the short rate. `risk_price` is λ(r), a function or a number: the pricing drift is μ − λσ.
"""

from ._asset import european
from ._calibration import Calibration, calibrate_risk_price
from ._closed_forms import cir_bond, cir_bond_option, vasicek_bond, vasicek_bond_option
from ._contracts import bond, bond_option, cap, coupon_bond, floor, price, swap, swap_rate, yield_curve, yield_option
from ._monte_carlo import MonteCarloPrice, monte_carlo

__all__ = [
    "Calibration", "MonteCarloPrice", "bond", "bond_option", "calibrate_risk_price", "cap", "cir_bond",
    "cir_bond_option", "coupon_bond", "european", "floor", "monte_carlo", "price", "swap", "swap_rate",
    "vasicek_bond", "vasicek_bond_option", "yield_curve", "yield_option",
]  # fmt: skip
