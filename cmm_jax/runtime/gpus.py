"""What a GPU needs and a CPU does not: flags for sums that repeat, and advice when its memory runs out.

JAX is not imported with this module, since the command loads it before it knows that it needs JAX.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator

from cmm_jax.errors import CmmError

# The first fixes the order of scatter-adds. The second keeps timings from choosing the kernels.
_DETERMINISTIC = {"--xla_gpu_exclude_nondeterministic_ops": "true", "--xla_gpu_autotune_level": "0"}
_EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory", re.IGNORECASE)
# Where a card has no room even for a context, XLA logs the cause and reports only that it found no device.
_NO_START = re.compile(r"initialize backend '(cuda|rocm)'.*(out.of.memory|no supported devices)", re.I | re.S)
_SHARING = (
    "Each JAX process takes 75% of a card, so run one process a card (CUDA_VISIBLE_DEVICES chooses it), or "
    "set XLA_PYTHON_CLIENT_PREALLOCATE=false in all that share one. XLA_CLIENT_MEM_FRACTION=0.9 lets a lone "
    "process take more, and JAX_PLATFORMS=cpu does without the GPU."
)
SMALLER_JOB = "Use fewer rows, classes or chains."


def ask_for_determinism() -> None:
    """Add to XLA_FLAGS what the user has not set there. It must come before any use of a device."""
    own = os.environ.get("XLA_FLAGS", "").split()
    named = {flag.partition("=")[0] for flag in own}
    added = [f"{name}={value}" for name, value in _DETERMINISTIC.items() if name not in named]
    if own and not own[0].startswith("--"):
        raise CmmError(f"XLA_FLAGS names a file. In place of `deterministic`, put {' '.join(added)} in it.")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *added]).strip()


@contextlib.contextmanager
def explained_memory_errors(remedy: str = SMALLER_JOB) -> Iterator[None]:
    """Turn XLA's lack of memory into a `CmmError`. JAX raises it late, so wait for the results within."""
    try:
        yield
    except CmmError:
        raise
    except (RuntimeError, ValueError) as error:
        said = "XLA says: " + str(error).strip().partition("\n")[0]
        if _NO_START.search(str(error)):
            raise CmmError(f"JAX cannot start on the GPU, which may be full. {_SHARING} {said}") from error
        if not _EXHAUSTED.search(str(error)):
            raise
        advice = f"The GPU is out of memory. {remedy} {_SHARING}" if _on_gpu() else f"Out of memory. {remedy}"
        raise CmmError(f"{advice} {said}") from error


def _on_gpu() -> bool:
    import jax

    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "gpu"
