"""The web page in real Chromium."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from harness.daemon import running_daemon
from harness.examples import down, load_square, npy_bytes, square, write
from harness.requirements import require
from harness.waiting import eventually
from tests.api.test_security import READER, TOKENS, WRITER, bearing

_QUIET = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1400,900",
]


class Page:
    def __init__(self, browser, daemon):
        self.browser = browser
        browser.get(f"http://{daemon.rest}/")

    def read(self, script):
        return self.browser.execute_script(f"return {script}")

    def until_text(self, element, words):
        read = lambda: self.read(f"document.getElementById('{element}').innerText")  # noqa: E731
        return eventually(read, lambda text: words in text)

    def until_map(self, holds):
        """`holds` gets each cable's ends, with the states of its two halves."""
        script = """[...document.querySelectorAll('#map g')].map(cable => [
            JSON.parse(cable.dataset.cable).join(''),
            [...cable.querySelectorAll('line:not(.target)')].map(one => one.className.baseVal)])"""
        return eventually(lambda: dict(self.read(script)), holds)

    def click_cable(self, *ends):
        box = self.browser.execute_script(
            """return [...document.querySelectorAll('#map g')]
                .find(cable => cable.dataset.cable === arguments[0]).getBoundingClientRect()""",
            json.dumps(sorted(ends), separators=(",", ":")),
        )
        actions = ActionChains(self.browser)
        middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        actions.w3c_actions.pointer_action.move_to_location(*map(int, middle)).click()
        actions.perform()

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def tab_to(self, element):
        for _ in range(20):
            if self.read("document.activeElement.id") == element:
                return
            self.press(Keys.TAB)
        pytest.fail(f"the keyboard cannot reach {element}")


def open_browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    require(chromium and driver, "Chromium is not installed (packages: chromium, chromium-driver)")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in _QUIET + ["--no-sandbox"] * (os.getuid() == 0):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def browser():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "localhost,127.0.0.1")  # Selenium reaches its driver over HTTP.
        with open_browser() as opened:
            yield opened


@pytest.fixture(scope="module")
def daemon():
    with running_daemon("--flap-hold", 0) as running:
        yield running


@pytest.fixture
def page(browser, daemon):
    load_square(daemon.http)
    browser.get_log("browser")
    page = Page(browser, daemon)
    page.until_map(lambda cables: cables.get("ab") == ["light", "idle"])
    yield page
    assert not [entry for entry in browser.get_log("browser") if entry["source"] != "network"]
    addresses = page.read("performance.getEntriesByType('resource').map(entry => entry.name)")
    assert all(address.startswith(f"http://{daemon.rest}/") for address in addresses)


def test_a_failure_changes_the_map_the_chart_and_the_events(page, daemon):
    write(daemon.http, "PATCH", "links", down("a", "b"))
    page.until_map(lambda cables: (cables["ab"], cables["ac"][0]) == (["down", "down"], "busy"))
    assert "✕ down" in page.read("document.getElementById('map').textContent")
    assert "40% → 80%" in page.until_text("events", "a - b down")
    assert "a → b: reported\nit was reported down" in page.until_text("faults", "b → a")
    assert "80.0%" in page.until_text("figures", "2 down")
    label = lambda: page.read("document.getElementById('chart').getAttribute('aria-label')")  # noqa: E731
    eventually(label, lambda text: text.startswith("MLU 80.0%"))


def test_a_click_shows_a_links_traffic_and_tries_its_failure(page, daemon):
    revision = daemon.http.get("/v1/status").json()["revision"]
    page.click_cable("a", "c")
    assert "a → d" in page.until_text("directions", "a → c: 4 Gbit/s of 10 Gbit/s")
    page.browser.find_element(By.ID, "try-failure").click()
    page.until_text("outcome", "80.0% after solving")
    assert daemon.http.get("/v1/status").json()["revision"] == revision


def test_the_keyboard_alone_drains_a_link_past_the_refusal(page, daemon):
    write(
        daemon.http, "PUT", "demands", {"demands": [{"source": "a", "target": "d", "rate": 12e9}]}
    )
    page.until_text("figures", "60.0%")
    page.tab_to("map")
    page.press(Keys.ARROW_DOWN)
    page.tab_to("drain")
    page.press(Keys.ENTER)
    page.until_text("outcome", "past the limit")
    page.press(Keys.TAB, Keys.ENTER)
    page.until_map(lambda cables: ["drained", "drained"] in cables.values())
    page.until_text("notices", "overloaded")
    page.until_text("events", "web page")
    page.until_text("drain", "Undrain")
    page.press(Keys.ENTER)
    page.until_text("outcome", "Undrained")
    assert daemon.http.get("/v1/drains").json() == {"drains": []}


def test_names_stay_text_and_coordinates_place_the_nodes(page, daemon):
    markup, topology = "<img src=x onerror=alert(1)>", square()
    for node, (north, east) in zip(
        topology["nodes"], [(50, 0), (55, 9), (45, 9), (50, 18)], strict=True
    ):
        node.update(latitude=north, longitude=east, label=markup + node["id"])
    write(daemon.http, "PUT", "topology", topology)
    page.until_text("busiest", markup)
    script = """[...document.querySelectorAll('#map circle')].map(
        dot => [dot.cx.baseVal.value, dot.cy.baseVal.value])"""
    a, b, c, d = eventually(
        lambda: page.read(script), lambda dots: abs(dots[0][1] - dots[3][1]) < 1e-3
    )
    assert (a[0] < b[0] == c[0] < d[0], b[1] < a[1] < c[1]) == (True, True)
    page.click_cable("a", "b")
    page.until_text("directions", markup)
    assert page.read("document.querySelectorAll('img').length") == 0


def test_kdl_is_drawn_whole_and_can_be_searched(page, daemon, networks):
    daemon.http.put("/v1/topology", content=(networks / "kdl" / "topology.json").read_bytes())
    matrix = npy_bytes(np.load(networks / "kdl" / "demands.npy").reshape(-1, 754, 754)[0])
    daemon.http.put("/v1/demands?wait=true", content=matrix).raise_for_status()
    eventually(lambda: page.read("document.querySelectorAll('#map g').length"), lambda n: n == 895)
    page.browser.find_element(By.ID, "search").send_keys("417", Keys.ENTER)
    page.until_text("selection-name", "417")
    page.until_text("directions", "pairs")


def test_it_says_when_the_daemon_is_gone_and_when_it_is_back(browser):
    with running_daemon() as daemon:
        load_square(daemon.http)
        page = Page(browser, daemon)
        page.until_text("figures", "40.0%")
        daemon.stop(signal.SIGKILL)
    assert "dates from" in page.until_text("lost", "Lost contact")
    with running_daemon("--rest", daemon.rest):
        page.until_text("notices", "no topology yet")
        eventually(lambda: page.read("document.getElementById('lost').hidden"), bool)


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
            browser.find_element(By.ID, "drain").click()

        sign_in("not-the-right-token")
        page.until_text("sign-in-fault", "does not know")
        sign_in(READER)
        drain()
        page.until_text("outcome", "may only read")
        browser.find_element(By.ID, "sign-out").click()
        sign_in(WRITER)
        drain()
        (found,) = eventually(lambda: daemon.http.get("/v1/drains").json()["drains"])
        assert found["by"].startswith("controller (web page)")
        assert WRITER not in browser.current_url + browser.page_source
