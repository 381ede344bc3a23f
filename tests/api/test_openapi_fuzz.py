"""Schemathesis sends whatever the OpenAPI document suggests, and much that it forbids."""

import os
import subprocess
import sys
from pathlib import Path

from harness.daemon import running_daemon
from harness.examples import load_square

EXAMPLES = 200 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 10
CHECKS = "not_a_server_error,response_schema_conformance,content_type_conformance"


def test_no_request_gets_a_5xx_or_a_reply_that_the_document_does_not_describe(tmp_path):
    with running_daemon() as daemon:
        load_square(daemon.http)
        command = [Path(sys.executable).with_name("schemathesis"), "run", "--no-color", "--seed=0"]
        command += [f"http://{daemon.rest}/openapi.json", f"--checks={CHECKS}"]
        command += [f"--max-examples={EXAMPLES}", "--phases=coverage,fuzzing"]
        command += ["--suppress-health-check=all", "--request-timeout=60"]
        result = subprocess.run(
            command,
            cwd=tmp_path,
            env=os.environ | {"no_proxy": "127.0.0.1"},
            capture_output=True,
            text=True,
            check=False,
        )
        assert result.returncode == 0, result.stdout
        assert daemon.http.get("/v1/status").json()["revision"] > 2  # Some writes got through.
    assert not [line for line in daemon.lines if "traceback" in line]
