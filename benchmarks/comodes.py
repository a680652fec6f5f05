"""The search for blocks and modes, against the paper's R package. BIC is on its scale: larger is better."""

from __future__ import annotations

import math
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

import cmm_jax as cmm
from benchmarks.measure import Figure, Unavailable, in_fresh_process
from benchmarks.tables import complete_rows
from cmm_jax.runtime.threads import n_cores

_QUICK_ITERATIONS = 10


class Problem(NamedTuple):
    name: str
    n_classes: int
    chains: int


class TheirChain(NamedTuple):
    seconds: float
    bic: float
    blocks: list[list[str]]
    n_modes: Int[np.ndarray, "classes blocks"]


# The slowest first, so that the cores finish together.
_PROBLEMS = (
    Problem("election", 3, 1),
    Problem("votes", 2, 1),
    Problem("acute", 3, 2),
    Problem("seabirds", 2, 2),
)


def search(quick: bool) -> Iterator[Figure]:
    """the paper's model against a few chains of CoModes, or CMM_COMODES_CHAINS; its default is 30"""
    problems = _PROBLEMS[-1:] if quick else _PROBLEMS
    if count := os.environ.get("CMM_COMODES_CHAINS"):
        problems = tuple(problem._replace(chains=int(count)) for problem in problems)
    chains = _run_comodes(problems, quick)
    for problem in reversed(problems):
        yield from _compare(problem, chains[problem])


def _compare(problem: Problem, chains: list[TheirChain]) -> Iterator[Figure]:
    """CoModes is charged for the chains that gave its BIC, spread over all cores."""
    name = f"{problem.name}, {problem.n_classes} classes"
    theirs = statistics.mean(chain.seconds for chain in chains) * math.ceil(len(chains) / n_cores())
    target, their_extended = max(in_fresh_process(_within_our_model, problem, chain) for chain in chains)
    yield Figure(f"{name}: CoModes, {len(chains)} chain(s)", theirs, "s")
    yield Figure(f"{name}: its best BIC", max(chain.bic for chain in chains))
    yield Figure(f"{name}: the same with a mode in every block", target)
    yield Figure(f"{name}: the extended BIC of that model", their_extended)
    # CoModes may end with fewer than three blocks, and then we may too.
    min_blocks = min([3, *(len(chain.blocks) for chain in chains)])
    yield Figure(f"{name}: fewest blocks allowed", min_blocks)
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "warm"):
            launched = time.time()
            bic, extended, ended = in_fresh_process(_our_fit, problem, min_blocks, cache)
            yield Figure(f"{name}: cmm_jax in a new process, {state} cache", ended - launched, "s")
    yield Figure(f"{name}: its BIC", bic, at_least=target)
    yield Figure(f"{name}: its extended BIC", extended, at_least=their_extended)
    if bic >= target:
        yield Figure(f"{name}: CoModes / cmm_jax", theirs / (ended - launched), "times", at_least=100)


def _within_our_model(problem: Problem, chain: TheirChain) -> tuple[float, float]:
    """The BIC and extended BIC of a chain's model, with one mode where it lets a block be uniform."""
    table = complete_rows(problem.name)
    refit = cmm.fit(
        table, problem.n_classes, blocks=chain.blocks, n_modes=chain.n_modes.clip(1), progress=False
    )
    # A further mode cannot lower the likelihood, so a poor refit does not count against CoModes.
    bic = max(-refit.bic / 2, chain.bic - np.sum(chain.n_modes == 0) * math.log(len(table)) / 2)
    return bic, bic - (refit.ebic - refit.bic) / 2


def _our_fit(problem: Problem, min_blocks: int, cache: str) -> tuple[float, float, float]:
    os.environ["CMM_CACHE"] = cache
    table = complete_rows(problem.name)
    fit = cmm.fit(table, problem.n_classes, share=False, bind=False, min_blocks=min_blocks, progress=False)
    return -fit.bic / 2, -fit.ebic / 2, time.time()


def _run_comodes(problems: tuple[Problem, ...], quick: bool) -> dict[Problem, list[TheirChain]]:
    """Chains run side by side, one a core, as CoModes itself runs them."""
    check = ["Rscript", "-e", "library(CoModes)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True, check=False).returncode:
        raise Unavailable("R cannot load CoModes (is R_LIBS set?)")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(n_cores()) as pool:
        running = {}
        for problem in problems:
            path = Path(folder, f"{problem.name}.csv")
            complete_rows(problem.name).to_csv(path, index=False)
            running[problem] = [
                pool.submit(_their_chain, path, problem.n_classes, seed, *[_QUICK_ITERATIONS] * quick)
                for seed in range(problem.chains)
            ]
        return {problem: [chain.result() for chain in chains] for problem, chains in running.items()}


def _their_chain(*arguments: object) -> TheirChain:
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), *map(str, arguments)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    figures, names, places, *n_modes = (line.split() for line in printed.splitlines())
    blocks: list[list[str]] = [[] for _ in n_modes[0]]
    for name, place in zip(names, places, strict=True):
        blocks[int(place) - 1].append(name)
    seconds, bic = map(float, figures)
    return TheirChain(seconds, bic, blocks, np.array(n_modes, int))
