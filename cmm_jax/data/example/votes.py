"""The real data set that comes with the package. Its credit is in votes_credit.md."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def load_votes() -> pd.DataFrame:
    """The 1984 Congressional votes: 435 members, their `party`, and 16 votes ("y", "n" or missing).

    Leave `party` out of the fit, and compare the classes with it afterwards.
    Donated by Jeff Schlimmer to the UCI Machine Learning Repository; licence CC BY 4.0.
    """
    with resources.files("cmm_jax.data.example").joinpath("votes.csv").open("rb") as stream:
        return pd.read_csv(stream)
