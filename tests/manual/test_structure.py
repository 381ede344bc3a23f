"""The manual holds together: its links lead somewhere, and its generated parts are current."""

import re
import shutil

import pytest

from benchmarks.__main__ import PAGES
from geminet.cli.main import PURPOSES
from geminet.cli.reference import GENERATORS
from geminet.daemon.reference import current_pages
from harness.requirements import REPOSITORY

DOCS = REPOSITORY / "docs"
MANUAL = sorted(DOCS.rglob("*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}


def test_every_link_leads_somewhere_and_every_page_is_linked():
    broken, linked = [], set()
    for page in [*REPOSITORY.glob("*.md"), *MANUAL]:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
        for name, anchor in links:
            target = (page.parent / name).resolve() if name else page
            linked |= {target} - {page}
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
    assert set(MANUAL) - linked == set()


@pytest.mark.parametrize(("name", "page"), PAGES.items())
def test_each_benchmark_has_one_place_for_its_table(name, page):
    assert (DOCS / page).read_text("utf-8").count(f"<!-- {name} -->") == 1


def test_no_generated_table_is_empty():
    for page in MANUAL:
        assert not re.findall(r"<!-- (\w+) -->\s*<!-- /\1 -->", page.read_text("utf-8")), page


def test_the_reference_is_current():
    for page, text in current_pages(DOCS / "reference", GENERATORS).items():
        assert page.read_text("utf-8") == text, "run: python -m geminet.cli.reference docs"


def test_a_stale_page_is_noticed(tmp_path):
    stale = shutil.copytree(DOCS / "reference", tmp_path / "reference") / "commands.md"
    current = stale.read_text("utf-8")
    stale.write_text(current.replace("`--protect`", "`--guard`"), "utf-8")
    assert stale.read_text("utf-8") != current_pages(stale.parent, GENERATORS)[stale] == current


def test_the_prose_names_only_commands_flags_and_routes_that_exist():
    generated = "".join(generate() for generate in GENERATORS.values())
    written = [*DOCS.glob("guides/*.md"), *DOCS.glob("reference/*.md"), DOCS / "runbook.md"]
    prose = " ".join(page.read_text("utf-8") for page in written)
    spans = " ; ".join(re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", prose, flags=re.DOTALL)))

    assert set(re.findall(r"\bgeminet ([a-z-]+)", spans)) <= set(PURPOSES)
    route, flag = r"\b[A-Z]+ /v1/[\w/-]+", r"--[a-z-]+"
    assert set(re.findall(route, spans)) <= set(re.findall(route, generated))
    unlisted = set(re.findall(flag, spans)) - set(re.findall(flag, generated))
    assert unlisted == {"--help", "--no-augment", "--auto-compaction-retention"}  # the last, etcd's
