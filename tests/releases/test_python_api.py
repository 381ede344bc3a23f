"""Python programs written against any release still work, wherever the code now lives."""

import pkgutil
import runpy
import shutil
import sys

import pytest

import geminet
from geminet import client
from harness.requirements import REPOSITORY
from tests.releases import facts
from tests.releases.surfaces import python_api


def breaks(release):
    released = facts.from_text(release.read("python.txt"))
    return python_api.breaks(released, python_api.describe(released))


def breaks_of_results(release, folder):
    released = facts.from_text(release.read("python-results.txt"))
    return facts.breaks(released, python_api.describe_results(folder))


def test_names_and_signatures(release):
    assert breaks(release) == []


def test_what_the_functions_return(release, tmp_path):
    assert breaks_of_results(release, tmp_path) == []


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_the_module_that_writes_the_reference_still_runs(tmp_path, monkeypatch):
    """A module that only re-exports would import well, and do nothing."""
    docs = shutil.copytree(REPOSITORY / "docs", tmp_path / "docs")
    (docs / "settings.md").write_text("<!-- generated -->\n<!-- end of generated -->\n")
    monkeypatch.setattr(sys, "argv", ["reference", str(docs)])
    runpy.run_module("geminet.daemon.reference", run_name="__main__")
    assert "--state-dir" in (docs / "settings.md").read_text()


@pytest.mark.parametrize(
    ("replacement", "complaint"),
    [
        (lambda plan, file: None, "Parameter was removed: path"),
        (lambda path, plan: None, "Positional parameter was moved: plan"),
        (lambda plan, *, path: None, "Parameter kind was changed: path"),
        (lambda plan, path, format: None, "Parameter was added as required: format"),
    ],
)
def test_a_changed_signature_is_caught(release, monkeypatch, replacement, complaint):
    monkeypatch.setitem(vars(geminet), "write_plan", replacement)
    assert f"geminet.write_plan: {complaint}" in breaks(release)


def test_a_lost_module_name_member_and_base_are_caught(release, monkeypatch):
    pkgutil.resolve_name("geminet.network.units")
    monkeypatch.delattr("geminet.network.units.parse_rate")
    monkeypatch.delattr("geminet.switches.lab", raising=False)
    monkeypatch.setitem(sys.modules, "geminet.switches.lab", None)
    monkeypatch.setattr(client.Client, "put_demands", None)
    monkeypatch.setattr(client, "Busy", type("Busy", (Exception,), {}))
    found = "\n".join(breaks(release))
    assert "geminet.network.units.parse_rate: is gone" in found
    assert "geminet.switches.lab: is gone" in found
    assert "geminet.client.Client.put_demands: lost 'def " in found
    assert "geminet.client.Busy: lost 'is a ClientError'" in found


def test_a_lost_key_of_the_summary_is_caught(release, monkeypatch, tmp_path):
    monkeypatch.setattr(geminet.Plan, "summary", lambda plan: {"mlu": plan.mlu})
    assert "geminet.solve().summary() $.gap: is gone" in breaks_of_results(release, tmp_path)


def test_code_may_move_inherit_and_grow(release, monkeypatch):
    before = breaks(release)
    monkeypatch.setattr(client, "Client", type("Moved", (client.Client,), {}))
    monkeypatch.setitem(vars(geminet), "write_plan", lambda plan, path, *, indent=None: None)
    assert breaks(release) == before
