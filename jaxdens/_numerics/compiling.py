"""Compilation for programs that run for milliseconds, where the wait is the compiler's."""

import functools
from collections.abc import Callable
from typing import Any

import jax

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
    """`jax.jit` for functions called only from the host. The backend is not touched until then."""
    compiled = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **options))
    return functools.wraps(function)(lambda *args: compiled()(*args))
