"""Traffic in classes: by a column, a key or a label, or as a matrix for each."""

import json

import numpy as np
import pytest

from geminet.errors import InputError
from geminet.formats.findings import Findings
from geminet.formats.plans.classes import classes_from_document, classes_to_document
from geminet.formats.syntax import columns
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import DemandOptions
from geminet.network.classes import TrafficClass
from geminet.network.topology import Link, Node, Topology

NODES = Topology((Node("a", label="Aachen"), Node("b"), Node("c")), (Link("a", "b", 1.0),))
VOICE = (TrafficClass("voice", dscp=(46,)),)
ROWS = [("a", "b", 1, "voice"), ("a", "b", 2, None), ("b", "a", 9, "voice"), ("a", "b", 4, "bulk")]
ENTRIES = [dict(zip(("source", "target", "rate", "class"), row, strict=True)) for row in ROWS]


def a_to_b(content, **options):
    """For each interval, the traffic from a to b of each class."""
    text = content if isinstance(content, str) else json.dumps(content)
    found = []
    for demands in series_from_bytes(NODES, text.encode(), DemandOptions(**options)):
        parts = demands.classes or {"default": demands}
        assert np.allclose(sum(one.matrix for one in parts.values()), demands.matrix)
        found.append({name: one.matrix[0, 1] for name, one in parts.items()})
    return found


def table(title="class", rows=ROWS):
    lines = (",".join(str(cell or "") for cell in row) for row in rows)
    return "\n".join([f"source,target,rate,{title}", *lines])


def by_cells(*cells, title="class"):
    return table(title, [("a", "b", 2**place, cell) for place, cell in enumerate(cells)])


def matrix(rate):
    return [[0, rate, 0], [0, 0, 0], [0, 0, 0]]


def prometheus(label, rows=ROWS):
    results = [
        {"metric": {"src": a, "dst": b} | ({label: name} if name else {}), "value": [0, str(rate)]}
        for a, b, rate, name in rows
    ]
    return {"status": "success", "data": {"resultType": "vector", "result": results}}


@pytest.mark.parametrize(
    "content",
    [
        *map(table, ("class", "Traffic Class", "service_class", "CoS")),
        {"demands": ENTRIES},
        ENTRIES,
        "\n".join(map(json.dumps, ENTRIES)),
        prometheus("class"),
        {"classes": {"voice": matrix(1), "bulk": ENTRIES[3:], "default": matrix(2)}},
        {
            "nodes": ["b", "a"],
            "matrix": [[0, 0], [7, 0]],
            "classes": [
                {"name": name, "matrix": [[0, 0], [rate, 0]]}
                for name, rate in {"voice": 1, "bulk": 4, "default": 2}.items()
            ],
        },
    ],
)
def test_every_form_gives_the_same_classes(content):
    findings = Findings()
    assert a_to_b(content, findings=findings, unit="bit/s") == [
        {"voice": 1, "bulk": 4, "default": 2}
    ]
    assert any("until their order of priority is defined" in one for one in findings.assumptions)
    assert findings.warnings == findings.unused == []


def test_entries_whose_pairs_do_not_repeat_have_classes_too():
    document = {"unit": "kbps", "demands": [ENTRIES[0], {"source": "b", "target": "c", "rate": 1}]}
    assert a_to_b(document) == [{"voice": 1000, "default": 0}]


@pytest.mark.parametrize("is_long", [False, True])
def test_times_and_counters_keep_classes_apart(is_long, monkeypatch):
    monkeypatch.setattr(columns, "_LONG_CHARACTERS", 0 if is_long else 10**6)
    rows = "20,a,b,voice,50", "00,a,b,voice,0", "10,a,b,voice,10", "00,a,b,,0", "10,a,b,,30"
    text = "\n".join(
        ["time,source,target,class,value", *(f"00:00:{row}" for row in (*rows, "20,a,b,,30"))]
    )
    assert [one["voice"] for one in a_to_b(text)] == [0, 10, 50]
    rises = [{"voice": 8, "default": 24}, {"voice": 32, "default": 0}]
    assert a_to_b(text, unit="byte-counter") == rises


def test_a_column_can_be_named_or_ignored():
    assert a_to_b(table("tier"), columns={"class": "tier"}) == a_to_b(table())
    assert a_to_b(table(), columns={"ignore": "class"}) == [{"default": 7}]


def test_spelling_does_not_part_a_class_and_undefined_ones_are_named():
    text, findings = by_cells("VOICE", "voice", "Default", "Best Effort", "best_effort"), Findings()
    found = a_to_b(text, classes=VOICE, findings=findings)
    assert found == [{"voice": 3, "default": 4, "Best-Effort": 24}]
    assert findings.warnings == [
        "classes that are not defined are routed as default: 'Best-Effort'"
    ]


