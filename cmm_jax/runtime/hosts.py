"""Files in a run on several hosts. All processes run the same code; only the first touches the output."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

from cmm_jax.errors import CmmError
from cmm_jax.runtime.gpus import explained_memory_errors


def is_first_host() -> bool:
    return jax.process_index() == 0


@explained_memory_errors()  # with a checkpoint, it is the first to start JAX
def on_first_host(task: Callable[[], bytes | None]) -> bytes:
    """Run `task` in the first process. All get its bytes, or its refusal, so none is left waiting."""
    if jax.process_count() == 1:
        return task() or b""
    answer, refused = b"", False
    if is_first_host():
        try:
            answer = task() or b""
        except CmmError as error:
            answer, refused = str(error).encode(), True
    size, refused = broadcast_one_to_all(np.array([len(answer), refused], np.uint32))
    # Each length is compiled, so there are few of them.
    padded = np.frombuffer(answer.ljust(1 << max(12, int(size).bit_length())), np.uint8)
    answer = np.asarray(broadcast_one_to_all(padded), np.uint8)[:size].tobytes()
    if refused:
        raise CmmError(answer.decode())
    return answer
