"""Real Chromium on a real daemon's page, for the tests of that page."""

import json
import os
import shutil

import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, square
from harness.requirements import require
from harness.waiting import eventually

MARKUP = "<img src=x onerror=alert(1)>"

_QUIET = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1400,900",
]

# The page polls once a second, and the tests would spend much of their time waiting for that.
_POLL_SOONER = """
const wait = window.setTimeout;
window.setTimeout = (then, ms, ...rest) => wait(then, ms === 1000 ? 200 : ms, ...rest);
"""


_NOTE_CLICK = """window.clickArrived = false;
arguments[0].addEventListener("click", () => { window.clickArrived = true; }, {once: true});"""


class Page:
    """What an operator can see and do. Elements are named by their ids."""

    def __init__(self, browser, daemon):
        self.browser = browser
        browser.get(f"http://{daemon.rest}/")

    def read(self, script, *arguments):
        return self.browser.execute_script(f"return {script}", *arguments)

    def text(self, element):
        """Its words with single spaces between them, or none if it is hidden."""
        script = "(one => one.checkVisibility() ? one.innerText : '')"
        return " ".join(self.read(f"{script}(document.getElementById('{element}'))").split())

    def until_text(self, element, words):
        return eventually(lambda: self.text(element), lambda text: words in text)

    def until_empty(self, element):
        eventually(lambda: self.text(element), lambda text: not text)

    def until_map(self, holds):
        """`holds` gets each cable's ends, with the states of its two halves."""
        script = """[...document.querySelectorAll('#map [data-cable]')].map(cable => [
            JSON.parse(cable.dataset.cable).join(''),
            [...cable.querySelectorAll('line:not(.target)')].map(one => one.className.baseVal)])"""
        return eventually(lambda: dict(self.read(script)), holds)

    def until_highlight(self, *links):
        """Wait until the map highlights just these directed links, such as "ab"."""
        script = """[...document.querySelectorAll('#highlight line')].map(
            line => JSON.parse(line.dataset.link).join(''))"""
        eventually(lambda: sorted(self.read(script)), lambda found: found == sorted(links))

    def settle(self):
        """Wait until what has been done so far is drawn."""
        self.browser.execute_async_script(
            "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"
        )

    def boxes(self, selector):
        """Where the elements are drawn, with their `text` and `data`."""
        self.settle()
        script = """[...document.querySelectorAll(arguments[0])].map(one => (
            {...one.getBoundingClientRect().toJSON(), text: one.textContent, data: {...one.dataset}}
        ))"""
        return self.read(script, selector)

    def count(self, selector):
        self.settle()
        return self.read("document.querySelectorAll(arguments[0]).length", selector)

    def middle_of(self, selector):
        (box,) = self.boxes(selector)
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def click_cable(self, *ends):
        key = json.dumps(sorted(ends), separators=(",", ":"))
        self._click_middle(f"#map [data-cable='{key}']")

    def click_node(self, node):
        self._click_middle(f"#map [data-node='{node}']")

    def _click_middle(self, selector):
        actions = ActionChains(self.browser, duration=0)
        middle = map(round, self.middle_of(selector))
        actions.w3c_actions.pointer_action.move_to_location(*middle).click()
        actions.perform()

    def click(self, element, words=None):
        """Click the element, or the button in it that has these words, once it shows."""
        script = """(([id, words]) => (words === null
            ? [document.getElementById(id)]
            : [...document.querySelectorAll(`#${id} button`)].filter(
                one => [one.textContent, one.ariaLabel].includes(words))
        ).find(one => one.checkVisibility()))(arguments)"""

        def attempt():
            try:
                found = self.read(script, element, words)
                if found:
                    self.browser.execute_script(_NOTE_CLICK, found)
                    found.click()
            except StaleElementReferenceException:  # A new plan rebuilt its list.
                return False
            # A notice that appears between the aim and the click moves all that is below it.
            return bool(found) and self.read("window.clickArrived !== false")

        eventually(attempt, describe=lambda: f"no {words!r} in {element}: {self.text(element)}")

    def confirm(self, prediction, label):
        """Read the dialog's prediction, press its button, and return all that it said."""
        said = self.until_text("prediction", prediction)
        self.click("question", label)
        return said

    def type(self, element, *keys):
        field = self.browser.find_element(By.ID, element)
        field.clear()
        field.send_keys(*keys)

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def tab_to(self, element):
        for _ in range(30):
            if self.read("document.activeElement.id") == element:
                return
            self.press(Keys.TAB)
        pytest.fail(f"the keyboard cannot reach {element}")


def traffic(gigabits):
    """The square's one demand, at another rate."""
    return {"demands": [{"source": "a", "target": "d", "rate": gigabits * 1e9}]}


def upload(daemon, route, body):
    """Put a topology or a matrix in force, even if it is doubted."""
    reply = daemon.http.put(f"/v1/{route}?wait=true", json=body)
    if reply.status_code == 409:
        held = daemon.http.get("/v1/status").json()["held_updates"][-1]
        reply = daemon.http.post(f"/v1/held-updates/{held['id']}/confirm?wait=true")
    assert reply.status_code == 200, reply.text
    return reply.json()["plan"]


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
            script = {"source": f"{{{_POLL_SOONER}}}"}
            opened.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", script)
            yield opened


@pytest.fixture(scope="module")
def daemon():
    with running_daemon("--flap-hold", 0, "--hold-doubtful") as running:
        yield running


@pytest.fixture
def open_page(browser, daemon):
    """Opens the page on a topology and its traffic, and checks afterwards that it behaved."""
    daemon.http.put("/v1/mode", json={"mode": "active"}).raise_for_status()
    for drain in daemon.http.get("/v1/drains").json()["drains"]:
        daemon.http.delete(f"/v1/drains/{drain['id']}").raise_for_status()
    browser.get_log("browser")

    def opened(topology, demands=SQUARE_DEMANDS):
        upload(daemon, "topology", topology)
        number = upload(daemon, "demands", demands)["plan_number"]
        page = Page(browser, daemon)
        page.until_text("figures", f"Plan {number},")
        page.until_map(bool)
        return page

    yield opened
    assert not [entry for entry in browser.get_log("browser") if entry["source"] != "network"]
    assert not browser.find_elements(By.TAG_NAME, "img"), "a name became markup"
    script = "return performance.getEntriesByType('resource').map(entry => entry.name)"
    assert all(name.startswith(f"http://{daemon.rest}/") for name in browser.execute_script(script))


@pytest.fixture
def page(open_page):
    """The page on the square, with 8 Gbit/s from a to d."""
    return open_page(square())
