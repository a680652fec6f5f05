"""The user's description of a model, checked and turned into a `Plan`."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from cmm_jax.arguments import whole_number
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import as_list, listing
from cmm_jax.data.limits import MAX_BLOCK_CELLS, MAX_CLASSES
from cmm_jax.data.measured import collinear
from cmm_jax.data.survey.skips.follow_ups import Settled
from cmm_jax.data.variable import Kind
from cmm_jax.errors import CmmError
from cmm_jax.inference.plan import ALL_MODES, FREE, Limits, Plan
from cmm_jax.inference.repeats import near_repeats
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.options import among, checked
from cmm_jax.value_codes import halved


def class_counts(n_classes: Any) -> list[int]:
    """One number of classes or several, as a rising list."""
    several = (
        isinstance(n_classes, Iterable)
        and not isinstance(n_classes, str)
        and getattr(n_classes, "ndim", None) != 0
    )
    counts = set()
    for value in n_classes if several else [n_classes]:
        count = whole_number(value, "n_classes", 1)
        if count > MAX_CLASSES:
            raise CmmError(
                f"`n_classes` is {count:,}, and the limit is {MAX_CLASSES}. Ask for fewer classes."
            )
        counts.add(count)
    if not counts:
        raise CmmError(f"`n_classes` is empty ({n_classes!r}). Give a number, or several as in range(1, 7).")
    return sorted(counts)


def require_room(rows: Rows, n_classes: int) -> None:
    """Refuse more classes than the rows can tell apart."""
    distinct = int((rows.codes != MISSING).any(axis=1).sum())
    if n_classes > distinct:
        raise CmmError(
            f"{n_classes} classes cannot be told apart in a table with {distinct} distinct rows. "
            f"Ask for at most {distinct}."
        )
    total = rows.weights.sum()
    if total + 1e-6 < max(n_classes, 2):
        raise CmmError(
            f"The weights add up to {total:g}, too few rows for {n_classes} classes. Weights count as "
            "numbers of rows: scale them to add up to the size of the sample."
        )


def make_plan(
    codebook: Codebook,
    counts: list[int],
    rows: Any = None,
    *,
    in_chains: bool = True,
    n_known: int = 0,
    **options: Any,
) -> Plan:
    """`options` are any of the model's and the search's. Near repeats are sought in `rows`, if given.

    A bound set may pass the limit on cells as one variable may, unless the user has lowered that limit or the
    model is explored `in_chains`, which pad every block to the largest.
    """
    given = {name: value for name in options if (value := checked(name, options[name])) is not None}
    limits = Limits(**among(given, *Limits._fields))
    if limits.max_block_cells > MAX_BLOCK_CELLS:
        raise CmmError(
            f"`max_block_cells` is {limits.max_block_cells:,}, and the limit is {MAX_BLOCK_CELLS:,}. "
            "Lower it."
        )
    blocks = _given_blocks(codebook, given.get("blocks"))
    n_modes = _given_modes(codebook, blocks, counts, given.get("n_modes"))
    if given.get("share") and isinstance(n_modes, np.ndarray):
        raise CmmError(
            "`share` chooses each block's modes, so `n_modes` cannot be a table. Leave one of them out."
        )
    continuous = codebook.of_kind("continuous")
    if "variances" in given and not continuous:
        raise CmmError("`variances` is for continuous columns, and there is none. Name some in `continuous`.")
    for block in (blocks or [list(continuous)]) if rows is not None and limits.max_block_size != 1 else ():
        joined = [one for one in sorted(block) if one in continuous]
        if doubt := collinear(
            [codebook.names[one] for one in joined], [rows.codes[:, one] for one in joined]
        ):
            raise CmmError(doubt.text)
    is_strict = in_chains or limits.max_block_cells < Limits().max_block_cells
    set_limits = limits if is_strict else limits._replace(max_block_cells=MAX_BLOCK_CELLS)
    given |= {
        "blocks": None if blocks is None else Structure.of(codebook.n_levels, blocks),
        "n_modes": n_modes,
        "limits": limits,
        "n_known": n_known,
        **codebook.kinds,
        "bound": _bound_sets(codebook, given.get("bind", True), rows, blocks, set_limits),
    }
    return Plan(tuple(codebook.n_levels), **among(given, *(one.name for one in dataclasses.fields(Plan))))


def follow_up_rule(follow_ups: Any, blocks: Any, share: Any, bind: Any) -> Any:
    """With given blocks or the paper's model, no guess at skips is acted on unless `follow_ups` is True."""
    takes_table_as_it_is = blocks is not None or (share is False and bind is False)
    return Settled(follow_ups) if takes_table_as_it_is and not isinstance(follow_ups, bool) else follow_ups


