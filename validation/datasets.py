"""The public data sets, read from the folder that CMM_DATA names."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cmm_jax as cmm


class Columns(NamedTuple):
    """Columns that are not clustered. Those in `labels`, crossed, are the known groups."""

    labels: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()

    @property
    def left_out(self) -> list[str]:
        return [*self.labels, *self.unused]


N_FOLDS = 5
DATA_SETS = {
    "acute": Columns(labels=("bladder_inflammation", "nephritis")),
    "alzheimer": Columns(),
    "carcinoma": Columns(),
    "cheating": Columns(unused=("GPA",)),
    "gss82": Columns(),
    "seabirds": Columns(labels=("subspecies",)),
    "values": Columns(),
    "votes": Columns(labels=("party",)),
    "election": Columns(unused=("VOTE3", "AGE", "EDUC", "GENDER", "PARTY")),
    "iris": Columns(labels=("group",)),
    "wine": Columns(labels=("group",)),
    "wdbc": Columns(labels=("group",)),
    "mushroom": Columns(labels=("edibility",), unused=("veil_type",)),
    "dna": Columns(labels=("Class",)),
}
QUESTIONNAIRES = {"bfi": 25, "cces": 9, "election": 12, "spending": 18}  # their first columns are the items


def data_file(name: str) -> Path:
    folder = os.environ.get("CMM_DATA")
    if not folder or not (path := Path(folder, f"{name}.csv")).is_file():
        raise cmm.CmmError(f"Set CMM_DATA to a folder that holds {name}.csv; see docs/validation.md.")
    return path


def load(name: str) -> tuple[pd.DataFrame, pd.Series | None]:
    """The clustered columns, as categoricals so that every fold knows every level, and the known groups."""
    table, columns = cmm.read_table(data_file(name), missing="?"), DATA_SETS[name]
    labels = table.groupby(list(columns.labels)).ngroup() if columns.labels else None
    return table.drop(columns=columns.left_out).astype("category"), labels


def questionnaire(name: str) -> pd.DataFrame:
    """The items, in the rows that answered any. Their labels sort in the order of their scales."""
    items = pd.read_csv(data_file(name)).iloc[:, : QUESTIONNAIRES[name]].dropna(how="all").convert_dtypes()
    return items.astype("category").reset_index(drop=True)


def fold_numbers(n_rows: int) -> pd.Series:
    """The fold that holds out each row; the same for every model."""
    return pd.Series(np.random.default_rng(0).permutation(n_rows) % N_FOLDS)
