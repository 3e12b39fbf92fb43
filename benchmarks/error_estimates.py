"""How often each solver's estimate of its own error is below its true error, on seeded random models.

python benchmarks/error_estimates.py [MODELS] [STUDY ...]

The truth comes from `spectral.py`, or from a closed form. A case counts if its true error is above 1e-6, which is about
what that resolves, and its estimate below 1, beyond which an answer is NaN or comes with a warning.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from spectral import Spectral

import jaxdens as jd
from jaxdens._dynamics.refinement import Solver, refine
from jaxdens._dynamics.visibility import visibility_of
from jaxdens._dynamics.window import FINE
from jaxdens._filters.choice import refined
from jaxdens._filters.resolution import first_resolution
from jaxdens._filters.running import evaluate
from jaxdens._filters.totals import totals
from jaxdens._io.moves import readings_of
from jaxdens._models.coordinates import Moves
from jaxdens._models.freshness import compiled
from jaxdens._models.structure import structure_of
from jaxdens._predictive.tails import tails
from jaxdens._transitions.auto import _expanded
from jaxdens._transitions.base import density
from jaxdens._transitions.choice import solvers_for
from jaxdens._transitions.expansion import terms_at
from jaxdens._transitions.kolmogorov import Kolmogorov
from jaxdens._transitions.terms import reported_error
from jaxdens._transitions.transition import by_solver, densities
from jaxdens.pricing import _asset, _contracts, _solver

GRID, POINTS = Spectral(-7, 7, 384), 6
SHEAR = np.array([[1.0, 0.0], [0.6, 1.0]])


class Wavy(jd.Diffusion):
    kappa: float
    wave: float
    phase: float
    sigma: float
    swell: float

    def drift(self, x):
        return -self.kappa * x - self.wave * jnp.sin(x + self.phase)

    def diffusion(self, x):
        return self.sigma * (1 + self.swell * jnp.cos(2 * np.pi * x / 7))

    def piece(self, length, dose=0.0, surge=1.0, *jumps):
        return (
            length,
            lambda x: np.asarray(Wavy.drift(self, x)) + dose,
            lambda x: surge * np.asarray(Wavy.diffusion(self, x)),
            *jumps,
        )


class Dosed(Wavy):
    start: float
    end: float
    dose: float
    surge: float

    def drift(self, x, t):
        return super().drift(x) + self.dose * ((self.start < t) & (t < self.end))

    def diffusion(self, x, t):
        return super().diffusion(x) * jnp.where((self.start < t) & (t < self.end), self.surge, 1)


class Jumping(Wavy):
    rate: float
    mean: float
    std: float

    def jumps(self, x):
        return jd.NormalJumps(self.rate, self.mean, self.std)


class Noisy(Wavy):
    noise: float

    def observe(self, x):
        return x, self.noise

    def initial(self):
        return 0.0, 1.0


class Sheared(jd.Diffusion):
    """Two independent models, mixed by a constant matrix."""

    parts: tuple
    domain = (jd.REAL, jd.REAL)

    def _each(self, name, x):
        return jnp.array([getattr(part, name)(y) for part, y in zip(self.parts, np.linalg.inv(SHEAR) @ x)])

    def drift(self, x):
        return SHEAR @ self._each("drift", x)

    def diffusion(self, x):
        return SHEAR * self._each("diffusion", x)


def draw(random):
    """The parameters of `Wavy`, and a step."""
    low, high = (0.5, 0, 0, 0.6, 0), (1.5, 3, 2 * np.pi, 1.2, 0.3)
    return random.uniform(low, high), np.exp(random.uniform(np.log(0.04), np.log(1)))


def moves_from(random, kernel):
    """Ends drawn from the law, on the grid's nodes, with their starts, log-densities and lower tails."""
    starts = np.searchsorted(GRID.x, random.normal(0, 0.8, POINTS))
    below = np.cumsum(kernel[:, starts], axis=0)
    ends = np.argmax(below > random.uniform(0.005, 0.995, POINTS), axis=0)
    return GRID.x[ends], GRID.x[starts], np.log(kernel[ends, starts] / GRID.width), GRID.below(kernel[:, starts], ends)


