"""Functions that no checked code calls: a framework does, on its own threads, or the interpreter does."""

from collections.abc import Iterator
from typing import NamedTuple

from atomicity_analyzer.facts import Function
from atomicity_analyzer.linking.resolver import Resolver, nested_functions
from atomicity_analyzer.refs import last_name

COLLECTOR = "the garbage collector"
# Each takes its callback as the second argument.
_INTERRUPTERS = {"weakref.ref": COLLECTOR, "weakref.finalize": COLLECTOR, "signal.signal": "a signal"}
# Their applications serve each request on a thread of a pool, unless the view is a coroutine.
_APPLICATIONS = ("flask.", "fastapi.", "bottle.", "starlette.", "ninja.")
_ROUTES = frozenset(
    "route api_route get post put patch delete before_request after_request teardown_request".split()
)
_VERBS = frozenset("get post put patch delete dispatch list create retrieve update destroy".split())
_VIEWS = ("django.views.", "rest_framework.", "flask.views.", "flask_restful.")
_VIEW_DECORATORS = (
    "django.views.decorators.",
    "django.contrib.auth.decorators.",
    "rest_framework.decorators.",
)
_SERVERS = ("ThreadingMixIn", "ThreadingTCPServer", "ThreadingUDPServer", "ThreadingHTTPServer")


class Callback(NamedTuple):
    function: Function
    # The caller in words.
    who: str
    # Whether all calls are on one object, as opposed to a new one for each.
    shares_receiver: bool = False


def interrupters(resolver: Resolver, functions: list[Function]) -> dict[Function, str]:
    """Finalizers, weak references' callbacks and signal handlers, each with what runs it.

    These can run between any two steps of other code, on the same thread.
    """
    found = {function: COLLECTOR for function in functions if function.name == "__del__"}
    for registrar, cause in _INTERRUPTERS.items():
        for function, call in resolver.index.get("calls", None, registrar.rpartition(".")[2]):
            if call.arguments[1:] and any(
                each.of == registrar for each in resolver.objects(function, call.ref)
            ):
                callbacks = resolver.objects(function, call.arguments[1].ref)
                found |= {each.of: cause for each in callbacks if each.kind in ("function", "method")}
    return found


def framework_callbacks(resolver: Resolver, functions: list[Function]) -> Iterator[Callback]:
    """The functions that a framework calls on several threads at once."""
    has_threading_server = any(
        last_name(ref) in _SERVERS
        for function in functions
        if function is function.module.body
        for ref in (
            *(base for cls in function.module.classes.values() for base in cls.bases),
            *(ref for refs in function.module.names.values() for ref in refs),
        )
    ) or any(resolver.index.get("calls", None, name) for name in _SERVERS)
    for function in functions:
        if not function.is_async and (callback := _served(resolver, function, has_threading_server)):
            yield callback
        if function.decorators and (name := _spawning_decorator(resolver, function)):
            yield Callback(function, f"the threads that @{name} starts", True)
    for function, call in resolver.index.get("calls", None, "add_done_callback"):
        if any(each.kind == "future" for each in resolver.objects(function, call.ref[:-1])):
            for each in resolver.objects(function, call.arguments[0].ref):
                # A closure is made for one future.
                if each.kind in ("function", "method") and each.of.parent is None:
                    yield Callback(each.of, "the threads that finish futures", each.kind == "method")


def _spawning_decorator(resolver: Resolver, function: Function) -> str:
    """The decorator that makes each call of the function start a thread, or ""."""
    for decorator in function.decorators:
        named = decorator[:-1] if decorator[-1][0] == "(" else decorator
        for found in resolver.objects(function.parent or function.module.body, named):
            for wrapper in nested_functions(found.of) if found.kind == "function" else ():
                if (spawned := resolver.spawner(wrapper)) and wrapper.binder(spawned.target) is not wrapper:
                    return last_name(named)
    return ""


def _served(resolver: Resolver, function: Function, has_threading_server: bool) -> Callback | None:
    requests = "the threads that serve requests"
    names = [parameter.name for parameter in function.parameters]
    if names[-2:] == ["environ", "start_response"]:
        return Callback(function, requests, bool(function.binding))
    scope = function.parent or function.module.body
    for decorator in function.decorators:
        named = decorator[:-1] if decorator[-1][0] == "(" else decorator
        if len(named) > 1 and named[-1] in _ROUTES:
            if any(str(each.of).startswith(_APPLICATIONS) for each in resolver.objects(scope, named[:-1])):
                return Callback(function, requests)
        if any(str(each.of).startswith(_VIEW_DECORATORS) for each in resolver.objects(scope, named)):
            return Callback(function, requests)
    if function.owner is None:
        is_view = names[:1] == ["request"] and function.module.name.endswith("views") and function.is_public
        return Callback(function, requests) if is_view else None
    for base in resolver.classes.foreign_bases(function.owner) if function.is_public else ():
        if base.startswith(_VIEWS) and function.name in _VERBS:
            return Callback(function, requests)
        if base.endswith("RequestHandler") and base.startswith(("socketserver.", "http.server.")):
            if has_threading_server and (function.name == "handle" or function.name.startswith("do_")):
                return Callback(function, requests)
    if names[1:] in (["request", "context"], ["request_iterator", "context"]):
        if any(last_name(base).endswith("Servicer") for base in function.owner.bases):
            return Callback(function, "the threads of a gRPC server", True)
    return None
