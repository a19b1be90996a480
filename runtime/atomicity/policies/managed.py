"""Which code relies on enforcement on purpose. There a policy gives up time sooner than atomicity."""

from __future__ import annotations

from atomicity.core.run import Run
from atomicity.instrument.loader import finder
from atomicity.sync.stalls import Limits


class Managed:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._modules: list[str] = run.settings.get("managed") or []
        self._by_path: dict[str, bool] = {}
        # Only so that no test hangs. A holder that shows no sign of work gets a third of it.
        most = run.settings["managed-timeout"]
        self.limits = Limits(blocked=most / 3, polling=most / 3, sleeping=most, looping=most, at_most=most)

    def covers(self, *paths: str) -> bool:
        """Whether any of these files is managed. All are under `enforce`, and with locks elided."""
        if not self._run.is_relied_on:
            return False
        return self._run.elides_locks or not self._modules or any(map(self._is_listed, paths))

    def _is_listed(self, path: str) -> bool:
        if path not in self._by_path:
            name = loaded.name if (loaded := finder.loaded.get(path)) else ""
            self._by_path[path] = any(f"{name}.".startswith(f"{module}.") for module in self._modules)
        return self._by_path[path]
