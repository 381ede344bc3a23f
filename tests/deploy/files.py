"""The files under deploy/, and the tools that read them."""

import os
import shutil
import socket
import subprocess

import yaml

from harness.requirements import REPOSITORY, find_tool

DEPLOY = REPOSITORY / "deploy"
ALERTS = DEPLOY / "prometheus" / "alerts.yml"


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def alert_rules():
    return [rule for group in read_yaml(ALERTS)["groups"] for rule in group["rules"]]


def run_tool(name, *arguments, **options):
    """Its output, standard error included. It must succeed."""
    command = [find_tool(name), *map(str, arguments)]
    result = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert result.returncode == 0, result.stdout
    return result.stdout


def uncomment(copy, *components):
    """Choose components in a copy of deploy/kubernetes, as a user would."""
    text = (copy / "kustomization.yaml").read_text()
    for name in components:
        assert f"# - {name}\n" in text
        text = text.replace(f"# - {name}\n", f"- {name}\n")
    (copy / "kustomization.yaml").write_text(text)


def kubernetes_objects(folder, *components):
    """What kustomize makes once a user has uncommented these components."""
    copy = shutil.copytree(DEPLOY / "kubernetes", folder / "kubernetes")
    uncomment(copy, *components)
    # Some builds of kubectl first ask a cluster for its version. This port refuses them.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        cluster = {"server": f"http://127.0.0.1:{closed.getsockname()[1]}"}
        config = {
            "clusters": [{"name": "none", "cluster": cluster}],
            "contexts": [{"name": "none", "context": {"cluster": "none"}}],
            "current-context": "none",
        }
        (folder / "kubeconfig").write_text(yaml.safe_dump(config))
        environment = {"PATH": os.environ["PATH"], "KUBECONFIG": str(folder / "kubeconfig")}
        run_tool(
            "kubectl", "kustomize", copy, "-o", folder / "all.yaml", env=environment, cwd=folder
        )
    return list(yaml.safe_load_all((folder / "all.yaml").read_text()))


def stateful_set(objects):
    (found,) = (each for each in objects if each["kind"] == "StatefulSet")
    return found["spec"]
