"""The default expansion for a model with a network, whose samples are most of the cost: no more terms than matter."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion
from .._models.coordinates import Moves, distance, log_stretch
from .._models.signatures import has_jumps, is_vector, uses
from .._numerics.arrays import Flag, anywhere, frozen
from .._numerics.context import pure, varying
from .._numerics.flow import cond, jvp
from .base import Terms
from .expansion import Expansion
from .guard import guarded, is_closed
from .irreducible import form_of, series_from, terms_of

_COUNTS = (4, 6)  # of terms, which are tried before all eight
_TOLERANCE = {
    "float64": 1e-5,
    "float32": 1e-4,
}  # in the worst log-density: `Auto`'s, and a tenth of float32's own error
_NETWORK = 100  # parameters


def has_network(model: Diffusion) -> bool:
    """And is a time-homogeneous system with no jumps."""
    sizes = (a.size for a in jax.tree.leaves(model) if eqx.is_inexact_array(a) and a.ndim > 1)
    return (
        is_vector(model)
        and len(model.domain) > 1
        and not (uses(model, "t") or has_jumps(model))
        and sum(sizes) > _NETWORK
    )


@dataclass(frozen=True)
class Economical(Expansion):
    """All the transitions of a block stop at the same term, since one of them alone can have small terms by chance."""

    _overflows: ClassVar[bool] = False  # `_moves` guards them itself

    def _moves(self, model: Diffusion, moves: Moves) -> Terms:
        return _fewest((model, moves), _COUNTS if is_closed(model) else ())


def _from_terms(count: int, model: Diffusion, moves: Moves) -> tuple[Terms, Flag]:
    """With whether they are enough."""
    form = form_of(model, moves.z[0], count)
    one = lambda move: terms_of(series_from(model, move, form), distance(model, move.x, move.x0))
    terms = jax.vmap(one, (moves.axes,))(moves)
    sizes = frozen(abs(terms).max(axis=0))
    # The next term is foretold by the last two, and by the power of the second that it holds.
    error = sizes[-1] * jnp.sqrt(sizes[-1] / (sizes[-2] + sizes[-1] + 1e-30)) + sizes[2] ** (count // 2 + 1)
    log = terms.sum(axis=1) - log_stretch(model, moves.x)
    found = Terms.of(log, jnp.full_like(log, error), jnp.full_like(log, error))
    return found, error + 0 * sizes.sum() < _TOLERANCE[np.dtype(log.dtype).name]


def _fewest(inputs: tuple[Diffusion, Moves], counts: tuple[int, ...]) -> Terms:
    if counts:
        return _or_more(inputs, counts)
    return jax.vmap(functools.partial(guarded, Expansion(), inputs[0]), (inputs[1].axes,))(inputs[1])


@eqx.filter_custom_jvp
def _or_more(inputs: tuple[Diffusion, Moves], counts: tuple[int, ...]) -> Terms:
    found, enough = _from_terms(counts[0], *inputs)
    return cond(anywhere(~enough), lambda: _fewest(inputs, counts[1:]), lambda: found)


@_or_more.def_jvp
@pure
def _or_more_jvp(primals: Any, tangents: Any) -> Any:
    """Only the branch that is taken passes a derivative, so terms that overflow do no harm."""
    (inputs, counts), changes = primals, tangents[0]
    varied, held = eqx.partition(inputs, jax.tree.map(lambda t: t is not None, changes, is_leaf=lambda t: t is None))
    few = lambda varied: _from_terms(counts[0], *eqx.combine(varied, held))
    more = jax.checkpoint(lambda varied: _fewest(eqx.combine(varied, held), counts[1:]))
    found, linear, enough = jax.linearize(few, varying(varied), has_aux=True)
    return cond(anywhere(~enough), lambda: jvp(more, (varied,), (changes,)), lambda: (found, linear(varying(changes))))
