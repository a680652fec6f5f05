"""Tables with known groups, and forms of them with the columns that tend to capture a clustering."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

from validation import datasets

GROUPS = {"seabirds": 3, "acute": 4, "votes": 2, "mushroom": 2, "dna": 3, "iris": 3, "wine": 3, "wdbc": 2}
MOST_ROWS = 1200
NOISE = [f"noise{number}" for number in range(30)]


def clean(name: str) -> tuple[pd.DataFrame, pd.Series]:
    """The complete rows, or a fixed sample of them, and their groups."""
    table, groups = datasets.load(name)
    table = table.drop(columns="stalk_root", errors="ignore").dropna().astype(str)
    table = table.sample(min(len(table), MOST_ROWS), random_state=0)
    return table.loc[:, table.nunique() > 1], groups[table.index]


def with_copies(table: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Three repeats of one question, each shuffled in a tenth of the rows."""
    asked = table[rng.choice(table.columns)].to_numpy()
    copies = (np.where(rng.random(len(table)) < 0.9, asked, rng.permutation(asked)) for _ in range(3))
    return table.assign(**{f"copy{number}": copy for number, copy in enumerate(copies)})


def with_gate(table: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """A coin toss, and three follow-ups to it."""
    is_open = rng.random(len(table)) < 0.5
    return _with_follow_ups(table.assign(gate=np.where(is_open, "yes", "no")), is_open, rng)


def with_own_gate(table: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Three follow-ups to the commonest answer of a question that divides the rows."""
    largest = table.apply(lambda column: column.value_counts(normalize=True).iloc[0])
    gate = table[rng.choice(largest.index[largest.between(0.2, 0.85)])]
    return _with_follow_ups(table, (gate == gate.mode()[0]).to_numpy(), rng)


def with_noise(table: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Columns of two to four levels, with shares of their own and no link to anything."""
    shares = (rng.dirichlet(np.full(rng.integers(2, 5), 4.0)) for _ in NOISE)
    columns = (rng.choice(list("abcd")[: len(own)], len(table), p=own) for own in shares)
    return table.assign(**dict(zip(NOISE, columns, strict=True)))


def _with_follow_ups(table: pd.DataFrame, is_open: np.ndarray, rng: Generator) -> pd.DataFrame:
    answers = np.where(is_open, rng.choice(list("abc"), (3, len(table))), "skipped")
    return table.assign(**{f"follow{number}": own for number, own in enumerate(answers)})


FORMS: dict[str, Callable[[pd.DataFrame, Generator], pd.DataFrame]] = {
    "clean": lambda table, _: table,
    "copy": with_copies,
    "skip": with_gate,
    "own": with_own_gate,
    "noise": with_noise,
}


def plain_classes(rng: Generator) -> tuple[pd.DataFrame, int]:
    """Latent classes with no gate or repeat, from blurred to all but certain, and their number."""
    n_rows, n_variables = int(rng.choice([150, 400, 1000])), int(rng.integers(5, 16))
    n_classes, loyalty = int(rng.integers(2, 5)), rng.choice([0.5, 0.7, 0.85, 0.95])
    classes = rng.choice(n_classes, n_rows, p=rng.dirichlet(np.full(n_classes, 6.0)))
    scales = (["no", "yes"], ["no", "sometimes", "yes"], list("1234"), list("abc"))
    scale, columns = np.array(scales[rng.integers(len(scales))]), {}
    for number in range(n_variables):
        usual, other = rng.choice(scale, n_classes)[classes], rng.choice(scale, n_rows)
        columns[f"q{number}"] = np.where(rng.random(n_rows) < loyalty, usual, other)
    return pd.DataFrame(columns), n_classes
