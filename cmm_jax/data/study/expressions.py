"""The arithmetic in a formula, such as `log(income + 1)`. It is read as data, and never run as Python."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cmm_jax.data.labels import Label, as_labels
from cmm_jax.data.study.bases import expand, learn_basis
from cmm_jax.errors import CmmError

Learned = dict[str, list[float]]  # by call, what `scale` or a spline took from the fitted rows

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")}
_FUNCTIONS["I"] = np.positive
_SCALINGS = ("center", "scale", "standardize")
_BASES = {"poly": "degree", "bs": "df", "cr": "df"}
_LONGEST, _MOST_PARTS = 500, 20
_ALLOWED = (
    "A term may hold columns, numbers, + - * / **, a comparison with a number, I, log, log2, log10, log1p, "
    "exp, sqrt, abs, center and scale, or be C(column), poly(x, degree), bs(x, df) or cr(x, df). "
    "Put a name that holds spaces or signs, or is a word of Python, in backticks. "
    "For anything else, add a column to the table."
)
_QUOTED = re.compile(r"""`([^`]*)`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


def with_names(text: str, written: Callable[[str], str]) -> str:
    """The text with each name in backticks `written` anew. A backtick within quotes is text."""
    return _QUOTED.sub(lambda found: found[0] if found[1] is None else written(found[1]), text)


class Categories(NamedTuple):
    """What `C(column, ...)` asks for."""

    column: str
    reference: Label | None = None
    order: tuple[Label, ...] = ()


class Expression:
    """One factor of a formula. Anything outside the small language above is refused here."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.columns: list[str] = []
        self.n_parts = 1
        try:
            if len(text) > _LONGEST:
                raise ValueError
            named = with_names(text, lambda name: f"Q({name!r})")
            self._root = ast.parse(named.strip(), mode="eval").body
            self.categories = _categories(self._root)
            self.is_column = _column(self._root) is not None
            self._basis = _called(self._root) if _called(self._root) in _BASES else None
            if self.categories:
                self.columns.append(self.categories.column)
            else:
                self._check(self._basis_argument() if self._basis else self._root)
            if not self.columns:
                raise ValueError
        except (SyntaxError, ValueError, TypeError, RecursionError, OverflowError):
            raise CmmError(f"The term {text[:_LONGEST]!r} cannot be used. {_ALLOWED}") from None

    def evaluate(
        self,
        numbers: Callable[[str], Float[np.ndarray, " rows"]],
        learned: Learned,
        weights: Float[np.ndarray, " rows"] | None = None,
    ) -> Float[np.ndarray, "rows parts"]:
        """With `weights` these are the fitted rows, and `learned` is filled from them."""

        def value(node: Any) -> Any:
            if (name := _column(node)) is not None:
                return numbers(name)
            if isinstance(node, ast.Constant):
                return np.float64(ast.literal_eval(node))
            function, arguments = _operation(node)
            values = list(map(value, arguments))
            if function is not None:
                return np.asarray(function(*values), float)
            if weights is not None:
                mean = np.average(values[0] + 0 * weights, weights=weights)
                spread = np.sqrt(np.sum(weights * (values[0] - mean) ** 2) / max(weights.sum() - 1, 1))
                learned[ast.unparse(node)] = [float(mean), float(spread) or 1.0]
            mean, spread = learned[ast.unparse(node)]
            return (values[0] - mean) / (1.0 if _called(node) == "center" else spread)

        with np.errstate(all="ignore"):  # the caller names the row that is not finite
            if self._basis is None:
                return value(self._root)[:, None]
            inner = value(self._basis_argument())
            finite = np.isfinite(inner)
            if weights is not None and finite.all():
                if len(np.unique(inner)) <= self.n_parts:
                    raise CmmError(f"The term {self.text!r} has more parts than its values allow. Lower it.")
                learned[self.text] = learn_basis(self._basis, self.n_parts, inner, weights)
                if not (np.abs(learned[self.text]) < 1e300).all():
                    raise CmmError(f"The term {self.text!r} is too large. Lower its degree, or use scale().")
            if not len(inner) or (weights is not None and not finite.all()):
                return np.tile(inner[:, None], self.n_parts)
            parts = expand(self._basis, self.n_parts, learned[self.text], np.where(finite, inner, 0.0))
            return np.where(finite[:, None], parts, np.nan)

    def is_sound(self, learned: Learned) -> bool:
        """Whether `learned` holds deviations above 0, and a basis that is defined at its first entry."""
        if any(own[1] <= 0 for call, own in learned.items() if not (self._basis and call == self.text)):
            return False
        if self._basis is None:
            return True
        with np.errstate(all="ignore"):
            parts = expand(self._basis, self.n_parts, learned[self.text], np.array(learned[self.text][:1]))
        return parts.shape == (1, self.n_parts) and bool(np.isfinite(parts).all())

    def _check(self, node: Any) -> None:
        if (name := _column(node)) is not None:
            self.columns.append(name)
        elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            float(node.value)
        else:
            for argument in _operation(node)[1]:
                self._check(argument)

    def _basis_argument(self) -> ast.expr:
        assert isinstance(self._root, ast.Call) and self._basis
        named = [one.value for one in self._root.keywords if one.arg == _BASES[self._basis]]
        inner, size = [*self._root.args, *named]
        self.n_parts = ast.literal_eval(size)
        least = {"poly": 1, "bs": 3, "cr": 2}[self._basis]
        if len(named) < len(self._root.keywords) or self.n_parts not in range(least, _MOST_PARTS + 1):
            raise ValueError
        self.n_parts = int(self.n_parts)
        return inner


def _called(node: ast.expr) -> str | None:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func)) if isinstance(node, ast.Call) else None


def _column(node: Any) -> str | None:
    """R's names, such as `age.group`, read as attributes."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        return None if (owner := _column(node.value)) is None else f"{owner}.{node.attr}"
    if _called(node) == "Q" and len(node.args) == 1 and not node.keywords:
        return str(ast.literal_eval(node.args[0]))
    return None


def _operation(node: Any) -> tuple[Callable[..., Any] | None, list[ast.expr]]:
    """The function, which is None for a scaling, and its arguments."""
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
        return _OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
    if _called(node) in (*_FUNCTIONS, *_SCALINGS) and len(node.args) == 1 and not node.keywords:
        return _FUNCTIONS.get(_called(node) or ""), node.args
    raise ValueError


def _categories(node: Any) -> Categories | None:
    if _called(node) not in ("C", "factor", "as.factor"):
        return None
    if not node.args or (column := _column(node.args[0])) is None:
        raise ValueError
    found = Categories(column)
    options: list[tuple[str | None, Any]] = [(None, one) for one in node.args[1:]]
    for name, given in options + [(one.arg, one.value) for one in node.keywords]:
        if name == "levels":
            found = found._replace(order=as_labels(ast.literal_eval(given)))
        elif _called(given) in ("Treatment", "contr.treatment"):
            (base,) = given.args + [one.value for one in given.keywords]
            (reference,) = as_labels(ast.literal_eval(base))
            found = found._replace(reference=reference)
        else:
            raise ValueError
    return found
