"""A real Kubernetes API server on loopback. It has no nodes, so it judges objects and runs none."""

import json
import os
import secrets
import ssl
import subprocess
from contextlib import contextmanager, suppress

import httpx
import yaml

from harness.etcd import free_ports, running_etcd
from harness.requirements import find_tool
from harness.waiting import eventually
from tests.deploy.files import run_tool
from tests.support.certificates import Authority


class ApiServer:
    """Reached through kubectl, as a user would."""

    def __init__(self, folder, url, ca, token):
        self.environment = {"HOME": str(folder), "KUBECONFIG": str(folder / "kubeconfig")}
        cluster = {"server": url, "certificate-authority": str(ca)}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (folder / "kubeconfig").write_text(yaml.safe_dump(config))

    def complaints(self, objects, *, keep=False):
        """The errors and warnings that applying these objects brings. Only `keep` stores them."""
        command = [find_tool("kubectl"), "apply", "--server-side", "--validate=strict", "-f", "-"]
        command += [] if keep else ["--dry-run=server"]
        environment = self.environment | {"PATH": os.environ["PATH"]}
        text = yaml.safe_dump_all(objects)
        result = subprocess.run(
            command, input=text, env=environment, capture_output=True, text=True
        )
        if not result.stderr:
            assert result.returncode == 0
            assert result.stdout.count("serverside-applied") == len(objects), result.stdout
        return result.stderr

    def objects(self, kinds):
        """What the namespace `geminet` holds of these kinds."""
        words = "get", ",".join(kinds), "--namespace=geminet", "--output=json"
        return json.loads(run_tool("kubectl", *words, env=self.environment))["items"]


@contextmanager
def running_api_server(folder):
    """Run kube-apiserver, with an etcd of its own, until the block ends."""
    program, token = find_tool("kube-apiserver"), secrets.token_hex()
    tls, log = Authority(folder).issue("api"), folder / "api.log"
    (folder / "tokens.csv").write_text(f"{token},test,test,system:masters\n")
    with running_etcd(folder) as etcd, log.open("wb") as output:
        (port,) = free_ports(1)
        url = f"https://127.0.0.1:{port}"
        flags = {
            "etcd-servers": etcd.url,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": port,
            "endpoint-reconciler-type": "none",  # It would refuse to advertise loopback.
            "tls-cert-file": tls.cert,
            "tls-private-key-file": tls.key,
            "token-auth-file": folder / "tokens.csv",
            "service-account-issuer": url,
            "service-account-key-file": tls.key,
            "service-account-signing-key-file": tls.key,
            "service-cluster-ip-range": "10.96.0.0/24",
        }
        command = [program, *(f"--{name}={value}" for name, value in flags.items())]
        with subprocess.Popen(command, stderr=output) as process:
            try:
                _wait_until_ready(process, url, tls.ca, token, log)
                yield ApiServer(folder, url, tls.ca, token)
            finally:
                process.kill()


def _wait_until_ready(process, url, ca, token, log):
    trust, headers = ssl.create_default_context(cafile=ca), {"Authorization": f"Bearer {token}"}

    def last_words():
        return log.read_text()[-2000:]

    with httpx.Client(base_url=url, verify=trust, headers=headers, trust_env=False) as http:

        def is_ready():
            assert process.poll() is None, last_words()
            with suppress(httpx.TransportError):
                return http.get("/readyz").is_success

        eventually(is_ready, describe=last_words)
