"""Checkpoints of format 1, which named Python classes and held each setting as its `repr`."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

OUTLINE = "outline"
_LONGEST_SETTING = 80


def content(arrays: Mapping[str, np.ndarray]) -> Any:
    """An archive's value as format 2 gives it. The names of modules and classes are passed over."""

    def plain(outline: Any) -> Any:
        match outline:
            case list(items) | {"tuple": items}:
                return [plain(item) for item in items]
            case {"array": name}:
                return arrays[name][()]
            case {"fields": fields}:
                return {name: plain(item) for name, item in fields.items()}
        return outline

    return plain(json.loads(arrays[OUTLINE].tobytes()))


def task_of(settings: Mapping[str, Any]) -> str:
    return "sample" if "draws" in settings else "fit"


def setting_text(name: str, value: Any) -> str:
    """The text that format 1 held for a setting, given as plain JSON."""
    if value is None:
        return "None"
    if name == "model":
        text = "Parameters(proportions={}, cell_probs={})".format(*value)
    elif name == "blocks":
        text = repr(tuple(map(tuple, value)))
    else:
        text = repr(tuple(value) if name == "n_levels" else value)
    if len(text) <= _LONGEST_SETTING:
        return text
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:16]}"
