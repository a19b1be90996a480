"""Writes Colorama's annotations as edits, for findings from source and from runs alike."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import TYPE_CHECKING

from atomicity_model.directives import spell
from atomicity_report.model import Edit, Fix
from atomicity_rules.repairs.editing import source_of

if TYPE_CHECKING:
    from atomicity_analyzer.colors.inference import Group

_CALLS = {"release": "color_release", "colorcheck": "colorcheck"}
_PLAIN = re.compile(r"[^\W\d]\w*(?:\.\w+|\[\w+\])*")
_LOOPS = (ast.While, ast.For)
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)


def editor_for(path: str, text: str) -> Editor:
    return Editor(path, text)


class Editor:
    """`target` is always an expression for the colored data, or "" if the function cannot name it."""

    def __init__(self, path: str, text: str) -> None:
        self._source = source_of(path, text)

    def colorcheck(self, target: str, line: int, *, is_object: bool) -> Fix:
        text = self._spell("colorcheck", target, is_object)
        advice = f"`{text}`" if text else "`colorama.colorcheck()` of the data"
        return Fix(
            f"put {advice} before line {line}, so that one section spans both", self._before(line, text)
        )

    def release(self, target: str, line: int, *, is_object: bool) -> Fix:
        text = self._spell("release", target, is_object)
        advice = f"`{text}`" if text else "`colorama.color_release()`"
        return Fix(
            f"if other tasks may use it from there on, put {advice} before line {line}",
            self._before(line, text),
        )

    def release_each_turn(self, target: str, line: int, *, is_object: bool) -> Fix:
        """Before each pause of the loop around `line` or, if it has none, wherever an iteration ends."""
        loops = [node for node in self._source.around(line) if isinstance(node, _LOOPS)]
        if not loops:
            return self.release(target, line, is_object=is_object)
        loop, text = loops[-1], self._spell("release", target, is_object)
        inside = list(_own_statements(loop.body))
        stops = [node for node in inside if _is_sleep(node)]
        edits = [edit for node in stops for edit in self._before(node.lineno, text)]
        if not stops:
            last = loop.body[-1]
            skips = (node for node in inside if isinstance(node, ast.Continue))
            edits += [edit for node in skips for edit in self._before(node.lineno, text)]
            if text and self._source.starts_line(last) and not isinstance(last, ast.Continue):
                end = last.end_lineno or last.lineno
                edits.append(self._source.append(end, f"\n{self._source.margin(last.lineno)}{text}"))
        advice = f"`{text}`" if text else "`colorama.color_release()`"
        return Fix(f"give the color up on each turn of the loop, with {advice}", tuple(edits))

    def color(self, group: Group, name: str = "", lines: Iterable[int] | None = None) -> Fix:
        """Write down an inferred color, or add some of its variables to the color called `name`."""
        if not name:
            file = PurePath(self._source.path)
            module = file.parent.name if file.stem == "__init__" else file.stem
            owner = "self" if group.scope == "instance" else group.owner.rpartition(".")[2] or module
            name = re.sub(r"[^\w.-]", "_", f"{owner}.{group.name}")
        comment = spell("color", name)
        chosen = sorted({line for _, line in group.declared.values()} if lines is None else set(lines))
        edits = tuple(edit for line in chosen for edit in self._comment(line, comment))
        is_whole = len(edits) == len(chosen) and len(group.declared) == len(group.fields)
        return Fix(f"add `{comment}` where each is first assigned", edits if is_whole else ())

    def _comment(self, line: int, comment: str) -> tuple[Edit, ...]:
        statement = self._source.around(line)[-1:]
        if not statement or not isinstance(statement[0], ast.Assign | ast.AnnAssign):
            return ()
        text = self._source.line(line)
        if statement[0].lineno == statement[0].end_lineno and not text[statement[0].end_col_offset :].strip():
            return (self._source.append(line, f"  {comment}"),)
        return self._before(line, comment)

    def _spell(self, verb: str, target: str, is_object: bool) -> str:
        """A call where the module imports the API and a call can say it, and else a comment."""
        if not _PLAIN.fullmatch(target):
            return ""
        owner, _, field = target.rpartition(".")
        api = self._source.api("colorama")
        if api and is_object:
            return f"{api}.{_CALLS[verb]}({target})"
        if api and owner and field.isidentifier() and not field.startswith("__"):
            return f'{api}.{_CALLS[verb]}({owner}, "{field}")'
        return spell(verb, target)

    def _before(self, line: int, text: str) -> tuple[Edit, ...]:
        for node in reversed(self._source.around(line)) if text else ():
            if isinstance(node, _SCOPES):
                break
            if self._source.starts_line(node):
                return (self._source.above(node, text),)
        return ()


def _own_statements(nodes: Iterable[ast.AST]) -> Iterator[ast.stmt]:
    for node in nodes:
        if isinstance(node, ast.stmt):
            yield node
        if not isinstance(node, (*_LOOPS, *_SCOPES, ast.expr)):
            yield from _own_statements(ast.iter_child_nodes(node))


def _is_sleep(node: ast.stmt) -> bool:
    callee = getattr(node.value, "func", None) if isinstance(node, ast.Expr) else None
    return (getattr(callee, "attr", None) or getattr(callee, "id", None)) == "sleep"
