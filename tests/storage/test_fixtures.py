"""What users stored with a release opens whole. Fixtures are never made again.

`make release` adds a folder for each version, with what that release's daemon showed of its state.
The folder `1` is older, and has an unfinished training too.
"""

import base64
import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from geminet.cli.main import main
from geminet.daemon.operations.tokens import Tokens
from geminet.daemon.settings import load_settings
from geminet.learning.checkpoint import read_checkpoint
from geminet.learning.resumption import RunState
from geminet.learning.store import SHIPPED, ModelStore
from geminet.storage.etcd import put
from harness.daemon import running_daemon
from harness.etcd import running_etcd
from harness.requirements import REPOSITORY
from tests.daemon.rich_state import everything, kinds_of_events
from tests.releases.releases import RELEASES
from tests.releases.stored import losses, view

FIRST = Path(__file__).with_name("fixtures") / "1"
RELEASED = [release.stored for release in RELEASES]


@pytest.fixture(params=[FIRST, *RELEASED], ids=lambda folder: folder.name)
def stored(request):
    return request.param


def as_shown(file):
    """What a release showed, but for its shipped model, which an upgrade replaces with its own."""
    shown, now = json.loads(file.read_text()), ModelStore().describe(SHIPPED)
    models = shown["models"]
    (then,) = (one for one in models["models"] if one["shipped"])
    models |= {role: now["id"] for role in ("active", "previous") if models[role] == then["id"]}
    then |= now | {"active": then["active"]}
    return shown


def assert_whole(stored, *flags, shown="state.json"):
    if stored == FIRST:
        assert_as_filled(*flags)
        return
    with running_daemon(*flags) as daemon:
        assert losses(as_shown(stored / shown), view(daemon.http)) == []


def assert_as_filled(*flags):
    """As `rich_state.fill` left it."""
    with running_daemon(*flags) as daemon:
        seen, events = everything(daemon.http), kinds_of_events(daemon.http)
    assert [edge["capacity"] for edge in seen["topology"]["edges"]] == [3e10] * 2 + [1e10] * 6
    assert (seen["demands"]["matrix"][0][3], seen["demands"]["measurements"]) == (8e9, 2)
    assert seen["pairs"]["pairs"] == [{"source": "b", "target": "c", "tunnels": [[*"bac"]]}]
    assert [(one["node"], one["reason"]) for one in seen["drains"]["drains"]] == [("b", "Umzüge")]
    assert seen["models"]["active"] == read_checkpoint(FIRST / "model.safetensors").label
    assert (seen["plan"]["revision"], seen["plan"]["mode"]) == (8, "frozen")
    assert dict(seen["splits"]["a", "d"]) == {("a", "b", "d"): 0.5, ("a", "c", "d"): 0.5}
    assert [kind for kind in events if kind != "leader"] == [
        *("topology", "measurement", "measurement", "pairs", "drain"),
        *("links", "model", "demands", "mode"),
    ]


def test_a_state_folder(stored, tmp_path):
    assert_whole(stored, "--state-dir", shutil.copytree(stored / "state", tmp_path / "state"))


def test_a_state_that_opens_without_its_labels_and_history_is_caught(tmp_path):
    state = shutil.copytree(RELEASED[-1] / "state", tmp_path / "state")
    (state / "history.sqlite3").unlink()
    with closing(sqlite3.connect(state / "plan.sqlite3")) as plan, plan:
        plan.execute("DELETE FROM records WHERE key LIKE 'labels/%'")
    with running_daemon("--state-dir", state) as daemon:
        found = losses(as_shown(RELEASED[-1] / "state.json"), view(daemon.http))
    assert {re.match(r"\$\.(\w+)", loss)[1] for loss in found} == {"history", "labels"}


def test_a_backup(stored, tmp_path):
    assert main(["restore", str(stored / "backup.zip"), "--state-dir", str(tmp_path)]) == 0
    assert_whole(stored, "--state-dir", tmp_path)


def test_the_keys_in_etcd(stored, tmp_path):
    keys = json.loads((stored / "etcd.json").read_text())
    with running_etcd(tmp_path) as etcd:
        etcd.client().commit([], [put(key, base64.b64decode(keys[key])) for key in keys])
        assert_whole(stored, "--etcd", etcd.url, shown="etcd-state.json")


def test_settings_and_tokens(stored):
    settings = load_settings({"config": stored / "config.toml"}, {})
    assert (settings.state_dir, settings.openflow.port) == (stored / "state", 6653)
    assert (settings.gap, bool(settings.robust)) == (0.005, True)
    tokens = Tokens(settings.tokens)
    if stored == FIRST:
        assert tokens.holder_of("only-an-example-token") == ("dashboard", "read")
        assert tokens.holder_of("another-example-token") == ("controller", "write")
    else:
        token = (stored / "example-token.txt").read_text().strip()
        assert tokens.holder_of(token) == ("dashboard", "read")


def test_an_unfinished_training():
    data = (FIRST / "training-state.safetensors").read_bytes()
    state = RunState.from_bytes(data, "geminet train --steps 9", "fingerprint")
    assert (state.step, state.arrays["weights"].tolist()) == (4, [0, 1, 2])


def shape(path):
    """What a reader of an exported plan relies on."""
    if path.suffix == ".npz":
        return {(key, one.dtype.kind, one.ndim) for key, one in np.load(path).items()}
    return set(fields(json.loads(path.read_text())))


def fields(value, place=""):
    yield place, type(value)
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{place}.{key}")
    for inner in value if isinstance(value, list) else ():
        yield from fields(inner, f"{place}[]")


def solve(model, out):
    """The exit status."""
    inputs = [REPOSITORY / "examples" / name for name in ("topology.json", "demands.csv")]
    return main(["solve", *map(str, [*inputs, "--model", model, "--out", out])])


@pytest.mark.parametrize("name", ["plan.npz", "plan.json"])
def test_a_checkpoint_solves_and_plans_keep_all_that_their_readers_knew(stored, tmp_path, name):
    assert solve(stored / "model.safetensors", tmp_path / name) == 0
    assert shape(tmp_path / name) >= shape(stored / name)


def test_an_unreadable_checkpoint_and_a_plan_that_lacks_an_array_are_caught(stored, tmp_path):
    model = tmp_path / "model.safetensors"
    model.write_bytes((stored / model.name).read_bytes()[:-4])
    assert solve(model, tmp_path / "plan.npz") == 2
    arrays = dict(np.load(stored / "plan.npz"))
    del arrays["path_ratio"]
    np.savez(tmp_path / "plan.npz", **arrays)
    assert not shape(tmp_path / "plan.npz") >= shape(stored / "plan.npz")
