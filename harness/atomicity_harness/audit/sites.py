"""The places where test code may call the code under test, and the rewriting that intercepts them.

`cache.inc("hits")` becomes `HOOK(key, cache, "hits")`. The operands are evaluated where they stood, and the
hook carries out the operation, here or in another thread. Only forks and replays run this form.
"""

from __future__ import annotations

import ast
import copy
import functools
import gc
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, Literal

from atomicity.instrument.loader import finder
from atomicity_model.effects import BY_NAME
from atomicity_report.files import project_path

HOOK = "__atomicity_audit__"
# In place of a key: a function of the tests' that changes state has begun.
CHANGES_STATE = ""
# "with" is a whole block with nothing in it, and "exit" is the end of one that the test has entered.
Kind = Literal[
    "call", "method", "builtin", "attribute", "operator", "store", "iterate", "with", "exit", "assert"
]
Function = ast.FunctionDef | ast.AsyncFunctionDef

_BUILTINS = frozenset(
    "len str repr bytes bool int float hash list tuple set frozenset dict sorted sum min max any all next "
    "getattr hasattr setattr dir".split()
)
_NEED_THEIR_FRAME = frozenset(
    "super locals globals vars eval exec dir breakpoint _getframe currentframe".split()
)
_OPERATORS = {ast.Subscript: "__getitem__", ast.In: "__contains__", ast.NotIn: "__contains__"}
_LONGEST = 80
_SHAPES = {
    "iterate": "list(_0)",
    "with": "with _0:\n    pass",
    "exit": "_0.__exit__(None, None, None)",
    "assert": "bool(_0)",
}


@dataclass(eq=False)
class Site:
    key: str
    path: str
    module: str
    kind: Kind
    # Of a module that has not been rewritten. For "iterate", "with" and "exit", it is the one operand.
    node: ast.expr | ast.stmt
    function: Function
    # It is in no lambda or comprehension, so a statement can be put before it.
    is_direct: bool

    @functools.cached_property
    def operands(self) -> list[ast.expr]:
        if self.kind in _SHAPES:
            assert isinstance(self.node, ast.expr)
            return [self.node]
        return [getattr(holder, name) if index is None else getattr(holder, name)[index]
                for holder, name, index in _slots(self.node, self.kind)]  # fmt: skip

    @functools.cached_property
    def receiver(self) -> int:
        """Which operand the operation is on."""
        if isinstance(self.node, ast.Compare) and self.kind == "operator":
            return int(isinstance(self.node.ops[0], ast.In | ast.NotIn))
        return int(isinstance(self.node, ast.Assign))

    @functools.cached_property
    def name(self) -> str:
        """The receiver's method or attribute."""
        node = self.node
        if self.kind in _SHAPES:
            return {"iterate": "__iter__", "with": "__enter__", "exit": "__exit__"}.get(self.kind, "")
        if isinstance(node, ast.Call):
            return getattr(node.func, "attr", "") or (
                f"{ast.unparse(node.func)}()" * (self.kind == "builtin")
            )
        if isinstance(node, ast.Assign | ast.Delete):
            verb = "__setitem__" if isinstance(node, ast.Assign) else "__delitem__"
            return getattr(node.targets[0], "attr", verb)
        if isinstance(node, ast.Attribute):
            return node.attr
        operator = type(node.ops[0] if isinstance(node, ast.Compare) else getattr(node, "op", node))
        return _OPERATORS.get(operator) or f"__{operator.__name__.lower().removeprefix('bit')}__"

    def spelled(self, operands: list[ast.expr]) -> ast.stmt:
        """The operation on other operands."""
        if self.kind in _SHAPES:
            return _Substitution(operands[0]).visit(ast.parse(_SHAPES[self.kind]).body[0])  # type: ignore[no-any-return]
        node = copy.deepcopy(self.node, {id(operand): operand for operand in self.operands})
        for (holder, name, index), operand in zip(_slots(node, self.kind), operands, strict=True):
            _put(holder, name, index, operand)
        return node if isinstance(node, ast.stmt) else ast.Expr(node)

    @functools.cached_property
    def text(self) -> str:
        return text_of(self.spelled(self.operands))

    @functools.cached_property
    def operation(self) -> Callable[..., Any]:
        """A function of the operands. Its frame is in no file, so no finding can be placed there."""
        names = [f"_{index}" for index in range(len(self.operands))]
        statement = self.spelled([ast.Name(name, ast.Load()) for name in names])
        body = ast.Return(statement.value) if isinstance(statement, ast.Expr) else statement
        text = ast.unparse(ast.fix_missing_locations(body)).replace("\n", "\n    ")
        scope: dict[str, Any] = {"__name__": self.module, "__file__": self.path}
        exec(compile(f"def call({', '.join(names)}):\n    {text}", "<call>", "exec"), scope)
        return scope.pop("call")  # type: ignore[no-any-return]


