"""The pricing equation, 4.1 of Aït-Sahalia (1996): on a mesh, or in a moving frame where the drift dominates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator
from .._dynamics.moments import derivative
from .._dynamics.refinement import Solver, refine, trusted
from .._models.base import Diffusion, sample
from .._models.domains import REAL
from .._models.freshness import compiled
from .._numerics.arrays import Array, Real, Vector, cast, elementwise, frozen
from .._numerics.backend import block
from .._numerics.chain import evolve
from .._numerics.chebyshev import chebyshev_rule, evaluate, tail
from .._numerics.frame import Frame
from .._numerics.special import exprel
from ._breaks import Curve
from ._inputs import admissible, valid

_NEAR_ZERO = 1e-5  # a tenth of a basis point, below which a price is linear in the rate
GOOD, WORST = 3e-6, 1e-3  # errors, relative to the price and a tenth of the usual payment


_BATCH = 16  # contracts that a CPU solves for together
_NEAR_PAR = 0.1  # a discount below which its logarithm keeps more digits than the price's


class Claim(NamedTuple):
    """A contract. `payoff` and `breaks` take rates, then the log-price curve at expiry of a bond for each tenor."""

    time: Array
    payoff: Callable[..., Array]
    cash_flow: Callable[[Array, Array], Array] | None = None
    breaks: Callable[..., Array] | None = None  # among the rates passed, those at which it is not smooth
    tenors: tuple[Array, ...] = ()
    cells: int = 96
    steps: int = 10
    size: float = 1.0  # the most that counts as a usual payment
    logarithm: bool = False  # whether the answer is the logarithm of the price of a bond


def unit(time: Real, cells: int = 48) -> Claim:
    return Claim(time, jnp.ones_like, cells=cells, steps=12, logarithm=True)


def value(model: Diffusion, contract: Callable[..., Claim], settings: Any, r: Array, *terms: Array) -> Array:
    """The price of contract(settings, *terms), broadcast. NaN, with a warning, where no solver finds it."""
    found = _on_shared_meshes(model, contract, settings, r, *terms)
    solvers = [Solver(_at_one_rate, (engine, contract)) for engine in (_in_frame, _on_fine_mesh)]
    return trusted(refine(solvers, (model, settings), (r, *terms), GOOD, found), WORST)


@compiled
def _on_shared_meshes(model: Diffusion, contract: Any, settings: Any, r: Array, *terms: Array) -> tuple[Array, Array]:
    """One solution for each distinct place in `terms`."""
    model, terms = cast(model, r.dtype), tuple(jnp.broadcast_arrays(*terms))
    shape = jnp.broadcast_shapes(r.shape, terms[0].shape)
    owner = np.broadcast_to(np.arange(terms[0].size).reshape(terms[0].shape), shape).ravel()
    order = np.argsort(owner, kind="stable")
    good = admissible(model, r)
    rates = jnp.broadcast_to(jnp.where(good, r, model.domain._origin), shape).ravel()[order].reshape(terms[0].size, -1)
    one = lambda row: _down_to_zero(_on_mesh, model, contract(settings, *row[1:]), row[0])
    flat = [term.ravel() for term in terms]
    found = jax.lax.map(one, (rates, *flat), batch_size=size if len(rates) > (size := block(_BATCH, bulk=4)) else 0)
    price, error = (a.ravel()[np.argsort(order)].reshape(shape) for a in found)
    for term in terms:
        good &= ~jnp.isnan(term)
    return valid(price, good), frozen(jnp.where(good, jnp.where(jnp.isfinite(price + error), error, jnp.inf), 0))


def _at_one_rate(engine: Any, contract: Any, model: Diffusion, settings: Any, r: Real, *terms: Array) -> Any:
    price, error = _down_to_zero(engine, model, contract(settings, *terms), r[None])
    return price[0], error[0]


def _down_to_zero(engine: Any, model: Diffusion, claim: Claim, rates: Vector) -> tuple[Vector, Vector]:
    if model.domain.lower != 0:
        return engine(model, claim, rates)
    # The coordinate is logarithmic. Next to zero, a price is linear in the rate.
    near = rates < _NEAR_ZERO
    points = jnp.concatenate([jnp.where(near, _NEAR_ZERO, rates), jnp.where(near, 2 * _NEAR_ZERO, rates)])
    (first, second), (error, _) = (a.reshape(2, -1) for a in engine(model, claim, points))
    return jnp.where(near, first + (second - first) * (rates / _NEAR_ZERO - 1), first), error


def _on_fine_mesh(model: Diffusion, claim: Claim, rates: Vector) -> tuple[Vector, Vector]:
    return _on_mesh(model, claim._replace(cells=8 * claim.cells, steps=4 * claim.steps), rates)


def _on_mesh(model: Diffusion, claim: Claim, rates: Vector) -> tuple[Vector, Vector]:
    bonds = []
    for tenor in claim.tenors:  # each on a mesh that reaches beyond every rate that the claim's can
        bond = unit(tenor)._replace(cells=claim.cells, steps=claim.steps + 2)
        bonds.append(_solve(model, bond, rates, 2 * claim.time + tenor))
    price, error = _solve(model, claim, rates, claim.time, *bonds)(rates)
    # A short bond must give its yield too.
    return price, error / jnp.clip(frozen(abs(price)) + claim.time / 10, 1e-30, 1) if claim.logarithm else error


def _solve(model: Diffusion, claim: Claim, points: Vector, horizon: Real, *solved: Any) -> Callable[[Array], Any]:
    """Today's value and its error as a function of the rate, good wherever it can go from `points` within `horizon`."""
    bonds = [functools.partial(lambda bond, r: bond(r)[0], bond) for bond in solved]
    time, flow, payoff = claim.time, claim.cash_flow, lambda r: claim.payoff(r, *bonds)
    # A zero time is answered by the payoff itself, and only the mesh needs a positive one.
    span, horizon = jnp.where(time > 0, time, 1), jnp.where(horizon > 0, horizon, 1)
    shortest, deviations = jnp.minimum(span, horizon) / (16 if flow else 1), 7 + _tilt(model, points, horizon)
    generator, anchors = Generator(model, points, horizon, shortest=shortest, deviations=deviations), ()
    if claim.breaks is not None:
        reach = generator.state(generator.mesh(claim.cells).nodes)
        found = claim.breaks(reach, *bonds)
        anchors = jnp.where(found > reach[0], generator.coordinate(found), -1e30)  # type: ignore[assignment]
    chain = generator.chain(claim.cells, anchors)
    rates = generator.state(chain.u)
    if claim.logarithm:
        # A bond near par keeps its digits only as 1 less the interest paid, which is solved for beside it.
        columns = jnp.stack([jnp.ones_like(rates), jnp.zeros_like(rates)], axis=1)
        both = evolve(chain, columns, time, claim.steps, rates, lambda _: rates[:, None] * columns[:, ::-1])
        return lambda r: _log_bond(*generator.read(chain, both[:, 0], r), *generator.read(chain, both[:, 1], r))
    averaged = lambda f: chain.averaged(lambda u: f(generator.state(u)))
    terminal = payoff(rates) if claim.breaks is None else averaged(payoff)
    source = None if flow is None else lambda left: averaged(lambda r: flow(r, time - left))
    if solved:
        values, inherited = evolve(
            chain, jnp.c_[terminal, _sensitivity(claim, rates, solved)], time, claim.steps, rates
        ).T
    else:
        values, inherited = evolve(chain, terminal, time, claim.steps, rates, source), None

    def read(r: Vector) -> tuple[Vector, Vector]:
        price, error = generator.read(chain, values, r)
        error += abs(generator.read(chain, frozen(inherited), r)[0]) if solved else 0
        usual = jnp.median(abs(values)) + jnp.quantile(abs(terminal), 0.9) * jnp.exp(-time * jnp.maximum(r, 0))
        return jnp.where(time > 0, price, payoff(r)), jnp.where(
            time > 0, _relative(error, price, jnp.minimum(usual, claim.size)), 0
        )

    return read


