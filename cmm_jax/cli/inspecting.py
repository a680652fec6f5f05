"""`cmm inspect`, apart from the other commands because it must not wait for JAX."""

from __future__ import annotations

import dataclasses
import json
import warnings

from cmm_jax.cli.inputs import Options, read_input
from cmm_jax.cli.output import records, show
from cmm_jax.data.inspection import inspect
from cmm_jax.errors import CmmWarning
from cmm_jax.options import CODING_OPTIONS, DESIGN_OPTIONS, among


def inspect_file(options: Options) -> None:
    with warnings.catch_warnings(record=True) as caught:
        table, options = read_input(options)
    found = inspect(table, **among(options, *CODING_OPTIONS, "covariates", "known", *DESIGN_OPTIONS))
    on_the_file = (str(one.message) for one in caught if one.category is CmmWarning)
    found = dataclasses.replace(found, doubts=(*on_the_file, *found.doubts))
    as_object = vars(found) | {"columns": records(found.columns.reset_index())}
    show(json.dumps(as_object) if "json" in options else str(found))
