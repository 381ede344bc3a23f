"""How a plan stands just after a failure, before any new plan."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class AfterFailure:
    """The worst MLU just after one bundle fails both ways, and after one shared-risk group does."""

    mlu: float
    failure: str | None = None  # that bundle's ends, as "A - B"; None if no link is live
    srlg_mlu: float | None = None  # None if no live link is in a group
    srlg: str | None = None

    def summary(self) -> dict[str, Any]:
        groups = {"mlu_after_srlg_failure": self.srlg_mlu, "worst_srlg": self.srlg}
        bundles = {"mlu_after_failure": self.mlu, "worst_failure": self.failure}
        return bundles | ({} if self.srlg is None else groups)
