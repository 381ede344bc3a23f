"""The web page's pairs, modes, comparisons and rollbacks."""

# ruff: noqa: F811 (a test's arguments name the imported fixtures)

from selenium.webdriver import Keys

from harness.examples import down, square, write
from tests.api.page_fixtures import browser, daemon, open_page, page  # noqa: F401


def status(daemon):
    return daemon.http.get("/v1/status").json()


def lopsided():
    """The square with 30 Gbit/s by way of b: the best split is 3 to 1, and an even one is bad."""
    topology = square()
    for edge in topology["edges"][:2]:
        edge["capacity"] = "30Gbps"
    return topology


def set_mode(daemon, mode):
    return write(daemon.http, "PUT", "mode", {"mode": mode})["plan_number"]


def rewrite_status(page, statement):
    """Pass each status that the page reads from now on through a JavaScript statement."""
    page.browser.execute_script(
        """const real = window.fetch;
        window.fetch = async (route, options) => {
          const reply = await real(route, options);
          if (!route.startsWith("v1/status")) return reply;
          const status = await reply.json();
          STATEMENT;
          return Response.json(status);
        };""".replace("STATEMENT", statement)
    )


def test_a_pair_is_picked_in_three_ways_and_follows_the_plan(page, daemon):
    page.click_node("a")
    page.until_text("paths", "the other end")
    page.click_node("d")
    assert "50.0% a → c → d" in page.until_text("paths", "50.0% a → b → d")
    page.until_highlight("ab", "bd", "ac", "cd")
    assert [label["text"] for label in page.boxes("#map text.path")] == ["50%", "50%"]
    page.click("paths", "a → c → d")
    page.until_highlight("ac", "cd")

    page.type("pair-source", "b")
    page.type("pair-target", "x", Keys.ENTER)
    page.until_text("paths", "No node matches “x”")
    page.until_highlight()
    page.type("pair-target", "A", Keys.ENTER)
    page.until_highlight("ba")
    page.click("pair-swap")
    page.until_text("paths", "100.0% a → b")

    page.click_cable("c", "d")
    page.until_highlight()
    page.click("directions", "a → d")
    page.until_highlight("ab", "bd", "ac", "cd")
    write(daemon.http, "PATCH", "links", down("a", "b"))
    page.until_text("paths", "100.0% a → c → d")
    page.until_highlight("ac", "cd")


def test_a_mode_is_predicted_first_and_the_header_says_what_active_would_give(open_page, daemon):
    page = open_page(lopsided())
    best = f"{status(daemon)['plan']['mlu']:.1%}"
    page.click("modes", "shortest")
    page.until_text("prediction", f"from {best} to 40.0%")
    page.press(Keys.ENTER)  # The focus starts on Cancel.
    page.until_empty("question")
    assert status(daemon)["mode"] == "active"

    page.click("modes", "shortest")
    page.confirm("to 40.0%", "Change to shortest")
    figures = page.until_text("figures", "MLU in force 40.0% If active 20.")
    assert f"If active {status(daemon)['mlu_if_active']:.1%} Mode shortest" in figures
    assert "Lower bound" not in figures
    rewrite_status(page, "status.mlu_if_active = null")
    page.until_text("figures", "If active working…")


def test_a_rollback_goes_to_the_plan_that_was_shown(open_page, daemon):
    page = open_page(lopsided())
    good = status(daemon)["plan"]["plan_number"]
    set_mode(daemon, "shortest")
    page.click("tab-plans")
    page.click("roll-back")
    page.until_text("prediction", f"With plan {good} ")
    # After these, the daemon's own choice would be a later plan.
    set_mode(daemon, "active")
    page.until_text("outdated", "has changed since")
    set_mode(daemon, "shortest")
    page.click("question", f"Roll back to plan {good}")
    page.until_text("outcome", f"Rolled back to plan {good}, and frozen")
    assert status(daemon)["mode"] == "frozen"


def test_a_rollback_is_forced_only_once_it_has_been_shown_to_be_worse(open_page, daemon):
    page = open_page(lopsided())
    bad = set_mode(daemon, "shortest")
    set_mode(daemon, "frozen")
    page.click("tab-plans")
    page.click("plans", f"Roll back: plan {bad}")
    assert "worse" not in page.until_text("prediction", "from 40.0% to 40.0%")
    set_mode(daemon, "active")
    page.click("question", f"Roll back to plan {bad}")
    page.until_text("outcome", f"Refused: plan {bad} would raise the MLU")
    assert status(daemon)["mode"] == "active"

    page.until_text("figures", "Mode active")
    page.click("plans", f"Roll back: plan {bad}")
    page.confirm("That is worse", f"Roll back to plan {bad} anyway")
    page.until_text("figures", "MLU in force 40.0%")


def test_a_restart_since_the_last_poll_stops_a_confirmation(page, daemon):
    page.click("modes", "frozen")
    page.until_text("prediction", "would go")
    # Only once the dialog has closed, so that no poll gives it away first.
    rewrite_status(
        page, "if (!document.getElementById('question').open) status.instance_id = 'new'"
    )
    page.click("confirm")
    page.until_text("outcome", "has restarted, so nothing was sent")
    assert status(daemon)["mode"] == "active"


def test_plans_are_compared_and_refusals_are_in_words(page, daemon):
    before = status(daemon)["plan"]["plan_number"]
    after = write(daemon.http, "PATCH", "links", down("a", "b"))["plan_number"]
    page.click("tab-plans")
    page.click("plans", f"Compare: plan {before}")
    said = page.until_text("comparison", f"Plan {before} to {after}: the MLU went from 40.0% to 80")
    assert "with 4 Gbit/s (50.0% of the traffic). 2 links got hotter" in said
    assert "a → c 40.0% 80.0%" in said
    assert "After: 100% via c 4 Gbit/s" in said
    page.until_highlight("ac", "cd")
    assert [label["text"] for label in page.boxes("#map text.hotter")] == ["40% → 80%"] * 2

    page.type("compare-before", str(after))
    page.type("compare-after", str(before), Keys.ENTER)
    page.until_highlight("ab", "bd")
    page.type("compare-after", "9999", Keys.ENTER)
    page.until_text("comparison", "plan 9999 is not kept")
    page.until_highlight()

    page.click("plans", f"Roll back: plan {before}")
    assert "down" in page.until_text("prediction", "Refused:")
    assert not page.text("confirm")
