"""The gRPC API, judged by `buf breaking`."""

import subprocess

from harness.requirements import REPOSITORY, require

_BUF = REPOSITORY / "examples/node/node_modules/.bin/buf"


def breaks(released, current):
    """buf's complaints about two folders of protos. Its default rules cover generated code too."""
    require(_BUF.exists(), "run `npm install` in examples/node, as `make test` does")
    command = [_BUF, "breaking", current, "--against", released]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0 or result.stdout, result.stderr
    return result.stdout.splitlines()
