"""`geminet demo`, run as a user runs it."""

import json
import os
import re
import shlex
import signal
import subprocess
import tempfile
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from geminet.cli.demo import command as demo
from geminet.cli.main import main
from harness.daemon import COMMAND, PATIENCE_SECONDS, clean_environment
from harness.waiting import eventually
from tests.switches.rig import require_hosts, require_open_vswitch


@pytest.fixture
def scratch():
    """For the demo's temporary files. pytest's own folders are too long for sockets."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def running_demo(scratch, *flags, **variables):
    with subprocess.Popen(
        [*COMMAND, "demo", *flags],
        cwd=scratch,
        env=clean_environment(TMPDIR=scratch, **variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, words):
    output = ""
    while words not in output:
        line = process.stdout.readline()
        assert line, output
        output += line
    return output


def processes_using(scratch):
    """All that the demo starts inherit its working directory."""
    found = []
    for file in Path("/proc").glob("[0-9]*/cwd"):
        try:
            if file.readlink() == scratch.resolve():
                found.append(file.parent.name)
        except OSError:
            continue
    return found


def assert_plans_beat_shortest_paths(output, plans=3):
    shortest, planned, bounds = (
        [float(load) for load in re.findall(rf"{name} +\S+ +([\d.]+)%", output)]
        for name in ("ECMP", "Geminet", "Lower bound")
    )
    assert len(planned) == plans, output
    for plain, mlu, bound in zip(shortest, planned, bounds, strict=True):
        assert bound <= mlu <= 1.01 * bound + 0.1
        assert mlu < 100 < plain


def test_with_switches_it_sends_packets_and_stays_until_interrupted(scratch):
    require_open_vswitch()
    with running_demo(
        scratch, "--keep-running", "--no-hosts", GEMINET_STATE_DIR=scratch / "real"
    ) as process:
        output = read_until(process, "Ctrl-C")
        assert_plans_beat_shortest_paths(output)
        assert output.count("packets sent between the cities arrived") == 3
        assert output.count("none over that link") == 1
        url = re.search(r"curl (\S+/v1/switches)", output)[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            assert {each["state"] for each in json.load(reply)["switches"]} == {"in_sync"}
        assert len(processes_using(scratch)) == 4
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_SECONDS) == 0
    assert (processes_using(scratch), list(scratch.iterdir())) == ([], [])


def test_as_root_tcp_between_hosts_outlasts_a_port_down_and_a_silent_cut(scratch):
    require_hosts()
    with running_demo(scratch, "--keep-running") as process:
        output = read_until(process, "Ctrl-C")
        assert_plans_beat_shortest_paths(output, plans=4)
        assert "Probes found all 22 cables" in output
        assert output.count("All 182 pairs of hosts reach each other") == 4
        assert output.count("over that link went on") == 2
        assert "is silent: probes from port" in output
        ping = shlex.split(re.search(r"(\S*nsenter .*)#", output)[1])
        assert subprocess.run([*ping, "-c1"], capture_output=True, check=False).returncode == 0
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_SECONDS) == 0
    assert (processes_using(scratch), list(scratch.iterdir())) == ([], [])


def test_without_open_vswitch_it_says_so_and_ends_by_itself(monkeypatch, capsys):
    monkeypatch.setattr(demo, "is_installed", lambda: False)
    monkeypatch.setattr(signal, "signal", lambda number, handler: None)
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "Open vSwitch is not installed" in output
    assert "compiles kernels" in output
    assert_plans_beat_shortest_paths(output)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_process_behind(scratch, number):
    require_open_vswitch()
    with running_demo(scratch) as process:
        read_until(process, "Starting the daemon")
        eventually(lambda: list(scratch.glob("geminet-demo-*/daemon.log")))
        eventually(lambda: len(processes_using(scratch)) >= 4)  # and as root, one for each host
        os.kill(process.pid, number)
        assert process.wait(PATIENCE_SECONDS) in (128 + number, -number)
    eventually(lambda: not processes_using(scratch))
    assert number == signal.SIGKILL or not list(scratch.iterdir())
