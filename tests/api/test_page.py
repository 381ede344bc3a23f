"""The web page in real Chromium: the map, its links, and its contact with the daemon."""

# ruff: noqa: F811, RUF001 (arguments name the imported fixtures; the page writes en dashes)

import signal

from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from harness.daemon import running_daemon
from harness.examples import down, load_square, square, write
from harness.waiting import eventually
from tests.api.page_fixtures import MARKUP, Page, browser, daemon, open_page, page, traffic  # noqa: F401
from tests.api.test_security import READER, TOKENS, WRITER, bearing


def test_a_failure_changes_the_map_the_chart_and_the_events(page, daemon):
    page.until_map(lambda cables: cables["ab"] == ["light", "idle"])
    write(daemon.http, "PATCH", "links", down("a", "b"))
    page.until_map(lambda cables: (cables["ab"], cables["ac"][0]) == (["down", "down"], "busy"))
    assert "✕ down" in [label["text"] for label in page.boxes("#map text")]
    assert "a - b down" in page.until_text("events", "40% → 80%")
    assert "2 down" in page.until_text("figures", "MLU 80.0%")
    label = lambda: page.read("document.getElementById('chart').getAttribute('aria-label')")  # noqa: E731
    eventually(label, lambda text: text.startswith("MLU 80.0%"))


def test_a_click_shows_a_links_traffic_and_tries_its_failure(page, daemon):
    revision = daemon.http.get("/v1/status").json()["revision"]
    page.click_cable("a", "c")
    assert "a → d" in page.until_text("directions", "a → c: 4 Gbit/s of 10 Gbit/s")
    page.click("try-failure")
    page.until_text("trial", "80.0% after solving")
    assert daemon.http.get("/v1/status").json()["revision"] == revision


def test_the_keyboard_alone_drains_a_link_past_the_refusal(open_page, daemon):
    page = open_page(square(), traffic(12))
    page.tab_to("map")
    page.press(Keys.ARROW_DOWN)
    page.tab_to("drain")
    page.press(Keys.ENTER)
    page.until_text("prediction", "past the limit")
    page.press(Keys.TAB, Keys.ENTER)
    page.until_map(lambda cables: ["drained", "drained"] in cables.values())
    page.until_text("notices", "overloaded")
    page.until_text("drain", "Undrain")
    page.press(Keys.ENTER)
    page.until_text("outcome", "Undrained")
    assert daemon.http.get("/v1/drains").json() == {"drains": []}


def test_a_cable_that_is_down_is_one_entry_that_says_how_much_of_it(open_page, daemon):
    topology = square()
    topology["edges"].append({**topology["edges"][0], "source_port": 7, "target_port": 8})
    page = open_page(topology)
    changes = [down("a", "b", member=1), down("d", "b", both_directions=False), down("c", "d")]
    for change in changes:
        write(daemon.http, "PATCH", "links", change)
    page.until_text("down", "c – d")
    newest, one_way, member = (entry["text"] for entry in page.boxes("#down li"))
    faults = daemon.http.get("/v1/status").json()["link_faults"]
    since = next(fault["since"] for fault in faults if fault["source"] == "c")
    time = page.read("new Date(arguments[0]).toTimeString().slice(0, 8)", since)
    assert newest == f"c – d is down since {time} (under a minute ago): it was reported down."
    assert one_way.startswith("b – d is down in part (d → b only) since")
    assert member.startswith("a – b is down in part (1 of 2 members: port 7 of a) since")


def test_one_member_of_a_bundle_is_reported_down(open_page, daemon):
    topology = square()
    topology["edges"].append({**topology["edges"][0], "source_port": 7, "target_port": 8})
    page = open_page(topology)
    page.click_cable("a", "b")
    page.browser.find_element(By.ID, "member").send_keys("port 7")
    page.click("report-down")
    page.confirm("would go", "Report it down")
    page.until_text("outcome", "Reported a – b (port 7 of a) down")
    faults = daemon.http.get("/v1/status").json()["link_faults"]
    assert [fault["source_port"] for fault in faults] == [7, 8]


