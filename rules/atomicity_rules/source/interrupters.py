"""Functions that the interpreter may run in the middle of any other code, on the same thread."""

from __future__ import annotations

from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_COLLECTOR = "the garbage collector"
# Each takes its callback as the second argument.
_REGISTRARS = {"weakref.ref": _COLLECTOR, "weakref.finalize": _COLLECTOR, "signal.signal": "a signal"}


def interrupters(project: Project) -> dict[Function, str]:
    """Finalizers, weak references' callbacks and signal handlers, each with what runs it."""
    resolver = project.resolver
    found = {function: _COLLECTOR for function in project.bodies if function.name == "__del__"}
    for registrar, cause in _REGISTRARS.items():
        for function, call in resolver.index.get("calls", None, registrar.rpartition(".")[2]):
            if call.arguments[1:] and any(
                each.of == registrar for each in resolver.objects(function, call.ref)
            ):
                callbacks = resolver.objects(function, call.arguments[1].ref)
                found |= {each.of: cause for each in callbacks if each.kind in ("function", "method")}
    return found