def _bound_sets(
    codebook: Codebook, bind: Any, rows: Rows | None, blocks: list[list[int]] | None, limits: Limits
) -> tuple[tuple[int, ...], ...]:
    if isinstance(bind, bool):
        if not bind or rows is None or blocks is not None:
            return ()
        if len(codebook.categorical) < 2:
            return ()
        found = near_repeats(
            rows._replace(codes=halved(rows.codes, codebook.measured)), codebook.n_levels, limits
        )
        by_kind = (part for one in found for part in _kinds(codebook, one).values())
        return tuple(sorted(one for one in by_kind if len(one) > 1 and one[0] in codebook.categorical))
    listed = list(bind) if isinstance(bind, Iterable) and not isinstance(bind, str | Mapping) else [bind]
    if any(len(as_list(one)) < 2 for one in listed):
        raise CmmError(
            f"`bind` must be True, False or lists of several columns, as in [['a', 'a2']]; got {bind!r}."
        )
    sets = _variable_numbers(codebook, listed, "bind")
    for one in sets:
        if blocks is not None and not any(set(one) <= set(block) for block in blocks):
            raise CmmError(
                f"`bind` joins {_named(codebook, one)}, which `blocks` parts. Put them in one block."
            )
        if blocks is None and (broken := limits.broken_by_block(_shape(codebook, one))):
            raise CmmError(
                f"`bind` joins {_named(codebook, one)} in {_n_cells(codebook, one):,} cells, which "
                f"`{broken[0]}` forbids. Raise that limit, or leave a repeat out."
            )
    return tuple(sorted(tuple(sorted(one)) for one in sets if len(one) > 1))


def _variable_numbers(codebook: Codebook, groups: Iterable[Any], option: str) -> list[list[int]]:
    """In the user's order. Constant columns are skipped, as they were set aside."""
    numbers = [
        [codebook.position(name, option) for name in as_list(group) if str(name) not in codebook.constant]
        for group in groups
    ]
    uses = Counter(variable for group in numbers for variable in group)
    if repeated := [codebook.names[variable] for variable, count in uses.items() if count > 1]:
        raise CmmError(f"`{option}` names {listing(repeated)} more than once. Name each column once.")
    for kinds in (_kinds(codebook, group) for group in numbers):
        if len(kinds) > 1:
            first, second, *_ = sorted(kinds, key=lambda kind: kind != "nominal")
            raise CmmError(
                f"`{option}` joins the {first} {_named(codebook, kinds[first])} with the {second} "
                f"{_named(codebook, kinds[second])}. A block holds one kind: part them, or change `{second}`."
            )
        if len(counts := kinds.get("poisson", ())) > 1:
            raise CmmError(
                f"`{option}` joins the counts {_named(codebook, counts)}, and a count is alone in its block. "
                "Part them, or name them in `continuous` or `ordered`."
            )
    return numbers


def _kinds(codebook: Codebook, variables: Sequence[int]) -> dict[Kind, tuple[int, ...]]:
    kinds = {one: codebook.variables[one].kind for one in variables}
    return {kind: tuple(one for one in kinds if kinds[one] == kind) for kind in kinds.values()}


