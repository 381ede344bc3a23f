"""The model store of a real daemon, through REST and gRPC."""

import json
import math
import signal
from urllib.parse import quote

import grpc
import numpy as np
import pytest
import safetensors.numpy

from geminet.learning.checkpoint import read_checkpoint
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, down, exported_splits, listed_splits, square, write
from tests.daemon.checkpoints import filled, id_of, twin, untrained
from tests.daemon.watcher import Watcher

SHIPPED = id_of(read_checkpoint())


@pytest.fixture
def http(http):
    """One way round the square is longer, so zero prices give nearly 0.8. The optimum is 0.4."""
    write(http, "PATCH", "links", {"links": [{"source": "a", "target": "c", "metric": 2}]})
    yield http
    activate(http, "shipped", force=True).raise_for_status()
    for model in http.get("/v1/models").json()["models"][1:]:
        http.delete(f"/v1/models/{quote(model['id'], safe='')}").raise_for_status()


def add(http, checkpoint):
    return http.post("/v1/models", content=checkpoint.to_bytes()).raise_for_status().json()["id"]


def activate(http, model, **more):
    return http.post("/v1/models/activate?wait=true", json={"model": model, **more})


def models_in_metrics(http):
    lines = http.get("/metrics").text.splitlines()
    return [line.split('"')[-2] for line in lines if line.startswith("geminet_model_info")]


def test_a_model_that_passes_makes_the_next_plan_and_can_be_rolled_back(http):
    before, new = http.get("/v1/plan").json(), add(http, twin("new"))
    assert add(http, twin("new")) == new
    assert http.get("/v1/plan").json() == before

    reply = activate(http, "new").json()
    assert (reply["active"], reply["replaced"], reply["plan"]["model"]) == (new, SHIPPED, new)
    assert reply["trial"]["candidate_mlu"] == reply["trial"]["current_mlu"] < 0.5
    assert reply["plan"]["revision"] == before["revision"]
    assert reply["plan"]["plan_number"] == before["plan_number"] + 1
    assert http.post("/v1/what-if", json={"links": []}).json()["plan"]["model"] == new
    assert models_in_metrics(http) == [new]
    assert activate(http, new).json() == reply | {"replaced": None, "trial": None}
    assert http.delete(f"/v1/models/{new}").status_code == 400

    assert http.post("/v1/models/rollback?wait=true").json()["plan"]["model"] == SHIPPED
    assert models_in_metrics(http) == [SHIPPED]


@pytest.mark.parametrize(("weight", "mlu"), [(-1, pytest.approx(0.8, abs=0.05)), (math.nan, None)])
def test_a_poor_model_is_refused_with_both_figures_unless_forced(http, weight, mlu):
    before, poor = http.get("/v1/plan").json(), add(http, filled("poor", weight))
    problem = activate(http, "poor").json()
    trial = problem["trial"]
    assert (problem["status"], problem["reason"]) == (409, "trial_failed")
    assert trial.get("candidate_mlu") == mlu
    assert trial["lower_bound"] == pytest.approx(0.4, rel=0.011)
    for words in (poor, SHIPPED, f"{trial['current_mlu']:.5g}"):
        assert words in problem["detail"]
    assert http.get("/v1/models").json()["active"] == SHIPPED
    assert http.get("/v1/plan").json() == before

    plan = activate(http, "poor", force=True).json()["plan"]
    assert (plan["model"], plan["mlu"]) == (poor, pytest.approx(0.4, rel=0.011))
    # Had it started from the last model's prices, they would have done its work.
    assert plan["model_outcome"] in ("useless", "not_finite")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "not a safetensors file"),
        (twin("cut").to_bytes()[:-9], "is damaged"),
        (twin("flipped").to_bytes()[:-4] + b"\1\2\3\4", "checksum"),
        (safetensors.numpy.save({"weight": np.ones(3)}), "not a Geminet checkpoint"),
        (twin("two\nlines").to_bytes(), "printable"),
        (twin("\ud800").to_bytes(), "printable"),
        (untrained("primal").to_bytes(), "cannot make plans"),
    ],
    ids=["empty", "cut", "flipped", "foreign", "newline", "surrogate", "primal"],
)
def test_a_bad_file_changes_nothing(http, stub, data, words):
    before = http.get("/v1/models").json()
    problem = http.post("/v1/models", content=data).json()
    assert (problem["status"], problem["field"]) == (400, "checkpoint")
    assert words in problem["detail"]
    with pytest.raises(grpc.RpcError) as refused:
        stub.AddModel(pb.AddModelRequest(checkpoint=data))
    assert refused.value.details() == problem["detail"]
    assert http.get("/v1/models").json() == before


