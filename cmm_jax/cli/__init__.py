"""The `cmm` command. Nothing heavy is imported until the arguments have been read, so --help is instant."""

from __future__ import annotations

import gc
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cmm_jax.cli.interrupt import INTERRUPTED, prompt_interrupt
from cmm_jax.cli.parser import parse
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.runtime.gpus import SMALLER_JOB, ask_for_determinism, explained_memory_errors

BAD_INPUT = 2
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    options = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Labels may be in any script: a file or pipe gets UTF-8, a terminal what it can show.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        with prompt_interrupt(), warnings.catch_warnings(), explained_memory_errors():
            warnings.simplefilter("always", CmmWarning)
            warnings.showwarning = _show_warning
            if options.pop("deterministic", False):
                ask_for_determinism()
            _load(options.pop("command"))(options)
    except CmmError as error:
        print(f"cmm: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print(f"cmm: error: out of memory. {SMALLER_JOB}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\ncmm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as after `| head`
        return PIPE_CLOSED
    return 0


def _load(name: str) -> Callable[[dict[str, Any]], None]:
    """Modules live to the end, and searching them for garbage would take a tenth of a small fit."""
    gc.disable()
    try:
        if name == "inspect":
            from cmm_jax.cli.inspecting import inspect_file

            return inspect_file
        if name == "devices":
            from cmm_jax.cli.devices import check_devices

            return check_devices
        from cmm_jax.cli import commands

        return getattr(commands, name.replace("-", "_"))
    finally:
        gc.freeze()
        gc.enable()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"cmm: warning: {message}", file=sys.stderr)
