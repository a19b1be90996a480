"""One file a rule. The test process imports these, so they load no third-party library on import."""

import functools
import importlib
import pkgutil

from atomicity_rules.harm.answers import Harm, Words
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


def explanation(harm: Harm) -> tuple[str, Words]:
    """The rule that explains what the judge found, and its words for that."""
    rule = next(rule for rule in all_rules().values() if harm.consequence in rule.explains)
    words = rule.explains[harm.consequence]
    if harm.is_split:
        message = f"the lock is released midway, so {words.message}"
        return "split-critical-section", words._replace(
            message=message, advice="check again under the second hold"
        )
    return rule.name, words
