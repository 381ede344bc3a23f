import logging

import pytest

from tests.switches.rig import running_driver


@pytest.fixture
def driver(caplog):
    with running_driver() as driver:
        yield driver
    # The driver survives its own faults, so only the log would show one.
    records = caplog.get_records("call")
    assert not [each for each in records if each.exc_info and each.levelno >= logging.ERROR]
