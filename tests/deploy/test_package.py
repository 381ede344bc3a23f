"""What the package says of itself is true."""

import ast
import re
import sys
from importlib.metadata import packages_distributions

import geminet
from harness.declared import lowest_versions
from harness.requirements import REPOSITORY


def imported_packages(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (each.name.partition(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_import_is_declared():
    files = (REPOSITORY / "controller" / "geminet").rglob("*.py")
    imported = {name for file in files for name in imported_packages(file)}
    foreign = imported - sys.stdlib_module_names - {"geminet", "geminet_models"}
    declared, providers = (
        lowest_versions("parquet", "torch", "xlsx", "zoo"),
        packages_distributions(),
    )
    assert "numpy" in foreign
    for name in foreign:
        assert {each.lower().replace("_", "-") for each in providers[name]} & declared.keys(), name


def test_the_changelog_begins_with_this_version():
    changelog = (REPOSITORY / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.search(r"^## (\d\S+)", changelog, re.MULTILINE)[1] == geminet.__version__
