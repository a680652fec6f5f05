import os
import signal
from pathlib import Path

import jax
import pytest

pytest_plugins = ["clear_example", "survey_example"]


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Compiling is most of the suite's time, so workers, subprocesses and later runs share the results."""
    os.environ["CMM_CACHE"] = "off"  # never the user's own folder
    if hasattr(config, "cache") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("jax"))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
        jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and os.environ.get("CMM_LONG") != "1":
        pytest.skip("a long run: set CMM_LONG=1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("CMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set CMM_DATA to their folder (see docs/validation.md)")
    return Path(folder).resolve()


@pytest.fixture
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored, and their children inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
