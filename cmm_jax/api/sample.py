"""`sample`: from a table to draws from the posterior, in ArviZ's container."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

from cmm_jax import __version__
from cmm_jax.api.fit_first import fit_first
from cmm_jax.api.posterior_options import Problem, RowGroups, as_begun, plan_row_groups, pose
from cmm_jax.api.priors.stated import Priors, changed
from cmm_jax.api.result import Fit
from cmm_jax.api.stopping import Clock, Goal, check_lengths, set_goal
from cmm_jax.arguments import whole_number
from cmm_jax.errors import warn
from cmm_jax.inference.nuts.chains import NutsChains
from cmm_jax.inference.nuts.target import HeldTarget
from cmm_jax.inference.posterior.draws import Draws, Recorder
from cmm_jax.inference.posterior.protocol import Chains, Lengths
from cmm_jax.inference.posterior.stages import GibbsChains
from cmm_jax.options import among, names_of
from cmm_jax.results.posterior.container import to_container
from cmm_jax.results.posterior.diagnostics import (
    MIN_ESS,
    convergence_warnings,
    has_converged,
    unresolved,
    worst_nested_rhat,
)
from cmm_jax.runtime.atomic import PathLike
from cmm_jax.runtime.progress import progress_bar
from cmm_jax.storage.checkpoints import Checkpoint
from cmm_jax.storage.sampler_state import as_stored, numbered, sampler_from, segment_from

_GROWTH = 1.5  # of a run's length between two checks
_FAULTY_ALGORITHMS = (1, 2)
_FAULTY_START = (
    "The checkpoint is from a release that started its chains by a faulty rule, which favoured crisp "
    "clusterings over likely ones. The result may miss the likeliest clustering, and no diagnostic would "
    "show it. Start afresh in another folder."
)


def sample(
    table: Any,
    n_classes: int | None = None,
    *,
    covariates: Any = None,
    known: Any = None,
    model: Fit | None = None,
    priors: Priors | None = None,
    evidence: str | None = None,
    blocks: Any = None,
    n_modes: Any = None,
    share: bool = False,
    bind: Any = None,
    variances: str | None = None,
    min_blocks: int = 3,
    max_block_cells: int = 256,
    max_block_size: int | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int | None = None,
    thin: int = 1,
    target_ess: float | None = None,
    max_seconds: float | None = None,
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
        covariates: What class membership depends on, as for `fit`. By default those of `model`, if any.
        known: A column with the class of some rows, as for `fit`. By default that of `model`, if any.
        model: A fit whose blocks, shared or not, and numbers of modes are held. Mode locations and masses are
            then drawn exactly, whatever `evidence` is. A fit with ordered, continuous or count columns is
            sampled by NUTS, and any modes of its nominal blocks stay where they are.
        priors: A `Priors`. The draws keep them, as JSON in `posterior.attrs["priors"]`.
        evidence: `"exact"` samples the model's true posterior, and needs whole weights. `"approximate"` puts
            the modes at the largest counts, as the paper does. By default it is exact where that can serve,
            and otherwise approximate with a warning.
        blocks, n_modes, bind, variances, min_blocks, max_block_cells, max_block_size: As for `fit`.
            Blocks and numbers of modes that are not given are sampled.
        share: Whether each block may be the same in all classes, with the probability in `priors`.
            `variable_probabilities` then says which variables make the classes.
        chains: The number of chains. From 16 on they start in 8 groups, which nested R-hat compares, so
            each may be short.
        warmup: The draws of each chain that are thrown away. It also sets the number of short runs
            that look for rival clusterings.
        draws: The draws of each chain that are returned. By default 1,000, thinned from a run that goes on
            until its diagnostics pass, within a few minutes' work. A number alone fixes the run's length.
        thin: Steps of the Gibbs sampler, or transitions of NUTS, for each draw, in the warm-up too.
        target_ess: Go on until R-hat is at most 1.01, and the bulk ESS at least this, for every proportion,
            level probability, loading, mean and deviation. By default 400.
        max_seconds: Go on until the diagnostics pass or this time is up, compiling included. If need be the
            warm-up is cut short and fewer draws are returned. A limit that is far too short gets a warning
            at the start, with the time that the run would need.
        row_draws: How many of each chain's draws the groups `log_likelihood` and `posterior_predictive`
            hold; 0 leaves them out. By default all, or with a warning as many as fit in 512 MiB.
        seed: On a CPU, the same seed, data and options give the same draws, unless `max_seconds` cuts the
            run. A GPU also needs XLA's flags for determinism (docs/batch.md).
        progress: Whether to show a progress bar. None shows it in terminals and notebooks.
        checkpoint: A folder in which the run is saved as it goes. The same call resumes from it.
        **table_options: `columns`, `exclude`, `weights`, `missing`, `follow_ups` and the other options with
            which `fit` reads a table. Weights are frequencies, and a survey design is refused. With
            `ordered`, `continuous` or `poisson` and no `model`, a fit with these options comes first, and its
            blocks are held.

    Returns:
        An `arviz.InferenceData` under ArviZ 0.x, an `xarray.DataTree` under ArviZ 1.x. Classes are numbered
        by falling mean proportion, after any `known` ones, or as in `model`.
        `posterior.attrs["stopped"]` says why the run ended.

    Raises:
        CmmError: If the table or an option cannot be used. The message gives the remedy.
    """
    asked = among(locals(), *names_of("model"))
    clock, lengths = Clock(max_seconds), check_lengths(warmup, draws, thin, chains, target_ess)
    if row_draws is not None:
        whole_number(row_draws, "row_draws", 0)
    options = {"covariates": covariates, "known": known, **asked, **table_options}
    problem = pose(
        table, n_classes, model=model, priors=priors, evidence=evidence, checkpoint=checkpoint, **options
    )
    warn(problem.encoded.notices + problem.notices)
    saved, faults = None, list[str]()
    if model is None and problem.target.plan.is_mixed:
        saved = _claim_checkpoint(checkpoint, problem, lengths, row_draws=row_draws)
        del options["chains"]  # a fit's are its searches
        problem, faults = fit_first(problem, table, options | {"progress": progress}, saved, clock)
    target = problem.target
    row_groups = plan_row_groups(problem, target.plan.chains, lengths.draws, row_draws)
    warn(row_groups.notices)
    saved = saved or _claim_checkpoint(checkpoint, problem, lengths, kept=row_groups.kept)
    warn(saved.notices)
    target = (problem := as_begun(problem, checkpoint)).target
    # Release 0.1 ran for a fixed length, and going past it would thin the draws that it stored.
    grows = target_ess is not None or max_seconds is not None or (draws is None and saved.algorithm != 1)
    sampler: Chains[Any] = NutsChains(target) if isinstance(target, HeldTarget) else GibbsChains(target)
    with progress_bar("Sampling", progress) as advance:
        state, segments = saved.resume(sampler_from, segment_from)
        recorder = Recorder(target, lengths.draws, row_groups.kept, numbered(segments, row_groups.kept))

        def note(state: Any, force: bool) -> None:
            saved.save(as_stored(state), recorder.segments, force=force)
            # A run that may grow fills half the bar first, and half of the rest each time it doubles.
            share = state.n_done / (lengths.warmup + lengths.draws)
            advance(max(clock.share_used, min(share, 2 - 1 / max(share, 1)) / 2 if grows else share))

        faults += about_the_start(saved) if state is not None and model is None else []

        def about_the_length() -> list[str]:
            return clock.about_the_length(sampler.step_seconds(None), lengths, target.plan.chains)

        if state is None:
            warn(too_short := about_the_length())
            # NUTS is of little use without its start, and a fit may have taken the first quarter.
            part = 1 if target.plan.is_mixed else 1 / 4
            state = sampler.start(lengths.warmup, lambda: clock.is_past(part), clock.left() * part)
            warn(about_the_length() * (not too_short))  # compiling may have taken the time
        for state in sampler.warm_up(state, lengths, lambda: clock.is_past(1 / 2)):  # noqa: B020
            note(state, False)
        seconds = sampler.step_seconds(state) * target.plan.chains
        goal = set_goal(seconds, lengths, target_ess, clock) if grows else None
        recorded, ending = _draw_enough(sampler, state, recorder, lengths, goal, clock, note)
        attrs = {"warmup": lengths.warmup - state.n_skipped, "thin": lengths.thin, **ending}
        attrs["superchains"] = state.n_groups
        attrs["sweeps"] = recorder.length * lengths.thin
        recorder.segments.clear()
        least_ess = goal.ess if goal else MIN_ESS
        idata, cautions = conclude(problem, recorded, row_groups, attrs, least_ess, faults)
    warn(cautions)
    return idata


