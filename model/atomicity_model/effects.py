"""What each method, operator and builtin does to the built-in containers."""

from __future__ import annotations

import enum
from collections import Counter, OrderedDict, defaultdict, deque
from typing import Any


class Effect(enum.Enum):
    READ = "read"  # of an attribute, a name or one item
    SIZE = "size"
    SNAPSHOT = "snapshot"  # reads everything in one atomic step
    ITERATE = "iterate"  # reads everything, step by step
    STORE = "store"
    FILL = "fill"  # stores unless there is a value, in one atomic step
    ADD = "add"  # repeating it adds again
    MERGE = "merge"
    REMOVE = "remove"
    CLEAR = "clear"
    REORDER = "reorder"


_READS = (Effect.READ, Effect.SIZE, Effect.SNAPSHOT, Effect.ITERATE)


class Operation:
    __slots__ = ("effect", "keyed", "name", "observes", "searches", "strict", "value_at", "writes")

    def __init__(
        self, name: str, effect: Effect, *, keyed: bool = False, strict: bool = False, value_at: int = -1
    ) -> None:
        self.name = name
        self.effect = effect
        self.keyed = keyed  # it touches only the item that its first argument names
        self.strict = strict  # it raises if that item, or any item, is missing
        self.value_at = value_at  # which argument ends up in the container
        self.searches = not keyed and name in ("__contains__", "remove", "index", "count")
        self.writes = effect not in _READS
        self.observes = not self.writes or effect in (Effect.REMOVE, Effect.FILL)

    def __repr__(self) -> str:
        return f"<operation {self.name}>"


READ = Operation("read", Effect.READ)
WRITE = Operation("write", Effect.STORE)
DELETE = Operation("del", Effect.REMOVE, strict=True)
SIZE = Operation("len", Effect.SIZE)
SNAPSHOT = Operation("copy", Effect.SNAPSHOT)
ITERATE = Operation("iterate", Effect.ITERATE)
REORDER = Operation("reorder", Effect.REORDER)
SPLICE = Operation("splice", Effect.CLEAR)
EXTEND = Operation("extend", Effect.ADD, value_at=0)
MERGE = Operation("update", Effect.MERGE, value_at=0)
# A negative index depends on the length, so it names no one item.
READ_FROM_END = Operation("__getitem__", Effect.READ, strict=True)
WRITE_FROM_END = Operation("__setitem__", Effect.STORE, value_at=1)
POP_OR_DEFAULT = Operation("pop", Effect.REMOVE, keyed=True)
LOOK_UP = Operation("__getitem__", Effect.READ, keyed=True)
GET_OR_CREATE = Operation("__getitem__", Effect.FILL, keyed=True)

Table = dict[str, Operation]


def _table(*rows: tuple[str, Effect, dict[str, Any]]) -> Table:
    return {name: Operation(name, effect, **more) for names, effect, more in rows for name in names.split()}


_KEYED = {"keyed": True}
_STRICT_KEYED = {"keyed": True, "strict": True}
_COMMON = (("__len__", Effect.SIZE, {}), ("copy", Effect.SNAPSHOT, {}), ("clear", Effect.CLEAR, {}))  # type: ignore[var-annotated]

MAPPING = _table(
    *_COMMON,
    ("get __contains__", Effect.READ, _KEYED),
    ("__getitem__", Effect.READ, _STRICT_KEYED),
    ("__setitem__", Effect.STORE, {**_KEYED, "value_at": 1}),
    ("setdefault", Effect.FILL, {**_KEYED, "value_at": 1}),
    ("pop __delitem__", Effect.REMOVE, _STRICT_KEYED),
    ("popitem", Effect.REMOVE, {"strict": True}),
    ("update", Effect.MERGE, {"value_at": 0}),
    ("keys values items most_common elements total", Effect.SNAPSHOT, {}),
    ("move_to_end", Effect.REORDER, _STRICT_KEYED),
)
# A missing key counts as zero, and `update` adds to the counts.
COUNTER = MAPPING | _table(
    ("__getitem__", Effect.READ, _KEYED),
    ("__delitem__", Effect.REMOVE, _KEYED),
    ("update subtract", Effect.ADD, {"value_at": 0}),
)
DEFAULTING = MAPPING | {"__getitem__": GET_OR_CREATE}
SEQUENCE = _table(
    *_COMMON,
    ("__getitem__", Effect.READ, _STRICT_KEYED),
    ("__setitem__", Effect.STORE, {**_KEYED, "value_at": 1}),
    ("__contains__ count find decode hex startswith endswith", Effect.SNAPSHOT, {}),
    ("index", Effect.SNAPSHOT, {"strict": True}),
    ("append appendleft extend extendleft", Effect.ADD, {"value_at": 0}),
    ("insert", Effect.ADD, {"value_at": 1}),
    ("pop popleft remove __delitem__", Effect.REMOVE, {"strict": True}),
    ("sort reverse rotate", Effect.REORDER, {}),
)
SET = _table(
    *_COMMON,
    ("__contains__", Effect.READ, _KEYED),
    ("add", Effect.STORE, {**_KEYED, "value_at": 0}),
    ("remove", Effect.REMOVE, _STRICT_KEYED),
    ("discard", Effect.REMOVE, _KEYED),
    ("pop", Effect.REMOVE, {"strict": True}),
    ("update symmetric_difference_update", Effect.MERGE, {"value_at": 0}),
    ("difference_update intersection_update", Effect.CLEAR, {}),
    ("union intersection difference symmetric_difference", Effect.SNAPSHOT, {}),
    ("issubset issuperset isdisjoint", Effect.SNAPSHOT, {}),
)