def modes_setting(plan: Plan) -> int | str | None:
    """The option `n_modes`, for the record. A table is in the model itself."""
    if isinstance(plan.n_modes, np.ndarray):
        return "given"
    return {FREE: None, ALL_MODES: "all"}.get(plan.n_modes, plan.n_modes)


def _given_blocks(codebook: Codebook, blocks: Any) -> list[list[int]] | None:
    n_variables = len(codebook.names)
    if blocks is None:
        return None
    if isinstance(blocks, str) and blocks == "independent":
        return [[variable] for variable in range(n_variables)]
    if isinstance(blocks, str | Mapping) or not isinstance(blocks, Iterable):
        raise CmmError(
            "`blocks` must be None, 'independent' or lists of columns, as in [['a', 'b'], ['c']]; "
            f"got {blocks!r}."
        )
    given = _variable_numbers(codebook, blocks, "blocks")
    uses = {variable for block in given for variable in block}
    if absent := [name for variable, name in enumerate(codebook.names) if variable not in uses]:
        raise CmmError(
            f"`blocks` does not name {listing(absent)}. Put each column in a block, alone if need be, "
            "or leave it out with `exclude`."
        )
    for block in given:
        if (cells := _n_cells(codebook, block)) > MAX_BLOCK_CELLS:
            size = f"{cells:,}" if cells < 10**12 else "over a trillion"
            raise CmmError(
                f"The block of {_named(codebook, block)} has {size} cells, and the limit is "
                f"{MAX_BLOCK_CELLS:,}. Split it into smaller blocks."
            )
    return [block for block in given if block]


def _given_modes(
    codebook: Codebook, blocks: list[list[int]] | None, counts: list[int], n_modes: Any
) -> int | Int[np.ndarray, "classes blocks"]:
    """A table's columns follow the user's blocks, and are put in the order of `Structure`."""
    if n_modes is None:
        return FREE
    if isinstance(n_modes, str):
        if n_modes != "all":
            raise CmmError(f"`n_modes` must be None, 'all', a number or a table of numbers; got {n_modes!r}.")
        return ALL_MODES
    table = np.array(n_modes, dtype=object)
    if table.ndim == 0:
        return min(whole_number(table.item(), "n_modes", 1), ALL_MODES)
    if codebook.numeric:
        raise CmmError(
            "`n_modes` has a number for each block, and ordered, continuous and count columns have no "
            "modes. Give one number, which holds for the nominal blocks."
        )
    if blocks is None:
        raise CmmError("`n_modes` has a number for each block, so `blocks` must be given too.")
    if table.shape != (len(blocks),) and (len(counts) > 1 or table.shape != (counts[0], len(blocks))):
        raise CmmError(
            f"`n_modes` has shape {table.shape}. Give one number for each of the {len(blocks)} blocks or, "
            "with a single number of classes, one such row for each class."
        )
    table = np.atleast_2d(table)
    for block, column in zip(blocks, table.T, strict=True):
        most = _n_cells(codebook, block) - 1
        if (largest := max(whole_number(value, "n_modes", 1) for value in column)) > most:
            raise CmmError(
                f"`n_modes` asks for {largest} modes in the block of {_named(codebook, block)}, "
                f"which has room for {most}. Lower it."
            )
    return table.astype(np.int32)[:, np.argsort([min(block) for block in blocks])]


def _shape(codebook: Codebook, block: list[int]) -> list[int]:
    """Only nominal variables add cells."""
    return [1 if variable in codebook.numeric else int(codebook.n_levels[variable]) for variable in block]


def _n_cells(codebook: Codebook, block: list[int]) -> int:
    return math.prod(_shape(codebook, block))


def _named(codebook: Codebook, block: Sequence[int]) -> str:
    return listing(codebook.names[variable] for variable in block)
