"""The outside judge of exported plans, which shares no code with the product."""

import io
import json
import runpy
import sys
from contextlib import redirect_stdout
from unittest import mock

from harness.requirements import outside_script


def check_plan(topology, demands, plan, *flags):
    """The checker's report on three files. The test fails if it finds a fault.

    Flags: `--lp` adds the optimum, `--shortest K` checks the paths, `--interval I` picks a matrix.
    """
    words = list(map(str, [outside_script("check-plan"), topology, demands, plan, *flags]))
    # In this process, since its imports take longer than most of its checks.
    with mock.patch.object(sys, "argv", words), redirect_stdout(io.StringIO()) as report:
        try:
            runpy.run_path(words[0], run_name="__main__")
        except (SystemExit, Exception) as fault:
            raise AssertionError(fault) from fault
    return json.loads(report.getvalue())
