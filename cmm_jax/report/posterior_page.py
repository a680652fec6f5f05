"""One HTML file that says whether a posterior can be trusted, and what it holds."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmm_jax import plots
from cmm_jax.errors import CmmError
from cmm_jax.plots.chains import draw_chains
from cmm_jax.plots.parts import canvas
from cmm_jax.plots.parts.drawn import Drawn
from cmm_jax.plots.predictive import draw_pairs
from cmm_jax.report.page import means_to_draw, membership_pictures
from cmm_jax.report.render import Chapter, Part, as_picture, render
from cmm_jax.results.posterior import diagnostics, summaries
from cmm_jax.results.posterior.intervals import DrawnRegression, interval_table
from cmm_jax.results.posterior.pairs import about_the_pairs
from cmm_jax.results.posterior.predictive import MOST_REPLICATES, pair_check
from cmm_jax.results.text.cautions import counted
from cmm_jax.results.text.document import Table, joined
from cmm_jax.runtime.atomic import PathLike, check_output, write_text

_TRACES, _WORST, _PAIRS, _MOST_GRIDDED = 3, 4, 10, 12
_MOST_WORK = 1e11  # in multiplications, a few seconds
_ROWS_A_CELL = 2000  # judging a cell costs about as much as counting it in so many rows
_LEAST_REPLICATES = 100


class Verdict(NamedTuple):
    kind: str
    title: str
    sentences: list[str]


def posterior_report(idata: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one self-contained HTML page on the result of `cmm.sample`, or on one read from a file.

    It opens with a verdict on the chains and on the model's fit. Then come traces and ranks, the worst R-hat
    and ESS, the classes and their profiles, the clusterings, the blocks, the predictive check and the priors.
    """
    drawn = Drawn(idata)
    check_output(path, overwrite=overwrite)
    posterior, mixing, pairs = idata.posterior, diagnostics.mixing(idata.posterior), _pairs_or_reason(drawn)
    n_rows = round(float(idata.constant_data["weight"].sum()), 1)
    figures = {"Chains": f"{posterior.sizes['chain']:,}", "Draws a chain": f"{posterior.sizes['draw']:,}"}
    if mixing is not None:
        figures[f"Worst {_rhat_name(posterior)}"] = f"{mixing['rhat'].max():.3f}"
        figures["Least bulk ESS"] = f"{mixing['ess'].min():,.0f}"
    if not isinstance(pairs, str):
        figures["Pairs that misfit"] = f"{pairs['flagged'].sum():,} of {len(pairs):,}"
    page = render(
        "posterior",
        title=f"The posterior of {counted(drawn.n_classes, 'class')} in {counted(n_rows, 'row')}",
        verdict=_verdict(drawn, pairs),
        figures=figures,
        chapters=[
            Chapter("Chains", list(_chains(drawn, mixing))),
            Chapter("Classes", list(_classes(drawn))),
            Chapter("Profiles", list(_profiles(drawn))),
            *_covariate_chapter(drawn),
            Chapter("Clusterings", _clusterings(idata)),
            Chapter("Blocks", list(_blocks(idata))),
            Chapter("Predictive check", _predictive(pairs)),
            Chapter("Priors", _priors(posterior)),
            Chapter("The run", [_settings(posterior)]),
        ],
    )
    write_text(path, page, overwrite=overwrite)


def _pairs_or_reason(drawn: Drawn) -> pd.DataFrame | str:
    if not hasattr(drawn.idata, "posterior_predictive"):
        return "The draws hold no replicated tables, which take whole weights and `row_draws` above 0."
    work = (drawn.idata.observed_data.sizes["row"] + _ROWS_A_CELL) * sum(drawn._codebook.n_levels) ** 2
    if (n_replicates := int(_MOST_WORK / work)) < _LEAST_REPLICATES:
        return "On a table this large it is slow; cmm_jax.predictive_check(idata, by='pair') runs it."
    try:
        return pair_check(drawn.idata, min(n_replicates, MOST_REPLICATES))
    except CmmError as error:
        return str(error)


