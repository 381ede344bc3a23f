import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet import InputError, read_series
from geminet.formats.traffic.csv_list import series_from_list
from geminet.formats.traffic.options import DETECTED, DemandOptions
from tests.support.examples import triangle, unlinked

CLEAN = "source,target,rate\nZürich,Köln,1200000000\n"
MATRIX = [[0, 1.2e9, 0], [0, 0, 0], [0, 0, 0]]


@pytest.fixture
def read(tmp_path):
    """Gives one matrix as it is, and several in a list."""

    def read(text, saved_as="utf-8", topology=None, **options):
        (tmp_path / "demands.csv").write_bytes(text.encode(saved_as))
        series = read_series(
            tmp_path / "demands.csv", topology or triangle(), DemandOptions(**options)
        )
        matrices = [demands.matrix.tolist() for demands in series]
        return matrices if len(matrices) > 1 else matrices[0]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, line_end):
    assert read(CLEAN.replace("\n", line_end), encoding) == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        " Source , TARGET , Rate \n\n Zürich , Köln , 1.2 Gbps \n,,\n",
        "Traffic, week 12;;\n;;\nSource;Target;Rate (Gbps)\nZürich;Köln;1,2\n;;\n",
        "sep=;\nsource;target;rate\nZürich;Köln;1.200.000.000\n",
        "SRC\tDST\tDemand\nZürich\tKöln\t1,2E+09\n",
        "source target rate\nZürich   Köln 1.2e9\n",
        'rate,note,target,source\n"1,200,000,000","a, b",Köln,Zürich\n',
        ",source,target,rate_mbps\n0,Zürich,Köln,1200\n",
        "source,target,rate [MB/s]\nZürich,Köln,150\n",
        "source,target,rate (Mbps)\nZürich,Köln,1.2Gbps\n",
        "source,target,rate (Gbps)\nZürich,Köln,1.200\n",
        "source;target;rate\nZürich;Köln;1\u202f200\u202f000\u202f000\n",
        "source;target;rate (Mbps)\nZürich;Köln;1.200\nKöln;Paris;0,0\n",
        "source,target,rate\nZürich,Köln,1G\n# and later\nZürich,Köln,200M\nParis,Paris,-\n",
        "time,source,target,rate\n12:00,Zürich,Köln,1G\n12:00,Zürich,Köln,200M\n",
        "source,target,rate\nZürich,Köln,1G\nsource,target,rate\nZürich,Köln,200M\n",
        f"Traffic from east to west\n{CLEAN}",
        unicodedata.normalize("NFD", CLEAN),
        "source,target,rate\nZÜRICH,köln,1.2G\n",
        "source,target,rate,unit\nZürich,Köln,1,Gbps\nZürich,Köln,200,Mbit/s\n",
        "source,target,rate\n,,Gbps\nZürich,Köln,1.2\nTotal,,1.2\n",
        "Source Node,Destination Node,Gbps\nZürich,Köln,1.2\n",
        "source target rate (Gbps)\nZürich Köln 1\nZürich Köln 200 Mbps\n",
        "SOURCE,TARGET,RATE (GBPS)\nZürich,Köln,1.2\n",
        "```csv\nsource,target,rate\uff08Gbps\uff09\nZürich,Köln,\uff11\uff0e\uff12\n```\n",
        "All values are Mbit/s\nsource,target,rate\nZürich,Köln,1200\n",
        "Quelle;Ziel;rateMbps\nZürich;Köln;1200\n",
        "Links Zürich Köln\n,Zürich,Köln\nZürich,,1.2G\n",
        "Traffic in Gbps\nsource,target,rate\nZürich,Köln,1.2\n",
        f"The 100 Gbps backbone\n{CLEAN}",
        "| from | to | rate |\n|---|---|---|\n| Zürich | Köln | 1.2G |\n",
        ",Paris,Köln,Zürich\nZürich,,1.2E+09,\nKöln,0,,0\nParis,-,0,0\n",
        "Week 12;;\n\nfrom\\to (Gbps);Köln;Paris;Total\nZürich;1,2;0;1,2\nTotal;1,2;0;1,2\n",
        "Mbit/s\tZürich\tKöln\nZürich\tx\t1200\n",
        "Köln Zürich\nZürich 1.2e9 0\nKöln 0 0\n",
        "Köln,Zürich,Paris\n0,0,0\n1.2e9,0,0\n0,0,0\n",
        ",,Köln,Paris\n,Zürich,1.2e9,0\n",
        "Traffic week 12\n0 1.2 Gbps 0\n0 0 0\n0 0 0\n",
        "In Gbps\n0;1,2;0;0;0;0;0;0;0\n",
    ],
)
def test_files_as_people_save_them(read, text):
    assert read(text) == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Zürich,Köln,5\n", 'no header "source,target,rate"'),
        ("source,target,rate\n\nZurich,Köln,5\n", "line 3, source: .*did you mean 'Zürich'"),
        ("source,target,note\nZürich,Köln,5\n", 'line 1: the header has no column "rate"'),
        ("source,target,rate\nZürich,Köln\n", "line 2, rate: is missing"),
        ("source,target,rate\nZürich,Köln,-5\n", "line 2, rate: must be a finite rate"),
        ("source,target,rate\nZürich,Köln,1,2\n", "line 2: has more cells"),
        ("source,target,rate,\nZürich,Köln,1,2\n", "line 2: has more cells"),
        ('source,target,rate\nZürich,Köln,"1,200"\n', "could be 1.200 or 1200"),
        ("source;target;rate\nZürich;Köln;1.200\n", "could be 1.200 or 1200"),
        (
            "source,target,rate (pps)\nZürich,Köln,5\n",
            "line 1: the unit 'pps' is not clear.*--unit",
        ),
        ("source,target,rate,unit\nZürich,Köln,5,pps\n", "line 2, unit: .* is not clear"),
        (",Köln,Pariss\nZürich,1,2\n", "line 1, column 3: .*did you mean 'Paris'"),
        (",Köln,Paris\nZurich,1,2\n", "line 2: .*did you mean 'Zürich'"),
        (",Köln,Paris\nZürich,1,x\n", "line 2, column 3: 'x' is not a rate"),
        (",Köln,Köln\nZürich,1,2\n", "has a column already"),
        (",Köln,Paris\nZürich,1,2\nZürich,1,2\n", "line 3: .*has a row already"),
        ("to\\from,Köln,Paris\nZürich,1,2\n", "line 1: .*--demands-format grid-transposed"),
        ("Köln Paris\nZürich 1 2\nKöln 2\n", "line 3: has fewer values"),
        ("0;1.200;0\n0;0;0\n0;0;0\n", "line 1, value 2: .*--decimal"),
        ("Köln Zürich Par1s\n0 1 0\n0 0 0\n0 0 0\n", "line 1: .*did you mean 'Paris'"),
        (
            "source,target,rate (GB)\nZürich,Köln,5\n",
            "'GB' is an amount, not a rate; give --unit GB/5min",
        ),
        ("time,from,to,rate\n24/01/02,Köln,Paris,5\n23/12/31,Köln,Paris,5\n", "dmy or mdy or ymd"),
        ("time,from,to,rate\n2:00 IST,Köln,Paris,5\n1:00 IST,Köln,Paris,5\n", "line 2: '2:00 IST'"),
        ("x y z\n0 1 0\n0 0 0\n0 0 0\n", "line 1: has 3 values"),
        ("source,target,rate,demand\nZürich,Köln,5,6\n", "more than one column"),
        ("when,source,target,rate\n1:00,Zürich,Köln,5\n2:00,Zürich,Köln,5\n", "line 3: repeats"),
        ('source,target,rate,note\nZürich,Köln,5,"open\nKöln,Paris,5,\n', "line 2: .*quote"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=f"demands.csv: .*{message}"):
        read(text)


def test_numbered_nodes_may_be_written_as_floats():
    (demands,) = series_from_list(unlinked(0, 1), "source,target,rate\n1.0,0.0,5\n", DETECTED)
    assert demands.matrix.tolist() == [[0, 0], [5, 0]]


@given(st.lists(st.sampled_from([*',;"\n .#e-1', "Köln", "Paris", "000", "G"])).map("".join))
def test_any_rows_are_read_or_refused_by_line(rows):
    try:
        text = f"source,target,rate\nKöln,Paris,{rows}"
        (demands,) = series_from_list(triangle(), text, DETECTED)
    except InputError as error:
        assert error.field.startswith("line ")
    else:
        assert not demands.matrix[0].any()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('source,target,rate (Gbps)\nZürich,Köln,"1,200"\n', {"decimal": "comma"}),
        ('source,target,rate (Mbps)\nZürich,Köln,"1,200"\n', {"decimal": "point"}),
        ("source,target,rate (avg)\nZürich,Köln,1\nZürich,Köln,200M\n", {"unit": "Gbps"}),
        ("0 1.200 0 0 0 0 0 0 0", {"unit": "Mbps", "decimal": "comma"}),
        ('{"matrix": [[0, 1200, 0], [0, 0, 0], [0, 0, 0]]}', {"unit": "Mbps"}),
        ("to,Zürich,Paris\nKöln,1.2e9,0\n", {"format": "grid-transposed"}),
        ("to,Köln,Paris\nZürich,1.2e9,0\n", {"format": "grid"}),
        (CLEAN, {"saved_as": "cp037", "encoding": "cp037"}),
    ],
)
def test_options_settle_what_is_open(read, text, options):
    assert read(text, **options) == MATRIX


