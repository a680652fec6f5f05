"""The small notations of the command line. Each function reads the text of one option."""

from __future__ import annotations

import csv
import io
import re
import tomllib
from argparse import ArgumentTypeError
from typing import Any

_MAX_RANGE = 100_000


def items(text: str) -> list[str]:
    """a,b,c. An item that holds a comma goes in double quotes."""
    cells = (cell for line in csv.reader(io.StringIO(text), skipinitialspace=True) for cell in line)
    return [cell.strip() for cell in cells if cell.strip()]


def numbers(text: str) -> list[int]:
    """3, 1-6 or 2,4-6."""
    found: list[int] = []
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if not span or not 0 <= int(span[2] or span[1]) - int(span[1]) < _MAX_RANGE:
            raise ArgumentTypeError(
                f"expected a number, a range or a list, as in 3, 1-6 or 2,4; got {text!r}"
            )
        found += range(int(span[1]), int(span[2] or span[1]) + 1)
    return found


def blocks(text: str) -> str | list[list[str]]:
    """independent, or a,b;c;d."""
    return text if text == "independent" else sets(text)


def sets(text: str) -> list[list[str]]:
    """a,b;c,d."""
    return [items(one) for one in text.split(";") if one.strip()]


def keys(text: str) -> dict[str, Any]:
    """a=1, b={c=2}: the inside of a TOML table."""
    try:
        return tomllib.loads(f"table = {{{text}}}")["table"]
    except ValueError:
        raise ArgumentTypeError(f"expected KEY=VALUE, KEY={{KEY=VALUE}} as in TOML; got {text!r}") from None


def formula(text: str) -> str | list[str]:
    """A formula's right side, or columns as in age,region."""
    is_list = "," in text and not re.search(r"[({`]", text)
    return items(text) if is_list else text


def modes(text: str) -> str | int:
    if text != "all" and not text.isdecimal():
        raise ArgumentTypeError(f"expected 'all' or a number; got {text!r}")
    return text if text == "all" else int(text)


def column_labels(text: str) -> tuple[str, list[str]]:
    """income=8,9."""
    column, equals, labels = text.partition("=")
    if not (column and equals and items(labels)):
        raise ArgumentTypeError(f"expected COLUMN=LABEL,LABEL; got {text!r}")
    return column, items(labels)


def gate(text: str) -> dict[str, Any]:
    """has_pet=no:cat,dog. A name or a label that holds = or : goes in double quotes."""
    parts = re.fullmatch(r'((?:"[^"]*"|[^"=])+)=((?:"[^"]*"|[^":])+):(.+)', text, re.DOTALL)
    if not (parts and all(map(items, parts.groups())) and len(items(parts[1])) == 1):
        raise ArgumentTypeError(f"expected GATE=LABEL,LABEL:COLUMN,COLUMN; got {text!r}")
    return {"gate": items(parts[1])[0], "closed": items(parts[2]), "columns": items(parts[3])}


def class_names(text: str) -> list[str] | dict[str, str]:
    """Keen,Mixed,Wary, or in a new order 2=Wary,0=Keen,1=Mixed."""
    names = items(text)
    pairs = [re.fullmatch(r"(\d{1,9})\s*=\s*(.*)", name, re.DOTALL) for name in names]
    if not any(pairs):
        return names
    by_class = {pair[1]: pair[2] for pair in pairs if pair}
    if len(by_class) < len(names):
        raise ArgumentTypeError(
            f"expected NAME,NAME or CLASS=NAME,CLASS=NAME with each class once; got {text!r}"
        )
    return by_class


def level_order(text: str) -> tuple[str, list[str]]:
    """size=small,large; *=low,high for any column; or sorted."""
    return (text, []) if text == "sorted" else column_labels(text)


def choice_columns(text: str) -> list[tuple[str, str | None]]:
    """a,b, or one column with its separator, as in a=/."""
    given = re.fullmatch(r"(.+)=(\W{1,3})", text, re.DOTALL)
    return [(given[1], given[2])] if given else [(column, None) for column in items(text)]


def bins(text: str) -> tuple[str, dict[str, Any]]:
    """age=q4, age=30,60 or Tem=<37,<=38:cold,normal,fever."""
    column, _, rest = text.partition("=")
    cuts, _, labels = rest.partition(":")
    if not (column and items(cuts)):
        raise ArgumentTypeError(f"expected COLUMN=q4 or COLUMN=CUT,CUT[:LABEL,LABEL,LABEL]; got {text!r}")
    quantiles = re.fullmatch(r"q(\d{1,9})", cuts.strip())
    request: dict[str, Any] = {"quantiles": int(quantiles[1])} if quantiles else {"cuts": items(cuts)}
    return column, {**request, "labels": items(labels)} if labels else request
