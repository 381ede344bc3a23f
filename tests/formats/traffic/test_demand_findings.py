"""Files that hold more than rates: what changes their meaning counts, and the rest is reported."""

import gzip
import json

import pytest

from geminet import InputError, read_series, read_topology
from geminet.formats.findings import Findings
from geminet.formats.traffic.hosts import row_nodes
from geminet.formats.traffic.options import DemandOptions
from harness.requirements import data_path
from tests.support.examples import unlinked
from tests.support.tabular import DEMANDS, SNDLIB_XML, TOTEM_MATRIX

PAIR = unlinked("a", "b")
LIST = "source,target,rate"
ENTRY = {"source": "a", "target": "b", "rate": 2}


@pytest.fixture
def read(tmp_path):
    """Gives the rate from a to b in each interval."""

    def read(content, saved_as="utf-8", **options):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "input").write_bytes(text.encode(saved_as))
        series = read_series(tmp_path / "input", PAIR, DemandOptions(**options))
        return [demands.matrix[0, 1] for demands in series]

    return read


@pytest.mark.parametrize(
    ("content", "rates"),
    [
        ({"unit": "kbps", "demands": [ENTRY]}, [2000]),
        ({"unit": "Mbps", "demands": [ENTRY | {"unit": "kbps"}, ENTRY]}, [2002000]),
        ({"nodes": ["b", "a"], "matrix": [[0, 7], [2, 0]]}, [2]),
        ({"nodes": ["b", "a"], "unit": "kbps", "series": [{"matrix": [[0, 7], [2, 0]]}]}, [2000]),
        ([ENTRY], [2]),
        ([[0, 2], [7, 0]], [2]),
        (f"{LIST},rate_unit\na,b,2,kbps\n", [2000]),
        (f"{LIST},measured as\na,b,2,kbps\n", [2000]),
        (f"{LIST},snapshot\na,b,2,1\na,b,3,2\n", [2, 3]),
        (",a (Mbps),b (kbps)\na,0,2\nb,7,0\n", [2000]),
        ("0 2\n7 0\n\n0 3\n7 0\n", [2, 3]),
        ("0 1.200 0 0\n0 1.200.000 0 0\n", [1200, 1200000]),
    ],
)
def test_units_times_and_orders_count_wherever_they_stand(read, content, rates):
    assert read(content) == rates


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"unit": "pps", "demands": [ENTRY]}, "unit: the unit 'pps' is not clear"),
        ({"demands": [ENTRY | {"bin": 1}, ENTRY | {"bin": 2}]}, r"demands\[1\]: repeats a pair"),
        ({"nodes": ["a", "a"], "matrix": [[0, 2], [7, 0]]}, r"nodes\[1\]: 'a' is listed already"),
        ({"nodes": ["a", "bb"], "matrix": [[0, 2], [7, 0]]}, "did you mean 'b'"),
        (f"b,a,7\n{LIST}\na,b,2\n", "line 1: is a demand above the header"),
        ("source,target,bandwidth,metric\na,b,2,1\n", "holds a topology"),
        ("from/to (MB),a,b\na,0,2\n", "line 1: .*give --unit"),
        ("0,1,2,3\n0,2,7,0\n", "line 1: could be a matrix or the numbers of the columns"),
        ("0 2\n7 0\n0 3\n7 0\n", "line 1: has 2 values"),
        (TOTEM_MATRIX.replace("dst", "DST"), "line 2: must be a <dst>"),
        (SNDLIB_XML.replace("demand ", "d ").replace("/demand>", "/d>"), "must be a <demand>"),
        ('<!DOCTYPE x [<!ENTITY e "1">]>' + TOTEM_MATRIX, "defines the entity"),
        (f"<TrafficMatrixFile>{'<a>' * 100}", "nested more than 64"),
        ("b,a,from\n2,0,a\n0,7,b\n", "line 1: .*each row's node in its first column"),
        ("[" * 100, "nested more than 64"),
    ],
    ids=range(15),
)
def test_what_would_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("name", DEMANDS)
def test_the_format_is_reported(read, name):
    read(DEMANDS[name], findings=(findings := Findings()))
    assert findings.formats == [name]


