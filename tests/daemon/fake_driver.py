"""A driver and a source with no protocol behind them."""

from geminet.daemon.interfaces import SwitchState, SwitchStatus


class FakeDriver:
    """It installs each plan at once, and stores the revision of the last."""

    name = "fake"
    sees_ports = True

    def __init__(self):
        self.observer = self.term = None
        self.revisions = []  # of every plan that it was handed
        self.installed = None

    def observe(self, observer, earlier):
        self.observer = observer

    def lead(self, term):
        self.term = term

    def stand_by(self, leaders_generation):
        self.term = None

    def set_plan(self, plan, revision, *, install):
        self.revisions.append(revision)
        if install and self.term:
            self.installed = plan
            self.term.store({"revision": revision})
            self.term.installed(revision)

    async def until_installed(self):
        pass

    def statuses(self):
        nodes = self.installed.topology.node_ids if self.installed else ()
        return [SwitchStatus(one, None, SwitchState.IN_SYNC, None, None) for one in nodes]

    def peers(self):
        return []

    def notes(self):
        return []
