"""The paper's first simulation: how often each criterion finds the three modes of one block."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import xlogy

import cmm_jax as cmm
from validation.journal import Record, run_jobs

TRUE_MODES = 3
PANELS = ((0.3, 9), (0.2, 9), (0.2, 18), (0.1, 27))  # the mass of a mode, and the number of cells
SIZES = (25, 50, 75, 100, 150, 200, 300, 400, 500)
_EXACT_SHARE = 50  # the exact evidence gets one sample in so many
_STYLES = {
    "approximate": ("Approximate evidence", "#D55E00", 2.4),
    "bic": ("BIC", "black", 1.0),
    "exact": ("Exact evidence", "#0072B2", 1.4),
}


def mode_choice(out: Path, n_samples: int, sizes: Sequence[int] = SIZES) -> pd.DataFrame:
    """The shares of samples with the right number of modes and with too many. Also draws the figure."""
    counts = {"approximate": n_samples, "bic": n_samples, "exact": -(-n_samples // _EXACT_SHARE)}
    jobs = [
        {"mass": mass, "cells": cells, "rows": size, "criterion": criterion, "samples": count}
        for mass, cells in PANELS
        for size in sizes
        for criterion, count in counts.items()
    ]
    results = run_jobs(out / "modes.jsonl", jobs, shares)
    _figure(results).savefig(out / "validation_modes.png", dpi=110)
    return results.pivot(index=["mass", "cells", "rows"], columns="criterion", values=["right", "too_many"])


def shares(mass: float, cells: int, rows: int, criterion: str, samples: int) -> Record:
    """Every criterion sees the same samples, all in one batch."""
    probs = np.full(cells, (1 - TRUE_MODES * mass) / (cells - TRUE_MODES))
    probs[:TRUE_MODES] = mass
    counts = np.random.default_rng([round(1000 * mass), cells, rows]).multinomial(rows, probs, samples)
    scores = penalised_loglik(counts) if criterion == "bic" else cmm.log_evidence(counts, criterion)
    chosen = scores.argmax(axis=1) + 1
    return {"right": float(np.mean(chosen == TRUE_MODES)), "too_many": float(np.mean(chosen > TRUE_MODES))}


def penalised_loglik(counts: Int[np.ndarray, "samples cells"]) -> Float[np.ndarray, "samples modes"]:
    """BIC on the paper's scale, for 1 to cells - 1 modes."""
    total = counts.sum(axis=1, keepdims=True)
    n_modes = np.arange(1, counts.shape[1])
    largest = -np.sort(-counts, axis=1)[:, :-1]
    rest = total - largest.cumsum(axis=1)
    floor = rest / total / (counts.shape[1] - n_modes)
    return xlogy(largest, largest / total).cumsum(axis=1) + xlogy(rest, floor) - n_modes / 2 * np.log(total)


def _figure(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
    for axes, letter, (mass, cells) in zip(panels, "abcd", PANELS, strict=True):
        panel = results[(results["mass"] == mass) & (results["cells"] == cells)]
        for criterion, (_, colour, width) in _STYLES.items():
            curve = panel[panel["criterion"] == criterion].sort_values("rows")
            axes.plot(curve["rows"], curve["right"], color=colour, linewidth=width)
            axes.plot(curve["rows"], curve["too_many"], ":", color=colour, linewidth=width)
        axes.set(title=f"({letter}) mode mass {mass}, {cells} cells", ylim=(-0.02, 1.02))
        axes.set(xlabel="Rows", ylabel="Share of samples")
        axes.label_outer()
    keys = [Line2D([], [], color=colour, lw=width, label=label) for label, colour, width in _STYLES.values()]
    keys += [
        Line2D([], [], color="grey", ls=ls, label=text) for ls, text in (("-", "Right"), (":", "Too many"))
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure
