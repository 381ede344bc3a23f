"""The runbook's drills, from the page alone. Only the outside events go through the API."""

# ruff: noqa: F811, RUF001 (arguments name the imported fixtures; the page writes en dashes)

import re

from selenium.webdriver import Keys

from harness.examples import down, square, write
from tests.api.page_fixtures import browser, daemon, open_page, page, traffic, upload  # noqa: F401


def test_a_cut(page, daemon):
    write(daemon.http, "PATCH", "links", down("a", "b"))

    assert "reported down" in page.until_text("down", "a – b is down since")
    assert "Unroutable none" in page.until_text("figures", "MLU 80.0%")
    page.click("busiest", "a → c")
    page.click("try-failure")
    page.until_text("trial", "8 Gbit/s would be unroutable")
    page.click("directions", "a → d")
    page.until_text("paths", "100.0% a → c → d")

    # It is mended, and then another link dies where no switch can see it.
    page.click("down", "a – b")
    page.click("report-up")
    page.confirm("from 80.0% to 40.", "Report it up")
    page.until_empty("down")
    page.click_cable("c", "d")
    page.click("report-down")
    page.confirm("to 80.0%", "Report it down")
    page.until_text("down", "c – d is down since")
    page.until_map(lambda cables: (cables["cd"], cables["ab"][0]) == (["down", "down"], "busy"))
    page.click("tab-overview")
    page.until_text("events", "c - d down by web page")


def test_a_drain(page):
    page.click_cable("a", "b")
    page.click("selection", "Drain")
    page.until_text("outcome", "Drained a – b. The MLU is 80.0%")
    page.until_text("directions", "a → b: 0 bit/s of 10 Gbit/s, drained")

    # The other way too would leave a with none.
    page.click_cable("a", "c")
    page.click("selection", "Drain")
    page.confirm("Refused:", "Cancel")
    assert "2 drained" in page.text("figures")
    page.click("selection", "Drain")
    page.confirm("Refused:", "Drain anyway")
    page.until_text("figures", "4 drained")
    page.until_text("notices", "drained")

    page.click("selection", "Undrain")
    page.until_text("figures", "2 drained")
    page.click("tab-overview")
    page.click("drains", "End")
    page.confirm("may then carry traffic", "End it")
    assert "0 drained" in page.until_text("figures", "MLU 40.")


def test_a_bad_matrix(page, daemon):
    daemon.http.put("/v1/demands", json=traffic(0.008))

    page.until_text("held", "traffic went from 8 Gbit/s to 8 Mbit/s")
    page.click("held", "Discard")
    page.confirm("8 Mbit/s", "Discard it")
    page.until_text("outcome", "is discarded")
    page.until_empty("held")
    assert "MLU 40.0%" in page.text("figures")

    daemon.http.put("/v1/demands", json=traffic(2))

    page.until_text("held", "traffic went from 8 Gbit/s to 2 Gbit/s")
    page.click("held", "Confirm")
    page.confirm("2 Gbit/s", "Apply it")
    page.until_text("outcome", "is applied. The MLU is 10.0%")
    page.until_text("figures", "MLU 10.0%")
    page.until_empty("held")


def test_a_bad_plan(page, daemon):
    good = re.search(r"Plan (\d+),", page.text("figures"))[1]
    # A wrong capacity draws the traffic onto the way by b.
    wrong = square()
    for edge in wrong["edges"][2:]:
        edge["capacity"] = "1Gbps"
    upload(daemon, "topology", wrong)

    page.until_text("figures", "MLU 7")
    page.click("tab-plans")
    page.click("compare")
    said = page.until_text("comparison", f"Plan {good} to ")
    assert "a → d Before: 50% via" in said
    assert "got hotter" in said
    page.until_highlight("ab", "bd", "ac", "cd")
    page.click("roll-back")
    assert "overloaded" in page.until_text("prediction", "to 400.0%")
    page.press(Keys.ESCAPE)

    # Frozen while the topology is put right, the bad splits outlast their cause.
    page.click("modes", "frozen")
    page.confirm("would go", "Change to frozen")
    page.until_text("figures", "Mode frozen")
    upload(daemon, "topology", square())

    page.until_text("figures", "If active 40.")
    page.click("plans", f"Roll back: plan {good}")
    assert "worse" not in page.confirm("to 40.0%", f"Roll back to plan {good}")
    page.until_text("figures", "MLU in force 40.0%")
    page.until_text("plans", "frozen 40.0%")
    page.click("modes", "active")
    page.confirm("from 40.0% to 40.0%", "Change to active")
    assert "MLU 40.0% Lower bound" in page.until_text("figures", "Mode active")
