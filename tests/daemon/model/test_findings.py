"""The shortest form of each fault that the seeded runs have led to."""

import pytest

from harness.daemon import running_daemon
from harness.examples import down, write
from harness.waiting import eventually


def network(*edges):
    """From edges such as "ab", or ("ab", metric, gigabits)."""
    edges = [(edge, 1, 10) if isinstance(edge, str) else edge for edge in edges]
    return {
        "nodes": [{"id": name} for name in sorted({name for edge in edges for name in edge[0]})],
        "edges": [
            {"source": a, "target": b, "metric": metric, "capacity": gigabits * 1e9}
            for (a, b), metric, gigabits in edges
        ],
    }


def link(ends):
    return {"source": ends[0], "target": ends[1]}


def drain(http, **body):
    return http.post("/v1/drains", json=body).json()


def day(number):
    return {"start": f"2099-01-0{number}T00:00:00Z", "end": f"2099-01-0{number}T12:00:00Z"}


@pytest.fixture(scope="module")
def adaptive():
    with running_daemon("--paths", "adaptive", "--paths-per-pair", 2, "--flap-hold", 0) as daemon:
        yield daemon


@pytest.fixture
def http(adaptive):
    yield (http := adaptive.http)
    write(http, "PUT", "mode", {"mode": "active"})
    write(http, "PUT", "demands", {"demands": []})
    for one in http.get("/v1/drains").json()["drains"]:
        http.delete(f"/v1/drains/{one['id']}")


@pytest.mark.parametrize("mode", ["active", "frozen", "shortest"])
def test_a_pair_that_loses_its_last_path_has_changed(http, mode):
    write(http, "PUT", "topology", network("ab", "bc"))
    write(http, "PUT", "mode", {"mode": mode})
    assert write(http, "PATCH", "links", down("b", "c"))["changed_pairs"] == 4


def test_traffic_is_dropped_only_once(http):
    write(http, "PUT", "topology", network("ab", "bc", "cd"))
    write(http, "PUT", "demands", {"demands": [link(x) | {"rate": 1e9} for x in ("cd", "ac")]})
    smaller = network("ab", "bc"), network("ab")
    assert [http.put("/v1/topology", json=x).json()["dropped_demand"] for x in smaller] == [1e9] * 2


def test_the_off_switch_uses_shortest_paths_that_an_adaptive_one_had_displaced(http):
    narrow = [(ends, 1, 1) for ends in ("ab", "bz", "ac", "cz")]
    write(http, "PUT", "topology", network(*narrow, ("az", 9, 100)))
    write(http, "PUT", "demands", {"demands": [link("az") | {"rate": 1e9}]})
    eventually(lambda: http.get("/v1/plan").json()["mlu"] < 0.1)
    assert write(http, "PUT", "mode", {"mode": "shortest"})["mlu"] == 0.5


def test_pairs_that_a_nodes_drain_excuses_do_not_hide_those_that_it_strands(http):
    write(http, "PUT", "topology", network("ab", "bc", "bd", "de"))
    drain(http, link=link("bd"), force=True)
    assert drain(http, node="b")["effect"]["cut_off_pairs"] == 2  # a to c, and back


def test_a_link_change_that_drains_is_checked_beside_drains_to_come(http):
    write(http, "PUT", "topology", network("ab", "bc", "ca"))
    drain(http, link=link("ab"), **day(1))
    refusal = http.patch("/v1/links", json={"links": [link("ca") | {"drained": True}]})
    assert refusal.json().get("reason") == "unsafe_drain"


def test_windows_that_never_meet_do_not_hide_the_harm_beside_one_of_them(http):
    write(http, "PUT", "topology", network("ab", "bc", "ca"))
    assert "drain" in drain(http, link=link("ab"), **day(1))
    assert "drain" in drain(http, link=link("ca"), **day(2))
    assert drain(http, link=link("ca")).get("reason") == "unsafe_drain"
