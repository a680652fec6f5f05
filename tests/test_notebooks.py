"""Every notebook is stored with clean outputs, and runs in its quick mode."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
LOCAL_PATH = re.compile(r"(?<![\w./-])/(?:home|Users|root|tmp|work|opt|usr|var)/|[A-Z]:\\Users|site-packages")

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]


def texts(node):
    """Every string in a notebook, apart from its encoded pictures."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict):
        yield from texts([value for key, value in node.items() if key not in ("image/png", "image/jpeg")])
    elif isinstance(node, list):
        for child in node:
            yield from texts(child)


def test_there_are_notebooks():
    assert "first_analysis" in [path.stem for path in NOTEBOOKS]


@each_notebook
def test_a_notebook_is_stored_after_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    kinds = {output.output_type for cell in cells for output in cell.outputs}
    assert kinds and "error" not in kinds
    assert [line for text in texts(notebook) for line in text.splitlines() if LOCAL_PATH.search(line)] == []


@pytest.mark.slow
@pytest.mark.extended
@each_notebook
def test_a_notebook_runs_in_quick_mode(path, request, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    cells = code_cells(notebook)
    if any("CMM_DATA" in cell.source for cell in cells):
        monkeypatch.setenv("CMM_DATA", str(request.getfixturevalue("data_dir")))
    monkeypatch.setenv("CMM_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for cell in cells:
        cell.execution_count = None
    # With no folder of installed kernels to search, the kernel is this interpreter.
    kernel = AsyncKernelManager(
        kernel_name=NATIVE_KERNEL_NAME, kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    client = NotebookClient(
        notebook, km=kernel, timeout=1200, resources={"metadata": {"path": str(tmp_path)}}
    )
    client.execute(cleanup_kc=True)
    assert all(cell.execution_count for cell in cells)
