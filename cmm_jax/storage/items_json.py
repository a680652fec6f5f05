"""The measurement of a model file, with a reader for each kind of item."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import Label
from cmm_jax.data.limits import MAX_BLOCK_CELLS
from cmm_jax.data.variable import Kind, Variable
from cmm_jax.json_node import LARGEST, Node
from cmm_jax.model.measurement.measured.counts import LARGEST_LOG, Counts
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.layout import (
    FEWEST_NODES,
    LARGEST_LOADING,
    LOADING,
    LOCATION,
    MOST_NODES,
    n_terms,
)
from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.positive import TINY
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.memory import require_memory

_LARGEST_TERM = 1e6  # far beyond any fit, and small enough to keep every density finite
_ROUNDING = 1e-6


class _Stored(NamedTuple):
    """The items of one kind, numbered anew. `entries` has each class's list of their blocks."""

    model: Node
    version: int
    structure: Structure
    variables: list[Variable]
    entries: list[list[Node]]


def read_items(node: Node, codebook: Codebook, version: int) -> Items:
    whole, kinds, places = _structure(node, codebook), [], []
    n_blocks = len(whole.blocks)
    by_class = [entry["blocks"].entries(n_blocks, n_blocks) for entry in node["classes"].entries()]
    for kind, read in _READERS.items():
        if own := [place for place, one in enumerate(codebook.variables) if one.kind == kind]:
            entries = [[blocks[block] for block in np.unique(whole.labels[own])] for blocks in by_class]
            variables = [codebook.variables[place] for place in own]
            kinds.append(read(_Stored(node, version, whole.of_variables(own), variables, entries)))
            places.append(own)
    return side_by_side(kinds, places)


def _structure(model: Node, codebook: Codebook) -> Structure:
    node = model["blocks"]
    named = [block.texts() for block in node.entries(1)]
    listed = sorted(name for block in named for name in block)
    node.require(all(named) and listed == sorted(codebook.names), "hold every variable once")
    places = {name: place for place, name in enumerate(codebook.names)}
    blocks = tuple(tuple(places[name] for name in block) for block in named)
    structure = Structure.of(codebook.n_levels, blocks)
    node.require(structure.blocks == blocks, "follow the order of the variables")
    kinds = ({codebook.variables[one].kind for one in block} for block in blocks)
    node.require(all(len(own) == 1 for own in kinds), "each hold variables of one kind")
    shared = model["shared"].entries() if "shared" in model.value else []
    return replace(structure, shared=tuple(sorted({entry.whole(0, len(blocks) - 1) for entry in shared})))


def _require_equal(stored: _Stored, is_equal: object) -> None:
    if stored.structure.shared:
        stored.model["shared"].require(is_equal, "list blocks that are the same in all classes")


def _modes(stored: _Stored) -> Modes:
    node, version, structure, variables, entries = stored
    node["blocks"].require(
        max(structure.n_cells) <= MAX_BLOCK_CELLS, f"have at most {MAX_BLOCK_CELLS:,} cells each"
    )
    require_memory(8 * len(entries) * structure.total_cells, "the model", "Use a larger machine.")
    cell_probs = np.empty((len(entries), structure.total_cells))
    for probs, blocks in zip(cell_probs, entries, strict=True):
        for found, block, span in zip(blocks, structure.blocks, structure.spans, strict=True):
            probs[span] = _block_probs(found, [variables[one] for one in block])
    n_modes = np.array([[len(found["modes"].value) for found in blocks] for blocks in entries], np.int64)
    parts = n_modes[:, structure.is_shared], cell_probs[:, structure.is_shared.repeat(structure.n_cells)]
    _require_equal(stored, all((part == part[0]).all() for part in parts))
    if version < 4 or node["answer_rates"].value is None:
        return Modes(structure, n_modes, cell_probs)
    rates = [row.numbers(len(variables), 0, 1) for row in node["answer_rates"].entries(*[len(entries)] * 2)]
    return Modes(structure, n_modes, cell_probs, answer_rates=np.array(rates))


def _block_probs(node: Node, variables: list[Variable]) -> Float[np.ndarray, " cells"]:
    floor = node["floor"].number(0, 1)
    probs = np.full([len(variable.levels) for variable in variables], floor)
    seen = set()
    for mode in node["modes"].entries(1, probs.size - 1):
        cell = tuple(map(_code, mode["levels"].entries(len(variables), len(variables)), variables))
        mode.require(cell not in seen, "differ from the other modes")
        seen.add(cell)
        probs[cell] = mode["probability"].number(floor, 1)
    node.require_total(probs.sum())
    return probs.ravel()


def _code(node: Node, variable: Variable) -> int:
    node.require(
        isinstance(node.value, Label) and node.value in variable.levels, f"be a level of {variable.name!r}"
    )
    return variable.levels.index(node.value)


