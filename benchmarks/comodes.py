"""The search for blocks and modes, against the paper's R package. BIC is on its scale: larger is better."""

from __future__ import annotations

import math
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
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process
from benchmarks.tables import complete_rows
from cmm_jax.inference.plan import Plan
from cmm_jax.runtime.threads import n_cores

_DEFAULT_CHAINS = 30
_OUR_CHAINS = tuple(Plan.chains << doublings for doublings in range(6))
_QUICK_ITERATIONS = 10


class Problem(NamedTuple):
    """`published` is the least BIC that rounds to the paper's, which is the best of 25 CoModes chains."""

    name: str
    n_classes: int
    timed_chains: int
    published: float = -math.inf


class TheirChain(NamedTuple):
    seconds: float
    bic: float
    blocks: list[list[str]]
    n_modes: Int[np.ndarray, "classes blocks"]


# The slowest first, so that the cores finish together.
_PROBLEMS = (
    Problem("election", 3, 1),
    Problem("votes", 2, 1),
    Problem("acute", 3, 2, -338.5),
    Problem("seabirds", 2, 2, -691.5),
)


def search(quick: bool) -> Iterator[Figure]:
    """the time to reach the best BIC of CoModes; its 30 chains are scaled from the few timed"""
    problems = _PROBLEMS[-1:] if quick else _PROBLEMS
    chains = _run_comodes(problems, quick)
    for problem in reversed(problems):
        yield from _compare(problem, chains.get(problem, []))


def _compare(problem: Problem, chains: list[TheirChain]) -> Iterator[Figure]:
    name = f"{problem.name}, {problem.n_classes} classes"
    comparable = [in_fresh_process(_with_a_mode_everywhere, problem, chain) for chain in chains]
    target = max([problem.published, *comparable])
    # CoModes may end with fewer than three blocks, and then we may too.
    min_blocks = min([3, *(len(chain.blocks) for chain in chains)])
    started = time.time()
    (bic, n_chains), timing = in_fresh_process(_our_fit, problem, min_blocks, target)
    cold = timing.first_ended - started
    yield Figure(f"{name}: BIC of cmm_jax", bic, at_least=target if math.isfinite(target) else None)
    yield Figure(f"{name}: chains of its last fit", n_chains)
    yield Figure(f"{name}: cmm_jax", timing.warm, "s")
    yield Figure(f"{name}: cmm_jax, compiling", timing.compiling, "s")
    yield Figure(f"{name}: cmm_jax, from a cold process", cold, "s")
    if not chains:
        return
    one_chain = statistics.mean(chain.seconds for chain in chains)
    theirs = one_chain * math.ceil(_DEFAULT_CHAINS / n_cores())
    yield Figure(f"{name}: BIC of CoModes, best of {len(chains)}", max(chain.bic for chain in chains))
    yield Figure(f"{name}: the same with a mode in every block", max(comparable))
    yield Figure(f"{name}: fewest blocks allowed", min_blocks)
    yield Figure(f"{name}: CoModes, one chain", one_chain, "s")
    yield Figure(f"{name}: CoModes, {_DEFAULT_CHAINS} chains on {n_cores()} cores", theirs, "s")
    yield Figure(f"{name}: CoModes / cmm_jax", theirs / timing.warm, "times", at_least=100)
    yield Figure(f"{name}: CoModes / cmm_jax, cold", theirs / cold, "times", at_least=20)


def _with_a_mode_everywhere(problem: Problem, chain: TheirChain) -> float:
    """CoModes lets a block be uniform in a class. This is the BIC of its model with one mode there."""
    if chain.n_modes.all():
        return chain.bic
    table = complete_rows(problem.name)
    refit = cmm.fit(
        table, problem.n_classes, blocks=chain.blocks, n_modes=chain.n_modes.clip(1), progress=False
    )
    # A further mode cannot lower the likelihood, so a poor refit does not count against CoModes.
    return max(-refit.bic / 2, chain.bic - np.sum(chain.n_modes == 0) * math.log(len(table)) / 2)


def _our_fit(problem: Problem, min_blocks: int, target: float) -> tuple[tuple[float, int], Timing]:
    """Fit as a user would: by default, then with twice the chains while the target is not reached."""
    table = complete_rows(problem.name)

    def reach() -> tuple[float, int]:
        for chains in _OUR_CHAINS:
            fit = cmm.fit(table, problem.n_classes, min_blocks=min_blocks, chains=chains, progress=False)
            if -fit.bic / 2 >= target:
                break
        return -fit.bic / 2, chains

    return first_and_warm(reach)


def _run_comodes(problems: tuple[Problem, ...], quick: bool) -> dict[Problem, list[TheirChain]]:
    """Chains run side by side, one a core, as CoModes itself runs them."""
    check = ["Rscript", "-e", "library(CoModes)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True, check=False).returncode:
        print("  no ratios: R cannot load CoModes (is R_LIBS set?)")
        return {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(n_cores()) as pool:
        running = {}
        for problem in problems:
            path = Path(folder, f"{problem.name}.csv")
            complete_rows(problem.name).to_csv(path, index=False)
            running[problem] = [
                pool.submit(_their_chain, path, problem.n_classes, seed, *[_QUICK_ITERATIONS] * quick)
                for seed in range(problem.timed_chains)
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
