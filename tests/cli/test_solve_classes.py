"""Classes, overload and protection through the commands on files, and through the library."""

import csv
import json
import re
import shutil

import numpy as np
import pytest

import geminet as library
from harness.check_plan import check_plan
from harness.requirements import REPOSITORY
from tests.support.examples import triangle_document

FILES = ["topology.json", "demands.csv"]
MIXED = "source,target,class,rate\nZürich,Köln,voice,400Mbps\nZürich,Köln,,800Mbps\n"


@pytest.fixture
def files(folder):
    (folder / "mixed.csv").write_text(MIXED, "utf-8")
    (folder / "voice.csv").write_text("source,target,rate\nZürich,Köln,400Mbps\n", "utf-8")
    defined = [{"name": "voice"}, {"name": "video"}]
    (folder / "classes.json").write_text(json.dumps({"classes": defined}))
    return folder


@pytest.fixture
def summary(geminet, files):
    def run(*words):
        result = geminet("solve", *words, "--json", "--gap", 0.001)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return run


def mlus(summary):
    return [(one["name"], round(one["mlu"], 2)) for one in summary["classes"]]


def test_classes_come_from_files_or_from_a_column(summary):
    assert mlus(summary(*FILES, "--class", "voice=voice.csv")) == [("voice", 0.2), ("default", 0.8)]
    by_column = summary("topology.json", "mixed.csv", "--class", "voice")
    assert (mlus(by_column), by_column["warnings"]) == ([("voice", 0.2), ("default", 0.6)], [])
    defined = summary(*FILES, "--classes", "classes.json", "--class", "video=voice.csv")
    assert mlus(defined) == [("voice", 0), ("video", 0.2), ("default", 0.8)]
    assert defined["warnings"] == ["the class 'voice' has no traffic"]


