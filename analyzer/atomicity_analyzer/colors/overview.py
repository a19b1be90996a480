"""What `atomicity regions` shows of colors, and of how the program's locks would fit the exit policy."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.colors.palette import Paint, module_name
from atomicity_analyzer.colors.sections import sections_of
from atomicity_analyzer.facts import Module

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class ColorOutline(NamedTuple):
    name: str
    line: int
    variables: tuple[str, ...]
    per_object: bool
    inferred: bool
    reason: str

    def __str__(self) -> str:
        kind = f"{'inferred color' if self.inferred else 'color'} {self.name}"
        each = ", one for each object" if self.per_object else ""
        return f"{kind}{each}: {', '.join(self.variables)}" + (f"  [{self.reason}]" if self.reason else "")


def colors_in(project: Project, path: str) -> list[ColorOutline]:
    module = project.modules.get(path)
    found = [*_explicit(project, module), *_inferred(project, module)] if module else []
    return sorted(found, key=lambda color: (color.line, color.name))


def _explicit(project: Project, module: Module) -> Iterator[ColorOutline]:
    palette = sections_of(project).palette
    wearers: dict[str, dict[str, Paint]] = defaultdict(dict)
    named = [
        (f"{owner.name}.{name}", paint) for (owner, name), paint in (palette.fields | palette.values).items()
    ]
    for label, paint in (*named, *((cls.name, paint) for cls, paint in palette.classes.items())):
        if paint.module is module and not paint.inferred:
            wearers[paint.name][label] = paint
    for name, paints in wearers.items():
        first = min(paints.values(), key=lambda paint: paint.line)
        yield ColorOutline(name, first.line, tuple(paints), first.per_object, False, "")


def _inferred(project: Project, module: Module) -> Iterator[ColorOutline]:
    palette = sections_of(project).palette
    for group in palette.groups[module] if project.options.get("colorama.infer", True) else ():
        variables = palette.variables_of(module, group)
        names = [str(variable) for variable in variables if not palette.is_colored(variable)]
        if group.scope == "foreign":
            names = [f"*.{field.name}" for field in group.fields]
        if names:
            owner = "*" if group.scope == "foreign" else group.owner.rpartition(".")[2] or module_name(module)
            line = min(
                [line for _, line in group.declared.values()] or [line for line, _ in group.sites] or [1]
            )
            per_object = group.scope in ("instance", "foreign")
            yield ColorOutline(
                f"{owner}.{group.name}", line, tuple(names), per_object, True, group.reasons[0]
            )


def describe_census(counts: dict[str, int]) -> str:
    total, matched = counts["sections"], counts["matched"]
    return (
        f"critical sections: {total}, of which {matched} matched ({matched / total:.1%}) and "
        f"{counts['combined']} combined ({counts['combined'] / total:.1%}); the exit policy would make them "
        f"{counts['extended_size'] / max(counts['size'], 1):.2f} times as long"
    )
