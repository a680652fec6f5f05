import os
import subprocess
import sys

import numpy as np
import pytest

from cmm_jax import cli
from cmm_jax.api import device_check


@pytest.mark.slow
@pytest.mark.long
def test_virtual_devices_agree_with_one_core():
    command = [sys.executable, "-m", "cmm_jax", "devices", "--chains", "2", "--rows", "100"]
    printed = subprocess.check_output(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, text=True)
    assert "2 x cpu" in printed
    assert "The results agree" in printed


@pytest.mark.parametrize(("error", "status"), [(1e-14, 0), (1e-5, 2), (np.nan, 2)])
def test_a_difference_beyond_rounding_fails_the_command(monkeypatch, capsys, error, status):
    for name in ("sweep_speed", "em_speed"):
        monkeypatch.setattr(device_check.Workload, name, lambda *_: device_check.Speed(0.004, 1.0))
    monkeypatch.setattr(device_check.Workload, "differences", lambda *_: device_check.Differences(0.0, error))
    assert cli.main(["devices", "--chains", "2,8", "--rows", "50"]) == status
    assert "| 8 | 4.00 | 0.500 | 1.0 |" in capsys.readouterr().out


@pytest.mark.parametrize("option", [["--rows", "0"], ["--chains", "100000"]])
def test_absurd_sizes_are_refused(option, capsys):
    assert cli.main(["devices", *option]) == 2
    assert option[0] in capsys.readouterr().err
