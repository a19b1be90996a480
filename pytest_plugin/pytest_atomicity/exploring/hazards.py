"""Why a test cannot run in several tasks at once. Copies of it would only find faults in each other."""

from __future__ import annotations

import ast
import functools
import inspect
import re
import types
import unittest
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from atomicity.core.run import state

_FIXTURES = frozenset(
    "monkeypatch capsys capsysbinary capteesys capfd capfdbinary caplog recwarn pytester testdir subtests "
    "mocker class_mocker module_mocker package_mocker session_mocker benchmark freezer time_machine fs "
    "requests_mock httpx_mock respx_mock".split()
)
# Names that are too common to go by, under the plugin whose they must be.
_PLUGIN_FIXTURES = {"pytest_django": {"_django_db_helper", "live_server", "settings", "mailoutbox"}}
# Matched against a dotted name as the test's own imports spell it out.
_HELPERS = re.compile(
    r"""(?:unittest\.)?mock\.patch | _?pytest\.(?:\w+\.)?(?:warns|deprecated_call|MonkeyPatch)
    | _?(?:py_)?warnings\.(?:catch_warnings|simplefilter|filterwarnings|resetwarnings)
    | contextlib\.(?:redirect_stdout|redirect_stderr|chdir) | (?:os|posix|nt)\.(?:chdir|putenv|unsetenv|umask)
    | os\.environ\.(?:update|pop|clear|setdefault) | sys\.(?:path|modules)\.(?:insert|append|pop|remove)
    | sys\.set(?:recursionlimit|trace|profile|switchinterval) | signal\.(?:signal|alarm|setitimer)
    | _?locale\.setlocale | random\.seed | importlib\.reload | time\.tzset | logging\.disable
    | freezegun\.(?:api\.)?freeze_time | time_machine\.travel | responses\.activate
    | (?:click|typer)\.testing\.CliRunner
    | \w+\.assert(?:Warns|WarnsRegex|Logs|NoLogs) | \w+\.getfixturevalue""",
    re.VERBOSE,
)
_PROCESS_WIDE = re.compile(r"os\.environ|sys\.\w+|builtins\.\w+")
_DEEPEST = 4


def ambient_fixtures(item: pytest.Function) -> set[str]:
    """Those that a test gets only because a plugin is installed. All its copies share one of each."""
    information, installed = item._fixtureinfo, item.config.pluginmanager.list_plugin_distinfo()
    definitions = information.name2fixturedefs
    plugins = {str(getattr(plugin, "__name__", "")).partition(".")[0] for plugin, _ in installed}
    theirs = {name for name, found in definitions.items() if _package(found[-1]) in plugins}
    marked = [name for marker in item.iter_markers("usefixtures") for name in marker.args]
    wanted, pending = set(), [*information.argnames, *marked, *({*information.initialnames} - theirs)]
    while pending:
        if (name := pending.pop()) not in wanted:
            wanted.add(name)
            pending += [needed for definition in definitions.get(name, ()) for needed in definition.argnames]
    return set(information.names_closure) - wanted


def _package(definition: Any) -> str:
    return str(getattr(definition.func, "__module__", "")).partition(".")[0]


def reason_to_leave_out(item: pytest.Item) -> str | None:
    """Once the test's fixtures are set up, since they may ask for others by name."""
    if state.withdrawn:
        return state.withdrawn
    if marker := item.get_closest_marker("thread_unsafe"):
        reason = marker.kwargs.get("reason") or next(iter(marker.args), None)
        return "it is marked thread_unsafe" + (f": {reason}" if reason else "")
    if any(marker.args[:1] == ("off",) for marker in [item.get_closest_marker("atomicity")] if marker):
        return "its atomicity marker says off"
    if not isinstance(item, pytest.Function):
        return "it is not a test function"
    function = item.function
    if inspect.iscoroutinefunction(inspect.unwrap(function)) or inspect.isasyncgenfunction(function):
        return "it is asynchronous"
    if getattr(function, "is_hypothesis_test", False):
        return "Hypothesis runs it"
    if getattr(function, "__unittest_expecting_failure__", False):
        return "it is expected to fail"
    if any(base.__module__.startswith("django.") for base in getattr(item.cls, "__mro__", ())):
        return "it is a Django test case"
    ambient, in_use = ambient_fixtures(item), item._request._fixture_defs
    shared = sorted(_FIXTURES.intersection(item.fixturenames) - ambient)
    shared += [name for name in sorted(in_use) if name in _PLUGIN_FIXTURES.get(_package(in_use[name]), ())]
    if shared:
        return f"it uses the {shared[0]} fixture"
    for source, part in _parts(item, ambient):
        if found := _hazard(part, item.cls, item.path, _DEEPEST):
            return f"{source} {found}"
    return None


