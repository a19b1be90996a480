"""The repairs that a maintainer would choose before a lock: one atomic call, a local, publishing last."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.operations import BINDINGS
from atomicity_analyzer.refs import show
from atomicity_report.model import Edit, Finding, Fix
from atomicity_rules.repairs import obstacles
from atomicity_rules.repairs.editing import Source, source_of

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef, ast.GeneratorExp)
_LOOPS = (ast.While, ast.For, ast.AsyncFor)


class _Case(NamedTuple):
    project: Project
    function: Function
    source: Source
    # The statements of the region, and the accesses to the variable in them, with those of callees.
    statements: list[ast.stmt]
    accesses: list[Access]
    region: tuple[int, int]


def idiom_for(project: Project, finding: Finding) -> Fix | None:
    """A repair without a lock, if the finding's region has a shape that allows one."""
    module = project.modules.get(finding.path)
    if module is None or finding.region is None or finding.rule not in _IDIOMS:
        return None
    first, last = finding.region
    if finding.rule == "unsafe-publication":
        first = finding.line
    alike = (f for f in module.functions.values() if f.qualname == finding.function)
    function = next((f for f in alike if f.line <= first <= f.end_line), None)
    source = source_of(module.path, project.texts[module.path])
    statements = source.enclosing(first, last)[0]
    if function is None or not statements or not source.starts_line(statements[0]):
        return None
    region = statements[0].lineno, statements[-1].end_lineno or last
    accesses = [
        access
        for access in project.summaries[function].accesses
        if str(access.variable) == finding.variable and region[0] <= access.event.line <= region[1]
    ]
    case = _Case(project, function, source, statements, accesses, region)
    return next(filter(None, (idiom(case) for idiom in _IDIOMS[finding.rule])), None) if accesses else None


def _membership(case: _Case) -> tuple[ast.If, ast.stmt, ast.expr, ast.expr, bool] | None:
    """For `if key in table:` around one statement: the `if`, that statement, key, table, and `in` or not."""
    node = case.statements[0]
    if not isinstance(node, ast.If) or node.orelse or len(node.body) != 1:
        return None
    test = node.test
    if (
        not isinstance(test, ast.Compare)
        or len(test.ops) != 1
        or not isinstance(test.ops[0], ast.In | ast.NotIn)
    ):
        return None
    key, table = test.left, test.comparators[0]
    if not _is_pure(key) or not _is_pure(table) or case.source.has_comment(node.lineno, node.end_lineno or 0):
        return None
    return node, node.body[0], key, table, isinstance(test.ops[0], ast.In)


def _kind(case: _Case) -> str:
    """The built-in type of the container. A subclass may have methods that do not match."""
    own = next((a for a in case.accesses if a.op is Op.CONTAINS and len(a.chain) == 1), None)
    found = case.project.resolver.objects(case.function, own.event.ref) if own else ()
    kinds = {each.kind for each in found}
    return kinds.pop() if len(kinds) == 1 else ""


def _setdefault(case: _Case) -> Fix | None:
    if (shape := _membership(case)) is None or _kind(case) != "dict":
        return None
    check, fill, key, table, is_present = shape
    text = case.source.segment
    if (
        is_present
        or not isinstance(fill, ast.Assign)
        or [ast.unparse(t) for t in fill.targets] != [_item(table, key)]
    ):
        return None
    value = f"({text(fill.value)})" if isinstance(fill.value, ast.Tuple) else text(fill.value)
    call = f"{text(table)}.setdefault({_argument(case, key)}, {value})"
    # The check stays where it saves making a value that is not needed.
    is_cheap = not any(
        isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.BinOp)
        for node in ast.walk(fill.value)
    )
    edit = case.source.replace_node(check if is_cheap else fill, call)
    return Fix("use `setdefault`, which keeps the first value that is stored", (edit,))


def _pop_or_discard(case: _Case) -> Fix | None:
    if (shape := _membership(case)) is None:
        return None
    check, removal, key, table, is_present = shape
    name, argument = ast.unparse(table), ast.unparse(key)
    spellings = {
        "dict": ("pop", ", None", (f"del {_item(table, key)}", f"{name}.pop({argument})")),
        "set": ("discard", "", (f"{name}.remove({argument})",)),
    }
    method, default, removals = spellings.get(_kind(case), ("", "", ()))
    if not is_present or ast.unparse(removal) not in removals:
        return None
    call = f"{case.source.segment(table)}.{method}({_argument(case, key)}{default})"
    return Fix(
        f"use `{call}`, which checks and removes in one step", (case.source.replace_node(check, call),)
    )