def text_of(statement: ast.stmt) -> str:
    text = " ".join(
        ast.unparse(ast.fix_missing_locations(statement)).replace(":\n    pass", ": ...").split("\n")
    )
    return f"`{text if len(text) <= _LONGEST else text[:_LONGEST] + '…'}`"


class _Substitution(ast.NodeTransformer):
    def __init__(self, operand: ast.expr) -> None:
        self._operand = operand

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._operand if node.id == "_0" else node


_Slot = tuple[ast.AST, str, int | None]


def _slots(node: ast.AST, kind: Kind) -> list[_Slot]:
    """Where the operands stand, in the order of their evaluation."""
    if isinstance(node, ast.Call):
        slots: list[_Slot] = {"method": [(node.func, "value", None)], "call": [(node, "func", None)]}.get(
            kind, []
        )  # type: ignore[assignment]
        for index, argument in enumerate(node.args):
            slots.append(
                (argument, "value", None) if isinstance(argument, ast.Starred) else (node, "args", index)
            )
        return slots + [(keyword, "value", None) for keyword in node.keywords]
    if isinstance(node, ast.Assign):
        return [(node, "value", None), *_slots(node.targets[0], kind)]
    if isinstance(node, ast.Delete):
        return _slots(node.targets[0], kind)
    if isinstance(node, ast.Subscript):
        return [(node, "value", None), (node, "slice", None)]
    if isinstance(node, ast.Compare):
        return [(node, "left", None), (node, "comparators", 0)]
    if isinstance(node, ast.BinOp):
        return [(node, "left", None), (node, "right", None)]
    return [(node, "value", None)]


def _put(holder: ast.AST, name: str, index: int | None, value: ast.expr) -> None:
    if index is None:
        setattr(holder, name, value)
    else:
        getattr(holder, name)[index] = value


def _is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__")


def _kind_of(node: ast.AST, shadowed: set[str]) -> Kind | None:
    """Tests that reach into private state do what no caller may, so that is left alone."""
    if isinstance(node, ast.Call):
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
        if _is_private(name) and isinstance(node.func, ast.Attribute):
            return None
        if isinstance(node.func, ast.Name) and name in _BUILTINS and name not in shadowed and node.args:
            return None if isinstance(node.args[0], ast.Starred) else "builtin"
        return (
            None
            if name in _NEED_THEIR_FRAME
            else "method"
            if isinstance(node.func, ast.Attribute)
            else "call"
        )
    if isinstance(node, ast.Assign | ast.Delete):
        return "store" if len(node.targets) == 1 and _is_part(node.targets[0]) else None
    if isinstance(node, ast.Attribute | ast.Subscript):
        if not isinstance(node.ctx, ast.Load) or not _is_part(node):
            return None
        return "attribute" if isinstance(node, ast.Attribute) else "operator"
    if isinstance(node, ast.Compare):
        return "operator" if len(node.ops) == 1 and not isinstance(node.ops[0], ast.Is | ast.IsNot) else None
    return "operator" if isinstance(node, ast.BinOp) else None


def _is_part(node: ast.expr) -> bool:
    if isinstance(node, ast.Subscript):
        return not any(isinstance(part, ast.Slice) for part in ast.walk(node.slice))
    return isinstance(node, ast.Attribute) and not node.attr.startswith("_")


class Sites:
    """The sites of all test modules that have been rewritten."""

    def __init__(self, root: Path, modules: Mapping[str, str]) -> None:
        self._modules = modules
        self.by_key: dict[str, Site] = {}
        self.trees: dict[str, ast.Module] = {}
        self._root = root
        self._cold: dict[Function, list[Site]] = defaultdict(list)
        self._functions: dict[str, list[FunctionType]] = defaultdict(list)
        for function in gc.get_objects():
            if type(function) is FunctionType:
                self._functions[function.__code__.co_filename].append(function)

    def warm(self, keys: Iterable[str]) -> None:
        """Prepare the sites of these ones' functions once, or else every fork would."""
        for function in {self.by_key[key].function for key in keys}:
            for site in self._cold.pop(function, ()):
                _ = site.operation, site.text, site.name

    def intercept(self, path: str) -> None:
        """Give the module's functions code that calls the hook. It has no probes, so it runs as one step."""
        if path in self.trees or path not in self._modules:
            return
        source = finder.loaded[path].source if path in finder.loaded else Path(path).read_bytes()
        tree = self.trees[path] = ast.parse(source)
        rewriter = _Rewriter(
            self.by_key, path, self._modules[path], project_path(Path(path), self._root), tree
        )
        code = compile(rewriter.rewritten(), path, "exec", dont_inherit=True)
        for site in self.by_key.values():
            if site.path == path:
                self._cold[site.function].append(site)
        codes: dict[object, list[CodeType]] = defaultdict(list)
        for inner in _nested(code):
            codes[_identity(inner)].append(inner)
        for function in self._functions.pop(path, ()):
            matching = codes[_identity(function.__code__)]
            if len(matching) == 1:
                function.__code__ = matching[0]


