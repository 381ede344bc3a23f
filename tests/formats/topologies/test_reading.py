"""What holds for every format: detection, encodings, limits and public samples."""

import gzip
import random
import re

import pytest

from geminet.errors import InputError
from geminet.formats.files import examine_topology
from geminet.formats.syntax import tokens, xml_text
from geminet.formats.topologies import builder
from tests.formats.topologies.examples import DOT, FILES, GML, GRAPHML, NODE_LINK, assumed, read

every_file = pytest.mark.parametrize(("name", "text"), FILES, ids=[name for name, _ in FILES])
SCRAPS = [
    *'[]{}<>"\\,;:=#&\n', "->", "/*", "null", "-1", "1e999", "NaN", "[]", "{}", '""', "0", "true",
    "9" * 5000, "&#0;", '"\\ud800"', "\u0663", "node", "edge", "subgraph",
]  # fmt: skip


def mutated(text, generator):
    parts = re.findall(r'"[^"\n]*"|\w+|\s+|.', text)
    for _ in range(generator.randint(1, 3)):
        place = generator.randrange(len(parts))
        new = generator.choice([[], [generator.choice(SCRAPS)], [generator.choice(parts)]])
        parts[place : place + generator.choice([0, 1, 1, 1, 5])] = new
    return "".join(parts)


@every_file
def test_the_format_is_detected_however_the_file_was_saved(name, text):
    clean = read(text, name)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        assert read(f"\n {text}".replace("\n", "\r\n").encode(encoding)) == clean


@pytest.mark.parametrize(
    "text", [GML, DOT, GRAPHML.replace("UTF-8", "windows-1252"), dict(FILES)["node-link"]]
)
def test_a_code_page_is_declared_or_its_guess_is_told(text):
    reading = read(text.encode("cp1252"))
    assert reading.topology == read(text).topology
    assert assumed(reading, "Windows-1252") == (reading.format != "graphml")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("北京", "gbk"), ("東京", "cp932"), ("서울", "cp949")],
)
def test_another_code_page_is_refused_unless_declared(name, encoding):
    with pytest.raises(InputError, match=r"line 2: .*save it as UTF-8"):
        read(f'graph {{\n"{name}" }}'.encode(encoding))
    declared = GRAPHML.replace("UTF-8", encoding).replace("Zürich &amp; Co", name)
    assert read(declared.encode(encoding)).topology.nodes[0].label == name


@every_file
def test_gzip_is_undone(tmp_path, name, text):
    (tmp_path / "net").write_bytes(gzip.compress(text.encode()))
    assert examine_topology(tmp_path / "net") == read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html><body>401</body></html>", "it is XML whose root is 'html'"),
        ('{"matrix": [[0]]}', "looks like demands"),
        ("a,b,10G\nb,c,10G\n", 'a header such as "source,target,capacity"'),
    ],
)
def test_a_file_of_another_kind_is_told_apart(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@every_file
def test_damage_raises_only_input_errors(name, text):
    generator, refused = random.Random(8), 0
    for attempt in range(300):
        try:
            read(mutated(text, generator), name if attempt % 2 else None)
        except InputError:
            refused += 1
    assert 0 < refused < 300


@pytest.mark.parametrize(
    ("format", "message"), [("xls", "must be one of .*gml"), ("gml:a", "holds one network")]
)
def test_a_wrong_format_is_refused(format, message):
    with pytest.raises(InputError, match=message):
        read(GML, format)


GROUP = "{" + " ".join(f"n{number}" for number in range(1000)) + "}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("graph [" + "a [" * 100, "nested more than 64"),
        ("graph " + "{" * 100, "nested more than 64"),
        ("<graphml>" * 100, "nested more than 64"),
        (f"graph {{ {GROUP} -- {GROUP} }}", "limit of 200,000 nodes and links"),
        ("graph {" + " ".join(map(str, range(4001))) + "}", "limit of 4,000"),
        (f'graph {{ a [label="{"x" * 1001}"] }}', "limit of 1,000 characters"),
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "defines the entity 'a'"),
        ('<!DOCTYPE g [<!ENTITY a SYSTEM "a.txt">]><graphml>&a;</graphml>', "defines the entity"),
        ('<!DOCTYPE g SYSTEM "g.dtd"><graphml>&own;</graphml>', "'own', which is not defined"),
        ("graph [" + "node [ ]" * 4001, "limit of 4,000 nodes"),
    ],
    ids=range(10),
)
def test_limits_are_enforced(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("text", [GML, DOT, GRAPHML, NODE_LINK], ids=range(4))
def test_parsing_stops_at_the_limit_on_length(monkeypatch, text):
    monkeypatch.setattr(tokens, "MAX_TOKENS", 5)
    monkeypatch.setattr(builder, "MAX_JSON_VALUES", 5)
    monkeypatch.setattr(xml_text, "MAX_ELEMENTS", 5)
    with pytest.raises(InputError, match="more than the limit of 5 "):
        read(text)
