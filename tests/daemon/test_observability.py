import json
import logging
import os
import shutil
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from geminet.daemon.metrics import Metrics
from geminet.logs import LineFormatter, LogWriter
from harness.examples import down, write
from harness.requirements import require


def samples(text):
    return {
        (sample.name.removeprefix("geminet_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_metrics_follow_solves_and_refusals(http):
    before = samples(http.get("/metrics").text)
    plan = write(http, "PATCH", "links", down("a", "b"))
    http.patch("/v1/links", json=down("a", "nowhere"))
    http.get("/nowhere")
    after = samples(http.get("/metrics").text)

    assert after.keys() == before.keys()
    for name in ("mlu", "gap", "unroutable_demand"):
        assert after[name,] == plan[name]
    assert after["mlu_lower_bound",] == plan["lower_bound"]
    assert after["plan_revision",] == after["input_revision",] == plan["revision"]
    assert after["plan_age_seconds",] > 0
    for counted in [
        ("solve_duration_seconds_count",),
        ("event_to_plan_seconds_count",),
        ("stage_duration_seconds_count", "paths"),
        ("solves_total", plan["stop_reason"]),
        ("model_outcomes_total", plan["model_outcome"]),
        ("refused_requests_total", "rest", "invalid_input"),
        ("refused_requests_total", "rest", "not_found"),
    ]:
        assert after[counted] == before[counted] + 1, counted


def test_each_write_is_timed_once_until_it_is_installed():
    metrics = Metrics()
    for revision in (1, 2, 3):
        metrics.write_accepted(revision, 0.0)
    metrics.installed(2)
    metrics.installed(2)
    assert samples(metrics.render([]).decode())["event_to_installed_seconds_count",] == 2


def test_promtool_accepts_the_metrics(http):
    require(shutil.which("promtool"), "promtool is absent; install prometheus")
    text = http.get("/metrics").text
    result = subprocess.run(
        ["promtool", "check", "metrics"], input=text, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr


def record(**fields):
    return logging.makeLogRecord({"msg": "seen", "event": "seen", "levelname": "INFO", **fields})


def test_a_name_cannot_forge_a_log_line():
    hostile = record(node='a"\n\x1b[2J\u2028%s', mlu=float("nan"))
    assert LineFormatter("text").format(hostile).isprintable()
    entry = json.loads(LineFormatter("json").format(hostile), parse_constant=pytest.fail)
    assert (entry["event"], entry["node"]) == ("seen", hostile.node)


def test_a_blocked_log_drops_lines_rather_than_wait():
    unread, descriptor = os.pipe()
    dropped = []
    writer = LogWriter("json", lambda: dropped.append(1), descriptor)
    for _ in range(15_000):
        writer.handle(record())
    assert dropped
    os.close(unread)
    writer.finish(seconds=60)
    os.close(descriptor)
