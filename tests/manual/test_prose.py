"""The commands that stand in the manual's sentences run too, with their capitals filled in."""

import json
import re
import shlex
from pathlib import Path

import pytest

from benchmarks.__main__ import PAGES as BENCHMARKS
from geminet.cli.main import main
from harness.daemon import clean_environment, running_daemon
from harness.etcd import running_etcd
from harness.examples import SQUARE_DEMANDS, load_square, square, write
from harness.requirements import REPOSITORY
from tests.daemon.checkpoints import twin
from tests.deploy.files import run_tool
from tests.manual.pages import PAGES, Step, spans_of
from tests.manual.shell import run_steps

# The reference of commands is generated, and lists their forms.
SPANS = [span for page in PAGES if "reference/commands" not in page for span in spans_of(page)]
# Alone, these only name a command, since it needs arguments. Blocks and tests/cli give them some.
NAMES = "convert generate inspect replay solve restore send-demands send-topology"
NAMES += " link-down confirm discard"

# What a command's FILE stands for, or the files that its sentence takes for granted.
FILES = {
    "geminet health --config FILE": "geminet.toml",
    "geminet backup FILE": "backup",
    "geminet restore FILE": "backup --state-dir restored",
    "geminet topology --out FILE": "found.json",
    "geminet models add FILE": "own.safetensors",
    "geminet send-demands FILE --class voice=FILE": "demands.json",
    "geminet solve --base igp --policies FILE": "policies.json square.json demands.json",
}
# What a command's page has the reader do first.
ACTIVATE = ["geminet models add FILE", "geminet models activate NAME"]
BEFORE = {
    "geminet undrain --link A B": ["geminet drain --link A B"],
    "geminet restore FILE": ["geminet backup FILE"],
    "geminet models activate NAME": ACTIVATE[:1],
    "geminet models rollback": ACTIVATE,
    "geminet compare": ["geminet mode shortest"],
    "geminet rollback": ["geminet mode shortest"],
    "geminet rollback --dry-run": ["geminet mode shortest"],
}


def commands_of(program):
    return sorted({span for span in SPANS if span.startswith(f"{program} ")})


SERVE = [command for command in commands_of("geminet") if command.split()[1] == "serve"]
ASKING = sorted(set(commands_of("geminet")) - {*SERVE, *(f"geminet {n}" for n in NAMES.split())})


def labelled_square():
    """A square with segments, whose shortest path is not the best routing."""
    topology = square()
    topology["edges"][2]["metric"] = 2
    for number, node in enumerate(topology["nodes"], 1):
        node.update(router_id=f"192.0.2.{number}", sid=16000 + number)
    return topology


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with running_daemon("--hold-doubtful", "--base", "igp", "--state-dir", folder) as running:
        yield running


@pytest.fixture
def type_in(daemon, tmp_path, monkeypatch, capsys):
    """Runs a command of the manual, against a daemon that has a network, traffic and a class."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GEMINET_REST", daemon.rest)
    for drain in daemon.http.get("/v1/drains").json()["drains"]:
        write(daemon.http, "DELETE", f"drains/{drain['id']}", None)
    write(daemon.http, "PUT", "topology", labelled_square())
    write(daemon.http, "PUT", "demands", SQUARE_DEMANDS)
    write(daemon.http, "PUT", "classes", {"classes": [{"name": "voice", "color": 200}]})
    Path("square.json").write_text(json.dumps(labelled_square()))
    Path("demands.json").write_text(json.dumps(SQUARE_DEMANDS))
    Path("geminet.toml").write_text(f'rest = "{daemon.rest}"\n')
    Path("own.safetensors").write_bytes(twin("own").to_bytes())

    def run(command):
        values = {"A": "a", "B": "b", "NAME": "own", "FILE": FILES.get(command)}
        if "UPDATE" in command:
            shrunk = {"demands": [{"source": "a", "target": "d", "rate": "1Gbps"}]}
            assert daemon.http.put("/v1/demands", json=shrunk).status_code == 409
            values["UPDATE"] = str(daemon.http.get("/v1/status").json()["held_updates"][-1]["id"])
        words = shlex.split(re.sub(r"\b[A-Z]+\b", lambda found: values[found[0]], command))
        assert main(words[1:]) == 0, capsys.readouterr().err

    return run


@pytest.mark.parametrize("command", ASKING)
def test_the_command_succeeds(command, type_in):
    for each in "geminet mode active", *BEFORE.get(command, ()), command:
        type_in(each)


@pytest.mark.parametrize("name", NAMES.split())
def test_what_is_left_out_is_only_a_name(name, capsys):
    assert f"geminet {name}" in SPANS
    with pytest.raises(SystemExit):
        main([name])
    assert "arguments are required" in capsys.readouterr().err


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as running:
        yield running


@pytest.mark.parametrize("command", SERVE)
def test_the_daemon_starts_and_plans(command, etcd, tmp_path):
    (tmp_path / "geminet.toml").write_text('paths = "adaptive"\n')
    values = {"FILE": str(tmp_path / "geminet.toml"), "URL": etcd.url}
    values |= {"NAME": "127.0.0.1", "HOST": "127.0.0.1", "PORT": "0"}
    flags = [re.sub(r"\b[A-Z]+\b", lambda found: values[found[0]], w) for w in command.split()[2:]]
    with running_daemon(*flags) as daemon:
        assert load_square(daemon.http)["mlu"] < 0.5


def test_etcdctl_knows_the_runbooks_commands(etcd):
    environment = clean_environment(ETCDCTL_ENDPOINTS=etcd.url)
    said = [run_tool(*command.split(), env=environment) for command in commands_of("etcdctl")]
    assert "is healthy" in "".join(said)


def test_make_knows_the_targets_and_the_benchmarks(tmp_path):
    # The README's test runs the demo. A benchmark would take minutes, and rewrite its page.
    commands = [command for command in commands_of("make") if command != "make demo"]
    run_steps([Step(command, f"{command}\n") for command in commands], tmp_path)
    named = set(re.findall(r"ARGS=([a-z]\w*)", " ".join(commands)))
    assert named and named <= BENCHMARKS.keys()


def test_ci_installs_the_packages_that_the_tutorials_ask_for():
    lists = re.findall(r"^PACKAGES\+?=\((.*)\)", (REPOSITORY / ".ci/run").read_text(), re.M)
    asked = {name for command in commands_of("apt-get") for name in command.split()[2:]}
    assert asked and asked <= set(" ".join(lists).split())


def test_no_other_program_has_a_command_in_prose():
    """A new one needs a test here, or a reason."""
    first_words = {span.split()[0] for span in SPANS if re.match(r"[a-z./][\w./-]* ", span)}
    assert first_words - {"geminet", "etcdctl", "make", "apt-get"} == {
        ".",  # Activating .venv, which the tests' PATH stands for.
        "/usr/share/openvswitch/scripts/ovs-ctl",  # It would load a module into the host's kernel.
        "systemctl",  # tests/deploy/test_steps.py stands in for its `start`.
        "show",  # FRR's, which names a format.
        *("ams", "kill", "mlu", "no", "serve", "solve"),  # Nothing to type.
    }
