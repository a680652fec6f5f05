"""One checkpoint file: named arrays and plain JSON in an .npz archive, under a checksum.

Nothing is pickled and no module or class is named, so reading is safe and the code may move.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import jax
import numpy as np

from cmm_jax.storage import format_1

_CONTENT, _CHECKSUM = "content.json", "sha256"


def pack(value: Any, stream: BinaryIO) -> None:
    """`value` may hold numbers, text, arrays, sequences, and records, which are stored by field name."""
    arrays: dict[str, Any] = {}
    arrays[_CONTENT] = np.frombuffer(json.dumps(_plain(value, "value", arrays)).encode(), np.uint8)
    arrays[_CHECKSUM] = _checksum(arrays)
    np.savez(stream, **arrays)


def unpack(packed: bytes) -> Any:
    """What `pack` stored, in any format, with records as dicts and tuples as lists."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        arrays = dict(archive)
    if format_1.OUTLINE in arrays:
        return format_1.content(arrays)
    if not np.array_equal(arrays.pop(_CHECKSUM), _checksum(arrays)):
        raise ValueError("its checksum is wrong")
    return _with_arrays(json.loads(arrays[_CONTENT].tobytes()), arrays)


def _plain(value: Any, path: str, arrays: dict[str, Any]) -> Any:
    """The value as JSON. Its arrays go to `arrays`, each named after its place."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays[path] = np.asarray(value)
        return {"array": path}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {name: _plain(item, f"{path}.{name}", arrays) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, f"{path}.{place}", arrays) for place, item in enumerate(value)]
    return value


def _with_arrays(plain: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match plain:
        case list():
            return [_with_arrays(item, arrays) for item in plain]
        case {"array": name}:
            return arrays[name][()]
        case dict():
            return {name: _with_arrays(item, arrays) for name, item in plain.items()}
    return plain


def _checksum(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
