"""The commands that take a newcomer from two bare hosts to a ping, as the manual prints them."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from geminet.switches.lab.namespaces import Namespace
from geminet.switches.lab.ovs import private_open_vswitch
from harness.daemon import PATIENCE_SECONDS, clean_environment
from tests.library.test_docs import blocks
from tests.switches.rig import require_hosts


def test_the_switches_page_ends_in_a_ping(tmp_path):
    require_hosts()
    # Its own /run keeps the names of the hosts' namespaces from the machine's.
    script = "\n".join(["mount -t tmpfs tmpfs /run", *blocks("docs/switches.md", "sh")])
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    with ExitStack() as stack:
        machine = Namespace(stack)
        machine.ip("link set lo up")
        ovs = stack.enter_context(private_open_vswitch(machine.enter))
        contained = ["unshare", "--mount", "--pid", "--fork", "--kill-child"]
        result = subprocess.run(
            [*machine.enter, *contained, "sh", "-ec", script],
            cwd=tmp_path,
            env=clean_environment(PATH=path, OVS_RUNDIR=ovs.folder),
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        assert ovs.configure("list-br") == ""
    assert "3 packets transmitted, 3 received" in result.stdout
    edges = json.loads((tmp_path / "found.json").read_text())["edges"]
    assert [(one["source"], one["capacity"]) for one in edges] == [("ams", 1e10), ("fra", 1e10)]
