"""Workbooks and Parquet files, as openpyxl and pandas write them."""

import io
import sys
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from geminet.errors import InputError
from geminet.formats.findings import Findings
from geminet.formats.syntax.sheets import sheets_in
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import read_content
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import DemandOptions

LINKS = [["Backbone"], [], ["From", "To", "Capacity (Gbps)"], ["c", "p", 10], ["p", "q", 2.5]]
GRID = [["Mbps", "p", "q"], ["p", None, 1.125], ["q", 3, None]]
MIB = 2**20


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(data, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as book,
        zipfile.ZipFile(file := io.BytesIO(), "w", 8) as out,
    ):
        parts = {name: book.read(name) for name in book.namelist()}
        assert any(old in part for part in parts.values())
        for name, part in parts.items():
            out.writestr(name, part.replace(old, new))
    return file.getvalue()


TOPOLOGY = read_content(Content(workbook(Sheet=LINKS))).topology


def p_to_q(data, **options):
    a, b = map(TOPOLOGY.node_number, "pq")
    return [one.matrix[a, b] for one in series_from_bytes(TOPOLOGY, data, DemandOptions(**options))]


def test_one_workbook_holds_nodes_links_and_traffic():
    data = workbook(
        Notes=[["As of May"]],
        Sheet2=GRID,
        Sheet1=LINKS,
        Nodes=[["Name"], *([one] for one in "qzpc")],
    )
    reading = read_content(Content(data))
    assert (reading.topology.node_ids, reading.order_warning) == (tuple("qzpc"), None)
    assert sorted(reading.topology.bundles.capacity) == [2.5e9, 2.5e9, 1e10, 1e10]
    assert reading.findings.unused == ["the sheet Notes", "the sheet Sheet2"]
    assert p_to_q(data) == [1.125e6]


@pytest.mark.parametrize(
    ("value", "shown", "rate"),
    [
        (200, '0 "Mbps"', 2e8),
        (1.125, r"#,##0.000\ \G\b\i\t\/\s", 1.125e9),
        (1, '0" MB/s"_);[Red]0', 8e6),
        (5e6, '[>=1000000000]0.0,,," Gbps";0.0,," Mbps"', 5e6),
        (7, '0 "km"', 7),
    ],
)
def test_a_unit_that_only_the_number_format_shows_is_read(value, shown, rate):
    book = openpyxl.load_workbook(io.BytesIO(workbook(Flows=[["from", "to", "rate"], ["p", "q"]])))
    book.active["C2"], book.active["C2"].number_format = value, shown
    book.save(file := io.BytesIO())
    assert p_to_q(file.getvalue()) == [pytest.approx(rate)]


def test_several_sheets_of_one_kind_are_never_merged():
    data, found = workbook(Old=LINKS, New=LINKS[:4], May=GRID, June=GRID), Findings()
    with pytest.raises(InputError, match=r"2 sheets of links .* --format csv:SHEET"):
        read_content(Content(data))
    assert len(read_content(Content(data, "csv:New")).topology.links) == 2
    assert p_to_q(data, findings=found) == [1.125e6] * 2
    assert "are a series" in found.warnings[0]


def test_dates_order_a_series_and_an_error_names_its_row():
    rows = [["time", "source", "target", "rate"]]
    rows += [[datetime(2030, month, 1), "p", "q", month] for month in (10, 9)]
    assert p_to_q(workbook(Flows=rows)) == [9, 10]
    with pytest.raises(InputError, match="sheet 'Flows', line 5, rate: 'x'"):
        p_to_q(workbook(Flows=[*rows, [], [rows[1][0], "q", "p", "x"]]))


def test_a_formula_gives_its_saved_result_and_is_never_evaluated():
    data = workbook(Traffic=[GRID[0], ["p", None, "=2+3"], GRID[2], ["Total", "=SUM(B2:B3)"]])
    zero = edited(data, b"<f>2+3</f><v />", b"<f>2+3</f><v>0</v>")
    for unsaved in data, zero:
        with pytest.raises(InputError, match="line 2, column 3: 'a formula with no saved result'"):
            p_to_q(unsaved)
    assert p_to_q(edited(zero, b"<v>0</v>", b"<v>7</v>")) == [7e6]