@pytest.mark.parametrize(
    ("text", "assumed"),
    [
        (f"{LIST},class\na,b,2,gold\na,b,1,silver\n", "its rates add"),
        (f"{LIST}\na,b,2\na,b,3\n", "more than once"),
        (f"{LIST}\na,b,1.200\n", "1.200 is 1.2"),
        (f"In Gbps\n{LIST}\na,b,2\n", "A bare 1 is 1 Gbit/s."),
        (f"Köln\n{LIST}\na,b,2\n", "taken for cp1252"),
        (f"time,{LIST}\n10,a,b,2\n9,a,b,2\n", "from '9' to '10'"),
        ("# rates in Mbps\n0 2 0 0\n", "A comment mentions Mbps"),
        (",a,b\na,0,2\n", "no row: 1, such as 'b'"),
        (",a,b\na,0,2\nb,7\n", "shorter than the header"),
    ],
)
def test_an_assumption_is_reported_only_where_it_is_made(read, text, assumed):
    read(text, "cp1252", findings=(findings := Findings()))
    assert assumed in " ".join(findings.assumptions)
    for clean in (f"{LIST}\na,b,2\n", ",a,b\na,0,2\nb,7,0\n", "0 2 0 0"):
        read(clean, findings=(findings := Findings()))
        assert assumed not in " ".join(findings.assumptions)


def test_hosts_are_found_for_a_gzipped_topology(tmp_path):
    network = tmp_path / "net.dot.gz"
    network.write_bytes(gzip.compress(b"graph { a -- b; node [type=host]; h1 -- b; h2 -- a }"))
    (tmp_path / "net.hosts").write_text("h1\nh2\n")
    assert row_nodes(None, network, read_topology(network)) == ("b", "a")


def test_the_published_rows_of_hosts_are_read():
    folder = data_path("formats/dot")
    topology = read_topology(folder / "abilene.dot")
    options = DemandOptions(row_nodes=row_nodes(None, folder / "abilene.dot", topology))
    series = read_series(folder / "abilene-demands.txt", topology, options)
    lines = (folder / "abilene-demands.txt").read_text().splitlines()
    pair = topology.node_number("s2"), topology.node_number("s10")
    assert [each.matrix[pair] for each in series] == [float(row.split()[12 + 9]) for row in lines]


def test_the_published_demands_with_a_diagonal_are_read():
    path = data_path("formats/repetita/rf1755_real_hard.demands")
    (demands,) = read_series(path, read_topology(path.with_suffix(".graph")))
    rows = [line.split() for line in path.read_text().splitlines()[2:] if line.strip()]
    assert demands.matrix.sum() == sum(int(bw) * 1000 for _, a, b, bw in rows if a != b)


def test_hosts_are_found_in_a_sibling_folder_and_never_guessed(tmp_path):
    for folder in "topologies", "hosts":
        (tmp_path / folder).mkdir()
    network, rows = tmp_path / "topologies/net.dot", tmp_path / "rows.txt"
    network.write_text("graph { a -- b; node [type=host]; h1 -- b; h2 -- a }")
    rows.write_text("0 2 7 0\n")
    topology = read_topology(network)

    def a_to_b():
        options = DemandOptions(row_nodes=row_nodes(None, network, topology))
        return read_series(rows, topology, options)[0].matrix[0, 1]

    with pytest.raises(InputError, match="--hosts"):
        a_to_b()
    (tmp_path / "hosts/net.hosts").write_text("h1\nh2\n")
    assert a_to_b() == 7


def test_of_a_figret_folder_only_the_histories_count(tmp_path):
    files = {"train/1.hist": "0 1 0 0", "test/1.hist": "0 2 0 0", "test/1.opt": "0.5"}
    for name, text in (files | {"tunnels.txt": "0 1:0-1"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [one.matrix[0, 1] for one in read_series(tmp_path, PAIR)] == [1, 2]
