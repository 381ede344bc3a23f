"""Real IS-IS, whose link state FRR gives the daemon. `make test-frr` runs it in a namespace."""

import os
import socket
import stat
import subprocess
from contextlib import ExitStack

from geminet.processes import child_process
from geminet.switches.lab.namespaces import Namespace
from harness.daemon import running_daemon
from harness.examples import write
from harness.requirements import REPOSITORY
from harness.waiting import eventually

ROOT = REPOSITORY / ".frr" / "root"
# Routers, metric and Gbit/s. The last has two routers but is a LAN to IS-IS.
CABLES = [(1, 2, 10, 10), (2, 4, 100, 10), (1, 3, 10, 10), (1, 3, 10, 10), (3, 4, 110, 30)]


class Router(Namespace):
    def __init__(self, stack, number, folder):
        super().__init__(stack)
        self.number, self.name = number, f"r{number}-{os.getpid()}"
        self._stack, self._log = stack, folder / f"r{number}.log"
        self.ip("link set lo up", f"address add 10.255.0.{number}/32 dev lo")

    def start(self):
        for place in "etc/frr", "run/frr", "var/lib/frr":
            (ROOT / place / self.name).mkdir(parents=True)
            self._stack.callback(subprocess.run, ["rm", "-r", ROOT / place / self.name])
        (ROOT / "etc/frr" / self.name / "vtysh.conf").touch()
        for program in "zebra", "mgmtd", "isisd", "bgpd":
            flags = "-N", self.name, "-u", "root", "-g", "root", "-P", "0", "--log", "stdout"
            named = f'hostname r{self.number}; exec chroot "$@"'
            command = (
                "unshare",
                "--uts",
                "sh",
                "-c",
                named,
                "-",
                str(ROOT),
                f"/usr/lib/frr/{program}",
            )
            self._stack.enter_context(
                child_process([*self.enter, *command, *flags], self._log, os.environ)
            )
            eventually((ROOT / "run/frr" / self.name / f"{program}.vty").exists)

    def configure(self, *lines):
        words = [word for line in ("configure", *lines) for word in ("-c", line)]
        self.run("chroot", ROOT, "vtysh", "-N", self.name, *words)


def furnish_root():
    (ROOT / "etc/passwd").write_text("root:x:0:0::/:/bin/sh\nfrr:x:1:1::/:/bin/false\n")
    (ROOT / "etc/group").write_text("root:x:0:\nfrr:x:1:root\nfrrvty:x:2:root,frr\n")
    (ROOT / "etc/pam.d/frr").write_text(
        "auth required pam_permit.so\naccount required pam_permit.so\n"
    )
    (ROOT / "etc/pam.d/other").unlink(missing_ok=True)  # It includes what only installing makes.
    if not (ROOT / "dev/null").exists():
        os.mknod(ROOT / "dev/null", stat.S_IFCHR | 0o666, os.makedev(1, 3))


def build(stack, folder):
    routers = {number: Router(stack, number, folder) for number in (1, 2, 3, 4)}
    for place, (one, other, *_) in enumerate(CABLES):
        routers[one].ip(f"link add e{place} type veth peer e{place} netns {routers[other].pid}")
        for end in one, other:
            routers[end].ip(
                f"address add 10.0.{place}.{end}/24 dev e{place}", f"link set e{place} up"
            )
    routers[1].ip(f"link add te type veth peer te netns {os.getpid()}")
    routers[1].ip("address add 10.1.0.1/24 dev te", "link set te up")
    own = "link set lo up\naddress add 10.1.0.2/24 dev te\nlink set te up\n"
    subprocess.run(["ip", "-batch", "-"], input=own, text=True, check=True)
    for number, router in routers.items():
        router.start()
        address = f"10.255.0.{number}"
        router.configure(
            *("router isis 1", f"net 49.0001.0000.0000.000{number}.00", "is-type level-2-only"),
            *("lsp-gen-interval 1", "mpls-te on", f"mpls-te router-address {address}"),
            *("mpls-te export", "segment-routing on"),
            *("segment-routing node-msd 6", f"segment-routing prefix {address}/32 index {number}"),
            *("exit", "interface lo", "ip router isis 1", "isis passive"),
        )
        for place, (*ends, metric, gigabits) in enumerate(CABLES):
            if number in ends:
                router.configure(
                    *(f"interface e{place}", "ip router isis 1", "isis hello-interval 1"),
                    *["isis network point-to-point"] * (place < len(CABLES) - 1),
                    f"isis metric {metric}",
                )
                router.configure(
                    f"interface e{place}", "link-params", f"max-bw {gigabits * 1.25e8}"
                )
    routers[1].configure(
        *("router bgp 65000", "no bgp default ipv4-unicast", "neighbor 10.1.0.2 remote-as 65000"),
        *("address-family link-state link-state", "neighbor 10.1.0.2 activate"),
    )
    return routers


def test_the_topology_of_real_is_is_is_learned_and_followed(tmp_path):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run it by make test-frr"
    furnish_root()
    flags = "--bgp", "10.1.0.2:179", "--bgp-as", 65_000, "--bgp-id", "10.1.0.2"
    with ExitStack() as stack:
        routers = build(stack, tmp_path)
        http = stack.enter_context(running_daemon(*flags, "--bgp-peer", "10.1.0.1")).http

        def live_links():
            edges = http.get("/v1/topology").json().get("edges", [])
            keys = "source", "target", "metric", "capacity"
            return sorted(tuple(map(edge.get, keys)) for edge in edges if edge["up"])

        def wait_for(cables):
            expected = sorted(
                (f"r{a}", f"r{b}", metric, gigabits * 1e9)
                for *ends, metric, gigabits in cables
                for a, b in (ends, ends[::-1])
            )
            eventually(
                live_links,
                lambda found: found == expected,
                describe=lambda: f"{live_links()}\n{http.get('/v1/status').text}",
            )

        wait_for(CABLES)
        nodes = http.get("/v1/topology").json()["nodes"]
        assert {(one["id"], one["router_id"], one["sid"]) for one in nodes} == {
            (f"r{number}", f"10.255.0.{number}", 16_000 + number) for number in routers
        }
        demands = [{"source": "r1", "target": "r4", "rate": "15Gbps"}]
        assert write(http, "PUT", "demands", {"demands": demands})["mlu"] < 0.51
        (policy,) = http.get("/v1/policies").json()["policies"]
        assert len(policy["segment_lists"]) == 2

        routers[2].ip("link set e1 down")
        wait_for(CABLES[:1] + CABLES[2:])
        routers[2].ip("link set e1 up")
        wait_for(CABLES)
