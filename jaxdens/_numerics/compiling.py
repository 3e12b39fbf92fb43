"""Compilation for programs that run for milliseconds, where the wait is the compiler's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .arrays import namespace
from .context import untraced

# XLA's older code generator compiles in about two thirds of the time. Where that is gone, lighter passes save less.
_QUICKER: tuple[dict[str, Any], ...] = (
    {"xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
)
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@functools.cache
def quick_options(optimised: bool = True) -> dict[str, Any]:
    """Those that this backend and version of XLA take.

    Code that is not optimised compiles in about half the time, and runs at about half the speed.
    """
    if jax.default_backend() != "cpu":
        return {}
    quicker = next(filter(_are_taken, _QUICKER), {})
    return quicker if optimised or not _are_taken(_UNOPTIMISED) else quicker | _UNOPTIMISED


def host_options(optimised: bool = True) -> dict[str, Any]:
    """The same, without overriding a user who has turned optimisation off."""
    return quick_options(_may_optimise(optimised))


def _may_optimise(optimised: bool) -> bool:
    return optimised and not jax.config.read("jax_disable_most_optimizations")


def _are_taken(options: dict[str, Any]) -> bool:
    try:
        with untraced():
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function: Callable[..., Any], optimised: bool = True, **options: Any) -> Callable[..., Any]:
    """`jax.jit` that takes and gives NumPy arrays on the host, and is plain `jax.jit` when given JAX's.

    The backend is not touched until the first call.
    """
    plain = jax.jit(function, **options)
    quick = functools.cache(lambda level: jax.jit(function, compiler_options=quick_options(level), **options))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if namespace(*args) is not np:
            return plain(*args)
        return jax.tree.map(np.asarray, quick(_may_optimise(optimised))(*args))

    return call
