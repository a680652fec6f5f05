"""`python -m cmm_jax` is the `cmm` command."""

from cmm_jax.cli import main

raise SystemExit(main())
