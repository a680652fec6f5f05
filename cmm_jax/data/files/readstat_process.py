"""SPSS, Stata and SAS files, read in a process of their own.

ReadStat is C code that crashes on some damaged files, which would take a notebook's kernel with it.
This file is also the script that the other process runs, so it imports nothing from the package.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any


def read_apart(function: str, data: bytes, encoding: str | None) -> tuple[dict[str, Any], Any]:
    """The cells of a file, by column, and its description, from pyreadstat's `function`."""
    with tempfile.TemporaryDirectory() as folder:
        table, result = Path(folder, "table"), Path(folder, "result")
        table.write_bytes(data)
        child = subprocess.run(
            [sys.executable, "-P", __file__, function, table, result, encoding or ""],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        if child.returncode:
            said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(said or "ReadStat crashed")
        return pickle.loads(result.read_bytes())


def _main(function: str, table: str, result: str, encoding: str) -> None:
    import pyreadstat

    # SPSS tells which codes it declares missing only if they are kept. The others' come back as None.
    options = {"user_missing": True} if function == "read_sav" else {}
    read = getattr(pyreadstat, function)
    content = read(table, encoding=encoding or None, output_format="dict", **options)
    Path(result).write_bytes(pickle.dumps(content))


if __name__ == "__main__":
    _main(*sys.argv[1:])
