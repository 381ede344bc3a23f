"""The gRPC server, with health checks and reflection."""

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from geminet.api.admission import Admission
from geminet.api.rpc.interceptor import LARGEST_REQUEST_BYTES, Interceptor
from geminet.api.rpc.operator_servicer import OperatorServicer
from geminet.api.rpc.servicer import Servicer
from geminet.daemon.addresses import Address
from geminet.tls import TlsFiles
from geminet.v1 import operator_pb2
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server
from geminet.v1.traffic_engineering_pb2_grpc import add_TrafficEngineeringServiceServicer_to_server

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["TrafficEngineeringService"].full_name
OPERATOR_SERVICE_NAME = operator_pb2.DESCRIPTOR.services_by_name["OperatorService"].full_name

_OPTIONS = {
    # Otherwise a second daemon shares the port, and each gets some of the writes.
    "grpc.so_reuseport": 0,
    "grpc.max_receive_message_length": LARGEST_REQUEST_BYTES,
    # Frees the seat of a watcher that vanished without closing its connection.
    "grpc.keepalive_time_ms": 60_000,
    # Lets a watcher ping often enough to notice a daemon that hangs.
    "grpc.http2.min_ping_interval_without_data_ms": 5_000,
}


class RpcServer:
    """Serves gRPC on the daemon's event loop."""

    def __init__(self, admission: Admission) -> None:
        service, options = admission.service, list(_OPTIONS.items())
        self._server = grpc.aio.server(interceptors=[Interceptor(admission)], options=options)
        self._health = health.aio.HealthServicer()
        add_TrafficEngineeringServiceServicer_to_server(Servicer(service), self._server)
        add_OperatorServiceServicer_to_server(OperatorServicer(service), self._server)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = SERVICE_NAME, OPERATOR_SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME
        reflection.enable_server_reflection(names, self._server)

    def bind(self, address: Address, tls: TlsFiles) -> Address:
        # Probed first: gRPC reports a taken port only in a log line of its own.
        address = address.probed("grpc")
        try:
            if tls.cert is None:
                port = self._server.add_insecure_port(str(address))
            else:
                pair = (tls.key or tls.cert).read_bytes(), tls.cert.read_bytes()
                roots = tls.ca.read_bytes() if tls.ca else None
                credentials = grpc.ssl_server_credentials([pair], roots, roots is not None)
                port = self._server.add_secure_port(str(address), credentials)
        except RuntimeError as error:
            raise address.unusable("grpc", error) from None
        return Address(address.host, port)

    async def start(self) -> None:
        await self.set_ready(False)
        await self._server.start()

    async def set_ready(self, ready: bool) -> None:
        statuses = health_pb2.HealthCheckResponse
        for name in (health.OVERALL_HEALTH, SERVICE_NAME, OPERATOR_SERVICE_NAME):
            await self._health.set(name, statuses.SERVING if ready else statuses.NOT_SERVING)

    async def stop(self, grace_seconds: float) -> None:
        await self._health.enter_graceful_shutdown()
        await self._server.stop(grace_seconds)
