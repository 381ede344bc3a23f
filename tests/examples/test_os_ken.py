"""The os-ken example owns real bridges, and the daemon has no OpenFlow port."""

import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from geminet.client import Client, LinkChange, NotFound
from geminet.formats.files import read_topology
from geminet.formats.topologies.node_link import topology_from_document
from geminet.processes import child_process
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from harness.daemon import running_daemon
from harness.examples import write
from harness.requirements import REPOSITORY
from harness.waiting import eventually
from tests.switches.rig import require_open_vswitch

EXAMPLE = REPOSITORY / "examples/os_ken"
COMMAND = [sys.executable, str(EXAMPLE / "app.py")]
SITES = ["--sites", str(EXAMPLE / "sites.json")]
FLOWS = 800


def square():
    """ams - fra - par and ams - lon - par."""
    ends = [("ams", "fra"), ("fra", "par"), ("ams", "lon"), ("lon", "par")]
    nodes = [{"id": name} for name in ("ams", "fra", "lon", "par")]
    edges = [{"source": source, "target": target, "capacity": 1} for source, target in ends]
    return with_lab_addresses(topology_from_document({"nodes": nodes, "edges": edges}))


def wired(links):
    return {(one.source, one.source_port, one.target, one.target_port) for one in links if one.up}


class Scene:
    def __init__(self, lab, client, log):
        self.lab, self.client, self.log = lab, client, log
        self.links = {(link.source, link.target): link for link in lab.topology.links}
        self.nodes = {node.id: node for node in lab.topology.nodes}

    def until_logged(self, pattern):
        eventually(
            lambda: re.search(pattern, self.log.read_text(), re.DOTALL), describe=self.log.read_text
        )

    def until_daemon_has(self, links):
        """The revision at which it has."""

        def revision():
            try:
                held = self.client.get_topology()
            except NotFound:
                return None
            return wired(held.topology.links) == wired(links) and held.revision

        return eventually(revision, describe=self.log.read_text)

    def until_installed(self, revision):
        self.until_logged(f"revision {revision}: MLU.*installed revision {revision}\n")

    def deliver(self, source, target, count):
        ends = self.nodes[source], self.nodes[target]
        arrivals = self.lab.send(random_flows(*ends, count, np.random.default_rng(0)))
        # They come out unlabelled, at the port of the target's hosts.
        exits = {each and (each.node, each.port, each.frame[12:14]) for each in arrivals}
        assert exits == {(target, 1, b"\x08\x00")}

    def share_by_fra(self):
        """Of the packets from ams to par. The link also carries an LLDP packet a second."""
        before = self.lab.packets_carried()
        self.deliver("ams", "par", FLOWS)
        return (self.lab.packets_carried() - before)[self.links["ams", "fra"]] / FLOWS


@contextmanager
def running_app(daemon, lab, log):
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    flags = [*SITES, "--geminet", daemon.grpc, "--ofp-tcp-listen-port", str(port)]
    with child_process([*COMMAND, *flags], log, os.environ):
        lab.connect(f"127.0.0.1:{port}")
        yield


def test_it_discovers_the_network_and_installs_each_plan(tmp_path):
    require_open_vswitch()
    topology, log = square(), tmp_path / "log"
    assert read_topology(EXAMPLE / "sites.json").nodes == topology.nodes
    with (
        running_lab(topology) as lab,
        running_daemon("--flap-hold", 0) as daemon,
        running_app(daemon, lab, log),
        Client(daemon.grpc) as client,
    ):
        scene = Scene(lab, client, log)
        scene.until_daemon_has(topology.links)
        client.update_links([LinkChange(source="ams", target="lon", capacity=2.5e9)])
        scene.until_installed(client.put_demands({("ams", "par"): 5e9}).revision)
        assert scene.share_by_fra() == pytest.approx(0.8, abs=0.06)
        for source, target in ("par", "ams"), ("fra", "lon"), ("lon", "par"):
            scene.deliver(source, target, 20)

        # The ingress cannot see this failure, so only a new plan can move the traffic.
        lab.set_link(scene.links["fra", "par"], up=False)
        spared = [link for hop, link in scene.links.items() if set(hop) != {"fra", "par"}]
        scene.until_installed(scene.until_daemon_has(spared))
        assert scene.share_by_fra() < 0.05

        write(daemon.http, "PUT", "mode", {"mode": "shadow"})
        lab.set_link(scene.links["fra", "par"], up=True)
        scene.until_logged(f"revision {scene.until_daemon_has(topology.links)}: MLU 0.40")
        assert scene.share_by_fra() < 0.05
        active = write(daemon.http, "PUT", "mode", {"mode": "active"})
        scene.until_installed(active["revision"])
        assert scene.share_by_fra() == pytest.approx(0.8, abs=0.06)

        # A daemon that knows nothing takes the first one's place, and the switches restart.
        daemon.stop()
        earlier = log.read_text()
        log.write_text("")
        with running_daemon("--flap-hold", 0, "--grpc", daemon.grpc):
            lab.restart_switches()
            eventually(lambda: all_have_groups(lab), describe=log.read_text)
            scene.until_daemon_has(topology.links)
            scene.until_installed(client.put_demands({("ams", "par"): 6e9}).revision)
            assert scene.share_by_fra() == pytest.approx(0.5, abs=0.06)
    assert "Traceback" not in earlier + log.read_text()


def all_have_groups(lab):
    """One for each other node."""
    return all(
        lab.ofctl("dump-groups", node).count("group_id") == 3 for node in lab.topology.node_ids
    )


def test_a_missing_file_gets_a_message(tmp_path):
    command = [*COMMAND, "--sites", str(tmp_path / "absent.json")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert "absent.json" in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr
