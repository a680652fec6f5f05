"""Results written as they come, so that an interrupted run goes on where it stopped."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

Record = dict[str, Any]


def run_jobs(path: Path, jobs: Iterable[Record], work: Callable[..., Record]) -> pd.DataFrame:
    """A row for each job: its arguments, what `work(**job)` returns, and the CPU seconds that took.

    `path` holds a JSON line for each finished job, and those are not run again.
    """
    done, rows = _read(path), []
    for job in tqdm(list(jobs), desc=path.stem, disable=None, leave=False):
        result = done.get(_key(job))
        if result is None:
            start = time.process_time()
            result = work(**job) | {"cpu_seconds": time.process_time() - start}
            with path.open("a", encoding="utf-8") as file:
                file.write(json.dumps([job, result]) + "\n")
        rows.append(job | result)
    return pd.DataFrame(rows)


def _read(path: Path) -> dict[str, Record]:
    if not path.exists():
        return {}
    finished, newline, _cut_short = path.read_bytes().rpartition(b"\n")
    with path.open("r+b") as file:
        file.truncate(len(finished + newline))
    return {_key(job): result for job, result in map(json.loads, finished.splitlines())}


def _key(job: Record) -> str:
    return json.dumps(job, sort_keys=True)
