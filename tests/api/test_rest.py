import io
import json
import re
from http.client import HTTPConnection

import numpy as np
import pytest

from geminet.api.rest.parameters import LARGEST_LINK_CHANGES_BYTES
from geminet.daemon.loop.published import MOST_PLANS_KEPT
from harness.examples import (
    SQUARE_DEMANDS,
    SQUARE_MLU,
    down,
    exported_splits,
    listed_splits,
    npy_bytes,
    square,
    write,
)

NEAR = {"rel": 0.011}


def problem(reply, status):
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    document = json.loads(reply.text, parse_constant=pytest.fail)
    assert document["status"] == status
    assert document["type"] and document["title"] and document["detail"]
    return document


def test_a_write_answers_with_the_next_revision(http):
    revision = http.get("/v1/plan").json()["revision"]
    assert http.patch("/v1/links", json=down("a", "b")).json() == {"revision": revision + 1}


def test_traffic_leaves_a_failed_link_and_returns(http):
    assert http.get("/v1/plan").json()["mlu"] == pytest.approx(SQUARE_MLU, **NEAR)
    assert write(http, "PATCH", "links", down("b", "a"))["mlu"] == pytest.approx(0.8)
    page = http.get("/v1/plan/splits", params={"source": "a", "target": "d"}).json()
    assert listed_splits([page]) == {("a", "d"): [(("a", "c", "d"), 1.0)]}
    edges = http.get("/v1/topology").json()["edges"]
    assert {edge["source"] + edge["target"] for edge in edges if not edge["up"]} == {"ab", "ba"}
    busiest = http.get("/v1/plan/links", params={"limit": 2}).json()["links"]
    assert {link["source"] + link["target"] for link in busiest} == {"ac", "cd"}
    assert busiest[0]["load"] == pytest.approx(8e9)
    repaired = write(http, "PATCH", "links", down("a", "b", up=True))
    assert repaired["mlu"] == pytest.approx(SQUARE_MLU, **NEAR)


def test_a_cut_off_node_leaves_its_demand_unroutable(http):
    write(http, "PATCH", "links", down("a", "b"))
    plan = write(http, "PATCH", "links", {"links": [{"source": "a", "target": "c", "capacity": 0}]})
    assert (plan["mlu"], plan["unroutable_demand"]) == (0, 8e9)
    assert http.get("/v1/plan/splits", params={"source": "a"}).json()["splits"] == []


def test_all_three_forms_of_demands_agree(http):
    matrix = np.zeros((4, 4))
    matrix[0, 3] = 4e9
    as_json = write(http, "PUT", "demands", {"matrix": matrix.tolist()})
    headers = {"content-type": "application/x-npy"}
    as_npy = http.put("/v1/demands?wait=true", content=npy_bytes(matrix), headers=headers)
    assert as_json["mlu"] == pytest.approx(SQUARE_MLU / 2, **NEAR)
    assert as_npy.json()["plan"]["mlu"] == pytest.approx(SQUARE_MLU / 2, **NEAR)


def test_demands_follow_node_ids_through_topology_changes(http):
    reordered = square() | {"nodes": [{"id": name} for name in "bdxca"]}
    assert write(http, "PUT", "topology", reordered)["mlu"] == pytest.approx(SQUARE_MLU, **NEAR)
    partial = {"nodes": square()["nodes"][:2], "edges": square()["edges"][:1]}
    assert write(http, "PUT", "topology", partial)["mlu"] == 0
    assert write(http, "PUT", "topology", square())["mlu"] == pytest.approx(SQUARE_MLU, **NEAR)


def test_what_if_changes_nothing(http):
    before = http.get("/v1/plan").json(), http.get("/v1/topology").json()
    reply = http.post("/v1/what-if", json=down("a", "b")).json()
    assert reply["plan"]["mlu"] == pytest.approx(0.8)
    assert reply["busiest_links"][0]["utilisation"] == pytest.approx(0.8)
    assert (http.get("/v1/plan").json(), http.get("/v1/topology").json()) == before


def test_pages_all_come_from_the_first_page_s_plan(http):
    exported = exported_splits(http.get("/v1/plan/export").content)
    pages = [http.get("/v1/plan/splits", params={"page_size": 5}).json()]
    write(http, "PATCH", "links", down("a", "b"))
    while token := pages[-1]["next_page_token"]:
        query = {"page_size": 5, "page_token": token}
        pages.append(http.get("/v1/plan/splits", params=query).json())
    assert [len(page["splits"]) for page in pages] == [5, 5, 2]
    assert listed_splits(pages) == exported


def test_a_token_of_a_plan_no_longer_kept_is_refused(http):
    token = http.get("/v1/plan/splits", params={"page_size": 1}).json()["next_page_token"]
    for _ in range(MOST_PLANS_KEPT):
        write(http, "PUT", "demands", SQUARE_DEMANDS)
    reply = http.get("/v1/plan/splits", params={"page_token": token})
    assert problem(reply, 410)["field"] == "page_token"


def pickled():
    buffer = io.BytesIO()
    np.save(buffer, np.full((4, 4), None), allow_pickle=True)
    return buffer.getvalue()


