import json

import numpy as np
import pytest

from geminet import read_series, read_topology

SERIES = (
    "Zeit;From;To;Rate (Gbps)\n10:00;Zürich;Köln;1,2\n9:00;Köln;Zürich;0\n11:00;Köln;Zürich;3\n"
)


@pytest.fixture(autouse=True)
def series(folder):
    (folder / "day.csv").write_text(SERIES, "cp1252")


def test_inspect_says_what_was_read_and_assumed(geminet):
    found = json.loads(geminet("inspect", "topology.json", "day.csv", "--json").stdout)["demands"]
    assumptions = found.pop("assumptions")
    assert found.pop("unused") == found.pop("warnings") == []
    assert found == {
        "format": "csv",
        "intervals": 3,
        "empty_intervals": 1,
        "pairs": 2,
        "silent_nodes": 1,
        "least_total": 0,
        "greatest_total": 3e9,
    }
    assert "The times run from '9:00' to '11:00'." in assumptions
    report = geminet("inspect", "topology.json", "day.csv").stdout
    assert all(text in report for text in ["0 bit/s to 3 Gbit/s", *assumptions])


@pytest.mark.parametrize("out", ["d.npy", "d.csv", "d.json"])
def test_converted_demands_read_back_with_their_empty_intervals(geminet, out):
    assert (
        "Read csv: 3 intervals."
        in geminet("convert", "topology.json", "day.csv", "--out", out).stderr
    )
    wanted = np.zeros((3, 3, 3))
    wanted[1, 0, 1], wanted[2, 1, 0] = 1.2e9, 3e9
    series = read_series(out, read_topology("topology.json"))
    assert np.array_equal([demands.matrix for demands in series], wanted)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["inspect", "late"], "line 2: has 2 values"),
        (["convert", "late"], "line 2: has 2 values"),
        (["convert", "late", "--out=d.npy"], "line 2: has 2 values"),
        (["convert", "day.csv", "--out=day.csv"], "is the input"),
        (["convert", "day.csv", "--out=topology.json"], "is the input"),
        (["convert", ".", "--out=d.npy"], "in the folder of the series"),
        (["convert", "day.csv", "--out=d.xlsx"], "must end in"),
        (["inspect", "--unit=Mbps"], "--unit: applies to DEMANDS"),
    ],
)
def test_a_fault_writes_nothing(geminet, folder, words, message):
    (folder / "late").write_text("0 1 0 0 0 0 0 0 0\n0 1\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = geminet(words[0], "topology.json", *words[1:])
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_rows_of_hosts_must_be_converted_with_their_topology(geminet, folder):
    (folder / "net.dot").write_text("graph { a -- b; node [type=host]; h1 -- b; h2 -- a }")
    (folder / "net.hosts").write_text("h1\nh2\n")
    (folder / "rows").write_text("0 5 0 0\n")
    assert "convert them too" in geminet("convert", "net.dot").stderr
    assert geminet("convert", "net.dot", "rows").stdout == 'source,target,rate\n"b","a",5.0\n'
