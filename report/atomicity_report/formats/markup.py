"""HTML and SVG elements. Text is escaped unless it is `Markup`, so forgetting to escape is not possible."""

from collections.abc import Sequence
from html import escape

from atomicity_report.formats.view import printable

_VOID = frozenset({"meta", "input"})


class Markup(str):
    """Text that is already markup."""


Content = str | Sequence["Content"]


def tag(element: str, /, *children: Content, **attributes: object) -> Markup:
    """`class_` is written `class` and `data_rule` `data-rule`; an attribute that is None is left out."""
    pairs = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(printable(str(value)))}"'
        for name, value in attributes.items()
        if value is not None
    )
    if element in _VOID:
        return Markup(f"<{element}{pairs}>")
    return Markup(f"<{element}{pairs}>{_join(children)}</{element}>")


def inline_code(text: str) -> list[str]:
    """A message with its `quoted` names as code."""
    parts = text.split("`")
    if len(parts) % 2 == 0:
        return [text]
    return [tag("code", part) if index % 2 else part for index, part in enumerate(parts)]


def _join(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return escape(printable(content), quote=False)
    return "".join(map(_join, content))
