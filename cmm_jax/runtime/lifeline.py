"""Noticing at once that another process of the run is gone.

JAX takes up to 100 s, and then aborts with a trace. Here each process holds an idle connection to the first,
which the operating system closes when either dies.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import socket
import subprocess
import threading
from collections.abc import Iterator

import jax
import psutil

from cmm_jax.errors import CmmError
from cmm_jax.runtime.hosts import is_first_host, on_first_host

_DONE, _FAILED = b"d", b"f"
_LOST_STATUS = 2
_MEETING_SECONDS = 30
_GRACE_SECONDS = 10  # for a refusal that all processes share to reach this one
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 6}  # for a host that goes silent
_HOLD_SECONDS = 5
_TOKEN_BYTES = 16

_telling = threading.Lock()


@contextlib.contextmanager
def watched_peers(address: str, bind_address: str) -> Iterator[None]:
    """End this process with one line if another is lost. The addresses are those of JAX's coordinator."""
    host, bind_host = (one.rpartition(":")[0].strip("[]") for one in (address, bind_address))
    holder = _hold_connections(int((bind_address or address).rpartition(":")[2]))
    links, leaving = _meet(host, bind_host), threading.Event()
    for link in links:
        threading.Thread(target=_watch, args=(link, leaving), daemon=True).start()
    word = _FAILED
    try:
        yield
        word = _DONE
    except CmmError:
        raise
    except Exception:
        # A transfer to a dead process fails too. The watcher tells that better, if it is the cause.
        leaving.wait(2)
        raise
    finally:
        leaving.set()
        if holder is not None:
            holder.kill()
            holder.communicate()
        for link in links:
            with contextlib.suppress(OSError):
                link.sendall(word)


def _hold_connections(port: int) -> subprocess.Popen[bytes] | None:
    """A shell that keeps the coordinator's connections open for a moment after the first process dies.

    JAX aborts within a millisecond of their closing, before the watchers could speak.
    """
    if not is_first_host() or os.name != "posix":
        return None
    connections = psutil.Process().net_connections("tcp")
    return subprocess.Popen(
        ["/bin/sh", "-c", f"read ended; sleep {_HOLD_SECONDS}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[one.fd for one in connections if one.raddr and one.laddr.port == port],
    )


def _meet(host: str, bind_host: str) -> list[socket.socket]:
    """The first process's links to all others, or another's link to the first."""
    with contextlib.ExitStack() as stack:
        listeners = []

        def listen() -> bytes:
            listeners.append(stack.enter_context(_listener(bind_host)))
            return secrets.token_bytes(_TOKEN_BYTES) + b"%d" % listeners[0].getsockname()[1]

        invitation = on_first_host(listen)
        token, port = invitation[:_TOKEN_BYTES], int(invitation[_TOKEN_BYTES:] or 0)
        links: list[socket.socket] = []
        # Where a firewall bars the port, the run goes on under JAX's own slower watch.
        with contextlib.suppress(OSError):
            if not is_first_host():
                links.append(socket.create_connection((host, port), _MEETING_SECONDS))
                links[0].sendall(token)
            while is_first_host() and len(links) < jax.process_count() - 1:
                link = listeners[0].accept()[0]
                link.settimeout(_MEETING_SECONDS)
                if link.recv(_TOKEN_BYTES) == token:
                    links.append(link)
    return links


def _listener(bind_host: str) -> socket.socket:
    everywhere = bind_host in ("", "::") and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if everywhere or (":" in bind_host and bind_host != "::") else socket.AF_INET
    try:
        address = ("" if bind_host == "::" else bind_host, 0)
        listener = socket.create_server(address, family=family, backlog=4096, dualstack_ipv6=everywhere)
    except OSError as error:
        raise CmmError(f"Cannot listen for the other processes on {bind_host!r}: {error}.") from error
    listener.settimeout(_MEETING_SECONDS)
    return listener


def _watch(link: socket.socket, leaving: threading.Event) -> None:
    link.settimeout(None)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    try:
        word = link.recv(1)
    except OSError:
        word = b""
    if word == _DONE or (word == _FAILED and leaving.wait(_GRACE_SECONDS)):
        return
    with _telling:
        os.write(
            2,
            b"cmm: error: another process of this run was lost. The checkpoint is kept: the same command, "
            b"started again in every process, resumes the run.\n",
        )
        os._exit(_LOST_STATUS)
