"""The whole draws in a container, applied to rows. This reads what `whole_draws.py` wrote."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from cmm_jax.data.study.reading import Background
from cmm_jax.data.study.stored import read_covariates, read_known
from cmm_jax.errors import CmmError
from cmm_jax.inference.nuts.target import CoreRows
from cmm_jax.inference.posterior.row_draws import log_priors
from cmm_jax.inference.posterior.row_model import RowModel
from cmm_jax.json_node import Node
from cmm_jax.model.measurement.measured.counts import Counts
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.results.classes import Classes
from cmm_jax.results.posterior.container import codebook_of, codes_of, variable_of
from cmm_jax.results.record import Record
from cmm_jax.runtime.shapes import chunks

ByRow = Float[np.ndarray, "classes rows"]

_TOO_OLD = (
    "Pass the result of `cmm.sample`. Draws stored by release 0.3 or earlier do not hold their whole "
    "parameters: sample again."
)


@dataclass(frozen=True)
class Stored:
    """The `record` holds no fit, and only says how tables are read. `data` is the group `constant_data`."""

    record: Record
    classes: Classes
    model: dict[str, Any]
    data: Any
    observed: Any

    @classmethod
    def of(cls, idata: Any) -> Stored:
        labels = variable_of(idata, "constant_data", "whole_params", _TOO_OLD)["class"].values.tolist()
        data = idata.constant_data
        data = (data.to_dataset() if hasattr(data, "children") else data).compute()
        reading = Node(json.loads(data.attrs["reading"]), "")
        background = Background(
            reading["covariates"].value and read_covariates(reading["covariates"]),
            known=reading["known"].value and read_known(reading["known"]),
        )
        record = Record(codebook_of(idata), 0, 0, 0, (), "", reading["settings"].value, {}, None, background)
        classes = Classes(len(labels), tuple(labels) if isinstance(labels[0], str) else ())
        return cls(record, classes, json.loads(data.attrs["model"]), data, idata.observed_data)

    def __len__(self) -> int:
        return int(self.data.sizes["whole"])

    @property
    def clustering(self) -> Int[np.ndarray, " draws"]:
        return np.asarray(self._array("whole_clustering"))

    def take(self, draws: Any) -> Stored:
        return replace(self, data=self.data.isel(whole=draws))

    def sampled_rows(self) -> Rows:
        """Every row of the sampled table."""
        weights, position = self._array("weight"), self._array("position")
        codes = np.empty(
            (len(weights), self.observed.sizes["item"]),
            np.int64 if self.record.codebook.measured else np.int16,
        )
        codes[position] = codes_of(self.observed)
        if (left_out := self._array("unweighted_answers")) is not None:
            codes[weights == 0] = left_out
        return Rows(codes, weights, self._array("predictors"), self._array("known_class"))

    def items(self, draw: int) -> Items:
        """One draw's measurement. It scores and fills rows, and does not know its numbers of modes."""
        codebook, params = self.record.codebook, self._array("whole_params")[draw]
        whole = Structure.from_labels(codebook.n_levels, self._array("whole_block")[draw])
        kinds: dict[tuple[int, ...], Items] = {}
        if codebook.ordered:
            fields = self.model["scales"]
            repeats = (
                Repeat(**one | {"table": tuple(map(tuple, one["table"]))}) for one in fields["repeats"]
            )
            kinds[codebook.ordered] = Scales.uniform(
                whole.of_variables(codebook.ordered), len(params), **fields | {"repeats": tuple(repeats)}
            )
        if nominal := codebook.of_kind("nominal"):
            own = whole.of_variables(nominal)
            kinds[nominal] = Modes.uniform(own, np.ones((len(params), len(own.blocks)), int))
        for kind, variables in (
            (Normals, codebook.of_kind("continuous")),
            (Counts, codebook.of_kind("poisson")),
        ):
            if standards := [codebook.variables[one].standard for one in variables]:
                kinds[variables] = kind.uniform(whole.of_variables(variables), len(params), standards)
        items = side_by_side(list(kinds.values()), list(kinds))
        return items.with_params(params[:, : items.params.shape[1]])

    def memberships(self, rows: Rows) -> Iterator[tuple[ByRow, ByRow]]:
        """For each draw, the rows' class probabilities: given all that they show, and without covariates."""
        codebook, coefficients = self.record.codebook, self._array("whole_coefficients")
        model = CoreRows(self.items(0), rows) if codebook.numeric else RowModel(codebook.n_levels, rows)
        leaders = np.pad(self._array("whole_block"), ((0, 0), (0, 1)))  # the sweep's have a spare slot
        for batch in chunks(len(self), self.classes.count * len(rows.codes)):
            densities = model.log_density(leaders[batch], self._array("whole_params")[batch])
            proportions = self._array("whole_proportions")[batch]
            given_all = by_items = softmax(densities + log_priors(proportions, None, None), axis=1)
            if rows.predictors is not None:
                priors = log_priors(proportions, coefficients[batch], rows.predictors)
                given_all = softmax(densities + priors, axis=1)
            yield from zip(given_all, by_items, strict=True)

    def class_probs(self, rows: Rows) -> Float[np.ndarray, "rows classes"]:
        total = np.zeros((self.classes.count, len(rows.codes)))
        for probs, _ in self.memberships(rows) if len(rows.codes) else ():
            total += probs
        return total.T / len(self)

    def _array(self, name: str) -> Any:
        return self.data[name].values if name in self.data else None


def are_equal(one: Any, other: Any) -> bool:
    """Two fields of `Rows`, but for rounding. Either may be None."""
    if one is None or other is None:
        return one is other
    if one.dtype.kind == "i":
        return np.array_equal(one, other)
    return one.shape == other.shape and np.allclose(one, other, 1e-12, 1e-12, equal_nan=True)


def named_runs(runs: Any, function: str) -> dict[Any, Any]:
    if not isinstance(runs, dict) or len(runs) < 2:
        got = f"{len(runs)} run(s)" if isinstance(runs, dict) else type(runs).__name__
        raise CmmError(
            f"`{function}` takes two or more results of `cmm.sample` by name, as in "
            f"{function}({{'first': a, 'second': b}}); got {got}."
        )
    return runs
