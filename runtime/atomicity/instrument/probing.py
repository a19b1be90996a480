"""The rewriter's state, and the one way in which an operand is passed through a probe."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from atomicity.instrument import building as build
from atomicity.instrument.building import at, call_probe, constant
from atomicity.instrument.scopes import Scopes, is_plain
from atomicity_model import sites
from atomicity_model.directives import Directive

DISPLAYS = (ast.List, ast.Dict, ast.Set, ast.ListComp, ast.DictComp, ast.SetComp)
# Never a shared object.
_LITERALS = (*DISPLAYS, ast.Constant, ast.JoinedStr, ast.Tuple, ast.GeneratorExp, ast.Lambda, ast.Compare)

AtHand = tuple[ast.expr, ast.expr]


class Module(NamedTuple):
    path: str
    number: int  # the first part of its sites' keys
    lines: list[str]
    directives: list[Directive]
    is_script: bool


class Probing(ast.NodeTransformer):
    """Plain chains are visited without being changed, since the `else` of `if on` reuses them."""

    # Whether probes that the detector and lock-based policies can do without are left out or merged.
    takes_shortcuts = True

    def __init__(self, tree: ast.Module, module: Module) -> None:
        self.tree = tree
        self.module = module
        self.scopes = Scopes(tree)
        self.scope = self.scopes.module
        self.probing = module.is_script
        self._tested = False  # `on` has been tested around the expression in hand
        self._flags = ""
        self._loops = 0

    def site(self, node: ast.expr | ast.stmt, name: str, flags: str = "", owner: str = "") -> ast.expr:
        end_line = node.end_lineno or node.lineno
        span = (
            node.lineno, self._column(node.lineno, node.col_offset),
            end_line, self._column(end_line, node.end_col_offset or 0),
        )  # fmt: skip
        return constant(sites.site_key(self.module.number, span, flags or self._flags, name, owner), node)

    def _column(self, line: int, offset: int) -> int:
        text = self.module.lines[line - 1] if 0 < line <= len(self.module.lines) else ""
        return (offset if text.isascii() else len(text.encode()[:offset].decode(errors="ignore"))) + 1

    def probe(
        self, name: str, operand: ast.expr, site: ast.expr, at_hand: AtHand | None = None, only_for: str = ""
    ) -> ast.expr:
        """`operand`, visited, passed through the probe of that name.

        With `only_for`, the probe is needed only once some code assigns the attribute of that name.
        """
        if not self.probing or isinstance(operand, (*_LITERALS, ast.Starred)):
            return self.expression(operand)
        if only_for and is_plain(operand) and not self._has_probes(operand):
            test = build.is_watched(only_for, operand, self._tested)
            return at(ast.IfExp(test, call_probe(name, operand, operand, site), operand), operand)
        tests_on = not self._tested and is_plain(operand)
        self._tested |= tests_on
        arguments = [self.expression(operand), site]
        if tests_on:
            self._tested = False
        if at_hand is not None:
            name, arguments = "quickly", [*arguments, *at_hand, build.probes(name, operand)]
        instrumented = call_probe(name, operand, *arguments)
        return build.if_on(instrumented, operand) if tests_on else instrumented

    def _sharing(self, node: ast.Name) -> str:
        return self.scopes.sharing(self.scope, node.id) if self.probing else ""

    def _has_probes(self, chain: ast.expr) -> bool:
        return not isinstance(chain, ast.Name) or bool(self._sharing(chain))

    def _at_hand(self, place: ast.expr, key: ast.expr | None, value: ast.expr | None) -> AtHand | None:
        """The key and the value, if evaluating them early and twice changes nothing."""
        if key is not None and value is None and not self._is_at_hand(key) and self._is_brief(key):
            key = None  # it matches only an entry for any key
        if not self.takes_shortcuts or not all(self._is_at_hand(part) for part in (key, value) if part):
            return None
        nothing = build.at_start(ast.Constant(None), place)
        return key or nothing, value or nothing

    def _is_brief(self, node: ast.expr) -> bool:
        """Whether an expression is over at once, so that a probe may as well come before it."""
        return all(
            isinstance(part.func, ast.Name) and part.func.id in ("len", "hash", "id", "int", "str", "type")
            if isinstance(part, ast.Call)
            else not isinstance(part, ast.Await | ast.Yield | ast.YieldFrom)
            for part in ast.walk(node)
        )

    def _is_at_hand(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            return self.scope.owner_of(node.id) is not self.scopes.module and not self._sharing(node)
        return isinstance(node, ast.Constant)

    def expression(self, node: ast.expr) -> ast.expr:
        visited: ast.expr = self.visit(node)
        return visited

    def block(self, body: list[ast.stmt]) -> list[ast.stmt]:
        visited = [self.visit(statement) for statement in body]
        return [part for result in visited for part in (result if isinstance(result, list) else [result])]

    @contextlib.contextmanager
    def _inside(self, node: ast.AST, probing: bool) -> Iterator[None]:
        outer = self.scope, self.probing, self._tested, self._flags, self._loops
        self.scope, self.probing, self._tested, self._flags = self.scopes.of[node], probing, False, ""
        self._loops = 0
        yield
        self.scope, self.probing, self._tested, self._flags, self._loops = outer

    @contextlib.contextmanager
    def _flagged(self, flags: str) -> Iterator[None]:
        outer, self._flags = self._flags, flags
        yield
        self._flags = outer
