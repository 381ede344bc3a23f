"""Open vSwitch fences off a deposed leader, even one that believes that it still leads."""

from geminet.daemon.interfaces import SwitchState
from geminet.switches.lab.network import running_lab
from harness.waiting import eventually
from tests.switches.plans import ChosenPlan, network
from tests.switches.rig import logged, require_open_vswitch, running_driver


def test_a_switch_obeys_only_the_newest_generation(caplog):
    require_open_vswitch()
    topology = network()

    def tables():
        return [sorted(lab.ofctl("dump-groups", node).splitlines()[1:]) for node in "abcde"]

    with (
        running_lab(topology) as lab,
        running_driver(generation=1) as old,
        running_driver(generation=2) as new,
    ):
        relay = old.relay()
        lab.connect(relay.address)
        old.install(ChosenPlan(topology))
        lab.connect(f"{relay.address},{new.address}")
        new.install(ChosenPlan(topology))
        held = tables()

        old.set_plan(ChosenPlan(topology, abe=0.5, ace=0.5))
        assert "another controller is its master" in old.until("a", SwitchState.FAILED).error
        old.wait(relay.hang_up())
        eventually(lambda: "it has seen a newer leader" in logged(caplog))
        assert tables() == held

        new.install(ChosenPlan(topology, abe=0.5, ace=0.5))
        assert tables() != held
