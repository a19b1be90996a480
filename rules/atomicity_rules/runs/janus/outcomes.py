"""Updates that race and still give one outcome, in every mode.

Commuting is not enough here. Without transactions two updates f and g from a state s can also end in f(s) or
in g(s), so each must absorb the other: f(s) = g(s) = f(g(s)). Two `+=` commute and do not absorb.
"""

import ast

from atomicity_model.janus import same_scalar
from atomicity_model.variables import Access, Sort, Value
from atomicity_rules.runs.case import Case
from atomicity_rules.runs.regions import Region

_PURE_FUNCTIONS = frozenset("abs bool float frozenset int max min round str".split())
_FIXED = (
    ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Tuple, ast.operator,
    ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context,
)  # fmt: skip


def has_one_outcome(case: Case, region: Region, remote: Access) -> bool:
    """Whether both tasks run one update that depends on nothing else and was seen to change nothing more."""
    first, last = region.first, region.last
    history = last.variable.history
    if history is None or remote.site not in (first.site, last.site) or not _is_closed(region):
        return False
    writes = [write for write in tuple(history.writes.values()) if write.site is last.site]
    reads = (each.first for write in writes for each in case.regions(write)[:1])
    # The logs begin with each task's first writes, which tell a count that has reached its cap.
    logged = (each for write in writes for each in write.log if each.site is last.site)
    results = (
        each.new for each in (*writes, *logged) if each.variable is last.variable and each.operation.writes
    )
    return all(_equal(result, last.new) for result in results) and any(
        _equal(read.old, last.new) for read in reads
    )


def _equal(one: Value, other: Value) -> bool:
    return one.sort is other.sort is Sort.SCALAR and same_scalar(one.scalar, other.scalar)


def _is_closed(region: Region) -> bool:
    """Whether the value stored is a function of the value read and of constants."""
    statement, read = region.closing.top.statement, region.opening.top.node
    if not (region.opening.is_direct and region.closing.is_direct):
        return False
    if not isinstance(statement, ast.Assign | ast.AugAssign):
        return False
    return region.opening.top.statement is statement and _is_fixed(statement.value, read)


def _is_fixed(node: ast.AST, read: ast.AST) -> bool:
    if ast.dump(node) == ast.dump(read):
        return True
    if isinstance(node, ast.Name | ast.Attribute):
        return (node.id if isinstance(node, ast.Name) else node.attr).isupper()
    if isinstance(node, ast.Call):
        callee = node.func
        # What was read is a scalar, whose methods are pure.
        is_method = isinstance(callee, ast.Attribute) and ast.dump(callee.value) == ast.dump(read)
        is_pure = is_method or getattr(callee, "id", "") in _PURE_FUNCTIONS
        return is_pure and not node.keywords and all(_is_fixed(part, read) for part in node.args)
    return isinstance(node, _FIXED) and all(_is_fixed(part, read) for part in ast.iter_child_nodes(node))
