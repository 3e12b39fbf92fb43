"""Closed-form likelihoods for discretely sampled diffusions, in JAX.

Names are imported on first use. `__init__.pyi` lists the same ones for type checkers.
"""

import importlib as _importlib

__version__ = "0.1.0"

_HOMES = {
    "_errors": (
        "AccuracyWarning ConvergenceWarning DataError IdentificationWarning "
        "InputError JaxdensWarning ModelError TruncationWarning"
    ),
    "_models.base": "Diffusion param",
    "_models.domains": "POSITIVE REAL Interval",
    "_models.jumps": "Jumps NormalJumps ExponentialJumps DoubleExponentialJumps",
    "_models.reading_laws": "Normal CensoredNormal StudentT Poisson NegativeBinomial Binomial",
    "_models.effects": "with_effects",
    "_models.formula": "from_formulas",
    "_transitions.expansion": "Expansion coefficients",
    "_transitions.transition": "log_density",
    "_transitions.auto": "Auto",
    "_transitions.euler": "Euler",
    "_transitions.exact": "Exact",
    "_transitions.taylor": "TaylorExpansion",
    "_transitions.hermite": "Hermite",
    "_transitions.kolmogorov": "Kolmogorov",
    "_transitions.semiclassical": "Semiclassical",
    "_transitions.baselines": "Elerian Kessler Ozaki ShojiOzaki",
    "_dynamics.moments": "conditional_moment mean_and_variance",
    "_predictive.distribution": "cdf quantile",
    "_dynamics.simulation": "simulate",
    "_dynamics.observations": "Simulation",
    "_dynamics.stationary": "Stationary stationary",
    "_likelihood.total": "log_likelihood",
    "_likelihood.compression": "Compressed compress",
    "_likelihood.sharding": "Sharded shard",
    "_fit.mle": "MLE mle",
    "_fit.fit": "fit",
    "_fit.result": "FitResult AppliedResult",
    "_fit.estimate": "HypothesisTest",
    "_fit.batch": "fit_many",
    "_fit.batch_result": "BatchResult",
    "_inference.comparison": "Comparison compare",
    "_inference.method_comparison": "MethodComparison compare_methods",
    "_inference.inference": "lr_test profile_interval score_test select_order",
    "_inference.resampling": "BootstrapResult bootstrap",
    "_inference.jump_test": "JumpTest jump_test",
    "_fit.forecasting": "forecast",
    "_inference.checks": "residuals specification_test",
    "_inference.backtest": "backtest",
    "_inference.backtest_result": "Backtest",
    "_inference.risk_tests": "AccuracyTest CoverageTest",
    "_inference.summary_table": "SummaryTable summary_table",
    "_io.reader": "read_series",
    "_fit.storage": "load",
    "_models.rates": (
        "Vasicek CIR InverseFeller CKLS NonlinearDrift Merton Dothan CIR1980 "
        "Courtadon BrennanSchwartz DuffieKan MarshRosenfeld Constantinides"
    ),
    "_models.assets": "GBM CEV GeneralizedCEV",
    "_models.variance": "AFF CEV1 CEV2 CEV4 GEN1 GEN2 GEN4 CHLS",
    "_models.sciences": "DoubleWell Jacobi Pearson Logistic Gompertz Hyperbolic RadialOrnsteinUhlenbeck",
    "_models.vectors": "Heston GARCHDiffusion CEVVariance Linear LotkaVolterra",
    "_models.oscillators": "FitzHughNagumo Langevin Duffing Lorenz96",
    "_models.driven": "HullWhite SeasonalOU",
    "_models.jumping": "MertonJump Kou VasicekJump CIRJump Bates",
    "_models.hidden": "StochasticVolatility StochasticVolatilityJump SchwartzSmith",
    "_dynamics.noise": "with_noise state_model",
    "_filters.methods": "Trajectory Kalman GridFilter Laplace ParticleFilter",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
_PACKAGES = ("conditional", "datasets", "gmm", "nonparametric", "pricing")
_EXTRAS = ("numpyro", "plot")

__all__ = sorted([*_MODULES, *_PACKAGES])


def __getattr__(name: str) -> object:
    if name in _PACKAGES + _EXTRAS:
        return _importlib.import_module(f".{name}", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
