"""docs/api.md has every public name, with its present arguments and defaults."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import cmm_jax as cmm

REFERENCE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")


def listed(heading):
    """The code in the first column of a section's tables."""
    section = REFERENCE.split(f"\n## `{heading}`\n")[1].split("\n##")[0]
    return {
        code for cell in re.findall(r"^\| (.*?) \|", section, re.M) for code in re.findall("`(.*?)`", cell)
    }


def call(name, function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return name + str(inspect.Signature(parameters)).replace("'", '"')


def own_members(kind):
    """Public members, apart from those that another library's base class or machinery supplies."""
    foreign = [base for base in kind.__mro__ if not base.__module__.startswith("cmm_jax")]
    for name, member in inspect.getmembers(kind):
        if name.startswith("_") or re.fullmatch(r"set_\w+_request", name):
            continue
        if not any(hasattr(base, name) for base in foreign):
            yield call(name, member) if callable(member) else name


@pytest.mark.parametrize("path", ["cmm_jax", "cmm_jax.plots", "cmm_jax.numpyro", "cmm_jax.sklearn"])
def test_the_reference_lists_a_modules_public_names_and_no_others(path):
    module, expected = importlib.import_module(path), set()
    for name in module.__all__:
        thing = getattr(module, name)
        if thing is cmm.Fit or (inspect.isclass(thing) and issubclass(thing, Exception)):
            expected.add(name)
            continue
        expected.add(call(name, thing.__init__ if inspect.isclass(thing) else thing))
        if inspect.isclass(thing):
            expected |= {f"{name}.{member}" for member in own_members(thing)}
    assert listed(path) == expected


def test_the_reference_lists_the_members_of_fit_and_no_others():
    assert listed("cmm_jax.Fit") == set(own_members(cmm.Fit))


@pytest.mark.parametrize("function", [cmm.fit, cmm.sample])
def test_the_reference_explains_every_option(function):
    explained = REFERENCE.split("### Options of")[1].split("\n## ")[0]
    options = set(inspect.signature(function).parameters) - {"table", "table_options"}
    assert {option for option in options if f"`{option}`" not in explained} == set()
