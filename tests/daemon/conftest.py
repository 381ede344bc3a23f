from tests.daemon.fixtures import channel, daemon, http, stub  # noqa: F401
