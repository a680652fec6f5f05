"""checkpoint.json: which run a checkpoint belongs to, and whether this run may go on from it."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cmm_jax import __version__
from cmm_jax.data.encode import Encoded
from cmm_jax.data.survey.skips.follow_ups import declarations
from cmm_jax.inference.plan import Plan
from cmm_jax.options import OPTIONS
from cmm_jax.storage import format_1

FORMAT = 4
# Raise a task's number when a change makes its seeded results differ.
ALGORITHMS = {"fit": 4, "sample": 4, "marginal": 4}
SKIP_RULE = 2  # the first left no number
# Each setting that some release did not store, with the value that such a release behaved as.
EARLIER_BEHAVIOUR: dict[str, Any] = {
    name: one.earlier for name, one in OPTIONS.items() if one.earlier is not None
} | {"bound": [], "n_known": 0}
_KINDS = "ordered", "continuous", "poisson"
_LONGEST_SETTING = 80
# Rounding can end EM a cycle sooner or later, which moves an estimate by a thousandth of its standard error.
_SAME_FIT = 1e-3

Manifest = dict[str, Any]


def describe_run(task: str, encoded: Encoded, plan: Plan, settings: Mapping[str, Any]) -> Manifest:
    """`versions` is only a record. `algorithm` stays that with which the run began."""
    planned = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    planned |= planned.pop("limits")._asdict() | {"blocks": plan.blocks and plan.blocks.blocks}
    if declared := declarations(encoded.codebook.follow_ups):
        planned["follow_ups"] = declared
    del planned["standards"]  # they follow from the data
    for kind in _KINDS:
        if variables := planned.pop(kind):
            planned[kind] = [encoded.codebook.names[variable] for variable in variables]
    plain = json.loads(json.dumps({**settings, **planned}, default=lambda array: np.asarray(array).tolist()))
    return {
        "format": FORMAT,
        "versions": {"cmm_jax": __version__, "jax": jax.__version__},
        "task": task,
        "algorithm": ALGORITHMS[task],
        "skip_rule": SKIP_RULE,
        "data": hash_data(encoded),
        "settings": plain,
        "model": plain.get("model"),  # in full, since a hash cannot tell rounding from another fit
    }


def manifest_text(manifest: Manifest) -> str:
    stored = manifest | {"settings": {name: shortened(value) for name, value in manifest["settings"].items()}}
    return json.dumps(stored | {"sha256": _hash_json(stored)}, indent=2) + "\n"


def read_manifest(text: bytes) -> Manifest:
    """Raises ValueError, KeyError or TypeError if the text is damaged. A newer format is not checked."""
    saved = dict(json.loads(text))
    if saved["format"] == 1:
        saved["settings"] = dict(saved["settings"])
        return saved | {"data": saved["data"], "task": format_1.task_of(saved["settings"]), "algorithm": 1}
    if not saved["format"] > FORMAT and saved.pop("sha256") != _hash_json(saved):
        raise ValueError("its checksum is wrong")
    return saved


def difference(saved: Manifest, wanted: Manifest) -> str | None:
    """Why the saved manifest is not this run's, if it is not."""
    if saved["task"] != wanted["task"]:
        return "belongs to another kind of run"
    # These change the codes too, and say more than "other data" would.
    for name, what in ({"follow_ups": "gates"} | dict.fromkeys(_KINDS, "columns")).items():
        before, now = (shortened(one["settings"].get(name)) for one in (saved, wanted))
        if before != now:
            return f"was made with other settings: the {what} in `{name}` were {before} and are now {now}"
    if saved["data"] != wanted["data"]:
        earlier = (
            ", or by release 0.1 from the same table. That release sorted all levels and read Stata's "
            "months as numbers, as levels='sorted' (--levels sorted) and `keep_codes` still do"
        )
        return "was made from other data" + earlier * (saved["format"] == 1)

    def stored(name: str, value: Any) -> Any:
        return format_1.setting_text(name, value) if saved["format"] == 1 else shortened(value)

    old = {name: stored(name, value) for name, value in EARLIER_BEHAVIOUR.items()} | saved["settings"]
    new = {name: stored(name, value) for name, value in wanted["settings"].items()}
    # The blocks and numbers of modes come with the fit, so their hashes would say less.
    if wanted["model"] and old.get("model") not in (stored("model", None), None, new["model"]):
        if fault := _other_fit(saved.get("model"), wanted["model"]):
            return fault
        old["model"] = new["model"]
    changes = [
        f"`{name}` was {old.get(name)} and is now {new.get(name)}"
        for name in {**new, **saved["settings"]}
        if old.get(name, stored(name, None)) != new.get(name, stored(name, None))
    ]
    return f"was made with other settings: {'; '.join(changes)}" if changes else None


def _other_fit(saved: list[Any] | None, wanted: list[Any]) -> str | None:
    """Why two fits with different hashes are not one. Each is its proportions and its items' parameters."""
    if saved is None:
        return (
            "holds only a hash of its `model`, and this fit differs, if only by rounding. "
            "It resumes with the very fit that it was begun with"
        )
    if all(
        np.shape(before) == np.shape(now) and np.allclose(now, before, _SAME_FIT, _SAME_FIT)
        for before, now in zip(saved, wanted, strict=True)
    ):
        return None
    before, now = (", ".join(f"{share:.3f}" for share in fit[0]) for fit in (saved, wanted))
    return (
        "was made with another `model`: this fit has other estimates, or its classes in another order "
        f"(the proportions were {before} and are now {now}). It resumes with the fit that it was begun with"
    )


def hash_data(encoded: Encoded) -> str:
    """SHA-256 of all that the model sees: names, levels, codes and weights. The file's form plays no part."""
    variables = [(variable.name, list(variable.levels)) for variable in encoded.codebook.variables]
    digest = hashlib.sha256(json.dumps([variables, len(encoded.codes)]).encode())
    digest.update(np.ascontiguousarray(encoded.codes, "<i8" if encoded.codebook.measured else "<i2").data)
    digest.update(np.ascontiguousarray(encoded.weights, "<f8").data)
    return digest.hexdigest()


def _hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def shortened(value: Any) -> Any:
    return value if len(json.dumps(value)) <= _LONGEST_SETTING else f"sha256:{_hash_json(value)[:16]}"