def scalar(random):
    values, dt = draw(random)
    model, steps = Wavy(*values), np.full(POINTS, dt)
    x, x0, truth, below = moves_from(random, GRID.kernel(model.piece(dt)))
    yield "the expansion, as `Auto` judges it", truth, *_expanded(model, x, x0, steps)
    terms, unresolved = compiled(terms_at)(model, x, x0, steps, 4, FINE)
    for order in (2, 4):
        yield f"`Expansion({order})`", truth, terms[: order + 2].sum(axis=0), reported_error(terms, order) + unresolved
    for name, method in (("`Expansion(6)`", jd.Expansion(6)), ("`Hermite()`", jd.Hermite())):
        yield name, truth, *density(model, x, x0, steps, method)[:2]
    yield "`Kolmogorov()`", truth, *Kolmogorov()._density(model, x, x0, steps)[:2]
    log, lower, error = tails(model, x, x0, steps)
    yield "`cdf`", np.log(np.where(lower, below, 1 - below)), log, error


def by_each_solver(label, model, x, x0, dt, truth):
    moves = Moves(*(a.reshape(POINTS, -1) for a in (x, x0)), np.float64(dt), *np.zeros((2, POINTS)))
    solvers = solvers_for(jd.Auto(), model, structure_of(model, 0.0))
    names = {"Expansion": "the expansion", "AlongPath": "along the path", "BridgeSampling": "sampling"}
    if label == "switches":  # the expansion takes no step that is cut
        del names["Expansion"]
    for solver in solvers:
        if name := names.get(type(solver).__name__):
            degree = f", degree {solver.degree}" if hasattr(solver, "degree") else ""
            yield f"{label}: {name}{degree}", truth, *by_solver(solver, model, moves)[:2]
    yield f"{label}: `Auto()`", truth, *densities(model, moves, solvers)[:2]


def sheared(random):
    (first, dt), second = draw(random), draw(random)[0]
    model = Sheared((Wavy(*first), Wavy(*second)))
    x, x0, truth, _ = np.stack([moves_from(random, GRID.kernel(part.piece(dt))) for part in model.parts], axis=2)
    return model, x @ SHEAR.T, x0 @ SHEAR.T, dt, truth.sum(axis=1)


def vector(random):
    yield from by_each_solver("two states", *sheared(random))


def rays(random):
    model, x, x0, dt, truth = sheared(random)
    moves = Moves(x, x0, np.float64(dt), *np.zeros((2, POINTS)))
    solvers = solvers_for(jd.Semiclassical(), model, structure_of(model, 0.0))
    for name, solver in zip(("one ray", "a corrected ray", "a finer ray", "a split step"), solvers):
        yield f"two states: {name}", truth, *by_solver(solver, model, moves)[:2]
    yield "two states: `Semiclassical()`", truth, *densities(model, moves, solvers)[:2]


def switches(random):
    values, dt = draw(random)
    (start, end), dose, surge = np.sort(random.uniform(0, dt, 2)), random.normal(0, 3), random.uniform(0.6, 1.6)
    model = Dosed(*values, start, end, dose, surge)
    kernel = GRID.kernel(model.piece(start), model.piece(end - start, dose, surge), model.piece(dt - end))
    yield from by_each_solver("switches", model, *(found := moves_from(random, kernel))[:2], dt, found[2])


def jumps(random):
    values, dt = draw(random)
    model = Jumping(*values, *random.uniform((0.1, -0.4, 0.15), (3, 0.4, 0.5)))
    x, x0, truth, _ = moves_from(
        random, GRID.kernel(model.piece(dt, 0, 1, (model.rate, stats.norm(model.mean, model.std).pdf)))
    )
    yield from by_each_solver("jumps", model, x, x0, dt, truth)


