"""Damaged files are read or refused; nothing but InputError escapes. FUZZ_ROUNDS runs it longer."""

import os
import random
import re

import numpy as np
import pytest

from geminet import InputError
from geminet.formats.findings import Findings
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.reading import read_content
from geminet.formats.traffic.detection import series_from_bytes
from geminet.formats.traffic.options import DemandOptions
from tests.support.examples import unlinked
from tests.support.tabular import DEMANDS, TOPOLOGIES

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "200"))
PIECES = [
    *"\n\r\t ,;|\"'()[]#<>/:.-+0ab²٣\0\x1c\xa0",
    *("", "nan", "inf", "1e999", "-1", "9" * 5000, "1,200", "Gbps", "(Mbps)", "time", "Total"),
    *("1 Jan 2030", "01/02/03", "25:61", "12 pm", "+99:99", "unit", "NODES 0", "\n)\n", "\n,,\n"),
]
SERIES = {
    "dated list": "date;time;from;to;rate\n1/2/2030;9:00 AM;a;b;1,5\n1/2/2030;1:00 PM;b;a;2\n",
    "dated grid": "Title\ntime,,a,b\n2030-01-31T02:00Z,a,,1\n,b,2,\n2030-01-31T03:00Z,a,,3\n",
    "units above": ",a (Mbps),b (kbps)\na,0,2\nb,7,0\n",
    "squares": "0 2\n7 0\n\n0 3\n7 0\n",
    "own order": '{"nodes": ["b", "a"], "unit": "kbps", "matrix": [[0, 7], [2, 0]]}',
    "records": '[{"source": "a", "target": "b", "rate": 2, "unit": "kbps", "time": 1}]',
    "spaced grid": "a b\na 0 1\nb 2 0\n",
}
LINKS = "src dst capacity delay src_port up srlg unit\na b 10 2ms 1 yes x Gbps\n"


def damaged(text):
    rng = random.Random(text)
    for _ in range(ROUNDS):
        parts = re.findall(r"\w+|.", text, re.DOTALL)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(parts))
            parts[at : at + rng.choice([0, 1, 1, 5])] = [rng.choice(rng.choice([PIECES, parts]))]
        yield rng, "".join(parts).encode(rng.choice(["utf-8", "utf-8", "cp1252"]), "replace")


@pytest.mark.parametrize("name", [*DEMANDS, *SERIES])
def test_demands(name):
    topology, refused = unlinked("a", "b"), 0
    for rng, data in damaged({**DEMANDS, **SERIES}[name]):
        options = DemandOptions(
            format=rng.choice([None] * 20 + list(DEMANDS)),
            decimal=rng.choice([None, None, "comma"]),
            date_order=rng.choice([None, None, "ymd"]),
            findings=Findings(),
        )
        try:
            for demands in series_from_bytes(topology, data, options):
                assert np.isfinite(demands.matrix).all()
        except InputError:
            refused += 1
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("name", [*TOPOLOGIES, "full list"])
def test_topologies(name):
    refused = 0
    for rng, data in damaged(TOPOLOGIES.get(name, LINKS)):
        try:
            topology = read_content(
                Content(data, rng.choice([None] * 20 + list(TOPOLOGIES)))
            ).topology
        except InputError:
            refused += 1
        else:
            assert all(link.metric > 0 and (link.capacity or 0) >= 0 for link in topology.links)
    assert 0 < refused < ROUNDS
