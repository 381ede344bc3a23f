"""Classes of traffic on routers: policies of their own colors, and traffic from collectors."""

# ruff: noqa: F811 (arguments name the imported fixtures)

import json

import numpy as np
import pytest

from geminet.cli.main import main
from geminet.formats.topologies.node_link import topology_to_document
from geminet.routers.policy_routes import binding_sids
from harness.examples import write
from harness.label_forwarding import Network
from harness.waiting import eventually
from tests.routers.rig import running_rig
from tests.routers.test_collectors import doubt, serving, topology  # noqa: F401
from tests.routers.test_gobgp import (  # noqa: F401
    MATRIX,
    TOPOLOGY,
    agreed,
    reflector,
    routers,
    stack,
    start,
    status,
)

VOICE = {"name": "voice", "dscp": ["EF"], "color": 200}
TRAFFIC = {200: 0.4 * MATRIX.T, 100: 0.6 * MATRIX}


def mlu_of(document, policies):
    """The MLU if each color's traffic follows its own policies, and otherwise the IGP."""
    network = Network(document)
    loads = [
        network.loads([one for one in policies if one["color"] == color], matrix)
        for color, matrix in TRAFFIC.items()
    ]
    links = network.graph.edges(data="capacity")
    return max(sum(one[a, b] for one in loads) / capacity for a, b, capacity in links)


def test_solve_writes_policies_that_give_the_mlu(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.json").write_text(json.dumps(document := topology_to_document(TOPOLOGY)))
    (tmp_path / "classes.json").write_text(json.dumps({"classes": [VOICE]}))
    np.save("voice.npy", TRAFFIC[200])
    np.save("rest.npy", TRAFFIC[100])
    words = "solve net.json rest.npy --class voice=voice.npy --base igp --policies out.json --json"
    for lacking in ("", " --classes classes.json --color 200"):
        assert main(f"{words}{lacking}".split()) == 2
        assert "'voice' needs a color" in capsys.readouterr().err
    assert main(f"{words} --classes classes.json".split()) == 0
    policies = json.loads((tmp_path / "out.json").read_text())["policies"]
    assert {one["color"] for one in policies} == {100, 200}
    assert mlu_of(document, policies) == pytest.approx(json.loads(capsys.readouterr().out)["mlu"])


def test_gobgp_holds_each_color_and_loses_one_that_goes(stack, reflector, routers):
    daemon = start(stack, reflector, "--binding-offset", 1000)
    eventually(lambda: status(daemon)["links"]["total"] == len(TOPOLOGY.links))
    write(daemon.http, "PUT", "classes", {"classes": [VOICE]})
    matrices = {"voice": TRAFFIC[200].tolist(), "default": TRAFFIC[100].tolist()}
    write(daemon.http, "PUT", "demands", {"nodes": TOPOLOGY.node_ids, "classes": matrices})
    policies = agreed(daemon, reflector)
    assert {one["color"] for one in policies} == {100, 200}
    assert mlu_of(topology_to_document(TOPOLOGY), policies) == pytest.approx(
        status(daemon)["plan"]["mlu"]
    )
    write(daemon.http, "PUT", "classes", {"classes": [VOICE | {"color": 300}]})
    assert {one["color"] for one in agreed(daemon, reflector)} == {100, 300}


def test_no_two_policies_of_a_head_end_share_a_binding_sid():
    labels = binding_sids(TOPOLOGY, 1000, [100, 7, 200])
    assert len(set(labels.values())) == 3 * len(TOPOLOGY.nodes)
    assert binding_sids(TOPOLOGY, 1000, [100]).items() <= labels.items()


@pytest.mark.anyio
@pytest.mark.parametrize("collector", ["prometheus", "pmacct"])
async def test_collectors_give_classes(stack, topology, tmp_path, collector):
    rows = [("a", "d", "voice", 184, 1e9), ("a", "d", "", 0, 2e9), ("b", "c", "voice", 185, 4e9)]
    rows.append(("c", "d", "undefined", 8, 1e9))

    def answer(_):
        result = [
            {"metric": {"source": a, "target": b, "class": name}, "value": [1, str(rate)]}
            for a, b, name, _, rate in rows
        ]
        return 200, json.dumps({"data": {"resultType": "vector", "result": result}})

    def purge():
        lines = (f"{a},{b},{tos},1,{rate:.0f}\n" for a, b, _, tos, rate in rows)
        (tmp_path / "flows.csv").write_text(
            "".join(["PEER_SRC_IP,PEER_DST_IP,TOS,PACKETS,BYTES\n", *lines])
        )

    def rates():
        classes = rig.inputs.last_matrix.classes if rig.inputs.last_matrix else {}
        return {name: (one.matrix[0, 3], one.matrix[1, 2]) for name, one in classes.items()}

    flags = {"pmacct": tmp_path / "flows.csv", "collect_interval": 8}
    if collector == "prometheus":
        address = f"http://{serving(stack, answer)}"
        flags = {"prometheus": address, "prometheus_query": "q", "collect_interval": 0.05}
    (tmp_path / "classes.json").write_text(json.dumps({"classes": [VOICE]}))
    purge()
    async with running_rig(topology=topology, classes=tmp_path / "classes.json", **flags) as rig:
        await rig.until(lambda _: rates() == {"voice": (1e9, 4e9), "default": (2e9, 0)})
        if collector == "prometheus":  # A mark that no class claims is ordinary traffic.
            await doubt(rig, "demands_partial", "not defined are routed as default: 'undefined'")
        # A source that falls silent keeps its traffic, and in its class.
        rows[:] = [("a", "d", "", 0, 5e9)]
        purge()
        await rig.until(lambda _: rates() == {"voice": (0, 4e9), "default": (5e9, 0)})
