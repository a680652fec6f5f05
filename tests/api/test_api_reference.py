"""docs/api.md lists the public names, and their docstrings, which make the reference, leave nothing out."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import cmm_jax as cmm

REFERENCE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", ["cmm_jax", "cmm_jax.plots", "cmm_jax.numpyro", "cmm_jax.sklearn"])
def test_the_reference_lists_a_modules_public_names_and_no_others(path):
    module = importlib.import_module(path)
    cells = re.findall(rf"^\| `{re.escape(path)}`.*?\|(.*)", REFERENCE, re.M)
    assert sorted(re.findall("`(.*?)`", " ".join(cells))) == sorted(module.__all__)
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_every_member_of_a_fit_has_a_docstring():
    assert [name for name, one in inspect.getmembers(cmm.Fit) if name[0] != "_" and not one.__doc__] == []


@pytest.mark.parametrize("name", ["fit", "sample", "marginal_likelihood", "read_table", "Priors"])
def test_a_docstring_explains_every_option(name):
    function = getattr(cmm, name)
    explained = " ".join(re.findall(r"^    ([*\w, ]+):", inspect.getdoc(function), re.M))
    assert set(re.findall(r"\w+", explained)) >= set(inspect.signature(function).parameters)
