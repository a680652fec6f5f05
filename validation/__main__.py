"""Run the experiments of docs/validation.md, and print and save their tables."""

from __future__ import annotations

import argparse
import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

import cmm_jax as cmm
from validation import clustering, datasets, forms, held_out, mode_choice, questionnaires, scales, simulations

_PARTS: dict[str, Callable[[argparse.Namespace], pd.DataFrame]] = {
    "groups": lambda args: clustering.known_groups(args.out, args.data),
    "false-alarms": lambda args: clustering.false_alarms(args.out, 3 * args.samples),
    "seeds": lambda args: clustering.seeds(args.out, args.data, args.max_classes),
    "modes": lambda args: mode_choice.mode_choice(
        args.out, args.mode_samples, args.rows or mode_choice.SIZES
    ),
    "well-specified": lambda args: simulations.well_specified(
        args.out, args.samples, args.rows or simulations.SIZES
    ),
    "misspecified": lambda args: simulations.misspecified(args.out, args.samples, args.strengths),
    "held-out": lambda args: held_out.held_out(args.out, args.data, args.max_classes, args.models),
    "questionnaires": lambda args: questionnaires.questionnaires(args.out),
    "scales": lambda args: scales.simulated_scales(args.out, args.scale_samples),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    parts = args.parts or list(_PARTS)
    try:
        _check(parts, args)
    except cmm.CmmError as error:
        parser.error(str(error))
    args.out.mkdir(parents=True, exist_ok=True)
    for part in parts:
        table = _PARTS[part](args)
        table.to_csv(args.out / f"{part}.csv")
        print(f"\n{part}\n{table.round(4).to_string()}", flush=True)


def _check(parts: Sequence[str], args: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the long parts."""
    if unknown := [part for part in parts if part not in _PARTS]:
        raise cmm.CmmError(f"There is no part {unknown[0]!r}. Choose from {', '.join(_PARTS)}.")
    if "groups" in parts and not set(args.data) & set(forms.GROUPS):
        raise cmm.CmmError("None of the data sets in --data has known groups.")
    for name in args.data if {"seeds", "groups", "held-out"} & set(parts) else ():
        datasets.data_file(name)
    for name in datasets.QUESTIONNAIRES if "questionnaires" in parts else ():
        datasets.data_file(name)
    if "held-out" in parts and held_out.STEPMIX in args.models and not importlib.util.find_spec("stepmix"):
        raise cmm.CmmError("StepMix is not installed. Install the extra `bench`, or give --models.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}; all by default")
    add("--out", type=Path, default=Path("out/validation"), help="results found here are not computed again")
    add("--samples", type=_count, default=100, help="samples for each size or λ (default 100)")
    add("--mode-samples", type=_count, default=100_000, help="samples a point in modes (default 100000)")
    add("--scale-samples", type=_count, default=30, help="tables of a form in scales (default 30)")
    add("--rows", type=_count, nargs="+", help="sample sizes in modes and well-specified")
    add("--strengths", type=float, nargs="+", default=simulations.STRENGTHS, help="λ in misspecified")
    add("--data", nargs="+", choices=datasets.DATA_SETS, default=list(datasets.DATA_SETS), help="data sets")
    add("--models", nargs="+", choices=held_out.MODELS, default=held_out.MODELS, help="in held-out")
    add("--max-classes", type=_count, default=6, help="most classes in seeds and held-out (default 6)")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


if __name__ == "__main__":
    main()
