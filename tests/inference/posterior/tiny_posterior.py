"""The posterior of a table of seven rows, as a sum over all that is unknown."""

import itertools
import math
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from estimates import is_allowed
from scipy.integrate import quad
from scipy.special import gammaincc, gammaln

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
def integral(modes, rest, n_floor, masses):
    """Over the unscaled floor t, with each mode a gamma variate above it."""

    def term(root):
        t = root ** (1 / min(masses, 1))  # which takes the pole at 0 away
        log_above = np.log(gammaincc(np.add(modes, masses), t) + 1e-300) + gammaln(np.add(modes, masses))
        return np.exp((rest + masses) * np.log(t) - n_floor * t + log_above.sum()) / root / min(masses, 1)

    end = (4 * (rest + masses) / n_floor + 60) ** min(masses, 1)
    return quad(term, 0, end, epsabs=0, epsrel=1e-9, limit=200)[0]


def evidence_given_modes(counts, n_modes, masses):
    n, n_floor = sum(counts), len(counts) - n_modes
    terms = [integral(one, n - sum(one), n_floor, masses) for one in itertools.combinations(counts, n_modes)]
    log_scale = gammaln((n_modes + 1) * masses) - gammaln(n + (n_modes + 1) * masses)
    return np.mean(terms) / integral((0,) * n_modes, 0, n_floor, masses) * np.exp(log_scale)


@cache
def evidence_under(counts, masses):
    if masses == 1:
        return block_evidence(counts)
    return np.mean([evidence_given_modes(counts, n_modes, masses) for n_modes in range(1, len(counts))])


def dirichlet_evidence(counts, prior):
    each = (gammaln(counts + prior) - gammaln(prior)).sum(axis=-1)
    return np.exp(each + gammaln(prior.sum(axis=-1)) - gammaln((counts + prior).sum(axis=-1)))


class Prior(NamedTuple):
    """`of_d` gives each class's Dirichlet parameters for the last variable."""

    proportions: float | tuple = 0.5
    masses: float = 1.0
    shared: float = 0.5
    blocks: float = 1.0
    of_d: tuple = ()

    def stated(self):
        levels = {"d": {place: dict(enumerate(own)) for place, own in enumerate(self.of_d)}}
        return dict(zip(self._fields[:4], self, strict=False), levels=levels if self.of_d else None)


@cache
def joint_with_structures(n_classes, min_blocks=3, share=False, bound=(), prior=Prior()):  # noqa: B008
    """p(table, blocks and which are shared): the sum over every filling of the gaps and classing."""
    rows = GAPPY.loc[GAPPY.index.repeat(GAPPY["n"]), list("abcd")].to_numpy(float)
    gaps, joint = np.isnan(rows), defaultdict(float)
    partitions = [
        one for one in allowed_partitions(LEVELS, Limits(min_blocks)) if len(set(one.labels[list(bound)])) < 2
    ]
    partitions = [one for one in partitions if not prior.of_d or (3,) in one.blocks]
    total = sum(prior.blocks ** len(one.blocks) for one in partitions)
    subsets = np.arange(1 << len(rows))[:, None] >> np.arange(len(rows)) & 1
    classes = np.array(list(itertools.product(range(n_classes), repeat=len(rows))))
    members = (classes[:, None] == np.arange(n_classes)[:, None]) @ (1 << np.arange(len(rows)))
    of_classes = dirichlet_evidence(subsets.sum(axis=1)[members], np.ones(n_classes) * prior.proportions)
    for filling in itertools.product(*(range(LEVELS[column]) for column in np.nonzero(gaps)[1])):
        rows[gaps] = filling
        for structure in partitions:
            ways, weight = [], prior.blocks ** len(structure.blocks) / total
            for block, shape in zip(structure.blocks, structure.shapes, strict=True):
                cells = np.eye(math.prod(shape), dtype=int)[
                    np.ravel_multi_index(rows[:, block].T.astype(int), shape)
                ]
                if prior.of_d and block == (3,):
                    own = dirichlet_evidence((subsets @ cells)[members], np.array(prior.of_d))
                    ways.append((own.prod(axis=1), 0.0))
                    continue
                counts, chance = np.sort(subsets @ cells).tolist(), prior.shared * share
                by_subset = np.array([evidence_under(tuple(one), prior.masses) for one in counts])
                ways.append(((1 - chance) * by_subset[members].prod(axis=1), chance * by_subset[-1]))
            for shared in itertools.product(range(1 + share), repeat=len(ways)):
                evidence = math.prod(way[one] for way, one in zip(ways, shared, strict=True))
                joint[structure.sharing(shared)] += np.sum(of_classes * evidence) * weight
    return joint


def enumerated_with_gaps(n_classes):
    return np.log(sum(joint_with_structures(n_classes).values()))
