"""A run's TOML file, read and checked. Its keys are the keyword arguments of the Python functions."""

from __future__ import annotations

import difflib
import inspect
import tomllib
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cmm_jax.api.fit import fit
from cmm_jax.api.marginal_likelihood import marginal_likelihood
from cmm_jax.api.sample import sample
from cmm_jax.cli.values import numbers
from cmm_jax.data.files.reader import read_table
from cmm_jax.errors import CmmError
from cmm_jax.options import CODING_OPTIONS, DESIGN_OPTIONS, among
from cmm_jax.results.study.second_steps import Asked
from cmm_jax.runtime.atomic import PathLike

_KINDS = {bool: "true or false", int: "a whole number", str: "text in quotes"}


def _keywords(function: Callable[..., Any], without: Iterable[str] = ()) -> dict[str, Any]:
    """The optional parameters and their defaults."""
    parameters = (one for one in inspect.signature(function).parameters.values() if one.name not in without)
    return {one.name: one.default for one in parameters if one.default is not one.empty}


_READING, _CODING = _keywords(read_table), among(_keywords(fit), *CODING_OPTIONS)
_DESIGN = dict.fromkeys(DESIGN_OPTIONS)  # in [fit], or beside `weights` in [data]
_STEPS = dict.fromkeys(Asked._fields)
_PROCESS = {"deterministic": False}  # it holds for the whole process, so no function takes it
_TASKS = {"fit", "sample", "marginal_likelihood"}
_NOT_FOR_TASKS = (*_CODING, "checkpoint", "progress")
# Each key with a value of the type it takes, or None where the function that receives it checks it.
_SECTIONS: dict[str, dict[str, Any]] = {
    "data": {"file": "", "example": False, "keep": None, **_READING, "header": None, **_CODING, **_DESIGN},
    "fit": {**_keywords(fit, _NOT_FOR_TASKS), **_PROCESS, **_STEPS, "class_names": None},
    "sample": {**_keywords(sample, _NOT_FOR_TASKS), **_PROCESS, "model": ""},
    "marginal_likelihood": {**_keywords(marginal_likelihood, _NOT_FOR_TASKS), **_PROCESS},
    "export": {"file": "", "n_replicates": 0, "seed": 0},
    "output": {"folder": ""},
}


class Config(NamedTuple):
    """`written` is the file as it stands. `options` are the task's arguments, defaults included."""

    written: dict[str, Any]
    task: str
    data: dict[str, Any]
    options: dict[str, Any]
    steps: dict[str, Any]
    class_names: Any
    export: dict[str, Any]
    model: Path | None
    folder: Path
    deterministic: bool


def read_config(path: PathLike) -> Config:
    try:
        written = tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise CmmError(f"Cannot read {path}: {error.strerror or error}.") from error
    except ValueError as error:
        raise CmmError(f"{path} is not valid TOML: {error}.") from error
    try:
        _check_keys(written)
        return _interpret(written)
    except CmmError as error:
        raise CmmError(f"In {path}: {error}") from None


def _check_keys(written: Mapping[str, Any]) -> None:
    order = sorted(_SECTIONS, key=lambda section: section not in written)
    for section, entries in written.items():
        if not isinstance(entries, dict):
            raise CmmError(f"`{section}` stands outside any section. {_advice(section, None, order)}")
        if section not in _SECTIONS:
            nearest = difflib.get_close_matches(section.lower(), _SECTIONS, 1, 0)[0]
            raise CmmError(f"there is no section [{section}]. The nearest is [{nearest}].")
        for key, value in entries.items():
            if key not in _SECTIONS[section]:
                raise CmmError(f"[{section}] has no key `{key}`. {_advice(key, section, order)}")
            kind = type(_SECTIONS[section][key])
            if kind in _KINDS and type(value) is not kind:
                raise CmmError(f"`{key}` in [{section}] must be {_KINDS[kind]}; got {value!r}.")
            if kind is str and not value:
                raise CmmError(f"`{key}` in [{section}] is empty. Give it a value.")
    if len(_TASKS & set(written)) != 1:
        raise CmmError(
            "give one of the sections [fit], [sample] and [marginal_likelihood]; each needs its own config."
        )


def _advice(key: str, section: str | None, sections: list[str]) -> str:
    """Where the key belongs, or the nearest key. Among equals, its own section comes first."""

    def likeness(pair: tuple[str, str]) -> tuple[float, bool]:
        return difflib.SequenceMatcher(None, key.lower(), pair[1]).ratio(), pair[0] == section

    home, nearest = max(((home, known) for home in sections for known in _SECTIONS[home]), key=likeness)
    if nearest == key:
        return f"It belongs in [{home}]."
    return f"The nearest is `{nearest}`{'' if home == section else f' in [{home}]'}."


def _interpret(written: dict[str, Any]) -> Config:
    (task,) = _TASKS & set(written)
    data, given = dict(written.get("data", {})), dict(written[task])
    if ("file" in data) == data.get("example", False):
        raise CmmError('[data] needs either file = "PATH" or example = true.')
    if "folder" not in written.get("output", {}):
        raise CmmError('[output] needs folder = "PATH".')
    if data.get("header") is False:  # TOML has no None
        data["header"] = None
    if isinstance(given.get("n_classes"), str):
        try:
            given["n_classes"] = numbers(given["n_classes"])
        except ArgumentTypeError as error:
            raise CmmError(f"`n_classes` in [{task}]: {error}.") from None
    for key in _DESIGN.keys() & data.keys():
        if key in given:
            raise CmmError(f"`{key}` stands in both [data] and [{task}]. Give it once.")
        given[key] = data[key]
    options = _SECTIONS[task] | given
    steps = {key: value for key in _STEPS if (value := options.pop(key, None)) is not None}
    model, class_names = options.pop("model", None), options.pop("class_names", None)
    export = written.get("export", {})
    if "export" in written and (task != "fit" or Path(export.get("file", "/")).name != export.get("file")):
        raise CmmError(
            '[export] goes with [fit], and needs file = "NAME", such as "tables.docx", without a folder.'
        )
    if "file" in data:
        data["file"] = Path(data["file"]).expanduser()
    model = Path(model).expanduser() if model else None
    folder = Path(written["output"]["folder"]).expanduser()
    deterministic = options.pop("deterministic")
    return Config(written, task, data, options, steps, class_names, export, model, folder, deterministic)
