"""`sample`: from a table to draws from the posterior, in ArviZ's container."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from cmm_jax import __version__
from cmm_jax.api.posterior_options import Problem, RowGroups, plan_row_groups, pose
from cmm_jax.api.result import Fit
from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmWarning
from cmm_jax.inference.posterior.draws import Draws, Recorder
from cmm_jax.inference.posterior.stages import Lengths, run, start
from cmm_jax.inference.posterior.target import Target
from cmm_jax.results.posterior.container import to_container
from cmm_jax.results.posterior.diagnostics import convergence_warnings
from cmm_jax.runtime.atomic import PathLike
from cmm_jax.runtime.progress import progress_bar
from cmm_jax.storage.checkpoints import Checkpoint
from cmm_jax.storage.sampler_state import sampler_from, segment_from


def sample(
    table: Any,
    n_classes: int | None = None,
    *,
    model: Fit | None = None,
    evidence: str = "approximate",
    blocks: Any = None,
    n_modes: Any = None,
    min_blocks: int = 3,
    max_block_cells: int = 256,
    max_block_size: int | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 1,
    row_draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    **table_options: Any,
) -> Any:
    """Draw from the posterior for one number of classes, with label switching undone.

    Args:
        table: As for `fit`.
        n_classes: The number of classes, unless `model` is given.
        model: A fit whose blocks and numbers of modes are held. Mode locations and masses are then drawn
            exactly, whatever `evidence` is.
        evidence: `"approximate"` puts the modes at the largest counts, as the search of `fit` does.
            `"exact"` samples the model's true posterior; it is slower, and needs whole weights.
        blocks, n_modes, min_blocks, max_block_cells, max_block_size: As for `fit`.
            Blocks and numbers of modes that are not given are sampled.
        chains: The number of independent chains.
        warmup: The draws of each chain that are thrown away.
        draws: The draws of each chain that are returned.
        thin: Gibbs sweeps for each draw, in the warm-up too.
        row_draws: How many of each chain's draws the groups `log_likelihood` and `posterior_predictive`
            hold; 0 leaves them out. By default all, or with a warning as many as fit in 512 MiB.
        seed: The same seed, data and options give the same draws.
        progress: Whether to show a progress bar. None shows it in terminals and notebooks.
        checkpoint: A folder in which the run is saved as it goes. The same call resumes from it.
        **table_options: `columns`, `exclude`, `weights`, `missing`, `not_missing`, `bins`, `categorical`,
            `merge_case` and `keep_unused`, as for `fit`.

    Returns:
        An `arviz.InferenceData` under ArviZ 0.x, an `xarray.DataTree` under ArviZ 1.x. Classes are numbered
        by falling mean proportion, or as in `model`.

    Raises:
        CmmError: If the table or an option cannot be used. The message gives the remedy.
    """
    lengths = Lengths(
        whole_number(warmup, "warmup", 0), whole_number(draws, "draws", 1), whole_number(thin, "thin", 1)
    )
    limits = {"min_blocks": min_blocks, "max_block_cells": max_block_cells, "max_block_size": max_block_size}
    structure = {"model": model, "blocks": blocks, "n_modes": n_modes, **limits}
    problem = pose(
        table, n_classes, evidence=evidence, seed=seed, chains=chains, **structure, **table_options
    )
    row_groups = plan_row_groups(problem, problem.target.plan.chains, lengths.draws, row_draws)
    warn(problem.encoded.notices + row_groups.notices)
    saved = _claim_checkpoint(checkpoint, problem, row_groups, lengths)
    warn(saved.notices)
    with progress_bar("Sampling", progress) as advance:
        recorded = _run_chains(problem.target, row_groups, lengths, saved, advance)
        idata, cautions = conclude(problem, recorded, row_groups, lengths)
    warn(cautions)
    return idata


def _claim_checkpoint(
    folder: PathLike | None, problem: Problem, row_groups: RowGroups, lengths: Lengths
) -> Checkpoint:
    target = problem.target
    settings = {
        "n_classes": target.n_classes,
        "exact_evidence": target.exact_evidence,
        "model": target.fitted,
        "kept": row_groups.kept,
    }
    return Checkpoint(folder, "sample", problem.encoded, target.plan, **settings, **lengths._asdict())


def _run_chains(
    target: Target,
    row_groups: RowGroups,
    lengths: Lengths,
    checkpoint: Checkpoint,
    advance: Callable[[float], None],
) -> Draws:
    saved, segments = checkpoint.resume(sampler_from, segment_from)
    recorder = Recorder(target, row_groups.kept, segments)
    for sampler, visits in run(target, saved or start(target), lengths):
        if visits is not None:
            recorder.add(visits)
        share = sampler.n_done / (lengths.warmup + lengths.draws)
        checkpoint.save(sampler, recorder.segments, force=share == 1)
        advance(share)
    return recorder.finish()


def conclude(
    problem: Problem, draws: Draws, row_groups: RowGroups, lengths: Lengths
) -> tuple[Any, list[str]]:
    """The container, and what is wrong with its chains. The container keeps a copy of those sentences."""
    target = problem.target
    attrs = {
        "inference_library_version": __version__,
        "sampler": "exact" if target.shape.exact_draws else "approximate",
        "seed": target.plan.seed,
        "warmup": lengths.warmup,
        "thin": lengths.thin,
    }
    idata = to_container(problem.encoded, target, draws, by_row=row_groups.wanted, attrs=attrs)
    cautions = list(convergence_warnings(idata))
    idata.posterior.attrs["warnings"] = "\n".join(cautions)
    return idata, cautions


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, CmmWarning, stacklevel=3)
