"""The process in which an audit runs: a fork of the test runner, made before any test has run."""

from __future__ import annotations

import contextlib
import importlib
import os
import signal
from collections.abc import Callable

from atomicity.schedule.branches import Branch, Ended
from atomicity_harness.audit.auditor import Audit, Auditor, Progress, Request
from atomicity_harness.audit.processes import Host, Processes
from atomicity_harness.session import Session
from atomicity_report.model import Finding, Report

# Seconds past its budget, or without a sign of life, after which the audit is given up.
_GRACE = 120.0


class Service:
    """It waits while the tests run, so that each can be run again from the state before any first use."""

    def __init__(self, session: Session, host: Host) -> None:
        self._branch = branch = Branch(is_detached=True)
        if branch.is_child:
            try:
                _serve(branch, session, host)
            except BaseException as error:
                branch.fail(error)
            finally:  # whatever happens, this copy must not go on as the test run
                os._exit(1)

    def audit(self, request: Request, progress: Progress, announce: Callable[[Finding], None]) -> Audit:
        try:
            self._branch.send(request)
            while not isinstance(message := self._branch.receive(request.seconds + _GRACE), Audit):
                announce(message) if isinstance(message, Finding) else progress(*message)
            return message
        except (Ended, OSError) as error:
            return Audit(Report(problems=[f"the audit did not finish: {error}"]), [])

    def close(self) -> None:
        self._branch.end()


def _serve(branch: Branch, session: Session, host: Host) -> None:
    # An interrupt is the parent's to handle, and it then ends us.
    with contextlib.suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    host.detach()
    request: Request = branch.receive()
    branch.die_with_parent()
    # Once here, and not in each fork that proposes a repair.
    importlib.import_module("atomicity_rules.repairs.editing")
    processes = Processes(session, host, request.scratch)
    auditor = Auditor(processes, request, lambda *state: branch.send(state), branch.send)
    branch.answer(auditor.audit())
