"""The real daemon in charge of 22 bridges wired as GEANT, with GEANT's own traffic."""

import math
from collections import Counter
from itertools import pairwise, permutations

import numpy as np
import pytest

from geminet.formats.files import read_topology
from geminet.formats.topologies.node_link import topology_to_document
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from harness.daemon import running_daemon
from harness.waiting import eventually
from tests.switches.rig import require_open_vswitch


class Backbone:
    def __init__(self, http, lab):
        self.http, self.lab = http, lab
        self.nodes = {node.id: node for node in lab.topology.nodes}
        self.links = {(link.source, link.target): link for link in lab.topology.links}
        self._rng = np.random.default_rng(0)

    def get(self, route, **query):
        return self.http.get(route, params=query).raise_for_status().json()

    def write(self, method, route, body):
        self.http.request(method, route, params={"wait": True}, json=body).raise_for_status()

    def until_installed(self):
        def installed():
            revision = self.get("/v1/plan")["revision"]
            switches = self.get("/v1/switches")["switches"]
            return [(each["state"], each["revision"]) for each in switches] == [
                ("in_sync", revision)
            ] * 22

        eventually(installed, describe=lambda: self.get("/v1/switches"))

    def planned_links(self):
        """Live links, busiest first."""
        return [(each["source"], each["target"]) for each in self.get("/v1/plan/links")["links"]]

    def planned_shares(self):
        """For each pair, the share of its traffic on each link."""
        shares = {}
        for split in self.get("/v1/plan/splits", page_size=1000)["splits"]:
            on_link = shares[split["source"], split["target"]] = Counter()
            for path in split["paths"]:
                on_link.update(dict.fromkeys(pairwise(path["nodes"]), path["ratio"]))
        return shares

    def send(self, pairs, count):
        """Every packet must arrive. Returns how many each link carried."""
        packets, targets = [], []
        for source, target in self._rng.permutation(pairs):  # Many ports at once are faster.
            packets += random_flows(self.nodes[source], self.nodes[target], count, self._rng)
            targets += [target] * count
        before = self.lab.packets_carried()
        assert [each and each.node for each in self.lab.send(packets)] == targets
        carried = self.lab.packets_carried() - before
        return {ends: carried[link] for ends, link in self.links.items()}

    def assert_split_as_planned(self, pairs, count):
        shares, carried = self.planned_shares(), self.send(pairs, count)
        for ends in self.links:
            parts = [min(shares[pair][ends], 1) for pair in pairs]
            deviation = math.sqrt(count * sum(part * (1 - part) for part in parts))
            rounding = count * sum(min(part, 1 - part, 2 / 256) for part in parts)
            assert abs(carried[ends] - count * sum(parts)) <= 4.5 * deviation + rounding + 1, ends
        return carried


@pytest.fixture(scope="module")
def backbone(networks):
    require_open_vswitch()
    topology = with_lab_addresses(read_topology(networks / "geant" / "topology.json"))
    matrix = np.loadtxt(networks / "geant" / "demands.hist", max_rows=1).reshape(22, 22)
    with running_daemon("--openflow", "127.0.0.1:0") as daemon, running_lab(topology) as lab:
        lab.connect(daemon.openflow)
        backbone = Backbone(daemon.http, lab)
        backbone.write("PUT", "/v1/topology", topology_to_document(topology))
        backbone.write("PUT", "/v1/demands", {"matrix": matrix.tolist()})
        yield backbone
        assert not [line for line in daemon.lines if '"level": "error"' in line]


@pytest.fixture
def everyone(backbone):
    backbone.until_installed()
    return list(permutations(backbone.nodes, 2))


def test_all_packets_arrive_and_load_the_links_as_planned(backbone, everyone):
    backbone.assert_split_as_planned(everyone, 8)


def test_well_divided_pairs_split_as_planned(backbone, everyone, networks):
    """A plan divides only the few pairs that it must, so finding three takes several."""
    checked = set()
    for matrix in np.loadtxt(networks / "geant" / "demands.hist")[::25]:
        backbone.write("PUT", "/v1/demands", {"matrix": matrix.reshape(22, 22).tolist()})
        shares = backbone.planned_shares()
        divided = {pair for pair in everyone if any(0.2 < x < 0.8 for x in shares[pair].values())}
        for pair in sorted(divided - checked)[: 3 - len(checked)]:
            backbone.until_installed()
            backbone.assert_split_as_planned([pair], 1000)
            checked.add(pair)
    assert len(checked) == 3


def test_packets_leave_a_link_that_the_api_reports_down(backbone, everyone):
    carried = backbone.send(everyone, 2)
    source, target = max(carried, key=carried.get)
    for up in False, True:
        change = {"source": source, "target": target, "up": up}
        backbone.write("PATCH", "/v1/links", {"links": [change]})
        backbone.until_installed()
        carried = backbone.assert_split_as_planned(everyone, 3)
        assert (carried[source, target] + carried[target, source] > 0) == up


def test_the_daemon_hears_of_a_cut_cable_from_the_switches(backbone, everyone):
    ends = backbone.planned_links()[0]
    for up in False, True:
        backbone.lab.set_link(backbone.links[ends], up=up)
        eventually(lambda up=up: (ends in backbone.planned_links()) == up)
        backbone.until_installed()
        assert (backbone.send(everyone, 2)[ends] > 0) == up