def _scales(stored: _Stored) -> Scales:
    node, _, structure, variables, entries = stored
    n_nodes, most = node["n_nodes"].whole(FEWEST_NODES, MOST_NODES), LARGEST_LOADING + _ROUNDING
    node["n_nodes"].require(n_nodes % 2, "be odd")
    terms = np.zeros((len(entries), len(variables), n_terms(structure)))
    for own, blocks in zip(terms, entries, strict=True):
        for found, block in zip(blocks, structure.blocks, strict=True):
            own[list(block), LOADING] = found["loadings"].numbers(len(block), -most, most)
            for item, listed in zip(block, found["terms"].entries(len(block), len(block)), strict=True):
                end = structure.n_levels[item]
                own[item, LOCATION:end] = listed.numbers(end - LOCATION, -_LARGEST_TERM, _LARGEST_TERM)
    repeats = tuple(_repeat(one, structure) for one in node["repeats"].entries(0))
    named = [one.item for one in repeats] + list({one.source for one in repeats})
    node["repeats"].require(len(set(named)) == len(named), "give each item one source, which is no repeat")
    scales = Scales(structure, terms.reshape(len(terms), -1), node["spreads"].of(bool), n_nodes, repeats)
    is_own, is_common, partner = (
        np.asarray(one)[: len(variables)]
        for one in (scales.layout.is_own, scales.layout.is_common, scales.layout.partner)
    )
    differs, sizes = np.ptp(terms, axis=0) > _ROUNDING, np.abs(scales.loadings)
    _require_equal(stored, not differs[structure.is_shared[structure.labels]].any())
    for rule, is_broken in {
        "differ only in its location and, with `spreads`, its spread": (differs & ~is_own).any(axis=1),
        "have no terms, as it is a repeat": terms.any(axis=(0, 2)) & ~(is_own | is_common).any(axis=1),
        "have no loading, as it is alone in its block": (sizes > _ROUNDING) & ~is_common[:, LOADING],
        "have a loading as large as that of the other of its pair": abs(sizes - sizes[partner]) > _ROUNDING,
    }.items():
        node["classes"].require(not is_broken.any(), f"let {variables[is_broken.argmax()].name!r} {rule}")
    return scales


def _repeat(node: Node, structure: Structure) -> Repeat:
    item, source = (node[name].whole(0, len(structure.n_levels) - 1) for name in ("item", "source"))
    node.require(structure.labels[item] == structure.labels[source], "lie in the block of its source")
    rows = node["table"].entries(*[1 + structure.n_levels[source]] * 2)
    table = tuple(tuple(row.numbers(structure.n_levels[item], TINY, 1)) for row in rows)
    for row, probs in zip(rows, table, strict=True):
        row.require_total(sum(probs))
    return Repeat(item, source, table)


def _normals(stored: _Stored) -> Normals:
    node, _, structure, variables, entries = stored
    equal = [number for number, found in enumerate(entries[0]) if found["equal"].of(bool)]
    blank = Normals.uniform(structure, len(entries), [one.standard for one in variables], equal)
    params, most = (
        blank.params.copy(),
        {"means": _LARGEST_TERM, "log_deviations": LARGEST_LOG, "slopes": _LARGEST_TERM},
    )
    for own, blocks in zip(params, entries, strict=True):
        for number, (found, size) in enumerate(zip(blocks, map(len, structure.blocks), strict=True)):
            counts = zip(most.items(), (size, size, size * (size - 1) // 2), strict=True)
            parts = [found[name].numbers(count, -limit, limit) for (name, limit), count in counts]
            own[blank.column_block == number] = np.concatenate(parts)
    is_tied = (params == params[0])[:, blank.is_tied].all()
    node["classes"].require(is_tied, "agree in the blocks that are shared, or have `equal` covariances")
    return blank.with_params(params)


def _counts(stored: _Stored) -> Counts:
    node, _, structure, variables, entries = stored
    node["blocks"].require(len(structure.blocks) == len(variables), "leave each count alone")
    most = LARGEST_LOG + _ROUNDING
    params = np.array([[found["log_ratio"].number(-most, most) for found in blocks] for blocks in entries])
    _require_equal(stored, (params == params[0])[:, structure.is_shared].all())
    dispersion = tuple(node["dispersion"].numbers(len(variables), 0, LARGEST))
    return Counts(structure, params, np.array([one.standard for one in variables]), dispersion)


# In the order in which the search puts the kinds side by side.
_READERS: dict[Kind, Callable[[_Stored], Items]] = {
    "ordered": _scales,
    "nominal": _modes,
    "continuous": _normals,
    "poisson": _counts,
}
