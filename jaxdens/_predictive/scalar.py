"""The predictive law of a scalar, time-homogeneous model. One solve of the forward equation gives its forecasts."""

import dataclasses
import functools
from collections.abc import Iterator
from itertools import islice
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri_exp

from .._dynamics.generator import Generator
from .._dynamics.refinement import trusted
from .._dynamics.window import COARSE
from .._errors import AccuracyWarning, DataError, announce
from .._models.base import OnHost
from .._models.coordinates import Moves
from .._numerics.arrays import Vector, floats, on_host
from .._numerics.chain import Chain, extrapolate, propagator
from .._progress import tracked
from .._transitions.auto import Auto, by_boundary, expansion_error
from .._transitions.expansion import terms_at
from .._transitions.kolmogorov import WORST
from .._transitions.table import interpolated_terms
from .._transitions.terms import omitted
from .barriers import conditioned_tails
from .base import Ahead, Estimated, Origins
from .laws import Answers, Asked, Placement, SharedNodes, Tabulated, failed_beyond
from .seen import SOLVED, AbstractSeen, Way, best_of, ends_of
from .tables import AROUND, around, at_nodes
from .tail_integral import BLOCK, tail_probabilities
from .tails import found_quantiles, quantiles, tails

_TOLERANCE = 1e-6  # in the normal score of a quantile, and likewise in a log-density
_INTEGRALS = 1e-5  # in spreads, for a mean or a shortfall, which are not worth solving for node by node
_MESHES = ((192, 16), (768, 64))  # cells, and time steps to the first horizon
_REMOTE = 1e-5  # a tail in which a table's transform has few digits of its own
_STEPS = 512  # that are read together, which bounds the memory


