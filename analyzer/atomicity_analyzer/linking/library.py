"""What the standard library's objects are, by their dotted names."""

import re

_KINDS = {
    "lock": "threading.Lock _thread.allocate_lock _thread.allocate _thread.LockType _thread.lock"
    " thread.allocate_lock multiprocessing.Lock",
    "rlock": "threading.RLock threading._RLock threading._PyRLock _thread.RLock multiprocessing.RLock",
    "condition": "threading.Condition multiprocessing.Condition",
    "semaphore": "threading.Semaphore threading.BoundedSemaphore multiprocessing.Semaphore"
    " multiprocessing.BoundedSemaphore asyncio.Semaphore asyncio.BoundedSemaphore",
    "async-lock": "asyncio.Lock asyncio.Condition asyncio.locks.Lock asyncio.locks.Condition"
    " anyio.Lock trio.Lock",
    "event": "threading.Event multiprocessing.Event",
    "barrier": "threading.Barrier",
    "queue": "queue.Queue queue.LifoQueue queue.PriorityQueue queue.SimpleQueue Queue.Queue",
    "thread": "threading.Thread threading.Timer",
    "executor": "concurrent.futures.ThreadPoolExecutor concurrent.futures.thread.ThreadPoolExecutor"
    " concurrent.futures.Executor concurrent.futures._base.Executor multiprocessing.pool.ThreadPool"
    " multiprocessing.dummy.Pool",
    "future": "concurrent.futures.Future concurrent.futures._base.Future",
    "local": "threading.local _thread._local _threading_local.local contextvars.ContextVar"
    " asgiref.local.Local werkzeug.local.Local gevent.local.local",
    "safe": "itertools.count asyncio.Queue asyncio.Event multiprocessing.Queue multiprocessing.Process"
    " concurrent.futures.ProcessPoolExecutor multiprocessing.Pool",
    "dict": "builtins.dict collections.OrderedDict collections.defaultdict collections.Counter typing.Dict"
    " weakref.WeakKeyDictionary weakref.WeakValueDictionary typing.DefaultDict typing.OrderedDict",
    "list": "builtins.list builtins.bytearray typing.List",
    "set": "builtins.set weakref.WeakSet typing.Set",
    "deque": "collections.deque typing.Deque",
}
KINDS = {name: kind for kind, names in _KINDS.items() for name in names.split()}

CONTAINERS = frozenset({"dict", "list", "set", "deque"})
MUTEXES = frozenset({"lock", "rlock", "condition"})
LOCKS = MUTEXES | {"semaphore", "async-lock"}
SYNCHRONIZERS = LOCKS | {"event", "barrier", "queue", "thread", "executor", "future"}
THREAD_SAFE = SYNCHRONIZERS | {"local", "safe"}

# Calls that give back their principal argument, or something that acts for it.
TRANSPARENT = frozenset(
    {
        "functools.partial",
        "weakref.proxy",
        "builtins.staticmethod",
        "builtins.classmethod",
        "types.MethodType",
        "atomicity.colorama.color",
        "atomicity.colorama.colorprop",
    }
)
FACTORIES = frozenset({"dataclasses.field", "attrs.field", "attr.ib", "attr.Factory", "pydantic.PrivateAttr"})
# Calls that run a function on another thread, with the position of that function among the arguments.
SPAWNERS = {"_thread.start_new_thread": 0, "_thread.start_new": 0, "asyncio.to_thread": 0}
SUBMITTERS = frozenset({"submit", "map", "apply_async", "map_async", "imap", "imap_unordered", "starmap"})
# Methods that a base class calls holding a lock of its own.
CALLED_UNDER_LOCK = {
    "emit": ("logging.",),
    **dict.fromkeys(("_put", "_get", "_qsize"), ("queue.",)),
}
IMPORTERS = frozenset({"importlib.import_module", "builtins.__import__"})
PROPERTIES = frozenset(
    "property cached_property abstractproperty classproperty memoized_property lazy_property"
    " reify getter".split()
)

_LOCK_LIKE = re.compile(
    r"(?<![bc])(?<!dead)lock|mutex|(?:^|_)(?:cond|condition|cv|mu|guard)$|synchroni[sz]ed", re.I
)


def sounds_like_a_lock(name: str) -> bool:
    """A last resort for what cannot be resolved. It can only silence a finding, never cause one."""
    return bool(_LOCK_LIKE.search(name))
