"""From Python 3.14, `annotationlib` may run a function with made-up globals. Its probes must stay real."""

from typing import Any

from atomicity.core.stacks import PROBES
from atomicity.probes import entry


def keep_probes(annotationlib: Any) -> None:
    namespace: Any = getattr(annotationlib, "_StringifierDict", None)
    original = getattr(namespace, "__missing__", None)

    def __missing__(self: Any, key: str) -> Any:
        return entry if key == PROBES else original(self, key)  # type: ignore[misc]

    if original is not None and original.__module__ != __name__:
        namespace.__missing__ = __missing__