def _sensitivity(claim: Claim, rates: Vector, solved: Any) -> Vector:
    """By how much the errors in the bonds may move the payoff."""
    logs, errors = zip(*(frozen(bond(rates)) for bond in solved))
    moved = [log + sign * jnp.minimum(error, 30) for log, error, sign in zip(logs, errors, (1, -1))]
    first, second = (claim.payoff(rates, *(lambda _, log=log: log for log in each)) for each in (logs, moved))
    lost = (rates < 0) & (sum(errors) > 1)  # where a bond is large, and could be anything
    return frozen(abs(second - first) + lost)


def _tilt(model: Diffusion, points: Vector, horizon: Real) -> Real:
    """By how many standard deviations discounting favours low rates, where they have no floor."""
    if model.domain != REAL:
        return 0.0
    memory = horizon * exprel(jnp.minimum(derivative(lambda r: sample(model, r)[0])(points), 0) * horizon)
    return frozen(jnp.max(sample(model, points)[1] * memory**1.5))


def _relative(error: Array, price: Array, usual: Array) -> Array:
    return frozen(error / (abs(price) + usual / 10 + jnp.finfo(price.dtype).tiny))


def _log_bond(price: Array, error: Array, interest: Array, interest_error: Array) -> tuple[Array, Array]:
    near, tiny = abs(interest) < _NEAR_PAR, jnp.finfo(price.dtype).tiny ** 0.5
    log = jnp.where(near, jnp.log1p(-jnp.where(near, interest, 0)), jnp.log(jnp.maximum(price, tiny)))
    return log, frozen(jnp.where(near, interest_error, jnp.where(price > tiny, error / price, jnp.inf)))


