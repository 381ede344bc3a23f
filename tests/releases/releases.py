"""The recorded releases, and a way to run the code of one."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from harness.requirements import REPOSITORY, require

RECORDS = Path(__file__).with_name("records")
_PLAIN_KERNELS = """
kernel = lean_kernel = kernel_part = inner_part = lambda function: function
power_of_two = lambda whole: 2.0**whole
"""


@dataclass(frozen=True)
class Release:
    """Where the records of one version are."""

    version: str

    @property
    def records(self):
        return RECORDS / self.version

    @property
    def stored(self):
        return REPOSITORY / "tests/storage/fixtures" / self.version

    def read(self, name):
        return (self.records / name).read_text(encoding="utf-8")


RELEASES = [Release(path.parent.name) for path in sorted(RECORDS.glob("*/commit"))]


def git(*words):
    return subprocess.run(["git", *words], cwd=REPOSITORY, capture_output=True, check=False)


def unpack(commit, folder, *, compiled=False):
    """Put a commit's files in a folder, and return the variables that make Python import them.

    Unless `compiled`, its kernels run as plain Python. On a few nodes that takes a moment, and
    compiling them would take most of a minute.
    """
    archive = git("archive", commit)
    require(archive.returncode == 0, f"the git history lacks commit {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    if not compiled:
        with (folder / "controller/geminet/compiled.py").open("a") as source:
            source.write(_PLAIN_KERNELS)
    packages = [str(folder / name) for name in ("controller", "model_store")]
    variables = {"PYTHONPATH": os.pathsep.join(packages)}
    # Otherwise the installed Geminet would be compared with itself, and always pass.
    assert Path(ask_package("__file__", variables)).is_relative_to(folder)
    return variables


def ask_package(attribute, variables):
    """An attribute of the `geminet` that Python imports under these variables."""
    command = [sys.executable, "-c", f"import geminet; print(geminet.{attribute})"]
    return subprocess.check_output(command, env=os.environ | variables, text=True).strip()
