"""Running a model's trace on something other than numbers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}

MOVING = set(
    "broadcast_in_dim concatenate copy pad reshape reshard rev slice split squeeze stack stop_gradient tile transpose "
    "unstack".split()
)
"""Primitives that only rearrange their operands' entries."""

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"}

SMOOTH = set(
    "acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf erf_inv erfc exp "
    "expm1 igamma igammac lgamma log log1p logistic pow rsqrt sin sinh sqrt tan tanh".split()
)
"""Elementwise functions with no step or corner."""

_SPELT_OUT: dict[str, Callable[..., Any]] = {
    "cospi": lambda a: jnp.cos(jnp.pi * a),
    "exp2": lambda a: jnp.exp(math.log(2) * a),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda a: jnp.log(a) / math.log(2),
    "logit": lambda a: jnp.log(a / (1 - a)),
    "one_minus_square": lambda a: 1 - a**2,
    "polynomial": lambda a, *factors: functools.reduce(lambda total, c: total * a + c, factors[::-1], 0 * a),
    "sinpi": lambda a: jnp.sin(jnp.pi * a),
    **dict.fromkeys(("device_put", "pvary", "stage"), lambda *values: values),
}


def interpret(
    traced: Any, arguments: Sequence[Any], apply: Callable[[Any, list[Any]], Sequence[Any]], lift: Callable[[Any], Any]
) -> list[Any]:
    """apply(equation, inputs) gives an equation's outputs, and lift(array) stands for a constant. Calls are entered."""
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(lift, getattr(traced, "consts", ())), *arguments]))
    read = lambda variable: lift(variable.val) if isinstance(variable, Literal) else values[variable]
    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        inner = called_by(equation)
        values.update(
            zip(equation.outvars, apply(equation, inputs) if inner is None else interpret(inner, inputs, apply, lift))
        )
    return list(map(read, jaxpr.outvars))


def called_by(equation: Any) -> Any:
    """The trace that an equation merely calls, or for which it is short, if there is one."""
    name, params, inner = equation.primitive.name, equation.params, None
    if name in _CALLS:
        inner = next((params[key] for key in ("jaxpr", "call_jaxpr") if key in params), None)
        inner = inner or next(jaxprs_in_params(params))
        about = getattr(inner, "jaxpr", inner).debug_info
        if about.func_name != "logit" or "jax/_src" not in (about.func_filename or "").replace("\\", "/"):
            return inner
        name = "logit"  # whose own trace has branches, for the sake of rounding
    if (high := params.get("_prim")) is not None:  # from JAX 0.11, such as `searchsorted`
        plain: Any = lambda *flat: jax.tree.leaves(high.expand(*jax.tree.unflatten(high.in_tree, flat)))
    elif (plain := _SPELT_OUT.get(name)) is None:
        return None
    return jax.make_jaxpr(plain)(*(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars))


def bind(equation: Any, *inputs: Any) -> list[Any]:
    """The equation's own operation."""
    found = equation.primitive.bind(*inputs, **equation.params)
    return list(found) if equation.primitive.multiple_results else [found]


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constant, and how many are carried."""
    body = equation.params["jaxpr"]
    whole = lambda outer, inner: sum(len(a.aval.shape) == len(b.shape) for a, b in zip(outer, inner))
    carried = whole(equation.outvars, body.out_avals)
    return whole(equation.invars, body.in_avals) - carried, carried
