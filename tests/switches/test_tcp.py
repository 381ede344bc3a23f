"""Linux's own TCP between two hosts, across real bridges."""

from geminet.switches.lab.transfers import BLOCK_BYTES, tcp_transfer
from geminet.switches.lab.wired import wired_lab
from harness.waiting import eventually
from tests.switches.plans import ChosenPlan, link, network, without
from tests.switches.rig import require_hosts

TOPOLOGY = network(gateways=True)


def test_one_connection_lasts_through_a_plan_change_and_link_failures(driver):
    def assert_flows_over(*cables):
        def carried():
            return sum(lab.counters(link(TOPOLOGY, each))[0] for each in cables)

        def carries_twenty_blocks():
            before = carried()
            transfer.wait_for_blocks(21)
            return carried() - before >= 20 * BLOCK_BYTES

        eventually(carries_twenty_blocks)

    require_hosts()
    with wired_lab(TOPOLOGY, "ae") as lab:
        lab.connect(driver.address)
        driver.install(ChosenPlan(TOPOLOGY, abe=1, eba=1))
        with tcp_transfer(lab, lab.hosts["a"], lab.hosts["e"]) as transfer:
            assert_flows_over("be")
            driver.install(ChosenPlan(TOPOLOGY, ade=1, eda=1))
            assert_flows_over("de")
            lab.set_link(link(TOPOLOGY, "de"), up=False)
            assert_flows_over("be", "ce")
            driver.install(ChosenPlan(without(TOPOLOGY, "de"), ace=1, eba=1))
            assert_flows_over("ce")
            driver.wait(driver.controller.stop())
            lab.set_link(link(TOPOLOGY, "ac"), up=False)  # Only the ingress can repair this one.
            assert_flows_over("be")