def _parts(item: pytest.Function, ambient: set[str]) -> Iterator[tuple[str, Any]]:
    """The code that each copy would run."""
    yield "it", item.function
    is_case = item.cls is not None and issubclass(item.cls, unittest.TestCase)
    for name in ("setUp", "tearDown") if is_case else ("setup_method", "teardown_method"):
        yield f"its {name}", getattr(item.cls, name, None)
    for name in () if item.cls else ("setup_function", "teardown_function"):
        yield f"its {name}", getattr(item.module, name, None)
    for name, definitions in item._fixtureinfo.name2fixturedefs.items():
        for definition in definitions:
            is_pytests = getattr(definition.func, "__module__", "").startswith("_pytest.")
            if definition.scope == "function" and not is_pytests and name not in ambient:
                yield f"its fixture {name}", definition.func


def _hazard(function: Any, cls: type | None, test_path: Path, depth: int) -> str | None:
    """Helpers are followed as long as they are the tests' own."""
    function = getattr(function, "__func__", function)
    if not isinstance(function, types.FunctionType):
        return None
    if vars(function).get("patchings"):
        return "uses unittest.mock.patch"
    if vars(function).get("__thread_safe__") is False:
        return f"uses {function.__name__}, whose __thread_safe__ is False"
    if "__wrapped__" in vars(function) and depth:
        is_patch = function.__code__.co_filename.endswith("mock.py")
        return (
            "uses unittest.mock.patch"
            if is_patch
            else _hazard(vars(function)["__wrapped__"], cls, test_path, depth - 1)
        )
    if depth < _DEEPEST - 1 and not _is_test_code(function, test_path):
        return None
    for parts, is_assigned in _names(function.__code__):
        name, value = _resolve(parts, function.__globals__)
        if is_assigned and _PROCESS_WIDE.fullmatch(name):
            return f"changes {name}"
        if is_assigned and len(parts) > 1 and _is_module(parts[:-1], function.__globals__):
            return f"changes {name}"
        if match := _HELPERS.match(name):
            if name[match.end() : match.end() + 1] in ("", "."):
                return f"uses {match[0]}"
        helper = getattr(cls, parts[1], None) if parts[0] == "self" and len(parts) == 2 else value
        if depth > 1 and helper is not function and (found := _helper_hazard(helper, cls, test_path, depth)):
            return found
    return None


def _helper_hazard(helper: Any, cls: type | None, test_path: Path, depth: int) -> str | None:
    return _hazard(helper, cls, test_path, min(depth, _DEEPEST - 1) - 1)


def _is_test_code(function: types.FunctionType, test_path: Path) -> bool:
    path = Path(function.__code__.co_filename)
    is_nearby = path.parent == test_path.parent and path.parent.name.startswith("test")
    return path == test_path or is_nearby or path.name.startswith(("test", "conftest"))


def _is_module(parts: tuple[str, ...], namespace: dict[str, Any]) -> bool:
    return isinstance(_resolve(parts, namespace)[1], types.ModuleType)


def _resolve(parts: tuple[str, ...], namespace: dict[str, Any]) -> tuple[str, object]:
    """A dotted name with its first part as its own module calls it, and its value if modules lead there."""
    value, head = namespace.get(parts[0]), parts[0]
    if isinstance(value, types.ModuleType):
        head = value.__name__
    elif isinstance(value, types.FunctionType | types.BuiltinFunctionType | type):
        head = f"{value.__module__}.{value.__name__}"
    elif type(value).__name__ == "_Environ":
        head = "os.environ"
    for part in parts[1:]:
        value = vars(value).get(part) if isinstance(value, types.ModuleType) else None
    return ".".join((head, *parts[1:])), value


@functools.cache
def _names(code: types.CodeType) -> list[tuple[tuple[str, ...], bool]]:
    """The dotted names in a function's source, with whether it or an item of it is assigned."""
    try:
        source = inspect.getsource(code)
        tree = ast.parse(f"if 1:\n{source}" if source[0].isspace() else source)
    except (OSError, SyntaxError, TypeError):
        return []
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        if isinstance(node, ast.ImportFrom)
        else alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Name | ast.Attribute | ast.Subscript):
            is_assigned = not isinstance(node.ctx, ast.Load)
            text = ast.unparse(node.value if isinstance(node, ast.Subscript) else node)
            if re.fullmatch(r"[\w.]+", text) and not (is_assigned and isinstance(node, ast.Name)):
                head, *rest = text.split(".")
                is_item = isinstance(node, ast.Subscript)
                parts = (*imported.get(head, head).split("."), *rest)
                names.append((parts, is_assigned and (not is_item or parts[-1] in ("environ", "modules"))))
    return names
