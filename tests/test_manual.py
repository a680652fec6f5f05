"""The code of the README and the tutorial runs, prints what they show, and bears out what they say.

Run this file as a script to refresh their printed output and their pictures.
"""

import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import cmm_jax as cmm

README, TUTORIAL = (Path(__file__).parents[1] / name for name in ("README.md", "docs/tutorial.md"))
STEP = re.compile(
    r"(?P<step>```python\n(?P<code>.*?)```\n)(\n```text\n(?P<shown>.*?)```\n)?"
    r"(?P<rest>\n!\[.*?\]\((?P<picture>.*?)\))?",
    re.S,
)


def run(code, names):
    """What a reader sees: the printed text, with the package's warnings."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", cmm.CmmWarning)
        warnings.showwarning = lambda message, *_: print(textwrap.fill(f"CmmWarning: {message}", 100))
        exec(code, names)
    return printed.getvalue()


def wording(text):
    """The last digits of a figure differ between versions of JAX, and with them the order of near ties."""
    return sorted(re.findall(r"[^\W\d]+", text))


def follow(page):
    names = {}
    for step in STEP.finditer(page.read_text(encoding="utf-8")):
        printed = run(step["code"], names)
        assert wording(printed) == wording(step["shown"] or "")
    pyplot.close("all")
    return names


def test_the_commuters_are_those_that_the_manual_describes():
    survey = cmm.load_commuters()
    assert survey["true_group"].value_counts().to_dict() == {"drivers": 470, "riders": 327, "cyclists": 203}
    assert cmm.inspect(survey, columns=list(survey)[1:10], missing="Don't know").ordered_options["ordered"]


@pytest.mark.slow
@pytest.mark.extended
def test_the_readme_and_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert follow(README)["fit"].warnings == ()
    names = follow(TUTORIAL)
    fit, survey = names["fit"], names["survey"]
    assert [{name.split("_")[0] for name in block} for block in fit.blocks] == [{"car"}, {"bus"}, {"bike"}]
    assert np.mean(fit.predict().str.lower() == survey["true_group"]) > 0.9
    assert names["plain"].n_classes > fit.n_classes == names["mixed"].n_classes == 3
    assert not cmm.predictive_check(names["draws"], by="pair")["flagged"].any()
    assert {"tables.docx", "report.html", "posterior.html"} <= {path.name for path in tmp_path.iterdir()}


def refresh(page):
    names = {}

    def again(step):
        printed = "".join(f"{line.rstrip()}\n" for line in run(step["code"], names).splitlines())
        if step["picture"]:
            pyplot.savefig(page.parent / step["picture"], dpi=110)
        return step["step"] + f"\n```text\n{printed}```\n" * bool(printed) + (step["rest"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(STEP.sub(again, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    refresh(README)
    refresh(TUTORIAL)
