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
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")


def test_the_library_page_prints_what_its_comments_say(capsys):
    promised = re.findall(r"print\(.*\)  # (.*)", run_examples("docs/guides/python.md"))
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_readme_runs(capsys):
    source = run_examples("README.md")
    assert bool(capsys.readouterr().out) == ("print(" in source)


def test_the_formats_page_shows_three_spellings_of_one_matrix(tmp_path):
    network, *bodies = blocks("docs/reference/formats.md", "json")[:3]
    topology = topology_from_document(json.loads(network))
    for text in [*bodies, *blocks("docs/reference/formats.md", "csv")]:
        (tmp_path / "demands").write_text(text)
        matrix = geminet.read_demands(tmp_path / "demands", topology).matrix
        assert matrix.tolist() == [[0, 4e9], [1e9, 0]]


def test_the_architecture_page_lists_the_packages_that_exist():
    listed = re.findall(r"^\| `(\w+)` \|", (REPOSITORY / "docs/architecture.md").read_text(), re.M)
    found = (REPOSITORY / "controller/geminet").glob("*/__init__.py")
    assert sorted(listed) == sorted(file.parent.name for file in found)


def test_the_architecture_page_names_only_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (REPOSITORY / "docs/architecture.md").read_text())
    roots = REPOSITORY / "controller/geminet", REPOSITORY
    assert named and [one for one in named if not any((at / one).exists() for at in roots)] == []
