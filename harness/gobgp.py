"""What a real GoBGP holds, by its own API."""

import base64
import shutil
import tempfile
from functools import cache
from ipaddress import ip_address
from pathlib import Path

import grpc
import grpc_tools
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from grpc_tools import protoc

from harness.requirements import require

PROTOS = Path("/usr/share/gocode/src/github.com/osrg/gobgp/api")


def require_gobgp():
    packages = "gobgpd, golang-github-osrg-gobgp-dev"
    require(shutil.which("gobgpd") and PROTOS.is_dir(), f"GoBGP is absent (packages: {packages})")


@cache
def _pool():
    with tempfile.NamedTemporaryFile() as file:
        includes = f"-I{PROTOS}", f"-I{Path(grpc_tools.__file__).parent / '_proto'}"
        output = f"--descriptor_set_out={file.name}", "--include_imports"
        assert protoc.main(["protoc", *includes, *output, "attribute.proto"]) == 0
        files = descriptor_pb2.FileDescriptorSet.FromString(file.read()).file
    pool = descriptor_pool.DescriptorPool()
    for one in files:
        pool.Add(one)
    return pool


def _best_paths(reflector, afi, safi):
    request, response = (
        message_factory.GetMessageClass(_pool().FindMessageTypeByName(f"apipb.ListPath{name}"))
        for name in ("Request", "Response")
    )
    with grpc.insecure_channel(str(reflector.api), [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.unary_stream(
            "/apipb.GobgpApi/ListPath", request.SerializeToString, response.FromString
        )
        for reply in call(request(family={"afi": afi, "safi": safi})):
            for path in (one for one in reply.destination.paths if one.best):
                yield json_format.MessageToDict(path, descriptor_pool=_pool())


def policies_held(reflector):
    """{(head-end, endpoint, colour): its segment lists}, and the peers that the best came from."""
    found, senders = {}, set()
    for path in _best_paths(reflector, 1, 73):
        attributes = {one["@type"].rpartition(".")[2]: one for one in path["pattrs"]}
        (target,) = attributes["ExtendedCommunitiesAttribute"]["communities"]
        (tunnel,) = attributes["TunnelEncapAttribute"]["tlvs"]
        endpoint = str(ip_address(base64.b64decode(path["nlri"]["endpoint"])))
        found[target["address"], endpoint, path["nlri"]["color"]] = [
            {
                "weight": one["weight"]["weight"],
                "labels": [segment["label"] >> 12 for segment in one["segments"]],
            }
            for one in tunnel["tlvs"]
            if "segments" in one
        ]
        senders.add(path["neighborIp"])
    return found, senders
