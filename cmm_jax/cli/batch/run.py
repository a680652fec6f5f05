"""One run, from its config to its results folder."""

from __future__ import annotations

import contextlib
import json
import time
import warnings
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import cmm_jax as cmm
from cmm_jax.arguments import whole_number
from cmm_jax.cli import results_folder
from cmm_jax.cli.batch.config import Config, read_config
from cmm_jax.cli.batch.provenance import describe_machines, describe_work
from cmm_jax.cli.inputs import load_table
from cmm_jax.data.labels import as_list
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.options import CODING_OPTIONS, among
from cmm_jax.report.export import writer_for
from cmm_jax.results.checks.resampling import replicate_count
from cmm_jax.runtime.atomic import PathLike, check_output, remove_abandoned_scratch, write_text
from cmm_jax.runtime.cluster import in_cluster, require_agreement
from cmm_jax.runtime.folders import Replacement, claimed
from cmm_jax.runtime.gpus import ask_for_determinism
from cmm_jax.runtime.hosts import is_first_host, on_first_host
from cmm_jax.storage.checkpoints import MANIFEST, remove_checkpoint

RECORD, CHECKPOINT = "run.json", "checkpoint"


def run_config(path: PathLike, *, overwrite: bool = False, progress: bool | None = None) -> list[Path]:
    """Start or resume the run, unless it has finished. Returns its files, on the first host only."""
    started = time.monotonic()
    config = read_config(path)
    if config.deterministic:
        ask_for_determinism()
    work = describe_work(config)
    table, data = load_table(config.data | {"model": config.model})
    kept = results_folder.kept_columns(table, data.get("keep"), "keep")
    coding = results_folder.leaving_out_steps(table, among(data, *CODING_OPTIONS), config.steps)
    steps = config.steps and {**config.steps, "table": table}
    folder, reference = config.folder, config.steps.get("reference")
    files, write, warnings_of = results_folder.TASKS[config.task]
    results_folder.check_classes(config.options["n_classes"], config.class_names, reference)
    exported, effort = _export_options(config)
    names = (*files, *exported, RECORD)
    claims, held = contextlib.ExitStack(), []

    def begin() -> bytes:
        check_output(folder / RECORD, overwrite=True)
        claims.enter_context(claimed(folder))
        remove_abandoned_scratch(folder / CHECKPOINT)
        held.append(Replacement(folder, names))
        # A sample that an earlier release finished has no report, and stays finished.
        return _stage(held[0].paths, work, overwrite, results_folder.REPORT * (config.task == "sample"))

    def finish(result: Any, resumed: bool) -> None:
        result = results_folder.with_names(result, config.class_names)
        record = {
            **work,
            **describe_machines(),
            "resumed": resumed,
            "seconds": round(time.monotonic() - started, 1),
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "warnings": warnings_of(result),
        }
        with held[0].staged() as stage:
            write(result, kept, stage, **steps)
            for name in exported:
                _export(result, stage / name, progress=progress, **steps, **effort)
            write_text(stage / RECORD, json.dumps(record, indent=2, default=str) + "\n")
        remove_checkpoint(folder / CHECKPOINT)
        if config.task == "sample":
            results_folder.add_posterior_report(result, folder)

    with in_cluster(), claims:
        require_agreement(json.dumps(work, sort_keys=True, default=str))
        stage = on_first_host(begin)
        if stage != b"finished":
            options = {**config.options, **coding, "progress": progress if is_first_host() else False}
            if config.model:
                options["model"] = cmm.load(config.model)
            result = getattr(cmm, config.task)(table, checkpoint=folder / CHECKPOINT, **options)
            on_first_host(partial(finish, result, stage == b"begun"))
    return [path for path in held[0].paths if path.exists()] if held else []


def _export_options(config: Config) -> tuple[list[str], dict[str, Any]]:
    """The file of tables, if there is one, and its other keywords. They are checked before the fit."""
    effort = dict(config.export)
    exported = as_list(effort.pop("file", None))
    for name in exported:
        writer_for(name)
    whole_number(effort.get("seed", 0), "seed", 0)
    if effort.get("n_replicates"):
        replicate_count(effort["n_replicates"])
    return exported, effort


def _export(result: cmm.Fit, path: Path, **options: Any) -> None:
    """A step that this fit does not allow must not cost the fit."""
    try:
        result.export(path, **options)
    except CmmError as error:
        warnings.warn(f"{path.name} holds the model's own tables only. {error}", CmmWarning, stacklevel=1)
        result.export(path, reference=options.get("reference"))


def _stage(paths: list[Path], work: dict[str, Any], overwrite: bool, optional: str) -> bytes:
    """How far this run has come. Another run's results are refused unless `overwrite`."""
    for path in paths:
        check_output(path, overwrite=True)
    record = paths[-1]
    manifest = record.parent / CHECKPOINT / MANIFEST
    is_complete = all(path.exists() or path.name == optional for path in paths) and _records(record, work)
    if manifest.exists():
        # The run began with leave to replace what was there then, and nothing that came later.
        for path in paths:
            is_newer = path.exists() and path.stat().st_mtime_ns > manifest.stat().st_mtime_ns
            is_own = is_complete and path.stat().st_mtime_ns <= record.stat().st_mtime_ns
            check_output(path, overwrite=overwrite or is_own or not is_newer)
        return b"begun"
    if not overwrite and is_complete:
        return b"finished"
    for path in paths:
        check_output(path, overwrite=overwrite)
    return b"new"


def _records(record: Path, work: dict[str, Any]) -> bool:
    try:
        saved = json.loads(record.read_bytes())
        # An upgrade changes the versions and the defaults, and finished work stays finished.
        asked = json.loads(json.dumps(work, default=str))
        return all(saved[name] == asked[name] for name in asked.keys() - {"versions", "options"})
    except (OSError, ValueError, KeyError, TypeError):
        return False
