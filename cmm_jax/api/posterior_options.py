"""The options that `sample` and the NumPyro kernel share, checked and turned into a `Target`."""

from __future__ import annotations

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.api.model_options import class_counts, follow_up_rule, make_plan, require_room
from cmm_jax.api.priors.placing import classes_of, notices, place
from cmm_jax.api.priors.stated import Priors, as_priors
from cmm_jax.api.result import Fit
from cmm_jax.api.stored_order import began_before_sharing, with_stored_order
from cmm_jax.arguments import whole_number
from cmm_jax.data.encode import Encoded, encode_table
from cmm_jax.data.frames import as_frame
from cmm_jax.data.labels import as_list, listing
from cmm_jax.data.study.design import is_sampling
from cmm_jax.data.study.reading import Background, StudyReader, reading_settings
from cmm_jax.data.survey.skips.follow_ups import Settled, declarations
from cmm_jax.errors import CmmError
from cmm_jax.inference.nuts.target import HeldTarget
from cmm_jax.inference.plan import Plan
from cmm_jax.inference.posterior.protocol import N_PROBES
from cmm_jax.inference.posterior.row_draws import code_type
from cmm_jax.inference.posterior.target import Target
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.evidence.collapsed import WIDEST_FAST
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Parameters
from cmm_jax.options import among, checked, names_of
from cmm_jax.results.tables import as_sample, read_sample
from cmm_jax.runtime.memory import require_memory
from cmm_jax.storage.checkpoints import began_with

ROW_GROUP_BYTES = 512 * 2**20
_LEAST_KEPT = 25  # for each chain: the rows' class probabilities are a mean over these draws
_HELD_RECORDS = 2  # for each draw returned, in a run that grows
_MAX_TOTAL_WEIGHT = 50_000_000
_MATRICES = 16  # of parameters × parameters, while NUTS learns its metric
_DESIGN = ("weight_type", "strata", "clusters")


class Problem(NamedTuple):
    """Columns that are not nominal cannot be sampled until the problem is `held_at` a fit."""

    encoded: Encoded
    target: Target | HeldTarget
    background: Background
    notices: tuple[str, ...] = ()
    priors: Priors = Priors()

    @property
    def whole_weights(self) -> bool:
        return bool((self.encoded.weights % 1 == 0).all())


class RowGroups(NamedTuple):
    """The draws whose parameters are kept, and whether the groups with a row axis are made from them."""

    kept: Int[np.ndarray, " kept"]
    wanted: bool
    notices: tuple[str, ...] = ()


