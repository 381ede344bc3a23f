"""Each page's commands and Python run as they are written, and print what the page shows."""

from contextlib import ExitStack

import pytest

from geminet.switches.lab.namespaces import Namespace
from geminet.switches.lab.ovs import private_open_vswitch
from harness.gobgp import require_gobgp
from tests.manual.pages import PAGES, blocks_of, steps_of
from tests.manual.shell import copy_samples, run_steps
from tests.switches.rig import require_hosts

# How many pairs a search steers depends on the processor's rounding.
STEERED = r"Steered +[1-9]\d pairs"
# For each page, the arguments of `run_steps`: what its prose asks for, and what may vary.
SET_UP = {
    "docs/tutorials/gain.md": {"varying": [STEERED]},
    "docs/tutorials/routers.md": {"varying": [STEERED, r"\| +[12]\d +[12]\d$"]},
}

# The README runs in test_installed.py.
STEPS = {
    page: steps for page in PAGES if "tutorials" in page and (steps := steps_of(blocks_of(page)))
}


@pytest.mark.parametrize("page", STEPS)
def test_the_page_runs(page, tmp_path):
    commands, options = "".join(step.command for step in STEPS[page]), SET_UP.get(page, {})
    if "gobgp" in commands or "--routers" in commands:
        require_gobgp()
    copy_samples(tmp_path)
    with ExitStack() as stack:
        if "ovs-vsctl" in commands:
            require_hosts()
            machine = Namespace(stack)
            ovs = stack.enter_context(private_open_vswitch(machine.enter))
            options = options | {"enter": machine.enter, "OVS_RUNDIR": ovs.folder}
        run_steps(STEPS[page], tmp_path, **options)
