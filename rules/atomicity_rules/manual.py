"""Each rule's manual, made from its docstring, and the names by which users choose rules."""

import functools
import inspect
import typing
from collections.abc import Iterator, Mapping

from atomicity_report.formats.view import Manual
from atomicity_rules.catalog import all_rules
from atomicity_rules.rule import Family

FAMILIES: tuple[str, ...] = typing.get_args(Family)


@functools.cache
def manuals() -> dict[str, Manual]:
    result = {}
    for name, rule in all_rules().items():
        text = inspect.cleandoc(type(rule).__doc__ or name)
        result[name] = Manual(" ".join(text.partition("\n\n")[0].split()), _fence(text), rule.family)
    return result


class LazyManuals(Mapping[str, Manual]):
    """Most formats show none, and loading every rule is a good part of a short test run's cost."""

    def __getitem__(self, name: str) -> Manual:
        return manuals()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(manuals())

    def __len__(self) -> int:
        return len(manuals())


def selectors() -> list[str]:
    return [*all_rules(), *FAMILIES, "all"]


def family_of(rule: str) -> str:
    """Empty for a rule that only a newer release knows."""
    return all_rules()[rule].family if rule in all_rules() else ""


def _fence(text: str) -> str:
    """Turn the indented examples of a docstring into fenced Python, which editors and hosts highlight."""
    lines: list[str] = []
    fenced = example = False
    for line in [*text.split("\n"), "."]:
        starts_block = not lines or not lines[-1] or lines[-1].startswith("#") or lines[-1].endswith(":")
        if example and line and not line.startswith("    "):
            while not lines[-1]:
                lines.pop()
            lines += ["```", ""]
            example = False
        elif not example and not fenced and line.startswith("    ") and starts_block:
            lines += ["", "```python"] if lines and lines[-1] else ["```python"]
            example = True
        fenced ^= not example and line.startswith("```")
        lines.append(line[4:] if example else line)
    return "\n".join(lines[:-1]).strip()
