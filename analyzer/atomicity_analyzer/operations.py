"""The model's table of container effects as events, and which events read or write."""

from atomicity_analyzer.facts import Event, Op
from atomicity_model import effects
from atomicity_model.effects import Effect

_BY_EFFECT = {
    Effect.READ: Op.GET,
    Effect.SIZE: Op.SIZE,
    Effect.SNAPSHOT: Op.SNAPSHOT,
    Effect.ITERATE: Op.ITERATE,
    Effect.FILL: Op.SETDEFAULT,
    Effect.ADD: Op.ADD,
    Effect.MERGE: Op.ADD,
    Effect.REORDER: Op.REORDER,
}


def op_of(operation: effects.Operation) -> Op:
    """The event for an operation on a container."""
    if operation.name in effects.MEMBERSHIP_TESTS:
        return Op.CONTAINS
    if operation.strict and not operation.writes:
        return Op.ITEM
    if operation.effect is Effect.STORE:  # a set's element is its own key
        return Op.PUT if operation.value_at else Op.ADD
    if operation.effect in (Effect.REMOVE, Effect.CLEAR):
        return (
            Op.REMOVE
            if operation.strict
            else Op.CLEAR
            if operation.name in ("clear", "splice")
            else Op.DISCARD
        )
    return _BY_EFFECT[operation.effect]


_METHODS = {name: op_of(operation) for name, operation in effects.BY_NAME.items()}
# By dotted name, the functions that change their first argument.
FUNCTIONS = {name: op_of(operation) for name, operation in effects.FUNCTIONS.items()}

BINDINGS = frozenset({Op.LOAD, Op.BASE, Op.STORE, Op.UNBIND})
REMOVALS = frozenset({Op.REMOVE, Op.DISCARD, Op.CLEAR})
INSERTIONS = frozenset({Op.PUT, Op.ADD, Op.SETDEFAULT})
MUTATIONS = INSERTIONS | REMOVALS | {Op.REORDER}
WRITES = MUTATIONS | {Op.STORE, Op.UNBIND}
LOOKUPS = frozenset({Op.CONTAINS, Op.ITEM, Op.GET, Op.SIZE, Op.ITERATE, Op.SNAPSHOT, Op.PICK})
READS = LOOKUPS | {Op.LOAD, Op.BASE}
ACCESSES = READS | WRITES
EXITS = frozenset({Op.RETURN, Op.END, Op.RAISE, Op.YIELD, Op.AWAIT})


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