BUILT_IN: dict[type, Table] = {
    Counter: COUNTER,
    defaultdict: DEFAULTING,
    OrderedDict: MAPPING,
    dict: MAPPING,
    list: SEQUENCE,
    deque: SEQUENCE,
    bytearray: SEQUENCE,
    set: SET,
}
# Types written in C whose subscripts name elements, by module and name.
ARRAYS = frozenset({("array", "array"), ("numpy", "ndarray")})
METHOD_NAMES = frozenset(name for table in BUILT_IN.values() for name in table)
# Functions written in C or in the standard library that change their first argument.
FUNCTIONS = _table(
    (
        "heapq.heappush heapq.heappush_max bisect.insort bisect.insort_left bisect.insort_right",
        Effect.ADD,
        {},
    ),
    (
        "heapq.heappop heapq.heappop_max heapq.heapreplace heapq.heapreplace_max",
        Effect.REMOVE,
        {"strict": True},
    ),
    (
        "heapq.heapify heapq.heapify_max heapq.heappushpop heapq.heappushpop_max random.shuffle",
        Effect.REORDER,
        {},
    ),
)

# Methods that give a live view, which reads nothing until it is iterated.
VIEWS = frozenset({"keys", "values", "items"})
# Methods whose result says whether something is in the container.
MEMBERSHIP_TESTS = frozenset({"__contains__", "count", "issuperset", "isdisjoint"})
# What a method does when only its name is known, as in source. A name that is more often a string's says
# nothing of its receiver, and is left out.
BY_NAME: Table = {
    name: operation
    for name, operation in (COUNTER | SET | SEQUENCE | MAPPING).items()
    if name not in (*VIEWS, "find", "decode", "hex", "startswith", "endswith")
}

# What a lookup raises when it finds nothing.
LOOKUP_ERRORS = ("KeyError", "IndexError", "LookupError", "ValueError", "StopIteration")


class Call(enum.Enum):
    """What a call into the standard library means for a race."""

    REPEATABLE = "repeatable"  # made twice, it leaves things as it does when made once
    LOGGING = "logging"
    CLOCK = "clock"  # its result differs from call to call, and a later one will do as well
    UNIQUE = "unique"  # its result is meant to differ from call to call
    THREAD = "thread"  # it names the thread that calls it
    EXCLUDES = "excludes"  # it can keep other tasks waiting, in a way that a run does not show
    SENDS = "sends"  # made twice, it hands over or starts two things


def _calls(kind: Call, **names_by_module: str) -> dict[tuple[str, str], Call]:
    return {(module, name): kind for module, names in names_by_module.items() for name in names.split()}


# By top-level module and name. Methods that any object may have are under `object`.
CALLS = {
    **_calls(
        Call.REPEATABLE,
        builtins="abs all any bool bytes callable dict enumerate filter float format frozenset getattr "
        "hasattr hash id int isinstance issubclass iter list map object range repr reversed round set "
        "setattr str super tuple type vars zip max min",
        object="close shutdown cancel join flush wait set is_set notify notify_all acquire release locked "
        "terminate kill is_alive done format lower upper strip split startswith endswith encode decode "
        "replace keys values items",
        time="sleep",
        os="makedirs getenv getpid",
        re="compile",
        importlib="import_module",
    ),
    **_calls(
        Call.LOGGING,
        builtins="print",
        warnings="warn",
        object="debug info warn warning error exception critical log",
    ),
    **_calls(
        Call.CLOCK,
        time="time time_ns monotonic monotonic_ns perf_counter",
        timeit="default_timer",
        datetime="now utcnow today",
    ),
    **_calls(
        Call.UNIQUE,
        uuid="uuid1 uuid4",
        secrets="token_bytes token_hex token_urlsafe",
        os="urandom",
        random="random randint randrange getrandbits",
        tempfile="mkdtemp mkstemp",
    ),
    **_calls(
        Call.THREAD,
        threading="get_ident get_native_id current_thread currentThread",
        _thread="get_ident",
        greenlet="getcurrent",
    ),
    **_calls(
        Call.EXCLUDES,
        fcntl="flock lockf fcntl",
        msvcrt="locking",
        os="open mkdir link read",
        select="select poll",
        selectors="select",
        socket="recv recv_into recvfrom accept bind",
        sqlite3="execute executemany executescript",
        multiprocessing="recv recv_bytes",
    ),
    **_calls(Call.SENDS, object="start put put_nowait submit send sendall"),
}
