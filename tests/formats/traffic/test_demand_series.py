import gzip
import io
import tarfile

import pytest

from geminet import InputError, read_demands, read_series, read_topology
from geminet.formats.traffic import files
from geminet.formats.traffic.hosts import row_nodes
from geminet.formats.traffic.options import DemandOptions
from harness.requirements import data_path
from tests.support.examples import unlinked
from tests.support.tabular import DEMANDS, MATRIX, TOTEM_DOMAIN

PAIR = unlinked("a", "b")
FILES = {
    "tm10.txt": b"0 4 0 0",
    "tm9.gz": gzip.compress(b"0 2 0 0\n0 3 0 0"),
    "tm1.csv": b"source,target,rate\na,b,1",
    "README": b"Four matrices",
    ".DS_Store": b"\0",
    "topology.xml": TOTEM_DOMAIN.encode(),
}


def rates(path, **options):
    return [demands.matrix[0, 1] for demands in read_series(path, PAIR, DemandOptions(**options))]


def write_folder(folder, contents):
    for name, data in contents.items():
        (folder / name).write_bytes(data)
    return folder


def write_tar(path, contents):
    with tarfile.open(path, "w:gz") as archive:
        for name, data in contents.items():
            entry = tarfile.TarInfo(f"./series/{name}")
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return path


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", DEMANDS)
def test_every_format_is_detected_and_can_be_named(tmp_path, name, pack):
    (path := tmp_path / "input").write_bytes(pack(DEMANDS[name].encode()))
    assert read_demands(path, PAIR).matrix.tolist() == MATRIX
    assert rates(path, format=name) == [1.2e9]
    with pytest.raises(InputError):
        rates(path, format="json" if name == "totem" else "totem")


def test_a_folder_is_a_series_in_natural_order(tmp_path):
    assert rates(write_folder(tmp_path, FILES)) == [1, 2, 3, 4]


def test_so_is_a_tar_archive(tmp_path):
    assert rates(write_tar(tmp_path / "input", FILES)) == [1, 2, 3, 4]


def test_files_named_by_date_follow_their_dates(tmp_path):
    write_folder(tmp_path, {"01.02.2030.txt": b"0 2 0 0", "31.01.2030.txt": b"0 1 0 0"})
    assert rates(tmp_path) == [1, 2]


def test_a_fault_names_the_file_in_the_folder(tmp_path):
    with pytest.raises(InputError, match=r"tm2.csv: line 2, target: unknown node 'c'"):
        rates(write_folder(tmp_path, {**FILES, "tm2.csv": b"source,target,rate\na,c,1"}))
    with pytest.raises(InputError, match=r"topology.xml: holds a topology, not demands"):
        rates(tmp_path / "topology.xml")


def test_unpacking_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 2**20)
    half = gzip.compress(b"0 1 0 0" + b" " * 600_000)
    (tmp_path / "one").write_bytes(half + half)
    for path in (tmp_path / "one", write_tar(tmp_path / "nested", {"1": half, "2": half})):
        with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
            rates(path)


def test_a_cut_gzip_file_is_refused(tmp_path):
    (tmp_path / "input").write_bytes(FILES["tm9.gz"][:-5])
    with pytest.raises(InputError, match="damaged or cut short"):
        rates(tmp_path / "input")


def test_rows_of_hosts_add_up_at_their_switches(tmp_path):
    network = tmp_path / "net.dot"
    network.write_text("graph { a -- b; node [type=host]; h1 -- b; h2 -- a; h3 -- a }")
    (tmp_path / "net.hosts").write_text("h1\nh2\nh3\n")
    (tmp_path / "rows").write_text("0 1 2  10 0 99  20 99 0")
    topology = read_topology(network)
    options = DemandOptions(row_nodes=row_nodes(None, network, topology))
    assert read_demands(tmp_path / "rows", topology, 0, options).matrix.tolist() == [
        [0, 30],
        [3, 0],
    ]


@pytest.mark.parametrize(
    ("network", "demands", "count", "pair", "rate"),
    [
        ("csv/triangle.json", "csv/clean.csv", 1, ("Zürich", "Köln"), 1.2e9),
        ("csv/triangle.json", "csv/grid.csv", 1, ("Zürich", "Köln"), 1.2e9),
        ("csv/triangle.json", "csv/spreadsheet-german.csv", 1, ("Zürich", "Köln"), 1.2e9),
        ("csv/triangle.json", "csv/unicode-text.txt", 1, ("Zürich", "Köln"), 1.2e9),
        ("sndlib/triangle.txt", "sndlib/triangle.xml", 1, ("Ams", "Fra"), 1.2e9),
        ("sndlib/triangle.xml", "sndlib/triangle.txt", 1, ("Ams", "Fra"), 1.2e9),
        ("repetita/Abilene.graph", "repetita/Abilene.0000.demands", 1, ("0", "2"), 158179e3),
        ("repetita/Ntt.graph", "repetita/Ntt.0000.demands", 1, ("0", "2"), 28036e3),
        ("totem/topology-anonymised.xml", "totem", 3, ("16", "13"), 2107475.6),
    ],
)
def test_published_files(network, demands, count, pair, rate):
    topology = read_topology(data_path("formats") / network)
    series = read_series(data_path("formats") / demands, topology)
    assert len(series) == count
    assert series[-1].matrix[tuple(map(topology.node_number, pair))] == pytest.approx(rate)