def _verdict(drawn: Drawn, pairs: pd.DataFrame | str) -> Verdict:
    """The draws may have been cut or joined since their run, so its silence is not taken on trust."""
    stored = drawn.idata.posterior.attrs.get("warnings", "").splitlines()
    faults = stored or list(diagnostics.convergence_warnings(drawn.idata))
    chance = " A nested R-hat passes if chance would explain it." * (
        _rhat_name(drawn.idata.posterior) != "R-hat"
    )
    judged = "profile" if drawn._codebook.measured else "level probability"
    sentences = [*faults] or [f"R-hat and ESS pass for every proportion and {judged}.{chance}"]
    if drawn.is_mixed:
        sentences.append("The draws hold rival clusterings, and the means below mix them. See Clusterings.")
    if isinstance(pairs, str):
        kind, title = "notices", "The chains have converged. The model's fit is not checked"
        sentences.append(f"The predictive check is left out. {pairs}")
    else:
        kind, title = "sound", "The chains have converged, and the model reproduces every pair of variables"
        sentences.append(" ".join(about_the_pairs(pairs, pairs.loc[0, ["variable", "variable_2"]].tolist())))
        if n_flagged := pairs["flagged"].sum():
            missed = f"{counted(n_flagged, 'pair')} of variables"
            kind, title = "warnings", f"The chains have converged, but the model misses {missed}"
            sentences[-1] += " Try more classes, larger blocks or more modes, or `ordered` for rating scales."
    if faults:
        kind, title = "warnings", "Do not rely on these draws yet"
    return Verdict(kind, title, sentences)


def _rhat_name(posterior: Any) -> str:
    return "nested R-hat" if diagnostics.count_groups(posterior) < posterior.sizes["chain"] else "R-hat"


def _chains(drawn: Drawn, mixing: pd.DataFrame | None) -> Iterator[Part]:
    posterior, n_levels = (
        drawn.idata.posterior,
        np.delete(drawn._codebook.n_levels, list(drawn._codebook.measured)),
    )
    mirrors = set((np.cumsum(n_levels) - 2)[n_levels == 2].tolist())  # the first of two levels adds nothing
    places = {
        key: place
        for key, place in diagnostics.watched(posterior).items()
        if key[0] != "level_probs" or place[1] not in mirrors
    }
    name, worst = _rhat_name(posterior), []
    if mixing is not None:
        own = mixing[mixing.index.isin(list(places))]
        by_rhat, by_ess = own["rhat"].nlargest(_WORST).index, own["ess"].nsmallest(_WORST).index
        worst = list(dict.fromkeys(key for both in zip(by_rhat, by_ess, strict=False) for key in both))
    shares = [key for key in places if key[0] == "proportions"]
    traced = list(dict.fromkeys([*worst[: _TRACES - 1], *shares[:1], *worst, *places]))[:_TRACES]
    draws = {key[1]: posterior[key[0]].values[:, :, *places[key]] for key in traced}
    chosen = f"The quantities with the worst {name} and ESS come first. " * bool(worst)
    yield f"{chosen}Good traces overlap without drifting, and good ranks lie level with the dashes."
    yield as_picture("Traces and ranks", draw_chains, draws, diagnostics.count_groups(posterior))
    if mixing is not None:
        listed = mixing.loc[worst].sort_values("rhat", ascending=False)
        rows = [[key[1], f"{rhat:.3f}", f"{ess:,.0f}"] for key, rhat, ess in listed.itertuples()]
        yield f"The worst of {len(mixing):,} quantities:"
        yield Table(["quantity", name, "bulk ESS"], "<>>", rows)


def _classes(drawn: Drawn) -> Iterator[Part]:
    found = zip(drawn._classes.titles, interval_table(drawn.idata, "proportions").itertuples(), strict=True)
    rows = [[title, f"{one.mean:.1%}", f"{one.lower:.1%} to {one.upper:.1%}"] for title, one in found]
    yield Table(["class", "proportion", "95% interval"], "<>>", rows)


def _profiles(drawn: Drawn) -> Iterator[Part]:
    codebook = drawn._codebook
    if codebook.numeric:
        shown, about, note = means_to_draw(drawn)
        yield f"{about}. {note}{'.' * bool(note)}"
        yield as_picture(about, plots.profile_lines, drawn.idata, variables=shown)
    if nominal := [one.name for one in codebook.variables if one.kind == "nominal"]:
        named = nominal if codebook.numeric and len(nominal) <= _MOST_GRIDDED else None
        yield "Each variable on its own. One with two levels shows only its second."
        yield as_picture(
            "The probability of the levels, by class", plots.profiles, drawn.idata, variables=named
        )