def test_an_option_does_not_silently_overrule_a_stated_unit(read):
    with pytest.raises(InputError, match="states a unit other than 'Mbps'"):
        read("source,target,rate (Gbps)\nZürich,Köln,1\n", unit="Mbps")


@pytest.mark.parametrize(
    ("code_page", "name"), [("cp1250", "Łódź"), ("cp1251", "Омск"), ("cp932", "東京")]
)
def test_the_nodes_names_show_the_code_page(read, code_page, name):
    assert read(f"from,to,rate\n{name},b,5\n", code_page, unlinked(name, "b")) == [[0, 5], [0, 0]]


@pytest.mark.parametrize("text", [",1,0\n0,5,0\n1,0,7\n", "1 0\n0 5 0\n1 0 7\n", "0,5\n7,0\n"])
def test_numbered_labels_are_told_from_rates(read, text):
    assert read(text, topology=unlinked(0, 1)) == [[0, 5], [7, 0]]


def rates_in_order(read, times, **options):
    rows = "".join(f"{time};a;b;{rate}\n" for rate, time in enumerate(times))
    series = read(f"time;source;target;rate\n{rows}", topology=unlinked("a", "b"), **options)
    return [matrix[0][1] for matrix in series]


@pytest.mark.parametrize(
    ("later", "earlier"),
    [
        ("10", "9"),
        ("2030-02-01 00:00", "2030-01-31T23:55:00"),
        ("2030-01-31T12:00Z", "2030-01-31T12:30:00+01:00"),
        ("01.02.2030 00:00", "31.01.2030 23:55"),
        ("2/1/30", "1/31/30"),
        ("1/2/2030 1:00 PM", "1/2/2030 12:30 AM"),
        ("Fri, 1 Feb 2030", "January 31st, 2030"),
        ("01-Apr-30", "3. März 2030"),
        ("20300201-0000", "20300131-2355"),
        ("10:00", "9:55"),
        ("week 10", "week 9"),
        ("Feb 2030", "2030-01"),
        ("2030-10-27 02:15 CET", "2030-10-27 02:45 CEST"),
    ],
)
def test_a_time_column_gives_a_series_in_order_of_time(read, later, earlier):
    assert rates_in_order(read, [later, earlier]) == [1, 0]


@pytest.mark.parametrize("times", [["23:55", "00:00"], ["peak", "night"]])
def test_times_that_cannot_be_sorted_keep_their_order(read, times):
    assert rates_in_order(read, times) == [0, 1]


def test_dates_that_read_both_ways_need_the_option(read):
    times = ["01/02/2030", "02/01/2030"]
    with pytest.raises(InputError, match=r"line 2: '01/02/2030' .* --date-order dmy"):
        rates_in_order(read, times)
    assert rates_in_order(read, times, date_order="dmy") == [1, 0]
    assert rates_in_order(read, times, date_order="mdy") == [0, 1]


@pytest.mark.parametrize("odd", ["2030-02-30", "2030-01-02T00:00Z", "7", ""])
def test_a_time_unlike_the_others_is_refused(read, odd):
    with pytest.raises(InputError, match="line 3"):
        rates_in_order(read, ["2030-01-01", odd])


@pytest.mark.parametrize(
    "text",
    [
        "time,date,from,to,rate\n0:00,2030-01-02,a,b,3\n9:00,2030-01-01,a,b,1\n9:00,2030-01-01,b,a,2",
        "time,,a,b\n1,a,,1\n,b,2,\n2,a,,3\n",
        "time,source,b,a\n2,a,3,0\n1,a,1,0\n1,b,0,2\n",
    ],
)
def test_lists_and_grids_hold_series(read, text):
    assert read(text, topology=unlinked("a", "b")) == [[[0, 1], [2, 0]], [[0, 3], [0, 0]]]
