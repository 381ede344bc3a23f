"""The image's health check, which has only the daemon's own settings to go by."""

import subprocess
import sys

import pytest

from geminet.cli.main import main
from harness.daemon import complaint, running_daemon
from harness.etcd import free_ports
from tests.support.certificates import Authority


@pytest.fixture
def files(tmp_path):
    """As in a deployment, the server's certificate does not name loopback."""
    servers, clients = Authority(tmp_path / "servers"), Authority(tmp_path / "clients")
    return servers, servers.issue("daemon", ["te.example"]), clients.issue("probe")


@pytest.mark.parametrize("demands_certificates", [False, True])
def test_with_tls_from_the_environment(files, monkeypatch, capsys, demands_certificates):
    servers, own, _ = files
    monkeypatch.setenv("GEMINET_TLS_CERT", str(own.cert))
    monkeypatch.setenv("GEMINET_TLS_KEY", str(own.key))
    flags = ["--tls-cert", own.cert, "--tls-key", own.key]
    if demands_certificates:
        monkeypatch.setenv("GEMINET_TLS_CLIENT_CA", str(own.ca))
        flags += ["--tls-client-ca", own.ca]
    with running_daemon(*flags) as daemon:
        monkeypatch.setenv("GEMINET_REST", daemon.rest.replace("127.0.0.1", "0.0.0.0"))
        assert (main(["health", "--ready"]), capsys.readouterr().out) == (0, "ready\n")
        with monkeypatch.context() as changed:
            other = servers.issue("another", ["te.example"])
            changed.setenv("GEMINET_TLS_CERT", str(other.cert))
            changed.setenv("GEMINET_TLS_KEY", str(other.key))
            assert main(["health"]) == 1
            assert "certificate verify failed" in capsys.readouterr().err
    assert main(["health"]) == 1


def test_with_a_config_file_and_an_authority_for_clients_alone(files, tmp_path, monkeypatch):
    config, address = tmp_path / "geminet.toml", f"127.0.0.1:{free_ports(1)[0]}"
    serving = f"""
        rest = "{address}"
        gap = 0.02
        tls_cert = "servers/daemon.pem"
        tls_key = "servers/daemon.key"
        tls_client_ca = "clients/ca.pem"
    """
    config.write_text(serving)
    with running_daemon("--config", config, "--rest", address):
        assert main(["health", "--config", str(config)]) == 1
        monkeypatch.setenv("GEMINET_CONFIG", str(config))
        assert main(["health", "--cert", str(files[2].cert), "--key", str(files[2].key)]) == 0
        shown = 'tls_client_cert = "clients/probe.pem"\ntls_client_key = "clients/probe.key"'
        config.write_text(serving + shown)
        assert main(["health", "--ready"]) == 0
        monkeypatch.setenv("GEMINET_REST", f"https://{address}")  # as for an operator's commands
        assert main(["health", "--config", str(config)]) == 0


def test_a_client_certificate_that_nothing_would_ask_for_is_refused(files):
    assert "needs --tls-client-ca" in complaint("--tls-client-cert", files[2].cert)


def test_the_check_does_not_import_the_solver():
    script = "import sys, geminet.cli.daemon.health; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
