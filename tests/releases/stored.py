"""Writes one of everything that users store, and says what a daemon makes of it."""

import base64
import io
import json
import zipfile

import httpx

import geminet
from geminet.client import Client
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.network import running_lab
from harness.daemon import running_daemon
from harness.etcd import running_etcd
from harness.examples import write
from harness.waiting import eventually
from tests.daemon.checkpoints import twin
from tests.daemon.rich_state import everything, fill
from tests.releases.surfaces.commands import output_of
from tests.releases.surfaces.json_output import FILES

_CONFIG = """\
format_version = 1
state_dir = "state"
tokens = "tokens.toml"
openflow = "127.0.0.1:6653"
gap = 0.005
robust = true
"""


def view(http):
    """All that a daemon has kept, as JSON. A start adds only events about the leader."""
    seen = everything(http)
    seen["splits"] = {" ".join(pair): paths for pair, paths in seen["splits"].items()}
    events = http.get("/v1/history").json()["events"]
    seen["history"] = [event for event in events if event["kind"] != "leader"]
    # Only a backup shows the labels. The daemon writes it from what it has decoded.
    with zipfile.ZipFile(io.BytesIO(http.get("/v1/backup").content)) as backup:
        names = [name for name in backup.namelist() if "labels/" in name]
        seen["labels"] = {name: sorted(json.loads(backup.read(name))) for name in names}
    return json.loads(json.dumps(seen))


def losses(stored, opened, place="$"):
    """The places where `opened` lacks or changes something. It may have more keys."""
    if isinstance(stored, dict) and isinstance(opened, dict):
        parts = [(stored[key], opened.get(key, "absent"), f"{place}.{key}") for key in stored]
    elif isinstance(stored, list) and isinstance(opened, list) and len(stored) == len(opened):
        parts = [(one, opened[index], f"{place}[{index}]") for index, one in enumerate(stored)]
    else:
        return [] if stored == opened else [f"{place}: {stored!r} became {opened!r}"]
    return [loss for part in parts for loss in losses(*part)]


def record(folder, scratch):
    """Fill a new folder of fixtures, with the importable Geminet."""
    folder.mkdir()
    _write_json(folder / "state.json", _filled(scratch, "--state-dir", folder / "state"))
    for file in (folder / "state").iterdir():
        if file.suffix != ".sqlite3":  # Journals are spent after a clean stop.
            file.unlink()
    output_of("backup", folder / "backup.zip", "--state-dir", folder / "state")
    with running_etcd(scratch) as etcd:
        _write_json(folder / "etcd-state.json", _filled(scratch, "--etcd", etcd.url))
        _write_json(folder / "etcd.json", _dump(etcd.url))

    (folder / "model.safetensors").write_bytes(twin("own").to_bytes())
    for suffix in ("npz", "json"):
        output_of("solve", *FILES, "--out", folder / f"plan.{suffix}")
    (folder / "config.toml").write_text(_CONFIG)
    token = output_of("token", "dashboard", "--role", "read", "--tokens", folder / "tokens.toml")
    (folder / "example-token.txt").write_text(token)


def _filled(scratch, *flags):
    """The view of a daemon that has been given everything, and has programmed switches."""
    with running_daemon("--openflow", "127.0.0.1:0", *flags) as daemon:
        http, file = daemon.http, scratch / "square.json"
        eventually(lambda: http.get("/v1/status").json()["leading"])
        fill(http)
        file.write_text(http.get("/v1/topology").text)
        topology = with_lab_addresses(geminet.read_topology(file))
        with Client(daemon.grpc) as client:
            client.put_topology(topology, wait=True)
        drain = {"link": {"source": "c", "target": "a", "both_directions": False}, "force": True}
        revision = write(http, "POST", "drains", drain)["revision"]

        def programmed():
            switches = http.get("/v1/switches").json()["switches"]
            return {(one["state"], one["revision"]) for one in switches} == {("in_sync", revision)}

        with running_lab(topology) as lab:
            lab.connect(daemon.openflow)
            eventually(programmed)
            seen = view(http)
            daemon.stop()  # before the bridges go, which would be news to it
    assert any(seen["labels"].values())
    return seen


def _dump(url):
    """Every key that outlasts the daemon, with its value in base64."""
    every_key = dict.fromkeys(("key", "range_end"), base64.b64encode(b"\0").decode())
    entries = httpx.post(f"{url}/v3/kv/range", json=every_key, trust_env=False).json()["kvs"]
    lasting = [one for one in entries if "lease" not in one]
    return {base64.b64decode(one["key"]).decode(): one.get("value", "") for one in lasting}


def _write_json(path, entries):
    """One entry a line."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
