"""Pages of SR policies where a pair has one for each class."""

import numpy as np

import geminet
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.operations.splits import PageToken, SplitsQuery, policies_page
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.planning.rounding import rounded
from geminet.planning.sr_policies import sr_policies


def test_pages_of_any_size_give_each_policy_once():
    nodes = tuple(Node(name, sid=16_000 + ord(name)) for name in "abc")
    triangle = Topology(nodes, tuple(Link(a, b, 10.0) for a in "abc" for b in "abc" if a != b))
    matrix = np.zeros((3, 3))
    matrix[0, 1] = matrix[1, 0] = 4
    own = Demands.from_matrix(triangle, matrix)
    demands = Demands.from_classes({"voice": own, "default": own})
    classes = [{"name": "voice", "color": 7}]
    plan = rounded(geminet.solve(triangle, demands, base="igp", classes=classes), 16)
    published = PublishedPlan(Inputs(), plan, 1, True)

    def listed(**query):
        start, found = PageToken("0", 1, 0), []
        while True:
            page = policies_page(published, SplitsQuery(**query), start, 100)
            found += page.policies
            if not page.next_page_token:
                return found
            start = PageToken.parse(page.next_page_token)

    every = sr_policies(plan, 100)
    assert [(one.source, one.color) for one in every] == [
        ("a", 7),
        ("a", 100),
        ("b", 7),
        ("b", 100),
    ]
    for size in range(1, 6):
        assert listed(page_size=size) == every
    assert listed(traffic_class="voice", page_size=1) == every[::2]
    assert listed(traffic_class="default") == every[1::2]
