"""A trace, run on formulas. What that shows holds at every state, time, covariate and unknown parameter at once."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.arrays import is_traced
from .._numerics.context import untraced
from .algebra import NONLINEAR, Atom, Formula, applied, total
from .traces import COMPARISONS, MOVING, SMOOTH, bind, interpret, scan_counts

_MOST_ENTRIES = 4096  # in an array, or products in a contraction, that are followed one by one
_MOST_TRIPS = 32  # of a loop that is followed
_INDEXING = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}
_LINEAR = _INDEXING | {"scatter-add": (0, 2), "cumsum": (0,), "triangular_solve": (1,)}  # in these operands together


class Synopsis(NamedTuple):
    """What is known of every entry of an array that is too large to follow."""

    reads: frozenset[int]
    degree: int


def unknowns(values: Any, sign: int = 0) -> Any:
    """An array with an atom in the place of each NaN, or of every entry if it is traced."""
    if jax.dtypes.issubdtype(getattr(values, "dtype", float), jax.dtypes.prng_key):
        return Synopsis(frozenset(), 0)
    values = np.full(values.shape, np.nan) if is_traced(values) else np.asarray(values)
    if values.dtype.kind != "f" or not np.isnan(values).any():
        return values
    if values.size > _MOST_ENTRIES:
        return Synopsis(frozenset(), 0)
    return _each(lambda value: Formula.of(Atom(sign=sign) if math.isnan(value) else value), values)


def coordinates(d: int) -> np.ndarray:
    return np.array([Formula.of(Atom(frozenset([k]), 1)) for k in range(d)], object)


def formulas(traced: Any, arguments: list[Any]) -> list[np.ndarray]:
    """A formula for each entry of each output."""
    with untraced():
        found = interpret(traced, arguments, _apply, unknowns)
    return [_each(Formula.reduced, _spelt(value, aval.shape)) for value, aval in zip(found, traced.out_avals)]


def _each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _spelt(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(value, Synopsis):
        return _each(lambda _: Formula.of(Atom(*value, continuous=value.degree < NONLINEAR)), np.zeros(shape))
    return value if value.dtype == object else _each(Formula.of, value)


def _is_known(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def _settled(value: Any, aval: Any) -> Any:
    """As numbers if it holds nothing else."""
    if isinstance(value, Synopsis):
        return value if math.prod(aval.shape) > _MOST_ENTRIES else _spelt(value, aval.shape)
    value = np.broadcast_to(value, aval.shape)
    if value.dtype == object:
        if any(entry.number is None for entry in value.flat):
            return _each(Formula.sealed, value)
        value = _each(lambda entry: entry.number, value)
    return value.astype(aval.dtype)


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    found = _followed(equation, inputs)
    found = [_summary(equation, inputs)] * len(equation.outvars) if found is None else found
    return [_settled(value, variable.aval) for value, variable in zip(found, equation.outvars)]


def _followed(equation: Any, inputs: list[Any]) -> list[Any] | None:
    name, params = equation.primitive.name, equation.params
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if name == "scan" and 0 < params["length"] <= _MOST_TRIPS or name == "cond":
        return (_scan if name == "scan" else _cond)(equation, inputs)
    if any(isinstance(value, Synopsis) for value in inputs) or equation.effects:
        return None
    if any(not isinstance(aval.dtype, np.dtype) or aval.dtype.kind not in "biuf" for aval in avals):
        return None
    known, small = all(map(_is_known, inputs)), all(math.prod(aval.shape) <= _MOST_ENTRIES for aval in avals)
    if name in _MOVES and (known or small):
        moved = _MOVES[name](*(inputs if known else (_spelt(a, ()) for a in inputs)), **params)
        return list(moved) if equation.primitive.multiple_results else [moved]
    if known and name in _QUICK:
        return [_QUICK[name](*inputs)]
    if known and name == "convert_element_type":
        return inputs
    if known and "jaxprs" not in params:
        return list(map(np.asarray, bind(equation, *(a.astype(aval.dtype) for a, aval in zip(inputs, avals)))))
    if not small:
        return None
    if rule := _elementwise(equation):
        return [_each(rule, *(_spelt(a, ()) for a in inputs))]
    if name in ("reduce_sum", "reduce_prod"):
        return [np.asarray((np.sum if name == "reduce_sum" else np.prod)(inputs[0], tuple(params["axes"])), object)]
    if name == "dot_general":
        return _contracted(*(_spelt(a, ()) for a in inputs), *params["dimension_numbers"])
    operands = _linear_operands(equation)
    if operands and all(_is_known(a) for k, a in enumerate(inputs) if k not in operands):
        return _by_matrix(equation, inputs, operands)
    return None


def _linear_operands(equation: Any) -> tuple[int, ...]:
    name, count = equation.primitive.name, len(equation.invars)
    if name == "custom_linear_solve":
        return tuple(range(count - len(equation.outvars), count))
    summing = name in MOVING or name in ("add", "add_any", "sub", "neg", "reduce_sum")
    return tuple(range(count)) if summing else tuple(range(1, count)) if name == "select_n" else _LINEAR.get(name, ())


def _summary(equation: Any, inputs: list[Any]) -> Synopsis:
    def of(value: Any) -> Synopsis:
        if isinstance(value, Synopsis):
            return value
        entries = [] if _is_known(value) else list(value.flat)
        return Synopsis(frozenset().union(*(e.reads for e in entries)), max((e.degree for e in entries), default=0))

    parts, operands = list(map(of, inputs)), _linear_operands(equation)
    if equation.primitive.name in ("mul", "dot_general", "conv_general_dilated"):
        degree = min(sum(part.degree for part in parts), NONLINEAR)
    else:
        degree = max((p.degree if k in operands else NONLINEAR * bool(p.reads) for k, p in enumerate(parts)), default=0)
    return Synopsis(frozenset().union(*(part.reads for part in parts)), degree)


def _by_matrix(equation: Any, inputs: list[Any], operands: tuple[int, ...]) -> list[Any] | None:
    """A linear primitive is known from what it does to each unit vector."""
    entries = np.concatenate([_spelt(inputs[k], ()).ravel() for k in operands])
    if len(entries) ** 2 > 64 * _MOST_ENTRIES or "jaxprs" in equation.params:
        return None
    units = np.split(np.eye(len(entries) + 1, len(entries)), np.cumsum([inputs[k].size for k in operands])[:-1], axis=1)
    given = {k: unit.reshape(len(unit), *inputs[k].shape) for k, unit in zip(operands, units)}
    typed = [given.get(k, a).astype(v.aval.dtype) for k, (a, v) in enumerate(zip(inputs, equation.invars))]
    axes = [0 if k in operands else None for k in range(len(inputs))]
    found = [np.asarray(a, float) for a in jax.vmap(functools.partial(bind, equation), axes)(*typed)]
    if any(a[-1].any() for a in found):  # such as the filling for an index out of range
        return None
    combined = lambda weights: total(entries[k] * weights[k] for k in np.flatnonzero(weights))
    return [np.array(list(map(combined, a.reshape(len(a), -1).T)), object).reshape(a.shape[1:]) for a in found]


def _contracted(left: np.ndarray, right: np.ndarray, summed: Any, shared: Any) -> list[Any] | None:
    def arranged(array: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
        own = [k for k in range(array.ndim) if k not in (*summed, *shared)]
        sizes = (math.prod(array.shape[k] for k in axes) for axes in (shared, own, summed))
        return array.transpose(*shared, *own, *summed).reshape(*sizes)

    rows, columns = map(arranged, (left, right), summed, shared)
    if rows.size * columns.shape[1] > _MOST_ENTRIES:
        return None
    found = [total(row * column) for each, others in zip(rows, columns) for row in each for column in others]
    own = (np.delete(a.shape, [*p, *q]) for a, p, q in zip((left, right), summed, shared))
    return [
        np.array(found, object).reshape([*(left.shape[k] for k in shared[0]), *np.concatenate(list(own)).astype(int)])
    ]


def _scan(equation: Any, inputs: list[Any]) -> list[Any] | None:
    (fixed, carried), body = scan_counts(equation), equation.params["jaxpr"]
    if any(isinstance(value, Synopsis) for value in inputs):
        return None
    state, trips, rows = inputs[fixed : fixed + carried], range(equation.params["length"]), {}
    for trip in reversed(trips) if equation.params["reverse"] else trips:
        found = interpret(
            body, [*inputs[:fixed], *state, *(a[trip, ...] for a in inputs[fixed + carried :])], _apply, unknowns
        )
        state, rows[trip] = (
            found[:carried],
            list(map(_spelt, found[carried:], (a.shape for a in body.out_avals[carried:]))),
        )
    return [*state, *map(np.stack, zip(*(rows[trip] for trip in trips)))]


def _cond(equation: Any, inputs: list[Any]) -> list[Any]:
    index, *operands = inputs
    cases = [interpret(branch, operands, _apply, unknowns) for branch in equation.params["branches"]]
    if _is_known(index):
        return cases[int(index)]
    return [
        _each(_select, index, *(_spelt(a, v.aval.shape) for a in each)) for *each, v in zip(*cases, equation.outvars)
    ]


def _select(which: Formula, *cases: Formula) -> Formula:
    if which.number is not None:
        return cases[int(which.number)]
    return total([cases[0], *(_compare("eq", which, k) * (case - cases[0]) for k, case in enumerate(cases) if k)])


def _compare(name: str, left: Formula, right: Any) -> Formula:
    gap = (left - right).factored()[2]
    ends = [1] if gap.sign == 2 else [-1] if (-gap).sign == 2 else [0] * (not gap.terms) or [0, 1 if gap.sign else -1]
    answers = {getattr(operator, name[:2])(end, 0) for end in (ends if gap.sign or (-gap).sign else (-1, 0, 1))}
    return Formula.of(answers.pop()) if len(answers) == 1 else applied(name, gap, sign=1, continuous=False)


def _size(formula: Formula) -> Formula:
    scale, positive, rest = formula.factored()
    return Formula({positive: scale}) * (rest if rest.sign else -rest if (-rest).sign else applied("abs", rest, sign=1))


def _larger(a: Formula, b: Formula) -> Formula:
    if (a - b).sign or (b - a).sign:
        return a if (a - b).sign else b
    return (a + b + _size(a - b)) * 0.5 if not (a - b).reads else applied("max", a, b, sign=max(a.sign, b.sign))


_RULES: dict[str, Callable[..., Formula]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": lambda a, b: a * b**-1,
    "square": lambda a: a**2,
    "sqrt": lambda a: a**0.5,
    "rsqrt": lambda a: a**-0.5,
    "pow": lambda a, b: (b * a.log()).exp() if b.number is None else a**b.number,
    "exp": Formula.exp,
    "expm1": lambda a: a.exp() - 1,
    "log": Formula.log,
    "log1p": lambda a: (a + 1).log(),
    "logistic": lambda a: ((-a).exp() + 1) ** -1,
    "tanh": lambda a: ((a * -2).exp() + 1) ** -1 * 2 - 1,
    "sinh": lambda a: (a.exp() - (-a).exp()) * 0.5,
    "cosh": lambda a: (a.exp() + (-a).exp()) * 0.5,
    "abs": _size,
    "max": _larger,
    "min": lambda a, b: -_larger(-a, -b),
    "select_n": _select,
    **{name: functools.partial(_compare, name) for name in COMPARISONS},
}
_STEPPED = {"floor", "ceil", "round", "sign", "rem", "and", "or", "not", "xor", "is_finite", "clamp", "div"}


def _elementwise(equation: Any) -> Callable[..., Formula] | None:
    name, kind = equation.primitive.name, equation.outvars[0].aval.dtype.kind
    if name == "integer_pow":
        return lambda a: a ** equation.params["y"]
    if name == "convert_element_type" and (kind == "f" or equation.invars[0].aval.dtype.kind == "b"):
        return lambda a: a
    if name in _RULES and not (name == "div" and kind != "f"):
        return _RULES[name]
    if name in SMOOTH or name in _STEPPED or name == "convert_element_type":
        label = f"{name} {kind} {equation.params.get('rounding_method')}"
        return functools.partial(applied, label, continuous=name in SMOOTH and name not in ("tan", "atan2"))
    return None


# NumPy does these at once, where JAX would compile each.
_QUICK: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg lt le gt ge eq ne".split()},
    **{name: getattr(np, name) for name in "abs sqrt exp log sin cos square".split()},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.expand_dims(
        a, tuple(k for k in range(len(shape)) if k not in broadcast_dimensions)
    ),
    "slice": lambda a, start_indices, limit_indices, strides: a[
        (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    ],
    "reshape": lambda a, new_sizes, dimensions, **_: (a.transpose(dimensions) if dimensions else a).reshape(new_sizes),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: [part.squeeze(axis) for part in np.split(a, a.shape[axis], axis)],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "iota": lambda shape, dimension, **_: np.indices(shape, sparse=True)[dimension],
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}
