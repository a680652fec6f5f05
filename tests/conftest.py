import os
from pathlib import Path

import jax
import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("CMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set CMM_DATA to their folder (see docs/validation.md)")
    return Path(folder).resolve()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
