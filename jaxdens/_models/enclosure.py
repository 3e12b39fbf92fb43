"""A model's coefficients over an interval of time, by interval arithmetic on its trace.

The bounds hold at every time in the interval. So they show any switch inside it, and any pulse however narrow, where
values at nodes could step over one. Integers and truth values need no bounds, being constant up to the first switch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import Array, Real, frozen, is_traced
from .._numerics.context import varying
from .coordinates import origin
from .signatures import breaks_of, call, is_vector, moving_parts, uses
from .traces import COMPARISONS, MOVING, SMOOTH, bind, interpret, scan_counts

STEADY, SMOOTHLY, SWITCHING = range(3)  # how a model can change within a step, beyond a polynomial in time
_MOST_TRIPS = 64  # of a loop that is followed
_RISING = MOVING | set(
    "add add_any select_n gather dynamic_slice dynamic_update_slice scatter scatter-add reduce_sum cumsum".split()
)
_MONOTONE = SMOOTH - set("atan2 bessel_i0e bessel_i1e cos cosh igamma igammac lgamma pow sin tan".split()) | {"neg"}
_EXTREMES = {"reduce_max": 1, "argmax": 1, "reduce_min": -1, "argmin": -1}
# For each function, by what its argument is multiplied to be an exponent. Beyond ±36 that is lost in rounding.
_EXPONENTS = dict.fromkeys("exp expm1 sinh cosh logistic".split(), 1) | {"tanh": 2, "erf": 6, "erfc": 6}
_NEGLIGIBLE = 36.0  # an exponent beyond which a term is lost in float64's rounding
_FREE, _MIXED, _STATE = range(3)  # whether no entry reads the state, some do, or all do


class _Value(NamedTuple):
    low: Array
    high: Array = None  # None if it is constant over the interval
    state: int = _FREE

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.low, self.low if self.high is None else self.high

    @property
    def middle(self) -> Array:
        return self.low if self.high is None else self.low / 2 + self.high / 2


def _hull(*values: Array) -> tuple[Array, Array]:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _product(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return _hull(*(p * q for p in a for q in b))


def _sizes(low: Array, high: Array) -> tuple[Array, Array]:
    return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)


class Enclosure:
    """What one pass finds. A switch counts only if it is decided by the time alone, and not by the state."""

    def __init__(self, dtype: Any, differentiable: bool) -> None:
        self._differentiable = differentiable
        self.switched = jnp.zeros((), bool)  # whether there may be a switch
        self.gap = jnp.zeros((), dtype)  # the value whose crossing makes the first one
        self.roughness = jnp.zeros((), dtype)  # the most that any exponent or angle changes
        self.kind, self.unknown = STEADY, set[str]()  # from the trace alone; those are functions with no bounds

    def _switch(self, straddles: Array, gap: Array, state: int) -> None:
        if state != _STATE and straddles.size:
            straddles, gap = (a.ravel() for a in jnp.broadcast_arrays(straddles, gap))
            own = gap[jnp.argmax(straddles)].astype(self.gap.dtype)
            self.gap = jnp.where(straddles.any() & ~self.switched, own, self.gap)
            self.switched, self.kind = self.switched | straddles.any(), SWITCHING

    def _crossing(self, a: _Value, b: _Value, state: int) -> None:
        low, high = a.ends[0] - b.ends[1], a.ends[1] - b.ends[0]
        self._switch((low < 0) & (high >= 0), a.middle - b.middle, state)

    def _rough(self, change: Array) -> None:
        change = jnp.max(jnp.where(change > 0, change, 0), initial=0).astype(self.gap.dtype)
        self.roughness, self.kind = jnp.maximum(self.roughness, change), max(self.kind, SMOOTHLY)

    def _exponent(self, low: Array, high: Array) -> None:
        self._rough(jnp.clip(high, -_NEGLIGIBLE, _NEGLIGIBLE) - jnp.clip(low, -_NEGLIGIBLE, _NEGLIGIBLE))

    def _power(self, base: tuple[Array, Array], power: Array, state: int) -> tuple[Array, Array]:
        """Of a base that is not negative. A peak such as 1/(1 + t²) falls far more slowly than an exponential one."""
        logs = _hull(*(jnp.log(end) * jnp.where(power < 0, 3 * power, power * (power > 4)) for end in base))
        if state != _STATE and not (isinstance(power, int | float) and 0 <= power <= 4):
            self._rough(
                jnp.where(
                    power < 0,
                    logs[1] - logs[0],
                    jnp.maximum(logs[1], -_NEGLIGIBLE) - jnp.maximum(logs[0], -_NEGLIGIBLE),
                )
            )
        return _hull(*(end**power for end in base))

    def _whole_power(self, low: Array, high: Array, power: int, state: int) -> tuple[Array, Array]:
        least, most = self._power(_sizes(low, high), power, state)
        if power % 2 == 0:
            return least, most
        pole = (power < 0) & (low <= 0) & (high >= 0)
        least, most = _hull(low**power, high**power)
        return jnp.where(pole, -np.inf, least), jnp.where(pole, np.inf, most)

    def apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, levels = equation.primitive.name, [value.state for value in inputs] or [_FREE]
        mixing = name in _RISING - {"add", "add_any", "reduce_sum"}
        state = _STATE * any(levels) if name == "dot_general" else max(levels)
        state = _MIXED if mixing and min(levels) != max(levels) else state
        if all(value.high is None for value in inputs) and name not in ("cond", "scan"):
            return [_Value(a, None, state) for a in bind(equation, *(varying(value.low) for value in inputs))]
        if name == "cond" or name == "scan" and 0 < equation.params["length"] <= _MOST_TRIPS:
            return (self._cond if name == "cond" else self._scan)(equation, inputs)
        at = lambda values: bind(equation, *varying(list(values)))
        if (found := self._bounds(equation, inputs, state, at)) is not None:
            return [_Value(low, high, state) for low, high in found]
        # Nothing is known of it, so its ends and middle must do.
        self.unknown |= {name} if state != _STATE and any(value.high is not None for value in inputs) else set()
        lows, highs = (at(value.ends[k] for value in inputs) for k in (0, 1))
        return [
            _Value(*_hull(*three), state) if eqx.is_inexact_array(three[0]) else _Value(three[1], None, state)
            for three in zip(lows, at(value.middle for value in inputs), highs)
        ]

    def _bounds(self, equation: Any, inputs: list[_Value], state: int, at: Any) -> list[Any] | None:
        name, (first, last) = equation.primitive.name, (inputs[0], inputs[-1])
        (low, high), zero = first.ends, _Value(0.0)
        constant = lambda: [(a, None) for a in at(value.middle for value in inputs)]
        both = lambda: list(zip(*(at(value.ends[k] for value in inputs) for k in (0, 1))))
        floating = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
        if name in _RISING or name == "convert_element_type" and floating:
            return both()
        if name in COMPARISONS or name == "is_finite":
            if name[0] in "lg":  # an equality holds for an instant, which changes nothing
                self._crossing(first, last, state)
            return constant()
        if name in ("floor", "ceil", "round", "sign", "convert_element_type"):
            self._switch(jnp.not_equal(*both()[0]), first.middle, state)
            return constant()
        if name in ("max", "min", "clamp"):
            for pair in zip(inputs, inputs[1:]):
                self._crossing(*pair, state)
            return both()
        if name in _EXTREMES:
            (low, high), middle = _hull(low * (side := _EXTREMES[name]), high * side), first.middle * side
            best = lambda a: jnp.max(a, tuple(equation.params["axes"]), keepdims=True)
            beaten = middle < best(middle)
            self._switch(beaten & (high >= best(jnp.where(beaten, -np.inf, low))), middle - best(middle), state)
            return both() if floating else constant()
        if name in _EXPONENTS:
            self._exponent(low * _EXPONENTS[name], high * _EXPONENTS[name])
        elif name in ("atan", "asinh"):
            self._rough(3 * (jnp.arcsinh(high) - jnp.arcsinh(low)))
        elif name == "rsqrt":
            return [self._power((low, high), -0.5, state)]
        if name in _MONOTONE:
            return [_hull(*both()[0])]
        if name == "abs":
            self._crossing(first, zero, state)
        if name in ("abs", "cosh"):
            return [tuple(at([size])[0] for size in _sizes(low, high))]
        if name in ("sin", "cos"):
            self._rough(high - low)
            turns = [end / math.tau - (name == "sin") / 4 for end in (low, high)]
            passes = lambda phase: jnp.floor(turns[1] - phase) > jnp.floor(turns[0] - phase)
            least, most = _hull(*both()[0])
            return [(jnp.where(passes(0.5), -1, least), jnp.where(passes(0), 1, most))]
        return self._arithmetic(equation, inputs, state, at)

    def _arithmetic(self, equation: Any, inputs: list[_Value], state: int, at: Any) -> list[Any] | None:
        name, (first, last) = equation.primitive.name, (inputs[0], inputs[-1])
        a, b = first.ends, last.ends
        if name == "sub":
            return [(a[0] - b[1], a[1] - b[0])]
        if name in ("square", "integer_pow") or name == "mul" and first is last:
            return [self._whole_power(*a, equation.params.get("y", 2), state)]
        if name == "mul":
            return [_product(a, b)]
        if name in ("div", "rem"):
            ratio = (
                _hull(*(end / b[0] for end in a))
                if last.high is None
                else _product(a, self._whole_power(*b, -1, last.state))
            )
            if name == "div":
                return [ratio]
            self._switch(jnp.trunc(ratio[0]) != jnp.trunc(ratio[1]), middle := first.middle / last.middle, state)
            taken = _hull(*(jnp.trunc(middle) * end for end in b))
            return [(a[0] - taken[1], a[1] - taken[0])]
        if name == "pow" and last.high is None:
            least, most = self._power(_sizes(*a), b[0], state)
            return [
                _hull(
                    *(at([end, b[0]])[0] for end in a), jnp.where((a[0] < 0) & (a[1] > 0), least, at([a[1], b[0]])[0])
                )
            ]
        if name == "pow":
            self._exponent(*(logs := _product(b, (jnp.log(a[0]), jnp.log(a[1])))))
            return [tuple(map(jnp.exp, logs))]
        if name == "dot_general":
            left, right = ((high - low) / 2 for low, high in (a, b))
            (centre,) = at([first.middle, last.middle])
            radius = at([left, abs(last.middle) + right])[0] + at([abs(first.middle), right])[0]
            return [(centre - radius, centre + radius)]
        return None

    def _scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        (fixed, carried), trips, rows = scan_counts(equation), range(equation.params["length"]), {}
        state = inputs[fixed : fixed + carried]
        for trip in reversed(trips) if equation.params["reverse"] else trips:
            row = [
                _Value(v.low[trip], None if v.high is None else v.high[trip], v.state)
                for v in inputs[fixed + carried :]
            ]
            found = self.run(equation.params["jaxpr"], [*inputs[:fixed], *state, *row])
            state, rows[trip] = found[:carried], found[carried:]
        return [*state, *(_joined(lambda *a: jnp.stack(a), each) for each in zip(*map(rows.get, trips)))]

    def _cond(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        cases = [self.run(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [_joined(lambda *a: jnp.stack(a)[inputs[0].low], each) for each in zip(*cases)]

    def run(self, traced: Any, inputs: list[_Value]) -> list[_Value]:
        return interpret(traced, inputs, self.apply, self.constant)

    def constant(self, array: Array) -> _Value:
        """One of NumPy's is copied, for the reason given at `constants`."""
        array = array if isinstance(array, jax.Array) else jnp.asarray(np.array(array))
        return _Value(array if self._differentiable else frozen(array))


