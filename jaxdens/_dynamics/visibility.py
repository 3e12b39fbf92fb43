"""What kind of hidden-state model this is: how each column sees the state, and where the state starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._models.freshness import compiled
from .._models.observation import initial_of, law_at, observed_as_written, row_shape
from .._models.proofs import asked, at_state, formulas_of, is_zero, read_by
from .._models.row_law import RowLaw
from .._models.signatures import defines, domains, has_impulse, has_jumps, is_driven, name_of
from .._models.structure import Structure, analysed_structure, structure_of
from .._numerics.arrays import Array, Flag, Real, Vector, cast, on_host
from .first_state import InitialLaw, Speed, given_law, linear_law, separate_law
from .row_step import kick


class Visibility(NamedTuple):
    structure: Structure
    gaussian: bool  # the mean is affine in u, and the standard deviation does not depend on u
    reads: tuple[tuple[int, ...], ...]  # for each column, the coordinates on which its mean depends
    sources: tuple[int, ...]  # for each column, the one coordinate with which its mean rises or falls, or else −1
    exact: tuple[bool, ...]  # for each column, whether its standard deviation is 0
    settled: tuple[int, ...] = ()  # the coordinates whose stationary law is known
    conditioned: tuple[tuple[int, int], ...] = ()  # a coordinate that starts from its first reading, and that column
    known_at_first: tuple[int, ...] = ()  # the hidden coordinates to which `initial` gives no variance
    laws: tuple[int, ...] = ()  # the columns that are not normal. They read whatever their law depends on
    heavy: bool = False  # whether any of those may lie far from the state
    impulse: tuple[tuple[int, ...], ...] = ()  # for each coordinate, those on which its value after one depends
    bent: bool = False  # whether that value is not affine in u

    def by_euler(self, chosen: bool) -> "Visibility":
        return self._replace(structure=self.structure._replace(by_euler=chosen))

    @property
    def linear(self) -> bool:
        """Whether the state at one row is normal, with a mean that is affine in the state at the row before."""
        return self.structure.linear and not self.bent

    @property
    def pins(self) -> bool:
        """Whether each exact column gives one coordinate."""
        return all(k >= 0 for exact, k in zip(self.exact, self.sources) if exact)

    @property
    def hidden(self) -> tuple[int, ...]:
        """The coordinates that no column gives exactly."""
        known = {k for k, exact in zip(self.sources, self.exact) if exact}
        return tuple(k for k in range(len(self.structure.reads)) if k not in known)


def visibility_of(model: Any, z: Array) -> Visibility:
    """Of a model, or of `Parameters` for all their free values. `z` is one row of covariates."""
    structure_of(model, z)  # for its warning
    return asked(_analysed, model, z)


@on_host
def _analysed(model: Any, example: Any, z: np.ndarray) -> Visibility:
    row_shape(example, z.shape)
    seen = at_state(lambda *point: [a.ravel() for a in observed_as_written(*point)])
    means, stds = formulas_of(seen, model, z.shape)
    (slopes,) = formulas_of(lambda model, u, t, z: jax.jacfwd(lambda u: seen(model, u, t, z)[0])(u), model, z.shape)
    reads = tuple(map(read_by, means))
    sources = tuple(
        ks[0] if len(ks) == 1 and mean.is_continuous and slope[ks[0]].keeps_its_sign else -1
        for ks, mean, slope in zip(reads, means, slopes)
    )
    gaussian = all(mean.degree <= 1 for mean in means) and not read_by(*stds)
    visibility = Visibility(
        analysed_structure(model, example, z), gaussian, reads, sources, tuple(is_zero(stds).tolist())
    )
    visibility = _with_laws(model, visibility, z)
    if has_impulse(example):
        (after,) = formulas_of(lambda model, u, t, z: [u + kick(model, u, t, z)], model, z.shape)
        visibility = visibility._replace(impulse=tuple(map(read_by, after)), bent=any(a.degree > 1 for a in after))
    if visibility.structure.unreached and defines(example, "initial"):
        (variances,) = formulas_of(lambda model, u, t, z: [jnp.diagonal(initial_of(model, t, z)[1])], model, z.shape)
        visibility = visibility._replace(known_at_first=tuple(k for k in visibility.hidden if is_zero(variances)[k]))
    return _with_start(example, visibility, z)


def _with_laws(model: Any, visibility: Visibility, z: np.ndarray) -> Visibility:
    found: list[RowLaw] = []

    def logs(model: Any, x: Vector, t: Real, z: Array) -> Vector:
        found.append(law := law_at(model, x, t, z))
        return law.log_probs(jnp.full(len(law.normal), t), jnp.ones(len(law.normal), bool))  # t is any number

    (each,), normal = formulas_of(at_state(logs), model, z.shape), found[0].normal
    if all(normal):
        return visibility
    reads = tuple(tuple(sorted({*own, *read_by(log)})) for own, log in zip(visibility.reads, each))
    return visibility._replace(
        gaussian=False,
        reads=reads,
        sources=tuple(k if len(ks) == 1 else -1 for k, ks in zip(visibility.sources, reads)),
        exact=tuple(a and b for a, b in zip(visibility.exact, normal)),
        laws=tuple(c for c, own in enumerate(normal) if not own),
        heavy=any(part._heavy for part in found[0].parts),
    )


def _with_start(model: Any, visibility: Visibility, z: np.ndarray) -> Visibility:
    """A coordinate with no stationary law starts from its first reading, if that is exact or the model allows it."""
    structure, everything = visibility.structure, range(len(domains(model)))
    lenient = getattr(model, "_diffuse", None)  # set by `with_noise`
    columns = {
        k: c for c, k in sorted(enumerate(visibility.sources), key=lambda pair: visibility.exact[pair[0]]) if k >= 0
    }
    columns = {k: c for k, c in columns.items() if visibility.exact[c] or lenient is not None}
    # A coordinate that could be conditioned on instead is asked whether it settles at these values.
    options = [structure.active, tuple(k for k in everything if k not in columns)][bool(lenient) :]
    for block in options:
        optional = lenient is None and block and set(block) <= set(columns)
        if _is_solvable(model, structure, block) and not (optional and not settles(model, structure, block, z)):
            if defines(model, "initial"):
                return visibility._replace(settled=block)
            if all(k in columns for k in everything if k not in block):
                return visibility._replace(
                    settled=block, conditioned=tuple((k, columns[k]) for k in everything if k not in block)
                )
    if defines(model, "initial"):
        return visibility
    reason = "some coordinate that is not seen exactly has no stationary law"
    if is_driven(model) or has_jumps(model) or not structure.linear and len(structure.active) > 1:
        reason = "no stationary law is computed for a state with time, covariates, jumps or nonlinear links"
    raise ModelError(
        f"{name_of(model)} needs a law for its state at the first row, since {reason}. Give it a method "
        "initial(self) that returns the state's mean and covariance there."
    )


def _is_solvable(model: Any, structure: Structure, block: tuple[int, ...]) -> bool:
    if block and is_driven(model) or structure.jumps and set(block) & set(structure.jumps.coordinates):
        return False
    if structure.linear:
        return all(set(structure.reads[k]) <= set(block) and structure.reads[k] for k in block)
    return all(structure.reads[k] == (k,) and set(structure.shares[k]) & set(block) == {k} for k in block)


@on_host
def settles(model: Any, structure: Structure, block: tuple[int, ...], z: np.ndarray) -> bool:
    """Whether those coordinates have a stationary law at the model's own values."""
    return _is_solvable(model, structure, block) and bool(_settles(model, structure.linear, block, jnp.asarray(z)))


@compiled
def _settles(model: Any, linear: bool, block: tuple[int, ...], z: Array) -> Flag:
    return jnp.isfinite(stationary_law(cast(model, z.dtype), linear, block, z)[0].covariance).all()


def stationary_law(model: Any, linear: bool, block: tuple[int, ...], z: Array) -> tuple[InitialLaw, dict[int, Speed]]:
    speeds = {} if linear else {k: Speed(model, k, z) for k in block}
    return linear_law(model, block, z) if linear else separate_law(model, speeds, z.dtype), speeds


def first_law(model: Any, visibility: Visibility, t: Real, z: Array) -> InitialLaw:
    """Of the coordinates that are not conditioned on, given the first row's time and covariates."""
    if defines(model, "initial"):
        return given_law(model, t, z)
    return stationary_law(model, visibility.structure.linear, visibility.settled, z)[0]