def filters(random):
    values, dt = draw(random)
    model, dt = Noisy(*values, random.uniform(0.1, 0.6)), dt / 2 + 0.02
    kernel, nodes = GRID.kernel(model.piece(dt)), [np.searchsorted(GRID.x, random.normal())]
    for level in random.uniform(0.001, 0.999, 19):
        nodes.append(np.argmax(np.cumsum(kernel[:, nodes[-1]]) > level))
    y = random.normal(GRID.x[nodes], model.noise)
    truth, rows = (
        GRID.log_likelihood(y, model.noise, stats.norm(), [kernel] * 19),
        readings_of(model, y, dt, None, None, None),
    )
    for method in (jd.GridFilter(), jd.Laplace()):
        design, name = first_resolution(method, visibility_of(model, 0.0), model, rows), type(method).__name__
        if name == "GridFilter":
            found, errors = evaluate(design, model, rows)
            yield "`GridFilter()`, unrefined", truth, found.log.sum(), totals(design, model, rows, found, errors).sum()
        _, found, errors = refined(design, model, rows)
        yield f"`{name}()`", truth, found.log.sum(), errors.sum()


def prices(random):
    """Their estimates are relative: of a bond's logarithm, and of an option's probabilities."""
    model = jd.CIR(*random.uniform((0.05, 0.02, 0.03), (1.5, 0.1, 0.4)))
    r, years = random.uniform(0.005, 0.15), np.exp(random.uniform(-1, 3.4, POINTS))
    log, error = _solver._on_shared_meshes(model, _contracts._zero_coupon, None, jnp.asarray(r), jnp.asarray(years))
    truth = np.log(jd.pricing.cir_bond(model, r, years))
    yield "bonds, on the first mesh", truth, log, error * np.minimum(abs(log) + years / 10, 1)
    sigma, years = random.uniform(0.1, 0.5), np.exp(random.uniform(-3, 1, POINTS))
    strike, scale = random.uniform(0.8, 1.25, POINTS), 4 / (sigma**2 * years)
    put = strike * stats.ncx2.sf(scale, 2, scale * strike) - stats.ncx2.cdf(scale * strike, 4, scale)  # Schroder (1989)
    terms = [jnp.broadcast_to(a, POINTS) for a in (1.0, years, strike, 0.0, 0.0)]
    solver = Solver(_asset._integrate, (jd.Expansion(), False, -1, False))
    value, error = refine([solver], (jd.CEV(0.0, sigma, 0.5), None), terms, 0.0)
    yield "options, by the expansion", put / strike, value / strike, error


STUDIES = {study.__name__: study for study in (scalar, vector, rays, switches, jumps, filters, prices)}


def errors_of(study, models):
    """For each solver, its true errors and its estimates of them."""
    found = {}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for seed in range(models):
            for name, truth, value, estimate in STUDIES[study](np.random.default_rng(seed)):
                found.setdefault(name, []).append(np.reshape([abs(np.asarray(value) - truth), estimate], (2, -1)))
    return {name: np.hstack(parts) for name, parts in found.items()}


def main(models=100, *studies):
    print("| solver | answers | counted | estimate too low | by over 3 times | at worst | median estimate over error |")
    print("|---|---|---|---|---|---|---|")
    for study in studies or STUDIES:
        for name, (errors, estimates) in errors_of(study, int(models)).items():
            answered = (estimates < 1) & ~np.isnan(errors)
            if len(ratios := (errors / estimates)[answered & ~(errors <= 1e-6)]):
                shares = (f"{np.sum(ratios > times) / answered.sum():.1%}" for times in (1, 3))
                cells = *shares, f"{ratios.max():.2g}", f"{1 / np.median(ratios):.2g}"
                print(f"| {name} | {answered.sum()} | {len(ratios)} | {' | '.join(cells)} |", flush=True)
            elif answered.any():
                print(f"| {name} | {answered.sum()} | 0 | 0% | 0% | | |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
