"""What collectors and dashboards export: units, labels that may double traffic, and gaps."""

import json

import pytest

from geminet.errors import InputError
from geminet.formats.findings import Findings
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import DemandOptions
from geminet.network.topology import Node, Topology

NODES = Topology(tuple(map(Node, ("a", "b", "c"))), ())


def a_to_b(text, **options):
    series = series_from_bytes(NODES, text.encode(), DemandOptions(**options))
    return [demands.matrix[0, 1] for demands in series]


def stream(*values, name=None, start=0, **labels):
    metric = {"src": "a", "dst": "b"} | labels | ({"__name__": name} if name else {})
    samples = [[1_893_456_000 + start + 60 * at, str(value)] for at, value in enumerate(values)]
    return {"metric": metric, "values": samples}


def reply(*streams):
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": streams}})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("pair_bps", [60, 120, 30]),
        ("pair_mbps", [60e6, 120e6, 30e6]),
        ("pair_bytes_per_second", [480, 960, 240]),
        ("pair:bytes:rate5m", [480, 960, 240]),
        ("pair_bytes_total", [8, 4]),  # It restarts before the last reading.
        ("ifHCOutOctets", [8, 4]),
    ],
)
def test_a_metric_s_name_gives_its_unit(name, expected):
    assert a_to_b(reply(stream(60, 120, 30, name=name))) == expected


def test_a_name_that_leaves_the_unit_open_asks_for_it():
    text = reply(stream(60, 120, name="pair_bytes"))
    with pytest.raises(InputError, match="--unit bytes/s, --unit bytes/interval"):
        a_to_b(text)
    assert a_to_b(text, unit="bytes/interval") == [8, 16]
    with pytest.raises(InputError, match="does not seem to be traffic"):
        a_to_b(reply(stream(60, 120, name="pair_packets_total")))


def test_a_series_without_a_name_says_that_it_is_taken_for_bits():
    assert a_to_b(reply(stream(5)), findings=(found := Findings())) == [5]
    assert any("--unit bytes/s" in one for one in found.warnings)


def test_classes_add_but_two_observers_may_have_seen_the_same_traffic():
    assert a_to_b(reply(stream(1, dscp="0"), stream(2, dscp="46"))) == [3]
    text = reply(stream(1, instance="x"), stream(2, instance="y"))
    with pytest.raises(InputError, match="--column ignore=instance"):
        a_to_b(text)
    assert a_to_b(text, columns={"ignore": "instance"}) == [3]
    assert a_to_b(text, columns={"time": "instance"}) == [1, 2]


def test_labels_and_metrics_can_be_named():
    ends = {"src": "", "dst": "", "head": "a", "tail": "b"}
    text = reply(stream(1, name="in_bps", **ends), stream(2, name="out_bps", **ends))
    with pytest.raises(InputError, match="--column rate="):
        a_to_b(text)
    assert a_to_b(text, columns={"rate": "out_bps", "source": "head", "target": "tail"}) == [2]


def test_gaps_and_scrapes_that_are_moments_apart_are_warned_of():
    text = reply(stream(1, "NaN", 3), stream(4, 5, 6, dst="c", start=2))
    assert a_to_b(text, unit="bit/s", findings=(found := Findings())) == [1, 0, 3]
    assert ["not sampled together" in found.warnings[0], len(found.warnings)] == [True, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"status": "error", "errorType": "bad_data", "error": "parse error"}', "parse error"),
        (reply(), "matched nothing"),
        (reply(stream("+Inf")), "finite"),
        (reply(stream(1, dst="z")), "unknown node 'z'"),
        (reply(stream(1, name="bytes_total")), "one reading"),
        ("Time,a <-> b\n2030-01-01 00:00:00,1", "both directions"),
        ("Time,a -> b\n2030-01-01 00:00:00,1 MiB", "amounts"),
        ("#datatype,string,string\n,error,reference\n,no bucket,897", "no bucket"),
    ],
    ids=range(8),
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        a_to_b(text)


T0, T1 = "2030-01-01T00:00:00Z", "2030-01-01T00:05:00Z"
FLUX = ",result,table,_time,_value,_field,_measurement,src,dst\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Time,b -> a,a -> b\n{T1},9,2000\n{T0},9,1000",
        f"a -> b,b -> a,Time\n1000,9,{T0}\n2000,9,{T1}",
        f'sep=;\n"Time";"a - b"\n{T0};1 kb/s\n{T1};250 B/s',
        'Time,"{dst=""b"", src=""a""}"\n1893456000000,1 K\n1893456300000,2 K',
        f"Series;Time;Value\na to b;{T0};1000\nb to a;{T0};9\na to b;{T1};2000",
        f"{FLUX},,0,{T0},1,kbps,x,a,b\n,,0,{T1},2,kbps,x,a,b\n\n{FLUX},,1,{T0},9,pps,x,a,b",
        f",result,table,_time,src,dst,bps,pps\n,,0,{T0},a,b,1000,9\n,,0,{T1},a,b,2000,9",
        'name,tags,time,bps\nx,"dst=b,src=a",1893456000000000000,1000\n'
        'x,"dst=b,src=a",1893456300000000000,2000',
    ],
    ids=range(8),
)
def test_the_layouts_of_grafana_and_influxdb(text):
    assert a_to_b(text) == [1000, 2000]


PMACCT = "PEER_SRC_IP,PEER_DST_IP,DST_PORT,PACKETS,BYTES\na,b,80,1,200\na,b,443,1,100\n"


def test_pmacct_s_csv_asks_for_its_interval():
    with pytest.raises(InputError, match="--unit bytes/5min"):
        a_to_b(PMACCT)
    assert a_to_b(PMACCT, unit="bytes/5min") == [8]
    assert a_to_b("bytes;peer_dst_ip;peer_src_ip\n300;b;a", unit="bytes/5min") == [8]
    assert a_to_b(PMACCT * 2, unit="bytes/5min") == [8, 8]
    with pytest.raises(InputError, match="several intervals"):
        a_to_b(PMACCT + "a,b,80,1,900\n", unit="bytes/5min")


def test_json_records_that_differ_in_a_scenario_are_not_added():
    pair = {"source": "a", "target": "b"}
    entries = [pair | {"rate": 1, "scenario": "x"}, pair | {"rate": 2, "scenario": "y"}]
    for text in json.dumps({"demands": entries}), "\n".join(map(json.dumps, entries)):
        assert a_to_b(text) == [1, 2]
        with pytest.raises(InputError, match="--column time=bucket"):
            a_to_b(text.replace("scenario", "bucket"))
