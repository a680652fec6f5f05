"""Ctrl-C that works even while XLA compiles, when Python cannot act on a signal."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

INTERRUPTED = 130
_GRACE_SECONDS = 1.5


@contextlib.contextmanager
def prompt_interrupt() -> Iterator[None]:
    """After Ctrl-C the block has a moment to unwind as usual, and then the process is ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    finished = threading.Event()
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def watch() -> None:
        with receiver:
            while signals := receiver.recv(64):
                if signal.SIGINT in signals and not finished.wait(_GRACE_SECONDS):
                    os.write(2, b"\ncmm: interrupted\n")
                    os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
    previous = signal.set_wakeup_fd(sender.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        finished.set()
        sender.close()
