"""Classes outlast a restart, and an older version refuses them rather than misread them."""

import json
import os
import subprocess
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from geminet.daemon.inputs.classes import with_classes
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.store import Store, input_records, inputs_from
from geminet.daemon.inputs.writes import measuring
from geminet.daemon.settings import load_settings
from geminet.errors import InputError
from geminet.formats.topologies.node_link import topology_from_document
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.storage.backup import pack_backup
from geminet.storage.folder import FileRecordStore
from harness.daemon import COMMAND, complaint, running_daemon
from harness.etcd import running_etcd
from harness.examples import square, write
from tests.daemon.test_classes import VIDEO, VOICE, from_a_to_d, planned_gbps, put_npy, splits_of
from tests.releases.releases import RELEASES, unpack
from tests.storage.test_etcd import leader, member

SQUARE = topology_from_document(square())
CLASSES = TrafficClass("voice", (46,), 200, 1.5, (("a", "b"),)), TrafficClass("video")


def traffic(**gbps):
    parts = {name: Demands.from_matrix(SQUARE, from_a_to_d(rate)) for name, rate in gbps.items()}
    return Demands.from_classes(parts)


def gbps_of(demands):
    parts = demands.classes or {"default": demands}
    return {name: one.matrix[0, 3] / 1e9 for name, one in parts.items()}


def measured_inputs():
    inputs = Inputs(declared_topology=SQUARE, classes=CLASSES, revision=1, mode=Mode.FROZEN)
    for one in traffic(voice=1, video=2, default=3), traffic(default=4), traffic(video=8):
        inputs = measuring(one, inputs)
    return inputs.settled(0, 0)


def test_each_class_has_its_own_forecast():
    measurements = measured_inputs().measurements
    assert gbps_of(measurements.forecast(SQUARE, "last")) == {"voice": 0, "video": 8, "default": 0}
    mean = measurements.forecast(SQUARE, "average")
    assert gbps_of(mean) == pytest.approx({"voice": 1 / 3, "video": 10 / 3, "default": 7 / 3})
    assert mean.matrix[0, 3] == pytest.approx(6e9)


def test_stored_measurements_keep_their_order_when_a_class_goes(tmp_path):
    with closing(FileRecordStore(tmp_path / "state")) as records:
        store = Store(records)
        store.save(inputs := measured_inputs())
        store.save(replace(with_classes(CLASSES[1:], inputs), revision=2))
    with closing(FileRecordStore(tmp_path / "state")) as records:
        loaded = Store(records).load()
    assert (loaded.classes, loaded.mode) == (CLASSES[1:], Mode.FROZEN)
    assert list(map(gbps_of, loaded.measurements.matrices)) == [
        {"video": 2, "default": 4},
        {"default": 4},
        {"video": 8, "default": 0},
    ]


def test_a_standby_follows_classes_as_they_come_and_go(tmp_path):
    with running_etcd(tmp_path) as etcd:
        active, standby = Store(leader(etcd, "/x")[1]), Store(member(etcd, "/x")[1])
        active.save(inputs := replace(measured_inputs(), demands=traffic(voice=1, default=2)))
        assert standby.load().classes == CLASSES
        assert gbps_of(standby.saved.demands) == {"voice": 1, "default": 2}
        active.save(replace(with_classes((), inputs), revision=2))
        assert standby.load().classes == ()
    kept = standby.saved.demands, *standby.saved.measurements.matrices
    assert list(map(gbps_of, kept)) == [{"default": rate} for rate in (3, 6, 4, 8)]


def test_a_matrix_that_outwaited_its_class_counts_as_the_default():
    inputs = measuring(traffic(gone=1, default=2), measured_inputs())
    assert gbps_of(inputs.last_matrix) == {"default": 3}


def test_the_release_takes_this_state_only_once_it_has_no_classes(tmp_path):
    def restored_by_the_release(inputs, folder):
        file.write_bytes(pack_backup({"state": input_records(inputs)}))
        command = [*COMMAND, "restore", file, "--state-dir", tmp_path / folder]
        return subprocess.run(command, env=release, capture_output=True, text=True, check=False)

    release = os.environ | unpack(RELEASES[0].read("commit").strip(), tmp_path)
    file, inputs = tmp_path / "backup.zip", measured_inputs()
    assert inputs_from(input_records(inputs)).classes == CLASSES
    refused = restored_by_the_release(inputs, "with")
    assert refused.returncode == 2
    assert "this state has classes, and needs a newer Geminet" in refused.stderr
    assert restored_by_the_release(with_classes((), inputs), "without").returncode == 0


def test_a_later_format_is_refused():
    records = dict(input_records(measured_inputs()))
    records["head"] = json.dumps(json.loads(records["head"]) | {"format": 3}).encode()
    with pytest.raises(ValueError, match="format 3, which needs a newer Geminet"):
        inputs_from(records)


@pytest.mark.parametrize(
    ("flags", "one", "words"),
    [
        ({"openflow": "127.0.0.1:0"}, TrafficClass("x", color=7), "dscp: is needed with --openf"),
        ({"bgp": "127.0.0.1:0"}, TrafficClass("x", (46,)), "color: is needed with --bgp"),
        ({"bgp": "127.0.0.1:0", "color": "7"}, TrafficClass("x", color=7), "7 is that of the"),
        ({"min_share": "0.1"}, TrafficClass("x"), "--min-share: needs --objective throughput"),
        ({"objective": "throughput", "base": "igp"}, TrafficClass("x"), "--objective: "),
    ],
)
def test_what_could_not_be_carried_out_is_refused_with_its_cause(flags, one, words):
    with pytest.raises(InputError, match=words):
        load_settings(flags, {}).check_classes((one,))


def test_a_restart_keeps_classes_traffic_and_splits(tmp_path):
    def seen(http):
        splits = [splits_of(http, name) for name in ("voice", "video", "default")]
        plan = http.get("/v1/plan").json()
        figures = np.round([(one["mlu"], one["lower_bound"]) for one in plan["classes"]], 6)
        classes = http.get("/v1/classes").json()
        return classes, planned_gbps(http), splits, plan["revision"], figures.tolist()

    (network := tmp_path / "net.json").write_text(json.dumps(square()))
    (file := tmp_path / "classes.json").write_text(json.dumps({"classes": [VOICE]}))
    state = "--state-dir", tmp_path / "state"
    flags = *state, "--topology", network, "--classes", file, "--forecast", "average"
    with running_daemon(*flags) as daemon:
        assert daemon.http.get("/v1/classes").json() == {"classes": [VOICE]}
        write(daemon.http, "PUT", "classes", {"classes": [VOICE, {"name": VIDEO["name"]}]})
        put_npy(daemon.http, "measurements", voice=2, default=6)
        put_npy(daemon.http, "measurements", voice=4, video=2, default=2)
        before = seen(daemon.http)
    assert before[1] == {"voice": 3, "video": 1, "default": 4}
    with running_daemon(*flags) as daemon:
        assert seen(daemon.http) == before
    assert "the stored classes: classes[1].dscp" in complaint(*state, "--openflow", "127.0.0.1:0")
