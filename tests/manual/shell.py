"""Types a page's steps into one shell, on a network that has nothing but its own loopback."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from harness.daemon import PATIENCE_SECONDS, clean_environment
from harness.requirements import REPOSITORY, TOOLS, require
from tests.manual.pages import first_missing

_PRELUDE = """
[ -n "$(ip link show lo up)" ] || ip link set lo up
mount -t tmpfs tmpfs /run  # The names of a page's network namespaces stay its own.

# Its targets fetch from a registry, which is out of reach, and run these very tests. So it must
# know the target, and only the demo runs, with the programs that are already installed.
make() {
    command make --dry-run --directory "$CHECKOUT" "$@" > /dev/null || return
    [ "$*" != demo ] || command make --file "$CHECKOUT/Makefile" --old-file .venv/.runtime \\
        BIN="$(dirname "$(command -v geminet)")" ARGS=--no-switches demo
}
"""
# For `enter`: stay on the test's own network, to reach a server that it runs on loopback.
THIS_NETWORK = ("env",)
_MARK = "--- next step ---"
# A job in the background can fail without failing the shell.
_COMPLAINT = re.compile(r"^(?:geminet[\w -]*: error:|Traceback).*", re.MULTILINE)


def copy_samples(folder):
    """Put `examples/` into a folder, as pages find it in a checkout."""
    made = shutil.ignore_patterns("node_modules", "generated", "__pycache__")
    shutil.copytree(REPOSITORY / "examples", folder / "examples", ignore=made)


def run_steps(steps, folder, *, varying=(), enter=(), programs=None, prelude="", **variables):
    """Run the steps in order, and check each against the page. Return what each printed.

    `varying` goes to `first_missing`. `enter` is a command that enters a network namespace, in
    place of a new one. `programs` is the folder of `geminet` and `python`. `prelude` is shell
    that prepares the machine, and stands in for what it cannot run.
    """
    # The shell is the first process of its own namespace, so all that it starts ends with it.
    apart = [*enter, "unshare", "--mount-proc", "--pid", "--fork", "--kill-child"]
    apart += [] if enter else ["--net"]
    apart += [] if os.geteuid() == 0 else ["--map-root-user"]
    path = [
        str(programs or Path(sys.executable).parent),
        str(TOOLS),
        os.environ["PATH"],
        "/usr/sbin",
    ]
    environment = clean_environment(PATH=os.pathsep.join(path), CHECKOUT=REPOSITORY, **variables)
    environment = {
        name: value for name, value in environment.items() if "proxy" not in name.lower()
    }
    _require_namespaces(apart, environment)

    # Unlike `set -e`, the test of `$?` notices a failure on the left of a last `&&`.
    script = _PRELUDE + prelude
    script += "".join(f"echo '{_MARK}'\n{step.command}test $? = 0\n" for step in steps)
    with subprocess.Popen(
        [*apart, "bash", "-ec", script],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as shell:
        try:
            output, _ = shell.communicate(timeout=PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            shell.kill()
            output, _ = shell.communicate()
        finally:
            shell.kill()
    print(output)

    _, *outputs = output.split(f"{_MARK}\n")
    assert outputs, f"the set-up failed:\n{output}"
    last = steps[len(outputs) - 1]
    assert shell.returncode == 0, f"{last.block} failed:\n{last.command}{outputs[-1]}"
    for step, printed in zip(steps, outputs, strict=True):
        missing = first_missing(step.shown, printed, varying)
        assert missing is None, f"{step.block} shows {missing!r}, but it prints:\n{printed}"
        for complaint in _COMPLAINT.findall(printed):
            assert complaint in step.shown, f"{step.block} prints:\n{printed}"
    return outputs


def _require_namespaces(apart, environment):
    for program in "unshare", "ip", "curl":
        require(shutil.which(program, path=environment["PATH"]), f"{program} is not installed")
    tried = subprocess.run([*apart, "true"], env=environment, capture_output=True, text=True)
    require(tried.returncode == 0, f"namespaces are not allowed here: {tried.stderr.strip()}")
