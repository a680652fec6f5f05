"""`fit`: from a table to the best model."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from cmm_jax.api.cross_validation import cross_validate, folds_of
from cmm_jax.api.model_options import (
    class_counts,
    follow_up_rule,
    make_plan,
    modes_setting,
    require_room,
)
from cmm_jax.api.result import Fit
from cmm_jax.api.stored_order import began_before_sharing, with_stored_order
from cmm_jax.arguments import positive
from cmm_jax.data.encode import encode_table
from cmm_jax.data.study.reading import StudyReader, reading_settings
from cmm_jax.errors import CmmError, Collapses, warn
from cmm_jax.inference.plan import Plan
from cmm_jax.inference.search.best_model import Search, memory_needed
from cmm_jax.inference.search.mixed.search import search_for, with_confirmed_repeats
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.inference.study.covariates import add_covariates
from cmm_jax.model.rows import Rows
from cmm_jax.options import CODING_OPTIONS, DESIGN_OPTIONS, OPTIONS, among, checked, names_of
from cmm_jax.results.assemble import assemble
from cmm_jax.results.study.steps import require_room_for_errors
from cmm_jax.results.tables import as_sample
from cmm_jax.results.text.collapse import about_collapses
from cmm_jax.runtime.atomic import PathLike
from cmm_jax.runtime.gpus import explained_memory_errors
from cmm_jax.runtime.memory import require_memory
from cmm_jax.runtime.progress import progress_bar
from cmm_jax.storage.checkpoints import Checkpoint
from cmm_jax.storage.search_state import as_stored, outcome_from

_DEFAULT_FOLDS = 5


def fit(
    table: Any,
    n_classes: int | Iterable[int] = range(1, 7),
    *,
    covariates: Any = None,
    known: Any = None,
    blocks: Any = None,
    n_modes: Any = None,
    share: bool | None = None,
    bind: Any = None,
    variances: str | None = None,
    min_blocks: int = 3,
    max_block_cells: int = 256,
    max_block_size: int | None = None,
    prefer: str = "density",
    criterion: str = "ebic",
    cv: int | None = None,
    seed: int = 0,
    chains: int = Plan.chains,
    sweeps: int | None = None,
    starts: int = Plan.starts,
    max_iter: int = Plan.max_iter,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    columns: Any = None,
    exclude: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    strata: Any = None,
    clusters: Any = None,
    lonely_psu: str | None = None,
    missing: Any = None,
    not_missing: Any = None,
    bins: Mapping[Any, Any] | None = None,
    categorical: Any = None,
    merge_case: bool = False,
    keep_unused: bool = False,
    levels: Any = None,
    ordered: Any = None,
    continuous: Any = None,
    poisson: Any = None,
    blank_as_no: Any = None,
    multiple_choice: Any = None,
    follow_ups: bool | Sequence[Mapping[str, Any]] | None = None,
) -> Fit:
    """Fit the Conditional Modes Model for each number of classes, and return the best.

    Args:
        table: A pandas, Polars or Arrow table, an array or a list of rows. Gaps are kept, and a row with
            no answer at all does not count.
        n_classes: One number of classes, or several to choose from.
        covariates: What class membership depends on: a formula's right side such as `"age + C(region)"`, or
            a list of columns. They are not clustered, and rows that lack one are left out, with a warning.
        known: A column with the class of some rows, and gaps in the others. Its labels name the first
            classes, and any further one is free. Numbers of classes below that of the labels are passed over.
        blocks: None searches for the blocks. Or `"independent"`, or lists of columns that name each
            column once. The limits below apply to searched blocks only.
        n_modes: None searches for the numbers of modes. `"all"` leaves every cell free, which with
            independent blocks is the ordinary latent class model. One number holds for every block that
            has room for it. With given blocks, also a number for each block, or a row of them for each class.
        share: Whether a block may be constrained to be equal in all classes, where the rows do not contradict
            that. It is then charged once and takes no part in them. By default it may, unless `blocks` are
            given.
        bind: Sets of columns that count as one variable and are never parted, as in `[["q1", "q1_again"]]`.
            By default near repeats are bound. `share=False, bind=False` is the paper's model.
        variances: Whether the covariance of a block of continuous columns is `"equal"` in all classes or
            `"free"` in each. By default the extended BIC decides for each block.
        min_blocks: The fewest blocks, not counting shared ones. Identifiability needs three of modes.
        max_block_cells: The most cells in a block of several variables.
        max_block_size: The most variables in a block.
        prefer: `"density"` takes the best extended BIC. `"classes"` keeps the latent class model's classes,
            and explains the dependence within them. `Fit.solutions` holds both either way.
        criterion: What chooses the number of classes: `"ebic"`, `"bic"`, `"aic"`, `"sabic"`,
            `"icl"` or `"cv"`.
        cv: A number of folds, to add the held-out log-likelihood to `Fit.selection`. The search is
            repeated in each fold. `criterion="cv"` implies 5.
        seed: On a CPU, the same seed, data and options give the same fit. A GPU also needs XLA's flags for
            determinism (docs/batch.md).
        chains: Independent searches for each number of classes. Raise it if they do not meet.
        sweeps: If given, the search is the paper's: Gibbs chains of so many sweeps, then EM. It runs on
            every device, and is the way to use a GPU.
        starts: Random starts of EM for a model with given blocks and modes, such as the latent class model.
        max_iter: The most EM steps from one start.
        max_seconds: When the searches stop with what they have. Finishing their models takes a little more.
        checkpoint: A folder that keeps each finished number of classes. The same call resumes from it.
        progress: Whether to show a progress bar. None shows it in terminals and notebooks.
        columns: The columns to cluster; all by default.
        exclude: Columns to leave out.
        weights: A weight for each row, as a column name or an array.
        weight_type: `"frequency"` counts a row so many times. `"sampling"` ignores the weights' scale and
            makes standard errors design-based. None means frequencies, with a warning if they look otherwise.
        strata: The column of a survey's strata. It implies `weight_type="sampling"`, as `clusters` does.
        clusters: The column of its primary sampling units.
        lonely_psu: What a stratum of one cluster adds to a variance, as in R's `survey`: `"adjust"`,
            `"average"`, or nothing (`"certainty"`, `"remove"`). By default it is an error. `"adjust"` centres
            it on the whole sample's mean, which is conservative, and more so in `bootstrap`.
        missing: Further labels that mean a gap, for all columns or as `{column: labels}`.
        not_missing: Usual markers of a gap, such as `"NA"`, that are answers here.
        bins: `{column: bins}` for numeric columns: a number of quantiles or a list of cut points.
        categorical: Columns to accept although they look continuous or like identifiers.
        merge_case: Whether labels that differ only in letter case are one level.
        keep_unused: Whether declared categories that never occur count as levels.
        levels: The order of the levels: `{column: labels}`, or one list for every column that it covers.
            By default usual scales are put in order; `"sorted"` takes dictionary order instead.
        ordered: The columns that are ordered scales, binary ones included, or True for all. The order comes
            from numbers, bins, value labels' codes, ordered categories, usual scales or `levels`.
        continuous: The columns that are normal within a class, or True for every numeric one that no other
            option names. With blocks="independent" this is latent profile analysis.
        poisson: The columns that are counts.
        blank_as_no: Tick boxes: columns in which a blank means "no" and not a gap.
        multiple_choice: Columns whose cells list several choices, to split into yes/no columns; or
            `{column: separator}`, or `{column: list of its choices}`.
        follow_ups: Gates, behind which skipped questions are gaps whatever they hold, as in
            `[{"gate": "has_pet", "closed": ["no"], "columns": ["cat", "dog"]}]`. Other gates are sought in
            the table and treated alike where the evidence is clear; with given `blocks` or in the paper's
            model they only get a warning, unless this is True. False seeks none.

    Raises:
        CmmError: If the table or an option cannot be used. The message gives the remedy.
    """
    options = {name: checked(name, value) for name, value in locals().items() if name in OPTIONS}
    deadline = math.inf if max_seconds is None else time.monotonic() + positive(max_seconds, "max_seconds")
    counts = class_counts(n_classes)
    by_default = not began_before_sharing(checkpoint)
    options["share"] = by_default and blocks is None if share is None else share
    options["bind"] = by_default if bind is None else bind
    options["follow_ups"] = follow_up_rule(follow_ups, blocks, options["share"], options["bind"])
    table_options = among(options, *CODING_OPTIONS, *DESIGN_OPTIONS, "known")
    study = StudyReader(table, with_stored_order(table, checkpoint, table_options, covariates), covariates)
    encoded, background = study.read(encode_table(table, **study.table_options))
    sample = as_sample(encoded, background)
    rows, counts = sample.distinct(), background.known.possible(counts) if background.known else counts
    asked = among(options, *names_of("model", "search"))
    plan = make_plan(
        encoded.codebook, counts, rows, in_chains=sweeps is not None, n_known=background.n_known, **asked
    )
    if plan.is_mixed and sweeps is not None:
        raise CmmError(
            "`sweeps` asks for the paper's search, which has nominal columns only. Leave it out: the "
            "search of ordered, continuous and count columns runs on every device as it is."
        )
    warn(encoded.notices)
    remedy = "Use fewer classes, chains, starts or rows, or a lower `max_block_cells`."
    require_memory(memory_needed(len(rows.weights), plan, counts[-1]), "This fit", remedy)
    require_room(rows, counts[-1])
    if options["bind"] is True:
        plan = with_confirmed_repeats(rows, plan, counts)

    n_folds = _DEFAULT_FOLDS if cv is None and criterion == "cv" else cv
    folds = None if n_folds is None else folds_of(sample, n_folds, plan)
    saved = Checkpoint(checkpoint, "fit", encoded, plan, n_classes=counts, **background.settings())
    warn(saved.notices)
    deadlines = _shares_of_time(deadline, 1 + (n_folds or 0))
    # Only the extended BIC of the items is known while searching, so only it can rule a count out early.
    race = criterion == "ebic" and prefer == "density" and covariates is None

    def searcher(own: Rows) -> Search:
        return search_for(plan)(
            own, plan, counts, gibbs=sweeps is not None, race=race, deadline=next(deadlines)
        )

    outcomes = _search(searcher(rows), counts, saved, progress, collapses := Collapses())
    if background.covariates is not None:
        outcomes = _with_covariates(outcomes, sample, plan, progress, collapses)
    held_out = None
    if folds is not None:
        with progress_bar("Cross-validating", progress) as advance:
            held_out = cross_validate(sample, folds, searcher, counts, advance, collapses)
    lost = about_collapses(encoded.codebook, plan.variances, collapses)
    if not (outcomes := [one for one in outcomes if not collapses.has(one.estimate.n_classes)]):
        raise CmmError(*lost)
    warn(lost)
    settings = _settings(options, plan)
    record = assemble(
        encoded._replace(notices=(*encoded.notices, *lost)),
        outcomes,
        criterion=criterion,
        settings=settings,
        cv=held_out,
        background=background,
        bound=plan.bound,
    )
    result = Fit(record)
    warn(result.warnings)
    return result


def _settings(options: Mapping[str, Any], plan: Plan) -> dict[str, Any]:
    """The options as plain data, less those that the record holds in other ways."""
    plain = (name for name in names_of("model", "search") if name not in ("blocks", "criterion", "cv"))
    return among(options, *(name for name in plain if plan.continuous or name != "variances")) | {
        "n_modes": modes_setting(plan),
        "bind": options["bind"] is not False,
        "blocks_given": plan.blocks is not None,
        **reading_settings(options),
    }


def _shares_of_time(deadline: float, n_searches: int) -> Iterator[float]:
    """A deadline for each search in turn: its share of the time that is then left."""
    for n_left in range(n_searches, 0, -1):
        now = time.monotonic()
        yield now + (deadline - now) / n_left


@explained_memory_errors()
def _search(
    search: Search, counts: list[int], saved: Checkpoint, progress: bool | None, collapses: Collapses
) -> list[Outcome]:
    outcomes = []
    with progress_bar("Fitting", progress) as advance:
        search.advance = advance
        for number, count in enumerate(counts, start=1):
            with collapses.noted():
                outcomes.append(
                    saved.remember(f"classes-{count}", partial(search.run, count), outcome_from, as_stored)
                )
            advance(number / len(counts))
    return outcomes


def _with_covariates(
    outcomes: list[Outcome], sample: Rows, plan: Plan, progress: bool | None, collapses: Collapses
) -> list[Outcome]:
    """A checkpoint holds the search of the items only, so this is done again on resuming."""
    assert sample.predictors is not None
    joint = []
    with progress_bar("Fitting the covariates", progress) as advance:
        for outcome in outcomes:
            n_coefficients = outcome.estimate.n_classes * sample.predictors.shape[1]
            require_room_for_errors(
                outcome.estimate.n_params + n_coefficients, len(sample.weights), n_coefficients
            )
            with collapses.noted():
                joint.append(add_covariates(outcome, sample, plan, outcomes[-1].estimate.n_classes))
            advance(len(joint) / len(outcomes))
    return joint
