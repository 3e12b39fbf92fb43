"""Compilation for programs that run for milliseconds, where the wait is the compiler's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .arrays import namespace

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def quick_options(optimised: bool = True) -> dict[str, Any]:
    """The options, if this backend and version of XLA take them.

    Code that is not optimised compiles in about a third of the time, and runs at about half the speed.
    """
    options = _CPU_OPTIONS | ({} if optimised else {"xla_backend_optimization_level": 0})
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def quick_jit(function: Callable[..., Any], optimised: bool = True, **options: Any) -> Callable[..., Any]:
    """`jax.jit` that takes and gives NumPy arrays on the host, and is plain `jax.jit` when given JAX's.

    The backend is not touched until the first call.
    """
    plain = jax.jit(function, **options)
    quick = functools.cache(lambda: jax.jit(function, compiler_options=quick_options(optimised), **options))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if namespace(*args) is not np:
            return plain(*args)
        return jax.tree.map(np.asarray, quick()(*args))

    return call
