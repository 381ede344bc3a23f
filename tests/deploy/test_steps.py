"""The deployment guide's steps, typed as it gives them, as far as they go without an engine."""

import base64
import json
import os
import shlex
import shutil
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

from geminet.cli.main import main
from harness.examples import square
from harness.requirements import REPOSITORY, find_tool, require
from harness.waiting import eventually
from tests.deploy.api_server import running_api_server
from tests.deploy.dockerfile import config_of
from tests.deploy.files import DEPLOY, uncomment
from tests.deploy.machine import (
    assert_only_the_token_writes,
    compose_container,
    etcd_with_mutual_tls,
    pod,
    put_certificates,
    run_compose_tokens,
)
from tests.manual.pages import DEPLOY_PAGE, DEPLOYMENTS, Step, blocks_of, spans_of, steps_of
from tests.manual.shell import THIS_NETWORK, run_steps

TOKENS, COMPOSE, KUBERNETES, SYSTEMD = (
    [step for step in steps_of(blocks_of(DEPLOY_PAGE)) if step.block.section == section]
    for section in ("Tokens", *DEPLOYMENTS)
)

# Compose checks its flags, files and services before it calls the engine, so that must be the one
# thing that it misses. Each command is printed, for the test to do the engine's part.
_DOCKER = """
docker() {
    [ "$1" = compose ] || return
    said=$(DOCKER_HOST=unix:///run/no-engine docker-compose "${@:2}" 2>&1) || true
    [[ $said == *unix:///run/no-engine* ]] || { echo "$said"; return 1; }
    echo "${@@Q}"
}
"""

# The machine's own folders stay as they are: what the steps write there lands in memory.
_HOST = """
for folder in /etc /opt /var; do
    mkdir -p /run/layers$folder/{upper,work}
    mount -t overlay overlay $folder \\
        -o lowerdir=$folder,upperdir=/run/layers$folder/upper,workdir=/run/layers$folder/work
done
umask 022

# The tests' Python and packages may be in a home folder, so the service gets them from /run.
# With them on its path, pip finds every dependency installed, and needs no registry.
mkdir /run/python /run/packages
mount --bind -o ro "$BASE_PREFIX" /run/python
mount --bind -o ro "$PACKAGES" /run/packages
export LD_LIBRARY_PATH=/run/python/lib PYTHONPATH=/run/packages
export PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0 PIP_NO_COMPILE=0  # To pip, 0 turns these two on.
python3() { /run/python/bin/$PYTHON_NAME "$@"; }

# All but `start` is real. That runs the installed unit's command, with its user and folders.
unit() { sed -n "s/^$1=//p" /etc/systemd/system/multi-user.target.wants/geminet.service; }
systemctl() {
    [ "$*" = "start geminet" ] || { SYSTEMD_OFFLINE=1 command systemctl "$@"; return; }
    user=$(unit User)
    install -d -o $user -g $user -m $(unit StateDirectoryMode) /var/lib/$(unit StateDirectory)
    install -d -o $user -g $user -m $(unit CacheDirectoryMode) /var/cache/$(unit CacheDirectory)
    (
        cd / && umask $(unit UMask)
        exec setpriv --reuid $user --regid $user --init-groups --no-new-privs \\
            env -i LD_LIBRARY_PATH=$LD_LIBRARY_PATH PYTHONPATH=$PYTHONPATH \\
            $(unit Environment) $(unit ExecStart)
    ) &
    service=$!
}
"""


def test_compose_takes_the_steps_and_its_daemon_the_token_and_certificates(tmp_path):
    find_tool("docker-compose"), find_tool("openssl")
    require(os.geteuid() == 0, "only root can give files to the image's user")
    folder = shutil.copytree(DEPLOY, tmp_path / "deploy") / "compose"
    certificates = put_certificates(folder / "openflow")
    config = "docker-compose -f compose.yaml -f openflow.yaml -f gpu.yaml config --format json\n"
    *typed, resolved = run_steps(
        [*COMPOSE, Step("every file", config)], tmp_path, prelude=_DOCKER, HOME=tmp_path
    )

    services = json.loads(resolved)["services"]
    password = services["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"]
    assert len(password) >= 16
    assert password in (folder / ".env").read_text()
    mounts = [mount for service in services.values() for mount in service["volumes"]]
    sources = [Path(mount["source"]) for mount in mounts if mount["type"] == "bind"]
    assert folder / "openflow" in sources
    assert [source for source in sources if not source.exists()] == []
    assert str(certificates.key.stat().st_uid) == config_of("cpu").user.partition(":")[0]

    (run,) = (line for line in "".join(typed).splitlines() if "'run'" in line)
    name, program, *words = shlex.split(run)[3:]  # after `compose run --rm`
    assert (program, services[name]["entrypoint"]) == ("geminet", [])
    tokens = compose_container(folder / "tokens-root", name)
    token = tokens.geminet(*(tokens.moved("", word) for word in words))
    run_compose_tokens(tokens)
    with compose_container(folder / "root", "geminet", "openflow.yaml").serving() as daemon:
        assert_only_the_token_writes(daemon.http, token)
        assert daemon.openflow