def about_the_start(saved: Checkpoint) -> list[str]:
    return [_FAULTY_START] * (saved.algorithm in _FAULTY_ALGORITHMS)


def _claim_checkpoint(folder: PathLike | None, problem: Problem, lengths: Lengths, **more: Any) -> Checkpoint:
    target = problem.target
    settings: dict[str, Any] = {"n_classes": target.n_classes, **target.settings(), **more}
    settings |= problem.background.settings() | {"priors": changed(problem.priors) or None}
    if target.rows.predictors is not None:
        settings["covariates"] = hashlib.sha256(target.rows.predictors.tobytes()).hexdigest()[:16]
    return Checkpoint(folder, "sample", problem.encoded, target.plan, **settings, **lengths._asdict())


def _draw_enough(
    sampler: Chains[Any],
    state: Any,
    recorder: Recorder,
    lengths: Lengths,
    goal: Goal | None,
    clock: Clock,
    note: Callable[[Any, bool], None],
) -> tuple[Draws, dict[str, Any]]:
    """The draws, why the run ended, and the sampler's doubts about it."""
    end = lengths.draws

    def ended(draws: Draws, reason: str) -> tuple[Draws, dict[str, Any]]:
        doubts = sampler.doubts(state, draws, clock.is_past)
        if reason == "converged":
            reason = unresolved(doubts, recorder.length * lengths.thin * len(draws.clustering)) or reason
        return draws, {"stopped": reason, **doubts}

    while True:
        late = False
        while recorder.length < end and not late:
            gap = recorder.stride - recorder.length % recorder.stride
            count = min(end - recorder.length, lengths.draws) // gap if gap == recorder.stride else 1
            gap = min(gap, end - recorder.length)
            state, drawn = sampler.draw(state, max(count, 1), gap, lengths.thin)
            recorder.add(drawn, gap)
            late = clock.is_past()
            note(state, late or recorder.length == end)
        following = math.ceil(end * _GROWTH)
        if goal is None:
            return ended(recorder.result(), "draws")
        if recorder.length <= end:  # a resumed run has failed the earlier checks already
            draws = recorder.result()
            if has_converged(draws, goal.ess, state.n_groups):
                return ended(draws, "converged")
            if late or following > goal.longest:
                return ended(draws, "max_seconds" if late else "work limit")
        end = following


def conclude(
    problem: Problem,
    draws: Draws,
    row_groups: RowGroups,
    run: dict[str, Any],
    least_ess: float = MIN_ESS,
    faults: Sequence[str] = (),
) -> tuple[Any, list[str]]:
    """The container, and what is wrong with its chains. The container keeps a copy of those sentences."""
    target = problem.target
    attrs = {
        "inference_library_version": __version__,
        "sampler": target.sampler,
        "seed": target.plan.seed,
        "priors": json.dumps(changed(problem.priors)),
        "bound": json.dumps(
            [[problem.encoded.codebook.names[one] for one in own] for own in target.plan.bound]
        ),
        **run,
    }
    idata = to_container(
        problem.encoded, problem.background, target, draws, by_row=row_groups.wanted, attrs=attrs
    )
    if run["superchains"] < len(draws.clustering):
        idata.posterior.attrs["nested_rhat"] = worst_nested_rhat(idata.posterior)
    cautions = [*faults, *convergence_warnings(idata, least_ess)]
    idata.posterior.attrs["warnings"] = "\n".join(cautions)
    return idata, cautions
