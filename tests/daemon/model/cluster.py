"""The processes under test: one daemon with a state folder, or two on a real etcd."""

import json
import signal
import time
from contextlib import ExitStack

import grpc

from harness.daemon import FREE_PORTS, Daemon, clean_environment
from harness.etcd import running_etcd
from harness.forking import start_module
from harness.requirements import REPOSITORY
from harness.waiting import PATIENCE_SECONDS


class Cluster(ExitStack):
    """`leader` takes the writes. With etcd, `standby` follows it."""

    def __init__(self, folder, flags, *, etcd):
        super().__init__()
        self._folder, self._flags, self._etcd = folder, list(flags), etcd
        self.leader = self.standby = None

    def start(self):
        if self._etcd:
            server = self.enter_context(running_etcd(self._folder))
            self._flags += ["--etcd", server.url, "--lease", 3]
        else:
            self._flags += ["--state-dir", self._folder / "state"]
        self.leader = self._ready(self._launch())
        self.standby = self._ready(self._launch()) if self._etcd else None

    def replace_leader(self, how):
        """End the leader by this signal. It is started again, as the standby if there is one."""
        status = self.leader.stop(how)
        assert status == (0 if how == signal.SIGTERM else -how)
        fresh = self._ready(self._launch()) if self.standby is None else None
        if self.standby:
            self.standby.wait_for("leading")
            fresh, self.standby = self.standby, self._ready(self._launch())
        self.leader = fresh

    def rest(self, **order):
        """Wait until the leader has no plan left to make."""
        self._feed(order, "fed")

    def report_port(self, node, port, fault):
        self._feed({"port": [node, port, fault]}, "port_changed", "fed")

    def report_probes(self, silent, miswired):
        self._feed({"silent": silent, "miswired": miswired}, "probed", "fed")

    def errors(self):
        return [line for line in self.leader.lines if "traceback" in line.lower()]

    def _feed(self, order, *answers):
        daemon, deadline = self.leader, time.monotonic() + PATIENCE_SECONDS
        counts = {name: len(daemon.events(name)) for name in answers}
        print(json.dumps(order), file=daemon.process.stdin, flush=True)
        while any(len(daemon.events(name)) == count for name, count in counts.items()):
            alive = daemon.process.poll() is None and time.monotonic() < deadline
            assert alive, "".join(daemon.lines[-5:])
            time.sleep(0.001)

    def _launch(self):
        module, flags = f"{__package__}.fed_daemon", [*FREE_PORTS, *self._flags]
        process = start_module(module, flags, clean_environment(), folder=REPOSITORY)
        daemon = Daemon(self.enter_context(process))
        self.callback(daemon.stop, signal.SIGKILL)
        return daemon

    def _ready(self, daemon):
        self.callback(daemon.connect().close)
        channel = grpc.insecure_channel(daemon.grpc, [("grpc.enable_http_proxy", 0)])
        daemon.channel = self.enter_context(channel)
        daemon.wait_for("ready")
        return daemon
