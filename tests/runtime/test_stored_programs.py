"""Programs kept between processes. Mostly a new `Program` stands in for a new process."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import cmm_jax as cmm
from cmm_jax.runtime import cache, programs
from cmm_jax.runtime.memory import share_of_mappings_used

TRACED = []


def power(exponent, values):
    TRACED.append(exponent)
    return values**exponent


def run(exponent=2, values=np.arange(3.0)):  # noqa: B008
    """The result, and whether it had to be traced."""
    TRACED.clear()
    jax.jit(power, static_argnums=0).clear_cache()
    return programs.Program(power, 1)(exponent, values).tolist(), bool(TRACED)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_jax_keeps_them", lambda: False)
    monkeypatch.setenv("CMM_CACHE", str(tmp_path / "cache"))
    # An executable that came from JAX's own cache cannot always be stored again.
    before = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    yield tmp_path / "cache"
    jax.config.update("jax_enable_compilation_cache", before)


def test_a_stored_program_is_not_traced_again_unless_something_differs(folder, monkeypatch):
    assert (run(), run()) == (([0, 1, 4], True), ([0, 1, 4], False))
    assert run(3) == ([0, 1, 8], True)
    assert run(values=np.arange(4.0)) == ([0, 1, 4, 9], True)
    with jax.enable_x64(True):
        assert run(values=np.array([0.1])) == ([0.1**2], True)
    monkeypatch.setattr(programs, "_toolchain", lambda: "other source")
    assert run() == ([0, 1, 4], True)


@pytest.mark.parametrize("damage", [lambda content: content[:100], lambda content: content[:-1] + b"?"])
def test_a_damaged_entry_heals(folder, damage):
    run()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (run(), run()) == (([0, 1, 4], True), ([0, 1, 4], False))


def test_nothing_is_loaded_that_another_user_could_have_written(folder):
    run()
    next(folder.iterdir()).chmod(0o666)
    assert [run()[1], run()[1]] == [True, False]
    folder.chmod(0o777)
    with pytest.warns(cmm.CmmWarning, match="another user can write"):
        assert run() == ([0, 1, 4], True)


def test_the_cache_may_be_off_or_impossible(folder, monkeypatch):
    folder.touch()
    for setting in ("off", str(folder / "inside_a_file")):
        monkeypatch.setenv("CMM_CACHE", setting)
        assert (run(), run()) == (([0, 1, 4], True),) * 2


def test_the_longest_unused_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("ab"):
        cache.write_entry(tmp_path, key, bytes(1000))
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    cache.read_entry(tmp_path, "a")
    cache.write_entry(tmp_path, "c", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "notes"]


def test_readers_among_writers_see_whole_entries(tmp_path):
    contents = [bytes([number]) * 200_000 for number in range(4)]

    def write_and_read(content):
        cache.write_entry(tmp_path, "key", content)
        return cache.read_entry(tmp_path, "key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 10)) <= set(contents)


@pytest.mark.slow
def test_a_second_process_fits_another_small_table_without_compiling(tmp_path):
    code = """
import sys, jax, cmm_jax as cmm
before, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda *given, **more: compiled.append((given, more)))
rows, columns, classes = map(int, sys.argv[1:])
table = cmm.load_votes().iloc[:rows, 1:columns]
cmm.fit(table if classes > 2 else table.dropna(), range(1, classes + 1), chains=2).predict()
assert before == {name: jax.config.values[name] for name in before}
print(*{more["fun_name"] for given, more in compiled if "backend_compile" in given[0]})
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMP")}
    environment["CMM_CACHE"] = str(tmp_path)
    first, second = (
        subprocess.check_output([sys.executable, "-c", code, *size], env=environment, text=True).split()
        for size in (["50", "5", "2"], ["300", "7", "3"])
    )
    assert "jit(iterate)" in first and len(list(tmp_path.iterdir())) == 2
    assert second == []


@pytest.mark.slow
def test_a_second_process_runs_a_stored_program_that_calls_lapack(tmp_path):
    code = """
import jax, numpy as np
from cmm_jax.runtime.programs import Program
def root(matrix):
    print("traced")
    return jax.lax.linalg.cholesky(matrix)
print(Program(root)(4 * np.eye(2))[1, 1])
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMP")}
    command, environment = [sys.executable, "-c", code], environment | {"CMM_CACHE": str(tmp_path)}
    printed = [subprocess.check_output(command, env=environment, text=True).split() for _ in range(2)]
    assert printed == [["traced", "2.0"], ["2.0"]]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
@pytest.mark.parametrize("left_to_jax", [False, True])
@pytest.mark.slow
def test_programs_are_let_go_before_the_process_runs_out_of_mappings(monkeypatch, left_to_jax):
    monkeypatch.setattr(programs, "_jax_keeps_them", lambda: left_to_jax)
    program, used = programs.Program(lambda values: values.sort().cumsum() * 2), []
    for size in range(2, 42):
        if size == 41:
            monkeypatch.setattr(programs, "_MOST_MAPPINGS", share_of_mappings_used() - 1e-3)
        assert program(np.ones(size))[-1] == 2 * size
        used.append(share_of_mappings_used())
    assert used[-1] < (used[0] + used[-2]) / 2 < used[-2]
