"""Jitted functions that are compiled once a machine.

JAX's own cache is a global setting, and still traces and lowers in every process, which is half of the wait.
So the executables are stored here, under a hash of all that goes into them.
"""

from __future__ import annotations

import contextlib
import gc
import hashlib
import os
import pickle
import platform
import re
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from cmm_jax.runtime.cache import SOURCE_HASH, cache_folder, read_entry, write_entry
from cmm_jax.runtime.gpus import explained_memory_errors
from cmm_jax.runtime.memory import share_of_mappings_used

_MOST_MAPPINGS = 0.7
_PROGRAMS: weakref.WeakSet[Program] = weakref.WeakSet()
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# JAX's settings that change what a traced function computes.
_SETTINGS = re.compile(r"x64|prng|threefry|random|precision|promotion|debug_(nans|infs)|optimization")


class Program:
    """The `function`, jitted. Its first `n_static` arguments are static.

    The `repr` of a static argument must tell it from any other, as that of a closure does not. The compiler's
    `options` are asked for only if it must run, since finding them compiles too.
    """

    def __init__(
        self, function: Callable[..., Any], n_static: int = 0, options: Callable[[], Any] = dict
    ) -> None:
        self._function, self._n_static, self._options = function, n_static, options
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        _PROGRAMS.add(self)

    @cached_property
    def _jitted(self) -> Any:
        return jax.jit(self._function, static_argnums=range(self._n_static), compiler_options=self._options())

    @explained_memory_errors()
    def __call__(self, *arguments: Any) -> Any:
        static, traced = arguments[: self._n_static], arguments[self._n_static :]
        leaves, tree = jax.tree.flatten(traced)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._jitted(*arguments)
        key = static, tree, tuple(map(jax.typeof, leaves)), _settings(), _default_device(), _jax_keeps_them()
        with self._locks.setdefault(key, threading.Lock()):
            if (compiled := self._compiled.get(key)) is None:
                compiled = self._compiled[key] = self._load(key, arguments)
        return jax.block_until_ready(compiled(*traced))  # or an error would come only with the fetch

    def _load(self, key: Hashable, arguments: Sequence[Any]) -> Callable[..., Any]:
        # XLA maps memory for each kernel, and aborts the process when Linux allows no more mappings.
        if share_of_mappings_used() > _MOST_MAPPINGS:
            for program in list(_PROGRAMS):
                program._compiled.clear()
            jax.clear_caches()
            gc.collect()
        if _jax_keeps_them():
            return partial(self._jitted, *arguments[: self._n_static])
        return stored(
            (self._function.__module__, repr(self._function), key),
            lambda: self._jitted.lower(*arguments).compile(),
            [_default_device()],
        )


def stored(
    description: object, compile_it: Callable[[], jax.stages.Compiled], devices: Sequence[Any]
) -> jax.stages.Compiled:
    """The program that `description` stands for: from the cache if it is there, and otherwise into it."""
    text = _ADDRESS.sub("", repr(description))
    unnamed = "<lambda>" in text or "<locals>" in text
    if unnamed or _jax_keeps_them() or (folder := cache_folder()) is None:
        return compile_it()
    machine = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    key = hashlib.sha256(repr((text, machine, _settings(), _toolchain())).encode()).hexdigest()[:40]
    # Whatever JAX makes of storing or loading a program, compiling it will do.
    with contextlib.suppress(Exception):
        if content := read_entry(folder, key):
            executable, inputs, outputs = pickle.loads(content)
            # JAX links LAPACK when it lowers a call to it, and a loaded program is not lowered.
            if b"lapack_" in content:
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
            return serialize_executable.deserialize_and_load(
                executable, inputs, outputs, devices[0].client, devices
            )
    compiled = compile_it()
    with contextlib.suppress(Exception):
        write_entry(folder, key, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


def _jax_keeps_them() -> bool:
    """Whether to leave it to JAX: the user has set its cache up or jit off, or has several hosts."""
    config: Any = jax.config
    return bool(config.jax_compilation_cache_dir or config.jax_disable_jit or jax.process_count() > 1)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _settings() -> tuple[str, ...]:
    return tuple(str(getattr(jax.config, name, None)) for name in _setting_names())


@cache
def _setting_names() -> list[str]:
    return sorted(filter(_SETTINGS.search, jax.config.values))


@cache
def _toolchain() -> tuple[object, ...]:
    """The package's source, the compiler, and the processor, since a home folder may serve many machines."""
    processor: object = platform.processor() if platform.system() != "Linux" else platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))})
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return SOURCE_HASH, versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")
