"""From the sites and stacks of a run to the events of the dependence form."""

from __future__ import annotations

import ast
import dis
import functools
from collections import defaultdict
from collections.abc import Collection

from atomicity_analyzer.facts import Context, Event, Function, Module, Op
from atomicity_analyzer.linking.objects import CallChain
from atomicity_analyzer.linking.objects import Site as Location
from atomicity_analyzer.lowering.module import lower
from atomicity_analyzer.operations import WRITES
from atomicity_analyzer.syntax.parse import room_to_recurse
from atomicity_model.flow import flow_from, link
from atomicity_model.sites import Frame, Site, Stack
from atomicity_model.variables import Access
from atomicity_rules.runs.syntax import (
    Point,
    Source,
    calls_of,
    is_instrumented,
    point_of_frame,
    point_of_site,
    source_of,
)

_Span = tuple[int, int, int, int]
# Events that stand at an expression without being what it does.
_MARKERS = (Op.DECIDE, Op.RETURN, Op.EXIT, Op.AWAIT, Op.DECLARE)


@functools.lru_cache(maxsize=128)
def _events_of(source: Source) -> dict[_Span, list[Location]]:
    """By span, in the byte offsets that the source's tree has."""
    found: dict[_Span, list[Location]] = defaultdict(list)
    try:
        with room_to_recurse():
            module = lower(source.tree, "\n".join(source.lines), complete=True)
    except RecursionError:
        return {}
    module.path = source.path
    for function in module.functions.values():
        for event in function.events:
            span = event.line, event.column - 1, event.end_line, event.end_column - 1
            found[span].append(Location(function, event))
    return dict(found)


def locate(point: Point | None, wanted: Collection[Op] = ()) -> Location | None:
    """The event of a node, a `wanted` one if it has several; or else that of the nearest node around it."""
    if point is None:
        return None
    node: ast.AST = point.operation.node
    if isinstance(node, ast.With | ast.AsyncWith):
        node, wanted = node.items[0].context_expr, (Op.ENTER,)
    elif isinstance(node, ast.For | ast.AsyncFor):
        node, wanted = node.iter, (Op.ITERATE,)
    elif isinstance(node, ast.AugAssign):
        node = node.target
    events = _events_of(point.source)
    for each in (node, *(parent for parent, _ in point.source.ancestors(node))):
        if isinstance(each, ast.expr | ast.stmt):
            span = each.lineno, each.col_offset, each.end_lineno or 0, each.end_col_offset or 0
            if here := events.get(span):
                return min(here, key=lambda at: (at.event.op not in wanted, at.event.op in _MARKERS))
    return None


def point_at(location: Location) -> Point | None:
    function, event = location
    source = source_of(function.module.path)
    node = source and source.find(event.line, event.column - 1, event.end_line, event.end_column - 1)
    return Point(source, node) if source and node else None


def _of_frame(frame: Frame) -> Location | None:
    code, offset = frame.code.co_code, max(frame.offset, 0)
    while offset and dis.opname[code[offset]] == "CACHE":
        offset -= 2
    name = dis.opname[code[offset]]
    if name.startswith(("STORE_", "DELETE_")):
        return locate(point_of_frame(frame), WRITES)
    point = point_of_frame(frame)
    # `with` calls `__enter__` and `__exit__` at the expression that gave the manager.
    is_call = point is not None and isinstance(point.node, ast.Call) and name.startswith(("CALL", "PRECALL"))
    is_manager = point is not None and isinstance(point.source.parents[point.node], ast.withitem)
    return locate(
        point, (Op.ENTER,) if is_manager and not is_call else (Op.ITERATE,) if "ITER" in name else ()
    )


@functools.lru_cache(maxsize=4096)
def chain_to(stack: Stack, innermost: Location | None = None) -> CallChain:
    """The calls of a stack in instrumented code. `innermost` takes the place of its first frame."""
    frames = calls_of(stack)
    chain: list[Location] = []
    for frame in reversed(frames):
        location = innermost if innermost and frame is frames[0] else None
        location = location or (_of_frame(frame) if is_instrumented(frame.path) else None)
        if location is not None:
            if frame.code.co_name == "<genexpr>" and chain and chain[-1].function is location.function:
                chain.pop()  # it is part of the function that consumes it
            chain.append(location)
    return tuple(chain)


@functools.lru_cache(maxsize=4096)
def _origin(site: Site, source: Source | None, writes: bool) -> Location:
    wanted = (*WRITES, Op.CALL) if writes else ()
    if site.is_result and (point := point_of_site(site)):
        found = locate(Point(point.source, point.statement), (Op.RETURN,))
    else:
        found = locate(point_of_site(site), wanted)
    if found is not None:
        return found
    event = Event(Op.LOAD, 0, site.line, site.column, site.end_line, site.end_column, ("?",), Context())
    return Location(Function("", site.line, 1, site.end_line, Module(site.path), events=[event]), event)


def chain_of(access: Access) -> CallChain:
    """A stack that only stands in for the real one is right in its innermost frame alone."""
    origin = _origin(access.site, source_of(access.site.path), access.operation.writes)
    return (access.exact and chain_to(access.stack, origin)) or (origin,)


def decides(read: Access, stack: Stack) -> bool:
    """Whether a task got to the end of a stack because of what it read."""
    chain = chain_to(stack)
    found = link(chain_of(read), chain) if chain else None
    return found is not None and found.guard is not None


def reaches_result(point: Point) -> bool:
    """Whether the result of the function depends on what runs at a point."""
    location = locate(point)
    return location is not None and bool(flow_from(*location).returned)


def affects(origin: Point, point: Point) -> bool:
    """Whether `point`, or its statement's store, gets a value from `origin` or runs because of it."""
    start, statement = locate(origin), point.statement
    targets = getattr(statement, "targets", None) or [getattr(statement, "target", None)]
    nodes = [point.node, *(filter(None, targets) if not hasattr(statement, "body") else ())]
    ends = (locate(Point(point.source, node), WRITES) for node in nodes)
    return start is not None and any(
        end and end.function is start.function and flow_from(*start).affects(end.event) for end in ends
    )


def share_a_parameter(one: Point, other: Point) -> bool:
    """Whether two writes of one function store something made from the same argument."""
    first, second = locate(one, WRITES), locate(other, WRITES)
    return bool(first and second) and any(index < 0 for index in first.event.deps & second.event.deps)  # type: ignore[union-attr]
