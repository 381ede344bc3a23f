"""Stands in for a container or a host: its files are under a folder, its ports on loopback."""

import re
import subprocess

from geminet.daemon.operations.tokens import Holder, Role, new_token
from geminet.tls import TlsFiles
from harness.daemon import COMMAND, clean_environment, running_daemon
from harness.etcd import running_etcd
from harness.examples import SQUARE_MLU, load_square, square
from harness.requirements import TOOL_PATH
from tests.deploy.dockerfile import config_of
from tests.deploy.files import DEPLOY, read_yaml, run_tool, stateful_set
from tests.support.certificates import Authority


class Machine:
    def __init__(self, root, environment):
        self.root = root
        self.environment = {key: self.moved(key, value) for key, value in environment.items()}

    def path(self, name):
        return self.root / name.lstrip("/")

    def mount(self, folder, name):
        self.path(name).parent.mkdir(parents=True, exist_ok=True)
        self.path(name).symlink_to(folder)

    def moved(self, key, value):
        if value.startswith("/") and key != "GEMINET_ETCD_PREFIX":
            return str(self.path(value))
        return re.sub(r"^0\.0\.0\.0:\d+$", "127.0.0.1:0", value)

    def geminet(self, *words, **variables):
        """What a command prints. It must succeed."""
        environment = clean_environment(**self.environment | variables)
        command = [*COMMAND, *map(str, words)]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    def serving(self, *flags, **options):
        return running_daemon(*flags, environment=self.environment, **options)


def container(root, environment):
    return Machine(root, config_of("cpu").environment | environment)


def pod(folder, objects, name, **overrides):
    """Its environment and its secrets, as the kubelet would make them."""
    spec = stateful_set(objects)["template"]["spec"]
    (main,) = spec["containers"]
    environment = {}
    for source in main.get("envFrom", []):
        (found,) = (o for o in objects if o["metadata"]["name"] == source["configMapRef"]["name"])
        environment |= found["data"]
    fields = {"metadata.name": name, "metadata.namespace": "geminet"}
    for each in main["env"]:
        if "valueFrom" in each:
            value = fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
        else:
            given = each.get("value", "")  # An API server drops an empty one.
            value = re.sub(r"\$\((\w+)\)", lambda used: environment[used[1]], given)
        environment[each["name"]] = value
    assert overrides.keys() <= environment.keys()
    machine = container(folder / name, environment | overrides)
    secrets = {v["name"]: v["secret"]["secretName"] for v in spec["volumes"] if "secret" in v}
    for mount in main["volumeMounts"]:
        if secret := secrets.get(mount["name"]):
            machine.mount(folder / secret, mount["mountPath"])
    return machine


def compose_container(root, name, *overrides):
    """Each volume is a folder beside `root`, so containers share it as they would in Compose."""
    files = [read_yaml(DEPLOY / "compose" / file) for file in ("compose.yaml", *overrides)]
    parts = [file["services"][name] for file in files]
    environment = {
        key: value for part in parts for key, value in part.get("environment", {}).items()
    }
    machine = container(root, environment)
    for source, target, *_ in (mount.split(":") for part in parts for mount in part["volumes"]):
        folder = DEPLOY / "compose" / source if source.startswith("..") else root.parent / source
        folder.mkdir(exist_ok=True)
        machine.mount(folder, target)
    return machine


def run_compose_tokens(machine):
    """The one-off service's own command."""
    command = read_yaml(DEPLOY / "compose" / "compose.yaml")["services"]["tokens"]["command"]
    environment = clean_environment(**machine.environment, PATH=TOOL_PATH)
    words = [word.replace("$$", "$") for word in command]
    run_tool(*words, env=environment, cwd=machine.path(config_of("cpu").folder))


def add_writer(file):
    """A new token. Quicker than the command, which Compose's own service runs."""
    token, entry = new_token(Holder("me", Role.WRITE))
    file.parent.mkdir(exist_ok=True)
    with file.open("a") as tokens:
        tokens.write(entry)
    return token


def put_certificates(folder):
    """The files of a TLS secret, good for both ends of a connection on loopback."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    made = Authority(folder).issue("tls")
    return TlsFiles(
        made.cert.rename(folder / "tls.crt"), made.key, made.ca.rename(folder / "ca.crt")
    )


def etcd_with_mutual_tls(folder, files):
    flags = ["--cert-file", files.cert, "--key-file", files.key, "--trusted-ca-file", files.ca]
    return running_etcd(folder, *flags, "--client-cert-auth", tls=files.client_context())


def assert_only_the_token_writes(http, token):
    assert http.put("/v1/topology", json=square()).status_code == 401
    http.headers["Authorization"] = f"Bearer {token}"
    assert abs(load_square(http)["mlu"] - SQUARE_MLU) < 0.01
