"""What one file alone can tell of a call: the library function that it is, or the definitions it may run."""

import functools
import re

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.refs import last_name
from atomicity_model.effects import CALLS, Call

_EXCLUDING = {key for key, kind in CALLS.items() if kind is Call.EXCLUDES}
# Of these modules only functions are meant. The others' names are methods, of objects of unknown origin.
_WITHOUT_METHODS = ("os", "fcntl", "msvcrt")
_DEEPEST = 4
_TRANSACTION = re.compile(r"""=['"](?:BEGIN|START TRANSACTION|LOCK TABLE|.*\bFOR UPDATE)\b""", re.IGNORECASE)


def _package(function: Function, event: Event) -> tuple[str, str]:
    """The top-level module that a call's path starts from, or "" if it starts elsewhere; and its name."""
    root, name = event.ref[0], last_name(event.ref)
    if root[0] == "g":
        bound = function.module.names.get(root[2:])
        if bound is None:
            return "builtins" if len(event.ref) == 1 else "", name
        root = bound[0][0]
        name = name if len(event.ref) > 1 else last_name(bound[0])
    return root[2:].partition(".")[0] if root[0] == "i" else "", name


def call_kind(function: Function, event: Event) -> Call | None:
    """None for a call of which nothing is known. A method's name counts unless this file defines one."""
    package, name = _package(function, event)
    if (kind := CALLS.get((package, name))) is not None or len(event.ref) == 1:
        return kind
    return None if definitions(function, event) else CALLS.get(("object", name))


def definitions(function: Function, event: Event) -> list[Function]:
    """The functions of this file that a call or a `with` statement may run, going by their names."""
    if event.op is Op.ENTER:
        return function.module.named("__enter__")
    if len(event.ref) == 1 and event.ref[0][0] == "d":
        return list(filter(None, [function.module.functions.get(event.ref[0][2:])]))
    is_method = len(event.ref) > 1
    if is_method and _package(function, event)[0]:
        return []
    name = last_name(event.ref) if is_method else _package(function, event)[1]
    return [
        each for each in function.module.named(name) if bool(each.owner) == is_method and each is not function
    ]


@functools.lru_cache(maxsize=4096)
def may_exclude(function: Function, event: Event, depth: int = 0) -> bool:
    """Whether it can keep other tasks waiting by a database transaction, a file lock or a socket."""
    if event.op is Op.CALL:
        if event.arguments and _TRANSACTION.match(event.arguments[0].ref[0]):
            return True
        package, name = _package(function, event)
        imported = {e.ref[0][2:].partition(".")[0] for e in function.module.body.events if e.op is Op.IMPORT}
        modules = {package} if package and len(event.ref) < 3 else imported.difference(_WITHOUT_METHODS)
        if any((module, name) in _EXCLUDING for module in modules):
            return True
    callees = definitions(function, event) if depth < _DEEPEST else ()
    calls = ((callee, e) for callee in callees for e in callee.events if e.op in (Op.CALL, Op.ENTER))
    return any(may_exclude(callee, call, depth + 1) for callee, call in calls)