def pose(
    table: Any,
    n_classes: Any,
    *,
    covariates: Any = None,
    model: Any = None,
    evidence: Any = None,
    priors: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Problem:
    """The posterior that the user asks for. The options are those of `cmm.sample`.

    How a `checkpoint` was begun stands in for the defaults.
    """
    if evidence not in (None, "approximate", "exact"):
        raise CmmError(f"`evidence` must be 'approximate' or 'exact'; got {evidence!r}.")
    priors = as_priors(priors)
    was_exact = {"True": True, "False": False}.get(began_with(checkpoint, "settings", "exact_evidence"))
    if model is None:
        count = _one_count(n_classes)
        encoded, background, rows, plan = read_and_plan(table, [count], options, checkpoint, covariates)
        require_room(rows, count)
    else:
        asked, table_options = _split(options)
        known = table_options.pop("known", None)
        study = _frequency_reader(table, table_options, covariates, model)
        _check_model(model, n_classes, asked, known)
        count = model.n_classes
        encoded, background = _read_as_fitted(table, model, table_options, study, covariates is None)
        n_modes = None if encoded.codebook.numeric else model.n_modes
        asked |= {"blocks": model.blocks, "n_modes": n_modes}
        plan = make_plan(encoded.codebook, [count], **asked)
        plan = dataclasses.replace(plan, blocks=model._estimate.structure, n_known=background.n_known)
    reading = reading_settings(model._record.settings if model else {}) | reading_settings(options)
    background = dataclasses.replace(background, reading=reading)
    rows = as_sample(encoded, background).distinct_with_covariates()
    problem = with_priors(Problem(encoded, Target(rows, plan, count), background, (), priors), model)
    if plan.is_mixed:
        _check_mixed(encoded, evidence, options.get("n_modes"))
        check_weights(problem, exact=False)
        return problem if model is None else held_at(problem, model._estimate)
    fitted = model and Parameters(model._estimate.proportions, model._smoothed.modes.params)
    exact = evidence != "approximate" and model is None
    target = Target(rows, plan, count, exact, fitted, priors=problem.target.priors)
    problem, needs_exact = problem._replace(target=target), priors.masses != 1 or bool(priors.levels)
    if needs_exact and not (target.exact and problem.whole_weights):
        raise CmmError(
            "`masses` and `levels` in `priors` need the exact evidence, and that needs whole weights. Leave "
            "`evidence` out, and round any weights."
        )
    may_approximate = evidence is None and model is None and not was_exact and not needs_exact
    if may_approximate and (reason := _against_exact(problem, target, was_exact)):
        notice = f"The evidence is approximate, so the draws are not from the true posterior: {reason}"
        target = dataclasses.replace(target, exact_evidence=False)
        problem = problem._replace(target=target, notices=(*problem.notices, notice))
    check_weights(problem, exact=target.exact)
    return problem


def with_priors(problem: Problem, model: Fit | None = None) -> Problem:
    """The problem's `priors` placed in its target, and their names given to its classes."""
    priors, target, background = problem.priors, problem.target, problem.background
    settled = [str(label) for label in background.known.labels] if background.known else []
    classes = model._classes if model else classes_of(priors, target.n_classes, settled)
    has_covariates = target.rows.predictors is not None
    placed = place(priors, problem.encoded.codebook, target.plan, classes, has_covariates)
    if target.plan.is_mixed and model is None and np.ptp(placed.of_classes(classes.count), axis=0).any():
        raise CmmError(
            f"With {problem.encoded.codebook.other_kinds} columns the chains stay by a fit's classes, so "
            "priors for single classes need one. Pass a fit as `model`, and use its classes' names or "
            "numbers in `priors`."
        )
    return problem._replace(
        target=dataclasses.replace(target, priors=placed),
        background=dataclasses.replace(background, names=classes.names),
        notices=(*problem.notices, *notices(priors, target.plan, has_covariates)),
    )


def held_at(problem: Problem, estimate: Estimate) -> Problem:
    plan, scales = problem.target.plan, estimate.part(Scales)
    sources = {scales.variables[one.source] for one in scales.items.repeats} if scales else set()
    bound = tuple(one for one in plan.bound if one[0] not in plan.ordered or sources.intersection(one))
    plan = dataclasses.replace(plan, blocks=estimate.structure, share=False, bound=bound)
    require_memory(
        _MATRICES * 8 * estimate.n_params**2,
        f"Sampling {estimate.n_params:,} parameters together",
        "Use fewer classes or columns.",
    )
    priors, structure = problem.target.priors, estimate.structure
    for variable in priors.levels:
        block = structure.labels[variable]
        n_free = estimate.measurement.class_params[:, block].min()
        if structure.is_shared[block] or n_free < structure.n_cells[block] - 1:
            raise CmmError(
                f"{problem.encoded.codebook.names[variable]!r} has `levels` in `priors`, so its levels must "
                "be free in every class of `model`. Fit that with n_modes='all' and share=False."
            )
    return problem._replace(
        target=HeldTarget(problem.target.rows, plan, estimate.n_classes, estimate, priors=priors)
    )


def as_begun(problem: Problem, checkpoint: Any) -> Problem:
    """NUTS stores positions in a chart of the fit that it began with, which a refit's rounding can alter."""
    if not isinstance(problem.target, HeldTarget) or began_with(checkpoint, "model") in ("", "None"):
        return problem
    shares, params = map(np.array, json.loads(began_with(checkpoint, "model")))
    first = Estimate(problem.target.fitted.measurement.with_params(params), Proportions(shares))
    return problem._replace(target=dataclasses.replace(problem.target, fitted=first))


def require_nominal(encoded: Encoded, what: str, remedy: str) -> None:
    if (codebook := encoded.codebook).numeric:
        names = listing(codebook.names[one] for one in codebook.numeric)
        raise CmmError(
            f"{what} serves nominal columns only, and these are {codebook.other_kinds}: {names}. {remedy}"
        )


def _check_mixed(encoded: Encoded, evidence: Any, n_modes: Any) -> None:
    if evidence is not None:
        require_nominal(encoded, f"evidence={evidence!r}", "Leave `evidence` out: they are sampled by NUTS.")
    if n_modes is not None and not encoded.codebook.of_kind("nominal"):
        require_nominal(encoded, "`n_modes`", "Leave it out.")


def read_and_plan(
    table: Any, counts: list[int], options: dict[str, Any], checkpoint: Any, covariates: Any = None
) -> tuple[Encoded, Background, Rows, Plan]:
    """Near repeats and follow-ups are treated as in `fit`, unless a checkpoint was begun without that."""
    asked, coding = _split(options)
    if asked.get("bind") is None:
        asked["bind"] = not began_before_sharing(checkpoint)
    coding["follow_ups"] = follow_up_rule(
        coding.get("follow_ups"), asked.get("blocks"), bool(asked.get("share")), asked["bind"]
    )
    study = _frequency_reader(table, with_stored_order(table, checkpoint, coding, covariates), covariates)
    encoded, background = study.read(encode_table(table, **study.table_options))
    rows = as_sample(encoded, background).distinct()
    counts = background.known.possible(counts) if background.known else counts
    return (
        encoded,
        background,
        rows,
        make_plan(encoded.codebook, counts, rows, n_known=background.n_known, **asked),
    )


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the model, checked, and those of the table."""
    asked = {name: checked(name, value) for name, value in among(options, *names_of("model")).items()}
    return asked, {name: value for name, value in options.items() if name not in asked}


def _frequency_reader(
    table: Any, table_options: dict[str, Any], covariates: Any = None, model: Any = None
) -> StudyReader:
    design = [table_options.get(name) for name in _DESIGN]
    if is_sampling(*design) or (isinstance(model, Fit) and model._record.sampling is not None):
        raise CmmError(
            "A posterior counts rows as independent observations, so it is not valid under a survey design. "
            "Use `cmm.fit` with that design: its errors and its `bootstrap` are design-based."
        )
    coding = {name: value for name, value in table_options.items() if name not in _DESIGN}
    return StudyReader(table, coding, covariates, design[0])


def _against_exact(problem: Problem, target: Target, was_exact: bool | None) -> str | None:
    if not problem.whole_weights:
        return "the exact one counts rows, and cannot take fractional weights. Round them to use it."
    if (widest := target.shape.widths[-1]) > WIDEST_FAST:
        return (
            f"a block may have {widest:,} cells, and above {WIDEST_FAST} the exact one is very slow. Lower "
            "`max_block_cells` or merge levels, or insist with evidence='exact'."
        )
    return (
        "the checkpoint was begun with it. Start afresh to use the exact one." if was_exact is False else None
    )


def _one_count(n_classes: Any) -> int:
    if n_classes is None:
        raise CmmError("Give the number of classes, as in sample(table, 2), or a fit, as in model=fit.")
    counts = class_counts(n_classes)
    if len(counts) > 1:
        raise CmmError(f"Sampling takes one number of classes; got {n_classes!r}. Choose one with `cmm.fit`.")
    return counts[0]


def _check_model(model: Any, n_classes: Any, asked: dict[str, Any], known: Any) -> None:
    if not isinstance(model, Fit):
        raise CmmError(f"`model` must come from `cmm.fit` or `cmm.load`; got {type(model).__name__}.")
    if n_classes is not None and _one_count(n_classes) != model.n_classes:
        raise CmmError(
            f"`n_classes` is {n_classes}, but `model` has {model.n_classes}. Leave `n_classes` out."
        )
    if known is not None and str(known) != getattr(model._record.background.known, "column", None):
        raise CmmError(
            f"`model` was not fitted with known={known!r}. Fit it so, or leave `known` or `model` out."
        )
    for name in ("blocks", "n_modes", "share", "bind", "variances"):
        if asked.get(name) is not None and asked[name] is not False:
            raise CmmError(
                f"`model` sets the blocks, which are shared, and the numbers of modes. Leave out `{name}`."
            )


def _read_as_fitted(
    table: Any, model: Fit, table_options: dict[str, Any], study: StudyReader, own_covariates: bool
) -> tuple[Encoded, Background]:
    """The fit's own columns and levels, which any table options must agree with."""
    frame, record = as_frame(table), model._record
    known = record.background.known
    if not own_covariates:
        record = dataclasses.replace(record, background=Background(known=known))
    sample = read_sample(record, frame, table_options.get("weights"), "error", design=False)
    if known and sample.known is None:
        raise CmmError(
            f"`model` has known classes, and the table lacks their column {known.column!r}. Add it."
        )
    coding = [
        name
        for name, value in table_options.items()
        if name not in ("weights", *_DESIGN)
        and value is not None
        and (value is not False or name == "follow_ups")
    ]
    if coding:
        sources = record.covariates.sources if record.covariates else ()
        left_out = [*as_list(study.table_options.get("exclude")), *(source.name for source in sources)]
        left_out += [known.column] if known else []
        options: dict[str, Any] = study.table_options | {"exclude": left_out}
        groups, setting = model._codebook.follow_ups, options.get("follow_ups")
        if setting is None or (setting is not False and groups):
            declared = declarations(groups) if setting is None or setting is True else setting
            options["follow_ups"] = Settled(declared, tuple(one for one in groups if not one.declared))
        again = encode_table(frame, **options)
        is_alike = again.codebook.variables == model._codebook.variables
        kinds = (kind for kind in ("ordered", "continuous", "poisson") if kind in coding)
        is_alike &= all(again.codebook.kinds[kind] == model._codebook.kinds[kind] for kind in kinds)
        if not (is_alike and np.array_equal(again.codes == MISSING, sample.codes == MISSING)):
            raise CmmError(
                f"With {', '.join(coding)} as given, the table's columns or levels are not those of `model`. "
                "Leave those options out: the model remembers how its table was read."
            )
    encoded = Encoded(model._codebook, sample.codes, sample.weights, frame.index, ())
    background = Background(record.covariates, sample.predictors, known=known, classes=sample.known)
    if own_covariates:
        lacking = np.count_nonzero(~sample.has_covariates(otherwise=True))
        notice = (
            f"{lacking:,} row(s) lack a covariate. They are left out, and classified by their items alone."
        )
        return encoded._replace(notices=(notice,) * bool(lacking)), background
    if shared := [name for name in study.covariate_columns if name in model._codebook.names]:
        raise CmmError(f"{shared[0]!r} is an item of `model`, so it cannot be a covariate too. Leave it out.")
    encoded, background = study.read(encoded)
    return encoded, dataclasses.replace(background, known=known, classes=sample.known)


def check_weights(problem: Problem, *, exact: bool) -> None:
    weights = problem.encoded.weights
    if exact and not problem.whole_weights:
        raise CmmError(
            "The exact sampler (evidence='exact' or model=) counts rows, so it needs whole weights; "
            f"one is {weights[weights % 1 != 0][0]:g}. Round them, or use the approximate sampler."
        )
    if weights.sum() > _MAX_TOTAL_WEIGHT:
        raise CmmError(
            f"The weights add up to {weights.sum():,.0f} rows, and the sampler, which classes each one, "
            f"takes at most {_MAX_TOTAL_WEIGHT:,}. Scale the weights to add up to the size of the sample."
        )


def plan_row_groups(problem: Problem, n_chains: int, n_draws: int, row_draws: Any) -> RowGroups:
    """Choose how many draws the groups with a row axis get, and refuse a run that cannot fit in memory."""
    n_rows, n_levels = int(problem.encoded.weights.sum()), problem.target.plan.n_levels
    row_bytes = n_chains * n_rows * (8 + len(n_levels) * code_type(problem.target.plan).itemsize)
    count, notice = _count_row_draws(problem, n_draws, row_draws, row_bytes + n_chains * _draw_bytes(problem))
    n_kept = min(n_draws, max(count, _LEAST_KEPT) if count == 0 else count)
    require_memory(
        count * row_bytes + n_chains * _chain_bytes(problem, n_draws, n_kept),
        "This sample",
        "Lower `row_draws`, `draws` (and raise `thin` instead) or `chains`.",
    )
    return RowGroups(np.arange(n_kept) * n_draws // n_kept, count > 0, notice)


def _count_row_draws(
    problem: Problem, n_draws: int, row_draws: Any, bytes_each: int
) -> tuple[int, tuple[str, ...]]:
    groups = "The groups log_likelihood and posterior_predictive"
    asked = None if row_draws is None else min(whole_number(row_draws, "row_draws", 0), n_draws)
    if asked != 0 and not problem.whole_weights:
        return 0, (f"{groups} are left out: with fractional weights a row is not one observation.",)
    count = ROW_GROUP_BYTES // bytes_each
    if asked is not None or count >= n_draws:
        return n_draws if asked is None else asked, ()
    count = count if count >= _LEAST_KEPT else 0
    outcome = f"hold {count:,} of each chain's {n_draws:,} draws" if count else "are left out"
    size = f"in full they would take {bytes_each * n_draws / 2**30:,.1f} GiB"
    return count, (f"{groups} {outcome}, as {size}. Set `row_draws` to choose for yourself.",)


def _draw_bytes(problem: Problem) -> int:
    """One draw's whole parameters, which are copied twice on the way."""
    return 3 * 8 * problem.target.n_classes * problem.target.n_columns


def _chain_bytes(problem: Problem, n_draws: int, n_kept: int) -> float:
    target, encoded = problem.target, problem.encoded
    n_levels = target.plan.n_levels
    per_class = 12 * N_PROBES + 36 * sum(n_levels) + 12 * len(n_levels) + 24 * target.held_cells
    working = (encoded.weights.sum() + len(encoded.weights)) * (8 * len(n_levels) + 32 * target.n_classes)
    return _HELD_RECORDS * (n_draws * target.n_classes * per_class + n_kept * _draw_bytes(problem)) + working
