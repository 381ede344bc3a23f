"""The web page's search, and its map of networks of 200 and 750 nodes."""

# ruff: noqa: F811 (a test's arguments name the imported fixtures)

import math
from itertools import combinations

import networkx as nx
import pytest
from selenium.webdriver import Keys

from harness.examples import square
from tests.api.page_fixtures import browser, daemon, open_page  # noqa: F401

# Each of ten frames gets three steps of the zoom.
_ZOOM = """
const done = arguments[0];
const counts = { redraws: 0, rebuiltLines: 0 };
const map = document.getElementById("map");
new MutationObserver((changes) => {
  for (const { addedNodes } of changes) {
    const added = [...addedNodes];
    counts.redraws += added.some((one) => one.matches("circle"));
    counts.rebuiltLines += added.filter((one) => one.matches("line, [data-cable]")).length;
  }
}).observe(map, { childList: true, subtree: true });
(async () => {
  for (let frame = 0; frame < 10; frame++) {
    const button = document.getElementById(frame % 2 ? "zoom-out" : "zoom-in");
    for (let step = 0; step < 3; step++) button.click();
    await new Promise(requestAnimationFrame);
  }
  done(counts);
})();
"""


def backbone(size, located):
    """Towns at random, joined by a spanning tree and by links between close neighbours."""
    near = nx.random_geometric_graph(size, 3 / math.sqrt(size), seed=1)
    places = nx.get_node_attributes(near, "pos")
    for a, b, edge in near.edges(data=True):
        edge["weight"] = math.dist(places[a], places[b])
    graph = nx.minimum_spanning_tree(near)
    graph.add_edges_from(nx.geometric_edges(near, 0.9 / math.sqrt(size)))
    nodes = [{"id": f"n{n}", "label": f"Town {n}"} for n in graph]
    if located:
        for node, (x, y) in zip(nodes, places.values(), strict=True):
            node.update(longitude=30 * x, latitude=40 + 15 * y)
    edges = [{"source": f"n{a}", "target": f"n{b}", "capacity": 1e10} for a, b in graph.edges]
    return {"nodes": nodes, "edges": edges}


def overlap(a, b):
    across = a["left"] < b["right"] and b["left"] < a["right"]
    return across and a["top"] < b["bottom"] and b["top"] < a["bottom"]


def named_share(page):
    """The share of the nodes in view that are named. No two labels may overlap."""
    labels = page.boxes("#map text")
    assert not [(a["text"], b["text"]) for a, b in combinations(labels, 2) if overlap(a, b)]
    names = [label for label in labels if label["text"].startswith("Town")]
    return len(names) / page.count("#map circle")


@pytest.mark.parametrize(
    ("size", "located"), [(200, True), (200, False), (750, True), (750, False)]
)
def test_a_large_network_is_readable_and_can_be_searched(open_page, size, located):
    topology = backbone(size, located)
    page = open_page(topology, {"demands": [{"source": "n17", "target": "n42", "rate": 5e9}]})
    assert page.count("#map [data-cable]") == len(topology["edges"])
    assert page.count("#map circle") == size
    assert 0 < named_share(page) < 0.1
    # What keeps a zoom smooth: dots are drawn once a frame, and lines are only transformed.
    assert page.browser.execute_async_script(_ZOOM) == {"redraws": 10, "rebuiltLines": 0}

    for typed, number in ("n17", 17), ("town 142", 142):
        page.type("search", typed, Keys.ENTER)
        page.until_text("node", f"Node Town {number} ")
        middle = pytest.approx(page.middle_of("#map"), abs=1)
        assert page.middle_of(f"[data-node=n{number}]") == middle
        assert page.count("#map circle") < size / 2
        assert [label["text"] for label in page.boxes("#map text.marked")] == [f"Town {number}"]
        assert named_share(page) > 0.5

    # A pair's paths are brought into view from wherever the map was.
    page.click("tab-pair")
    page.type("pair-source", "n17")
    page.type("pair-target", "Town 42", Keys.ENTER)
    page.until_text("paths", "Town 17 → Town 42, in plan")
    (area,), lines = page.boxes("#map"), page.boxes("#highlight line")
    assert lines
    assert all(overlap(area, line) for line in lines)
    assert named_share(page) > 0


def test_the_search_says_when_a_name_fits_no_node_or_several(open_page):
    topology = square()
    for node, label in zip(topology["nodes"], ["Paris", "Paris", "a", "Lyon"], strict=True):
        node["label"] = label
    page = open_page(topology)
    page.type("search", "Rome", Keys.ENTER)
    page.until_text("search-fault", "No node matches “Rome”")
    page.type("search", "paris", Keys.ENTER)
    page.until_text("search-fault", "2 nodes match: Paris (a), Paris (b).")
    for typed, name in ("Paris (b)", "Paris (b)"), ("a", "Paris (a)"), ("ly", "Lyon"):
        page.type("search", typed, Keys.ENTER)
        page.until_text("node", f"Node {name}")
    assert not page.text("search-fault")
