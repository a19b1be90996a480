"""What paths, imports and names say of who runs some code, and when."""

import re

from atomicity_analyzer.facts import Function, Module
from atomicity_analyzer.linking.resolver import enclosing_method
from atomicity_analyzer.refs import last_name

_SUPPORT_FOLDERS = frozenset(
    "test tests testing testsuite unittest unittests example examples sample samples demo demos"
    " benchmark benchmarks doc docs".split()
)
_SUPPORT_FILE = re.compile(r"test_.*|.*_tests?|tests?|testing|conftest|test_?(?:utils?|helpers?|case)")
# These may only be called from the thread that runs their event loop.
_TOOLKITS = frozenset("tkinter PyQt5 PyQt6 PySide2 PySide6 wx curses turtle asyncore asynchat".split())
_EVENT_LOOPS = frozenset({"asyncio", "twisted", "tornado", "trio"})
_END = r"(?:_|[A-Z]|$)"
_EXTENSIONS = r"(?:listener|handler|callback|hook|plugin|observer|subscriber|filter|middleware|route)"
_REGISTERS = re.compile(
    rf"_*(?:(?:un|de)?register|(?:un)?subscribe|(?:un)?install|(?:un)?mount){_END}"
    rf"|_*(?:add|remove|attach|detach)\w*?(?i:{_EXTENSIONS})s?$"
)
_CONFIGURES = re.compile(
    rf"_*(?:set_?[uU]p|tear_?[dD]own|configure|reset|patch|unpatch|enable|disable){_END}|.*_test_"
)
_SETS_UP = re.compile(r"_*(?:configure|set_?up|init|initialize)$")
_STARTS = re.compile(
    r"_*(?:(?:\w+_)?start|start_\w+|connect|open|prepare|bind|listen|init|initialize|enter__)$"
)
_STOPS = re.compile(r"_*(?:(?:\w+_)?stop|stop_\w+|close|shut_?down|disconnect|terminate|dispose|exit__)$")


def is_support_module(module: Module) -> bool:
    """Tests, their helpers, examples and benchmarks."""
    is_inside = module.label != module.path and not module.label.startswith(("/", "../"))
    *folders, name = module.label.removesuffix(".py").split("/") if is_inside else module.name.split(".")
    return (
        not _SUPPORT_FOLDERS.isdisjoint(folders)
        or bool(_SUPPORT_FILE.fullmatch(name))
        or not {"pytest", "_pytest"}.isdisjoint(_packages(module))
    )


def is_test(function: Function) -> bool:
    """A test that stands among other code."""
    while function.parent is not None:
        function = function.parent
    if function.owner is None:
        return function.name.startswith("test_")
    return any(last_name(base).endswith("TestCase") for base in function.owner.bases)


def is_main_thread_module(module: Module) -> bool:
    """A user interface, a script, or code for an event loop that knows no threads."""
    packages = _packages(module)
    is_on_a_loop = not _EVENT_LOOPS.isdisjoint(packages) and packages.isdisjoint(("threading", "concurrent"))
    return is_on_a_loop or not _TOOLKITS.isdisjoint(packages) or ".scripts." in f".{module.name}"


def _packages(module: Module) -> set[str]:
    imported = [ref[0][2:] for refs in module.names.values() for ref in refs if ref[0][0] == "i"]
    return {name.partition(".")[0] for name in (*imported, *module.star_imports)}


def is_main(function: Function) -> bool:
    return function.owner is None and (function.name == "main" or function.module.name.endswith("__main__"))


def registers(function: Function) -> bool:
    """Whether its name says that it adds or removes an extension."""
    return bool(_REGISTERS.match(enclosing_method(function).name))


def configures(function: Function) -> bool:
    """Whether its name says that it sets the process up, or takes it down."""
    is_initializer = function.owner is None and sets_up(function)
    return is_initializer or registers(function) or bool(_CONFIGURES.match(enclosing_method(function).name))


def sets_up(function: Function) -> bool:
    """Whether its name says that it prepares an object, which is done before threads get that object."""
    return bool(_SETS_UP.match(enclosing_method(function).name))


def starts(function: Function) -> bool:
    """Whether its name says that it begins its object's working life."""
    return bool(_STARTS.match(function.name)) or sets_up(function)


def stops(function: Function) -> bool:
    return bool(_STOPS.match(function.name))


def follows_a_fork(function: Function) -> bool:
    """A child process starts with one thread."""
    return "afterfork" in (name := function.name.replace("_", "").lower()) or "atfork" in name
