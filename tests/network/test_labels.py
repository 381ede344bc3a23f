"""A name that is kept or compared must become an id, or a label would select nothing."""

import numpy as np

from geminet.analysis.what_if import Scenario
from geminet.daemon.inputs.draining import DrainRequest, _drain_for
from geminet.formats.plans.pair_rules import rules_from_document
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology

PAIR = Topology((Node("0", label="Ulm"), Node("1")), (Link("0", "1", 1.0),))


def test_a_drain_holds_the_id():
    assert _drain_for(DrainRequest(node="Ulm"), PAIR).node == "0"


def test_a_what_if_fails_the_labelled_node():
    demands = Demands.from_matrix(PAIR, np.zeros((2, 2)), "demands")
    changed, _ = Scenario(failed_nodes=("Ulm",)).applied_to(PAIR, demands)
    assert not changed.links[0].up


def test_a_rule_holds_ids():
    entry = {"source": "Ulm", "target": "1", "tunnels": [["Ulm", "1"]]}
    (rule,) = rules_from_document({"pairs": [entry]}, PAIR)
    assert (rule.source, rule.tunnels) == ("0", (("0", "1"),))
