"""How a plan stands just after a failure, before any new plan."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class AfterFailure:
    """The worst MLU just after any one failure."""

    mlu: float

    def summary(self) -> dict[str, Any]:
        return {"mlu_after_failure": self.mlu}
