"""Starts daemons for tests by forking a process that has done the imports and loaded the kernels.

A daemon takes two seconds of CPU time to start afresh, and the tests start hundreds. A forked one
is still a process of its own, which runs its whole command line. Benchmarks never fork, since they
measure memory and the time to start.
"""

import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle
from unittest.mock import Mock

from harness.requirements import REPOSITORY

_LONGEST_REQUEST = 2**17
# How the names begin of the variables that are read before the fork, and cannot be changed after.
_READ_EARLY = "PYTHON", "NUMBA_", "GEMINET_", "OMP_", "GRPC_", "LD_", "LANG", "LC_", "HOME", "XDG_"
_turns = []  # While forking is on, it holds the servers, which take turns.


def start_module(module, arguments, environment, *, folder=None, stdout=None, afresh=False):
    """Start `python -m module`, with pipes to its standard input and from its standard error."""
    arguments = list(map(str, arguments))
    if _turns and not afresh and (server := next(_turns[-1])).suits(environment):
        request = module, arguments, environment, os.path.realpath(folder or os.curdir)
        return server.fork(request, stdout.fileno() if stdout else 1)
    return subprocess.Popen(
        [sys.executable, "-m", module, *arguments],
        cwd=folder,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
    )


@contextmanager
def forking(environment):
    """In this block, `start_module` forks, from servers that start in this environment.

    There are two servers so that a daemon and the next, such as its standby or its restart, hash
    strings differently, as separate starts do.
    """
    with _Server(environment) as one, _Server(environment) as other:
        _turns.append(cycle([one, other]))
        try:
            yield
        finally:
            _turns.pop()


class ForkedProcess:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, channel, stdin, stderr):
        self.stdin, self.stderr, self.returncode = stdin, stderr, None
        self._channel = channel
        self.pid = self._receive()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._channel], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
            self.returncode = self._receive()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._channel, self.stderr, self.stdin:
            self.wait()

    def _receive(self):
        number = self._channel.recv(32)
        assert number, "the fork server ended: see its standard error"
        return int(number)


class _Server(ExitStack):
    """The process that forks. It starts on first use, and ends when its socket is closed."""

    def __init__(self, environment):
        super().__init__()
        self._environment, self._requests = environment, None

    def suits(self, environment):
        return _read_early(environment) == _read_early(self._environment)

    def fork(self, request, stdout):
        if self._requests is None:
            self._start()
        channel, far_channel = _socket_pair()
        (far_stdin, stdin), (stderr, far_stderr) = os.pipe(), os.pipe()
        with far_channel, os.fdopen(far_stdin), os.fdopen(far_stderr, "w"):
            files = [far_channel.fileno(), far_stdin, stdout, far_stderr]
            socket.send_fds(self._requests, [json.dumps(request).encode()], files)
        return ForkedProcess(channel, os.fdopen(stdin, "w"), os.fdopen(stderr))

    def _start(self):
        requests, far_end = _socket_pair()
        with far_end:
            command = [sys.executable, "-m", __name__]
            process = subprocess.Popen(
                command, cwd=REPOSITORY, env=self._environment, stdin=far_end
            )
        self.enter_context(process)
        self._requests = self.enter_context(requests)


def _read_early(environment):
    return {name: value for name, value in environment.items() if name.startswith(_READ_EARLY)}


def _socket_pair():
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def _preload():
    gc.disable()
    import geminet.cli.daemon.serve
    import geminet.cli.main  # noqa: F401
    from geminet.api.rest import server
    from geminet.daemon.loop.planner import Planner
    from geminet.daemon.settings import Settings

    Planner(Settings(device="cpu")).warm_up()
    # No setting changes the OpenAPI document, and making it is most of what is left of a start.
    document = server.make_app(Mock(), None).openapi()
    server.complete_document = lambda app: setattr(app, "openapi", lambda: document)
    gc.freeze()
    gc.enable()


def _fork_on_request():
    """Return a request in each process that is forked for one. The server itself never returns."""
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            request, files, *_ = socket.recv_fds(requests, _LONGEST_REQUEST, 4)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
            if not request:
                os._exit(0)
            if os.fork() == 0:
                break
            for file in files:
                os.close(file)
    # Only a parent learns how a process ended, so each has one that passes it on.
    channel, *streams = files
    if child := os.fork():
        try:
            for stream in streams:
                os.close(stream)
            os.write(channel, b"%d" % child)
            os.write(channel, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        finally:
            os._exit(0)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    for file in files:
        os.close(file)
    return json.loads(request)


if __name__ == "__main__":
    _preload()
    module, sys.argv[1:], environment, folder = _fork_on_request()
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    runpy.run_module(module, run_name="__main__", alter_sys=True)
