"""The dependencies that pyproject.toml declares. As a script, it prints pins for the lowest."""

import re
import tomllib
from pathlib import Path


def lowest_versions(*extras):
    """Each dependency of the package and of these extras, with its lower bound or None."""
    text = (Path(__file__).resolve().parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    optional = [each for extra in extras for each in project["optional-dependencies"][extra]]
    found = (
        re.match(r"([\w-]+)(?:>=([\d.]+))?", each) for each in project["dependencies"] + optional
    )
    return dict(each.groups() for each in found)


if __name__ == "__main__":
    for name, version in lowest_versions("parquet", "xlsx").items():
        print(f"{name}=={version}" if version else name)
