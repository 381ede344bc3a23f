import json
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

REPLAY = ["replay", "topology.json", "series.npy"]
SVG = "{http://www.w3.org/2000/svg}"


def write_series(path, gigabits, back=0):
    """Traffic between two nodes of the triangle. ECMP gives that MLU, and the optimum half."""
    series = np.zeros((len(gigabits), 3, 3))
    series[:, 0, 1], series[:, 1, 2] = 1e9 * np.array(gigabits), 1e9 * np.array(back)
    np.save(path, series)


@pytest.fixture(autouse=True)
def series(folder):
    write_series(folder / "series.npy", [1.2, 0.4, 0, 1.6, 0.8])


def replayed(geminet, *words):
    result = geminet(*REPLAY, "--json", *words)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def column(document, key):
    return [row[key] for row in document["intervals"]]


def test_json_has_every_interval_and_a_summary(geminet):
    found = replayed(geminet, "--gap", 1e-3)
    optimum = pytest.approx([0.6, 0.2, 0, 0.8, 0.4], rel=1.1e-3)
    assert column(found, "mlu") == optimum
    assert column(found, "lower_bound") == optimum
    assert column(found, "ecmp_mlu") == pytest.approx([1.2, 0.4, 0, 1.6, 0.8])
    summary = found["summary"]
    assert summary["ecmp_mlu"]["mean"] == pytest.approx(0.8)
    assert summary["ecmp_over_bound"]["median"] == pytest.approx(2, rel=2e-3)
    assert (summary["better_than_ecmp"], summary["worse_than_ecmp"]) == (4, 0)
    assert (summary["overloaded"], summary["ecmp_overloaded"]) == (0, 2)
    assert found["warnings"] == ["no traffic in 1 interval, left out of the ratios"]


def test_a_forecast_is_judged_on_what_came(geminet):
    found = replayed(geminet, "--forecast", "last")
    assert column(found, "interval") == [1, 2, 3, 4]
    # The plan for interval 3 saw no traffic, so all of it takes the shortest path.
    assert column(found, "mlu") == pytest.approx([0.2, 0, 1.6, 0.4], rel=0.011)
    assert column(found, "lower_bound") == pytest.approx([0.2, 0, 0.8, 0.4], rel=0.011)


@pytest.mark.parametrize(
    ("words", "direct_share"), [(["--forecast", "average"], 0.51), (["--robust"], 0.8)]
)
def test_a_longer_memory_is_ready_for_traffic_that_returns(geminet, words, direct_share):
    (mlu,) = column(replayed(geminet, "--first", 3, "--last", 3, *words), "mlu")
    assert mlu < 1.6 * direct_share


def test_skipped_intervals_still_feed_the_forecast(geminet, folder):
    write_series(folder / "series.npy", *np.random.default_rng(0).random((2, 30)))
    words = ["--forecast", "regression", "--gap", 1e-4]
    whole = column(replayed(geminet, *words), "mlu")
    some = replayed(geminet, *words, "--first", -16, "--last", -2, "--every", 7)
    assert column(some, "interval") == [14, 21, 28]
    assert column(some, "mlu") == pytest.approx(whole[13::7], rel=0.01)


def test_a_long_table_shows_peaks_unless_all_rows_are_asked_for(geminet, folder):
    write_series(folder / "series.npy", [0.5] * 47 + [1.5])
    result = geminet(*REPLAY)
    rows = result.stdout.split("\n\n")[0].splitlines()
    assert len(rows) == 25
    assert rows[-1].split()[:3] == ["46", "to", "47"]
    assert rows[-1].split()[4] == "1.5000"
    assert "better in 48, equal in 0, worse in 0" in result.stdout
    assert result.stderr == ""
    assert len(geminet(*REPLAY, "--all").stdout.split("\n\n")[0].splitlines()) == 49