def test_the_published_architecture_is_tried_and_served(http):
    model = add(http, untrained("published"))
    assert activate(http, model).json()["trial"]["candidate_mlu"] > 0.7
    plan = activate(http, model, force=True).json()["plan"]
    assert (plan["model"], plan["mlu"]) == (model, pytest.approx(0.4, rel=0.011))


def test_bad_choices_name_their_field(http):
    for body, status, field in [
        ({"model": "absent"}, 404, "model"),
        ({}, 400, "model"),
        ({"model": "shipped", "forse": True}, 400, "forse"),
        ({"model": "shipped", "force": "no"}, 400, "force"),
    ]:
        problem = http.post("/v1/models/activate", json=body).json()
        assert (problem["status"], problem["field"]) == (status, field)


def test_grpc_offers_the_same(http, stub):
    odd = twin('../a "b"/é?', command="\udcff", results={"loss": math.nan})
    model = stub.AddModel(pb.AddModelRequest(checkpoint=odd.to_bytes())).model
    assert stub.GetModel(pb.GetModelRequest(model=odd.card.name)).model == model
    described = http.get(f"/v1/models/{quote(model.id, safe='')}").json()
    assert described.pop("card") == json.loads(model.card_json, parse_constant=pytest.fail)
    assert described == {key: getattr(model, key) for key in described}

    done = stub.ActivateModel(pb.ActivateModelRequest(model=model.id, wait=True)).activation
    assert (done.trial.passed, done.plan.model) == (True, model.id)
    store = stub.ListModels(pb.ListModelsRequest()).store
    assert (store.active, store.previous, len(store.models)) == (model.id, SHIPPED, 2)
    with pytest.raises(grpc.RpcError) as refused:
        stub.ActivateModel(pb.ActivateModelRequest(model=add(http, filled("poor", -1))))
    assert refused.value.code() == grpc.StatusCode.FAILED_PRECONDITION
    assert stub.RollBackModel(pb.RollBackModelRequest(wait=True)).activation.plan.model == SHIPPED
    left = stub.RemoveModel(pb.RemoveModelRequest(model=model.id)).store.models
    assert [each.id for each in left] == [SHIPPED, id_of(filled("poor", -1))]


def test_watchers_and_pages_tell_the_plans_of_one_revision_apart(http, stub):
    def resume(**position):
        stream = stub.WatchPlan(pb.WatchPlanRequest(**watcher.position | position))
        begin, named = watcher.apply_update(stream)
        stream.cancel()
        assert watcher.splits == exported_splits(http.get("/v1/plan/export").content)
        return begin, named

    watcher = Watcher()
    first, _ = resume()
    before, page = dict(watcher.splits), http.get("/v1/plan/splits?page_size=1").json()
    activate(http, add(http, filled("poor", -1)), force=True)
    second, named = resume(plan_number=first.plan.plan_number)
    assert (second.snapshot, second.plan.revision) == (False, first.plan.revision)
    assert second.plan.plan_number == first.plan.plan_number + 1
    assert not named  # The splits in force are still within the gap, so they stay.
    # The revision alone no longer says which of the two plans a watcher holds.
    assert resume()[0].snapshot
    write(http, "PATCH", "links", down("a", "b"))
    rest = http.get("/v1/plan/splits", params={"page_token": page["next_page_token"]}).json()
    assert rest["plan_number"] == first.plan.plan_number
    assert listed_splits([page, rest]) == before


def test_the_store_and_the_choice_survive_a_kill(tmp_path):
    file = tmp_path / "given.safetensors"
    file.write_bytes(twin("given").to_bytes())
    flags = "--state-dir", tmp_path / "state", "--model", file
    with running_daemon(*flags) as daemon:
        http = daemon.http
        chosen = add(http, twin("chosen"))
        assert activate(http, chosen).json()["reason"] == "no_topology"
        assert activate(http, chosen, force=True).json()["plan"] is None
        assert http.post("/v1/models/rollback").json()["active"] == id_of(twin("given"))
        write(http, "PUT", "topology", square())
        assert activate(http, chosen).json()["reason"] == "no_traffic"
        http.put("/v1/demands", json=SQUARE_DEMANDS)
        assert activate(http, chosen).json()["trial"]["passed"]
        listing = http.get("/v1/models").json()
        daemon.stop(signal.SIGKILL)
    assert not daemon.events("solve_failed")

    with running_daemon(*flags) as daemon:
        assert daemon.http.get("/v1/models").json() == listing
        assert daemon.http.get("/v1/plan").json()["model"] == chosen
        assert models_in_metrics(daemon.http) == [chosen]
