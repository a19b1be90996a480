"""What every mode's policy starts from."""

from __future__ import annotations

from typing import Any, ClassVar

from atomicity.core.protocols import Policy
from atomicity.core.run import Run
from atomicity.instrument.rewriter import Rewriter
from atomicity_model.trace import PolicyRecord


class ModePolicy(Policy):
    """The policy of the mode `NAME` is `POLICY` in the module `policies/NAME/policy.py`."""

    # As `COMMON_SETTINGS`.
    defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, run: Run) -> None:
        self.run = run

    @classmethod
    def rewriter(cls, settings: dict[str, Any]) -> type[Rewriter]:
        """How modules are instrumented for this mode."""
        return Rewriter

    def share_stalls(self, memory: dict[object, Any]) -> None:
        """Before the run: keep the places that stall in `memory`, which a session gives all of its runs."""

    def record(self) -> PolicyRecord:
        """After the run: what the rules may know of it."""
        return PolicyRecord()


class DetectOnly(ModePolicy):
    sees_constants = False

    def disengage(self) -> bool:
        return True
