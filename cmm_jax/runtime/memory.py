"""Refusal of a job that cannot fit in memory, and how much room is left for compiled code."""

from __future__ import annotations

import re
from pathlib import Path

import psutil

from cmm_jax.errors import CmmError

# The limits at the root of cgroups v2 and v1. A job's own are in folders below them.
_CGROUP_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_OWN_CGROUPS = Path("/proc/self/cgroup")


def available_memory() -> int:
    """Bytes this process can still take: what is free, within its job's and container's limits."""
    room, own = psutil.virtual_memory().available, psutil.Process().memory_info().rss
    for path in _limit_files():
        limit = _text(path).strip()
        if limit.isdecimal():  # else there is no such cgroup, or it says "max"
            # Other processes of the job count too, but not its file cache, which gives way.
            held = re.search(r"^(?:anon|total_rss) (\d+)", _text(path.with_name("memory.stat")), re.MULTILINE)
            room = min(room, int(limit) - max(own, int(held[1]) if held else 0))
    return max(room, 0)


def _limit_files() -> set[Path]:
    """Those of this process's cgroup and of all above it, as Slurm and systemd set limits at any depth."""
    groups = {Path()}
    for path in re.findall(r"^\d+:(?:|[^:]*\bmemory\b[^:]*):/(.*)", _text(_OWN_CGROUPS), re.MULTILINE):
        groups |= {Path(path), *Path(path).parents}
    return {root.parent / group / root.name for root in _CGROUP_LIMITS for group in groups}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what` (a phrase such as "Encoding the table") before it allocates more than there is."""
    room = available_memory()
    if n_bytes > room:
        raise CmmError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"and {room / 2**30:,.1f} GiB is available. {remedy}"
        )


def share_of_mappings_used() -> float:
    """Linux limits the number of a process's memory mappings. Elsewhere this is 0."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0
