"""A small lab for tests of the real daemon."""

from geminet.formats.topologies.node_link import topology_from_document
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.network import running_lab
from harness.waiting import eventually
from tests.switches.rig import require_open_vswitch


def ring_lab():
    """A ring of five with two chords."""
    require_open_vswitch()
    edges = [{"source": a, "target": b} for a, b in ("ab", "bc", "cd", "de", "ea", "ac", "bd")]
    document = {"nodes": [{"id": name} for name in "abcde"], "edges": edges}
    return running_lab(with_lab_addresses(topology_from_document(document, 1e6)))


def until_in_sync(http, links):
    """Every switch has a plan with so many live links."""

    def reached():
        plan, switches = http.get("/v1/plan/links").json(), http.get("/v1/switches").json()
        states = [(each["state"], each["revision"]) for each in switches["switches"]]
        return len(plan["links"]) == links and states == [("in_sync", plan["revision"])] * 5

    eventually(reached, describe=lambda: http.get("/v1/switches").json())
