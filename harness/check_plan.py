"""The outside judge of exported plans, which shares no code with the product."""

import json
import subprocess
import sys

from harness.requirements import outside_script


def check_plan(topology, demands, plan, *flags):
    """The checker's report on three files. The test fails if it finds a fault.

    Flags: `--lp` adds the optimum, `--shortest K` checks the paths, `--interval I` picks a matrix.
    """
    command = [sys.executable, outside_script("check-plan"), topology, demands, plan, *flags]
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
