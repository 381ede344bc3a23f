"""Classes through a real daemon: defining them, their traffic, their splits and their figures."""

import json

import grpc
import numpy as np
import pytest

from geminet.cli.main import main
from geminet.client import Client, InvalidInput
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.examples import down, listed_splits, load_square, npy_bytes, write
from tests.daemon.test_observability import samples
from tests.daemon.watcher import Watcher

VOICE = {"name": "voice", "dscp": [46], "color": 200}
VIDEO = {"name": "video", "dscp": [34, 36], "max_stretch": 2.0}


def from_a_to_d(gbps):
    matrix = np.zeros((4, 4))
    matrix[0, 3] = gbps * 1e9
    return matrix


def put_npy(http, route="demands", **gbps):
    body = npy_bytes(np.array([from_a_to_d(rate) for rate in gbps.values()]))
    query = {"classes": ",".join(gbps), "wait": "true"}
    method = "PUT" if route == "demands" else "POST"
    return http.request(method, f"/v1/{route}", params=query, content=body)


def planned_gbps(http):
    """Each class's traffic from a to d."""
    reply = http.get("/v1/demands").json()
    parts = reply.get("classes", [reply | {"name": "default"}])
    assert sum(one["matrix"][0][3] for one in parts) == reply["matrix"][0][3]
    return {one["name"]: one["matrix"][0][3] / 1e9 for one in parts}


def class_mlus(plan):
    return pytest.approx({one["name"]: one["mlu"] for one in plan["classes"]}, rel=0.03)


def splits_of(http, name):
    return listed_splits([http.get("/v1/plan/splits", params={"class": name}).json()])


@pytest.fixture
def http(daemon):
    """The square, with 2 Gbit/s of voice and 6 of other traffic. The daemon is left as found."""
    load_square(daemon.http)
    write(daemon.http, "PUT", "classes", {"classes": [VOICE, VIDEO]})
    assert put_npy(daemon.http, voice=2, default=6).status_code == 200
    yield daemon.http
    write(daemon.http, "PUT", "classes", {"classes": []})


@pytest.fixture
def client(daemon):
    with Client(daemon.grpc) as opened:
        yield opened


def test_each_class_has_its_figures_in_every_interface(http, client):
    plan = http.get("/v1/plan").json()
    assert class_mlus(plan) == {"voice": 0.1, "video": 0.1, "default": 0.4}
    assert http.get("/v1/status").json()["plan"]["classes"] == plan["classes"]
    metrics = samples(http.get("/metrics").text)
    for one, message in zip(plan["classes"], client.get_plan().classes, strict=True):
        assert (message.name, message.mlu, message.lower_bound) == tuple(one.values())
        assert metrics["class_mlu", one["name"]] == one["mlu"]
        assert metrics["class_mlu_lower_bound", one["name"]] == one["lower_bound"]


def test_without_classes_replies_have_no_new_key(http):
    written = write(http, "PUT", "classes", {"classes": []})
    for plan in written, http.get("/v1/plan").json(), http.get("/v1/status").json()["plan"]:
        assert plan.keys().isdisjoint(("classes", "admitted", "starved", "mlu_after_failure"))
    assert list(http.get("/v1/plan/splits").json()["splits"][0]) == ["source", "target", "paths"]
    assert ("class_mlu", "voice") not in samples(http.get("/metrics").text)


def test_classes_come_back_as_they_were_put(http, client):
    assert http.get("/v1/classes").json() == {"classes": [VOICE, VIDEO]}
    avoiding = {"name": "gold", "avoid": [{"source": "a", "target": "b"}]}
    written = client.put_classes([avoiding, client.get_classes().classes[0]])
    assert http.get("/v1/classes").json() == {"classes": [avoiding, VOICE]}
    assert client.get_classes().revision == written.revision
    with pytest.raises(InvalidInput, match=r"classes\[1\].dscp: 46 already belongs"):
        client.put_classes([VOICE, {"name": "other", "dscp": [46]}])
    with pytest.raises(InvalidInput, match=r"classes\[0\].*colour"):
        client.put_classes([{"name": "other", "colour": 7}])


def test_rest_takes_classes_in_lists_matrices_and_tables(http):
    entries = [
        {"source": "a", "target": "d", "rate": 1e9} | more for more in ({"class": "video"}, {})
    ]
    write(http, "PUT", "demands", {"demands": entries})
    assert planned_gbps(http) == {"video": 1, "default": 1}
    table = "source,target,dscp,rate\na,d,46,2Gbps\na,d,0,3Gbps\na,d,10,1Gbps\n"
    assert http.put("/v1/demands", content=table).status_code == 200
    assert planned_gbps(http) == {"voice": 2, "default": 4}
    write(http, "POST", "measurements", http.get("/v1/demands").json())
    assert planned_gbps(http) == {"voice": 2, "default": 4}

    entries[0]["class"] = "gold"
    assert "no class 'gold'" in http.put("/v1/demands", json={"demands": entries}).json()["detail"]
    # Before there were classes, such a key was passed over. Until one is defined, it still is.
    write(http, "PUT", "classes", {"classes": []})
    assert "added up" in http.put("/v1/demands", json={"demands": entries}).json()["warnings"][0]
    assert planned_gbps(http) == {"default": 2}


