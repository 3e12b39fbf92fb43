"""Transitions spread over several devices, which may belong to several processes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._io.observations import transitions
from .._numerics.arrays import Array, Matrix
from .bins import MOST_BINS, Bins, bin_pairs, regroup

AXIS = "transitions"


class Sharded(eqx.Module):
    """What `shard` returns."""

    _columns: Array  # x, x0, dt and a weight that is zero on padding
    _bins: Bins
    _extent: np.ndarray  # the number of transitions, then the least and greatest value
    _mesh: jax.sharding.Mesh = eqx.field(static=True)

    @property
    def n_transitions(self) -> int:
        """How many transitions all processes hold together."""
        return int(self._extent[0])


def shard(series: Any, dt: Any = None, *, time: Any = None) -> Sharded:
    """Spread transitions over all devices, for `log_likelihood` and `fit`.

    Under `jax.distributed` every process calls it with its own series, and the data stay there. To
    split one series, let each part begin with the last value of the part before.
    """
    from jax.experimental.multihost_utils import process_allgather

    data = transitions(series, dt, time)
    bins = np.array(bin_pairs(data.x, data.x0, data.dt))
    extent = [len(data), min(data.x.min(), data.x0.min()), max(data.x.max(), data.x0.max())]
    summary = np.r_[extent, np.pad(bins, ((0, 0), (0, MOST_BINS - bins.shape[1]))).ravel()]
    with jax.enable_x64(True):
        everyone = np.asarray(process_allgather(summary))
        length = -(-int(everyone[:, 0].max()) // jax.local_device_count()) * jax.local_device_count()
        local = np.pad([data.x, data.x0, data.dt, np.ones(len(data))], ((0, 0), (0, length - len(data))), "edge")
        local[3, len(data) :] = 0
        mesh = jax.sharding.Mesh(np.array(jax.devices()), (AXIS,))
        columns = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(None, AXIS)), local)
    pooled = np.hstack(list(everyone[:, 3:].reshape(len(everyone), len(bins), MOST_BINS)))
    total = np.array([everyone[:, 0].sum(), everyone[:, 1].min(), everyone[:, 2].max()])
    return Sharded(columns, regroup(Bins(*pooled[:, pooled[0] > 0])), total, mesh)


def on_each_device(mesh: jax.sharding.Mesh, function: Callable[[Any, Array], Any], shared: Any, columns: Matrix) -> Any:
    """Run function(shared, local columns), which must reduce its results over `AXIS`."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    return jax.shard_map(
        lambda arrays, local: function(eqx.combine(arrays, rest), local),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(None, AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(arrays, columns)
