"""Models written as text. The text is parsed as arithmetic, and never run as code."""

import ast
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from .._errors import ModelError
from .._numerics.arrays import Array
from .base import Diffusion, param
from .domains import POSITIVE, REAL, Interval

_Term = Callable[[Any, Array], Array]
_LONGEST = 1000
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {
    name: getattr(jnp, name) for name in "exp log log1p expm1 sqrt sin cos tan sinh cosh tanh atan asinh arctan".split()
} | {"ln": jnp.log}


def from_formulas(
    drift: str,
    diffusion: str,
    domain: Interval | str = REAL,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> type[Diffusion]:
    """A model class from two formulas in x, such as "kappa*(alpha-x)" and "sigma*x**rho".

    They may use + - * / ** ^, numbers, pi, and exp, log, sqrt and the trigonometric and hyperbolic
    functions. Every other name is a parameter, unbounded unless it is in `bounds`. `domain` is an
    `Interval`, "real", "positive" or "a,b".
    """
    return _build(drift, diffusion, _domain(domain), tuple(sorted((k, tuple(v)) for k, v in (bounds or {}).items())))


def _domain(domain: Interval | str) -> Interval:
    if isinstance(domain, Interval):
        return domain
    named = {"real": REAL, "positive": POSITIVE}.get(str(domain).lower())
    try:
        return named or Interval(*map(float, str(domain).strip("()[] ").replace(":", ",").split(",")))
    except (TypeError, ValueError):
        raise ModelError(
            f'The domain is "real", "positive" or two rising numbers such as "0,1", not {domain!r}.'
        ) from None


@functools.cache
def _build(drift: str, diffusion: str, domain: Interval, bounds: tuple[Any, ...]) -> type[Diffusion]:
    names: dict[str, None] = {}
    mu, sigma = _parse(drift, names), _parse(diffusion, names)
    limits = dict(bounds)
    if unknown := sorted(set(limits) - set(names)):
        raise ModelError(f"There is a bound on {', '.join(unknown)}, but the parameters are {', '.join(names)}.")
    namespace = {
        "__annotations__": dict.fromkeys(names, float),
        "__doc__": f"dX = ({drift}) dt + ({diffusion}) dW",
        "__module__": __name__,
        "_formulas": (drift, diffusion, domain, bounds),
        "domain": domain,
        "drift": lambda self, x: mu(self, x),
        "diffusion": lambda self, x: sigma(self, x),
    }
    fields = {name: param(*limits.get(name, ())) for name in names}
    return type(Diffusion)("Formula", (Diffusion,), namespace | fields)  # type: ignore[misc]


def _parse(text: str, names: dict[str, None]) -> _Term:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise ModelError(f"A formula is text of at most {_LONGEST} characters. Subclass jd.Diffusion for more.")
    try:
        return _term(ast.parse(text.replace("^", "**").replace("−", "-").strip(), mode="eval").body, names, 0)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ModelError(
            f"The formula {text!r} is not arithmetic. Write products with *, close every bracket, and avoid "
            "Python keywords such as lambda as names."
        ) from None


def _term(node: ast.AST, names: dict[str, None], depth: int) -> _Term:
    if depth > 100:
        raise RecursionError
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            number = float(value)
            return lambda model, x: number
        case ast.Name(id="x" | "X"):
            return lambda model, x: x
        case ast.Name(id="pi"):
            return lambda model, x: math.pi
        case ast.Name(id=name):
            if name.startswith("_") or name in _FUNCTIONS or name in ("self", "t") or hasattr(Diffusion, name):
                raise ModelError(f"{name!r} cannot name a parameter, and a model cannot depend on time. Rename it.")
            names[name] = None
            return lambda model, x: getattr(model, name)
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as whole)) if abs(whole) <= 64:
            base = _term(left, names, depth + 1)
            return lambda model, x: jnp.power(base(model, x), whole)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            function, arguments = _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            function, arguments = _OPERATORS[type(op)], [operand]
        case ast.Call(ast.Name(id=called), [argument], []) if called in _FUNCTIONS:
            function, arguments = _FUNCTIONS[called], [argument]
        case _:
            raise ModelError(
                f"{ast.unparse(node)!r} is not allowed in a formula. Use numbers, names, + - * / ** and the "
                f"smooth functions {', '.join(_FUNCTIONS)}."
            )
    parts = [_term(argument, names, depth + 1) for argument in arguments]
    return lambda model, x: function(*(part(model, x) for part in parts))
