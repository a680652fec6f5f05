"""The best partition that can be put together from promising blocks, as an integer program.

Where blocks are full, no move of one or two variables leads from one good partition to the next.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from cmm_jax.inference.search.climbing.ascent import Model, score_blocks
from cmm_jax.inference.search.climbing.catalogue import Blocks
from cmm_jax.inference.search.climbing.terrain import Terrain

_FEW_VARIABLES = 8  # with no more than these, single moves reach every partition
_MOST_BLOCKS = 4000
_SHORTLIST = 8  # blocks for each variable that go on from the linear program to the integer one
_MOST_NODES = 50


def reassemble(terrain: Terrain, model: Model, effort: float, also: Blocks = ()) -> Model:
    """The best such partition under `model`'s classes. Blocks are scored for `effort`, `also` first."""
    if terrain.blocks_held or len(terrain.digits) <= _FEW_VARIABLES:
        return replace(model)
    from scipy.optimize import LinearConstraint, linprog, milp  # slow to import, and rarely needed

    catalogue = terrain.catalogue
    n_variables, n_own = len(catalogue.n_levels), len(model.blocks)
    others = np.array(
        list(dict.fromkeys([*also, *terrain.book.promising_blocks()[:_MOST_BLOCKS].tolist()])), int
    )
    pool = np.append(model.blocks, others[~np.isin(others, model.blocks)])
    scores, limit = np.empty(0), terrain.work + effort
    while len(scores) < len(pool) and (terrain.work < limit or len(scores) < n_own):
        batch = pool[len(scores) :][:256]
        scores = np.append(scores, score_blocks(terrain, [model], np.zeros_like(batch), batch))
    variables, levels = catalogue.describe(pool[: len(scores)])
    block, place = np.nonzero(levels > 1)
    holds = sparse.csc_array(
        (np.ones(len(block)), (variables[block, place], block)), (n_variables, len(scores))
    )

    relaxed = linprog(-scores, A_eq=holds, b_eq=np.ones(n_variables), options={"presolve": False})
    if not relaxed.success:
        return replace(model)
    regret = -scores - holds.T @ relaxed.eqlin.marginals
    # A block whose regret alone exceeds that of the present partition cannot be part of a better one.
    shortlist = np.argsort(regret, kind="stable")[: _SHORTLIST * n_variables]
    shortlist = np.union1d(shortlist[regret[shortlist] <= regret[:n_own].sum()], np.arange(n_own))
    rules = [
        LinearConstraint(holds[:, shortlist], 1, 1),
        LinearConstraint(np.ones(len(shortlist)), catalogue.min_blocks),
    ]
    options = {"node_limit": _MOST_NODES, "presolve": False}
    found = milp(regret[shortlist], integrality=1, bounds=(0, 1), constraints=rules, options=options)
    terrain.work += 2e7 + 5000 * len(scores)
    if found.x is None:
        return replace(model)
    blocks = tuple(sorted(pool[shortlist[found.x > 0.5]].tolist()))
    return replace(model, blocks=blocks, score=-np.inf, tried=model.tried.intersection(blocks))
