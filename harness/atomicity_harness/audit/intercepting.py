"""The hook that rewritten test code calls. It picks out the calls into the code under test."""

from __future__ import annotations

import builtins
import sys
from collections import Counter
from types import FrameType
from typing import Any

from atomicity.core import real
from atomicity_harness.audit.calls import Moment
from atomicity_harness.audit.package import Package
from atomicity_harness.audit.sites import CHANGES_STATE, HOOK, Site, Sites

__tracebackhide__ = True  # for pytest: what is raised here is about the program's frames


class Interceptor:
    """Counts only the test's own thread, and no call that the package itself brings about by a callback.

    Recording and overlapping both count in this one way, so a `Moment` means the same to both.
    """

    def __init__(self, test: str, sites: Sites, package: Package) -> None:
        self.test, self.sites, self.package = test, sites, package
        self.is_inside = False
        # The other threads that have changed the tests' own state, with a new entry at each change of thread.
        self.callbacks: list[int] = []
        self._ident = real.get_ident()
        self._visits: Counter[str] = Counter()

    def install(self) -> None:
        setattr(builtins, HOOK, self._intercept)

    def on_call(self, moment: Moment, site: Site, operands: tuple[Any, ...], frame: FrameType) -> Any:
        """Carry the call out. For "iterate" the test's own loop follows, and for "with" this enters."""
        return self.perform(site, operands)

    def on_assertion(self, moment: Moment, site: Site, operands: tuple[Any, ...]) -> Any:
        return site.operation(*operands)

    def perform(self, site: Site, operands: tuple[Any, ...]) -> Any:
        if site.kind == "iterate":
            return operands[0]
        if site.kind == "with":
            return type(operands[0]).__enter__(operands[0])
        return site.operation(*operands)

    def _intercept(self, key: str, /, *operands: Any) -> Any:
        if key == CHANGES_STATE:
            if real.get_ident() != self._ident and self.callbacks[-1:] != [real.get_ident()]:
                self.callbacks.append(real.get_ident())
            return None
        site, frame = self.sites.by_key[key], sys._getframe(1)
        is_own = not self.is_inside and real.get_ident() == self._ident
        if is_own and (site.kind == "assert" or (site.kind == "method" and site.name.startswith("assert"))):
            if site.kind == "assert" or not self.package.has(operands[0]):
                return self.on_assertion(self._moment(site), site, operands)
        if is_own and self.package.is_entered_by(site, operands) and not self._is_called_back(frame):
            if site.kind == "with":
                return _Block(self, site, operands[0], frame)
            return self.call(site, operands, frame)
        return operands[0] if site.kind in ("with", "iterate") else site.operation(*operands)

    def call(self, site: Site, operands: tuple[Any, ...], frame: FrameType) -> Any:
        self.is_inside = True
        try:
            return self.on_call(self._moment(site), site, operands, frame)
        finally:
            self.is_inside = False

    def _moment(self, site: Site) -> Moment:
        self._visits[site.key] += 1
        return Moment(self.test, site.key, self._visits[site.key])

    def _is_called_back(self, frame: FrameType | None) -> bool:
        while frame is not None and frame.f_code.co_name != "pytest_pyfunc_call":
            if frame.f_code.co_filename in self.package.paths:
                return True
            frame = frame.f_back
        return False


class _Block:
    """Takes the place of a context manager, to make a call of each of its halves."""

    def __init__(self, interceptor: Interceptor, site: Site, manager: Any, frame: FrameType) -> None:
        self._interceptor, self._site, self._manager, self._frame = interceptor, site, manager, frame

    def __enter__(self) -> Any:
        return self._interceptor.call(self._site, (self._manager,), self._frame)

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> Any:
        interceptor = self._interceptor
        if kind is not None:
            return type(self._manager).__exit__(self._manager, kind, error, traceback)
        site = interceptor.sites.by_key[f"{self._site.key.removesuffix('with')}exit"]
        return interceptor.call(site, (self._manager,), self._frame)
