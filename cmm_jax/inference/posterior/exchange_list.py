"""Learning from the warm-up which blocks are worth listing, the exchanges between them, and whom to pair."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.exchanges import SIDE_BLOCKS, Exchanges
from cmm_jax.model.structure import Structure

_LISTED_PER_VARIABLE = 3
_EXCHANGES_PER_LISTED = 8
_LEAST_SHARE = 0.004
_N_PAIRS = 2000
_PAIRED_DRAWS = 1024

Members = tuple[int, ...]
Blocks = frozenset[Members]


def learn_exchanges(
    rng: np.random.Generator, leaders: Int[np.ndarray, "draws variable_slots"], block_size: int
) -> Exchanges:
    """Exchanges between the commonest blocks: each regrouping of one or two, then what tells draws apart."""
    filler = leaders.shape[1] - 1
    n_slots = _LISTED_PER_VARIABLE * filler + 8
    distinct, counts = np.unique(leaders[:, :filler], axis=0, return_counts=True)
    partitions = [frozenset(Structure.from_labels([0] * filler, labels).blocks) for labels in distinct]
    shares: dict[Members, float] = defaultdict(float)
    for blocks, count in zip(partitions, counts, strict=True):
        for block in sorted(blocks):
            shares[block] += count / len(leaders)
    ranked = sorted(shares, key=lambda block: -shares[block])[: n_slots - 1]
    common = {block for block in ranked if shares[block] >= _LEAST_SHARE}

    tally: Counter[frozenset[Blocks]] = Counter()
    for first, second in rng.choice(len(counts), (_N_PAIRS, 2), p=counts / len(leaders)) if common else ():
        tally.update(map(frozenset, _differences(partitions[first], partitions[second])))
    found = sorted(_regroupings(common), key=lambda sides: -tally[sides]) + [
        sides for sides, _ in tally.most_common()
    ]
    usable = [
        sides
        for sides in dict.fromkeys(found)
        if all(len(side) <= SIDE_BLOCKS and side <= common for side in sides)
    ]
    chosen = [sorted(map(sorted, sides)) for sides in usable[: _EXCHANGES_PER_LISTED * n_slots]]

    listed = sorted({block for sides in chosen for side in sides for block in side})
    places = {block: place for place, block in enumerate(listed)}
    members = np.full((n_slots, block_size), filler, np.int32)
    for block, place in places.items():
        members[place, : len(block)] = block
    table = np.full((2, SIDE_BLOCKS, _EXCHANGES_PER_LISTED * n_slots), n_slots - 1, np.int32)
    for number, sides in enumerate(chosen):
        for column, side in zip(table[:, :, number], sides, strict=True):
            column[: len(side)] = [places[block] for block in side]
    return Exchanges(members, np.array(len(listed), np.int32), table)


def learn_neighbours(
    leaders: Int[np.ndarray, "draws variable_slots"], known: Int[np.ndarray, "variables near"]
) -> Int[np.ndarray, "variables near"]:
    """Each variable's commonest block mates, and then those `known`.

    Classes make all their items depend on each other, so only the draws show which ones belong together.
    A blind move that aims at them soon brings a chain back from blocks that no exchange or jump knows.
    """
    labels = leaders[:: 1 + len(leaders) // _PAIRED_DRAWS, :-1]
    together = np.array([(labels == column[:, None]).sum(axis=0) for column in labels.T], float)
    together[np.arange(len(known))[:, None], known] += 0.5
    np.fill_diagonal(together, -1)
    return np.argsort(-together, axis=1, kind="stable")[:, : known.shape[1]].astype(known.dtype)


def _regroupings(blocks: set[Members]) -> Iterator[frozenset[Blocks]]:
    """Each two ways in which one or two of `blocks` cover the same variables."""
    touching = defaultdict(list)
    for block in sorted(blocks):
        for variable in block:
            touching[variable].append(block)
    # Some block of one way overlaps both blocks of the other, which spares trying every pair.
    ways: dict[frozenset[int], dict[Blocks, None]] = defaultdict(dict)
    for bridge in sorted(blocks):
        ways[frozenset(bridge)][frozenset([bridge])] = None
        near = sorted({block for variable in bridge for block in touching[variable]})
        for first, second in itertools.combinations(near, 2):
            if set(first).isdisjoint(second):
                ways[frozenset(first + second)][frozenset([first, second])] = None
    for covers in ways.values():
        yield from map(frozenset, itertools.combinations(covers, 2))


def _differences(first: Blocks, second: Blocks) -> Iterator[tuple[Blocks, Blocks]]:
    """The smallest sets of variables that two partitions group differently, as the blocks of each."""
    left = sorted(first ^ second)
    while left:
        variables: set[int] = set(left[0])
        linked: list[tuple[int, ...]] = []
        while len(grown := [block for block in left if not variables.isdisjoint(block)]) > len(linked):
            linked = grown
            variables.update(*linked)
        yield first.intersection(linked), second.intersection(linked)
        left = [block for block in left if variables.isdisjoint(block)]
