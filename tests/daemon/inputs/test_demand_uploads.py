"""Demands reach the daemon in the formats that the command line reads."""

import gzip

import pytest

ROUTES = [("PUT", "/v1/demands"), ("POST", "/v1/measurements")]


@pytest.mark.parametrize(
    ("body", "query"),
    [
        ("Week 12\nSource;Target;Rate (Gbps)\nA;d;1,5\n".encode("utf-16"), ""),
        (gzip.compress(b",b,d\na,0,1.5G\n"), ""),
        (b"DEMANDS 1\nlabel src dest bw\nd0 0 3 1500000\n", ""),
        (b"source;target;rate\na;d;1.500\n", "?decimal=comma&unit=Mbps"),
    ],
    ids=["spreadsheet", "gzip", "repetita", "options"],
)
@pytest.mark.parametrize(("method", "route"), ROUTES)
def test_any_single_matrix_is_taken(http, method, route, body, query):
    assert http.request(method, route + query, content=body).status_code == 200
    assert http.get("/v1/demands").json()["matrix"][0] == pytest.approx([0, 0, 0, 1.5e9])


@pytest.mark.parametrize(
    ("body", "query", "detail"),
    [
        (b"time,source,target,rate\n1,a,d,5\n2,a,d,6\n", "", "holds 2 matrices; send one"),
        (b"source;target;rate\na;d;1.500\n", "", "(in a request: decimal)"),
        (b"source,target,rate\na,d,5\n", "?unit=furlong", "unit: "),
        (b"source,target,rate\na,d,5\n", "?encoding=punycode", "encoding: "),
        (b"", "", "is empty"),
    ],
)
def test_a_refusal_says_why_and_changes_nothing(http, body, query, detail):
    before = http.get("/v1/demands").json()
    for method, route in ROUTES:
        reply = http.request(method, route + query, content=body)
        assert reply.status_code == 400
        assert detail in reply.json()["detail"]
    assert http.get("/v1/demands").json() == before


def test_the_options_are_described(http):
    paths = http.get("/openapi.json").json()["paths"]
    for route in (paths["/v1/demands"]["put"], paths["/v1/measurements"]["post"]):
        names = [parameter["name"] for parameter in route["parameters"]]
        assert {"wait", "format", "unit", "decimal", "date_order", "encoding"} <= set(names)
        assert len(names) == len(set(names))
