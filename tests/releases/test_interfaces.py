"""A program written against any release still works. Each guard is also shown a break."""

import copy
import json
import shutil
import tomllib

import pytest

from harness.daemon import running_daemon
from harness.requirements import REPOSITORY
from tests.releases import facts
from tests.releases.releases import RELEASES
from tests.releases.surfaces import commands, json_output, metrics, protos, rest, settings


def breaks(release, name, current):
    return facts.breaks(facts.from_text(release.read(f"{name}.txt")), current)


@pytest.fixture(scope="module")
def daemon():
    with running_daemon(*json_output.DAEMON_FLAGS) as running:
        yield running


@pytest.fixture(scope="module")
def outputs(daemon, tmp_path_factory):
    return json_output.outputs(daemon, tmp_path_factory.mktemp("outputs"))


def test_there_is_a_release_to_guard():
    assert RELEASES


def test_the_protos(release):
    assert protos.breaks(release.records / "proto", REPOSITORY / "proto") == []


def test_a_renamed_rpc_is_caught(release, tmp_path):
    changed = shutil.copytree(release.records / "proto", tmp_path / "proto")
    file = changed / "geminet/v1/operator.proto"
    file.write_text(file.read_text().replace("rpc GetStatus(", "rpc ReadStatus("))
    (complaint,) = protos.breaks(release.records / "proto", changed)
    assert "GetStatus" in complaint


def rest_breaks(release, document):
    released = json.loads(release.read("openapi.json"))
    return facts.breaks(rest.describe(released), rest.describe(document))


def test_the_rest_api(release, daemon):
    assert rest_breaks(release, daemon.http.get("/openapi.json").json()) == []


def operation(document, method, route):
    return document["paths"][f"/v1/{route}"][method]


def schema(document, message):
    inner = message["content"]["application/json"]["schema"]
    name = inner.get("$ref", "").rpartition("/")[2]
    return document["components"]["schemas"].get(name, inner)


def status(document):
    return schema(document, operation(document, "get", "status")["responses"]["200"])


def drain(document):
    return schema(document, operation(document, "post", "drains")["requestBody"])


def limit(document):
    parameters = operation(document, "get", "plans")["parameters"]
    return next(one for one in parameters if one["name"] == "limit")


def drop_value(part, value):
    """From every list that has it."""
    if isinstance(part, list) and value in part:
        part.remove(value)
    for inner in part.values() if isinstance(part, dict) else ():
        drop_value(inner, value)


REST_BREAKS = {
    "GET /v1/status: is gone": lambda api: api["paths"].pop("/v1/status"),
    "query limit: is gone": lambda api: limit(api).update(name="count"),
    "now needs query limit": lambda api: limit(api).update(required=True),
    "lost 'takes integer'": lambda api: limit(api)["schema"].update(type="boolean"),
    "$.ready: is gone": lambda api: status(api)["properties"].pop("ready"),
    "$.ready: now may be string": lambda api: status(api)["properties"]["ready"].update(
        type="string"
    ),
    "now needs reason": lambda api: drain(api).update(required=["reason"]),
    "lost 'value frozen'": lambda api: drop_value(api, "frozen"),
}


@pytest.mark.parametrize("complaint", REST_BREAKS)
def test_a_break_of_the_rest_api_is_caught(release, complaint):
    document = json.loads(release.read("openapi.json"))
    REST_BREAKS[complaint](document)
    assert complaint in "\n".join(rest_breaks(release, document))


def test_the_rest_api_may_grow(release):
    document = json.loads(release.read("openapi.json"))
    status(document)["properties"]["uptime"] = {"type": "number"}
    status(document)["required"].append("uptime")
    drain(document)["properties"]["ticket"] = {"type": "object", "required": ["id"]}
    assert rest_breaks(release, document) == []


def test_commands_and_flags(release):
    assert breaks(release, "commands", commands.describe(commands.parsers())) == []


def test_a_lost_command_a_renamed_flag_and_a_required_one_are_caught(release):
    parsers = commands.parsers()
    del parsers["geminet why"]
    solve = parsers["geminet solve"]
    solve._option_string_actions["--gap"].option_strings = ["--tolerance"]
    solve.add_argument("--licence", required=True)
    solve.add_argument("--harmless")
    found = breaks(release, "commands", commands.describe(parsers))
    assert "geminet why: is gone" in found
    assert [one for one in found if "solve" in one] == [
        "geminet solve: now needs --licence",
        "geminet solve --gap: is gone",
    ]


def test_settings_and_environment_variables(release, daemon, tmp_path):
    assert breaks(release, "settings", settings.describe(daemon, tmp_path)) == []


def test_a_key_and_a_variable_that_are_no_longer_read_are_caught(
    release, daemon, tmp_path, monkeypatch
):
    def with_gap_renamed(text, loads=tomllib.loads):
        return {key.replace("gap", "slack"): value for key, value in loads(text).items()}

    def get_with_gap_renamed(environment, name, default=None, get=settings.WatchedEnvironment.get):
        return get(environment, name.replace("GAP", "SLACK"), default)

    monkeypatch.setattr(tomllib, "loads", with_gap_renamed)
    monkeypatch.setattr(settings.WatchedEnvironment, "get", get_with_gap_renamed)
    found = breaks(release, "settings", settings.describe(daemon, tmp_path))
    assert {"key gap: is gone", "geminet serve $GEMINET_GAP: is gone"} <= set(found)


@pytest.fixture(scope="module")
def scraped(daemon, outputs):
    """After the commands, as when it was recorded."""
    return daemon.http.get("/metrics").text


def test_metrics(release, scraped):
    assert breaks(release, "metrics", metrics.describe(scraped)) == []


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("geminet_gap", "geminet_slack", "geminet_gap: is gone"),
        ("stop_reason=", "why=", "geminet_solves_total: lost 'label stop_reason'"),
        ('"stalled"', '"stuck"', "geminet_solves_total: lost 'stop_reason=stalled'"),
        ("\ngeminet_gap ", '\ngeminet_gap{area="0"} ', "geminet_gap: now may be split by area"),
    ],
)
def test_a_break_of_the_metrics_is_caught(release, scraped, old, new, complaint):
    assert complaint in breaks(release, "metrics", metrics.describe(scraped.replace(old, new)))


def test_json_output(release, outputs):
    assert breaks(release, "json-output", json_output.describe(outputs)) == []


def test_every_command_with_json_output_is_tried(outputs):
    flags = commands.describe(commands.parsers())
    offered = {name.removesuffix(" --json") for name in flags if name.endswith(" --json")}
    assert offered == {f"geminet {name.removesuffix(' (files)')}" for name in outputs}


def test_a_lost_key_and_a_changed_type_are_caught(release, outputs):
    changed = copy.deepcopy(outputs)
    del changed["status"]["plan"]["mlu"]
    changed["status"]["nodes"] = "five"
    assert breaks(release, "json-output", json_output.describe(changed)) == [
        "status $.nodes: lost 'number'",
        "status $.plan.mlu: is gone",
    ]
