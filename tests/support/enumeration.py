"""A fit's whole joint distribution, rebuilt from its public table of modes by plain loops."""

import itertools
import math

import numpy as np
import pandas as pd


def joint_table(fit, table, *, smoothed=False):
    """Every possible row, and its probability together with each class."""
    names = [name for name in table if any(name in block for block in fit.blocks)]
    levels = {name: sorted(table[name].dropna().unique()) for name in names}
    rows = pd.DataFrame(itertools.product(*levels.values()), columns=names)
    joint = np.tile(fit.proportions, (len(rows), 1))
    for (class_, block), found in fit.modes.groupby(["class", "block"]):
        masses = np.append(found["probability"], 1 - found["probability"].sum())
        if smoothed:
            counts = masses * fit.proportions[class_] * fit.total_weight + 1
            masses = counts / counts.sum()
        floor = masses[-1] / (math.prod(len(levels[name]) for name in fit.blocks[block]) - len(found))
        modes = dict(zip(found["levels"], masses, strict=False))
        cells = rows[list(fit.blocks[block])].itertuples(index=False, name=None)
        joint[:, class_] *= [modes.get(cell, floor) for cell in cells]
    return rows, joint


def agreeing(rows, table):
    """[row of `table`, possible row]: whether the second completes the first."""
    shown = table[rows.columns].to_numpy(object)[:, None]
    return ((shown == rows.to_numpy(object)) | pd.isna(shown)).all(axis=2)