@dataclasses.dataclass(frozen=True)
class Homogeneous(AbstractSeen):
    within: tuple[float, float] | None  # barriers, between which residuals and forecasts take the path to stay

    def cdf(self, moves: Moves) -> Vector:
        log, lower, error = tails(self.model, moves.x[:, 0], moves.x0[:, 0], moves.dt)
        return trusted((jnp.where(lower, jnp.exp(log), -jnp.expm1(log)), error), WORST)

    def quantile(self, probability: Vector, starts: Moves) -> Vector:
        return quantiles(self.model, probability, starts.x0[:, 0], starts.dt)

    def normal_scores(self, data: Any, taken: slice, progress: bool | None) -> Estimated:
        columns = np.array([data.x[taken], data.x0[taken], data.dt[taken]])
        if self.within:
            left = np.concatenate([np.r_[np.cumsum(dt[:0:-1])[::-1], 0] for dt in np.split(data.dt, data.starts[1:])])
            log, lower = conditioned_tails(self.model, self.within, columns, left[taken])
        else:
            blocks = tracked(range(0, columns.shape[1], BLOCK), "Residuals", progress)
            found = [tail_probabilities(self.model, columns[:, i : i + BLOCK]) for i in blocks]
            log, lower = map(np.concatenate, zip(*found))
        score = np.where(lower, 1, -1) * ndtri_exp(log)
        if lost := int(np.sum(~np.isfinite(score))):
            announce(
                [AccuracyWarning(f"{lost} move(s) lie too far in the model's tails to be given a finite residual.")]
            )
        return score[:, None], None

    @on_host
    def forecast(self, asked: Asked, ahead: Ahead) -> Answers:
        """The steps that no shared mesh resolves are solved for one by one."""
        (x0,), within, steps = ahead.x0, self.within, len(ahead.z) - 1  # type: ignore[misc]
        if within and not within[0] < x0 < within[1]:
            raise DataError(
                f"x0 = {x0:g} is not between the fit's barriers {within}. Move it, or pass conditioned=False."
            )
        found, count = Answers.blank(steps, asked.size, 1), len(asked.quantiles)
        wanted = np.where(np.arange(asked.size) < count, _TOLERANCE, _INTEGRALS)[:, None]
        for mesh in _MESHES:
            if len(found.unsettled(wanted)):
                found.improve(np.arange(steps), self._forward(mesh, asked, x0, ahead.dt, steps))
        if within:
            return found._replace(doubts=failed_beyond(found.doubts, SOLVED))
        starts, zeros = np.full((steps, 1), x0), np.zeros(steps)
        moves = Moves(starts, starts, ahead.dt * np.arange(1.0, steps + 1), zeros, zeros)
        best_of([self._by_roots], Asked(asked.quantiles), moves, _TOLERANCE, Answers(*(a[:, :count] for a in found)))
        if asked.size > count:
            others = asked._replace(quantiles=np.zeros(0))
            best_of([self._by_tails], others, moves, 10 * _INTEGRALS, Answers(*(a[:, count:] for a in found)))
        return found

    def predict(self, asked: Asked, origins: Origins) -> tuple[Answers, np.ndarray]:
        (found, logs), moves = super().predict(asked, origins), origins.spans
        for rows in np.array_split(far := np.flatnonzero(found.values[:, -2, 0] < _REMOTE), len(far) // BLOCK + 1):
            if len(rows):
                log, lower = tail_probabilities(
                    self.model, np.array([moves.x[rows, 0], moves.x0[rows, 0], moves.dt[rows]])
                )
                found.values[rows, -2, 0] = np.where(lower & np.isfinite(log), np.exp(log), found.values[rows, -2, 0])
        return found, logs

    @functools.cached_property
    def _host(self) -> OnHost:
        return OnHost(self.model)

    def _ways(self, z: np.ndarray) -> list[Way]:
        by_terms = interpolated_terms, functools.partial(terms_at, order=4, resolution=COARSE)
        by_rows = [functools.partial(self._by_chains, mesh) for mesh in _MESHES]
        return [*(functools.partial(self._by_expansion, terms) for terms in by_terms), *by_rows, self._by_tails]

    def _logs(self, moves: Moves) -> np.ndarray:
        """NumPy's expansion serves nearly all, so that the other solvers seldom need compiling."""
        pairs = moves.x[:, 0], moves.x0[:, 0], moves.dt
        terms, unresolved = terms_at(self._host, *pairs, 4, COARSE)
        logs = np.c_[terms.sum(axis=0), expansion_error(self._host, terms, unresolved, *pairs)]
        if count := int((hard := ~(logs[:, 1] < 10 * _TOLERANCE)).sum()):
            moves = moves.take(hard).padded()
            found = Auto()._density(self.model, *floats(moves.x[:, 0], moves.x0[:, 0], moves.dt))
            logs[hard] = np.c_[trusted((found.log, found.divergence), 1.0, size=count), found.error][:count]
        return logs

    def _by_expansion(self, terms_of: Any, asked: Asked, moves: Moves) -> Answers:
        host, x0, dt = self._host, moves.x0[:, 0], moves.dt
        generator = Generator(host, x0, dt)
        drift, noise = generator.local(generator.coordinate(x0))
        ends = at_nodes(moves, placement := around(host.domain, x0, drift * dt, noise * np.sqrt(dt)))
        terms, unresolved = terms_of(host, ends.x[:, 0], ends.x0[:, 0], ends.dt)
        logs, errors = (a.reshape(len(x0), -1) for a in (terms.sum(axis=0), omitted(terms) + unresolved))
        errors += by_boundary(host.domain, lambda x: host.sample(x)[1], x0, x0, dt)[:, None]
        law = Tabulated.of_density(AROUND, placement, logs, errors)
        return Answers.by_column([law.answers(asked, ends_of(asked, moves))])

    def _by_chains(self, mesh: tuple[int, int], asked: Asked, moves: Moves) -> Answers:
        each = zip(moves.x0[:, 0], moves.dt, moves.x)
        return Answers.on_end(
            [self._forward(mesh, asked, x0, dt, 1, x if asked.scored else None) for x0, dt, x in each]
        )

    def _forward(self, mesh: tuple[int, int], asked: Asked, x0: float, dt: float, steps: int, y: Any = None) -> Answers:
        """After each of dt, 2 dt, and so on."""
        barriers = self.within or (np.inf, np.inf)
        lower, upper = (np.float64(barrier) if np.isfinite(barrier) else None for barrier in barriers)
        start, dt = np.array([float(x0)]), float(dt)
        generator = Generator(self._host, start, dt * steps, lower=lower, upper=upper, shortest=dt)
        chain, parts = generator.chain(mesh[0], np.zeros(1)), []
        nodes, distributions = SharedNodes(chain.mesh.nodes), islice(_distributions(chain, dt, mesh[1]), steps)
        while masses := list(islice(distributions, _STEPS)):
            tails, errors = _tails_of(chain, np.transpose(masses))
            ones = np.ones((len(masses), 1))
            law = Tabulated(nodes, Placement(self.model.domain, start * ones, 0 * ones, ones), tails, errors)
            found = law.answers(asked, y)
            parts.append(Answers.by_column([found._replace(doubts=found.doubts + generator.cut_off(chain.mesh))]))
        return Answers.on_end(parts)

    def _by_roots(self, asked: Asked, moves: Moves) -> Answers:
        found = found_quantiles(self.model, asked.quantiles, moves.x0, moves.dt[:, None])
        values, doubts = (np.asarray(a)[..., None] for a in found)
        return Answers(values, doubts * abs(values - moves.x0[:, None]), doubts)

    def _by_tails(self, asked: Asked, moves: Moves) -> Answers:
        """The backward equation at each node, which also follows a law that the drift carries far."""
        domain, x0 = self.model.domain, moves.x0[:, 0]
        middle = np.asarray(found_quantiles(self.model, ndtr([-1.0, 1.0]), moves.x0, moves.dt[:, None])[0])
        low, high = domain._distance(middle, moves.x0).T
        ends = at_nodes(moves, placement := around(domain, x0, (low + high) / 2, (high - low) / 2))
        found = tails(self.model, *floats(ends.x[:, 0], ends.x0[:, 0], ends.dt))
        log, lower, errors = (np.reshape(a, (len(x0), -1)) for a in found)
        both = np.stack([np.exp(log), -np.expm1(log)])
        law = Tabulated(AROUND, placement, np.where(lower, both, both[::-1]), np.maximum(both[0], 1e-9) * errors)
        return Answers.by_column([law.answers(asked, ends_of(asked, moves))])


def _distributions(chain: Chain, dt: float, substeps: int) -> Iterator[np.ndarray]:
    """The nodes' probabilities after each step from coordinate zero. Smoother ones take fewer sub-steps."""
    masses, taken = chain.indicator(0.0)[0] * 1.0, 0
    advance: dict[int, Any] = {}
    while True:
        count = -(-substeps // (taken := taken + 1))
        advance[count] = advance.get(count) or propagator(chain, dt / count)
        for _ in range(count):
            masses = advance[count](masses)
        if not chain.alive.all():  # given survival
            masses = masses * chain.alive / np.bincount(chain.layout.level, masses * chain.alive)[chain.layout.level]
        yield masses


def _tails_of(chain: Chain, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the probabilities by node and step, both tails by step and node of the mesh, and the smaller one's error."""
    levels, left, nodes = np.split(masses, chain.layout.coarse[1:, 0]), chain.left[:, None], chain.layout.coarse
    lower = np.concatenate([np.cumsum(level, axis=0) for level in levels]) - masses * (1 - left)
    upper = np.concatenate([np.cumsum(level[::-1], axis=0)[::-1] for level in levels]) - masses * left
    tails, errors = (a.swapaxes(1, 2) for a in extrapolate(np.stack([lower[nodes], upper[nodes]], 1)))
    return tails, np.where(tails[0] < tails[1], *errors) + abs(levels[-1].sum(axis=0) - 1)[:, None] * tails.min(axis=0)