def _in_frame(model: Diffusion, claim: Claim, rates: Vector) -> tuple[Vector, Vector]:
    return jax.vmap(lambda r: _frame_value(model, claim, r))(rates)


def _frame_value(model: Diffusion, claim: Claim, r: Real) -> tuple[Real, Real]:
    """The payments, integrated against the discounted law of the rate."""
    time, flow = jnp.where(claim.time > 0, claim.time, 1e-12), claim.cash_flow
    generator, cuts, income = Generator(model, r, time), jnp.zeros(0, r.dtype), None
    if flow is not None:
        if claim.breaks is not None:
            cuts = generator.coordinate(claim.breaks(generator.state(generator.mesh(claim.cells).nodes)))

        def income(frame: Frame, t: Array) -> Array:
            u, masses = frame.quadrature(cuts)
            return masses @ flow(generator.state(u), t)

    frame = generator.follow(r, time, generator.state, income)
    error = frame.total_error
    if claim.logarithm:
        u, masses = frame._replace(level=0 * frame.level).quadrature(cuts)
        normal = frame._replace(level=0 * frame.level, series=0 * frame.series).quadrature(cuts)[1]
        return frame.level + jnp.log1p(jnp.sum(masses - normal)), error
    curves = [_bond_around(model, generator, frame, tenor) for tenor in claim.tenors]
    bonds = [curve for curve, _ in curves]
    if claim.breaks is not None:
        reach = frame.centre + frame.spread * np.linspace(-frame.reach, frame.reach, 96, dtype=r.dtype)
        cuts = jnp.r_[cuts, generator.coordinate(claim.breaks(generator.state(reach), *bonds))]
    u, masses = frame.quadrature(cuts)
    parts = masses * claim.payoff(generator.state(u), *bonds)
    price = parts.sum() + frame.paid
    # A payoff that grows fast enough has weight beyond the nodes.
    beyond = _relative(abs(parts[np.array([0, -1])]).sum(), price, masses.sum() * 1e-3)
    return price, error + beyond + sum(doubt for _, doubt in curves)


def _bond_around(model: Diffusion, generator: Generator, frame: Frame, tenor: Real) -> tuple[Curve, Real]:
    """A bond's log-price over the reach of a law, as a polynomial, with its error."""
    rule = chebyshev_rule(12)
    half = frozen(jnp.maximum(frame.reach * frame.spread, 1e-4))
    centre = frozen(frame.centre)
    logs, errors = _in_frame(model, unit(tenor), generator.state(centre + half * rule.nodes.astype(half.dtype)))
    series = (rule.analysis.astype(half.dtype) @ logs)[:, None]
    curve = lambda r: evaluate(series, ((generator.coordinate(r) - centre) / half).reshape(-1, 1)).reshape(r.shape)
    return curve, errors[4:8].max() + errors.max() / 1e3 + frozen(tail(logs))


def on_arrays(function: Callable[..., Array]) -> Callable[..., Array]:
    """A user's function of one rate, and perhaps a time, for an array of rates. Times broadcast against it."""

    def apply(r: Array, *times: Array) -> Array:
        return elementwise(function, *jnp.broadcast_arrays(r, *(jnp.asarray(t, r.dtype) for t in times)))

    return apply
