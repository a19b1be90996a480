"""Which accesses raise when an item is gone, and whether a region removes what it has relied on."""

import ast

from atomicity_model.effects import Effect
from atomicity_model.variables import Access
from atomicity_rules.runs.flow import is_caught
from atomicity_rules.runs.regions import Region, overlaps
from atomicity_rules.runs.syntax import point_of_site

MISSING_ITEM = ("KeyError", "IndexError", "LookupError", "ValueError", "AttributeError", "StopIteration")

_PASSING_ON = frozenset("list tuple sorted iter reversed keys values items copy".split())
# These raise on too few items, unless they are given a default.
_PICKING = frozenset("next min max choice sample".split())


def needs_items(access: Access) -> bool:
    """Whether it raises when its item is gone, or its container too empty."""
    if access.operation.strict:
        return True
    point = point_of_site(access.site)
    if point is None or access.operation.effect not in (Effect.SNAPSHOT, Effect.ITERATE):
        return False
    for parent, child in point.source.ancestors(point.node):
        if isinstance(parent, ast.Subscript):
            return parent.value is child and not isinstance(parent.slice, ast.Slice)
        if isinstance(parent, ast.Call):
            name = getattr(parent.func, "attr", None) or getattr(parent.func, "id", None)
            if name in _PICKING:
                has_default = any(keyword.arg == "default" for keyword in parent.keywords)
                alone = len(parent.args) == 1 or name == "sample"
                return alone and parent.args[0] is child and not has_default
            if name not in _PASSING_ON:
                return False
        elif not isinstance(parent, ast.Attribute):
            return False
    return False


def uses_up(region: Region) -> bool:
    """Whether the check decides both a removal and, before it, an access that fails without the item."""
    removals = [
        write
        for write in (region.last, *region.consequences)
        if write.operation.effect in (Effect.REMOVE, Effect.CLEAR) and write.resizes and is_shared(write)
    ]
    for access in region.following if removals else ():
        # A removal that fails by itself is `region.last` of a region of its own.
        if access is region.last or access.lockset - region.lockset:
            continue
        later = (write for write in removals if write.sequence >= access.sequence)
        if any(overlaps(access.variable, write.variable) for write in later) and needs_items(access):
            calls = region.calls_down_to(access) if region.decides(access) else ()
            allowed_for = any(is_caught(point, *MISSING_ITEM, for_good=True) for point in calls)
            if calls and not allowed_for and not _is_own_item(region, access):
                return True
    return False


def _is_own_item(region: Region, access: Access) -> bool:
    """Whether the region has put in what it then takes out, as with a stack of calls."""
    return any(
        write.sequence < access.sequence
        and write.variable.summary is access.variable.summary
        and write.operation.effect in (Effect.STORE, Effect.ADD, Effect.FILL, Effect.MERGE)
        for write in (region.last, *region.consequences)
    )


def is_shared(write: Access) -> bool:
    """False for an object that the task has made and not yet published."""
    shadow = write.variable.shadow
    published = shadow.publication is not None and shadow.publication.sequence < write.sequence
    return shadow.creator is not write.task or published
