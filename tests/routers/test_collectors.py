"""Traffic from a real Prometheus and a real pmacct, and what comes of data that is wanting."""

import json
import os
import signal
import socket
import struct
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from geminet.processes import child_process, find_program
from harness.etcd import free_ports
from harness.examples import square
from harness.requirements import require
from tests.routers.rig import running_rig

pytestmark = pytest.mark.anyio


@pytest.fixture
def stack():
    with ExitStack() as running:
        yield running


@pytest.fixture
def topology(tmp_path):
    document = square()
    for number, node in enumerate(document["nodes"], 1):
        node["router_id"] = f"127.0.0.{number}"
    (tmp_path / "square.json").write_text(json.dumps(document))
    return tmp_path / "square.json"


@pytest.fixture
def classes(tmp_path):
    (tmp_path / "classes.json").write_text('{"classes": [{"name": "voice", "dscp": [46]}]}')
    return tmp_path / "classes.json"


def serving(stack, answer):
    """An HTTP server on loopback, whose `answer(request)` gives a status and a text."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, text = answer(self)
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; version=0.0.4")
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *words):
            pass

    server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    stack.callback(server.shutdown)
    return f"127.0.0.1:{server.server_port}"


def rates(rig, of_class=None):
    last = rig.inputs.last_matrix
    last = last.of_class(of_class) if last and of_class else last
    pairs = zip(*last.matrix.nonzero(), strict=True) if last else ()
    return {"abcd"[row] + "abcd"[column]: last.matrix[row, column] for row, column in pairs}


async def doubt(rig, kind, words=""):
    await rig.until(lambda now: any(one.kind == kind and words in one.detail for one in now.doubts))


async def test_prometheus_is_polled_and_missing_series_never_mean_no_traffic(
    stack, topology, classes, tmp_path
):
    require(find_program("prometheus"), "Prometheus is not installed (package: prometheus)")
    series = {("a", "d", "46"): 2e8, ("a", "d", ""): 8e8, ("127.0.0.2", "pe-c", "10"): 5e8}

    def metrics(_):
        return 200, "".join(
            f'flow{{src="{a}",dst="{b}",dscp="{mark}"}} {x}\n' for (a, b, mark), x in series.items()
        )

    job = {"job_name": "flows", "static_configs": [{"targets": [serving(stack, metrics)]}]}
    config, (port,) = tmp_path / "prometheus.yml", free_ports(1)
    config.write_text(json.dumps({"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]}))
    command = [find_program("prometheus"), f"--config.file={config}"]
    command += [f"--storage.tsdb.path={tmp_path}/data", f"--web.listen-address=127.0.0.1:{port}"]
    command += ["--scrape.discovery-reload-interval=100ms"]
    flags = {
        "prometheus": f"http://127.0.0.1:{port}",
        "prometheus_query": "sum by (src, dst, dscp) (flow)",
        "classes": classes,
    }
    flags |= {"prometheus_source": "src", "prometheus_target": "dst", "prometheus_unit": "bytes/s"}
    async with running_rig(topology=topology, collect_interval=0.1, alias="pe-c=c", **flags) as rig:
        await doubt(rig, "collector_failing", "does not answer")
        stack.enter_context(child_process(command, tmp_path / "log", os.environ))
        await rig.until(lambda now: rates(rig) == {"ad": 8e9, "bc": 4e9} and not now.doubts)
        assert rates(rig, "voice") == {"ad": 1.6e9}
        series = series | {("a", "d", "184"): 0}
        await doubt(rig, "demands_partial", "'184' is no 'dscp'")
        series = {("127.0.0.2", "pe-c", "10"): 5e8}
        await doubt(rig, "demands_partial", "all from a")
        await doubt(rig, "demands_shrank")
        series = {}
        await doubt(rig, "collector_failing", "empty")
        assert (rates(rig), rates(rig, "voice")) == ({"ad": 8e9, "bc": 4e9}, {"ad": 1.6e9})


async def test_replies_that_would_mislead_are_named(stack, topology, tmp_path):
    def vector(*series, **more):
        result = [
            {
                "metric": dict(zip(("source", "target", "replica"), labels, strict=False)),
                "value": [1, x],
            }
            for labels, x in series
        ]
        return 200, json.dumps({"data": {"resultType": "vector", "result": result}, **more})

    reply = [vector(("ad", "8e9"))]
    address = serving(
        stack, lambda asked: reply[0] if asked.headers["Authorization"] == "Bearer t" else (401, "")
    )
    (tmp_path / "token").write_text("t\n")
    flags = {"prometheus": f"http://{address}", "prometheus_token": tmp_path / "token"}
    async with running_rig(
        topology=topology, collect_interval=0.02, prometheus_query="q", **flags
    ) as rig:
        await rig.until(lambda _: rates(rig))
        for reply[0], kind, words in [
            ((502, "<html>"), "collector_failing", "status 502"),
            ((200, "<html>"), "collector_failing", "its reply"),
            (
                (400, '{"status":"error","errorType":"x","error":"parse"}'),
                "collector_failing",
                "parse",
            ),
            (vector(("ad1", "1"), ("ad2", "1")), "collector_failing", "sum by (source, target)"),
            (vector(("a", "1")), "collector_failing", "no series has the labels"),
            (vector(("ad", "NaN")), "collector_failing", "empty"),
            (vector(("xy", "1")), "collector_failing", "no node is known as 'x'"),
            (vector(("ad", "0")), "collector_failing", "empty"),
            (vector(("ad", "8e9"), ("ax", "8e9")), "demands_partial", "8 Gbit/s is left out"),
            (vector(("ad", "8e9"), warnings=["a store is down"]), "demands_partial", "a store"),
        ]:
            await doubt(rig, kind, words)
            assert rates(rig) == {"ad": 8e9}


@pytest.mark.parametrize("output", ["csv", "json"])
async def test_what_pmacct_prints_is_read_as_it_appears(stack, topology, classes, tmp_path, output):
    require(find_program("nfacctd"), "pmacct is not installed (package: pmacct)")
    (port,), folder, stop = free_ports(1), tmp_path / "flows", threading.Event()
    folder.mkdir()
    settings = {"nfacctd_ip": "127.0.0.1", "nfacctd_port": port, "plugins": "print"}
    settings |= {"aggregate": "peer_src_ip, peer_dst_ip, tos"}
    settings |= {"print_output": output, "print_output_file": folder / "%s.txt"}
    settings |= {"print_refresh_time": 1, "plugin_buffer_size": 1024}
    (tmp_path / "conf").write_text("".join(f"{key}: {value}\n" for key, value in settings.items()))
    command = [find_program("nfacctd"), "-f", str(tmp_path / "conf")]
    process = stack.enter_context(child_process(command, tmp_path / "log", os.environ))
    stack.callback(os.killpg, process.pid, signal.SIGKILL)  # with its plugin

    def export():
        """NetFlow 9 from the router b: 1,000 bytes to the BGP next hop d, with the DSCP 46 and an
        ECN bit, and as many to c with no mark."""
        template = struct.pack("!14H", 0, 28, 256, 5, 1, 4, 2, 4, 18, 4, 8, 4, 5, 1)
        records = b"".join(
            struct.pack("!II4s4xB", 1000, 1, socket.inet_aton(hop), tos)
            for hop, tos in (("127.0.0.4", 46 << 2 | 1), ("127.0.0.3", 0))
        )
        flow = template + struct.pack("!HH34s2x", 256, 40, records)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(("127.0.0.2", 0))
            while not stop.wait(0.05):
                sender.sendto(struct.pack("!HH16x", 9, 3) + flow, ("127.0.0.1", port))

    threading.Thread(target=export, daemon=True).start()
    stack.callback(stop.set)
    flags = {"pmacct": folder, "classes": classes, "collect_interval": 1}
    async with running_rig(topology=topology, **flags) as rig:
        await rig.until(lambda _: len(rates(rig)) == 2)
        for name, pair in ("voice", "bd"), ("default", "bc"):
            assert {ends: rate % 8000 for ends, rate in rates(rig, name).items()} == {pair: 0}


async def test_only_the_last_purge_counts_and_a_silent_exporter_keeps_its_traffic(
    topology, tmp_path
):
    file = tmp_path / "flows.csv"

    def purge(*rows):
        header = "PEER_SRC_IP,PEER_DST_IP,SAMPLING_RATE,PACKETS,BYTES\n"
        lines = (
            f"127.0.0.{source},127.0.0.{target},10,1,{count}\n" for source, target, count in rows
        )
        file.write_text(header + "".join(lines))

    async with running_rig(topology=topology, pmacct=file, collect_interval=80) as rig:
        await doubt(rig, "collector_failing", "No such file")
        purge((1, 4, 1), (1, 2, 7e9), (1, 4, 5e9), (2, 3, 3e9))
        await rig.until(lambda now: not now.doubts)
        assert rates(rig) == {"ab": 7e9, "ad": 5e9, "bc": 3e9}
        purge((1, 4, 9e9))
        await doubt(rig, "demands_partial", "all from b")
        file.write_text(file.read_text()[:-1])
        await doubt(rig, "demands_partial", "cut short")
        purge()
        await doubt(rig, "collector_failing", "empty")
        os.utime(file, (0, 0))
        await doubt(rig, "collector_failing", "not been written")
        assert rates(rig) == {"ad": 9e9, "bc": 3e9}
