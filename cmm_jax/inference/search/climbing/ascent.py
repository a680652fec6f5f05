"""Uphill from many models at once, by turns of EM and of regrouping the blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.search.climbing.catalogue import EMPTY, Blocks
from cmm_jax.inference.search.climbing.tally import Tally
from cmm_jax.inference.search.climbing.terrain import Terrain
from cmm_jax.runtime.threads import in_threads

_BURST = 6  # EM steps in a turn
_MOST_TURNS = 30
_SETTLED = 0.02  # in nats: a turn that gains less is the last
_WORTH_OF_GAP = 0.1  # and so is one that gains less than this share of the way to the best
_LEAST_GAIN = 1e-3
_STALE = 0.02  # when this share of the rows has changed class, all blocks are looked at again
_ENTRIES_AT_ONCE = 400_000  # so that the arrays stay in a CPU's cache


@dataclass(eq=False)
class Model:
    """Blocks, and each row's share in each class. `score` is minus half the extended BIC.

    No regrouping among the `tried` blocks helped when the shares were `tried_at`.
    """

    blocks: Blocks
    shares: Float[np.ndarray, "classes rows"]
    score: float = -np.inf
    tried: frozenset[int] = frozenset()
    tried_at: Float[np.ndarray, "classes rows"] | None = None
    tilts: Float[np.ndarray, "classes blocks"] | None = None  # on the charges for modes, in the next EM only
    keeps_blocks: bool = False  # until it is the best of its search
    row_logliks: Float[np.ndarray, " rows"] = field(default_factory=lambda: np.empty(0))


def climb(terrain: Terrain, models: Sequence[Model], bars: Sequence[float]) -> None:
    """Take each model to a summit, in place. One that will not get near its bar is left early."""
    active = list(zip(models, bars, strict=True))
    for turn in range(_MOST_TURNS):
        before = [model.score for model, _ in active]
        pace = run_em(terrain, [model for model, _ in active], _BURST)
        hopeful = []
        for (model, bar), earlier, last_gain in zip(active, before, pace, strict=True):
            if model.score - earlier > max(_SETTLED, _WORTH_OF_GAP * (bar - model.score)):
                hopeful.append((model, bar, last_gain))
        if turn == _MOST_TURNS - 1 or terrain.is_late():
            return
        blocks = [model.blocks for model, *_ in hopeful]
        regroup(
            terrain,
            [model for model, bar, _ in hopeful if not model.keeps_blocks or model.score > bar + _SETTLED],
        )
        active = [
            (model, bar)
            for (model, bar, last_gain), earlier in zip(hopeful, blocks, strict=True)
            if model.blocks != earlier
            or _BURST * last_gain > max(_SETTLED, _WORTH_OF_GAP * (bar - model.score))
        ]
        if not active:
            return


def _tally_of(terrain: Terrain, models: Sequence[Model]) -> tuple[Tally, Int[np.ndarray, " pairs"]]:
    """The models' own blocks, and the model of each."""
    owner = np.repeat(np.arange(len(models)), [len(model.blocks) for model in models])
    blocks = np.fromiter(chain.from_iterable(model.blocks for model in models), int)
    return Tally(terrain, owner, blocks, len(models)), owner


def run_em(terrain: Terrain, models: Sequence[Model], n_steps: int, blur: float = 0.0) -> list[float]:
    """EM with the numbers of modes chosen at every step, in place. Returns each model's last gain.

    With `blur`, every cell is free and each block gets so many more rows, spread evenly. That loosens a
    model: its modes no longer hold the classes, and rows can enter cells of probability 0.
    """
    sizes = [model.shares.shape[1] * (len(model.blocks) + len(model.shares)) for model in models]
    terrain.catalogue.list_new()  # before the threads read it
    done = in_threads(lambda part: _em_together(terrain, models[part], n_steps, blur), list(_batches(sizes)))
    terrain.work += sum(work for _, work in done)
    return [gain for gains, _ in done for gain in gains]


def _em_together(
    terrain: Terrain, models: Sequence[Model], n_steps: int, blur: float
) -> tuple[list[float], float]:
    tally, owner = _tally_of(terrain, models)
    weights, total = terrain.rows.weights, terrain.total_weight
    shares = np.stack([model.shares for model in models], axis=1)
    class_charge = (len(shares) - 1) * np.log(total) / 2
    tilts = None
    if any(model.tilts is not None for model in models):
        level = (np.ones((len(shares), len(model.blocks))) for model in models)
        tilts = np.hstack(
            [ones if model.tilts is None else model.tilts for model, ones in zip(models, level, strict=True)]
        )
    probs, leapt, charges = None, shares, np.zeros(len(models))
    scores, run = np.full(len(models), -np.inf), np.zeros(len(models))
    best, best_shares, best_logliks = scores, shares.copy(), np.empty(shares.shape[1:])
    for step in range(n_steps):
        sizes = leapt @ weights + 1e-10
        counts = tally.spread(tally.count(leapt), probs)
        if blur:
            probs = tally.free_probs(counts, blur)
        else:
            modes = tally.fit(counts, tilts)
            probs, charges[:] = modes.probs, np.bincount(owner, modes.charges.sum(axis=0))
        joint = tally.log_probs(probs)
        joint += np.log(sizes / sizes.sum(axis=0))[..., None]
        peak = joint.max(axis=0)
        joint -= peak
        following = np.exp(joint.clip(-100, out=joint), out=joint)
        relative = following.sum(axis=0)
        following /= relative
        logliks = np.log(relative) + peak
        earlier, scores = scores, logliks @ weights - charges - class_charge
        gains = scores - earlier
        better = (scores > best) | bool(blur) | (tilts is not None)
        if step >= n_steps - 3:
            best = np.where(better, scores, best)
            best_shares[:, better], best_logliks[better] = following[:, better], logliks[better]
        # Momentum, which starts again whenever a step has led downhill.
        run = np.where(gains > 0, run + 1, 0)
        push = ((run - 1) / (run + 0.5)).clip(0)[:, None]
        leapt = np.maximum(following + push * (following - shares), following / 4)
        shares = following
    for place, model in enumerate(models):
        model.shares, model.row_logliks = best_shares[:, place].copy(), best_logliks[place].copy()
        model.score = -np.inf if blur or model.tilts is not None else float(best[place])
        model.tilts = None
    return np.abs(gains).tolist(), tally.work + 80_000 * n_steps + 10_000 * len(models)