def _joined(join: Callable[..., Array], values: Any) -> _Value:
    low, high = (join(*(value.ends[k] for value in values)) for k in (0, 1))
    levels = {value.state for value in values}
    return _Value(
        low, None if all(value.high is None for value in values) else high, _MIXED if len(levels) > 1 else min(levels)
    )


def bounds_of(function: Callable[[Array], Array], low: Real, high: Real) -> tuple[Real, Real]:
    """Of a function of one number, on an interval."""
    return Enclosure(low.dtype, False).run(jax.make_jaxpr(function)(low), [_Value(low, high)])[0].ends


class Timeline:
    """How μ and σ, and any `jumps`, depend on time while the covariates are z. A call bounds them on an interval."""

    def __init__(self, model: Any, z: Array, dtype: Any, jumps: bool = False) -> None:
        self.kind, self.unknown, self._dtype = STEADY, set[str](), dtype
        if not uses(model, "t", names := moving_parts(model)[: 2 + jumps]):
            return
        arrays, rest = eqx.partition((model, z), eqx.is_array)

        def parts(t: Real, x: Array, arrays: Any) -> Any:
            model, z = eqx.combine(arrays, rest)
            found = [call(model, part, x, t, z) for part in names]
            return eqx.filter([*found, *(t > jnp.asarray(times) for times in breaks_of(model))], eqx.is_array)

        x = origin(model).astype(dtype)[slice(None) if is_vector(model) else 0]
        self._x, self._arrays = x, jax.tree.leaves(arrays)
        self._frozen = frozen(self._arrays)  # here, so that no derivative enters a loop that searches
        self._traced = jax.make_jaxpr(parts)(
            *jax.tree.map(lambda a: a if is_traced(a) else np.array(a), (np.zeros((), dtype), x, arrays))
        )

        def survey(t: Real) -> None:
            self.kind, self.unknown = (found := self(t, t)).kind, found.unknown

        jax.eval_shape(survey, np.zeros((), dtype))

    def __call__(self, low: Real, high: Real, differentiable: bool = False) -> Enclosure:
        found = Enclosure(self._dtype, differentiable)
        arrays = map(found.constant, self._arrays if differentiable else self._frozen)
        found.run(self._traced, [_Value(low, high), found.constant(self._x)._replace(state=_STATE), *arrays])
        return found