def test_no_order_of_priority_is_guessed(summary, geminet):
    found = summary("topology.json", "mixed.csv")
    assert (found["mlu"], "classes" in found) == (summary(*FILES)["mlu"], False)
    assert "--class NAME for each of voice" in found["warnings"][0]
    assert "classes of traffic are added up" in geminet("replay", FILES[0], "mixed.csv").stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("demands.csv --class default=voice.csv", "always the lowest"),
        ("demands.csv --class voice=", "must be NAME=FILE"),
        ("demands.csv --class voice.csv/", "must be 1 to 32 letters"),
        ("demands.csv --class a=voice.csv --class a=voice.csv", "given twice"),
        ("demands.csv --class bulk=voice.csv --classes classes.json", "'bulk' is not clear"),
        ("demands.csv --class video --class voice --classes classes.json", "order of priority"),
        ("demands.csv --class video=mixed.csv", "mixed.csv: has traffic of the class 'voice'"),
        ("demands.csv --class voice=mixed.csv", "mixed.csv: has traffic of the class 'default'"),
        ("mixed.csv --class voice=voice.csv", "has traffic of 'voice' too"),
        ("demands.csv --classes classes.json --out classes.json", "one of the inputs"),
        ("demands.csv --admitted rates.csv", "--admitted: needs --objective throughput"),
        ("demands.csv --objective throughput --admitted demands.csv", "one of the inputs"),
        ("demands.csv --min-share 0.5", "--min-share: needs --objective throughput"),
        ("demands.csv --protect 0.1 --objective throughput", "--protect: "),
        ("demands.csv --protect -1", "--protect: must be"),
        ("demands.csv --protect 5", "such as 0.05 for 5%"),
    ],
)
def test_what_is_unclear_is_refused(geminet, files, words, complaint):
    result = geminet("solve", "topology.json", *words.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert complaint in result.stderr


def test_convert_keeps_classes_or_says_that_it_cannot(geminet, files):
    (files / "days").mkdir()
    shutil.copy("demands.csv", "days/1.csv")
    (files / "days/2.csv").write_text("source,target,rate\n")
    shutil.copy("mixed.csv", "days/3.csv")
    topology = library.read_topology("topology.json")
    for out in ("out.csv", "out.json"):
        assert "warning" not in geminet("convert", FILES[0], "days", "--out", out).stderr
        series = library.read_series(out, topology)
        found = [(one.matrix.sum(), one.of_class("voice").matrix.sum()) for one in series]
        assert found == [(1.2e9, 0), (0, 0), (1.2e9, 4e8)]
    assert "are added up" in geminet("convert", FILES[0], "days", "--out", "out.npy").stderr
    assert re.search("Classes +default, voice", geminet("inspect", FILES[0], "days").stdout)


def test_the_judge_agrees_on_classes_from_series(summary, files):
    (files / "topology.json").write_text(json.dumps(triangle_document()).replace('"1Gbps"', "1e9"))
    random = np.random.default_rng(1)
    for name in ("rest", "voice"):
        np.save(f"{name}.npy", random.random((2, 3, 3)) * 4e8)
    shared = "--interval", 1, "--class", "voice=voice.npy"
    found = summary("topology.json", "rest.npy", *shared, "--out", "plan.npz")
    shared = *shared[:3], f"voice={files / 'voice.npy'}"
    judged = check_plan(files / "topology.json", files / "rest.npy", files / "plan.npz", *shared)
    reported = [one["mlu"] for one in found["classes"]]
    assert [judged["class_mlu"]["voice"], judged["mlu"]] == pytest.approx(reported)


def test_admitted_rates_are_written_and_the_starved_are_named(geminet, files):
    network = json.dumps(triangle_document(), ensure_ascii=False)
    (files / "topology.json").write_text(network.replace("Köln", "=K"), "utf-8")
    for name, rate in (("voice.csv", "5Gbps"), ("demands.csv", "12Gbps")):
        (files / name).write_text(f"source,target,rate\nZürich,=K,{rate}\n", "utf-8")
    options = "--class", "voice=voice.csv", "--objective", "throughput", "--admitted", "rates.csv"
    report = geminet("solve", *FILES, *options).stdout
    assert re.search(r"^voice +5 Gbit/s +2\.5\d* +2\.\d+ +(2|1\.9\d) Gbit/s$", report, re.MULTILINE)
    assert re.search(r"^Starved pairs .*\nZürich -> =K +default +12 Gbit/s", report, re.MULTILINE)
    voice, rest = csv.DictReader((files / "rates.csv").read_text("utf-8").splitlines())
    assert (voice["target"], voice["class"], float(voice["offered"])) == ("'=K", "voice", 5e9)
    assert [float(one["rate"]) for one in (voice, rest)] == pytest.approx([2e9, 0], abs=2e7)
    read = library.read_demands("rates.csv", library.read_topology("topology.json"))
    assert read.of_class("voice").matrix.sum() == float(voice["rate"])


def test_the_worst_failure_is_named(geminet):
    report = geminet("solve", *FILES, "--protect", 0.05).stdout
    assert re.search(r"^Worst failure +MLU 1\.2, when .+ - .+ fails$", report, re.MULTILINE)


def test_the_example_keeps_voice_off_its_link(summary, files):
    topology, demands, voice, classes = (
        REPOSITORY / "examples" / name
        for name in ("topology.json", "demands.csv", "voice.csv", "classes.json")
    )
    summary(topology, demands, "--class", f"voice={voice}", "--classes", classes, "--out", "p.json")
    splits = json.loads((files / "p.json").read_text())["splits"]
    used = [path["nodes"] for one in splits for path in one["paths"] if path["class_ratio"][0]]
    assert ["par", "lon", "ams"] in used
    assert not any(re.search("ams par|par ams", " ".join(nodes)) for nodes in used)


def test_the_library_takes_the_same(files):
    topology = library.read_topology("topology.json")
    mixed, pair = library.read_demands("mixed.csv", topology), ("Zürich", "Köln")
    with pytest.warns(library.InputWarning, match="'voice' are routed as default"):
        assert "classes" not in library.solve(topology, mixed).summary()
    top = {"name": "top", "demands": {pair: "200Mbps"}}
    plan = library.solve(topology, mixed, classes=[top, "voice"], gap=0.001)
    assert mlus(plan.summary()) == [("top", 0.1), ("voice", 0.3), ("default", 0.7)]
    plan = library.solve(topology, {pair: "3Gbps"}, objective="throughput", min_share=0.1)
    assert plan.summary()["admitted"] == pytest.approx(2e9, rel=0.01)
    for classes in ("voice", {"voice": mixed}, {"a", "b"}, [top | {"name": "voice"}]):
        with pytest.raises(library.InputError, match="classes"):
            library.solve(topology, mixed, classes=classes)
