"""One summary a function: what it does itself, and what its callees do, in its own terms."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from atomicity_analyzer.facts import CONSTRUCTORS, NO_DEPS, Deps, Function, Op
from atomicity_analyzer.linking.arguments import translate
from atomicity_analyzer.linking.hierarchy import Hierarchy
from atomicity_analyzer.linking.objects import Access, Body, CallChain, Hold, Invocation, Site, Sync
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.refs import is_stable

# An access is seen through this many calls, and a lock operation through this many.
MAX_ACCESS_DEPTH = 3
MAX_SYNC_DEPTH = 7
_MAX_EXPORTED = 32
_MAX_PATH = 7


@dataclass(slots=True)
class Summary:
    accesses: list[Access] = field(default_factory=list)
    syncs: list[Sync] = field(default_factory=list)
    # What a caller sees: one of each kind, and nothing about objects that it cannot reach.
    exported_accesses: list[Access] = field(default_factory=list)
    exported_syncs: list[Sync] = field(default_factory=list)

    def looks_like(self, other: "Summary") -> bool:
        return (self.exported_accesses, self.exported_syncs) == (
            other.exported_accesses,
            other.exported_syncs,
        )


def summarize(
    function: Function, body: Body, summaries: Mapping[Function, Summary], classes: Hierarchy
) -> Summary:
    accesses, syncs = list(body.accesses), list(body.syncs)
    direct = {(sync.event, sync.lock) for sync in syncs}
    for call in body.calls:
        callee = summaries.get(call.callee)
        if callee is None or call.callee is function:
            continue
        holds = body.holds.get(call.event.index, ())
        theirs, their_syncs = callee.exported_accesses, callee.exported_syncs
        if call.through is not None:
            theirs = [access for access in theirs if _applies(classes, call, access.chain)]
            their_syncs = [sync for sync in their_syncs if _applies(classes, call, sync.chain)]
        accesses += _lift_accesses(function, call, holds, theirs)
        lifted = _lift_syncs(function, call, holds, their_syncs)
        syncs += [sync for sync in lifted if (sync.event, sync.lock) not in direct]
    accesses.sort(key=lambda access: access.event.index)
    syncs.sort(key=lambda sync: sync.event.index)
    return Summary(accesses, syncs, _export_accesses(function, accesses), _export_syncs(body, syncs))


def _applies(classes: Hierarchy, call: Invocation, chain: CallChain) -> bool:
    """False for what an inherited method does only through the override of some other subclass."""
    assert call.through is not None
    if len(chain) < 2 or chain[0].event.ref[:-1] != (call.callee.receiver,):
        return True
    override = chain[1].function.owner
    return override is None or classes.can_have(call.through, override)


def _lift_holds(function: Function, call: Invocation, holds: Iterable[Hold]) -> tuple[Hold, ...]:
    """Each call is a new tenure of the locks that the callee takes, so they are placed at the call."""
    site = Site(function, call.event)
    return tuple(Hold(h.lock, translate(h.ref, call.callee, call.arguments, function), site) for h in holds)


def _lift_accesses(
    function: Function, call: Invocation, holds: tuple[Hold, ...], accesses: list[Access]
) -> Iterator[Access]:
    callee, arguments, site = call.callee, call.arguments, Site(function, call.event)
    for access in accesses:
        place = translate(access.place, callee, arguments, function)
        if len(place) > _MAX_PATH or (
            place[0][0] in "?t=" and access.variable.scope not in ("module", "class")
        ):
            continue
        key = arguments["p:" + access.key].text if "p:" + access.key in arguments else access.key
        deps: Deps = NO_DEPS
        for index in access.deps:
            if argument := arguments.get("p:" + callee.parameters[~index].name):
                deps |= argument.deps
        inside = holds + _lift_holds(function, call, access.holds) if access.holds else holds
        chain = (site, *access.chain)
        yield Access(
            access.variable,
            access.op,
            place,
            access.inner,
            key,
            access.kind,
            inside,
            chain,
            deps,
            access.flow,
        )


def _lift_syncs(
    function: Function, call: Invocation, holds: tuple[Hold, ...], syncs: list[Sync]
) -> Iterator[Sync]:
    site = Site(function, call.event)
    for sync in syncs:
        ref = translate(sync.ref, call.callee, call.arguments, function)
        yield sync._replace(
            ref=ref if len(ref) <= _MAX_PATH else ("?", ref[-1]),
            holds=holds + _lift_holds(function, call, sync.holds),
            chain=(site, *sync.chain),
        )


def _export_accesses(function: Function, accesses: list[Access]) -> list[Access]:
    if not accesses:
        return []
    results = [event for event in function.events if event.op is Op.RETURN or event.op is Op.YIELD]
    returned = NO_DEPS.union(*(event.deps for event in results))
    decisive = NO_DEPS.union(
        *(control_deps(function, event) for event in results if event.value != ("=None",))
    )
    building = function.receiver if function.name in CONSTRUCTORS else ""
    exported: dict[object, Access] = {}
    for access in sorted(accesses, key=lambda access: len(access.chain)):
        if len(access.chain) > MAX_ACCESS_DEPTH or len(exported) == _MAX_EXPORTED:
            break
        if access.holder and (access.place[0] == building or not is_stable(access.place)):
            continue
        if access.variable.scope == "cell" and access.variable.owner is function:
            # Each call has cells of its own.
            continue
        index = access.event.index
        flow = access.flow if index in returned else "control" if index in decisive and access.flow else ""
        identity = (
            access.variable,
            access.op,
            access.place,
            access.inner,
            access.key,
            flow,
            bool(access.holds),
        )
        if identity not in exported:
            parameters = frozenset(index for index in access.deps if index < 0) if access.writes else NO_DEPS
            exported[identity] = access._replace(deps=parameters, flow=flow)
    return list(exported.values())


def _export_syncs(body: Body, syncs: list[Sync]) -> list[Sync]:
    # After it gives up a lock of its caller's, what the function does is not under that lock.
    lent_from = min((release.event.index for release in body.drops), default=None)
    exported: dict[object, Sync] = {}
    for sync in sorted(syncs, key=lambda sync: len(sync.chain)):
        if len(sync.chain) > MAX_SYNC_DEPTH or len(exported) == _MAX_EXPORTED:
            break
        if sync.action != "release" and (lent_from is None or sync.event.index < lent_from):
            guarded = bool(sync.event.context.guards)
            exported.setdefault(
                (sync.action, sync.variable, sync.ref, sync.bounded, sync.runs, guarded), sync
            )
    return list(exported.values())
