"""What some tests and benchmarks need from outside the repository."""

import os
import shutil
import sysconfig
from pathlib import Path
from unittest import SkipTest

REPOSITORY = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("GEMINET_DATA") or REPOSITORY.parent / "shared" / "data").resolve()
TOOLS = REPOSITORY / ".tools" / "bin"
# What `.ci/fetch-tools` fetched comes first, since it is newer than the system's.
TOOL_PATH = os.pathsep.join([str(TOOLS), sysconfig.get_path("scripts"), os.environ["PATH"]])


def require(condition, reason):
    """Skip the test unless `condition` holds. In CI, fail it: a skip there would go unnoticed."""
    if condition:
        return
    if os.environ.get("CI"):
        raise RuntimeError(f"required in CI: {reason}")
    raise SkipTest(reason)


def find_tool(name):
    """The path of a program that the test needs."""
    found = shutil.which(name, path=TOOL_PATH)
    require(found, f"{name} is not installed; see CONTRIBUTING.md")
    return found


def data_path(name):
    """A file or folder of the public data sets.

    They are not distributed with Geminet, so without their folder the test skips even in CI.
    A folder that lacks a part is a fault like any other.
    """
    if not DATA.exists():
        raise SkipTest(f"the public data sets are not in {DATA}; set GEMINET_DATA")
    require((DATA / name).exists(), f"{DATA / name} is absent")
    return DATA / name


def outside_script(name):
    """One of the Python scripts that come with the data sets, such as `check-plan`."""
    return data_path(f"../bin/{name}")