def score_blocks(
    terrain: Terrain,
    models: Sequence[Model],
    owner: Int[np.ndarray, " pairs"],
    blocks: Int[np.ndarray, " pairs"],
) -> Float[np.ndarray, " pairs"]:
    """What each block would add to the score of its `owner`, which must not fall along the pairs."""
    scores = np.zeros(len(blocks))
    real = np.flatnonzero(blocks != EMPTY)
    n_classes, n_rows = models[0].shares.shape
    cells = terrain.catalogue.describe(blocks[real])[1].prod(axis=1)

    def score(part: slice) -> float:
        pairs = real[part]
        first, last = owner[pairs[0]], owner[pairs[-1]]
        shares = np.stack([model.shares for model in models[first : last + 1]], axis=1)
        tally = Tally(terrain, owner[pairs] - first, blocks[pairs], last + 1 - first)
        scores[pairs] = tally.score(shares)
        return tally.work

    terrain.work += sum(in_threads(score, list(_batches(n_rows + 2 * n_classes * cells))))
    return scores


def regroup(terrain: Terrain, models: Sequence[Model], *, thorough: bool = False) -> None:
    """Merge, split, move and swap while that helps, with the shares held."""
    if terrain.blocks_held or not models:
        return
    for model in models:
        if thorough or model.tried_at is None or _moved_share(terrain, model.shares, model.tried_at) > _STALE:
            model.tried, model.tried_at = frozenset(), model.shares
    known_keys, known_scores = np.array([-1]), np.zeros(1)
    while len(numbered := _moves(terrain, models, thorough)):
        moves = np.column_stack([numbered[:, 0], terrain.book.moves[numbered[:, 1]]])
        keys, places = np.unique(moves[:, :1] << 32 | moves[:, 1:], return_inverse=True)
        at = np.searchsorted(known_keys, keys).clip(max=len(known_keys) - 1)
        scores, new = known_scores[at], known_keys[at] != keys
        scores[new] = score_blocks(terrain, models, keys[new] >> 32, keys[new] & 0xFFFFFFFF)
        known_keys, order = np.unique(np.append(known_keys, keys[new]), return_index=True)
        known_scores = np.append(known_scores, scores[new])[order]
        gains = scores[places.reshape(-1, 4)] @ np.array([-1.0, -1.0, 1.0, 1.0])
        terrain.book.note(numbered[:, 1], gains)
        helpful = np.flatnonzero(gains > _LEAST_GAIN)
        _apply(terrain, models, moves[helpful[np.argsort(-gains[helpful], kind="stable")]])
        terrain.work += 200_000 + 500 * len(moves)


def _moved_share(
    terrain: Terrain, shares: Float[np.ndarray, "classes rows"], other: Float[np.ndarray, "classes rows"]
) -> float:
    return float(np.abs(shares - other).sum(axis=0) @ terrain.rows.weights) / (2 * terrain.total_weight)


def _moves(terrain: Terrain, models: Sequence[Model], thorough: bool) -> Int[np.ndarray, "moves 2"]:
    """The untried moves worth scoring, each as its model and its number. Marks all as tried."""
    book, n_known = terrain.book, len(terrain.book)
    ranges = [book.open_to(model.blocks, model.tried) for model in models]
    numbers = book.numbers(list(chain.from_iterable(ranges)))
    owner = np.repeat(np.arange(len(models)), [sum(map(len, own)) for own in ranges])
    for model in models:
        model.tried = frozenset(model.blocks)
    terrain.work += 1500 * sum(map(len, ranges)) + 4000 * (len(book) - n_known) + 50 * len(numbers)
    scale = 1 + np.sqrt(terrain.total_weight) / 10
    chosen = thorough | (terrain.rng.random(len(numbers)) < book.chances(numbers, scale))
    return np.column_stack([owner, numbers])[chosen]


def _apply(terrain: Terrain, models: Sequence[Model], moves: Int[np.ndarray, "moves 5"]) -> None:
    """Make the moves in order, passing over those whose blocks are gone."""
    present = {place: {EMPTY, *models[place].blocks} for place in set(moves[:, 0].tolist())}
    for place, first, second, one, other in moves.tolist():
        blocks = present[place]
        if first in blocks and second in blocks:
            if EMPTY in (one, other) and len(blocks) - 1 <= terrain.catalogue.min_blocks:
                continue
            present[place] = blocks - {first, second} | {one, other, EMPTY}
    for place, blocks in present.items():
        models[place].blocks = tuple(sorted(blocks - {EMPTY}))


def _batches(sizes: Sequence[int] | Int[np.ndarray, " items"]) -> Iterator[slice]:
    """Batches of about equal size, in an even number if there are several, whatever the number of cores."""
    total = int(np.sum(sizes))
    n_batches = 1 if total < _ENTRIES_AT_ONCE / 4 else 2 * -(-total // (2 * _ENTRIES_AT_ONCE))
    batch = (np.cumsum(sizes) - np.asarray(sizes) // 2) * n_batches // (total + 1)
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(batch)]
    return (slice(first, end) for first, end in pairwise(edges) if end > first)
