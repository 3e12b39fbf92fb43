"""Models written as text. The text is parsed as arithmetic, and never run as code."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._errors import ModelError
from .._numerics.arrays import Array
from .base import Diffusion, param
from .domains import POSITIVE, REAL, Interval
from .jumps import DoubleExponentialJumps, ExponentialJumps, NormalJumps
from .pickling import Made

_Term = Callable[[Any, dict[str, Array]], Array]  # of the model, and of the variables by name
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
_FUNCTIONS = {
    name: getattr(jnp, name) for name in "exp log log1p expm1 sqrt sin cos tan sinh cosh tanh atan asinh arctan".split()
} | {"ln": jnp.log}
_SIZE = (0, None)
_LAWS: dict[str, Any] = {
    "normal": (NormalJumps, _SIZE, None, _SIZE),
    "exponential": (ExponentialJumps, _SIZE, _SIZE),
    "double_exponential": (DoubleExponentialJumps, _SIZE, (0, 1), _SIZE, _SIZE),
}


class Formulas(NamedTuple):
    """What a class was made from."""

    drift: Any
    diffusion: Any
    domain: Any
    bounds: Any
    state: Any
    covariates: Any
    jumps: Any


def from_formulas(
    drift: str | Sequence[str],
    diffusion: str | Sequence[str | Sequence[str]],
    domain: Interval | str | Sequence[Interval | str] = REAL,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    state: Sequence[str] | None = None,
    covariates: str | Sequence[str] = (),
    jumps: str | None = None,
) -> type[Diffusion]:
    """A model class from two formulas in x, such as "kappa*(alpha-x)" and "sigma*x**rho".

    They may use + - * / ** ^, numbers, pi, the time t, and exp, log, sqrt and the trigonometric and hyperbolic
    functions. `covariates` gives a name to each column of covariates. Every other name is a parameter,
    unbounded unless it is in `bounds`. `domain` is an `Interval`, "real", "positive" or "a,b".

    A list of drifts makes the state a vector, whose coordinates are x1, x2, ... unless `state` names them.
    `diffusion` is then a list of rows, or of one formula each for independent noises, and `domain` may be a list.

    `jumps` is "normal(rate, mean, std)", "exponential(rate, mean)" or "double_exponential(rate, up_share, up_mean,
    down_mean)", with a formula in each place. A name that stands alone in one gets that place's bounds. For a
    vector the mean and std are lists, as in "normal(rate, [mean, 0], [std, 0])".
    """
    limits = tuple(sorted((k, tuple(v)) for k, v in (bounds or {}).items()))
    outside = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    own = None if state is None else (state,) if isinstance(state, str) else tuple(state)
    if not isinstance(drift, list | tuple):
        if own is not None and len(own) != 1:
            raise ModelError(f"There are {len(own)} names in the state but one drift. Give a drift for each.")
        return _build(drift, diffusion, _domain(domain), limits, own, outside, jumps)
    d, listed = len(drift), lambda value: isinstance(value, list | tuple)
    rows: Any = list(diffusion) if listed(diffusion) else [diffusion]
    if not any(map(listed, rows)):
        rows = [[entry if j == i else "0" for j in range(len(rows))] for i, entry in enumerate(rows)]
    each: Any = domain if listed(domain) else [domain] * d
    own = own or tuple(f"x{k + 1}" for k in range(d))
    for name, given in (("row(s) of the diffusion", rows), ("domain(s)", each), ("name(s) in the state", own)):
        if len(given) != d or not d:
            raise ModelError(f"There are {d} drift(s) but {len(given)} {name}. Give one for each coordinate.")
    if not all(map(listed, rows)) or len({len(row) for row in rows}) > 1:
        raise ModelError("The rows of the diffusion differ in length. Give each an entry for every noise, such as 0.")
    return _build(tuple(drift), tuple(map(tuple, rows)), tuple(map(_domain, each)), limits, own, outside, jumps)


def _domain(domain: Any) -> Interval:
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
def _build(
    drift: Any, diffusion: Any, domain: Any, bounds: Any, state: Any, covariates: Any, jumps: Any
) -> type[Diffusion]:
    declared = [*(state or ("x", "X")), *covariates]
    for name in declared:
        if not str(name).isidentifier() or name in (*_FUNCTIONS, "t", "pi") or declared.count(name) > 1:
            raise ModelError(f"{name!r} cannot name a coordinate or a covariate. Give each a word of its own.")
    names = _Names([*declared, "t"])
    mu, sigma = _nested(drift, names), _nested(diffusion, names)
    moving = set(names.read)
    names.read.clear()
    (law, natural), vector = (None, {}) if jumps is None else _law(jumps, names), isinstance(drift, tuple)
    jumping, names.read = set(names.read), moving | names.read
    if vector and (stray := [name for name in names if re.fullmatch(r"[xX]\d*", name)]):
        raise ModelError(
            f"{stray[0]} is not a coordinate: those are {', '.join(state)}. Rename it if it is a parameter."
        )
    if unused := [name for name in covariates if name not in names.read]:
        raise ModelError(f"No formula uses the covariate {unused[0]}. Use it, or leave it out.")

    def variables(x: Array, t: Array, z: Array) -> dict[str, Array]:
        if covariates and jnp.size(z) != len(covariates):
            raise ModelError(f"The formulas take {len(covariates)} covariate(s), not {jnp.size(z)}. Check the columns.")
        known = dict(zip(state, x)) if vector else dict.fromkeys(state or ("x", "X"), x)
        return known | {"t": t} | (dict(zip(covariates, jnp.ravel(z))) if covariates else {})

    def method(term: _Term, timed: bool) -> Any:
        """With just the arguments that the model uses."""
        return {
            (False, False): lambda self, x: term(self, variables(x, None, None)),
            (True, False): lambda self, x, t: term(self, variables(x, t, None)),
            (False, True): lambda self, x, z: term(self, variables(x, None, z)),
            (True, True): lambda self, x, t, z: term(self, variables(x, t, z)),
        }[timed, bool(covariates)]

    shown: Any = lambda part: f"({', '.join(map(shown, part))})" if isinstance(part, tuple) else part
    text = f"d{shown(state)} = {shown(drift)} dt + {shown(diffusion)} dW" if vector else ""
    limits = natural | dict(bounds)
    if unknown := sorted(set(limits) - set(names)):
        raise ModelError(f"There is a bound on {', '.join(unknown)}, but the parameters are {', '.join(names)}.")
    namespace = {
        "__annotations__": dict.fromkeys(names, float),
        "__doc__": (text or f"d{state[0] if state else 'X'} = ({drift}) dt + ({diffusion}) dW")
        + f" + jumps {jumps}" * bool(law),
        "__module__": __name__,
        "_formulas": (written := Formulas(drift, diffusion, domain, bounds, state, covariates, jumps)),
        "_recipe": (_build, tuple(written)),
        "domain": domain,
        "drift": method(mu, "t" in moving),
        "diffusion": method(sigma, "t" in moving),
    } | ({"jumps": method(law, "t" in jumping)} if law else {})
    if law and "jumps" in names:
        raise ModelError("'jumps' cannot name a parameter of a model that has them. Rename it.")
    fields = {name: param(*limits.get(name, ())) for name in names}
    return Made("Formula", (Diffusion,), namespace | fields)


class _Names(dict[str, None]):
    """The parameters in the order met, and which of the variables were read."""

    def __init__(self, variables: list[str]) -> None:
        self.variables, self.read = variables, set[str]()


def _nested(formulas: Any, names: _Names) -> _Term:
    if not isinstance(formulas, tuple):
        return _parse(formulas, names)
    parts = [_nested(each, names) for each in formulas]
    return lambda model, x: jnp.array([part(model, x) for part in parts])


def _law(text: Any, names: _Names) -> tuple[Any, dict[str, tuple[float, float | None]]]:
    """The jumps, and the bounds of the names that stand alone in it."""
    try:
        node = ast.parse(text[: _LONGEST + 1].replace("^", "**").replace("−", "-").strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, TypeError):
        node = None
    match node:
        case ast.Call(ast.Name(id=called), arguments, []) if called in _LAWS and len(text) <= _LONGEST:
            family, *places = _LAWS[called]
            if len(arguments) == len(places):
                entries = [a.elts if isinstance(a, ast.List | ast.Tuple) else [a] for a in arguments]
                texts = [tuple(map(ast.unparse, e)) if e != [a] else ast.unparse(a) for a, e in zip(arguments, entries)]
                parts = [_nested(each, names) for each in texts]
                alone = ((e.id, place) for each, place in zip(entries, places) for e in each if isinstance(e, ast.Name))
                natural = {name: place for name, place in alone if place and name in names}
                return lambda model, x: family(*(part(model, x) for part in parts)), natural
    raise ModelError(
        f"The jumps {text!r} are not one of normal(rate, mean, std), exponential(rate, mean) and "
        "double_exponential(rate, up_share, up_mean, down_mean), with a formula in each place."
    )


def _parse(text: str, names: _Names) -> _Term:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise ModelError(f"A formula is text of at most {_LONGEST} characters. Subclass jd.Diffusion for more.")
    try:
        return _term(ast.parse(text.replace("^", "**").replace("−", "-").strip(), mode="eval").body, names, 0)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ModelError(
            f"The formula {text!r} is not arithmetic. Write products with *, close every bracket, and avoid "
            "Python keywords such as lambda as names."
        ) from None


def _term(node: ast.AST, names: _Names, depth: int) -> _Term:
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
            if name.startswith("_") or name in _FUNCTIONS or name == "self" or hasattr(Diffusion, name):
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
        case ast.Call(ast.Name(id=called), [argument], []) if called in _FUNCTIONS:
            function, arguments = _FUNCTIONS[called], [argument]
        case _:
            raise ModelError(
                f"{ast.unparse(node)!r} is not allowed in a formula. Use numbers, names, + - * / ** and the "
                f"smooth functions {', '.join(_FUNCTIONS)}."
            )
    parts = [_term(argument, names, depth + 1) for argument in arguments]
    return lambda model, x: function(*(part(model, x) for part in parts))
