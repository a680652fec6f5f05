"""Header rows and metadata, as Qualtrics and SurveyMonkey write them, in files and in DataFrames."""

import io
import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from exports import METADATA, qualtrics, survey_monkey

import cmm_jax as cmm
from cmm_jax.cli import main
from cmm_jax.data.encode import encode_table

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


def through_excel(text):
    stream = io.BytesIO()
    pd.read_csv(text, header=None).to_excel(stream, header=False, index=False)
    return cmm.read_table(io.BytesIO(stream.getvalue()))


READERS = pytest.mark.parametrize("read", [cmm.read_table, pd.read_csv, through_excel])


@READERS
@pytest.mark.parametrize(("n_rows", "import_ids"), [(12, True), (60, True), (60, False)])
def test_qualtrics_rows_are_no_respondents(read, n_rows, import_ids):
    table = read(io.StringIO(qualtrics(n_rows, import_ids)))
    encoded = encode_table(table, exclude=METADATA)
    assert len(encoded.codes) == n_rows
    assert encoded.codebook.variables[0].levels == (1, 2, 3)
    assert encoded.codebook.variables[0].question == "Think of <b>last week</b>.\nRate q1"
    assert encoded.codebook.encode(table)[0].tolist() == encoded.codes.tolist()


def test_dropping_header_rows_is_always_told():
    with pytest.warns(cmm.CmmWarning, match="2 row.*Qualtrics"):
        assert len(cmm.read_table(io.StringIO(qualtrics()), header=1)) == 60
    frame = pd.read_csv(io.StringIO(qualtrics()))
    encoded = encode_table(frame, exclude=METADATA)
    assert "Qualtrics header" in encoded.notices[0]
    with pytest.warns(cmm.CmmWarning, match="Qualtrics"):
        assert encoded.codebook.encode(frame)[1].equals(frame.index[2:])
    assert len(frame) == 62


@READERS
@pytest.mark.parametrize("n_boxes", [2, 12])
def test_survey_monkey_names_join_question_and_part(read, n_boxes):
    table = read(io.StringIO(survey_monkey(n_boxes)))
    encoded = encode_table(table, **cmm.inspect(table).options)
    assert encoded.codebook.names == ("Happy?", *(f"Travel - way {box}" for box in range(n_boxes)))
    assert encoded.codes[:4, :3].tolist() == [[0, 1, 0], [1, 0, 1]] * 2
    assert len(encoded.codes) == 30


def test_one_message_names_every_column_to_leave_out():
    table = cmm.read_table(io.StringIO(qualtrics())).assign(empty=None, own=1)
    with pytest.raises(cmm.CmmError, match="'StartDate' holds dates") as caught:
        encode_table(table, exclude="own")
    left_out = ["own", "StartDate", "ResponseId", "empty", "Status", "Finished"]
    assert f"exclude={left_out} (--exclude {','.join(left_out[1:])})" in str(caught.value)
    assert "'Finished'" in encode_table(table, exclude=left_out[:4]).notices[0]
    assert encode_table(table, exclude=left_out).notices == ()


def test_ordinary_names_are_no_metadata():
    assert encode_table({"status": [0, 1], "finished": [0, 1]}).notices == ()


def test_advice_on_unmarked_header_rows_ends_in_one_step():
    text = "a,b,c\nAge?,Sex?,Job?\nyears,code,title\n" + "y,n,y\nn,y,y\n" * 12
    for skip in (None, 2):
        with pytest.raises(cmm.CmmError, match=r"skip=\[2, 3\] \(--skip 2,3\)"):
            cmm.read_table(io.StringIO(text), skip=skip)
    assert "second header" in cmm.inspect(pd.read_csv(io.StringIO(text))).doubts[0]


def test_inspect_needs_no_jax_and_its_flags_settle_every_doubt(tmp_path, capsys):
    path, rows = tmp_path / "t.csv", range(40)
    columns = {
        "who, exactly\n(it's $5)": [f"person {row}" for row in rows],
        "q": [1, 2, 3, -99] * 10,
        "box": ["x", None, "-99", "x"] * 10,
        "m": ["a;b", "b;c", "a", None] * 10,
    }
    pd.DataFrame(columns).to_csv(path, index=False)
    script = "import sys; from cmm_jax.cli import main; main(sys.argv[1:]); assert 'jax' not in sys.modules"
    shown = subprocess.run([sys.executable, "-c", script, "inspect", path], capture_output=True, check=True)
    flags = [*shlex.split(shown.stdout.decode().partition("Command: ")[2]), "--blank-as-no", "m,box"]
    assert main(["inspect", str(path), *flags, "--levels", "q=3,2,1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["doubts"], found["can_fit"]) == ([], True)
    assert [(one["read_as"], one["levels"], one["n_missing"]) for one in found["columns"][:4]] == [
        ("left out", [], None),
        ("levels", [3, 2, 1], 10),
        ("tick box", ["no", "x"], 10),
        ("multiple choice", ["no", "yes"], 0),
    ]


def test_the_public_data_sets_raise_no_doubt_of_a_survey(data_dir):
    known = ("looks continuous", "bin it with", "'?'", "only one level", "only in case")
    for path in data_dir.glob("*.csv"):
        doubts = cmm.inspect(cmm.read_table(path)).doubts
        assert [doubt for doubt in doubts if not any(words in doubt for words in known)] == [], path.name
