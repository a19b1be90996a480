"""What the methods of the built-in containers do, and which operations read or write."""

from atomicity_analyzer.facts import Event, Op

_METHODS = {
    name: op
    for op, names in {
        Op.GET: "get",
        Op.CONTAINS: "count __contains__ issuperset isdisjoint",
        Op.ITEM: "index __getitem__",
        Op.SNAPSHOT: "copy most_common",
        Op.PUT: "__setitem__",
        Op.ADD: "append appendleft add extend extendleft insert update subtract",
        Op.SETDEFAULT: "setdefault",
        Op.REMOVE: "pop popleft popitem remove __delitem__",
        Op.DISCARD: "discard difference_update intersection_update",
        Op.CLEAR: "clear",
        Op.REORDER: "move_to_end sort reverse rotate",
    }.items()
    for name in names.split()
}

BINDINGS = frozenset({Op.LOAD, Op.BASE, Op.STORE, Op.UNBIND})
REMOVALS = frozenset({Op.REMOVE, Op.DISCARD, Op.CLEAR})
INSERTIONS = frozenset({Op.PUT, Op.ADD, Op.SETDEFAULT})
MUTATIONS = INSERTIONS | REMOVALS | {Op.REORDER}
WRITES = MUTATIONS | {Op.STORE, Op.UNBIND}
LOOKUPS = frozenset({Op.CONTAINS, Op.ITEM, Op.GET, Op.SIZE, Op.ITERATE, Op.SNAPSHOT, Op.PICK})
READS = LOOKUPS | {Op.LOAD, Op.BASE}
ACCESSES = READS | WRITES
EXITS = frozenset({Op.RETURN, Op.END, Op.RAISE, Op.YIELD, Op.AWAIT})
ANNOTATIONS = frozenset({Op.RELEASE, Op.DOWNGRADE, Op.ACQUIRE})


def container_call(call: Event) -> Op | None:
    """What the call does if its receiver is a built-in container."""
    op = _METHODS.get(call.ref[-1]) if len(call.ref) > 1 else None
    if op is Op.REMOVE and call.ref[-1] == "pop" and len(call.arguments) > 1:
        return Op.DISCARD
    return op


def key_of(event: Event) -> str:
    """The key or element that an operation is about, as written."""
    if event.op is Op.CALL:
        return event.arguments[0].text if event.arguments else ""
    return event.key
