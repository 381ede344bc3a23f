"""The documentation's examples work as they are written."""

import json
import re

import pytest

import geminet
from geminet.formats.topologies.node_link import topology_from_document
from harness.requirements import REPOSITORY


def blocks(page, language):
    text = (REPOSITORY / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_examples(page):
    """Run a page's Python in order, as one program, and return its source."""
    source = "\n".join(blocks(page, "python"))
    exec(compile(source, page, "exec"), {})
    return source


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_library_page_prints_what_its_comments_say(capsys):
    promised = re.findall(r"print\(.*\)  # (.*)", run_examples("docs/library.md"))
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_readme_runs(capsys):
    source = run_examples("README.md")
    assert bool(capsys.readouterr().out) == ("print(" in source)


def test_the_formats_page_shows_three_spellings_of_one_matrix(tmp_path):
    network, *bodies = blocks("docs/formats.md", "json")[:3]
    topology = topology_from_document(json.loads(network))
    for text in [*bodies, *blocks("docs/formats.md", "csv")]:
        (tmp_path / "demands").write_text(text)
        matrix = geminet.read_demands(tmp_path / "demands", topology).matrix
        assert matrix.tolist() == [[0, 4e9], [1e9, 0]]


def test_every_link_between_pages_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}

    pages, linked = [REPOSITORY / "README.md", *(REPOSITORY / "docs").glob("*.md")], set()
    for page in pages:
        for name, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked.add(target := (page.parent / name).resolve() if name else page)
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                name,
                anchor,
            )
    assert linked >= set(pages[1:])


def test_no_generated_table_is_empty():
    for page in (REPOSITORY / "docs").glob("*.md"):
        assert not re.findall(r"<!-- (\w+) -->\s*<!-- /\1 -->", page.read_text("utf-8")), page


def test_the_architecture_page_lists_the_packages_that_exist():
    listed = re.findall(r"^\| `(\w+)` \|", (REPOSITORY / "docs/architecture.md").read_text(), re.M)
    found = (REPOSITORY / "controller/geminet").glob("*/__init__.py")
    assert sorted(listed) == sorted(file.parent.name for file in found)


def test_the_architecture_page_names_only_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (REPOSITORY / "docs/architecture.md").read_text())
    roots = REPOSITORY / "controller/geminet", REPOSITORY
    assert named and [one for one in named if not any((at / one).exists() for at in roots)] == []
