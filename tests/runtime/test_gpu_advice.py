"""The flags for determinism, and the lack of device memory. Imitated errors stand in for a GPU."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batch_tables import tiny_table

import cmm_jax as cmm
from cmm_jax.cli import commands, main
from cmm_jax.runtime import devices, gpus
from cmm_jax.runtime.programs import Program

SCATTERS, TUNING = "--xla_gpu_exclude_nondeterministic_ops=true", "--xla_gpu_autotune_level=0"
FULL = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.\nBufferAssignment ..."
NO_START = "Unable to initialize backend 'cuda': INTERNAL: no supported devices found for platform CUDA"


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ("", f"{SCATTERS} {TUNING}"),
        ("--xla_dump_to='a  b'", f"--xla_dump_to='a  b' {SCATTERS} {TUNING}"),
        ("--xla_gpu_autotune_level=4", f"--xla_gpu_autotune_level=4 {SCATTERS}"),
    ],
)
def test_the_flag_adds_to_the_users_own(monkeypatch, own, expected):
    monkeypatch.setenv("XLA_FLAGS", own)
    monkeypatch.setattr(commands, "sample", lambda options: None)
    assert (main(["sample"]), os.environ["XLA_FLAGS"]) == (0, own)
    for _ in range(2):
        assert (main(["sample", "--deterministic"]), os.environ["XLA_FLAGS"]) == (0, expected)


def test_a_file_of_flags_is_not_spoilt(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "flags.txt")
    with pytest.raises(cmm.CmmError, match=f"names a file.*{SCATTERS}"):
        gpus.ask_for_determinism()


@pytest.mark.parametrize("task", ["fit", "sample", "marginal_likelihood"])
def test_the_config_key_sets_the_flags_and_is_no_argument(tmp_path, monkeypatch, task):
    def stop(*_, **options):
        assert "deterministic" not in options
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setitem(vars(cmm), task, stop)
    for value, flags in (("false", ""), ("true", f"{SCATTERS} {TUNING}")):
        config = f'[data]\nexample = true\n[output]\nfolder = "out"\n[{task}]\ndeterministic = {value}'
        (tmp_path / "run.toml").write_text(config)
        assert (main(["run", "run.toml"]), os.environ["XLA_FLAGS"]) == (130, flags)


@pytest.mark.slow
def test_xla_knows_the_flags_and_has_not_started_when_a_config_is_read():
    """XLA aborts the process at a flag that it does not know."""
    script = (
        "import jax, cmm_jax.cli.commands, cmm_jax.cli.batch.run as run;"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "run.ask_for_determinism(); jax.numpy.ones(2).sum()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_an_error_that_jax_holds_back_is_explained_and_no_gpu_is_blamed():
    def huge(factor):  # more bytes than a process has addresses
        return jnp.sort(jnp.arange(2**56, dtype=jnp.float32) * factor)[:: 2**55]

    with pytest.raises(cmm.CmmError, match=r"^Out of memory\. Use fewer") as caught:
        Program(huge)(np.float32(1))
    assert "GPU" not in str(caught.value)


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
@pytest.mark.parametrize(("room", "remedy"), [(1e9, "classes or chains"), (1, "Even one chain")])
def test_a_full_gpu_gets_the_remedies(monkeypatch, kind, room, remedy):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_free_memory", lambda: room)
    monkeypatch.setattr(devices, "_fetch", raising(kind(FULL)))
    with pytest.raises(cmm.CmmError, match=f"^The GPU is out.*{remedy}.*PREALLOCATE.*FRACTION.*8 bytes.$"):
        devices.map_chains(lambda _, chain, shared: chain, None, list(np.ones((3, 2))), np.ones(1))


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_a_card_with_no_room_to_start_is_explained(tmp_path, monkeypatch):
    for name in ("default_backend", "process_count", "device_put"):
        monkeypatch.setattr(jax, name, raising(RuntimeError(NO_START)))
    for task in (cmm.fit, cmm.sample, cmm.marginal_likelihood):
        for checkpoint in (None, tmp_path):
            with pytest.raises(cmm.CmmError, match=r"cannot start on the GPU.*one process a card"):
                task(tiny_table(), 2, blocks="independent", checkpoint=checkpoint)


def test_the_command_explains_memory_and_nothing_else(monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(commands, "fit", raising(jax.errors.JaxRuntimeError(FULL)))
    assert main(["fit"]) == 2
    assert capsys.readouterr().err.startswith("cmm: error: The GPU is out of memory.")
    monkeypatch.setattr(commands, "fit", raising(jax.errors.JaxRuntimeError("INTERNAL: a bug")))
    with pytest.raises(jax.errors.JaxRuntimeError):
        main(["fit"])
