"""Refusal of work whose result could not be held."""

import os

import jax

from .._errors import InputError

_BYTES = 24  # for each value: a float64, and two copies made on the way


def require_room(values: int, remedy: str) -> None:
    """On the default device, or else the host. Where neither says what it has, a terabyte is assumed."""
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 10**12
    room = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host) * jax.device_count()
    if (size := int(values) * _BYTES) > room:
        shown = f"{size // 10**9:,}" if size < 10**21 else "over a trillion"
        raise InputError(f"That would take {shown} GB of memory, and there are {room // 10**9:,} GB. {remedy}")
