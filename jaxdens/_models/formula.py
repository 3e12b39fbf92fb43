"""Models written as text."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._errors import ModelError
from .._numerics.arrays import Array
from .arithmetic import FUNCTIONS, Names, Term, law_of_jumps, law_of_readings, nested
from .base import Diffusion, param
from .domains import POSITIVE, REAL, Interval
from .pickling import Made


class Formulas(NamedTuple):
    """What a class was made from."""

    drift: Any
    diffusion: Any
    domain: Any
    bounds: Any
    state: Any
    covariates: Any
    jumps: Any
    observe: Any = None
    initial: Any = None
    impulse: Any = None


def from_formulas(
    drift: str | Sequence[str],
    diffusion: str | Sequence[str | Sequence[str]],
    domain: Interval | str | Sequence[Interval | str] = REAL,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    state: Sequence[str] | None = None,
    covariates: str | Sequence[str] = (),
    jumps: str | None = None,
    observe: str | Sequence[str] | None = None,
    initial: Sequence[Any] | None = None,
    impulse: str | Sequence[str] | None = None,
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

    `observe` hides the state behind "normal(loc, scale)", "censored_normal(loc, scale, lower, upper)", whose last may
    be left out, "student_t(df, loc, scale)", "poisson(rate)", "negative_binomial(mean, concentration)" or
    "binomial(count, probability)", or a list of them for the columns. `initial` is then the mean and the variance of
    the first state, as formulas in the parameters, t and the covariates, or for a vector as lists of them.

    `impulse` is the state just after each row, such as "x + dose/v", or for a vector a list.
    """
    texts: Any = lambda value: tuple(map(texts, value)) if isinstance(value, list | tuple) else str(value)
    rest = jumps, *(None if part is None else texts(part) for part in (observe, initial, impulse))
    limits = tuple(sorted((k, tuple(v)) for k, v in (bounds or {}).items()))
    outside = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    own = None if state is None else (state,) if isinstance(state, str) else tuple(state)
    if not isinstance(drift, list | tuple):
        if own is not None and len(own) != 1:
            raise ModelError(f"There are {len(own)} names in the state but one drift. Give a drift for each.")
        return _build(drift, diffusion, _domain(domain), limits, own, outside, *rest)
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
    return _build(tuple(drift), tuple(map(tuple, rows)), tuple(map(_domain, each)), limits, own, outside, *rest)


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
    drift: Any,
    diffusion: Any,
    domain: Any,
    bounds: Any,
    state: Any,
    covariates: Any,
    jumps: Any,
    observe: Any = None,
    initial: Any = None,
    impulse: Any = None,
) -> type[Diffusion]:
    declared = [*(state or ("x", "X")), *covariates]
    for name in declared:
        if not str(name).isidentifier() or name in (*FUNCTIONS, "t", "pi") or declared.count(name) > 1:
            raise ModelError(f"{name!r} cannot name a coordinate or a covariate. Give each a word of its own.")
    names = Names([*declared, "t"])
    mu, sigma = nested(drift, names), nested(diffusion, names)
    moving = set(names.read)
    names.read.clear()
    (law, natural), vector = (None, {}) if jumps is None else law_of_jumps(jumps, names), isinstance(drift, tuple)
    jumping, names.read = names.read, set()
    (seen, more), first = (None, {}) if observe is None else law_of_readings(observe, names), None
    reading, names.read = names.read, set()
    if initial is not None:
        paired = isinstance(initial, tuple) and len(initial) == 2
        first = [nested(part, names) for part in initial] if paired else None
        if not (seen and first) or names.read - {"t", *covariates}:
            raise ModelError(
                "initial goes with observe, and is a pair: the first state's mean and its variance, which cannot "
                "depend on the state."
            )
    starting, names.read = names.read, set()
    kicked, dosing = None if impulse is None else nested(impulse, names), names.read
    names.read, natural = moving | jumping | reading | starting | dosing, natural | more
    driven = bool((moving | jumping) & set(covariates))
    if vector and (stray := [name for name in names if re.fullmatch(r"[xX]\d*", name)]):
        raise ModelError(
            f"{stray[0]} is not a coordinate: those are {', '.join(state)}. Rename it if it is a parameter."
        )
    if unused := [name for name in covariates if name not in names.read]:
        raise ModelError(f"No formula uses the covariate {unused[0]}. Use it, or leave it out.")

    def variables(x: Array, t: Array, z: Array) -> dict[str, Array]:
        if z is not None and jnp.size(z) != len(covariates):
            raise ModelError(f"The formulas take {len(covariates)} covariate(s), not {jnp.size(z)}. Check the columns.")
        known = {} if x is None else dict(zip(state, x)) if vector else dict.fromkeys(state or ("x", "X"), x)
        return known | {"t": t} | (dict(zip(covariates, jnp.ravel(z))) if z is not None else {})

    def method(term: Term, timed: bool, given: bool) -> Any:
        """With just the arguments that the model uses."""
        return {
            (False, False): lambda self, x: term(self, variables(x, None, None)),
            (True, False): lambda self, x, t: term(self, variables(x, t, None)),
            (False, True): lambda self, x, z: term(self, variables(x, None, z)),
            (True, True): lambda self, x, t, z: term(self, variables(x, t, z)),
        }[timed, given]

    def initial_method(timed: bool, given: bool) -> Any:
        both = lambda self, t, z: [part(self, variables(None, t, z)) for part in first or ()]
        return {
            (False, False): lambda self: both(self, None, None),
            (True, False): lambda self, t: both(self, t, None),
            (False, True): lambda self, z: both(self, None, z),
            (True, True): both,
        }[timed, given]

    shown: Any = lambda part: f"({', '.join(map(shown, part))})" if isinstance(part, tuple) else part
    text = f"d{shown(state)} = {shown(drift)} dt + {shown(diffusion)} dW" if vector else ""
    limits = natural | dict(bounds)
    if unknown := sorted(set(limits) - set(names)):
        raise ModelError(f"There is a bound on {', '.join(unknown)}, but the parameters are {', '.join(names)}.")
    namespace = {
        "__annotations__": dict.fromkeys(names, float),
        "__doc__": (text or f"d{state[0] if state else 'X'} = ({drift}) dt + ({diffusion}) dW")
        + f" + jumps {jumps}" * bool(law)
        + f", and after each row {shown(impulse)}" * bool(kicked)
        + f", seen as {shown(observe)}" * bool(seen),
        "__module__": __name__,
        "_formulas": (
            written := Formulas(drift, diffusion, domain, bounds, state, covariates, jumps, observe, initial, impulse)
        ),
        "_recipe": (_build, tuple(written)),
        "domain": domain,
        "drift": method(mu, "t" in moving, driven),
        "diffusion": method(sigma, "t" in moving, driven),
    }
    parts = {
        "jumps": law and method(law, "t" in jumping, driven),
        "observe": seen and method(seen, "t" in reading, bool(reading & set(covariates))),
        "initial": first and initial_method("t" in starting, bool(starting & set(covariates))),
        "impulse": kicked and method(kicked, "t" in dosing, bool(dosing & set(covariates))),
    }
    namespace |= (parts := {name: part for name, part in parts.items() if part})
    if clashes := sorted(set(parts) & set(names)):
        raise ModelError(f"{clashes[0]!r} cannot name a parameter of a model that has that part. Rename it.")
    fields = {name: param(*limits.get(name, ())) for name in names}
    return Made("Formula", (Diffusion,), namespace | fields)
