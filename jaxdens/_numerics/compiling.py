"""Compilation for programs that run for milliseconds, where the wait is the compiler's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .arrays import namespace

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any]:
    """The options, if this backend and version of XLA take them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` that takes and gives NumPy arrays on the host, and is plain `jax.jit` when given JAX's.

    The backend is not touched until the first call.
    """
    plain = jax.jit(function, **options)
    quick = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **options))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if namespace(*args) is not np:
            return plain(*args)
        return jax.tree.map(np.asarray, quick()(*args))

    return call