def test_the_plot_draws_the_curves_to_scale_and_keeps_names_as_text(geminet, folder):
    name = "<b>&\x1b.npy"
    (folder / "series.npy").rename(folder / name)
    assert geminet("replay", "topology.json", name, "--plot", "mlu.svg").returncode == 0
    image = ElementTree.parse(folder / "mlu.svg")
    assert image.find(f"{SVG}title").text.startswith("<b>&\\x1b.npy")
    labels = {text.text: text.get("y") for text in image.iter(f"{SVG}text") if text.get("dy")}
    for curve, values in [("ecmp_mlu", [1.2, 0.4, 0, 1.6, 0.8]), ("mlu", [0.6, 0.2, 0, 0.8, 0.4])]:
        points = image.find(f"{SVG}g[@id='{curve}']/{SVG}polyline").get("points").split()
        heights = [float(labels["0"]) - float(point.split(",")[1]) for point in points]
        unit = float(labels["0"]) - float(labels["1"])
        assert np.array(heights) / unit == pytest.approx(values, abs=0.01)


def test_one_empty_matrix_is_a_series_too(geminet, folder):
    write_series(folder / "series.npy", [0])
    assert geminet(*REPLAY, "--plot", "mlu.svg").returncode == 0
    assert ElementTree.parse(folder / "mlu.svg").find(f".//{SVG}circle") is not None
    assert replayed(geminet)["summary"]["mlu_over_bound"] is None
    assert "a forecast needs two" in geminet(*REPLAY, "--robust").stderr


def test_a_terminal_sees_progress_which_is_then_erased(geminet, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    stderr = geminet(*REPLAY, "--last", 1).stderr
    assert "1 of 2 intervals" in stderr
    assert stderr.endswith("\r\x1b[K")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--first", 5], "--first: the series has intervals 0 to 4"),
        (["--last", -6], "--last: the series has intervals 0 to 4"),
        (["--first", 3, "--last", 2], "comes before the first"),
        (["--every", 0], "--every"),
        (["--last", 0, "--robust"], "none before it"),
        (["--robust", "nan"], "--robust"),
        (["--forecast", "median"], "regression"),
        (["--gap", -1], "--gap"),
        (["--plot", "mlu.png"], ".svg"),
        (["--plot", "absent/mlu.svg"], "does not exist"),
    ],
)
def test_bad_input_gets_one_line(geminet, words, cause):
    result = geminet(*REPLAY, *words)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


def test_a_bad_matrix_is_named(geminet, folder):
    write_series(folder / "series.npy", [1, 1, -1])
    result = geminet(*REPLAY)
    assert result.returncode == 2
    assert "series.npy: matrix[2]" in result.stderr


def test_classes_are_planned_and_judged_in_every_interval(geminet, folder):
    write_series(folder / "voice.npy", [0.2, 0.4, 0.6, 0, 0.2])
    direct = {"name": "voice", "max_stretch": 1.0}
    (folder / "classes.json").write_text(json.dumps({"classes": [direct]}))
    words = "--class", "voice=voice.npy", "--classes", "classes.json"
    found = replayed(geminet, *words)
    voice = [classes[0]["mlu"] for classes in column(found, "classes")]
    assert voice == pytest.approx([0.2, 0.4, 0.6, 0, 0.2])
    assert column(found, "mlu") == pytest.approx([0.7, 0.4, 0.6, 0.8, 0.5], rel=0.02)
    assert found["summary"]["classes"][0]["mlu"]["max"] == pytest.approx(0.6)
    assert "Class voice" in geminet(*REPLAY, *words).stdout

    late = replayed(geminet, *words, "--forecast", "last")
    assert [classes[0]["mlu"] for classes in column(late, "classes")] == pytest.approx(voice[1:])
    assert [row[-1]["mlu"] for row in column(late, "classes")] == pytest.approx(column(late, "mlu"))

    assert "--robust: cannot be used with classes" in geminet(*REPLAY, *words, "--robust").stderr
    write_series(folder / "voice.npy", [0.2])
    assert "voice.npy: has 1 interval, and series.npy has 5" in geminet(*REPLAY, *words).stderr
