"""What kind of hidden-state model this is: how each column sees the state, and where the state starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._models.freshness import compiled
from .._models.observation import observation_at, row_shape
from .._models.parameters import Parameters
from .._models.signatures import defines, domains, has_jumps, is_driven, name_of
from .._models.structure import Structure, probed_near, probes, stand_ins, structure_of
from .._numerics.arrays import Array, cast, on_host
from .first_state import Law, Speed, given_law, linear_law, separate_law


class Scheme(NamedTuple):
    structure: Structure
    gaussian: bool  # the mean is affine in u, and the standard deviation does not depend on u
    reads: tuple[tuple[int, ...], ...]  # for each column, the coordinates on which its mean depends
    sources: tuple[int, ...]  # for each column, the one coordinate with which its mean rises or falls, or else −1
    exact: tuple[bool, ...]  # for each column, whether its standard deviation is 0
    settled: tuple[int, ...] = ()  # the coordinates whose stationary law is known
    conditioned: tuple[tuple[int, int], ...] = ()  # a coordinate that starts from its first reading, and that column

    @property
    def pins(self) -> bool:
        """Whether each exact column gives one coordinate."""
        return all(k >= 0 for exact, k in zip(self.exact, self.sources) if exact)

    @property
    def hidden(self) -> tuple[int, ...]:
        """The coordinates that no column gives exactly."""
        known = {k for k, exact in zip(self.sources, self.exact) if exact}
        return tuple(k for k in range(len(self.structure.reads)) if k not in known)


def scheme_of(model: Any, z: Array) -> Scheme:
    """`z` is one row of covariates."""
    shell, z = stand_ins(model, z)
    if not (structure := structure_of(shell, z)).reads:
        raise ModelError(
            f"{name_of(model)} reads a traced value from outside, so its kind cannot be found. Make that value a field."
        )
    with jax.core.eval_context():
        return _with_start(shell, _probe(shell, structure, z), z)


def scheme_near(parameters: Parameters, z: Array) -> Scheme:
    return probed_near(scheme_of, parameters, z)


@compiled
def _sampled(model: Any, x: Array, t: Array, z: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x, t: observation_at(cast(model, x.dtype), x, t, z))(x, t)


@on_host
def _probe(model: Any, structure: Structure, z: np.ndarray) -> Scheme:
    """The covariates are moved a little, since one row's may be special, such as an error bar of 0."""
    row_shape(model, z.shape)
    (x, t), z = probes(model), z + 0.137 * (z == 0)
    mean, std = (a.reshape(*t.shape, -1) for a in jax.device_get(_sampled(model, x.reshape(t.size, -1), t.ravel(), z)))
    size, change = 1e-12 * abs(mean).max(axis=0), mean[3:] - mean[0]
    affine = (abs(mean[1] + mean[2] - 2 * mean[0]) <= 100 * size).all() and np.isfinite(size).all()
    rises, falls = ((side * change > size).any(axis=(1, 2)).T for side in (1, -1))
    reads = tuple(tuple(np.flatnonzero(row).tolist()) for row in rises | falls)
    sources = tuple(ks[0] if len(ks) == 1 and not both.any() else -1 for ks, both in zip(reads, rises & falls))
    steady = (abs(std - std[0]) <= 1e-10 * std[0]).all()
    exact = tuple(((std == 0) | np.isnan(std)).all(axis=(0, 1, 2)) & (std == 0).any(axis=(0, 1, 2)))
    return Scheme(structure, bool(affine and steady), reads, sources, tuple(map(bool, exact)))


def _with_start(model: Any, scheme: Scheme, z: np.ndarray) -> Scheme:
    """A coordinate with no stationary law starts from its first reading, if that is exact or the model allows it."""
    structure, everything = scheme.structure, range(len(domains(model)))
    lenient = getattr(model, "_diffuse", None)  # set by `with_noise`
    columns = {k: c for c, k in sorted(enumerate(scheme.sources), key=lambda pair: scheme.exact[pair[0]]) if k >= 0}
    columns = {k: c for k, c in columns.items() if scheme.exact[c] or lenient is not None}
    # A coordinate that could be conditioned on instead is asked whether it settles at these values.
    options = [structure.active, tuple(k for k in everything if k not in columns)][bool(lenient) :]
    for block in options:
        optional = lenient is None and block and set(block) <= set(columns)
        if _is_solvable(model, structure, block) and not (optional and not settles(model, structure, block, z)):
            if defines(model, "initial"):
                return scheme._replace(settled=block)
            if all(k in columns for k in everything if k not in block):
                return scheme._replace(
                    settled=block, conditioned=tuple((k, columns[k]) for k in everything if k not in block)
                )
    if defines(model, "initial"):
        return scheme
    reason = "some coordinate that is not seen exactly has no stationary law"
    if is_driven(model) or has_jumps(model) or not structure.linear and len(structure.active) > 1:
        reason = "no stationary law is computed for a state with time, covariates, jumps or nonlinear links"
    raise ModelError(
        f"{name_of(model)} needs a law for its state at the first row, since {reason}. Give it a method "
        "initial(self) that returns the state's mean and covariance there."
    )


def _is_solvable(model: Any, structure: Structure, block: tuple[int, ...]) -> bool:
    if block and (is_driven(model) or has_jumps(model)):
        return False
    if structure.linear:
        return all(set(structure.reads[k]) <= set(block) and structure.reads[k] for k in block)
    return all(structure.reads[k] == (k,) and set(structure.shares[k]) & set(block) == {k} for k in block)


@on_host
def settles(model: Any, structure: Structure, block: tuple[int, ...], z: np.ndarray) -> bool:
    """Whether those coordinates have a stationary law at the model's own values."""
    return _is_solvable(model, structure, block) and bool(_settles(model, structure.linear, block, jnp.asarray(z)))


@compiled
def _settles(model: Any, linear: bool, block: tuple[int, ...], z: Array) -> Array:
    return jnp.isfinite(stationary_law(cast(model, z.dtype), linear, block, z)[0].covariance).all()


def stationary_law(model: Any, linear: bool, block: tuple[int, ...], z: Array) -> tuple[Law, dict[int, Speed]]:
    speeds = {} if linear else {k: Speed(model, k, z) for k in block}
    return linear_law(model, block, z) if linear else separate_law(model, speeds, z.dtype), speeds


def first_law(model: Any, scheme: Scheme, z: Array) -> Law:
    """Of the coordinates that are not conditioned on."""
    if defines(model, "initial"):
        return given_law(model, z.dtype)
    return stationary_law(model, scheme.structure.linear, scheme.settled, z)[0]