def _nested(code: CodeType) -> Iterator[CodeType]:
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield value
            yield from _nested(value)


def _identity(code: CodeType) -> object:
    return code.co_qualname, code.co_firstlineno, code.co_freevars, code.co_argcount


class _Rewriter:
    """Builds a copy, so that sites can refer to the tree as it was written."""

    def __init__(self, sites: dict[str, Site], path: str, module: str, label: str, tree: ast.Module) -> None:
        self._module = module
        self._sites, self._path, self._label, self._tree = sites, path, label, tree
        self._shadowed = {
            getattr(node, "id", None) or getattr(node, "arg", None) or getattr(node, "name", "")
            for node in ast.walk(tree)
            if isinstance(node, ast.arg | ast.alias) or isinstance(getattr(node, "ctx", None), ast.Store)
        }

    def rewritten(self) -> ast.Module:
        tree: ast.Module = self._copy(self._tree, None, True)
        return tree

    def _visit(self, node: Any, function: Function | None, is_direct: bool) -> Any:
        if isinstance(node, list):
            return [self._visit(part, function, is_direct) for part in node]
        if not isinstance(node, ast.AST) or not node._fields or isinstance(node, ast.pattern | ast.arguments):
            return node
        kind = _kind_of(node, self._shadowed) if function else None
        if function is None or kind is None or _reaches_into_private(node):
            return self._copy(node, function, is_direct)
        assert isinstance(node, ast.expr | ast.stmt)
        site = self._site(kind, node, function, is_direct)
        call = self._hook(site, self._visit(site.operands, function, is_direct))
        return ast.copy_location(ast.Expr(call), node) if kind == "store" else call

    def _copy(self, node: Any, function: Function | None, is_direct: bool) -> Any:
        new = copy.copy(node)
        if isinstance(node, Function | ast.ClassDef):
            new.body = self._visit(node.body, node if isinstance(node, Function) else None, True)
            if isinstance(node, Function) and _changes_state(node):
                marker = ast.parse(f"{HOOK}({CHANGES_STATE!r})").body[0]
                new.body.insert(0, ast.increment_lineno(marker, node.body[0].lineno - 1))
            return new
        is_direct &= not isinstance(
            node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
        )
        for name, value in ast.iter_fields(node):
            is_callee = name == "func" and isinstance(value, ast.Attribute)
            if name != "annotation":
                setattr(new, name, (self._copy if is_callee else self._visit)(value, function, is_direct))
        if function is None:
            return new
        if isinstance(node, ast.For) or (isinstance(node, ast.comprehension) and not node.is_async):
            new.iter = self._hook(self._site("iterate", node.iter, function, is_direct), [new.iter])
        elif isinstance(node, ast.Assert):
            new.test = self._hook(self._site("assert", node.test, function, is_direct), [new.test])
        elif isinstance(node, ast.With):
            for item, old in zip(new.items, node.items, strict=True):
                self._site("exit", old.context_expr, function, is_direct and len(node.items) == 1)
                site = self._site("with", old.context_expr, function, is_direct and old is node.items[0])
                item.context_expr = self._hook(site, [item.context_expr])
        return new

    def _site(self, kind: Kind, node: ast.expr | ast.stmt, function: Function, is_direct: bool) -> Site:
        key = f"{self._label}:{node.lineno}:{node.col_offset}:{node.end_lineno}:{node.end_col_offset}:{kind}"
        site = self._sites[key] = Site(key, self._path, self._module, kind, node, function, is_direct)
        return site

    def _hook(self, site: Site, operands: list[ast.expr]) -> ast.expr:
        name, key = ast.Name(HOOK, ast.Load()), ast.Constant(site.key)
        call = ast.Call(
            ast.copy_location(name, site.node), [ast.copy_location(key, site.node), *operands], []
        )
        return ast.copy_location(call, site.node)


def _changes_state(function: Function) -> bool:
    return function.name != "__init__" and any(
        isinstance(node, ast.Nonlocal | ast.Global)
        or (isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load))
        or (isinstance(node, ast.Attribute) and node.attr in BY_NAME and BY_NAME[node.attr].writes)
        or (isinstance(node, ast.Name) and node.id == "next")
        for node in ast.walk(function)
    )


def _reaches_into_private(node: ast.AST) -> bool:
    part: Any = node.targets[0] if isinstance(node, ast.Assign | ast.Delete) else node
    while isinstance(part, ast.Attribute | ast.Subscript | ast.Call):
        if (
            isinstance(part, ast.Attribute)
            and _is_private(part.attr)
            and getattr(part.value, "id", "") != "self"
        ):
            return True
        part = part.func if isinstance(part, ast.Call) else part.value
    return False
