"""Formulas and laws as text, which is parsed as arithmetic and never run as code."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._errors import ModelError
from .._numerics.arrays import Array
from .base import Diffusion
from .jumps import DoubleExponentialJumps, ExponentialJumps, NormalJumps
from .reading_laws import Binomial, CensoredNormal, NegativeBinomial, Normal, Poisson, StudentT

Term = Callable[[Any, dict[str, Array]], Array]  # of the model, and of the variables by name
_LONGEST = 1000  # characters, which bounds the depth of a parse
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = {
    name: getattr(jnp, name) for name in "exp log log1p expm1 sqrt sin cos tan sinh cosh tanh atan asinh arctan".split()
} | {"ln": jnp.log}
_SIZE = (0, None)
Limits = dict[str, tuple[float, float | None]]
# Each law's class, and its arguments with the bounds of a name that stands alone there.
_JUMPS: dict[str, Any] = {
    "normal": (NormalJumps, {"rate": _SIZE, "mean": None, "std": _SIZE}),
    "exponential": (ExponentialJumps, {"rate": _SIZE, "mean": _SIZE}),
    "double_exponential": (
        DoubleExponentialJumps,
        {"rate": _SIZE, "up_share": (0, 1), "up_mean": _SIZE, "down_mean": _SIZE},
    ),
}
_READINGS: dict[str, Any] = {
    "normal": (Normal, {"loc": None, "scale": _SIZE}),
    "censored_normal": (CensoredNormal, {"loc": None, "scale": _SIZE, "lower": None, "upper": None}),
    "student_t": (StudentT, {"df": _SIZE, "loc": None, "scale": _SIZE}),
    "poisson": (Poisson, {"rate": _SIZE}),
    "negative_binomial": (NegativeBinomial, {"mean": _SIZE, "concentration": _SIZE}),
    "binomial": (Binomial, {"count": _SIZE, "probability": (0, 1)}),
}


class Names(dict[str, None]):
    """The parameters in the order met, and which of the variables were read."""

    def __init__(self, variables: list[str]) -> None:
        self.variables, self.read = variables, set[str]()


def nested(formulas: Any, names: Names) -> Term:
    if not isinstance(formulas, tuple):
        return _parse(formulas, names)
    parts = [nested(each, names) for each in formulas]
    return lambda model, x: jnp.array([part(model, x) for part in parts])


def law_of_jumps(text: Any, names: Names) -> tuple[Term, Limits]:
    return _law(text, names, _JUMPS, "The jumps {!r} are")


def law_of_readings(text: Any, names: Names) -> tuple[Term, Limits]:
    """One law, or a tuple of them for the columns."""
    if not isinstance(text, tuple) or not text:
        return _law(text, names, _READINGS, "The reading {!r} is")
    parts, limits = zip(*(law_of_readings(str(each), names) for each in text))
    return lambda model, x: [part(model, x) for part in parts], {k: v for own in limits for k, v in own.items()}


def _law(text: Any, names: Names, laws: dict[str, Any], subject: str) -> tuple[Term, Limits]:
    """With the bounds of the names that stand alone in it."""
    try:
        node = ast.parse(text[: _LONGEST + 1].replace("^", "**").replace("−", "-").strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, TypeError):
        node = None
    match node:
        case ast.Call(ast.Name(id=called), arguments, []) if called in laws and len(text) <= _LONGEST:
            family, places = laws[called][0], laws[called][1].values()
            if len(arguments) in (len(places), len(places) - (family is CensoredNormal)):
                entries = [a.elts if isinstance(a, ast.List | ast.Tuple) else [a] for a in arguments]
                texts = [tuple(map(ast.unparse, e)) if e != [a] else ast.unparse(a) for a, e in zip(arguments, entries)]
                parts = [nested(each, names) for each in texts]
                alone = ((e.id, place) for each, place in zip(entries, places) for e in each if isinstance(e, ast.Name))
                natural = {name: place for name, place in alone if place and name in names}
                return lambda model, x: family(*(part(model, x) for part in parts)), natural
    *others, last = (f"{name}({', '.join(places)})" for name, (_, places) in laws.items())
    raise ModelError(f"{subject.format(text)} not one of {', '.join(others)} and {last}, with a formula in each place.")


def _parse(text: str, names: Names) -> Term:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise ModelError(f"A formula is text of at most {_LONGEST} characters. Subclass jd.Diffusion for more.")
    try:
        return _term(ast.parse(text.replace("^", "**").replace("−", "-").strip(), mode="eval").body, names, 0)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ModelError(
            f"The formula {text!r} is not arithmetic. Write products with *, close every bracket, and avoid "
            "Python keywords such as lambda as names."
        ) from None


def _term(node: ast.AST, names: Names, depth: int) -> Term:
    if depth > 100:
        raise RecursionError
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            number = float(value)
            return lambda model, x: number
        case ast.Name(id=name) if name in names.variables:
            names.read.add(name)
            return lambda model, x: x[name]
        case ast.Name(id="pi"):
            return lambda model, x: math.pi
        case ast.Name(id=name):
            if name.startswith("_") or name in FUNCTIONS or name == "self" or hasattr(Diffusion, name):
                raise ModelError(f"{name!r} cannot name a parameter. Rename it.")
            names[name] = None
            return lambda model, x: getattr(model, name)
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as whole)) if abs(whole) <= 64:
            base = _term(left, names, depth + 1)
            return lambda model, x: jnp.power(base(model, x), whole)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            function, arguments = _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            function, arguments = _OPERATORS[type(op)], [operand]
        case ast.Call(ast.Name(id=called), [argument], []) if called in FUNCTIONS:
            function, arguments = FUNCTIONS[called], [argument]
        case _:
            raise ModelError(
                f"{ast.unparse(node)!r} is not allowed in a formula. Use numbers, names, + - * / ** and the "
                f"smooth functions {', '.join(FUNCTIONS)}."
            )
    parts = [_term(argument, names, depth + 1) for argument in arguments]
    return lambda model, x: function(*(part(model, x) for part in parts))
