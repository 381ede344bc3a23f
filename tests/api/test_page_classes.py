"""The web page in real Chromium: classes, admitted traffic, and the worst failure."""

# ruff: noqa: F811 (arguments name the imported fixtures)

from harness.daemon import running_daemon
from harness.examples import load_square, write
from tests.api.page_fixtures import Page, browser  # noqa: F401


def test_each_class_has_its_figures_and_its_splits(browser):
    voice = {"name": "voice", "avoid": [{"source": "a", "target": "b"}]}
    rows = [("d", "voice", "12Gbps"), ("c", "default", "50Gbps"), ("b", "default", "15Gbps")]
    demands = [{"source": "a", "target": to, "class": name, "rate": x} for to, name, x in rows]
    with running_daemon("--objective", "throughput") as daemon:
        load_square(daemon.http)
        page = Page(browser, daemon)
        page.until_text("figures", "Admitted 8 Gbit/s")
        assert page.text("classes-panel") == page.text("starved-panel") == ""
        write(daemon.http, "PUT", "classes", {"classes": [voice]})
        write(daemon.http, "PUT", "demands", {"demands": demands})
        assert "default" in page.until_text("classes", "voice 120.0%")
        page.until_text("starved", "a → c default 50 Gbit/s")
        page.click("starved", "a → c")
        page.until_text("paths", "Of 50 Gbit/s,")
        page.type("pair-target", "d\n")
        page.click("pair-classes", "voice")
        page.until_text("paths", "Of 12 Gbit/s,")
        page.until_highlight("ac", "cd")
        write(daemon.http, "PUT", "classes", {"classes": []})
        page.until_empty("pair-classes")
        page.until_text("paths", "a → b → d")
        assert not [entry for entry in browser.get_log("browser") if entry["source"] != "network"]


def test_the_worst_failure_is_among_the_figures(browser):
    with running_daemon("--protect", 0.05) as daemon:
        load_square(daemon.http)
        assert "80.0% Mode" in Page(browser, daemon).until_text("figures", "Worst failure, ")