def _covariate_chapter(drawn: Drawn) -> Iterator[Chapter]:
    if "coefficients" not in drawn.idata.posterior or drawn.n_classes == 1:
        return
    rows = [
        [str(label), term, f"{mean:.3g}", f"{lower:.3g} to {upper:.3g}"]
        for label, term, mean, lower, upper in interval_table(drawn.idata, "coefficients").values
    ]
    about = f"A coefficient is the change in the log odds of that class against {drawn._classes.mentions[0]}."
    table = Table(["class", "term", "mean", "95% interval"], "<<>>", rows)
    try:
        curves = list(membership_pictures(DrawnRegression.of(drawn.idata)))
    except CmmError as error:
        curves = [f"The curves are left out. {error}"]
    yield Chapter("Covariates", [about, table, *curves])


def _clusterings(idata: Any) -> list[Part]:
    try:
        found = summaries.clusterings(idata)
    except CmmError:
        return ["Left out, as the release that made these draws did not record their clusterings."]
    rows = [
        [str(number), f"{share:.3f}", f"{se:.3f}", ", ".join(map(canvas.percent, sizes)), joined(names)]
        for number, share, se, sizes, names in found.itertuples()
    ]
    about = (
        "The draws hold one way to split the rows."
        if len(found) == 1
        else f"The draws hold {len(found)} ways to split the rows, and every mean on this page mixes them."
    )
    header = ["clustering", "share of the draws", "error", "class proportions", "told apart by"]
    return [about, Table(header, "<>><<", rows)]


def _blocks(idata: Any) -> Iterator[Part]:
    partitions = summaries.top_partitions(idata, top=3)
    yield "A block is a group of variables that depend on each other within a class."
    if len(partitions) > 1:
        yield as_picture("The probability that two variables share a block", plots.block_probabilities, idata)
    rows = [
        [canvas.percent(share), " ".join(f"({joined(one)})" for one in blocks if len(one) > 1) or "none"]
        for blocks, share in partitions.itertuples(index=False)
    ]
    yield Table(["share of the draws", "blocks of two or more variables"], "<<", rows)
    if "shared" in idata.posterior:
        about = "The probability that a variable differs between the classes"
        yield as_picture(about, plots.variable_probabilities, idata)


def _predictive(pairs: pd.DataFrame | str) -> list[Part]:
    if isinstance(pairs, str):
        return [f"Left out. {pairs}"]
    about = (
        "Each pair's two-way table is compared with tables drawn from the posterior. Its misfit is in "
        "standard deviations of theirs, and its p is the share of them that misfit as much in any pair. Gaps "
        "that depend on other answers can also show as misfit."
    )
    rows = [
        [
            joined([one.variable, one.variable_2]),
            one.cause * one.flagged,
            f"{one.z:.1f}",
            f"{one.p_adjusted:.3f}",
        ]
        for one in pairs.head(_PAIRS).itertuples()
    ]
    picture = as_picture("The pairs that the model reproduces worst", draw_pairs, pairs, _PAIRS)
    return [about, picture, Table(["pair", "beyond chance in", "misfit", "p"], "<<>>", rows)]


def _priors(posterior: Any) -> list[Part]:
    def lines(path: list[str], value: Any) -> Iterator[list[str]]:
        if isinstance(value, dict) and any(isinstance(one, dict) for one in value.values()):
            for name, one in value.items():
                yield from lines([*path, name], one)
        else:
            yield [joined(path), json.dumps(value, ensure_ascii=False)]

    given = json.loads(posterior.attrs.get("priors", "{}"))
    if rows := [line for name, value in given.items() for line in lines([name], value)]:
        return [
            "These priors were set, and the others are the defaults.",
            Table(["prior", "value"], "<<", rows),
        ]
    return ["All priors are the defaults."]


def _settings(posterior: Any) -> Table:
    names = (
        "sampler",
        "stopped",
        "warmup",
        "sweeps",
        "thin",
        "seed",
        "divergences",
        "inference_library_version",
    )
    rows = [[name, str(posterior.attrs[name])] for name in names if name in posterior.attrs]
    return Table(["attribute", "value"], "<<", rows)
