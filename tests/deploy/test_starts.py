"""A real daemon starts with each deployment's settings. Compose's is in `test_monitoring.py`."""

import re
import shlex
from contextlib import ExitStack

import httpx

from harness.waiting import eventually
from tests.deploy.files import DEPLOY, kubernetes_objects, stateful_set
from tests.deploy.machine import (
    Machine,
    add_writer,
    assert_only_the_token_writes,
    etcd_with_mutual_tls,
    pod,
    put_certificates,
)

TOKENS_SECRET = "geminet-tokens/tokens.toml"


def assert_probes_pass(objects, daemon):
    (main,) = stateful_set(objects)["template"]["spec"]["containers"]
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert daemon.http.get(main[probe]["httpGet"]["path"]).status_code == 200


def test_a_single_pod_keeps_its_state_on_its_volume(tmp_path):
    objects, token = kubernetes_objects(tmp_path), add_writer(tmp_path / TOKENS_SECRET)
    machine = pod(tmp_path, objects, "geminet-0")
    with machine.serving() as daemon:
        assert_probes_pass(objects, daemon)
        assert_only_the_token_writes(daemon.http, token)
    (main,) = stateful_set(objects)["template"]["spec"]["containers"]
    (volume,) = (mount["mountPath"] for mount in main["volumeMounts"] if mount["name"] == "state")
    assert any(machine.path(volume).iterdir())


def test_two_pods_elect_a_leader_and_name_it_as_the_cluster_does(tmp_path):
    objects = kubernetes_objects(tmp_path, "openflow", "gpu", "standby", "standby-openflow")
    spec, token = stateful_set(objects), add_writer(tmp_path / TOKENS_SECRET)
    put_certificates(tmp_path / "geminet-openflow")
    secret = put_certificates(tmp_path / "geminet-etcd")
    with ExitStack() as stack:
        url = stack.enter_context(etcd_with_mutual_tls(tmp_path, secret)).url
        names = [f"geminet-{number}" for number in range(spec["replicas"])]
        pods = [pod(tmp_path, objects, name, GEMINET_ETCD=url) for name in names]
        daemons = [stack.enter_context(each.serving(wait_until_ready=False)) for each in pods]
        for daemon in daemons:
            daemon.wait_for("ready")
            assert_probes_pass(objects, daemon)
        (leader,) = eventually(lambda: [d for d in daemons if d.http.get("/leaderz").is_success])
        (standby,) = set(daemons) - {leader}
        assert_only_the_token_writes(leader.http, token)
        status = standby.http.get("/v1/status", headers=leader.http.headers)
        host = f"{names[daemons.index(leader)]}.{spec['serviceName']}.geminet.svc"
        assert f"{host}:" in status.json()["leader"]


def test_the_units_command_starts_with_every_example_setting(tmp_path):
    unit = dict(re.findall(r"^(\w+)=(.*)", (DEPLOY / "systemd/geminet.service").read_text(), re.M))
    _, serve, flag, config = shlex.split(unit["ExecStart"])
    machine = Machine(tmp_path, {})
    etc = machine.path(config).parent
    trust = put_certificates(etc).client_context()
    put_certificates(etc / "openflow")
    token = add_writer(etc / "tokens.toml")
    example = re.sub(r"^#(?=\w)", "", (DEPLOY / "systemd/geminet.toml").read_text(), flags=re.M)
    moved = re.sub(
        r'^(\w+) = "(.*)"', lambda m: f'{m[1]} = "{machine.moved(m[1], m[2])}"', example, flags=re.M
    )
    machine.path(config).write_text(moved)

    assert serve == "serve"
    with machine.serving(flag, machine.path(config)) as daemon:
        address = f"https://{daemon.rest}"
        with httpx.Client(base_url=address, verify=trust, timeout=60, trust_env=False) as http:
            assert_only_the_token_writes(http, token)
        assert daemon.openflow
    assert any(machine.path(f"/var/lib/{unit['StateDirectory']}").iterdir())
