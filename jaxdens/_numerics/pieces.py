"""A long program on the host as several short ones: XLA holds about a megabyte for each kernel as it compiles."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from .arrays import namespace
from .compiling import host_options

_MOST_EQUATIONS = 2000  # in a piece, unless one loop has more


class _Piece(NamedTuple):
    run: Callable[..., Any]
    reads: list[Var]
    writes: list[Var]
    kept: set[Var]  # the values that are still needed after it


def _size(equation: Any) -> int:
    return 1 + sum(_size(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)))


def _cut(whole: Jaxpr) -> list[_Piece]:
    whole = dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)[0]
    sizes = np.array([_size(equation) for equation in whole.eqns])
    numbers = (np.cumsum(sizes) - sizes / 2) * -(-sizes.sum() // _MOST_EQUATIONS) // max(int(sizes.sum()), 1)
    needed, pieces, unnamed = set(_variables(whole.outvars)), [], dict(arg_names=None, result_paths=None)
    for number in np.unique(numbers)[::-1]:
        equations = [whole.eqns[k] for k in np.flatnonzero(numbers == number)]
        made = dict.fromkeys(v for equation in equations for v in equation.outvars)
        reads = [v for v in _variables(v for equation in equations for v in equation.invars) if v not in made]
        writes = [v for v in made if v in needed]
        jaxpr = Jaxpr([], reads, writes, equations, debug_info=whole.debug_info._replace(**unnamed))  # type: ignore[arg-type]
        run = jax.jit(jaxpr_as_fun(ClosedJaxpr(jaxpr, [])), compiler_options=host_options())
        pieces.append(_Piece(run, reads, writes, needed))
        needed = needed.difference(writes).union(reads)
    return pieces[::-1]


def jit_in_pieces(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """As `quick_jit`. Each call takes about a millisecond more."""
    plain, known = jax.jit(function, **options), weakref.WeakKeyDictionary[ClosedJaxpr, list[_Piece]]()

    def call(*args: Any) -> Any:
        if namespace(*args) is not np:
            return plain(*args)
        closed = (traced := plain.trace(*args)).jaxpr
        if closed not in known:
            known[closed] = _cut(closed.jaxpr)
        given = jax.tree.leaves([a for k, a in enumerate(args) if k not in options.get("static_argnums", ())])
        values = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *given], strict=True))
        for run, reads, writes, kept in known[closed]:
            values |= zip(writes, run(*(values[v] for v in reads)))
            values = {v: a for v, a in values.items() if v in kept}
        results = [np.asarray(values[v] if isinstance(v, Var) else v.val, v.aval.dtype) for v in closed.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return call
