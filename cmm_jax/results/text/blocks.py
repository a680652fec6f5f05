"""The summary's account of the blocks: the scales with their loadings and means, and the modes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from cmm_jax.data.labels import Label
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.items import DEVIATION
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.modes.smoothing import BlockModes, block_modes
from cmm_jax.model.measurement.scales.layout import LARGEST_LOADING
from cmm_jax.results import modes
from cmm_jax.results.means import mean_sums
from cmm_jax.results.record import Record
from cmm_jax.results.text.cautions import counted
from cmm_jax.results.text.document import Section, Table, joined, short, some
from cmm_jax.results.text.marks import about_the_means, digits
from cmm_jax.results.variables import loadings, scales

_MOST_BLOCKS = 20
_MOST_MODES = 5
_MOST_ITEMS = 12  # named of one scale
_MOST_MEANS = 100

LOADINGS = (
    "Within a class, the items of a scale share a trait. A loading says how closely an item follows it: near "
    "0 hardly, above 1 closely, and below 0 in reverse."
)


def scale_section(record: Record, estimate: Estimate) -> Iterator[Section]:
    names, values, found = record.codebook.names, loadings(estimate), scales(estimate)
    lines = [
        f"Block {number}: {some([f'{short(names[one])} ({values[one]:.2f})' for one in block], _MOST_ITEMS)}."
        for number, block in list(found.items())[:_MOST_BLOCKS]
    ]
    lines += ["fit.variables has all scales and loadings."] * (len(found) > _MOST_BLOCKS)
    if steepest := [
        short(name) for name, one in zip(names, values, strict=True) if abs(one) >= LARGEST_LOADING
    ]:
        lines.append(
            f"A loading of {LARGEST_LOADING:g} is the limit, not an estimate: the trait all but fixes the "
            f"answers to {some(steepest)}."
        )
    if record.codebook.ordered:
        alone = "Each ordered item is alone in its block: within a class, they are taken as independent."
        yield Section("Scales", [LOADINGS, *lines] if found else [alone])


def mean_section(record: Record, estimate: Estimate) -> Iterator[Section]:
    if not (codebook := record.codebook).numeric:
        return
    profiles, classes, rows = (
        estimate.measurement.profiles(),
        record.candidates[estimate.n_classes].classes,
        [],
    )
    for one, means in zip(codebook.numeric, mean_sums(codebook).values(profiles).T, strict=True):
        variable, form = codebook.variables[one], f".{digits(codebook.variables[one])}f"
        deviations = profiles[:, estimate.structure.first_levels[one] + DEVIATION] * variable.standard[1]
        cells = (
            f"{mean:{form}}" + f" ({own:{form}})" * variable.is_measured
            for mean, own in zip(means, deviations, strict=True)
        )
        rows.append([short(variable.name), *cells])
    table = Table(["variable", *map(short, classes.titles)], "<" + ">" * classes.count, rows[:_MOST_MEANS])
    rest = [f"fit.means() has the other {len(rows) - _MOST_MEANS:,}."] * (len(rows) > _MOST_MEANS)
    yield Section(
        "Means",
        [
            table,
            *["A standard deviation stands in brackets."] * bool(codebook.measured),
            *about_the_means(codebook),
            *rest,
        ],
    )


def mode_sections(record: Record, estimate: Estimate) -> Iterator[Section]:
    if (part := estimate.part(Modes)) is None:
        return
    names, structure = modes.block_names(record.codebook, estimate.structure), part.items.structure
    yield Section(
        f"Blocks and modes ({counted(len(part.blocks), 'block')})",
        [
            "Within a class, the variables of a block depend on each other, and blocks are independent.",
            "A mode is a combination of levels with its own probability; the others share the rest equally.",
            "kappa (complexity) is the share of the possible modes in use: near 0, a few describe the class.",
            "rho (strength) is the total probability of the modes: near 1, they cover nearly all its rows.",
        ],
    )
    labels = modes.cell_labels(record.codebook.of_variables(part.variables), structure)
    classes = record.candidates[estimate.n_classes].classes.labels
    kappa, rho = modes.complexity(estimate), modes.strength(estimate)
    rows: list[list[list[str]]] = [[] for _ in part.blocks]
    for found in block_modes(part.items):
        place = found.class_, part.blocks[found.block]
        if structure.is_shared[found.block] and found.class_:
            continue
        lead = [
            "all" if structure.is_shared[found.block] else short(classes[found.class_]),
            f"{kappa[place]:.2f}",
            f"{rho[place]:.2f}",
        ]
        for line in _mode_lines(found, labels):
            rows[found.block].append([*lead, *line])
            lead = [""] * len(lead)
    for block, own, n_cells in zip(part.blocks[:_MOST_BLOCKS], rows, structure.n_cells, strict=False):
        table = Table(["class", "kappa", "rho", "probability", "mode"], ">>>><", own)
        yield Section(f"Block {block}: {joined(names[block])} ({n_cells:,} cells)", [table])
    if len(rows) > _MOST_BLOCKS:
        yield Section(
            f"And {counted(len(rows) - _MOST_BLOCKS, 'more block')}", ["See fit.blocks and fit.modes."]
        )


def _mode_lines(found: BlockModes, labels: Sequence[tuple[Label, ...]]) -> Iterator[tuple[str, str]]:
    shown = len(found.cells) if len(found.cells) <= _MOST_MODES + 1 else _MOST_MODES
    for cell, probability in zip(found.cells[:shown], found.probs, strict=False):
        yield f"{probability:.3f}", joined(labels[cell])
    if shown < len(found.cells):
        yield f"{found.probs[shown:].sum():.3f}", f"({len(found.cells) - shown:,} more modes, in fit.modes)"
