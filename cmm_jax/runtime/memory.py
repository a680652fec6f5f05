"""Refusal of a job that cannot fit in memory."""

from __future__ import annotations

from pathlib import Path

import psutil

from cmm_jax.errors import CmmError

_CGROUP_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def available_memory() -> int:
    """Bytes this process can still take: what the machine has free, within the container's limit."""
    room = psutil.virtual_memory().available
    for path in _CGROUP_LIMITS:
        try:
            limit = int(path.read_text())
        except (OSError, ValueError):  # no such cgroup, or the word "max"
            continue
        room = min(room, limit - psutil.Process().memory_info().rss)
    return max(room, 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what` (a phrase such as "Encoding the table") before it allocates more than there is."""
    room = available_memory()
    if n_bytes > room:
        raise CmmError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"and {room / 2**30:,.1f} GiB is available. {remedy}"
        )
