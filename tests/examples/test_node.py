"""A client that has nothing of ours but the protos, nor even the same gRPC library."""

import json
import shutil
import subprocess

import pytest

from harness.daemon import PATIENCE_SECONDS, running_daemon
from harness.requirements import REPOSITORY, require

EXAMPLE = REPOSITORY / "examples/node"


@pytest.fixture(autouse=True)
def packages():
    require(shutil.which("node") and shutil.which("npm"), "Node.js and npm are not installed")
    installed = (EXAMPLE / "node_modules/.bin/buf").exists()
    require(installed, "run `npm install` in examples/node, as `make test` does")


def run(*command):
    result = subprocess.run(
        command, cwd=EXAMPLE, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def npm_run(script):
    run("npm", "run", "--no-update-notifier", script)


def test_the_protos_follow_bufs_standard_rules():
    npm_run("lint")


def test_the_generated_client_writes_watches_and_is_refused():
    npm_run("generate")
    with running_daemon() as daemon:
        loaded, failed, refused = map(
            json.loads, run("node", "client.js", daemon.grpc).splitlines()
        )

    # 8 Gbit/s, over 30 directly and 10 by way of par.
    assert loaded["mlu"] == pytest.approx(0.2, rel=0.02)
    shares = {" ".join(path["nodes"]): path["ratio"] for path in loaded["paths"]}
    assert shares == pytest.approx({"ams fra": 0.75, "ams par fra": 0.25}, abs=0.02)
    assert failed["mlu"] == pytest.approx(0.8)
    assert failed["paths"] == [{"nodes": ["ams", "par", "fra"], "ratio": 1}]
    assert refused["code"] == "InvalidArgument"
    assert "did you mean 'fra'" in refused["message"]
