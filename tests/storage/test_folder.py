"""A damaged file is named, and is left as it is."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from geminet.daemon.inputs.store import Store
from geminet.errors import InputError
from geminet.storage import folder
from geminet.storage.folder import open_folder

RECORDS = {f"record {size}": np.random.default_rng(size).bytes(size) for size in (0, 9, 900, 9000)}


@pytest.fixture
def file(tmp_path):
    with open_folder(tmp_path) as stores:
        stores.state.write(RECORDS | {"gone": b"soon"})
        stores.state.write({"gone": None})
    return tmp_path / "state.sqlite3"


def read(file):
    with open_folder(file.parent) as stores:
        return stores.state.read()


def test_damage_anywhere_is_either_named_or_harmless(file):
    whole, rng, named = file.read_bytes(), np.random.default_rng(0), 0
    assert read(file) == RECORDS
    samples = [whole[:length] for length in (0, 1, 100, 4096, 8192, len(whole) - 4096)]
    for place in [*range(120), *range(4096, 4116), *rng.integers(0, len(whole), 150)]:
        samples.append(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
    for damaged in samples:
        file.write_bytes(damaged)
        try:
            assert read(file) == RECORDS
        except InputError as error:
            named += 1
            assert "state.sqlite3" in str(error)
        assert file.read_bytes() == damaged
    assert named > 50


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("PRAGMA user_version = 2", "has format 2; this version reads 1"),
        ("PRAGMA application_id = 1", "not a Geminet state file"),
        ("DROP TABLE records", "damaged"),
        ("UPDATE records SET key = 'other' WHERE key = 'record 9'", "'other' fails its checksum"),
    ],
)
def test_a_changed_file_is_named(file, change, words):
    with closing(sqlite3.connect(file)) as database:
        database.executescript(change)
    with pytest.raises(InputError, match=f"state.sqlite3: .*{words}"):
        read(file)


def test_a_file_that_has_gone_is_not_made_anew(file):
    file.unlink()
    with pytest.raises(InputError, match=r"state\.sqlite3: it is missing"):
        read(file)
    assert not file.exists()


def test_a_folder_has_one_user_at_a_time(file):
    with open_folder(file.parent), pytest.raises(InputError, match="another daemon"):
        read(file)
    assert read(file) == RECORDS


@pytest.mark.parametrize(
    "changes",
    [
        {"head": None},
        {"topology": b"{"},
        {"demands": b'["a"]\n\0'},
        {"measurement/1": b"[]"},
        {"models": b'{"added": {"own@0": null}, "activated": ["shipped"], "started_with": ""}'},
        {"models": b'{"added": {}, "activated": ["own@0"], "started_with": ""}'},
    ],
)
def test_records_that_make_no_sense_are_named(tmp_path, changes):
    with open_folder(tmp_path) as stores:
        store = Store(stores.state)
        store.save(store.saved)
        stores.state.write({"pairs": b'{"pairs": []}'} | changes)
        with pytest.raises(InputError, match=r"state\.sqlite3: it is damaged"):
            store.load()


def test_a_value_that_is_written_in_place_replaces_the_old_one_whole(file, monkeypatch):
    monkeypatch.setattr(folder, "_LARGEST_COPIED_BYTES", 10)
    changed = {"record 9000": bytes(range(200)) * 300, "new": b"x" * 11}
    with open_folder(file.parent) as stores:
        stores.state.write(changed)
    assert read(file) == RECORDS | changed
