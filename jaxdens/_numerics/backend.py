"""Where programs run, and so how much work one block of them should hold."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.backend import get_default_device

# A CPU's blocks are sized for its cache, and with second derivatives take up to about this many bytes.
_CPU_BLOCK = 2**23
_SHARE = 16  # of an accelerator's memory, one part in which a block may fill
_UNKNOWN_MEMORY = 2**33  # bytes, for a device that does not say: a small card's


class Accelerator(NamedTuple):
    device: Any
    memory: int  # bytes


_CHOSEN = jax.make_user_context(None)  # compiled programs are keyed on it
_RESTING: contextvars.ContextVar[Accelerator | None] = contextvars.ContextVar("resting", default=None)


def _current() -> Accelerator | None:
    if _CHOSEN.value is not None:
        return _CHOSEN.value or None
    if (device := get_default_device()).platform == "cpu":
        return None
    return Accelerator(device, (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY))


def is_parallel() -> bool:
    """Whether programs now run on an accelerator, where wide steps cost little and each step in sequence much."""
    return _current() is not None


def block(rows: int, count: int | None = None, bulk: int = 1) -> int:
    """The rows in a block that on a CPU has so many. It grows no further than is needed to hold `count` in all.

    `bulk` is how many times the usual memory the CPU's block takes.
    """
    if (found := _current()) is None:
        return rows
    most = max(found.memory // _SHARE // _CPU_BLOCK // bulk, 1).bit_length() - 1
    return rows << (most if count is None else min(most, ((count - 1) // rows).bit_length()))


def accelerator() -> Accelerator | None:
    """The one that is in use, or that `on_cpu` has set aside."""
    return _RESTING.get() or _current()


@contextlib.contextmanager
def running_on(chosen: Accelerator | None) -> Iterator[None]:
    """In the form that suits an accelerator. The device may be a CPU, which is how those forms are tested."""
    with contextlib.ExitStack() as stack:
        if chosen:
            stack.enter_context(_CHOSEN(chosen))
            stack.enter_context(jax.default_device(chosen.device))
        yield


@contextlib.contextmanager
def on_cpu(wholly: bool = False) -> Iterator[None]:
    """For many small steps that Python drives, each of which would wait on an accelerator.

    Their ascents still go to one, each as a program of its own shape, unless the work is to be `wholly` here.
    """
    with contextlib.ExitStack() as stack:
        if (resting := _current()) and "cpu" in (jax.config.jax_platforms or "cpu"):
            stack.callback(_RESTING.reset, _RESTING.set(None if wholly else resting))
            stack.enter_context(_CHOSEN(()))
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
