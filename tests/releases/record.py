"""`python -m tests.releases.record COMMIT` records a release, under the version that it states."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import geminet
from harness.daemon import clean_environment, running_daemon
from tests.releases import facts, stored
from tests.releases.releases import Release, ask_package, git, unpack
from tests.releases.surfaces import commands, json_output, metrics, python_api, settings
from tests.releases.surfaces.python_names import public_names


def record(commit):
    """Has the commit's own code write the records, and keeps them only if all were written."""
    found = git("rev-parse", "--verify", f"{commit}^{{commit}}")
    if found.returncode:
        sys.exit(f"there is no commit {commit}")
    with tempfile.TemporaryDirectory() as name:
        tree = Path(name)
        variables = unpack(commit, tree, compiled=True)
        release = Release(ask_package("__version__", variables))
        if release.records.exists() or release.stored.exists():
            sys.exit(f"{release.version} is recorded already; raise geminet.__version__ and commit")
        command = [sys.executable, "-m", __spec__.name, commit, "--unpacked", tree]
        subprocess.run(command, env=clean_environment(**variables), check=True)
        (tree / "out/records/commit").write_bytes(found.stdout)
        shutil.copytree(tree / "out/stored", release.stored)
        shutil.copytree(tree / "out/records", release.records)
    print(f"Recorded {release.version}. Commit {release.records} and {release.stored}.")


def write_records(tree):
    """Runs in a process that imports Geminet from `tree`."""
    assert Path(geminet.__file__).is_relative_to(tree)
    scratch, records = tree / "out", tree / "out/records"
    shutil.copytree(tree / "proto", records / "proto", ignore=shutil.ignore_patterns("*.py"))
    described = {
        "commands": commands.describe(commands.parsers()),
        "python": python_api.describe(public_names(tree)),
        "python-results": python_api.describe_results(scratch),
    }
    with running_daemon(*json_output.DAEMON_FLAGS) as daemon:
        described["json-output"] = json_output.describe(json_output.outputs(daemon, scratch))
        described["settings"] = settings.describe(daemon, scratch)
        described["metrics"] = metrics.describe(daemon.http.get("/metrics").text)
        document = daemon.http.get("/openapi.json").json()
    (records / "openapi.json").write_text(json.dumps(document, indent=1) + "\n")
    for name, found in described.items():
        (records / f"{name}.txt").write_text(facts.to_text(found), encoding="utf-8")
    stored.record(scratch / "stored", scratch)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--unpacked", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.unpacked:
        write_records(arguments.unpacked)
    else:
        record(arguments.commit)
