"""Runs described by a TOML file, on every device and host at hand. The interface is `cmm run`."""

from cmm_jax.cli.batch.run import run_config

__all__ = ["run_config"]