@pytest.mark.parametrize("cells", [list("abcdefgh"), ["=cmd()", "x" * 33, "Sprache+"]])
def test_what_cannot_be_a_class_still_adds_up(cells):
    findings = Findings()
    assert a_to_b(by_cells(*cells), findings=findings) == [{"default": 2 ** len(cells) - 1}]
    assert any("count as default" in one for one in findings.assumptions)


def test_of_two_columns_neither_is_guessed():
    text, findings = "source,target,rate,cos,qos\na,b,1,x,y\na,b,2,z,y", Findings()
    assert a_to_b(text, findings=findings) == [{"default": 3}]
    assert any("--column class=cos" in one for one in findings.assumptions)


def test_marks_give_the_class_once_it_is_defined():
    marked = [{"voice": 3, "default": 4}]
    assert a_to_b(by_cells("46", "EF", "10", title="dscp")) == [{"default": 7}]
    assert a_to_b(by_cells("46", "EF", "10", title="dscp"), classes=VOICE) == marked
    purge = "PEER_SRC_IP,PEER_DST_IP,CLASS,TOS,PACKETS,BYTES\n" + "".join(
        f"a,b,unknown,{tos},1,{count}\n" for tos, count in ((184, 1), (185, 2), (46, 4))
    )
    assert a_to_b(purge, unit="bytes/8s") == [{"default": 7}]
    assert a_to_b(purge, unit="bytes/8s", classes=VOICE) == marked


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        *(
            ("tos", cell)
            for cell in ("1.85E+02", "1,84E+02", "0XB8", " 184 ", "\uff11\uff18\uff14")
        ),
        ("dscp", "4.6e1"),
        ("class", "\uff56oice"),
    ],
)
def test_a_class_is_known_however_its_label_is_spelled(label, cell):
    reply, findings = prometheus(label, [("a", "b", 1, cell), ("a", "b", 2, None)]), Findings()
    reply["data"]["result"][1]["metric"][label] = None
    found = a_to_b(reply, classes=VOICE, unit="bit/s", findings=findings)
    assert (found, findings.warnings) == ([{"voice": 1, "default": 2}], [])


@pytest.mark.parametrize(("tos", "warnings"), [(None, 0), ("1.845E+02", 1), (256, 1), ("n/a", 1)])
def test_a_mark_that_is_absent_or_unreadable_is_the_default(tos, warnings):
    ends = {"event_type": "purge", "peer_ip_src": "a", "peer_ip_dst": "b"}
    records, findings = [ends | {"tos": one, "bytes": 1} for one in (184, tos)], Findings()
    found = a_to_b(records, classes=VOICE, unit="bytes/8s", findings=findings)
    assert (found, len(findings.warnings)) == ([{"voice": 1, "default": 1}], warnings)


def test_another_tool_s_key_is_no_traffic():
    assert a_to_b({"matrix": matrix(1), "classes": {"gold": [46]}}) == [{"default": 1}]


@pytest.mark.parametrize(
    ("document", "complaint"),
    [
        ({"classes": {"voice": matrix(1)}, "matrix": matrix(3)}, "matrix: must be the sum"),
        ({"classes": {"voice": matrix(-1)}}, r"classes.voice: matrix\[0\]\[1\]"),
        ({"classes": {"a b": matrix(1)}}, "must be 1 to 32 letters"),
        ({"classes": [{"name": "x", "matrix": matrix(1)}] * 2}, "listed already"),
        ({"classes": [{"matrix": matrix(1)}]}, r"classes\[0\].name: must be text"),
        ({"classes": dict.fromkeys("abcdefgh", matrix(1))}, "there may be 7"),
    ],
)
def test_faulty_matrices_of_classes_are_refused(document, complaint):
    with pytest.raises(InputError, match=complaint):
        a_to_b(document)


def test_definitions_read_back():
    avoid = [{"source": "b", "target": "Aachen"}, {"source": "a", "target": "b"}]
    entry = {"name": "v", "dscp": ["ef", "AF41", "CS1", 46], "max_stretch": 2, "avoid": avoid}
    classes = classes_from_document({"classes": [entry, {"name": "w", "color": 7}]}, NODES)
    assert classes == (
        TrafficClass("v", (46, 34, 8), None, 2.0, (("b", "a"),)),
        TrafficClass("w", color=7),
    )
    assert classes_from_document(classes_to_document(classes), None) == classes


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ({"dscp": [64]}, r"dscp\[0\]: must be from 0 to 63"),
        ({"colour": 1}, "unknown key 'colour'"),
        ({"avoid": [{"source": "a", "target": "c"}]}, r"avoid\[0\]: no link joins"),
    ],
)
def test_faulty_definitions_are_refused(entry, complaint):
    with pytest.raises(InputError, match=complaint):
        classes_from_document({"classes": [{"name": "v"} | entry]}, NODES)
