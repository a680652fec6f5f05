"""A results folder has one user at a time, and changes whole or not at all."""

import subprocess
import sys

import pytest

from cmm_jax.errors import CmmError
from cmm_jax.runtime import folders, memory
from cmm_jax.runtime.atomic import write_text
from cmm_jax.runtime.folders import Replacement, claimed

NAMES = ("a", "b", "c")


def content(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def replace_all(results, text):
    with results.staged() as stage:
        for name in NAMES:
            write_text(stage / name, text)


@pytest.mark.parametrize("failing", range(7))
def test_a_failed_move_is_undone(tmp_path, monkeypatch, failing):
    replace_all(Replacement(tmp_path, NAMES), "old")
    move, counter = folders._move, iter(range(99))

    def fail_once(source, target):
        if next(counter) == failing:
            raise OSError("no room")
        move(source, target)

    monkeypatch.setattr(folders, "_move", fail_once)
    with pytest.raises(CmmError, match="no room"):
        replace_all(Replacement(tmp_path, NAMES), "new")
    assert content(tmp_path) == dict.fromkeys(NAMES, "old")


def test_the_next_command_finishes_what_a_killed_one_left(tmp_path):
    left = [
        "a",
        ".cmm-ready/b",
        ".cmm-ready/c",
        ".cmm-old/a",
        ".cmm-writing/x",
        ".cmm-0123456789ab-99999999.csv",
    ]
    for name in left:
        write_text(tmp_path / name, "new")
    with claimed(tmp_path):
        assert (tmp_path / "c").read_text() == "new"
    assert content(tmp_path) == dict.fromkeys(NAMES, "new")


def test_a_folder_in_use_is_refused_and_an_unused_one_is_not_left(tmp_path):
    with claimed(tmp_path / "x" / "y") as folder, pytest.raises(CmmError, match="in use"), claimed(folder):
        pass
    assert content(tmp_path) == {}


def test_another_process_holds_the_folder_until_it_is_killed_on_any_platform(tmp_path, monkeypatch):
    code = (
        "import sys; from cmm_jax.runtime.folders import claimed\n"
        "with claimed(sys.argv[1]) as folder: (folder / '.cmm-writing').mkdir(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        assert holder.stdout.readline()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", "win32")  # the package's own code must not opt out
            with pytest.raises(CmmError, match="in use"), claimed(tmp_path):
                pass
        assert (tmp_path / ".cmm-writing").exists()
        holder.kill()
    with claimed(tmp_path):
        pass
    assert content(tmp_path) == {}


def test_a_file_written_meanwhile_stays_and_so_do_the_new_results(tmp_path):
    results = Replacement(tmp_path, NAMES)
    write_text(tmp_path / "b", "theirs")
    with pytest.raises(CmmError, match="Something else wrote") as caught:
        replace_all(results, "new")
    (kept,) = tmp_path.glob("results-*")
    assert str(kept) in str(caught.value)
    assert (content(tmp_path), content(kept)) == (
        {"b": "theirs", kept.name: False},
        dict.fromkeys(NAMES, "new"),
    )


@pytest.mark.parametrize(
    ("line", "file"), [("0::/slurm/job/step", "memory.max"), ("4:memory:/slurm/job/step", "v1")]
)
def test_the_memory_of_the_jobs_own_cgroup_counts(tmp_path, monkeypatch, line, file):
    files = {"own": f"1:cpu:/other\n{line}\n", file: "max\n", f"slurm/job/step/{file}": "max\n"}
    files |= {f"slurm/job/{file}": f"{2**50 + 1000}\n", "slurm/job/memory.stat": f"file 9\nanon {2**50}\n"}
    for name, text in (files | {f"other/{file}": "1\n"}).items():
        write_text(tmp_path / name, text)
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", [tmp_path / file])
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.available_memory() == 1000
