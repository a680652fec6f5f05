"""From the user's names in `Priors` to the places of classes, variables and levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from cmm_jax.api.priors.stated import Priors, changed
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import level_key, listing
from cmm_jax.data.study.known import KnownClasses
from cmm_jax.data.variable import Variable
from cmm_jax.errors import CmmError
from cmm_jax.inference.plan import Plan
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.results.classes import Classes, names_fault


def named_classes(priors: Priors, settled: Sequence[str] = ()) -> list[str]:
    """The `settled` names, and then the priors' new ones as they come. A whole number is a place."""
    keys = [*(priors.proportions if isinstance(priors.proportions, Mapping) else ())]
    keys += [name for by_class in (priors.levels or {}).values() for name in by_class]
    names = list(dict.fromkeys([*settled, *(key for key in keys if not key.isdecimal())]))
    if fault := names_fault(names):
        raise CmmError(f"The class names in `priors` must {fault}.")
    return names


def classes_of(priors: Priors, n_classes: int, settled: Sequence[str] = ()) -> Classes:
    if len(names := named_classes(priors, settled)) > n_classes:
        raise CmmError(
            f"With those in `priors`, {len(names)} classes are named, {listing(names, 12)}, which is more "
            f"than the {n_classes} asked for. Check their spelling, or ask for more classes."
        )
    return Classes(n_classes, KnownClasses("", tuple(names)).names(n_classes))


def place(
    priors: Priors, codebook: Codebook, plan: Plan, classes: Classes, has_covariates: bool
) -> Hyperparameters:
    """With covariates the classes' sizes follow the coefficients, so `proportions` can only name them."""
    numbers = Hyperparameters(**changed(priors))
    proportions = np.full(classes.count, Hyperparameters().proportions)
    if isinstance(priors.proportions, Mapping):
        for name, value in priors.proportions.items():
            proportions[classes.number(name, "priors")] = value
    elif np.shape(priors.proportions) in ((), proportions.shape):
        proportions[:] = priors.proportions
    else:
        raise CmmError(
            f"`proportions` in `priors` has {len(priors.proportions)} numbers, for {classes.count} classes. "
            "Give one for each class, or one for all."
        )
    levels = {}
    for name, by_class in (priors.levels or {}).items():
        variable = codebook.variables[number := codebook.position(name, "priors")]
        _require_alone(codebook, plan, number)
        levels[number] = np.full((classes.count, len(variable.levels)), priors.masses)
        for class_, by_level in by_class.items():
            levels[number][classes.number(class_, "priors")] = _in_order(variable, class_, by_level)
    return numbers._replace(
        levels=levels, proportions=Priors().proportions if has_covariates else proportions
    )


def notices(priors: Priors, plan: Plan, has_covariates: bool) -> list[str]:
    blocks_move = (
        plan.blocks is None and not plan.is_mixed and len(plan.units.blocks) > plan.limits.min_blocks
    )
    idle = {
        "proportions": has_covariates and "with covariates the classes' sizes follow `coefficients`",
        "masses": not plan.nominal and "no column is nominal",
        "coefficients": not has_covariates and "there are no covariates",
        "shared": not (plan.share and not plan.is_mixed) and "sharing is not sampled",
        "blocks": not blocks_move and "the blocks are not sampled",
        **dict.fromkeys(("terms", "loadings"), not plan.ordered and "no column is ordered"),
        "means": not plan.measured and "no column is continuous or a count",
        **dict.fromkeys(("deviations", "slopes"), not plan.continuous and "no column is continuous"),
    }
    found = [
        f"`{name}` in `priors` has no effect, as {idle[name]}." for name in changed(priors) if idle.get(name)
    ]
    alone = (
        f"A variable with `levels` in `priors` stays alone in its block, so {listing(priors.levels or ())} "
        "cannot depend on others within a class. Give `blocks` to do without this notice."
    )
    return found + [alone] * bool(priors.levels and blocks_move)


def _require_alone(codebook: Codebook, plan: Plan, variable: int) -> None:
    name = codebook.names[variable]
    if (kind := codebook.variables[variable].kind) != "nominal":
        raise CmmError(
            f"`levels` in `priors` serves nominal columns, and {name!r} is {kind}. Change one of them."
        )
    structure = plan.blocks or plan.units
    if others := [
        codebook.names[one] for one in structure.blocks[structure.labels[variable]] if one != variable
    ]:
        remedy = "Part them in `blocks`, or in the fit." if plan.blocks else "Part them by `bind=False`."
        raise CmmError(
            f"{name!r} has `levels` in `priors`, so it must stay alone in its block, but it is joined with "
            f"{listing(others)}. {remedy}"
        )


def _in_order(variable: Variable, class_: str, by_level: Mapping[str, float]) -> Float[np.ndarray, " levels"]:
    given = {level_key(level): value for level, value in by_level.items()}
    keys = [level_key(str(level)) for level in variable.levels]
    if given.keys() != set(keys) or len(given) < len(by_level):
        raise CmmError(
            f"`levels` in `priors` gives {variable.name!r} in class {class_!r} the levels "
            f"{listing(by_level, 12)}, and the column has {listing(variable.levels, 12)}. Give each of those "
            "one number. A level that no row has must be a declared category, with `keep_unused=True`."
        )
    return np.array([given[key] for key in keys])