def test_a_unit_in_the_number_format_does_not_hide_that_a_formula_has_no_result():
    book = openpyxl.load_workbook(io.BytesIO(workbook(Flows=[["from", "to", "rate"], ["p", "q"]])))
    book.active["C2"], book.active["C2"].number_format = "=2+3", '0 "Gbps"'
    book.save(file := io.BytesIO())
    with pytest.raises(InputError, match="a formula with no saved result"):
        p_to_q(edited(file.getvalue(), b"<f>2+3</f><v />", b"<f>2+3</f><v>0</v>"))


def parquet(frame, **options):
    frame.to_parquet(file := io.BytesIO(), **options)
    return file.getvalue()


def test_parquet_as_pandas_writes_it():
    times = pd.to_datetime(["2030-01-31 10:05", "2030-01-31 10:00", "2030-01-31 09:00"], utc=True)
    frame = pd.DataFrame({"time": times, "src": "p", "dst": "q", "Gbps": [1.234, 2e-7, 5]})
    assert p_to_q(parquet(frame.iloc[[0, 2, 1]].astype({"src": "category"}))) == pytest.approx(
        [5e9, 200, 1.234e9]
    )
    assert p_to_q(parquet(frame.set_index("time"))) == pytest.approx([5e9, 200, 1.234e9])
    grid = pd.DataFrame([[0, 4], [1, 0]], index=["q", "p"], columns=["q", "p"])
    assert p_to_q(parquet(grid)) == [1]
    links = pd.DataFrame({"source": [1, 0], "target": [2, 1], "capacity": [1e9, None]})
    assert read_content(Content(parquet(links)), 7).topology.links[2].capacity == 7


def test_small_files_that_inflate_are_refused():
    padded = edited(workbook(Sheet=LINKS), b"</sheetData>", b" " * 4 * MIB + b"</sheetData>")
    repeated = workbook(Sheet=[["x" * 30_000]] * 100)
    book = openpyxl.Workbook()
    for row in range(1, 100):
        book.active.cell(row, 16_000, 1)
    book.save(sparse := io.BytesIO())
    long_text = parquet(pd.DataFrame({"source": ["x" * 30_000] * 1000}))
    many_rows = parquet(pd.DataFrame({"rate": [0] * 2 * MIB}))
    for data in padded, repeated, sparse.getvalue(), long_text, many_rows:
        assert len(data) < MIB / 10
        with pytest.raises(InputError, match="unpacks to more than the limit of 2 MiB"):
            sheets_in(data, 2 * MIB)


@pytest.mark.parametrize(
    ("module", "extra"), [("openpyxl", "xlsx"), ("pyarrow.parquet", "parquet")]
)
def test_damage_and_a_missing_extra_are_named(monkeypatch, module, extra):
    data = workbook(Sheet=LINKS) if extra == "xlsx" else parquet(pd.DataFrame({"rate": [1]}))
    with pytest.raises(InputError, match="damaged or cut short"):
        sheets_in(data[:-30], MIB)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"install Geminet with its {extra} extra"):
        sheets_in(data, MIB)


def test_a_number_kept_as_text_may_have_grouped_digits():
    data = workbook(Traffic=[["source", "target", "rate"], ["p", "q", "1.250"], ["q", "p", 0.125]])
    with pytest.raises(InputError, match=r"could be 1\.250 or 1250; .*--decimal"):
        series_from_bytes(TOPOLOGY, data, DemandOptions())
    matrix = series_from_bytes(TOPOLOGY, data, DemandOptions(decimal="comma"))[0].matrix
    assert (matrix[1, 2], matrix[2, 1]) == (1250, 0.125)
