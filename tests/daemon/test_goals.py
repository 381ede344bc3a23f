"""What clients and Prometheus learn of admitted traffic, and of the MLU after a failure."""

import pytest

from geminet.cli.main import main
from geminet.client import Client
from geminet.v1 import traffic_engineering_pb2 as pb
from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, square, write
from harness.waiting import eventually
from tests.daemon.test_observability import samples


def test_a_rate_limiter_can_learn_what_each_class_and_pair_may_send(capsys):
    """20 Gbit/s can leave a. Voice gets its 12, and video the other 8."""
    voice, video, rest = ({("a", "d"): gbps * 1e9} for gbps in (12, 16, 4))
    with running_daemon("--objective", "throughput") as daemon, Client(daemon.grpc) as client:
        client.put_classes([{"name": "voice"}, {"name": "video"}])
        client.put_topology(square())
        plan = client.put_demands(rest, classes={"voice": voice, "video": video}, wait=True).plan
        assert [one.admitted for one in plan.classes] == pytest.approx([12e9, 8e9, 0], abs=2e8)
        assert plan.admitted <= plan.upper_bound == pytest.approx(20e9, rel=0.01)
        assert [(one.traffic_class, one.demand) for one in plan.starved] == [("default", 4e9)]

        http, pair = daemon.http, {"source": "a", "target": "d"}
        assert http.get("/v1/plan").json()["starved"][0]["class"] == "default"
        (split,) = http.get("/v1/plan/splits", params=pair | {"class": "video"}).json()["splits"]
        assert (split["demand"], split["admitted"]) == pytest.approx((16e9, 8e9), rel=0.02)
        (message,) = client.call(pb.ListSplitsRequest(**pair, traffic_class="video")).splits
        assert message.admitted == split["admitted"]
        update = next(client.watch())
        assert update.classes["video"].admitted == {("a", "d"): split["admitted"]}
        assert update.admitted == pytest.approx({("a", "d"): 0}, abs=2e8)

        metrics = samples(http.get("/metrics").text)
        assert (metrics["admitted_demand",], metrics["starved_pairs",]) == (plan.admitted, 1)
        assert metrics["admitted_demand_upper_bound",] == plan.upper_bound
        assert metrics["class_admitted_demand", "video"] == plan.classes[1].admitted
        halved = client.call(pb.EvaluateWhatIfRequest(demand_scale=0.5)).plan
        assert (halved.admitted, halved.starved_pairs) == (pytest.approx(16e9, rel=0.01), 0)
        for words in ["status"], ["pair", "a", "d", "--class", "video"]:
            assert main([*words, "--rest", daemon.rest]) == 0
        shown = capsys.readouterr().out
        assert "Admitted" in shown
        assert "of 16 Gbit/s is admitted" in shown


def test_the_mlu_after_a_failure_reaches_every_interface(capsys):
    network = square()
    network["edges"][0]["srlgs"] = ["duct"]
    with running_daemon("--protect", 0.05) as daemon, Client(daemon.grpc) as client:
        http = daemon.http
        write(http, "PUT", "topology", network)
        write(http, "PUT", "demands", SQUARE_DEMANDS)
        eventually(lambda: http.get("/v1/plan").json().get("mlu_after_failure"))
        plan = client.get_plan()
        # Any failure leaves one path of 10 Gbit/s for all 8.
        assert (plan.mlu_after_failure, plan.mlu_after_srlg_failure) == pytest.approx((0.8, 0.8))
        assert http.get("/v1/plan").json()["worst_srlg"] == plan.worst_srlg == "duct"
        assert samples(http.get("/metrics").text)["mlu_after_failure",] == pytest.approx(0.8)
        tried = client.call(pb.EvaluateWhatIfRequest(demand_scale=2)).plan
        assert tried.mlu_after_failure == pytest.approx(1.6)
        assert main(["status", "--rest", daemon.rest]) == 0
        assert "MLU 0.800 at worst, if duct fails and pairs rescale" in capsys.readouterr().out
