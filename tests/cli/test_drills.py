"""The runbook's drills, from the command line alone, on the example network."""

import json
import re

import pytest

from harness.daemon import running_daemon
from harness.requirements import REPOSITORY

TOPOLOGY, DEMANDS = (REPOSITORY / "examples" / name for name in ("topology.json", "demands.csv"))


@pytest.fixture(scope="module")
def daemon():
    with running_daemon("--hold-doubtful", "--flap-hold", 0) as running:
        yield running


@pytest.fixture
def ask(geminet, daemon, monkeypatch):
    """What a command prints, with runs of spaces made one. With `refused`, its complaint."""
    monkeypatch.setenv("GEMINET_REST", daemon.rest)

    def run(*words, refused=False):
        result = geminet(*words)
        assert result.returncode == (2 if refused else 0), result.stderr
        return re.sub(" +", " ", result.stderr if refused else result.stdout)

    run("send-topology", TOPOLOGY)
    if geminet("send-demands", DEMANDS).returncode:  # The last drill's matrix was very different.
        run("confirm", held_update(run))
    return run


def figure(text, before="MLU "):
    return float(re.search(re.escape(before) + r"(\d+\.\d+)", text)[1])


def held_update(ask):
    return re.search(r"Held update (\d+)", ask("status"))[1]


def test_a_cut(ask):
    calm = figure(ask("status"))
    predicted = figure(ask("what-if", "--fail-link", "ams", "fra"), "After solving again ")
    assert figure(ask("link-down", "ams", "fra")) == predicted > calm
    first_line = ask("status").splitlines()[0]
    assert re.fullmatch(r"Down ams - fra since [-\d]+ [:\d]+Z: reported: .*", first_line)
    assert "ams - fra" not in ask("pair", "ams", "fra")
    assert "before: 100% zrh-fra-ams" in ask("compare", "--limit", 100)
    assert "fra -> ams reported" in ask("links")
    assert "Finished" in ask("sweep", "--kind", "link")

    assert "revived, though down until now: ams - fra" in ask(
        "send-topology", TOPOLOGY, "--dry-run"
    )
    assert ask("status").startswith("Down")
    assert figure(ask("link-up", "fra", "ams")) == pytest.approx(calm, rel=0.01)
    assert ask("status").startswith("Mode active")


def test_a_drain(ask):
    assert "past the limit" in ask("drain", "--link", "ams", "fra", refused=True)
    predicted = figure(ask("what-if", "--drain-link", "ams", "fra"), "After solving again ")
    drained = ask("drain", "--link", "ams", "fra", "--reason", "fibre work", "--force")
    assert figure(drained, " to ") == figure(drained, "\nMLU ") == predicted
    assert "It is idle." in ask("link", "ams", "fra") and "It is idle." in ask("link", "fra", "ams")
    ask("drain", "--node", "ams", "--force")
    assert "still drained by drain" in ask("undrain", "--link", "ams", "fra")
    ask("undrain", "--node", "ams")
    assert "It is idle." not in ask("link", "ams", "fra")
    assert "for: fibre work" in ask("history", "--orders")
    assert "topology" not in ask("history", "--orders")
    planned = ask("drain", "--link", "ams", "par", "--start", "2099-01-31T02:00Z", "--force")
    number = re.match(r"Drain (\d+)", planned)[1]
    assert f"drain {number}, of link ams - par, is still to come" in ask(
        "undrain", "--link", "par", "ams"
    )
    ask("undrain", "--id", number)
    assert "Nothing is drained." in ask("drains")


def test_a_bad_matrix(ask, folder):
    calm = figure(ask("status"))
    (part := folder / "part.csv").write_text("from;to;Gbps\nams;fra;1\n")
    assert "held as update" in ask("send-demands", part, refused=True)
    assert "traffic went from" in ask("status") and figure(ask("status")) == calm
    ask("discard", held_update(ask))
    assert "Held" not in ask("status")
    ask("send-demands", part, "--measured", refused=True)
    assert figure(ask("confirm", held_update(ask))) < calm
    part.write_text("source,target,rate\namsterdm,fra,1\n")
    assert "part.csv" in ask("send-demands", part, refused=True)
    assert "part.csv" in ask("send-topology", folder / "part.csv", "--format", "gml", refused=True)


def test_a_bad_plan(ask):
    good = json.loads(ask("status", "--json"))["plan"]
    split = ask("pair", "ams", "zrh")
    bad = figure(ask("mode", "shortest"))
    assert figure(ask("status"), "If active ") == pytest.approx(good["mlu"], rel=0.01)
    assert "at best" not in ask("status") and "Going active would give" in ask("why")
    assert f"went from {good['mlu']:.3f} to {bad:.3f}" in ask("compare")

    change = f"the MLU from {bad:.3f} to {good['mlu']:.3f}"
    assert f"would take {change}" in ask("rollback", "--dry-run")
    assert f"plan {good['plan_number']} took {change}" in ask("rollback")
    assert "Mode frozen" in ask("status") and ask("pair", "ams", "zrh") == split
    assert "That needs --force." in ask("rollback", "--dry-run")
    assert "would raise the MLU" in ask("rollback", refused=True)
    assert "Mode active" in ask("mode", "active")


def test_why_blames_no_link_that_going_active_would_route_around(ask):
    for words in "mode shortest", "mode frozen", "link-down lon par", "link-up lon par":
        ask(*words.split())
    why = ask("why")
    assert "better paths" in why and "going below" not in why
    assert figure(ask("mode", "active")) == pytest.approx(figure(why, "would give "), rel=0.01)


def test_files_are_read_as_solve_reads_them(ask, geminet):
    geminet("generate", TOPOLOGY, "--intervals", 3, "--load", 0.7, "--out", "series.npy")
    solved = json.loads(geminet("solve", TOPOLOGY, "series.npy", "--interval", 2, "--json").stdout)
    sent = json.loads(ask("send-demands", "series.npy", "--interval", 2, "--json"))
    assert sent["plan"]["mlu"] == pytest.approx(solved["mlu"], rel=0.01)
    assert "has no interval 3" in ask("send-demands", "series.npy", "--interval", 3, refused=True)
