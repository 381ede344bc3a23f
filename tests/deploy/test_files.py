"""Each deployment file, before the linter or schema of the program that will read it."""

import re
import sys
from pathlib import Path

from harness.requirements import REPOSITORY
from tests.deploy.dockerfile import parse_copy, stages
from tests.deploy.files import ALERTS, DEPLOY, alert_rules, read_yaml, run_tool

ALERT_TESTS = Path(__file__).with_name("alerts_test.yml")


def test_hadolint_has_no_remark():
    run_tool("hadolint", "--failure-threshold", "style", REPOSITORY / "Dockerfile")


def test_the_build_context_holds_what_is_copied():
    allowed = re.findall(r"^!(.+)", (REPOSITORY / ".dockerignore").read_text(), re.MULTILINE)
    steps = [step for stage in stages().values() for step in stage.steps]
    copies = [parse_copy(text) for instruction, text in steps if instruction == "COPY"]
    sources = [name for options, names, _ in copies if "from" not in options for name in names]
    assert sources
    for name in sources:
        assert (REPOSITORY / name).exists()
        assert any(Path(name).is_relative_to(each) for each in allowed), name


def test_compose_files_follow_the_specification():
    files = sorted((DEPLOY / "compose").glob("*.yaml"))
    run_tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files)


def test_compose_mounts_what_exists_and_publishes_only_on_loopback():
    compose = read_yaml(DEPLOY / "compose" / "compose.yaml")
    for service in compose["services"].values():
        assert "image" in service or service["build"]["target"] in stages()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for source in (mount.split(":")[0] for mount in service["volumes"]):
            assert source in compose["volumes"] or (DEPLOY / "compose" / source).exists()


def test_systemd_accepts_the_unit_and_rates_it_well_confined(tmp_path):
    unit = tmp_path / "geminet.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/geminet/bin", str(Path(sys.executable).parent)))
    # It only warns of a key that it does not know.
    assert unit.name not in run_tool("systemd-analyze", "verify", unit)
    # The exposure must be at most 2.0 of 10.
    run_tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_alerts_fire_when_they_should():
    run_tool("promtool", "check", "rules", "--lint-fatal", ALERTS)
    run_tool("promtool", "test", "rules", ALERT_TESTS)
    cases = [case for test in read_yaml(ALERT_TESTS)["tests"] for case in test["alert_rule_test"]]
    tested = {(case["alertname"], "exp_alerts" in case) for case in cases}
    assert tested == {(rule["alert"], fires) for rule in alert_rules() for fires in (True, False)}


def test_every_alert_is_documented_and_leads_to_a_section_of_the_runbook():
    for rule in alert_rules():
        page, anchor = rule["annotations"]["runbook"].split("#")
        sections = re.findall(r"^## (.+)\n([^#]*)", (REPOSITORY / page).read_text(), re.MULTILINE)
        text = {heading.lower().replace(" ", "-"): body for heading, body in sections}
        assert f"`{rule['alert']}`" in text[anchor]
