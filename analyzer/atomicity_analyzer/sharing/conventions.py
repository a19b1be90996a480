"""Code that by convention runs on one thread. This weakens only the evidence that a variable is global."""

import re

from atomicity_analyzer.facts import Function, Module
from atomicity_analyzer.linking.resolver import enclosing_method

_TEST_SUPPORT = re.compile(r"(?:^|\.)(?:tests?|testing|unittest|conftest)(?:\.|$)")
# These may only be called from the thread that runs their event loop.
_TOOLKITS = frozenset("tkinter PyQt5 PyQt6 PySide2 PySide6 wx curses turtle asyncore asynchat".split())
_CONFIGURES = re.compile(
    r"_*(?:(?:un|de)register|(?:un)?install|set_?[uU]p|tear_?[dD]own|configure|reset|patch|unpatch)(?:_|[A-Z]|$)"
    r"|.*_test_"
)
_SETS_UP = re.compile(r"_*(?:configure|set_?up|init|initialize)$")


def is_single_threaded_module(module: Module) -> bool:
    """Test support, or a user interface."""
    imported = [ref[0][2:] for refs in module.names.values() for ref in refs if ref[0][0] == "i"]
    packages = {name.partition(".")[0] for name in (*imported, *module.star_imports)}
    return bool(_TEST_SUPPORT.search(module.name) or packages & _TOOLKITS)


def configures(function: Function) -> bool:
    """Whether its name says that it sets the process up, or takes it down."""
    return bool(_CONFIGURES.match(enclosing_method(function).name))


def sets_up(function: Function) -> bool:
    """Whether its name says that it prepares an object, which is done before threads get that object."""
    return bool(_SETS_UP.match(enclosing_method(function).name))


def follows_a_fork(function: Function) -> bool:
    """A child process starts with one thread."""
    return "afterfork" in (name := function.name.replace("_", "").lower()) or "atfork" in name
