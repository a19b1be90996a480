"""Finds the syntax that a site or a frame of a stack was running."""

from __future__ import annotations

import ast
import functools
import importlib.util
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from atomicity_model.paths import is_standard_library
from atomicity_model.sites import Frame, Site, Stack
from atomicity_model.trace import Module

Placed = ast.expr | ast.stmt
Body = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda | ast.Module
_COMPREHENSIONS = frozenset({"<listcomp>", "<setcomp>", "<dictcomp>"})
# What a frame can be running when it calls something, the likeliest first.
_CALLERS = (ast.Call, ast.Attribute, ast.Subscript, ast.Compare, ast.With, ast.expr, ast.stmt)


class Source:
    def __init__(self, path: str, data: bytes) -> None:
        self.path = path
        self.lines = importlib.util.decode_source(data).split("\n")
        self.tree = ast.parse(data)
        self.parents: dict[ast.AST, ast.AST] = {}
        self._by_end: dict[tuple[int, int], list[Placed]] = defaultdict(list)
        for parent in ast.walk(self.tree):
            for child in ast.iter_child_nodes(parent):
                self.parents[child] = parent
                if isinstance(child, Placed):
                    self._by_end[child.end_lineno or 0, child.end_col_offset or 0].append(child)

    def column(self, line: int, offset: int) -> int:
        """From a byte offset to a column that counts characters from 1."""
        return len(self.lines[line - 1].encode()[:offset].decode(errors="ignore")) + 1

    def offset(self, line: int, column: int) -> int:
        return len(self.lines[line - 1][: column - 1].encode()) if line <= len(self.lines) else 0

    def find(self, line: int, offset: int, end_line: int, end_offset: int) -> Placed | None:
        # The compiler moves the start of a call or an attribute that spans lines, but never the end.
        ending = self._by_end.get((end_line, end_offset), [])
        exact = [node for node in ending if (node.lineno, node.col_offset) == (line, offset)]
        for kind in _CALLERS:
            matching = [node for node in exact or reversed(ending) if isinstance(node, kind)]
            if matching:
                return matching[0]
        return None

    def ancestors(self, node: ast.AST) -> Iterator[tuple[ast.AST, ast.AST]]:
        """Each (parent, child) from `node` up to its function."""
        while node in self.parents:
            parent = self.parents[node]
            yield parent, node
            if isinstance(parent, Body):
                return
            node = parent

    def text(self, node: Placed) -> str:
        if node.lineno != node.end_lineno:
            return ast.unparse(node)
        return self.lines[node.lineno - 1].encode()[node.col_offset : node.end_col_offset].decode()


@dataclass(frozen=True)
class Point:
    """A node that a task ran."""

    source: Source
    node: Placed

    @property
    def body(self) -> Body:
        *_, (body, _) = self.source.ancestors(self.node)
        assert isinstance(body, Body)
        return body

    @property
    def statement(self) -> ast.stmt:
        node: ast.AST = self.node
        while not isinstance(node, ast.stmt):
            node = self.source.parents[node]
        return node

    @property
    def operation(self) -> Point:
        """For the name of a method, the call of it."""
        parent = self.source.parents[self.node]
        is_callee = isinstance(parent, ast.Call) and parent.func is self.node
        return Point(self.source, parent) if is_callee else self  # type: ignore[arg-type]

    def _definitions(self) -> Iterator[ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef]:
        node: ast.AST = self.node
        while node in self.source.parents:
            node = self.source.parents[node]
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                yield node

    @property
    def function(self) -> str:
        return ".".join(reversed([node.name for node in self._definitions()]))

    @property
    def class_name(self) -> str:
        return next((node.name for node in self._definitions() if isinstance(node, ast.ClassDef)), "")


@functools.lru_cache(maxsize=128)
def _parse(path: str, data: bytes | None) -> Source | None:
    try:
        if data is None:
            with open(path, "rb") as file:
                data = file.read()
        return Source(path, data)
    except (OSError, SyntaxError, ValueError, RecursionError):
        return None


_modules: Mapping[str, Module] = {}


def read_from(modules: Mapping[str, Module]) -> None:
    """Say which modules the trace in hand had instrumented."""
    global _modules
    _modules = modules


def source_of(path: str) -> Source | None:
    """The text that was instrumented, even if the file has changed since."""
    loaded = _modules.get(path)
    return _parse(path, loaded and loaded.source)


def is_instrumented(path: str) -> bool:
    return path in _modules


def point_of_site(site: Site) -> Point | None:
    source = source_of(site.path)
    if source is None:
        return None
    start, end = source.offset(site.line, site.column), source.offset(site.end_line, site.end_column)
    node = source.find(site.line, start, site.end_line, end)
    return Point(source, node) if node else None


def point_of_frame(frame: Frame) -> Point | None:
    source = source_of(frame.path)
    node = source and source.find(*frame.span)
    return Point(source, node) if source and node else None


@functools.lru_cache(maxsize=4096)
def calls_of(stack: Stack) -> tuple[Frame, ...]:
    """One frame for each function, innermost first: a comprehension stands for the function around it."""
    frames: list[Frame] = []
    inside_comprehension = False
    for frame in stack.frames:
        if not inside_comprehension:
            frames.append(frame)
        inside_comprehension = frame.code.co_name in _COMPREHENSIONS
    return tuple(frames)


def own_frames(stack: Stack | None) -> list[Frame]:
    """The frames in instrumented code or, failing any, those outside the standard library."""
    frames = calls_of(stack) if stack else ()
    return [frame for frame in frames if is_instrumented(frame.path)] or [
        frame for frame in frames if not is_standard_library(frame.path)
    ]
