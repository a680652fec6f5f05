"""The posterior of a table of seven rows, as a sum over all that is unknown."""

import itertools
import math
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
from estimates import is_allowed
from scipy.special import gammaln

from cmm_jax.inference.plan import Limits
from cmm_jax.model.structure import Structure

LEVELS = (3, 2, 2, 2)
GAPPY = pd.DataFrame(
    [[0, 0, 0, 0], [0, 0, None, 0], [1, 1, 1, 1], [None, 1, 1, None], [2, 0, 1, 0]], columns=list("abcd")
).assign(n=[2, 1, 2, 1, 1])


def allowed_partitions(levels, limits):
    labels = itertools.product(*(range(place + 1) for place in range(len(levels))))
    return [one for one in {Structure.from_labels(levels, row) for row in labels} if is_allowed(one, limits)]


@cache
def block_evidence(counts):
    """Each observation is from the uniform part or from a mode's point mass, whose weights are flat."""
    n, m, total = sum(counts), len(counts), 0.0
    for n_modes in range(1, m):
        for modes in itertools.combinations(counts, n_modes):
            for split in itertools.product(*(range(count + 1) for count in modes)):
                rest = n - sum(split)
                ways = math.prod(map(math.perm, modes, split)) * math.factorial(rest) / m**rest
                total += ways * math.factorial(n_modes) / math.factorial(n + n_modes) / math.comb(m, n_modes)
    return total / (m - 1)


@cache
def joint_with_structures(n_classes, min_blocks=3, share=False, bound=()):
    """p(table, blocks and which are shared): the sum over every filling of the gaps and classing."""
    rows = GAPPY.loc[GAPPY.index.repeat(GAPPY["n"]), list("abcd")].to_numpy(float)
    gaps, joint = np.isnan(rows), defaultdict(float)
    partitions = [
        one for one in allowed_partitions(LEVELS, Limits(min_blocks)) if len(set(one.labels[list(bound)])) < 2
    ]
    subsets = np.arange(1 << len(rows))[:, None] >> np.arange(len(rows)) & 1
    classes = np.array(list(itertools.product(range(n_classes), repeat=len(rows))))
    members = (classes[:, None] == np.arange(n_classes)[:, None]) @ (1 << np.arange(len(rows)))
    prior = np.exp(gammaln(subsets.sum(axis=1) + 0.5) - gammaln(0.5))[members].prod(axis=1)
    prior *= np.exp(gammaln(n_classes / 2) - gammaln(len(rows) + n_classes / 2)) / len(partitions)
    for filling in itertools.product(*(range(LEVELS[column]) for column in np.nonzero(gaps)[1])):
        rows[gaps] = filling
        for structure in partitions:
            ways = []
            for block, shape in zip(structure.blocks, structure.shapes, strict=True):
                cells = np.eye(math.prod(shape), dtype=int)[
                    np.ravel_multi_index(rows[:, block].T.astype(int), shape)
                ]
                by_subset = np.array(
                    [block_evidence(tuple(one)) for one in np.sort(subsets @ cells).tolist()]
                )
                ways.append((by_subset[members].prod(axis=1), by_subset[-1]))
            for shared in itertools.product(range(1 + share), repeat=len(ways)):
                evidence = math.prod(way[one] / (1 + share) for way, one in zip(ways, shared, strict=True))
                joint[structure.sharing(shared)] += np.sum(prior * evidence)
    return joint


def enumerated_with_gaps(n_classes):
    return np.log(sum(joint_with_structures(n_classes).values()))
