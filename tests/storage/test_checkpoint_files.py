import io
import json

import numpy as np
import pytest
from batch_tables import tiny_table
from hypothesis import given, settings
from hypothesis import strategies as st

import cmm_jax as cmm
from cmm_jax.data.encode import encode_table
from cmm_jax.inference.plan import Plan
from cmm_jax.inference.search.best_model import Search
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.storage import checkpoints, manifest
from cmm_jax.storage.archive import pack, unpack
from cmm_jax.storage.checkpoints import Checkpoint

LATENT_CLASS = {"blocks": "independent", "n_modes": "all", "starts": 4}


def checkpoint(folder, table=None, seed=0, task="fit", **settings):
    encoded = encode_table(tiny_table() if table is None else table)
    return Checkpoint(folder, task, encoded, Plan(tuple(encoded.codebook.n_levels), seed=seed), **settings)


def same(value):
    return value


def repacked(value):
    stream = io.BytesIO()
    pack(value, stream)
    return unpack(stream.getvalue())


@settings(derandomize=True, deadline=None)
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda items: st.lists(items) | st.dictionaries(st.sampled_from("abc"), items),
    )
)
def test_plain_values_come_back_as_they_were(value):
    assert repr(repacked(value)) == repr(value)


def test_records_are_stored_by_name_and_keep_their_bits():
    structure, shares = Structure.of([2, 3], [[0], [1]]), np.random.default_rng(0).random(3, np.float32)
    stream = io.BytesIO()
    pack({"structure": structure, "parameters": Parameters(shares, np.zeros((0, 2), np.int16))}, stream)
    stored = unpack(stream.getvalue())
    assert stored["structure"] == {"n_levels": [2, 3], "blocks": [[0], [1]], "shared": []}
    assert stored["parameters"]["proportions"].tobytes() == shares.tobytes()
    assert stored["parameters"]["cell_probs"].dtype == np.int16
    assert "value.parameters.proportions" in np.load(io.BytesIO(stream.getvalue()))
    assert b"cmm_jax" not in stream.getvalue()


def test_each_record_is_written_once(tmp_path):
    saver, records = checkpoint(tmp_path), []
    assert saver.resume(same, same) == (None, [])
    for number in range(3):
        records += [np.full(2, number)] * 2
        saver.save(number, records, force=True)
    assert [len(unpack(path.read_bytes())) for path in tmp_path.glob("records-*")] == [2, 2, 2]
    state, restored = checkpoint(tmp_path).resume(same, same)
    assert state == 2
    np.testing.assert_array_equal(restored, records)


def test_a_save_just_after_another_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_LEAST_PAUSE", 3600)
    saver = checkpoint(tmp_path)
    saver.save("first", [1])
    saver.save("second", [1, 2])
    assert checkpoint(tmp_path).resume(same, same) == ("first", [1])


def test_a_failed_save_leaves_the_last_one(tmp_path, monkeypatch):
    def fill_the_disk(value, stream):
        stream.write(b"PK")
        raise OSError(28, "No space left on device")

    saver = checkpoint(tmp_path)
    saver.save("first", [1])
    monkeypatch.setattr(checkpoints, "pack", fill_the_disk)
    with pytest.raises(cmm.CmmError, match="No space left"):
        saver.save("second", [1], force=True)
    assert checkpoint(tmp_path).resume(same, same) == ("first", [1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "`seed` was 0 and is now 1"),
        ({"modes": np.arange(2000) + (np.arange(2000) == 1000)}, "`modes` was sha256"),
        ({"task": "sample"}, "another kind of run"),
        ({"thin": 2}, "`thin` was None and is now 2"),
        ({"table": tiny_table()[::-1]}, "other data"),
        ({"table": tiny_table().replace("y", "yes")}, "other data"),
    ],
)
def test_another_runs_checkpoint_is_refused(tmp_path, change, message):
    checkpoint(tmp_path, modes=np.arange(2000))
    with pytest.raises(cmm.CmmError, match=message):
        checkpoint(tmp_path, **{"modes": np.arange(2000), **change})


# As probabilities, of which one lies where rounding to few digits would tip, and as ordered items' terms.
FITS = [np.tile([[0.1235, 0.8765, 0.0], [0.5, 0.25, 0.25]], 4), np.linspace(-30, 30, 24).reshape(2, 12)]
SHARES = np.array([0.5, 0.5])