def scheduled_pod(server, folder, **overrides):
    """The first pod, from the objects and secrets that the API server holds."""
    for secret in server.objects(["secrets"]):
        (files := folder / secret["metadata"]["name"]).mkdir(parents=True)
        for name, content in secret["data"].items():
            (files / name).write_bytes(base64.b64decode(content))
    return pod(folder, server.objects(["statefulsets", "configmaps"]), "geminet-0", **overrides)


def test_kubernetes_takes_the_steps_and_a_standby_added_later_keeps_the_state(tmp_path):
    first, secrets, replace = KUBERNETES
    (prefix,) = (span for span in spans_of(DEPLOY_PAGE) if span.startswith("--etcd-prefix"))
    shutil.copytree(DEPLOY, tmp_path / "deploy")
    put_certificates(tmp_path / "openflow")
    tls, backup = put_certificates(tmp_path / "etcd"), tmp_path / "backup"
    (cluster := tmp_path / "cluster").mkdir()
    with ExitStack() as stack:
        server = stack.enter_context(running_api_server(cluster))
        token, _ = run_steps([*TOKENS, first], tmp_path, enter=THIS_NETWORK, **server.environment)
        token = token.strip()
        with scheduled_pod(server, tmp_path / "single").serving() as daemon:
            assert_only_the_token_writes(daemon.http, token)
            topology = daemon.http.get("/v1/topology").json()
            backup.write_bytes(daemon.http.get("/v1/backup").raise_for_status().content)

        url = stack.enter_context(etcd_with_mutual_tls(tmp_path, tls)).url
        etcd = "--etcd", url, "--etcd-ca", tls.ca, "--etcd-cert", tls.cert, "--etcd-key", tls.key
        assert main(["restore", *map(str, [backup, *etcd]), *prefix.split()]) == 0
        uncomment(tmp_path / "deploy/kubernetes", "openflow", "standby", "standby-openflow")
        run_steps([secrets, replace], tmp_path, enter=THIS_NETWORK, **server.environment)
        with scheduled_pod(server, tmp_path / "pair", GEMINET_ETCD=url).serving(
            wait_until_ready=False
        ) as daemon:
            eventually(lambda: daemon.http.get("/leaderz").is_success)
            daemon.http.headers["Authorization"] = f"Bearer {token}"
            assert daemon.http.get("/v1/topology").json() == topology
            assert daemon.openflow


def test_after_the_systemd_steps_the_units_command_serves_as_its_user(tmp_path):
    require(os.geteuid() == 0, "only root can add a user, even to a private /etc")
    find_tool("systemctl"), find_tool("setpriv")
    built = shutil.ignore_patterns("__pycache__", "*.egg-info")
    for name in "controller", "model_store", "deploy":
        shutil.copytree(REPOSITORY / name, tmp_path / name, ignore=built)
    for name in "pyproject.toml", "README.md", "LICENSE", "NOTICE":
        shutil.copy(REPOSITORY / name, tmp_path)
    (tmp_path / "square.json").write_text(json.dumps(square()))
    (make_token,) = TOKENS
    # Healthy, not ready: with the unit's empty cache, that would take a minute of compiling.
    checks = [
        "until /opt/geminet/bin/geminet health; do kill -0 $service; sleep 0.5; done",
        "put() { curl -so /dev/null -w '%{http_code}\\n' -T square.json \"$@\"; }",
        "put 127.0.0.1:8080/v1/topology",
        'put 127.0.0.1:8080/v1/topology -H "Authorization: Bearer $(cat token)"',
        "stat -c %U /proc/$service /var/lib/geminet/state.sqlite3",
    ]
    steps = [
        Step(make_token.block, f"{{ {make_token.command}}} > token\n"),
        *SYSTEMD,
        Step("the service", "\n".join([*checks, ""]), ("401", "200", "geminet", "geminet")),
    ]
    run_steps(
        steps,
        tmp_path,
        prelude=_HOST,
        BASE_PREFIX=sys.base_prefix,
        PACKAGES=sysconfig.get_path("purelib"),
        PYTHON_NAME=f"python{sysconfig.get_python_version()}",
    )
