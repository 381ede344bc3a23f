"""The loop under `--objective throughput` and `--protect`."""

import numpy as np
import pytest

from harness.check_plan import check_plan
from harness.daemon import running_daemon
from harness.examples import down, square, write
from harness.waiting import eventually
