"""Child processes that do not outlive their parent."""

import os
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

_STOP_SECONDS = 10.0


@contextmanager
def child_process(
    command: Sequence[str], log: Path, environment: Mapping[str, str]
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run a child in its own session, so Ctrl-C reaches only us and we stop things in order."""
    if setpriv := shutil.which("setpriv"):  # On Linux, it ends even if we are killed outright.
        command = [setpriv, "--pdeathsig", "TERM", *command]
    with log.open("ab") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        try:
            process.terminate()
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            process.kill()
            process.wait()


def find_program(name: str) -> str | None:
    """A program's path, also where daemons live, which an ordinary user's PATH leaves out."""
    folders = [os.environ.get("PATH", os.defpath), "/usr/sbin", "/usr/local/sbin", "/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders))
