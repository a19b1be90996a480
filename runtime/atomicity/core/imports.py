"""Acts on a module once the program has imported it, so that we need not import it ourselves."""

import sys
from collections.abc import Callable
from typing import Any

_Action = Callable[[Any], None]

# By the module's name. The import hook calls `announce` for these.
awaited: dict[str, list[_Action]] = {}


def when_imported(name: str, action: _Action) -> None:
    """`action` gets the module now if it is there, and else right after its body has run."""
    if sys.modules.get(name) is None:
        awaited.setdefault(name, []).append(action)
    else:
        action(sys.modules[name])


def announce(name: str, module: Any) -> None:
    for action in awaited.pop(name, ()):
        action(module)
