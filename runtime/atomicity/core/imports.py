"""Acts on a module when the program imports it, so that we need not import it ourselves."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

_Wrapper = Callable[[Any], contextlib.AbstractContextManager[object]]

# By a module's name, what its body runs inside. The import hook calls `running` for these.
awaited: dict[str, list[_Wrapper]] = {}


def around_import(name: str, wrapper: _Wrapper) -> None:
    """`wrapper` gets the module, and gives a context for its body. That is empty if the body has run."""
    if sys.modules.get(name) is None:
        awaited.setdefault(name, []).append(wrapper)
    else:
        with wrapper(sys.modules[name]):
            pass


def when_imported(name: str, action: Callable[[Any], None]) -> None:
    """`action` gets the module now if it is there, and else right after its body has run."""
    around_import(name, functools.partial(_afterwards, action))


@contextlib.contextmanager
def _afterwards(action: Callable[[Any], None], module: Any) -> Iterator[None]:
    yield
    action(module)


@contextlib.contextmanager
def running(name: str, module: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for wrapper in tuple(awaited.get(name, ())):
            stack.enter_context(wrapper(module))
        yield
    awaited.pop(name, None)
