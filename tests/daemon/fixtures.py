import grpc
import pytest

from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub
from harness.daemon import running_daemon
from harness.examples import load_square


@pytest.fixture(scope="session")
def daemon():
    """Shared, so a test first puts its inputs. Many fail one link, which is no flapping."""
    with running_daemon("--flap-hold", 0) as running:
        yield running


@pytest.fixture
def http(daemon):
    """A REST client of a daemon that holds the square and its demands."""
    load_square(daemon.http)
    return daemon.http


@pytest.fixture
def channel(daemon):
    """With default limits, as a user's would have."""
    with grpc.insecure_channel(daemon.grpc, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


@pytest.fixture
def stub(channel):
    return TrafficEngineeringServiceStub(channel)
