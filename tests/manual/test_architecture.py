"""The architecture page describes the source as it is."""

import re

from harness.requirements import REPOSITORY


def test_the_architecture_page_lists_the_packages_that_exist():
    listed = re.findall(r"^\| `(\w+)` \|", (REPOSITORY / "docs/architecture.md").read_text(), re.M)
    found = (REPOSITORY / "controller/geminet").glob("*/__init__.py")
    assert sorted(listed) == sorted(file.parent.name for file in found)


def test_the_architecture_page_names_only_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (REPOSITORY / "docs/architecture.md").read_text())
    roots = REPOSITORY / "controller/geminet", REPOSITORY
    assert named and [one for one in named if not any((at / one).exists() for at in roots)] == []
