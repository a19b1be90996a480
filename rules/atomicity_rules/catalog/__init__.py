"""One file a rule. The test process imports these, so they load no third-party library on import."""

import functools
import importlib
import pkgutil

from atomicity_rules.rule import Rule


@functools.cache
def all_rules() -> dict[str, Rule]:
    """Every rule by name, in alphabetical order."""
    rules = {}
    for entry in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{entry.name}")
        for value in vars(module).values():
            if isinstance(value, type) and issubclass(value, Rule) and value.__module__ == module.__name__:
                rules[value.name] = value()
    return dict(sorted(rules.items()))
