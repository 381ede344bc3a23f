"""The keys and types in the `--json` output of every command that has it."""

import json
from collections import defaultdict

from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, square, write
from harness.requirements import REPOSITORY
from harness.waiting import eventually
from tests.daemon.checkpoints import id_of, twin
from tests.releases.surfaces.commands import output_of, run

FILES = [REPOSITORY / "examples" / name for name in ("topology.json", "demands.csv")]
# So that there are switches to list, and updates to confirm.
DAEMON_FLAGS = "--openflow", "127.0.0.1:0", "--hold-doubtful", "--topology", FILES[0]

_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "map"}


def describe(outputs):
    facts = defaultdict(set)

    def add(place, value):
        facts[place] |= set() if value is None else {_TYPES[type(value)]}
        for key, inner in value.items() if isinstance(value, dict) else ():
            add(f"{place}.{key}", inner)
        for inner in value if isinstance(value, list) else ():
            add(f"{place}[]", inner)

    for command, output in outputs.items():
        add(f"{command} $", output)
    return dict(facts)


def outputs(daemon, folder):
    """What each command prints, by name. The daemon must be new, and have `DAEMON_FLAGS`."""
    return _on_files(folder) | _on_a_daemon(daemon, folder) | _for_routers()


def _for_routers():
    if run("policies", "--help").status:  # 0.1.0 lacks it.
        return {}
    topology = square()
    topology["edges"][3]["metric"] = 2
    for label, node in enumerate(topology["nodes"], 16_001):
        node["sid"] = label
    with running_daemon("--base", "igp") as daemon:
        write(daemon.http, "PUT", "topology", topology)
        write(daemon.http, "PUT", "demands", SQUARE_DEMANDS)
        return {"policies": _printed("policies", "--rest", daemon.rest)}


def _printed(command, *words):
    return json.loads(output_of(*command.split(), *words, "--json"))


def _on_files(folder):
    series = folder / "series.npy"
    arguments = {
        "solve": FILES,
        "inspect": FILES,
        "generate": [FILES[0], "--intervals", 3, "--out", series],
        "replay": [FILES[0], series, "--forecast", "last"],
        "what-if": [*FILES, "--fail-link", "ams", "fra"],
        "sweep": FILES,
        "models show": ["shipped"],
    }
    return {f"{name} (files)": _printed(name, *words) for name, words in arguments.items()}


def _on_a_daemon(daemon, folder):
    found, http = {}, daemon.http

    def ask(command, *words):
        found[command] = _printed(command, *words, "--rest", daemon.rest)

    def traffic(rate):
        return {"demands": [{"source": "ams", "target": "zrh", "rate": rate}]}

    def held_update():
        assert http.put("/v1/demands", json=traffic(1e9)).status_code == 409
        return http.get("/v1/status").json()["held_updates"][0]["id"]

    write(http, "PUT", "demands", traffic(3e10))
    if run("topology", "--help").status == 0:  # 0.1.0 lacks these.
        ask("topology")
        ask("link-down", "ams", "fra")
        ask("link-up", "ams", "fra")
        ask("compare")
        ask("send-topology", FILES[0])
        (matrix := folder / "matrix.json").write_text(json.dumps(traffic(3e10)))
        ask("send-demands", matrix)
    if run("classes", "--help").status == 0:
        (classes := folder / "classes.json").write_text('{"classes": []}')
        ask("send-classes", classes)
        ask("classes")
    ask("links")
    ask("link", "ams", "fra")
    ask("pair", "ams", "zrh")
    ask("why")
    ask("what-if", "--fail-link", "ams", "fra")
    ask("sweep")
    ask("drain", "--link", "ams", "fra", "--end", "2999-01-01T00:00Z")
    ask("drains")
    ask("undrain", "--link", "ams", "fra")
    ask("mode", "shortest")
    ask("rollback")
    ask("mode", "active")
    ask("discard", held_update())
    update = held_update()
    eventually(lambda: http.get("/v1/switches").json()["switches"])
    ask("switches")
    ask("status")
    ask("confirm", update)
    ask("plans")
    ask("history", "--traffic")

    model, file = twin("own"), folder / "own.safetensors"
    file.write_bytes(model.to_bytes())
    ask("models add", file)
    ask("models show", id_of(model))
    ask("models activate", id_of(model))
    ask("models list")
    ask("models rollback")
    ask("models remove", id_of(model))
    return found
