"""A task acts on something that it has checked, and another can change it in between."""

import ast
from collections.abc import Iterator

from atomicity_model.effects import Effect
from atomicity_model.variables import Access, Part, Sort, Value
from atomicity_report.model import Severity
from atomicity_rules.runs.case import Case, Verdict
from atomicity_rules.runs.flow import Level, flow_from, flow_from_parameters, parameters
from atomicity_rules.runs.races.demands import MISSING_ITEM, is_shared, needs_items, uses_up
from atomicity_rules.runs.races.lost_update import is_update
from atomicity_rules.runs.regions import Region
from atomicity_rules.runs.syntax import point_of_site

Harm = tuple[Severity, str]

_BOTH_PASS = "two threads can both pass this check of {} before either acts on it"
_HARMLESS: Harm = ("note", "two threads can both fill {}, which repeats work but gives equal results")
_LOGGING = frozenset("debug info warn warning error exception log print sleep".split())


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        last, remote = pair.access, pair.remote
        for region in case.regions(last):
            if not region.admits(remote) or not (remote.operation.writes or region.is_entered_by(remote)):
                continue
            harm = _harm(case, region, remote, pair.ordered)
            if harm is not None:
                split = region.is_split and not last.lockset.isdisjoint(remote.lockset)
                rule = "split-critical-section" if split else "check-then-act"
                verdict = case.region_verdict(rule, *harm, region, remote, ("checked here", "acted on here"))
                verdict.covers = tuple(region.consequences) if harm[0] != "note" else ()
                yield verdict


def _harm(case: Case, region: Region, remote: Access, ordered: bool) -> Harm | None:
    first, last = region.first, region.last
    if first.operation.writes:  # `pop` and `setdefault` check and act in one step
        return None
    if first.old.is_own_thread and not _is_dereferenced(last):  # only the owner passes `if owner == me`
        return None
    if region.is_decided and region.is_entered_by(remote) and not ordered and uses_up(region):
        return "error", "two threads can both pass this check of {}, and one removes what the other needs"
    if needs_items(last) or (not last.operation.writes and _is_dereferenced(last)):
        return _vanishing(region, remote)
    if not region.is_decided or last.operation.effect not in (Effect.STORE, Effect.ADD):
        return None
    rivals_own = case.regions(remote)
    same_check = region.is_entered_by(remote) or any(region.is_entered_by(own.first) for own in rivals_own)
    if ordered and not same_check:
        return None
    if last.operation.effect is Effect.ADD or first.variable is not last.variable:
        return _adding(region, remote, same_check)
    if not same_check:
        return None
    if any(map(is_update, case.regions(last))) and not last.old.is_missing and not last.old.is_none:
        # With the update inside one hold of a lock, only a bound that was checked outside it can go wrong.
        return ("error", _BOTH_PASS) if _compares_order(region) or not last.lockset else None
    return _filling(region, remote) if _is_empty(last.old, region) else _replacing(region, remote)


def _is_dereferenced(access: Access) -> bool:
    point = point_of_site(access.site)
    if point is None or access.variable.is_item:
        return False
    parent = point.source.parents[point.node]
    return isinstance(parent, ast.Attribute | ast.Subscript | ast.Call) and point.node in (
        getattr(parent, "value", None),
        getattr(parent, "func", None),
    )


def _vanishing(region: Region, remote: Access) -> Harm | None:
    """The act raises if what the check found is gone."""
    first, last = region.first, region.last
    if first.operation.strict or not (region.is_decided or region.key >= Level.COPIED):
        return None
    if remote.operation.writes:
        removes = remote.operation.effect in (Effect.REMOVE, Effect.CLEAR) and remote.resizes
        clears = not last.variable.is_item and remote.new.is_none
        if not (removes or clears) or (remote.operation.searches and first.new.differs_from(remote.new)):
            return None
    elif not last.operation.writes:
        return None
    if region.catches(*MISSING_ITEM, "TypeError"):
        return "note", "another thread can remove what this check of {} found, and the code allows for it"
    # Two tasks that walk a copy may each pick only what is their own.
    unsure = (
        not remote.operation.writes and first.operation.effect is not Effect.READ and last.operation.keyed
    )
    return (
        "warning" if unsure else "error",
        "another thread can remove what this check of {} found before it is used",
    )


def _adding(region: Region, remote: Access, same_check: bool) -> Harm | None:
    first, last = region.first, region.last
    if not same_check or not last.resizes or first.variable.key is not Part.WHOLE:
        return None
    if first.operation.searches:
        return "error", "two threads can both miss an item in {} and both add it"
    if first.operation.effect is Effect.SIZE and _guards_directly(region) and not _evicts(region):
        # A cache that ends one entry over its limit is still a cache.
        return "note" if last.operation.keyed else "error", _BOTH_PASS
    return None


def _evicts(region: Region) -> bool:
    summary = region.last.variable.summary
    return any(
        write.variable.summary is summary and write.operation.effect is not Effect.ADD
        for write in region.consequences
    )


def _guards_directly(region: Region) -> bool:
    return region.opening.is_direct or region.closing.is_direct


