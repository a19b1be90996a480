"""A whole file: its top level first, and then each function once the scopes around it are known."""

import ast
import re
from collections import deque

from atomicity_analyzer.facts import MODULE_BODY, Class, Function, Module, Op, Parameter
from atomicity_analyzer.lowering import manuals
from atomicity_analyzer.lowering.recorder import Recorder
from atomicity_analyzer.lowering.scopes import FunctionNode, cells_of, parameter_nodes
from atomicity_analyzer.lowering.statements import Statements
from atomicity_analyzer.lowering.values import Value
from atomicity_analyzer.refs import UNKNOWN, Ref, called, last_name
from atomicity_model.directives import DECLARING_VERBS, LOCKING_VERBS, Directive, find_directives

_GLOBAL = re.compile(r"\bglobal[ \t]+(\w+(?:[ \t]*,[ \t]*\w+)*)")
_NESTS = re.compile(r"\b(?:def|lambda)\b")
_TRANSPARENT = frozenset({"Optional", "Union", "ClassVar", "Final", "Annotated"})
_CONTAINERS = {
    "dict": "t:dict", "defaultdict": "t:dict", "ordereddict": "t:dict", "mutablemapping": "t:dict",
    "list": "t:list", "mutablesequence": "t:list", "sequence": "t:tuple", "iterable": "t:tuple",
    "set": "t:set", "mutableset": "t:set", "deque": "t:deque", "mapping": "t:dict", "frozenset": "t:tuple",
    "iterator": "t:tuple", "collection": "t:tuple", "weakvaluedictionary": "t:dict", "weakset": "t:set",
}  # fmt: skip


def lower(tree: ast.Module, text: str, *, complete: bool = False) -> Module:
    """The facts of a file whose tree counts columns in characters.

    If `complete`, operations on a call's own displays get events too, since a run may find those shared.
    """
    return ModuleLowering(text, complete).run(tree)


