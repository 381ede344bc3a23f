"""Runs `geminet serve` as a process of its own, on free loopback ports."""

import json
import os
import signal
import ssl
import sys
import threading
from contextlib import contextmanager
from tempfile import TemporaryFile

import httpx

from harness.forking import start_module

# Generous, since a cold start compiles the kernels. It only keeps a broken test from hanging.
PATIENCE_SECONDS = 300

COMMAND = [sys.executable, "-c", "from geminet.cli.main import main; raise SystemExit(main())"]
FREE_PORTS = ["--rest", "127.0.0.1:0", "--grpc", "127.0.0.1:0"]
_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Or each client would load every root certificate.


def clean_environment(**variables):
    """This process's environment plus `variables`, without its own GEMINET_ settings."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("GEMINET_")}
    return inherited | {key: str(value) for key, value in variables.items()}


class Daemon:
    """A running daemon, and its log.

    `rest`, `grpc` and `openflow` are HOST:PORT or None; `http` is a client for `rest`.
    """

    def __init__(self, process):
        self.process = process
        self.lines = []
        self._events = []
        self._ended = False
        self._news = threading.Condition()
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()

    def connect(self):
        listening = self.wait_for("listening")
        self.rest, self.grpc = listening["rest"], listening["grpc"]
        self.openflow = listening["openflow"]
        self.http = httpx.Client(
            base_url=f"http://{self.rest}", timeout=PATIENCE_SECONDS, trust_env=False, verify=_TLS
        )
        return self.http

    def events(self, name):
        """The log's entries of one kind, so far."""
        return [entry for entry in self._events if entry["event"] == name]

    def wait_for(self, name, wanted=lambda entry: True):
        """The log's first entry of one kind that is `wanted`, once there is one."""

        def found():
            return next(filter(wanted, self.events(name)), None)

        with self._news:
            self._news.wait_for(lambda: found() or self._ended, PATIENCE_SECONDS)
        assert found(), f"no {name!r} in the log:\n" + "".join(self.lines)
        return found()

    def stop(self, how=signal.SIGTERM):
        """Send the signal, and return the exit status."""
        self.process.send_signal(how)
        status = self.process.wait(PATIENCE_SECONDS)
        self._reader.join()
        return status

    def _read_log(self):
        for line in self.process.stderr:
            with self._news:
                self.lines.append(line)
                if line.startswith("{"):
                    self._events.append(json.loads(line))
                self._news.notify_all()
        with self._news:
            self._ended = True
            self._news.notify_all()


@contextmanager
def running_daemon(*flags, environment=None, wait_until_ready=True):
    """Run `geminet serve` with these flags until the block ends."""
    variables = clean_environment(**environment or {})
    words = ["serve", *FREE_PORTS, *flags]
    afresh = bool(environment) or not wait_until_ready
    with start_module("geminet", words, variables, afresh=afresh) as process:
        daemon = Daemon(process)
        try:
            with daemon.connect():
                if wait_until_ready:
                    daemon.wait_for("ready")
                yield daemon
                daemon.stop()
        finally:
            daemon.stop(signal.SIGKILL)
            sys.stderr.writelines(line for line in daemon.lines if "traceback" in line.lower())


def complaint(*flags):
    """The one line that `geminet serve` prints when it refuses these flags."""
    words = ["serve", *FREE_PORTS, *flags]
    with TemporaryFile() as output:
        with start_module("geminet", words, clean_environment(), stdout=output) as process:
            try:
                status = process.wait(PATIENCE_SECONDS)
            finally:
                process.kill()
            said = process.stderr.read()
        output.seek(0)
        assert (status, output.read()) == (2, b""), said
    (line,) = said.splitlines()
    return line