def _local(case: _Case) -> Fix | None:
    """Read an attribute once, where it is tested and then used, and the region does not change it."""
    source, first = case.source, case.accesses[0]
    if any(a.op not in BINDINGS or a.place != first.place for a in case.accesses) or len(first.chain) > 1:
        return None
    if first.place[0][0] not in "pg" or first.op is not Op.LOAD:
        return None
    spelled = show(first.place)
    # What follows the first write is about the new value, and stays as it is.
    write = next((a.event for a in case.accesses if a.writes), None)
    reads = [
        a.event for a in case.accesses if len(a.chain) == 1 and (write is None or a.event.index < write.index)
    ]
    # A later test of the attribute is there to notice a change.
    used = [e for e in reads[1:] if e.op is Op.BASE]
    wanted = {(event.line, event.column) for event in (reads[0], *used)}
    nodes = [node for statement in case.statements for node in ast.walk(statement)]
    places = [
        node
        for node in nodes
        if isinstance(node, ast.Name | ast.Attribute) and (node.lineno, node.col_offset + 1) in wanted
        if ast.unparse(node) == spelled
    ]
    if not used or len(places) != len(wanted) or not _is_read_first(case.statements[0], spelled):
        return None
    if any(isinstance(node, _SCOPES + _LOOPS) for node in nodes) or any(
        a.holds != first.holds for a in case.accesses
    ):
        return None
    if obstacles.deadlock(case.project, case.function, None, case.region).endswith(("yields", "awaits")):
        return None
    name = _free_name(case, spelled.rpartition(".")[2].strip("_"))
    edits = (
        source.above(case.statements[0], f"{name} = {spelled}"),
        *(source.replace_node(n, name) for n in places),
    )
    # Code that runs in between may have been counted on to change it.
    between = case.function.events[reads[0].index : used[-1].index]
    return Fix(
        f"read `{spelled}` once, into a local, and use that",
        tuple(sorted(edits, key=lambda edit: (edit.line, edit.column))),
        unsafe=any(event.op is Op.CALL for event in between),
    )


def _is_read_first(statement: ast.stmt, spelled: str) -> bool:
    """Whether a statement begins by reading the expression, which may then be read just before it."""
    node = statement.test if isinstance(statement, ast.If) else getattr(statement, "value", None)
    while isinstance(node, ast.BoolOp | ast.Compare | ast.UnaryOp | ast.IfExp):
        if isinstance(node, ast.BoolOp):
            node = node.values[0]
        else:
            node = (
                getattr(node, "left", None) or getattr(node, "operand", None) or getattr(node, "test", None)
            )
    return node is not None and ast.unparse(node) == spelled


def _publish_last(case: _Case) -> Fix | None:
    """Move the store that others go by below the stores that complete what it announces."""
    source, (store, *rest) = case.source, case.statements
    if not rest or len(case.accesses) != 1 or not isinstance(store, ast.Assign):
        return None
    if (
        not isinstance(store.value, ast.Constant)
        or store.lineno != store.end_lineno
        or rest[0].lineno == store.lineno
    ):
        return None
    if not all(isinstance(statement, ast.Assign | ast.AnnAssign | ast.Expr) for statement in rest):
        return None
    if obstacles.unseen_call(case.project, case.function, case.region):
        # It may come back here, and then the early store is what stops the recursion.
        return None
    line = source.line(store.lineno)
    edits: tuple[Edit, ...] = (
        source.replace(store.lineno, 1, store.lineno + 1, 1, ""),
        source.append(case.region[1], f"\n{line}"),
    )
    return Fix(
        f"set `{source.segment(store.targets[0])}` last, after line {case.region[1]}", edits, unsafe=True
    )


def _item(table: ast.expr, key: ast.expr) -> str:
    return ast.unparse(ast.Subscript(table, key, ast.Load()))


def _argument(case: _Case, node: ast.expr) -> str:
    return ast.unparse(node) if isinstance(node, ast.Tuple) else case.source.segment(node)


def _is_pure(node: ast.expr) -> bool:
    plain = (ast.Name, ast.Attribute, ast.Constant, ast.Tuple, ast.expr_context)
    return all(isinstance(part, plain) for part in ast.walk(node))


def _free_name(case: _Case, wish: str) -> str:
    definitions = [node for node in case.source.around(case.region[0]) if isinstance(node, _SCOPES)]
    nodes = ast.walk(definitions[-1] if definitions else case.source.tree)
    taken = {getattr(node, field, None) for node in nodes for field in ("id", "arg", "name", "asname")}
    name = wish if wish.isidentifier() else "value"
    while name in taken or keyword.iskeyword(name):
        name = f"current_{name}"
    return name


_IDIOMS: dict[str, tuple[Callable[[_Case], Fix | None], ...]] = {
    "check-then-act": (_setdefault, _pop_or_discard, _local),
    "unsafe-publication": (_publish_last,),
}
