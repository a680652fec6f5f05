"""Nested tuples, records and arrays as one .npz archive. Nothing is pickled, so reading is safe."""

from __future__ import annotations

import dataclasses
import io
import json
import sys
from collections.abc import Mapping
from typing import Any, BinaryIO

import jax
import numpy as np

_RECORD_HOMES = ("cmm_jax.inference.", "cmm_jax.model.")


def pack(value: Any, stream: BinaryIO) -> None:
    """`value` may hold numbers, text, arrays, lists, tuples, and the records of model and inference."""
    arrays: dict[str, Any] = {}
    outline = json.dumps(_outline(value, arrays))
    np.savez(stream, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)


def unpack(packed: bytes) -> Any:
    """The inverse of `pack`."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return _rebuild(json.loads(arrays["outline"].tobytes()), arrays)


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    """The value as JSON, with its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {"array": name}
    kind = type(value)
    if names := _field_names(kind):
        fields = {name: _outline(getattr(value, name), arrays) for name in names}
        return {"module": kind.__module__, "record": kind.__name__, "fields": fields}
    if isinstance(value, list | tuple):
        items = [_outline(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value


def _rebuild(outline: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match outline:
        case list():
            return [_rebuild(item, arrays) for item in outline]
        case {"tuple": items}:
            return tuple(_rebuild(items, arrays))
        case {"array": name}:
            array = arrays[name]
            return array if array.ndim else array[()]
        case {"module": module, "record": name, "fields": fields}:
            kind: Any = vars(sys.modules[module])[name] if module.startswith(_RECORD_HOMES) else None
            if not _field_names(kind) or kind.__module__ != module:
                raise ValueError(f"{module}.{name} is not a record")
            return kind(**{field: _rebuild(item, arrays) for field, item in fields.items()})
    return outline


def _field_names(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ())