class ModuleLowering:
    def __init__(self, text: str, is_complete: bool) -> None:
        self.is_complete = is_complete
        self.lines = text.split("\n")
        self.module = Module(line_count=len(self.lines) - (not self.lines[-1]))
        # One copy of each ref, to save memory.
        self.refs: dict[Ref, Ref] = {}
        # The globals that are assigned somewhere, as opposed to imported or defined.
        self.variables = {name.strip() for names in _GLOBAL.findall(text) for name in names.split(",")}
        self.pending_comments = find_directives(text, *LOCKING_VERBS)
        self._declarations = find_directives(text, *DECLARING_VERBS)
        self._waiting: deque[tuple[FunctionNode, Function]] = deque()

    def run(self, tree: ast.Module) -> Module:
        body = self.module.functions[MODULE_BODY] = Function(MODULE_BODY, 1, 1, len(self.lines), self.module)
        Statements(self, body).block(tree.body)
        self.variables.update(e.ref[0][2:] for e in body.events if e.op is Op.STORE and len(e.ref) == 1)
        while self._waiting:
            self._lower_function(*self._waiting.popleft())
        self.module.declarations = [(self._subject(comment), comment) for comment in self._declarations]
        return self.module

    def _subject(self, comment: Directive) -> int:
        """The line that a declaration is about. Set apart from any code at the margin, it is about all."""
        if not comment.stands_alone:
            return comment.line
        line = self.next_code_line(comment.line)
        if comment.column == 1 and not all(text.strip() for text in self.lines[comment.line : line]):
            return 0
        return (
            0
            if self.lines[line - 1 : line] and self.lines[line - 1].startswith(("import ", "from ", '"'))
            else line
        )

    def next_code_line(self, after: int) -> int:
        while after < len(self.lines) and self.lines[after].lstrip()[:1] in ("", "#"):
            after += 1
        return after + 1

    def take_comments(self, function: Function, through: int, column: int) -> list[Directive]:
        def is_own(comment: Directive) -> bool:
            inner = (f for _, f in self._waiting if f.column < comment.column)
            return not any(f.line <= comment.line < self.next_code_line(f.end_line) for f in inner)

        due = [c for c in self.pending_comments if function.line <= c.line <= through and c.column >= column]
        due = [comment for comment in due if is_own(comment)]
        for comment in due:
            self.pending_comments.remove(comment)
        return due

    def _key(self, name: str, walk: Recorder) -> str:
        scope = walk.in_class.key if walk.in_class else walk.function.key
        key = base = name if scope == MODULE_BODY else f"{scope}.{name}"
        copies = 1
        while key in self.module.functions or key in self.module.classes:
            copies += 1
            key = f"{base}#{copies}"
        return key

    def define(self, node: FunctionNode, walk: Recorder, decorators: tuple[Ref, ...]) -> Ref:
        name = "lambda" if isinstance(node, ast.Lambda) else node.name
        function = Function(
            self._key(name, walk), node.lineno, node.col_offset + 1, node.end_lineno or 0, self.module
        )
        function.parent = walk.function if walk.function.key != MODULE_BODY else None
        function.owner, function.decorators = walk.in_class, decorators
        function.is_async = isinstance(node, ast.AsyncFunctionDef)
        function.parameters = tuple(
            Parameter(arg.arg, tuple(self.hints(arg.annotation, walk)), self._default(default, walk), kind)
            for arg, default, kind in parameter_nodes(node.args)
        )
        if not isinstance(node, ast.Lambda):
            function.returns = tuple(self.hints(node.returns, walk))
            manual = ast.get_docstring(node, clean=False) or ""
            function.expects_lock = manuals.expects_lock(name, manual)
            function.promises_safety = manuals.promises_safety(manual)
            function.is_deprecated = manual.lstrip()[:10].lower() == "deprecated"
        spelled = {last_name(decorator) for decorator in decorators}
        function.is_deprecated |= "deprecated" in spelled
        if walk.in_class and function.parameters and "staticmethod" not in spelled:
            on_class = (
                name in ("__new__", "__init_subclass__", "__class_getitem__") or "classmethod" in spelled
            )
            function.binding = "class" if on_class or "classproperty" in spelled else "instance"
        self.module.functions[function.key] = function
        self._waiting.append((node, function))
        return ("d:" + function.key,)

    def _default(self, node: ast.expr | None, walk: Recorder) -> Ref:
        return walk.evaluate(node).ref if node else ()

    def define_class(self, node: ast.ClassDef, walk: Recorder, decorators: tuple[Ref, ...]) -> Class:
        bases = tuple(walk.evaluate(b.value if isinstance(b, ast.Subscript) else b).ref for b in node.bases)
        key = self._key(node.name, walk)
        found = Class(key, node.lineno, node.end_lineno or 0, self.module, walk.function, bases, decorators)
        manual = ast.get_docstring(node, clean=False) or ""
        found.promises_safety = manuals.promises_safety(manual)
        found.denies_safety = manuals.denies_safety(manual)
        self.module.classes[key] = found
        return found

    def hints(self, node: ast.expr | None, walk: Recorder) -> list[Ref]:
        """Refs for the objects that an annotation allows."""
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and len(node.value) < 200:
            try:
                return self.hints(ast.parse(node.value.strip(), mode="eval").body, walk)
            except (SyntaxError, ValueError):
                return []
        if isinstance(node, ast.BinOp):
            return self.hints(node.left, walk) + self.hints(node.right, walk)
        generic = node.value if isinstance(node, ast.Subscript) else node
        ref = _spelled(generic, walk)
        if ref is None:
            return []
        name = last_name(ref)
        if not isinstance(node, ast.Subscript):
            return (
                [(_CONTAINERS[name.lower()], called(0))]
                if name in ("Dict", "List", "Set")
                else [(*ref, called(0))]
            )
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if name in _TRANSPARENT:
            return [
                hint
                for part in (parts[:1] if name == "Annotated" else parts)
                for hint in self.hints(part, walk)
            ]
        if name.lower() in _CONTAINERS and parts:
            return [(_CONTAINERS[name.lower()], called(0, e)) for e in self.hints(parts[-1], walk) or [()]]
        if parts and (name == "Generator" or (name.lower() == "tuple" and ast.unparse(parts[-1]) == "...")):
            return [("t:tuple", called(0, element)) for element in self.hints(parts[0], walk)]
        if name.endswith("Queue") and parts:
            return [(*ref, called(0, element)) for element in self.hints(parts[0], walk) or [()]]
        if name.lower() == "type" and parts:
            return [hint[:-1] for hint in self.hints(parts[0], walk)]
        return [(*ref, called(0))]

    def _lower_function(self, node: FunctionNode, function: Function) -> None:
        source = "\n".join(self.lines[node.lineno - 1 : node.end_lineno])
        if len(_NESTS.findall(source)) > 1:
            function.cells = cells_of(node)
        walk = Statements(self, function)
        for parameter in function.parameters:
            if parameter.name in function.cells:
                walk.bind_name(parameter.name, node, walk.locals.pop(parameter.name))
        if isinstance(node, ast.Lambda):
            walk.finish(node.body, node.body)
        elif not walk.block(node.body):
            last = node.body[-1]
            walk.emit(Op.END, ast.Pass(lineno=last.end_lineno or 0, col_offset=last.end_col_offset or 0))


def _spelled(node: ast.expr | None, walk: Recorder) -> Ref | None:
    if isinstance(node, ast.Name):
        local = walk.locals.get(node.id, Value()).ref
        return local if local != UNKNOWN else (walk.outer_root(node.id),)
    if isinstance(node, ast.Attribute) and (base := _spelled(node.value, walk)):
        return (*base, node.attr)
    return None
