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

import cmm_jax as cmm
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process
from benchmarks.tables import complete_rows
from cmm_jax.inference.threads import n_cores

_DEFAULT_CHAINS = 30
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
    n_blocks: float
    n_zero_modes: float


# The slowest first, so that the cores finish together.
_PROBLEMS = (
    Problem("election", 3, 1),
    Problem("votes", 2, 1),
    Problem("acute", 3, 2, -338.5),
    Problem("seabirds", 2, 2, -691.5),
)


def search(quick: bool) -> Iterator[Figure]:
    """a default fit that reaches the best BIC of CoModes; its 30 chains are scaled from the few timed"""
    problems = _PROBLEMS[-1:] if quick else _PROBLEMS
    chains = _run_comodes(problems, quick)
    for problem in reversed(problems):
        yield from _compare(problem, chains.get(problem, []))


def _compare(problem: Problem, chains: list[TheirChain]) -> Iterator[Figure]:
    name = f"{problem.name}, {problem.n_classes} classes"
    best = max(chains, key=lambda chain: chain.bic, default=TheirChain(math.nan, -math.inf, 3, 0))
    target = max(best.bic, problem.published)
    started = time.time()
    # CoModes may end with fewer than three blocks, and then we may too.
    bic, timing = in_fresh_process(_our_fit, problem, min(3, int(best.n_blocks)))
    cold = timing.first_ended - started
    yield Figure(f"{name}: BIC of cmm_jax", bic, at_least=target if math.isfinite(target) else None)
    yield Figure(f"{name}: cmm_jax", timing.warm, "s")
    yield Figure(f"{name}: cmm_jax, compiling", timing.compiling, "s")
    yield Figure(f"{name}: cmm_jax, from a cold process", cold, "s")
    if not chains:
        return
    one_chain = statistics.mean(chain.seconds for chain in chains)
    theirs = one_chain * math.ceil(_DEFAULT_CHAINS / n_cores())
    yield Figure(f"{name}: BIC of CoModes, best of {len(chains)}", best.bic)
    yield Figure(f"{name}: its blocks", int(best.n_blocks))
    yield Figure(f"{name}: its classes and blocks without a mode", int(best.n_zero_modes))
    yield Figure(f"{name}: CoModes, one chain", one_chain, "s")
    yield Figure(f"{name}: CoModes, {_DEFAULT_CHAINS} chains on {n_cores()} cores", theirs, "s")
    yield Figure(f"{name}: CoModes / cmm_jax", theirs / timing.warm, "times", at_least=100)
    yield Figure(f"{name}: CoModes / cmm_jax, cold", theirs / cold, "times", at_least=20)


def _our_fit(problem: Problem, min_blocks: int) -> tuple[float, Timing]:
    table = complete_rows(problem.name)
    return first_and_warm(
        lambda: -cmm.fit(table, problem.n_classes, min_blocks=min_blocks, progress=False).bic / 2
    )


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
    return TheirChain(*map(float, printed.split()))