def test_grpc_takes_each_class_as_a_list_or_a_matrix(http, client):
    classes = {"voice": from_a_to_d(1), "video": {("a", "d"): "3Gbps"}}
    client.put_demands({("a", "d"): 5e9}, classes=classes)
    assert planned_gbps(http) == {"voice": 1, "video": 3, "default": 5}
    shown = client.call(pb.GetDemandsRequest())
    client.call(pb.PutDemandsRequest(classes=shown.classes))
    assert planned_gbps(http) == {"voice": 1, "video": 3, "default": 5}
    with pytest.raises(InvalidInput, match="'default' has traffic already"):
        client.call(pb.PutDemandsRequest(matrix=shown.matrix, classes=shown.classes))


def test_traffic_that_cannot_be_placed_is_refused_and_changes_nothing(http, client):
    body = npy_bytes(np.array([from_a_to_d(1)] * 2))
    for query, words in [
        ("classes=voise,default", "no class 'voise' is defined; the classes are voice, video"),
        ("classes=voice", "names 1, but the body's matrices number 2"),
        ("classes=voice,voice", "twice"),
        ("class=voice", "a body holds the traffic of all classes"),
    ]:
        reply = http.put(f"/v1/demands?{query}", content=body)
        assert (reply.status_code, words in reply.json()["detail"]) == (400, True), reply.text
    with pytest.raises(InvalidInput, match="no class 'gold'"):
        client.add_measurement({}, classes={"gold": from_a_to_d(1)})
    assert "no class 'gold'" in http.get("/v1/plan/splits?class=gold").json()["detail"]
    assert planned_gbps(http) == {"voice": 2, "default": 6}


def test_the_traffic_of_a_removed_class_becomes_the_default(http):
    put_npy(http, voice=2, video=1, default=5)
    plan = write(http, "PUT", "classes", {"classes": [VIDEO]})
    assert class_mlus(plan) == {"video": 0.05, "default": 0.4}
    assert planned_gbps(http) == {"video": 1, "default": 7}


def test_a_what_if_scales_all_classes_or_some(http, client):
    reply = http.post("/v1/what-if", json={"class_scales": {"voice": 3}}).json()
    assert class_mlus(reply["plan"]) == {"voice": 0.3, "video": 0.3, "default": 0.6}
    asked = pb.EvaluateWhatIfRequest(class_scales={"default": 0}, demand_scale=2)
    assert [one.mlu for one in client.call(asked).plan.classes] == pytest.approx([0.2] * 3, 0.03)
    for scales, words in ({"gold": 2}, "no class 'gold'"), ({"voice": -1}, "must be from 0"):
        assert words in http.post("/v1/what-if", json={"class_scales": scales}).json()["detail"]
    assert planned_gbps(http) == {"voice": 2, "default": 6}


def test_a_watch_follows_every_class(http, client):
    def as_listed(update):
        return {pair: list(map(tuple, paths)) for pair, paths in update.splits.items()}

    def caught_up(plan):
        return next(one for one in updates if one.plan.plan_number >= plan["plan_number"])

    updates = client.watch()
    assert list(next(updates).classes) == ["voice", "video"]
    update = caught_up(write(http, "PATCH", "links", down("a", "b")))
    assert ("a", "d") in update.classes["voice"].changed
    for name, own in (*update.classes.items(), ("default", update)):
        assert as_listed(own) == splits_of(http, name)

    update = caught_up(write(http, "PUT", "classes", {"classes": [VIDEO]}))
    assert (len(update.classes["voice"].removed), len(update.classes["voice"].splits)) == (12, 0)
    assert as_listed(update.classes["video"]) == splits_of(http, "video")
    assert list(caught_up(write(http, "PATCH", "links", down("b", "d"))).classes) == ["video"]


def test_a_watcher_that_knows_no_classes_gets_only_the_default(http, stub):
    stream, watcher = stub.WatchPlan(pb.WatchPlanRequest()), Watcher()
    watcher.apply_update(stream)
    changes = [down("a", "b"), {"links": [{"source": "c", "target": "d", "capacity": 5e9}]}]
    for change in changes:
        watcher.catch_up(stream, write(http, "PATCH", "links", change)["revision"])
        assert watcher.splits == splits_of(http, "default")
    stream.cancel()
    with pytest.raises(grpc.RpcError, match="no class 'gold'"):
        stub.ListSplits(pb.ListSplitsRequest(traffic_class="gold"))


def test_the_commands_send_and_show_classes(daemon, http, tmp_path, capsys):
    def run(*words, status=0):
        assert main([*map(str, words), "--rest", daemon.rest]) == status
        return "".join(capsys.readouterr())

    (file := tmp_path / "classes.json").write_text(run("classes", "--json"))
    write(http, "PUT", "classes", {"classes": []})
    assert "No class is defined" in run("classes")
    assert "voice: MLU 0.000" in run("send-classes", file)
    assert run("classes").splitlines()[2].split() == ["video", "34", "36", "-", "2.0", "-"]
    for name, gbps in ("voice", 2), ("rest", 6):
        np.save(tmp_path / name, from_a_to_d(gbps))
    sending = "send-demands", tmp_path / "rest.npy", "--class"
    assert "no class 'gold'" in run(*sending, f"gold={tmp_path}/voice.npy", status=2)
    run(*sending, f"voice={tmp_path}/voice.npy")
    assert planned_gbps(http) == {"voice": 2, "default": 6}
    assert "voice: MLU 0.10" in run("status")
    assert "voice: MLU 0.20" in run("what-if", "--scale-class", "voice", 2)
    assert "a - b - d" in run("pair", "a", "d", "--class", "voice")
    file.write_text(json.dumps({"classes": [{"name": "default"}]}))
    assert f"{file}: classes[0].name: is always the lowest" in run("send-classes", file, status=2)