def _is_empty(value: Value, region: Region) -> bool:
    if value.sort is Sort.SCALAR:
        return not value.scalar and (value.scalar is None or not _compares_order(region))
    # A marker for "not yet", such as `object()`, is replaced by something of another sort.
    return value.is_missing or (value.sort is not Sort.UNSEEN and value.sort is not region.last.new.sort)


def _compares_order(region: Region) -> bool:
    ordering = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
    test = getattr(region.opening.top.statement, "test", region.closing.top.statement)
    return any(isinstance(node, ordering) for node in ast.walk(test))


def _filling(region: Region, remote: Access) -> Harm:
    """Both tasks find nothing and both store. That is harmless if either value would do."""
    last = region.last
    new, shadow = last.new, last.new.shadow
    is_flag = new.sort is Sort.SCALAR and (new.scalar is True or _is_set(last))
    is_item = last.variable.is_item
    if region.data is Level.COMPUTED and not is_flag and remote.operation.writes and new.sort is Sort.SCALAR:
        return "error", _BOTH_PASS
    if new.sort is Sort.SYNCHRONIZER:
        return "error", "two threads can each create their own {}, and then nothing keeps them apart"
    if shadow is not None and shadow.accumulated > last.sequence:
        return "error", "two threads can each create {}, and what is put into the first is then lost"
    if _is_claim(region) or (new.sort is Sort.SCALAR and not is_flag and _differ_by_task(region, remote)):
        return "error", "two threads can both find {} free and both take it"
    if (is_flag or _is_set(last) or not is_item) and any(map(_cannot_be_repeated, region.consequences)):
        return "error", "two threads can both pass this check of {} and both do what must be done once"
    if shadow is not None and shadow.changed > last.sequence and (not is_item or new.sort is Sort.CONTAINER):
        return "warning", "two threads can each create {}, and changes to the first are then lost"
    if (is_flag or _is_set(last)) and _guards_other_work(region):
        return "warning", "two threads can both pass this check of {} and both do what it guards"
    if not is_item and new.sort is Sort.OBJECT and _is_constructed(region):
        return "warning", "two threads can each create {}, and go on with different objects"
    return _HARMLESS


def _replacing(region: Region, remote: Access) -> Harm | None:
    last = region.last
    if last.new.sort is not Sort.SCALAR or not last.old.differs_from(last.new):
        return None
    if _compares_order(region) and _depends_on_arguments(region) and not last.new.is_time:
        return "error", "two threads can both pass this check of {}, and the wrong value can win"
    if any(map(_cannot_be_repeated, region.consequences)):
        return "error", "two threads can both pass this check of {} and both do what must be done once"
    if _guards_other_work(region):
        return "warning", "two threads can both pass this check of {} and both do what it guards"
    return _HARMLESS


def _is_set(access: Access) -> bool:
    kind = access.variable.shadow.kind
    return access.variable.is_item and kind is not None and kind.base is set


def _differ_by_task(region: Region, remote: Access) -> bool:
    new = region.last.new
    # Two clocks differ too, and either will do.
    return remote.operation.writes and type(new.scalar) is not float and new.differs_from(remote.new)


def _depends_on_arguments(region: Region) -> bool:
    top = region.closing.top
    value = getattr(top.statement, "value", None)
    return not isinstance(value, ast.Constant)


def _is_claim(region: Region) -> bool:
    """Whether the value stored is an argument that the check did not look at, as in `seats[seat] = guest`."""
    top, check = region.closing.top, region.opening.top
    if not region.closing.is_direct or _is_set(region.last) or not _guards_other_work(region, outcome=True):
        return False
    for name in parameters(top.body):
        flow = flow_from_parameters(top.body, name)
        looked_at = flow.keys.get(check.node) or flow.keys.get(top.node)
        if flow.values.get(top.node) is Level.COPIED and not looked_at:
            return True
    return False


def _cannot_be_repeated(write: Access) -> bool:
    if not is_shared(write):
        return False
    starts_something = write.new.sort is Sort.SYNCHRONIZER and write.operation.effect is Effect.STORE
    return write.site.intends_write or write.operation.effect is Effect.ADD or starts_something


def _guards_other_work(region: Region, outcome: bool = False) -> bool:
    """Whether the check also decides a call made for its effect, or tells the caller that it won."""
    act = region.closing.top
    flow = flow_from(region.opening.top)
    for node in flow.controlled:
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) and not outcome:
            callee = node.value.func
            is_act = node is act.statement and region.closing.is_direct
            if not is_act and (getattr(callee, "attr", None) or getattr(callee, "id", None)) not in _LOGGING:
                return True
        if isinstance(node, ast.Return) and isinstance(getattr(node.value, "value", None), bool):
            return True
        if outcome and isinstance(node, ast.Raise):
            return True
    return False


def _is_constructed(region: Region) -> bool:
    """Whether the stored object is made for the purpose, and is not one that a lookup would give again."""
    shadow = region.last.new.shadow
    if shadow is not None and shadow.creator is region.last.task:
        return shadow.publication is region.last
    value = getattr(region.closing.points[-1].statement, "value", None)
    name = ast.unparse(value.func).rpartition(".")[2] if isinstance(value, ast.Call) else ""
    return name in ("object", "cls", "__new__") or name.lstrip("_")[:1].isupper()
