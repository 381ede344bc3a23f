"""Today's daemon takes over from a release's, under running switches, and no packet is lost."""

import json
import time
from itertools import permutations

import numpy as np

from geminet.client import Client
from geminet.switches.lab.packets import random_flows
from geminet.switches.sync.clean_up import DRAIN_SECONDS
from harness.daemon import running_daemon
from harness.examples import write
from tests.releases.releases import RELEASES, unpack
from tests.switches.rig import running_relay
from tests.switches.ring import ring_lab, until_in_sync


def fates_in_an_upgrade(folder, old_code, *, meanwhile=lambda lab: None):
    """Where each packet arrived, from before the old daemon stops until the new one has settled."""
    flags = "--openflow", "127.0.0.1:0", "--state-dir", folder / "state"
    rng = np.random.default_rng(0)
    with (
        ring_lab() as lab,
        running_daemon(*flags, environment=old_code) as old,
        running_relay(old.openflow) as relay,
    ):
        topology, size = lab.topology, len(lab.topology.nodes)
        lab.connect(relay.address)
        with Client(old.grpc) as client:
            client.put_topology(topology, wait=True)
        for _ in range(3):  # The tables now depend on more than the last inputs.
            matrix = rng.lognormal(11, 1, (size, size))
            write(old.http, "PUT", "demands", {"matrix": matrix.tolist()})
        until_in_sync(old.http, len(topology.links))

        pairs = permutations(topology.nodes, 2)
        packets = [one for pair in pairs for one in random_flows(*pair, 4, rng)]
        assert all(lab.send(packets))
        with lab.steady_traffic(packets, per_second=300) as fates:
            assert old.stop() == 0
            meanwhile(lab)
            with running_daemon(*flags) as new:
                relay.lead_to(new.openflow)
                until_in_sync(new.http, len(topology.links))
                time.sleep(2 * DRAIN_SECONDS)  # It removes what it does not want of the old tables.
        assert {packet for packet, _ in fates} == set(packets)
        return [arrival for _, arrival in fates]


def test_no_packet_is_lost(release, tmp_path):
    old_code = unpack(release.read("commit").strip(), tmp_path)
    assert fates_in_an_upgrade(tmp_path, old_code).count(None) == 0


def test_an_upgrade_that_wipes_a_switch_is_caught(tmp_path):
    def wipe(lab):
        lab.ofctl("del-flows", lab.topology.nodes[0].id)

    assert None in fates_in_an_upgrade(tmp_path, old_code={}, meanwhile=wipe)


def test_a_topology_that_is_now_read_otherwise_keeps_its_stored_meaning(tmp_path):
    def capacity_after_a_start(rate, **environment):
        edges = [{"source": a, "target": b, "capacity": rate} for a, b in ("ab", "ba", "bc", "cb")]
        file.write_text(json.dumps({"nodes": [{"id": one} for one in "abc"], "edges": edges}))
        flags = "--topology", file, "--state-dir", tmp_path / "state"
        with running_daemon(*flags, environment=environment) as daemon:
            links = daemon.http.get("/v1/plan/links").json()
            told = bool(daemon.events("topology_file_not_loaded"))
            return links["links"][0]["capacity"], links["revision"], told

    file, first_release = (
        tmp_path / "net.json",
        unpack(RELEASES[0].read("commit").strip(), tmp_path),
    )
    assert capacity_after_a_start(5, **first_release) == (10, 1, False)
    assert capacity_after_a_start(5) == (10, 1, True)
    assert capacity_after_a_start(5) == (10, 1, False)
    assert capacity_after_a_start(6) == (6, 2, False)
