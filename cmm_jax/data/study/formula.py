"""A formula's right side as factors and terms. Formulaic reads its algebra, and evaluates none of it."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from cmm_jax.data.frames import column_name, is_column_name, match_column
from cmm_jax.data.labels import as_list
from cmm_jax.data.study.expressions import with_names
from cmm_jax.errors import CmmError

# A product of factors, by number. True says that the factor's first level is left out.
Product = tuple[tuple[int, bool], ...]

_EXAMPLE = "as in 'age + C(region)'"


def read_formula(
    given: Any, names: Sequence[str], option: str
) -> tuple[str, dict[str, str], list[list[int]]]:
    """The formula as text, each factor's expression by its label, and the factors of each term."""
    if isinstance(given, str) and match_column(names, given) is None:
        terms = _parse(given, option)
    else:
        listed = as_list(given)
        if isinstance(given, pd.DataFrame | pd.Series) or not all(map(is_column_name, listed)):
            raise CmmError(
                f"`{option}` must be a formula's right side, {_EXAMPLE}, or a list of the table's columns; "
                f"got {type(given).__name__}."
            )
        terms = [[(name, _quoted(name))] for name in dict.fromkeys(map(column_name, listed))]
        given = " + ".join(name if name.isidentifier() else f"`{name}`" for ((name, _),) in terms)
    if not terms:
        raise CmmError(f"`{option}` names no column. Give one or more, {_EXAMPLE}.")
    factors = dict(factor for term in terms for factor in term)
    return given.strip(), factors, [[list(factors).index(label) for label, _ in term] for term in terms]


def _quoted(name: str) -> str:
    return f"Q({name!r})".replace("`", r"\x60")


def _parse(text: str, option: str) -> list[list[tuple[str, str]]]:
    from formulaic import Formula, SimpleFormula  # slow to import
    from formulaic.errors import FormulaicError

    # Formulaic's own stand-ins for names in backticks clash with Python's words and with each other.
    stem, names = "_name" + "_" * (1 + text.count("_")), list[str]()

    def stand_in(name: str) -> str:
        if name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name):
            return f" {name} "
        names.append(name)
        return f" {stem}{names.index(name)} "

    def restored(part: str, quote: str) -> str:
        return re.sub(rf"{stem}(\d+)", lambda found: quote + names[int(found[1])] + quote, part)

    def label_and_expression(factor: Any) -> tuple[str, str]:
        is_name = factor.eval_method.name == "LOOKUP"
        label = restored(factor.expr, "" if is_name else "`")
        return label, _quoted(label) if is_name else label

    plain = with_names(text, stand_in)
    try:
        formula = Formula(plain)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = restored(str(error).partition("\n")[0], "`")
        raise CmmError(
            f"`{option}` is not a formula: {text!r}. {reason} Write it {_EXAMPLE}, with a name that holds "
            "spaces or signs in backticks."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise CmmError(f"`{option}` takes one right side only, {_EXAMPLE}; got {text!r}.")
    outside, count = plain, 1
    while count:
        outside, count = re.subn(r"[({][^(){}]*[)}]", "#", outside)
    if re.search(r"\w\s*(\^|\*\*)", outside):
        raise CmmError(f"In the formula {text!r}, a power crosses terms. For a square, write I(age**2).")
    terms = [list(map(label_and_expression, term.factors)) for term in formula]
    if [("1", "1")] not in terms:
        raise CmmError(f"The formula {text!r} drops the intercept, which the class sizes need. Keep it.")
    return [term for term in terms if term != [("1", "1")]]


def full_rank_products(terms: Sequence[Sequence[int]], categorical: Sequence[bool]) -> list[list[Product]]:
    """For each term, the products that add to the earlier ones and the intercept without repeating them."""
    if all(len(term) == 1 for term in terms):
        return [[((factor, categorical[factor]),)] for (factor,) in terms]
    from formulaic import Formula

    stand_ins = {f"f{n}": pd.Categorical([0, 1]) if one else [0.0, 1.0] for n, one in enumerate(categorical)}
    formula = Formula(" + ".join(":".join(f"f{factor}" for factor in term) for term in terms))
    structure = formula.get_model_matrix(pd.DataFrame(stand_ins)).model_spec.structure
    return [
        [
            tuple((int(one.factor.expr[1:]), bool(one.reduced)) for one in product.factors)
            for product in term.scoped_terms
        ]
        for term in structure[1:]
    ]
