"""Lists of demands: what tells matrices apart, amounts and counters, and long tables."""

import random

import numpy as np
import pytest

from geminet.errors import InputError
from geminet.formats.findings import Findings
from geminet.formats.syntax import columns, long_tables
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import DemandOptions
from geminet.network.topology import Node, Topology

NODES = Topology(tuple(map(Node, ("a", "b", "Köln, Süd"))), ())


def read(text, **options):
    return series_from_bytes(NODES, text.encode(), DemandOptions(**options))


def a_to_b(text, **options):
    return [demands.matrix[0, 1] for demands in read(text, **options)]


@pytest.mark.parametrize("title", ["matrix", "TM", "Scenario", "scenario_id", "run"])
def test_a_known_column_makes_a_series(title):
    assert a_to_b(f"{title},source,target,rate\nx,a,b,1\ny,a,b,2\nx,b,a,9") == [1, 2]
    assert a_to_b(f"{title},,a,b\nx,a,,1\nx,b,9,\ny,a,,2\ny,b,9,") == [1, 2]


@pytest.mark.parametrize("cells", [("0", "1"), ("dry", "wet"), ("2030-01-01", "2030-01-02")])
def test_an_unknown_column_that_parts_repeats_is_refused_by_name(cells):
    text = "bucket,source,target,rate\n{0},a,b,1\n{0},b,a,5\n{1},a,b,2".format(*cells)
    with pytest.raises(InputError, match=r"line 4: .*--column time=bucket .*ignore=bucket"):
        read(text)
    assert a_to_b(text, columns={"time": "bucket"}) == [1, 2]
    assert a_to_b(text, columns={"ignore": "bucket"}) == [3]


@pytest.mark.parametrize("title", ["class", "dst_port", "Remarks"])
def test_parts_of_a_pair_s_traffic_add(title):
    assert a_to_b(f"source,target,rate,{title}\na,b,1,x\nb,a,5,x\na,b,2,y") == [3]


def test_row_numbers_tell_nothing_apart():
    assert a_to_b(",source,target,rate\n0,a,b,1\n1,b,a,5\n2,a,b,2") == [3]


def test_the_refusal_of_unknown_headings_shows_the_option():
    text = "source,target,bps_95,bps_avg\na,b,7,3"
    with pytest.raises(InputError, match=r"'bps_95', 'bps_avg'; .* --column rate=bps_95"):
        read(text)
    assert a_to_b(text, columns={"rate": "bps_avg"}, findings=(found := Findings())) == [3]
    assert (found.unused, found.found_columns) == (["bps_95"], {("rate", "bps_avg")})


def test_a_grid_s_text_is_no_node_but_its_misspelt_node_is_refused():
    assert a_to_b(",a,b,checked by\na,,4,Zoë\nb,1,,") == [4]
    with pytest.raises(InputError, match="unknown node 'cc'"):
        read(",a,b,cc\na,,4,2\nb,1,,")


BYTES = "time,source,target,bytes\n2030-01-31 10:00,a,b,300\n2030-01-31 10:05,a,b,900\n"


@pytest.mark.parametrize(
    ("unit", "rates"),
    [
        ("bytes/5min", [8, 24]),
        ("KiB per 300 s", [8 * 1024, 24 * 1024]),
        ("MB/h", [300 * 8e6 / 3600, 900 * 8e6 / 3600]),
        ("bytes/interval", [8, 24]),
        ("byte-counter", [16]),
    ],
)
def test_amounts_become_rates(unit, rates):
    assert a_to_b(BYTES, unit=unit) == pytest.approx(rates)


@pytest.mark.parametrize("title", ["bytes", "Octets", "traffic (GB)", "ifHCOutOctets"])
def test_an_amount_with_no_period_is_refused(title):
    with pytest.raises(InputError, match="is an amount, not a rate; give --unit"):
        read(BYTES.replace("bytes", title))


def test_counters_are_followed_one_by_one_and_a_restart_is_warned_of():
    readings = {"gold": (100, 200, 50), "silver": (0, 1000, 3000)}
    rows = [
        f"{1893456000000 + 10_000 * step},a,b,{name},{value}"
        for name, values in readings.items()
        for step, value in enumerate(values)
    ]
    text, found = "\n".join(["time,source,target,class,value", *rows]), Findings()
    assert a_to_b(text, unit="bit-counter", findings=found) == [110, 205]
    assert "started again" in found.warnings[0]


@pytest.mark.parametrize("times", [("0", "1", "2"), ("10:00", "10:05", "10:07")])
def test_times_that_show_no_interval_are_refused(times):
    with pytest.raises(InputError, match="bytes/5min"):
        read(
            "time,source,target,bytes\n" + "\n".join(f"{at},a,b,1" for at in times),
            unit="B/interval",
        )


def random_table(rng):
    """A small table with the oddities of real ones, and now and then a fault."""
    gap, mark = rng.choice(",;\t| "), rng.choice("..,")
    spelled = [f"1{mark}500", f"0{mark}125", f"12{mark}5", f"3{mark}25e+06", "7", "1E3", "0", "007"]
    rates = rng.sample(spelled, 3) + [
        repr(rng.lognormvariate(10, 9)).replace(".", mark)
    ] * rng.randint(0, 1)
    odd = ["2 Gbps", "1.200.000", "1e400", "1" * 25, "1.", "1e", "-1", "", "x"]
    names = ["a", "b", "A", "Köln, Süd"]

    def row(*cells):
        quoted = (
            f'"{one}"' if gap in one or not one or rng.random() < 0.1 else one for one in cells
        )
        return (gap + " " * (rng.random() < 0.1)).join(quoted)

    lines = [header := row("time", "source", "target", "rate")]
    for _ in range(rng.randint(1, 12)):
        rate = rng.choice(odd if rng.random() < 0.05 else rates)
        lines.append(row(str(rng.randrange(3)), rng.choice(names), rng.choice(names), rate))
        if rng.random() < 0.15:
            asides = ["", "# paused", header, "-----", row("Total", "", "", "9"), gap * 3]
            lines.append(rng.choice([*asides, *asides, row(*"12345"), '0,"a']))
    return "Title\n" * rng.randint(0, 1) + "\n".join(lines) + "\n" * rng.randint(0, 1)


def test_compiled_splitting_agrees_with_the_reference(monkeypatch):
    def outcome(text, long_from):
        monkeypatch.setattr(columns, "_LONG_CHARACTERS", long_from)
        try:
            return np.array([demands.matrix for demands in read(text, format="csv")])
        except InputError as error:
            return str(error)

    rng, split, were_split, solved = random.Random(0), long_tables.split_cells, [], 0
    monkeypatch.setattr(
        long_tables, "split_cells", lambda table: were_split.append(cells := split(table)) or cells
    )
    for _ in range(1500):
        text = random_table(rng)
        expected, found = outcome(text, 10**9), outcome(text, 0)
        if isinstance(expected, str):
            # Of two faults, the compiled code names a number with two readings first.
            assert isinstance(found, str) and (found == expected or "could be" in found), text
        else:
            assert not isinstance(found, str), (text, found)
            np.testing.assert_allclose(found, expected, rtol=1e-15, err_msg=text)
            solved += 1
    assert solved > 700 and sum(one is not None for one in were_split) > 1000


def test_many_distinct_cells_outgrow_the_hash_table(monkeypatch):
    monkeypatch.setattr(columns, "_LONG_CHARACTERS", 0)
    rows = (f"{at % 5000},a,b,{at % 5000}" for at in range(10_000))
    assert a_to_b("\n".join(["time,source,target,rate", *rows])) == list(range(0, 10_000, 2))
