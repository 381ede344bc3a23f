"""What some tests and benchmarks need from outside the repository."""

import os
from pathlib import Path
from unittest import SkipTest

REPOSITORY = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("GEMINET_DATA") or REPOSITORY.parent / "shared" / "data").resolve()


def require(condition, reason):
    """Skip the test unless `condition` holds. In CI, fail it: a skip there would go unnoticed."""
    if condition:
        return
    if os.environ.get("CI"):
        raise RuntimeError(f"required in CI: {reason}")
    raise SkipTest(reason)


def data_path(name):
    """A file or folder of the public data sets."""
    require((DATA / name).exists(), f"{DATA / name} is absent; set GEMINET_DATA")
    return DATA / name
