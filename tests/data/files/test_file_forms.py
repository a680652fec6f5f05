"""Real data in every form gives what the clean file gives; damaged files give the package's own error."""

import contextlib
import csv
import io
import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_forms import FORMS, save_as

import cmm_jax as cmm
from cmm_jax.data.encode import encode_table
from cmm_jax.data.example.votes import load_votes
from cmm_jax.data.files.reader import read_table
from cmm_jax.errors import CmmError

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.errors.CmmWarning")


@pytest.fixture(params=["votes", "seabirds"])
def clean(request):
    if request.param == "votes":
        return load_votes()
    return pd.read_csv(request.getfixturevalue("data_dir") / "seabirds.csv")


def level_text(encoded):
    return {variable.name: list(map(str, variable.levels)) for variable in encoded.codebook.variables}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_gives_the_clean_codes_and_labels(clean, form, tmp_path):
    expected = encode_table(clean)
    encoded = encode_table(read_table(save_as(form, clean, tmp_path / "no_extension")))
    assert level_text(encoded) == level_text(expected)
    assert np.array_equal(encoded.codes, expected.codes)


LABELS = st.text("abÉé日,;|\t\"' \n=$<", min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(derandomize=True, deadline=None, max_examples=200, report_multiple_bugs=False)
@given(
    rows=st.integers(2, 5).flatmap(
        lambda width: st.lists(st.lists(LABELS, min_size=width, max_size=width), min_size=1, max_size=6)
    ),
    sep=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    title=st.sampled_from(["", "Survey\n", "Survey\n\n"]),
)
def test_awkward_labels_are_read_exactly(rows, sep, quoting, line_end, encoding, title):
    names = [f"q{number}" for number in range(len(rows[0]))]
    stream = io.StringIO(newline="")
    csv.writer(stream, delimiter=sep, quoting=quoting, lineterminator=line_end).writerows([names, *rows])
    data = (title + stream.getvalue()).encode(encoding)
    try:
        table = read_table(io.BytesIO(data))
    except CmmError as error:
        assert "--sep" in str(error)
        table = read_table(io.BytesIO(data), sep=sep)
    assert table.columns.tolist() == names
    assert table.to_numpy().tolist() == rows


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_damaged_files_raise_only_the_packages_error(form, tmp_path):
    whole = save_as(form, load_votes().iloc[:25, :4], tmp_path / "table").read_bytes()
    chance = random.Random(form)
    n_refused = 0
    # Each SPSS or Stata file costs the start of a process.
    for _ in range(4 if form.endswith(("spss", "stata")) else 15):
        data = bytearray(whole[: chance.randrange(len(whole))] if chance.random() < 0.4 else whole)
        for place in chance.sample(range(len(data)), min(len(data), chance.randrange(4))):
            data[place] = chance.choice([*b'\0\n",;\xff', chance.randrange(256)])
        n_refused += 1
        with contextlib.suppress(CmmError):
            encode_table(read_table(io.BytesIO(data)))
            n_refused -= 1
    assert n_refused > 0


@pytest.mark.parametrize("form", ["utf-16", "R row names", "excel", "spss", "rda"])
def test_forms_give_the_clean_fit(clean, form, tmp_path):
    def fitted(table):
        known = table.columns.intersection(["party", "subspecies"])
        return cmm.fit(table, 2, exclude=known, blocks="independent", n_modes="all", starts=4)

    expected, fit = fitted(clean), fitted(read_table(save_as(form, clean, tmp_path / "table")))
    assert (fit.loglik, fit.bic) == (expected.loglik, expected.bic)
    assert np.array_equal(fit.predict_proba(clean), expected.predict_proba(clean))
