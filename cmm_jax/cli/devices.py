"""`cmm devices`: the check of new hardware, as a table to paste into a report."""

from __future__ import annotations

import platform
from collections import Counter
from typing import Any

import jax

from cmm_jax import __version__
from cmm_jax.api import device_check
from cmm_jax.cli.output import show
from cmm_jax.errors import CmmError

_MOST_CHAINS, _ROWS = 4096, range(10, 1_000_001)


def check_devices(options: dict[str, Any]) -> None:
    n_rows = options.get("rows", 2000)
    counts = sorted(options.get("chains", (4, 16, 64) if jax.default_backend() == "cpu" else (4, 64, 512)))
    if n_rows not in _ROWS:
        raise CmmError(f"--rows must be from {_ROWS[0]} to {_ROWS[-1]:,}; got {n_rows:,}.")
    if not 1 <= counts[0] <= counts[-1] <= _MOST_CHAINS:
        raise CmmError(f"--chains must be from 1 to {_MOST_CHAINS:,}; got {counts[0]} to {counts[-1]}.")
    kinds = Counter(device.device_kind for device in jax.devices())
    python = f"Python {platform.python_version()}, {platform.machine()}"
    devices = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    show(f"cmm_jax {__version__}, JAX {jax.__version__}, {python}")
    show(f"Devices ({jax.default_backend()}): {devices}")
    show(f"{n_rows:,} rows, {device_check.N_VARIABLES} variables, {device_check.N_CLASSES} classes\n")
    trial = device_check.Workload(n_rows)
    show(
        "| Chains | Sweep, ms | For each chain | Compiling, s | EM step, ms | For each start | Compiling, s |"
    )
    show("|---" * 7 + "|")
    for count in counts:
        speeds = trial.sweep_speed(count), trial.em_speed(count)
        cells = [f"{1000 * step:.2f} | {1000 * step / count:.3f} | {wait:.1f}" for step, wait in speeds]
        show(f"| {count} | {' | '.join(cells)} |")
    found = trial.differences(counts[0])
    show(f"\nLargest relative difference from one CPU core: sweep {found.sweep:.1e}, EM {found.em:.1e}")
    if not found.agree:
        raise CmmError(
            "The devices' results differ from the CPU's. Set JAX_PLATFORMS=cpu, and report this table."
        )
    show("The results agree.")
