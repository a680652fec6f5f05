import csv
import io

import pandas as pd
import pytest

from cmm_jax.data.files.csv_writer import write_csv
from cmm_jax.errors import CmmError
from cmm_jax.runtime.atomic import atomic_path, check_output, write_text


def test_checking_a_path_creates_nothing(tmp_path):
    check_output(tmp_path / "new" / "deep" / "model.json")
    assert not list(tmp_path.iterdir())


def test_a_result_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "new" / "model.json"
    write_text(path, "first")
    path.chmod(0o600)
    with pytest.raises(CmmError, match=r"exists.*overwrite"):
        write_text(path, "second")
    assert path.read_text() == "first"
    write_text(path, "é", overwrite=True)
    assert path.read_bytes() == "é".encode()
    assert path.stat().st_mode & 0o777 == 0o600


def test_bad_paths(tmp_path):
    (tmp_path / "file").touch()
    for path, words in [(tmp_path, "is a folder"), (tmp_path / "file" / "x", "is a file"), (3, "path")]:
        with pytest.raises(CmmError, match=words):
            check_output(path, overwrite=True)
    with pytest.raises(CmmError, match="Cannot write"):
        check_output(tmp_path / "new" / ("x" * 300))


@pytest.mark.parametrize(("fault", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, CmmError)])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault, seen):
    path = tmp_path / "model.json"
    path.write_text("old")
    with pytest.raises(seen), atomic_path(path, overwrite=True) as scratch:
        scratch.write_text("half")
        raise fault
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_no_formula_reaches_a_spreadsheet():
    labels = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-1", "a\r=1"]
    frame = pd.DataFrame({"=name": pd.Categorical(labels), "n": -1.5}, index=pd.Index(labels, name="@id"))
    stream = io.StringIO(newline="")
    write_csv(frame, stream, index=True)
    header, *rows = csv.reader(io.StringIO(stream.getvalue(), newline=""))
    assert header == ["'@id", "'=name", "n"]
    safe = ["'" + label for label in labels[:5]] + ["-1", "a\n=1"]
    assert rows == [[label, label, "-1.5"] for label in safe]
    assert frame["=name"].tolist() == labels