@pytest.mark.parametrize("params", FITS)
def test_a_refit_resumes_if_it_differs_by_rounding_alone(tmp_path, params):
    checkpoint(tmp_path, model=(SHARES, params)).save("state", [1])
    for near in (np.nextafter(params, 99), np.nextafter(params, -99), params + 1e-4):
        assert checkpoint(tmp_path, model=(np.nextafter(SHARES, 1), near)).resume(same, same)[0] == "state"
    others = (SHARES, params[::-1]), (SHARES, params + 0.01), ([0.6, 0.4], params), (SHARES, params[:, 1:])
    for other in others:
        with pytest.raises(cmm.CmmError, match=r"another `model`.*another order.*were 0\.500, 0\.500"):
            checkpoint(tmp_path, model=other, modes=[2, 1])
    with pytest.raises(cmm.CmmError, match=r"settings: `seed` was 0 and is now 1\."):
        checkpoint(tmp_path, seed=1, model=(SHARES, params + 1e-12))
    with pytest.raises(cmm.CmmError, match=r"`model` was sha256:\w+ and is now None"):
        checkpoint(tmp_path, model=None)


def test_a_fit_cannot_join_a_run_that_had_none(tmp_path):
    checkpoint(tmp_path, model=None)
    with pytest.raises(cmm.CmmError, match="`model` was None"):
        checkpoint(tmp_path, model=(SHARES, FITS[0]))


def test_a_manifest_with_only_a_hash_needs_the_very_fit(tmp_path):
    checkpoint(tmp_path, model=(SHARES, FITS[0]))
    released = manifest.read_manifest((tmp_path / "checkpoint.json").read_bytes())
    del released["model"]
    (tmp_path / "checkpoint.json").write_text(manifest.manifest_text(released))
    checkpoint(tmp_path, model=(SHARES, FITS[0]))
    with pytest.raises(cmm.CmmError, match="only a hash"):
        checkpoint(tmp_path, model=(SHARES, FITS[0] + 1e-15))


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "checkpoint.json").write_text('{"format": 99}')
    with pytest.raises(cmm.CmmError, match=r"format 99.*Upgrade"):
        checkpoint(tmp_path)


def test_another_version_goes_on_and_says_if_its_algorithm_differs(tmp_path, monkeypatch):
    checkpoint(tmp_path).save("state", [1])
    monkeypatch.setattr(manifest, "__version__", "99.0")
    assert checkpoint(tmp_path).notices == ()
    monkeypatch.setitem(manifest.ALGORITHMS, "fit", 99)
    assert "will differ from an unbroken one" in checkpoint(tmp_path).notices[0]
    assert checkpoint(tmp_path).resume(same, same) == ("state", [1])


def test_a_new_option_takes_the_value_that_the_older_release_behaved_as(tmp_path, monkeypatch):
    checkpoint(tmp_path).save("state", [1])
    monkeypatch.setitem(manifest.EARLIER_BEHAVIOUR, "colour", "red")
    assert checkpoint(tmp_path, colour="red").resume(same, same) == ("state", [1])
    with pytest.raises(cmm.CmmError, match="`colour` was red and is now blue"):
        checkpoint(tmp_path, colour="blue")


def altered(content):
    """A well-formed file with another number in it, which only the checksum can tell."""
    if content.startswith(b"{"):
        return json.dumps(json.loads(content) | {"algorithm": 7}).encode()
    arrays, stream = dict(np.load(io.BytesIO(content))), io.BytesIO()
    np.savez(stream, **{name: array + name.startswith("value") for name, array in arrays.items()})
    return stream.getvalue()


@pytest.mark.parametrize("damage", [lambda content: content[:50], lambda _: b"", altered])
@pytest.mark.parametrize("name", ["checkpoint.json", "progress.npz", "records-0-1.npz"])
def test_a_damaged_file_is_named_and_the_others_are_kept(tmp_path, name, damage):
    checkpoint(tmp_path).save(np.arange(3), [np.arange(100)])
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(cmm.CmmError, match=f"damaged: {name}"):
        checkpoint(tmp_path).resume(same, same)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_unusable_folders_are_refused(tmp_path):
    (tmp_path / "notes.txt").touch()
    cases = {tmp_path: "holds files but no checkpoint", tmp_path / "notes.txt": "is a file", True: "path of"}
    for folder, message in cases.items():
        with pytest.raises(cmm.CmmError, match=message):
            cmm.fit(tiny_table(), 2, checkpoint=folder)


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_a_fit_resumes_after_its_last_finished_number_of_classes(tmp_path, monkeypatch):
    unbroken = cmm.fit(tiny_table(), [1, 2, 3], **LATENT_CLASS)
    run, asked = Search.run, []

    def stop_once_at_three(search, count, *arguments):
        asked.append(count)
        if count == 3 and asked.count(3) == 1:
            raise KeyboardInterrupt
        return run(search, count, *arguments)

    monkeypatch.setattr(Search, "run", stop_once_at_three)
    with pytest.raises(KeyboardInterrupt):
        cmm.fit(tiny_table(), [1, 2, 3], checkpoint=tmp_path, **LATENT_CLASS)
    resumed = cmm.fit(tiny_table(), [1, 2, 3], checkpoint=tmp_path, **LATENT_CLASS)
    assert asked == [1, 2, 3, 3]
    assert resumed.selection.equals(unbroken.selection)
    assert resumed.modes.equals(unbroken.modes)