def test_the_daemons_notes_say_why_a_link_is_not_back(page, daemon):
    drain = daemon.http.post("/v1/drains?wait=true", json={"node": "b"}).json()["drain"]
    page.until_text("drains", "node b")
    page.click_cable("a", "b")
    page.click("selection", "Undrain")
    said = page.until_text("outcome", f"still drained by drain {drain['id']}, of node b")
    assert "Undrained" not in said
    page.click("tab-overview")
    page.click("drains", "End")
    page.confirm("may then carry traffic", "End it")
    page.until_map(lambda cables: cables["ab"][0] == "light")

    write(daemon.http, "PATCH", "links", {"links": [{"source": "a", "target": "c", "capacity": 0}]})
    page.click("down", "a – c")
    page.click("report-up")
    page.confirm("would go", "Report it up")
    assert "capacity" in page.until_text("outcome", "Note:")


def test_a_held_topology_is_confirmed_with_its_notes(page, daemon):
    smaller = {"nodes": square()["nodes"][:2], "edges": square()["edges"][:1]}
    assert daemon.http.put("/v1/topology", json=smaller).status_code == 409
    page.until_text("held", "A topology")
    page.click("held", "Confirm")
    page.confirm("Doubt:", "Apply it")
    assert "8 Gbit/s" in page.until_text("outcome", "Note:")
    page.until_map(lambda cables: list(cables) == ["ab"])


def test_names_stay_text_and_coordinates_place_the_nodes(open_page, daemon):
    topology, places = square(), [(50, 0), (55, 9), (45, 9), (50, 18)]
    for node, (north, east) in zip(topology["nodes"], places, strict=True):
        node.update(latitude=north, longitude=east, label=MARKUP + node["id"])
    page = open_page(topology)
    a, b, c, d = (page.middle_of(f"[data-node={node}]") for node in "abcd")
    assert (a[0] < b[0] == c[0] < d[0], b[1] < a[1] == d[1] < c[1]) == (True, True)
    assert MARKUP in page.text("busiest")
    assert MARKUP + "a" in [label["text"] for label in page.boxes("#map text")]
    page.type("search", MARKUP + "a", Keys.ENTER)
    page.click("node", f"{MARKUP}a – {MARKUP}b")
    page.click("directions", f"{MARKUP}a → {MARKUP}d")
    page.until_text("paths", f"{MARKUP}a → {MARKUP}c → {MARKUP}d")
    page.click_cable("a", "b")
    page.click("report-down")
    assert MARKUP in page.until_text("question", "would go")
    page.click("confirm")
    page.until_text("outcome", f"Reported {MARKUP}a")
    page.until_text("down", MARKUP)
    page.click("tab-plans")
    page.click("compare")
    page.until_text("comparison", f"via {MARKUP}c")


def test_it_says_when_the_daemon_is_gone_and_drops_its_question_when_it_is_back(browser):
    with running_daemon() as daemon:
        load_square(daemon.http)
        page = Page(browser, daemon)
        page.click("modes", "shortest")
        page.until_text("prediction", "would go")
        daemon.stop(signal.SIGKILL)
    assert "dates from" in page.until_text("lost", "Lost contact")
    with running_daemon("--rest", daemon.rest):
        page.until_text("notices", "no topology yet")
        assert "has restarted, so nothing was sent" in page.text("outcome")
        assert not page.text("question")
        page.until_map(lambda cables: not cables)
        page.until_empty("lost")

        # With no topology there is nothing to predict, and the off switch must still work.
        page.click("modes", "shadow")
        page.confirm("There is no prediction", "Change without a prediction")
        page.until_text("figures", "Mode shadow")


def test_the_page_asks_for_a_token_and_keeps_to_its_role(browser, tmp_path):
    (tmp_path / "tokens.toml").write_text(TOKENS)
    with running_daemon("--tokens", tmp_path / "tokens.toml") as daemon:
        daemon.http.headers.update(bearing(WRITER))
        load_square(daemon.http)
        page = Page(browser, daemon)

        def sign_in(token):
            eventually(lambda: page.read("document.activeElement.id") == "token")
            assert not page.read("document.querySelector('main').offsetHeight")
            page.press(token, Keys.ENTER)

        def drain():
            page.until_map(lambda cables: len(cables) == 4)
            page.click_cable("a", "b")
            page.click("drain")

        sign_in("not-the-right-token")
        page.until_text("sign-in-fault", "does not know")
        sign_in(READER)
        drain()
        page.until_text("outcome", "may only read")
        page.click("sign-out")
        sign_in(WRITER)
        drain()
        (found,) = eventually(lambda: daemon.http.get("/v1/drains").json()["drains"])
        assert found["by"].startswith("controller (web page)")
        assert WRITER not in browser.current_url + browser.page_source
