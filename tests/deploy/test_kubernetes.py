"""The Kubernetes manifests, before a real API server."""

import pytest

from tests.deploy.api_server import running_api_server
from tests.deploy.dockerfile import config_of
from tests.deploy.files import DEPLOY, kubernetes_objects, stateful_set

EVERY_COMPONENT = ("openflow", "gpu", "standby", "standby-openflow")
CHOICES = [(), ("openflow",), ("gpu",), ("standby",), EVERY_COMPONENT]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its namespace `geminet` demands the strictest of the Pod Security Standards."""
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    # In a cluster, a controller would make the account.
    account = core_object("ServiceAccount", name="default", namespace="geminet")
    with running_api_server(tmp_path_factory.mktemp("kubernetes")) as running:
        namespace = core_object("Namespace", name="geminet", labels=labels)
        assert not running.complaints([namespace, account], keep=True)
        yield running


@pytest.fixture(scope="module", params=CHOICES, ids=lambda names: "+".join(names) or "base")
def components(request):
    return request.param


@pytest.fixture(scope="module")
def objects(components, tmp_path_factory):
    return kubernetes_objects(tmp_path_factory.mktemp("objects"), *components)


def core_object(kind, **metadata):
    return {"apiVersion": "v1", "kind": kind, "metadata": metadata}


def with_first_pod(objects):
    """Adds the pod that the StatefulSet's controller would make: admission judges only pods."""
    spec = stateful_set(objects)
    template = spec["template"]
    claims = [claim["metadata"]["name"] for claim in spec.get("volumeClaimTemplates", [])]
    volumes = [{"name": name, "persistentVolumeClaim": {"claimName": name}} for name in claims]
    pod = core_object("Pod", name="geminet-0", namespace="geminet", **template["metadata"])
    pod["spec"] = template["spec"] | {"volumes": volumes + template["spec"]["volumes"]}
    return [*objects, pod]


def test_every_component_is_tried():
    folders = {file.parent.name for file in DEPLOY.glob("kubernetes/*/kustomization.yaml")}
    assert folders == {"base", *EVERY_COMPONENT}


def test_the_api_server_admits_them_without_a_warning(server, objects):
    assert server.complaints(with_first_pod(objects)) == ""


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"readynessProbe": {}}, "readynessProbe: field not declared in schema"),
        ({"ports": [{"containerPort": 80800}]}, "must be between 1 and 65535"),
        ({"volumeMounts": [{"name": "lost", "mountPath": "/lost"}]}, 'Not found: "lost"'),
        ({"securityContext": {}}, 'forbidden: violates PodSecurity "restricted'),
    ],
    ids=["unknown field", "bad value", "missing volume", "privileges"],
)
def test_the_api_server_refuses_a_spoiled_container(server, change, complaint, tmp_path):
    spoiled = kubernetes_objects(tmp_path)
    stateful_set(spoiled)["template"]["spec"]["containers"][0].update(change)
    assert complaint in server.complaints(with_first_pod(spoiled))


def test_the_objects_fit_each_other_and_the_image(objects, components):
    spec, image = stateful_set(objects), config_of("cpu")
    pod = spec["template"]["spec"]
    (container,) = pod["containers"]
    claims = [claim["metadata"]["name"] for claim in spec.get("volumeClaimTemplates", [])]
    volumes = claims + [volume["name"] for volume in pod["volumes"]]
    assert sorted(mount["name"] for mount in container["volumeMounts"]) == sorted(volumes)
    assert "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]) == image.user
    assert ("nvidia.com/gpu" in container["resources"]["limits"]) == ("gpu" in components)

    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert set(ports.values()) <= set(image.ports)
    labels = spec["template"]["metadata"]["labels"]
    pods = [
        labels | {"statefulset.kubernetes.io/pod-name": f"geminet-{number}"}
        for number in range(spec["replicas"])
    ]
    for service in (each["spec"] for each in objects if each["kind"] == "Service"):
        assert any(service["selector"].items() <= each.items() for each in pods)
        assert {port["targetPort"] for port in service["ports"]} <= ports.keys()
