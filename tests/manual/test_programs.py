"""Each page's commands and Python run as they are written, and print what the page shows."""

from contextlib import ExitStack

import pytest

from geminet.switches.lab.namespaces import Namespace
from geminet.switches.lab.ovs import private_open_vswitch
from harness.gobgp import require_gobgp
from tests.manual.pages import DEPLOY_PAGE, DEPLOYMENTS, PAGES, blocks_of, steps_of
from tests.manual.shell import copy_samples, run_steps
from tests.switches.rig import require_hosts

# Where a search stops within its gap, and so which plan it gives, depends on the processor.
STEERED = r"Steered +[1-9]\d pairs"
VARYING = {
    "docs/tutorials/gain.md": [STEERED, r"gap (0\.\d\d|1\.00)%", r"local repair +0\.\d+"],
    "docs/tutorials/routers.md": [STEERED, r"\| +[12]\d +[12]\d$"],
}

STEPS = {page: steps for page in PAGES if (steps := steps_of(blocks_of(page)))}
del STEPS["README.md"]  # It runs against the wheel, in test_installed.py.
STEPS[DEPLOY_PAGE] = [step for step in STEPS[DEPLOY_PAGE] if step.block.section not in DEPLOYMENTS]


@pytest.mark.parametrize("page", STEPS)
def test_the_page_runs(page, tmp_path):
    commands, options = "".join(step.command for step in STEPS[page]), {}
    if "gobgp" in commands or "--routers" in commands:
        require_gobgp()
    copy_samples(tmp_path)
    with ExitStack() as stack:
        if "ovs-vsctl" in commands:
            require_hosts()
            machine = Namespace(stack)
            ovs = stack.enter_context(private_open_vswitch(machine.enter))
            options = {"enter": machine.enter, "OVS_RUNDIR": ovs.folder}
        run_steps(STEPS[page], tmp_path, varying=VARYING.get(page, ()), **options)
        if options:
            assert ovs.configure("list-br") == "", "the page must clean up"