def edge(**values):
    return square() | {"edges": [{"source": "a", "target": "b", **values}]}


NAN = float("nan")
BAD_REQUESTS = [
    ("PUT /v1/topology", edge(capacity=NAN), "edges[0].capacity"),
    ("PUT /v1/topology", edge(), "capacity"),
    ("PUT /v1/topology", edge(capacity=1, target="x"), "edges[0].target"),
    ("PUT /v1/topology", b'{"nodes": [', "line 1, column 12"),
    ("PUT /v1/topology", b"[" * 100_000, None),
    ("PUT /v1/topology?wait=perhaps", square(), "wait"),
    ("PATCH /v1/links", down("a", "b", drained="maybe"), "links[0].drained"),
    ("PATCH /v1/links", down("a", "b", Up=True), "links[0].Up"),
    ("PATCH /v1/links", down("a", "b", **{"\ud800\n": 1}), "links[0].'\\ud800\\n'"),
    ("PATCH /v1/links", down("a", "b", up="no"), "links[0].up"),
    ("PATCH /v1/links", down("a", "b", capacity=float("inf")), "links[0].capacity"),
    ("PATCH /v1/links", down("a", "b", metric=0), "links[0].metric"),
    ("PATCH /v1/links", down("a", "\ud800"), "links[0].target"),
    ("PATCH /v1/links", {"links": down("a", "b")["links"] + down("a", "d")["links"]}, "links[1]"),
    ("PATCH /v1/links", {"links": [7]}, "links[0]"),
    ("PATCH /v1/links", {}, "links"),
    ("PATCH /v1/links", b"", None),
    ("POST /v1/what-if", down("x", "b"), "links[0].source"),
    ("POST /v1/what-if", down("a", "b") | {"scale": 2}, "scale"),
    ("PUT /v1/demands", {"matrix": [[0, NAN, 0, 0]] * 4}, "matrix[0][1]"),
    ("PUT /v1/demands", {"matrix": [[0, 1], [1, 0]]}, "matrix"),
    (
        "PUT /v1/demands",
        {"demands": [{"source": "a", "target": "b", "rate": -1}]},
        "demands[0].rate",
    ),
    ("PUT /v1/demands", npy_bytes(-np.ones((4, 4))), "matrix[0][1]"),
    ("PUT /v1/demands", pickled(), None),
    ("GET /v1/plan/splits?source=x", b"", "source"),
    ("GET /v1/plan/splits?page_size=-1", b"", "page_size"),
    ("GET /v1/plan/splits?page_token=7", b"", "page_token"),
]


@pytest.mark.parametrize(
    ("request_line", "body", "field"), BAD_REQUESTS, ids=range(len(BAD_REQUESTS))
)
def test_bad_input_is_named_and_changes_nothing(http, request_line, body, field):
    before = http.get("/v1/topology")
    content = body if isinstance(body, bytes) else json.dumps(body)
    document = problem(http.request(*request_line.split(), content=content), 400)
    assert field is None or (document["field"] == field and field in document["detail"])
    after = http.get("/v1/topology")
    assert after.headers["geminet-revision"] == before.headers["geminet-revision"]
    assert after.json() == before.json()


def test_unknown_routes_and_methods_get_problem_documents(http):
    problem(http.get("/v1/nothing"), 404)
    problem(http.get("/docs"), 404)
    reply = http.delete("/v1/topology")
    problem(reply, 405)
    assert reply.headers["allow"] == "GET, PUT"


def test_a_body_over_the_limit_is_refused_before_it_is_sent(daemon):
    connection = HTTPConnection(daemon.rest)
    connection.request("PUT", "/v1/demands", headers={"Content-Length": str(2**40)})
    assert connection.getresponse().status == 413
    connection.close()


def test_a_body_of_unstated_length_is_held_to_the_limit(http):
    parts = iter([b" " * LARGEST_LINK_CHANGES_BYTES, b"{}"])
    assert problem(http.patch("/v1/links", content=parts), 413)["reason"] == "too_large"


def test_openapi_describes_every_body_and_reply(http):
    reply = http.get("/openapi.json")
    document = reply.json()
    references = set(re.findall(r"#/components/schemas/([\w-]+)", reply.text))
    assert references == set(document["components"]["schemas"])
    without_body = "roll_back_model", "confirm_update"
    for operations in document["paths"].values():
        for method, operation in operations.items():
            assert set(operation["responses"]) == {"200", "default"}
            assert operation["responses"]["200"]["content"]
            assert "application/problem+json" in operation["responses"]["default"]["content"]
            bare = method in ("get", "delete") or operation["operationId"] in without_body
            assert ("requestBody" in operation) != bare
    summary = document["components"]["schemas"]["PlanSummary"]["properties"]
    only_if_asked_for = {
        *("classes", "admitted", "upper_bound", "starved_pairs", "starved"),
        *("mlu_after_failure", "worst_failure", "mlu_after_srlg_failure", "worst_srlg"),
    }
    assert set(summary) ^ only_if_asked_for == set(http.get("/v1/plan").json())
