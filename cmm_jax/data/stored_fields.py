"""Checks on the plain data in which a codebook is stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from cmm_jax.data.labels import Label, as_label, listing
from cmm_jax.errors import CmmError


def if_set(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def are_labels(values: Sequence[Any]) -> bool:
    return all(isinstance(value, Label) and as_label(value) == value for value in values)


def checked_fields(data: Any, what: str, kinds: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """The fields of these `kinds`, of which those with `defaults` may be absent."""
    fits = isinstance(data, dict) and set(defaults | data) == set(kinds)
    check(fits, f"{what} must have the fields {listing(kinds)}")
    data = defaults | data
    for field, kind in kinds.items():
        check(isinstance(data[field], kind), f"the field {field!r} of {what} has the wrong type")
    return data


def check(holds: object, fault: str) -> None:
    if not holds:
        raise CmmError(f"The model's description of its columns is damaged: {fault}.")
