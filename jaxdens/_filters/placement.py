"""Each row's nodes where the state's law is not near normal: under readings of any law, or with jumps.

They span what the row's own reading leaves likely. Where tails are heavy they also thin out with the distance from each
place in which the state may be. The map from a node's number is smooth, as the trapezoidal rule needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from .._dynamics.first_state import InitialLaw, widest
from .._dynamics.visibility import Visibility
from .._models.observation import Readings
from .._models.signatures import domains
from .._numerics.arrays import Array, Real, Vector
from .._numerics.flow import fori_loop
from .._transitions.base import gaussian
from .evidence import Evidence, log_evidence
from .guide import Guess, guide
from .nodes import Nodes

_NEAR, _FAR = np.geomspace(3, 40, 9), np.geomspace(3, 3000, 36)  # standard deviations at which the law is probed
_CORE = 3.0  # standard deviations about a centre, within which its nodes are about even
_DENSEST = 40.0  # the most nodes, each a step's noise apart, that such a core asks for
_NEWTON = 6  # steps that place a node, of which the first few may be halvings


def placed(
    model: Any,
    visibility: Visibility,
    law: InitialLaw,
    rows: Readings,
    evidence: Evidence,
    k: int,
    count: int,
    reach: float,
    steps: int,
) -> Nodes:
    jumping = bool(visibility.structure.jumps) and k in visibility.structure.jumps.coordinates  # type: ignore[union-attr]
    found = prior = guide(model, visibility, law, rows, steps, evidence)
    # A column that may rise and fall with the coordinate gives it several modes, of which the guide follows one.
    if modes := k not in visibility.sources and any(k in reads for reads in visibility.reads):
        prior = guide(model, visibility, law, rows._replace(y=rows.y * np.nan), steps, evidence)
    heavy, limit = visibility.heavy or jumping or modes, widest(domains(model)[k], rows.y.dtype)

    def in_row(row: Readings, known: Evidence, found: Guess, prior: Guess) -> Nodes:
        least = jnp.finfo(row.y.dtype).eps * (100 * abs(found.mean[k]) + jnp.sqrt(found.noise[k]) + 1e-9)
        own = lambda moments: (moments[:, 0, k], jnp.sqrt(abs(moments[:, 1, k])) + least)
        (means, spreads), (ahead, wide) = own(found.after), own(prior.before)

        def height(u: Real) -> Real:
            """A jump's law may have longer tails than a normal one."""
            stretched = wide * np.array([1, 2], u.dtype)[: len(wide)]
            seen = log_evidence(
                model, visibility, jnp.where(np.arange(len(found.mean)) == k, u, known.root), row, known
            )
            return jnp.nan_to_num(logsumexp(prior.chances + gaussian(u, ahead, stretched**2)) + seen, nan=-np.inf)

        low, high = _span(height, found.mean[k], spreads[0], reach, _FAR if heavy else _NEAR)
        centres, scales = jnp.r_[means, ahead[0]], jnp.r_[spreads, wide[0]]
        if visibility.heavy:  # a reading that the guide took as an outlier may yet prove right
            place = jnp.where(known.rooted[k], jnp.clip(known.root[k], -limit, limit), means[0])
            spread = jnp.clip(known.spread[k], spreads[0] / 100, wide[0])
            low, high = jnp.minimum(low, place - reach / 2 * spread), jnp.maximum(high, place + reach / 2 * spread)
            centres, scales = jnp.r_[centres, place], jnp.r_[scales, spread]
        low, high = jnp.clip(low, -limit, limit), jnp.clip(high, -limit, limit)
        if not heavy:
            u = low + (high - low) * np.linspace(0, 1, count, dtype=low.dtype)
            return Nodes(u, jnp.full_like(u, (high - low) / (count - 1)))
        # After a jump the next step's noise must be resolved wherever the state may be.
        sharp = jnp.maximum(scales / jnp.sqrt(found.noise[k]) / 1.5, 1) if jumping else jnp.ones_like(scales)
        return _thinning(low, high, centres, _CORE * scales, jnp.minimum(_CORE * sharp, _DENSEST), count)

    return jax.vmap(in_row, (rows.axes, 0, 0, 0))(rows, evidence, found, prior)


def _span(height: Any, centre: Real, spread: Real, reach: float, distances: np.ndarray) -> tuple[Real, Real]:
    """Where the log-density falls as far as a normal one does at its reach. It moves smoothly with the parameters."""
    distances = np.r_[0, distances].astype(centre.dtype)
    heights = jax.vmap(jax.vmap(height))(centre + spread * np.array([-distances, distances]))
    depths = jnp.sqrt(2 * jnp.minimum(heights.max() - heights, 1e4))
    inner, outer = depths[:, :-1], depths[:, 1:]
    crossings = distances[:-1] + np.diff(distances) * jnp.where(outer > reach, (reach - inner) / (outer - inner), 1)
    below, above = jnp.max(jnp.where(inner < reach, crossings, 0), axis=1, initial=reach / 4)
    return centre - spread * below, centre + spread * above


def _thinning(low: Real, high: Real, centres: Vector, cores: Vector, weights: Vector, count: int) -> Nodes:
    """A node's number is a sum of terms weight · asinh((u − centre)/core), so each centre has its share."""
    number = lambda u: jnp.sum(weights * jnp.arcsinh((u[..., None] - centres) / cores), axis=-1)
    density = lambda u: jnp.sum(weights / jnp.hypot(u[..., None] - centres, cores), axis=-1)
    # In this variable the numbers are nearly even, and so easy to interpolate.
    centre, core = centres[jnp.argmin(cores)], cores.min()
    ends = jnp.arcsinh((jnp.stack([low, high]) - centre) / core)
    survey = centre + core * jnp.sinh(jnp.linspace(ends[0], ends[1], count))
    numbers = number(survey)
    wanted = jnp.linspace(numbers[0], numbers[-1], count)
    place = jnp.clip(jnp.searchsorted(numbers, wanted, method="compare_all"), 1, count - 1)

    def improve(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Newton's step, or where that leaves the bracket a halving."""
        u, below, above = state
        miss = number(u) - wanted
        below, above = jnp.where(miss < 0, u, below), jnp.where(miss < 0, above, u)
        step = u - miss / density(u)
        return jnp.where((step >= below) & (step <= above), step, (below + above) / 2), below, above

    first = jnp.interp(wanted, numbers, survey), survey[place - 1], survey[place]
    u = fori_loop(0, _NEWTON, improve, first)[0]
    return Nodes(u, (numbers[-1] - numbers[0]) / (count - 1) / density(u))
