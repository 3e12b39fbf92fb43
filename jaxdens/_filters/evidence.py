"""What one row of data says of the state, in the coordinates u."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._dynamics.first_state import InitialLaw, widest
from .._dynamics.normal_step import is_unreached
from .._dynamics.rays import Course
from .._dynamics.row_step import kick_before
from .._dynamics.visibility import Visibility
from .._models.coordinates import Moves, state_at
from .._models.observation import Readings, observation_at, of_law
from .._models.row_law import RowLaw
from .._models.signatures import defines, domains
from .._numerics.arrays import Array, Real, Vector, cut_unless, frozen
from .._numerics.flow import fori_loop, jvp, scan
from .._transitions.base import gaussian

_HALVINGS = 40  # of the whole domain, which leave a root near enough for three of Newton's steps


class Evidence(NamedTuple):
    y: Float[Array, "*rows column"]  # with zeros for what is missing
    seen: Bool[Array, "*rows column"]  # the columns that have a value
    noisy: Bool[Array, "*rows column"]  # those of them that are normal, and pin no coordinate
    root: Float[Array, "*rows d"]  # for each coordinate, where a column that sees it alone puts it, or else 0
    rooted: Bool[Array, "*rows d"]  # whether there is such a place
    spread: Float[Array, "*rows d"]  # and that column's standard deviation in u
    pinned: Bool[Array, "*rows d"]  # whether the coordinate is known exactly, and so is at its root
    log: Float[Array, "*rows"]  # what pinning adds to the log-likelihood


def seen_at(model: Any, u: Vector, row: Readings) -> tuple[Vector, Vector]:
    return observation_at(model, state_at(model, u), row.t, row.z)


def _roots(model: Any, sources: np.ndarray, columns: np.ndarray, y: Vector, row: Readings) -> tuple[Array, ...]:
    """Where each column's mean equals its value, whether it does anywhere, and there its slope and deviation."""
    units = np.eye(len(domains(model)), dtype=y.dtype)[sources]

    def own(model: Any, row: Readings, u: Vector) -> tuple[Vector, Vector]:
        mean, std = jax.vmap(lambda u: seen_at(model, u, row))(u[:, None] * units)
        return mean[np.arange(len(u)), columns], std[np.arange(len(u)), columns]

    mean = lambda u: own(*frozen((model, row)), u)[0]
    limit = np.arcsinh([widest(domains(model)[k], y.dtype) for k in sources]).astype(y.dtype)
    rising = mean(jnp.ones_like(y)) > mean(-jnp.ones_like(y))

    def halve(_: Any, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        middle = (ends[0] + ends[1]) / 2
        above = (mean(jnp.sinh(middle)) > frozen(y)) == rising
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    low, high = fori_loop(0, _HALVINGS, halve, (jnp.asarray(-limit), jnp.asarray(limit)))
    found = (low > -limit) & (high < limit)

    def newton(u: Vector, _: None) -> tuple[Vector, tuple[Array, Array]]:
        value, slope, std = jvp(lambda u: own(model, row, u), (u,), (jnp.ones_like(u),), has_aux=True)
        slope = jnp.where(found & (slope != 0), slope, 1)
        return u + jnp.where(found, y - value, 0) / slope, (slope, std)

    # Each of Newton's steps from the root makes one more derivative right.
    u, (slopes, stds) = scan(newton, jnp.where(found, jnp.sinh(low), 0), None, 3)
    return u, found, slopes[-1], stds[-1]


def evidence_of(model: Any, visibility: Visibility, law: InitialLaw, rows: Readings, steps: int) -> Evidence:
    """A coordinate that no noise reaches is pinned to the solution of its equation, by so many Runge–Kutta steps."""
    found = jax.vmap(lambda row: _in_row(model, visibility, law, row), (rows.axes,))(rows)
    if not (still := is_unreached(visibility.structure)).any():
        return found
    start = jnp.where(still & (jnp.diagonal(law.covariance) > 0), np.nan, law.mean)

    def advance(u: Vector, row: Readings) -> tuple[Vector, Vector]:
        x0 = state_at(model, u := u + kick_before(model, u, row))
        du = Course.of(model, Moves(x0, x0, row.dt, row.t0, row.z0), steps)[0].end(jnp.zeros_like(u))
        return (u := jnp.where(still & ~row.first, u + du, start)), u

    path = scan(advance, start, rows._replace(dt=jnp.broadcast_to(rows.dt, len(rows.y))))[1]
    return found._replace(
        root=jnp.where(still, path, found.root), rooted=found.rooted | still, pinned=found.pinned | still
    )


def _in_row(model: Any, visibility: Visibility, law: InitialLaw, row: Readings) -> Evidence:
    """A coordinate that `initial` gives no variance is pinned in a first row."""
    seen, d = ~jnp.isnan(row.y), len(domains(model))
    y, noisy, log = jnp.where(seen, row.y, 0), seen, jnp.zeros((), row.y.dtype)
    root, spread, (rooted, pinned) = jnp.zeros(d, y.dtype), jnp.full(d, np.inf, y.dtype), jnp.zeros((2, d), bool)
    if len(columns := np.flatnonzero(np.array(visibility.sources) >= 0)):
        sources = np.array(visibility.sources)[columns]
        given = frozen((model, row)) if set(columns) <= set(visibility.laws) else (model, row)  # none is exact
        u, found, slope, std = _roots(given[0], sources, columns, y[columns], given[1])
        std = jnp.where(np.isin(columns, visibility.laws) & ~(std > 0), np.inf, std)
        usable, owns = seen[columns] & found, sources == np.arange(d)[:, None]
        best = jnp.argmin(jnp.where(owns & usable, std / abs(slope), np.inf), axis=1)
        rooted = (owns & usable).any(axis=1)
        root, spread = jnp.where(rooted, u[best], 0), jnp.where(rooted, std[best] / abs(slope[best]), np.inf)
        pinned = rooted & (std[best] == 0)
        noisy = seen & ~((jnp.asarray(columns)[best][:, None] == np.arange(len(y))) & pinned[:, None]).any(axis=0)
        log = -jnp.sum(jnp.where(pinned, jnp.log(abs(slope[best])), 0))
        log = jnp.where((seen[columns] & ~found & (std == 0)).any(), -np.inf, log)
    if defines(model, "initial"):
        known = row.first & (jnp.diagonal(law.covariance) == 0)
        clash = known & pinned & (abs(root - law.mean) > jnp.finfo(y.dtype).eps ** 0.5 * (1 + abs(root)))
        root, rooted, pinned = jnp.where(known & ~pinned, law.mean, root), rooted | known, pinned | known
        log = jnp.where(clash.any(), -np.inf, log)
    return Evidence(y, seen, noisy & ~np.isin(np.arange(len(y)), visibility.laws), root, rooted, spread, pinned, log)


def log_of_laws(model: Any, u: Vector, row: Readings) -> Real:
    """That of the columns that are not normal. No reading comes from a state at which its law is not valid."""

    def log(model: Any, u: Vector) -> Real:
        seen = ~jnp.isnan(row.y)
        return of_law(RowLaw.log_probs, model, state_at(model, u), row.t, row.z, jnp.where(seen, row.y, 0), seen).sum()

    possible = jnp.isfinite(log(*frozen((model, u))))
    return jnp.where(possible, log(*cut_unless(possible, (model, u))), -np.inf)


def log_evidence(model: Any, visibility: Visibility, u: Vector, row: Readings, evidence: Evidence) -> Real:
    """The log-density of the row's values at one state."""
    log = evidence.log + (log_of_laws(model, u, row) if visibility.laws else 0)
    if len(visibility.laws) == len(row.y):
        return log
    mean, std = (jnp.where(evidence.noisy, a, 1) for a in seen_at(model, u, row))
    return jnp.sum(jnp.where(evidence.noisy, gaussian(evidence.y, mean, std**2), 0)) + log


def log_first(model: Any, visibility: Visibility, law: InitialLaw, u: Vector, row: Readings) -> Real:
    """The density of a first state. A coordinate that is conditioned on is flat on the scale of its column."""
    log = law.log_density(u)
    if visibility.conditioned:
        coordinates, columns = np.transpose(visibility.conditioned)
        slopes = jax.jacfwd(lambda u: seen_at(model, u, row)[0])(u)[columns, coordinates]
        log += jnp.log(abs(slopes)).sum() + jnp.where(row.first & jnp.isnan(row.y[columns]).any(), np.nan, 0)
    return log
