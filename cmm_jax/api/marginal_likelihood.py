"""`marginal_likelihood`: from a table to a posterior probability for each number of classes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from cmm_jax.api.model_options import class_counts
from cmm_jax.api.posterior_options import Problem, check_weights, read_and_plan, require_nominal, with_priors
from cmm_jax.api.priors.placing import named_classes
from cmm_jax.api.priors.stated import Priors, as_priors, changed
from cmm_jax.api.sample import about_the_start
from cmm_jax.api.stopping import Clock, check_lengths
from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError, warn
from cmm_jax.inference.posterior.kernels.jump import MOST_PERMUTED
from cmm_jax.inference.posterior.marginal.estimate import FEWEST_DRAWS, Marginal, estimate_marginal
from cmm_jax.inference.posterior.stages import GibbsChains
from cmm_jax.inference.posterior.target import Target
from cmm_jax.options import among, names_of
from cmm_jax.runtime.atomic import PathLike
from cmm_jax.runtime.progress import progress_bar
from cmm_jax.storage.checkpoints import Checkpoint

_UNSETTLED = 0.2  # the most that two standard errors may move a probability without a warning


def marginal_likelihood(
    table: Any,
    n_classes: Any = range(1, 7),
    *,
    priors: Priors | None = None,
    known: Any = None,
    blocks: Any = None,
    n_modes: Any = None,
    share: bool = False,
    bind: Any = None,
    min_blocks: int = 3,
    max_block_cells: int = 256,
    max_block_size: int | None = None,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 500,
    max_seconds: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    **table_options: Any,
) -> pd.DataFrame:
    """The probability of the table under each number of classes, with all else integrated out.

    Args:
        table: As for `fit`. Gaps are summed out, and weights must be whole.
        n_classes: One number of classes or several, as in `range(1, 7)`.
        priors: As for `sample`. Numbers of classes that are fewer than those named there are left out.
        known, blocks, n_modes, share, bind, min_blocks, max_block_cells, max_block_size: As for `sample`.
        chains: The number of independent chains, at least 2.
        warmup: As for `sample`.
        draws: The length of each chain. Four times as many halve the standard error.
        max_seconds: A limit on the time, compiling included, which the numbers of classes share. A run that
            it cuts short has a larger error, gets a warning, and is not kept in a `checkpoint`.
        seed: On a CPU, the same seed, data and options give the same result, unless `max_seconds` cuts a run.
            A GPU also needs XLA's flags for determinism (docs/batch.md).
        progress: Whether to show a progress bar. None shows it in terminals and notebooks.
        checkpoint: A folder in which each finished number of classes is saved. The same call resumes from it.
        **table_options: As for `sample`.

    Returns:
        A table indexed by `n_classes`, with `log_marginal`, its Monte Carlo standard error `se`, the
        posterior `probability` if the numbers asked for are equally likely beforehand, and the `method`:
        "bridge" or "annealing".

    Raises:
        CmmError: If the table or an option cannot be used. The message gives the remedy.
    """
    asked = among(locals(), *names_of("model", "study"))
    clock, counts, chains = Clock(max_seconds), class_counts(n_classes), whole_number(chains, "chains", 2)
    lengths = check_lengths(warmup, whole_number(draws, "draws", FEWEST_DRAWS), 1, chains, None)
    encoded, background, rows, plan = read_and_plan(table, counts, asked | table_options, checkpoint)
    remedy = (
        "Compare their numbers of classes by `cmm.fit(...).selection`, or by `cmm.loo` of each `cmm.sample`."
    )
    require_nominal(encoded, "The marginal likelihood", remedy)
    priors = as_priors(priors)
    fewest = max(plan.n_known, len(named_classes(priors)))
    counts = [count for count in counts if count >= fewest] or counts
    if len(fractional := encoded.weights[encoded.weights % 1 != 0]):
        raise CmmError(
            f"The marginal likelihood is a probability of rows, so it needs whole weights; one is "
            f"{fractional[0]:g}. Round them, or compare BIC with `cmm.fit`."
        )
    problems = [
        with_priors(Problem(encoded, Target(rows, plan, one), background, (), priors)) for one in counts
    ]
    check_weights(problems[-1], exact=True)
    warn(encoded.notices + problems[-1].notices)
    settings = {**lengths._asdict(), **background.settings(), "priors": changed(priors) or None}
    saved = Checkpoint(checkpoint, "marginal", encoded, plan, n_classes=counts, **settings)
    warn(saved.notices)
    dearest = GibbsChains(Target(rows, plan, counts[-1], exact_evidence=True))
    warn(
        clock.about_the_length(dearest.step_seconds(None) * len(counts), lengths, chains)
        if clock.limit
        else []
    )
    found = {}
    with progress_bar("Integrating", progress) as advance:
        for done, count in enumerate(counts):
            # The few classes share one compilation, and so do the many.
            slots = max(2, *(other for other in counts if (other > MOST_PERMUTED) == (count > MOST_PERMUTED)))
            target = Target(
                rows, plan, count, exact_evidence=True, class_slots=slots, priors=problems[done].target.priors
            )

            def compute(target: Target = target, done: int = done) -> Marginal:
                left = clock.part(1 / (len(counts) - done))
                return estimate_marginal(
                    target, lengths, lambda share: advance((done + share) / len(counts)), left
                )

            found[count] = saved.remember(
                f"classes-{count}", compute, lambda stored: Marginal(**stored), is_final=lambda one: one.whole
            )
    result = pd.DataFrame(list(found.values()), index=pd.Index(counts, name="n_classes"))
    unsettled, cut = (result.index[~result.pop(name)] for name in ("settled", "whole"))
    result.insert(2, "probability", softmax(result["log_marginal"].to_numpy()))
    result.attrs["warnings"] = (
        about_the_start(saved) + _about_the_time(cut) + _about_rivals(unsettled) + _cautions(result)
    )
    warn(result.attrs["warnings"])
    return result


def _about_the_time(cut: pd.Index) -> list[str]:
    sentence = (
        f"With {' and '.join(map(str, cut))} classes `max_seconds` cut the run short. If the chains had not "
        "settled, the estimate is too low, and `se` does not show that. Raise it."
    )
    return [sentence] * bool(len(cut))


def _about_rivals(unsettled: pd.Index) -> list[str]:
    sentence = (
        f"With {' and '.join(map(str, unsettled))} classes there are rival clusterings that the chains could "
        "not pass between, so their weights are not settled, and `se` is widened to allow for that. Raise "
        "`warmup`, or use fewer variables."
    )
    return [sentence] * bool(len(unsettled))


def _cautions(result: pd.DataFrame) -> list[str]:
    logs, errors, probabilities = (result[name].to_numpy() for name in ("log_marginal", "se", "probability"))
    shifted = [softmax(logs + sign * np.diag(errors), axis=1).diagonal() for sign in (-2, 2)]
    doubt = np.abs(shifted - probabilities).max(axis=0)
    if doubt.max() <= _UNSETTLED:
        return []
    place = int(doubt.argmax())
    return [
        f"The probability of {result.index[place]} classes is not settled: within two standard errors it "
        f"lies between {shifted[0][place]:.2f} and {shifted[1][place]:.2f}. Raise `draws`."
    ]
