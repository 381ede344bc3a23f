"""A real Prometheus, set up as in Compose, scrapes a real daemon and answers every query."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
import yaml

from harness.examples import square, write
from harness.requirements import find_tool
from harness.waiting import eventually
from tests.deploy.dockerfile import config_of
from tests.deploy.files import DEPLOY, alert_rules, read_yaml
from tests.deploy.machine import (
    add_writer,
    compose_container,
    put_certificates,
    run_compose_tokens,
)

DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
LABEL_LIST = r"\b(?:by|on) \(([^)]*)\)"
SELECTOR = r"\b([A-Za-z_]\w*)\b(?!\s*\()(?:\{([^}]*)\})?"  # a name that is not a function's
OPERATORS = {"and", "or", "unless", "offset", "sum", "max"}


def panel_queries():
    """With their legends, and with Grafana's variables filled in."""
    return [
        (
            target["expr"].replace("$job", "geminet").replace("$__rate_interval", "1m"),
            target["legendFormat"],
        )
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    ]


class Prometheus:
    def __init__(self, http):
        self._http = http

    def get(self, route, **parameters):
        reply = self._http.get(f"/api/v1/{route}", params=parameters)
        assert reply.status_code == 200, reply.text
        return reply.json()["data"]

    def series(self, query):
        """The labels of each."""
        return [each["metric"] for each in self.get("query", query=query)["result"]]


@contextmanager
def running_prometheus(machine, address):
    config = read_yaml(machine.path("/etc/prometheus/prometheus.yml"))
    (job,) = config["scrape_configs"]
    token = machine.path(job["authorization"]["credentials_file"])
    job["authorization"]["credentials_file"] = str(token)
    job["static_configs"] = [{"targets": [address]}]
    config["rule_files"] = [str(machine.path(f"/etc/prometheus/{f}")) for f in config["rule_files"]]
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    machine.path("prometheus.yml").write_text(yaml.safe_dump(config))
    flags = ["--web.listen-address=127.0.0.1:0", "--scrape.discovery-reload-interval=100ms"]
    log = machine.path("log")
    with (
        log.open("w") as file,
        subprocess.Popen(
            [
                find_tool("prometheus"),
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                *flags,
            ],
            cwd=machine.root,
            stderr=file,
        ) as process,
    ):
        try:
            eventually(lambda: "Server is ready" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            listening = re.search(r'"Listening on".* address=(\S+)', log.read_text())[1]
            with httpx.Client(base_url=f"http://{listening}", timeout=60, trust_env=False) as http:
                yield Prometheus(http)
        finally:
            process.kill()


def make_trouble(http):
    """Overload, a node cut off, and switches that never connect."""
    topology = square()
    topology["nodes"].append({"id": "island"})
    for dpid, node in enumerate(topology["nodes"], 1):
        node["dpid"] = dpid
    write(http, "PUT", "topology", topology)
    demands = [{"source": "a", "target": end, "rate": "30Gbps"} for end in ("d", "island")]
    write(http, "PUT", "demands", {"demands": demands})
    assert http.get("/v1/nowhere").status_code == 404


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    tokens = compose_container(folder / "tokens-root", "tokens")
    run_compose_tokens(tokens)
    run_compose_tokens(tokens)  # As each `docker compose up` does.
    token = add_writer(Path(tokens.environment["GEMINET_TOKENS"]))
    geminet = compose_container(folder / "geminet-root", "geminet", "openflow.yaml")
    put_certificates(folder / "openflow")
    with (
        geminet.serving("--stale-after", 0.1) as daemon,
        running_prometheus(
            compose_container(folder / "prometheus-root", "prometheus"), daemon.rest
        ) as server,
    ):
        geminet.geminet(*config_of("cpu").health_check[1:], GEMINET_REST=daemon.rest)
        assert daemon.http.get("/metrics").status_code == 401
        eventually(lambda: server.series("up == 1 or count_over_time(up[1m]) > 20"))
        assert server.series("up == 1"), server.get("targets")
        daemon.http.headers["Authorization"] = f"Bearer {token}"
        make_trouble(daemon.http)
        eventually(lambda: server.series('geminet_refused_requests_total{reason="not_found"} > 0'))
        eventually(lambda: server.series('geminet_doubts{kind="stale_demands"} > 0'))
        # Not just any alert: GeminetNoLeader is pending until the first scrape, and then ends.
        eventually(lambda: server.series('ALERTS{alertname="GeminetOverload"}'))
        yield server


def unknown_names(prometheus, query, legend=""):
    """The metrics, labels and label values in a query that Prometheus has not scraped."""
    unknown, labels = [], set()
    for name, matchers in re.findall(SELECTOR, re.sub(LABEL_LIST, "", query)):
        if name in OPERATORS:
            continue
        series = prometheus.series(name)
        unknown += [] if series else [name]
        labels.update(*series)
        for label, choices in re.findall(r'(\w+)[=!~]+"([^"]*)"', matchers):
            for choice in choices.split("|"):
                if not any(re.fullmatch(choice, each.get(label, "")) for each in series):
                    unknown.append(choice)
    used = re.findall(LABEL_LIST, query) + re.findall(r"\{\{(\w+)\}\}", legend)
    return unknown + sorted(set(re.findall(r"\w+", " ".join(used))) - labels)


def test_a_misspelt_name_would_be_noticed(prometheus):
    query = 'sum by (stat) (geminet_switches{state!~"in_sync|shade"}) / rate(gemnet_mlu[5m])'
    assert unknown_names(prometheus, query, "{{kind}}") == ["shade", "gemnet_mlu", "kind", "stat"]


def test_alerts_name_only_what_exists_and_see_real_trouble(prometheus):
    raised = set()
    for rule in alert_rules():
        assert not unknown_names(prometheus, rule["expr"]), rule["alert"]
        if prometheus.series(rule["expr"]):
            raised.add(rule["alert"].removeprefix("Geminet"))
    assert raised == {"Overload", "UnroutableDemand", "StaleInputs", "SwitchOutOfStep"}
    loaded = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert len(loaded) == len(alert_rules())


def test_every_panel_names_only_what_exists_and_has_data(prometheus):
    for query, legend in panel_queries():
        assert not unknown_names(prometheus, query, legend), query
        assert prometheus.series(query), query
    (jobs,) = (each for each in DASHBOARD["templating"]["list"] if each["type"] == "query")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", jobs["query"]).groups()
    assert [each[label] for each in prometheus.series(metric)] == ["geminet"]
