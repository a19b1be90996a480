"""The built-in containers' subscripts and methods, as operations on views."""

from __future__ import annotations

import operator
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

from atomicity.core.containers import type_name, viewed
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate
from atomicity.policies.janus.operations import ABSENT, WHOLE, is_number
from atomicity.policies.janus.speculation import locations
from atomicity.policies.janus.speculation.locations import Location
from atomicity.policies.janus.speculation.values import (
    CONTAINERS,
    MAPPINGS,
    SEQUENCES,
    VIEW_NAMES,
    addresses,
    are_keys,
    are_scalars,
    has_plain_items,
    is_comparable,
    is_key,
    is_plain,
)
from atomicity.policies.janus.views import DictView, SequenceView, SetView, View
from atomicity.probes.items import through_method
from atomicity_model.effects import BUILT_IN, Effect, Operation

_ZEROS = addresses(int, float)
_PLAIN_FACTORIES = addresses(int, float, str, bool, tuple, list, dict, set, deque, Counter)


def is_shared(attempt: Attempt, value: object) -> bool:
    return id(type(value)) in CONTAINERS and not attempt.owns(value)


def behind(value: Any) -> Any:
    """The dictionary of which `value` is a view, or else `value`."""
    return viewed(value) if id(type(value)) in VIEW_NAMES else value


def view_of(attempt: Attempt, container: Any, key: Any = WHOLE) -> View:
    attempt.engine.before_access(attempt, container, key)
    cls = type(container)
    return attempt.view(
        DictView if id(cls) in MAPPINGS else SetView if cls is set else SequenceView, container
    )


def scan(attempt: Attempt, container: Any) -> View:
    """Log a read of all of it. The view then holds all of it."""
    view = view_of(attempt, container)
    if view.model == "mapping" and not view.is_complete and not are_keys(list(container)):
        raise CannotSpeculate(f"a {type_name(type(container))} whose keys compare by the program's code")
    if type(container) is set and view.writes:
        raise CannotSpeculate("the order of a set that the task has changed")
    attempt.perform(view, "scan")
    return view


def private(attempt: Attempt, value: Any) -> Any:
    """A shared container, or a view of one, as the task sees it now. Anything else as it is."""
    container = behind(value)
    if not is_shared(attempt, container):
        return value
    view, cls = scan(attempt, container), type(container)
    contents = view.last[WHOLE].result
    copy: Any
    if cls is set:
        copy = container.copy()  # which has the order that a real copy would
        if copy != view.rows.keys():
            raise CannotSpeculate("a set that is being changed")
    elif cls is deque:
        copy = deque(contents, container.maxlen)
    elif cls is defaultdict:
        copy = defaultdict(container.default_factory, contents)
    else:
        copy = cls(dict(contents) if cls is Counter else contents)
    attempt.owned.add(copy)
    return copy if container is value else getattr(copy, VIEW_NAMES[id(type(value))])()


def size(attempt: Attempt, value: Any) -> int:
    container = behind(value)
    if attempt.owns(container):
        return len(value)
    return attempt.perform(view_of(attempt, container), "len").result  # type: ignore[no-any-return]


def _check_key(container: object, key: object) -> None:
    is_sequence = id(type(container)) in SEQUENCES
    if type(key) is not int if is_sequence else not is_key(key):
        raise CannotSpeculate(f"a {type_name(type(container))} indexed by a {type_name(type(key))}")


def _is_slice(attempt: Attempt, container: object, key: object) -> bool:
    return type(container) is list and type(key) is slice and is_plain(attempt, key)


def _default(attempt: Attempt, container: Any) -> Any:
    """What a missing key gives. ABSENT if it raises."""
    factory = container.default_factory
    if factory is not None and id(factory) not in _PLAIN_FACTORIES:
        raise CannotSpeculate("a defaultdict's factory")
    return ABSENT if factory is None else attempt.owned.adopt([factory()])


# Subscripts


def get(attempt: Attempt, location: Location) -> Any:
    container, key = location.owner, location.key
    if _is_slice(attempt, container, key):
        part = attempt.owned.add(private(attempt, container)[key])
        attempt.record_read(container, None, location.report_read)
        return part
    _check_key(container, key)
    if type(container) is set:
        raise CannotSpeculate("")
    if attempt.owns(container):
        if type(container) is defaultdict and key not in container:
            if (default := _default(attempt, container)) is not ABSENT:
                container[key] = default
        return container[key]
    view = view_of(attempt, container, key)
    # A key that is there is read plainly, so that a comparison may yet weaken the read.
    if type(container) is Counter and (location.updates or key not in container):
        return locations.read(attempt, view, key, location, default=0)
    if type(container) is defaultdict and location.updates and id(container.default_factory) in _ZEROS:
        return _peek_total(attempt, view, location)
    if type(container) is defaultdict and not attempt.perform(view, "has", key).result:
        if not attempt.engine.allows_removal():
            raise CannotSpeculate("a defaultdict's factory")
        if (default := _default(attempt, container)) is not ABSENT:
            locations.write(attempt, view, key, location, default)
    value = locations.read(attempt, view, key, location)
    if value is not ABSENT:
        return value
    if view.model == "sequence":
        raise IndexError(f"{type_name(type(container))} index out of range")
    if type(container) is Counter:
        return 0
    raise KeyError(key)


def _peek_total(attempt: Attempt, view: View, location: Location) -> Any:
    """`totals[key] += n` does not depend on whether the key was there."""
    zero = location.owner.default_factory()
    attempt.perform(view, "fill", location.key, zero)
    attempt.record(location.owner.setdefault, location.key, zero)
    return locations.read(attempt, view, location.key, location)


def put(attempt: Attempt, location: Location, value: Any) -> None:
    container, key = location.owner, location.key
    if _is_slice(attempt, container, key):
        items = _listed(attempt, value)
        _rearrange(attempt, container, lambda copy: operator.setitem(copy, key, items), location.set, items)
        return
    _check_key(container, key)
    if attempt.owns(container):
        container[key] = value
        return
    view = view_of(attempt, container, key)
    if type(container) is set or (view.model == "sequence" and not attempt.perform(view, "has", key).result):
        raise CannotSpeculate("")
    locations.write(attempt, view, key, location, value)


def delete(attempt: Attempt, location: Location) -> None:
    container, key = location.owner, location.key
    if not _is_slice(attempt, container, key):
        _check_key(container, key)
    if id(type(container)) not in MAPPINGS or attempt.owns(container):
        _rearrange(attempt, container, lambda copy: operator.delitem(copy, key), location.delete)
        return
    view = view_of(attempt, container, key)
    if not attempt.may_remove(view, key):
        raise CannotSpeculate(f"del on a shared {type_name(type(container))}")
    is_present = attempt.perform(view, "has", key).result
    attempt.perform(view, "del", key)
    attempt.record(location.delete)
    if not is_present and type(container) is not Counter:
        raise KeyError(key)


def contains(attempt: Attempt, location: Location) -> bool:
    value, key = location.owner, location.key
    container = behind(value)
    is_keyed = id(type(container)) not in SEQUENCES and VIEW_NAMES.get(id(type(value)), "keys") == "keys"
    if not is_keyed:
        copy = private(attempt, value)
        found = key in _comparable(attempt, copy, key)
    else:
        _check_key(container, key)
        if attempt.owns(container):
            return key in container
        found = attempt.perform(view_of(attempt, container, key), "has", key).result
    if not attempt.owns(container):
        attempt.record_read(container, key if is_keyed else None, location.contains)
    return found


def _comparable(attempt: Attempt, items: Any, *others: Any) -> Any:
    if not all(
        are_scalars(part) or all(is_comparable(attempt, item) for item in part) for part in (items, others)
    ):
        raise CannotSpeculate("a comparison by the program's code")
    return items


def _listed(attempt: Attempt, value: Any) -> tuple[Any, ...]:
    """The items of an argument that will be needed again at the commit, so no iterator will do."""
    if id(type(behind(value))) in CONTAINERS:
        if type(value) is set and not attempt.owns(value):
            return tuple(scan(attempt, value).rows)
        return tuple(private(attempt, value))
    if type(value) in (tuple, frozenset, range, str, bytes):
        return tuple(value)
    raise CannotSpeculate(f"a shared container filled from a {type_name(type(value))}")


def _rearrange(attempt: Attempt, container: Any, change: Callable[[Any], Any], *replay: Any) -> Any:
    """Any change to a sequence: a read of all of it, and a write of all of it."""
    if attempt.owns(container):
        return change(container)
    if not attempt.engine.allows_removal() or type(container) is set:
        raise CannotSpeculate(f"rearranging a shared {type_name(type(container))}")
    copy = private(attempt, container)
    try:
        result = change(copy)
    except Exception:
        raise CannotSpeculate("") from None  # a sort that fails leaves the list half done
    attempt.perform(view_of(attempt, container), "replace", WHOLE, tuple(copy))
    attempt.record(*replay)
    return result


# Methods


def operation_of(container: object, name: str) -> Operation | None:
    """What a method does. A special method that is called by name is not modelled."""
    return None if name.startswith("__") else BUILT_IN[type(container)].get(name)


def call(attempt: Attempt, method: Any, site: str, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """A method of a shared container."""
    container, name = method.__self__, method.__name__
    unsupported = CannotSpeculate(f"{type_name(type(container))}.{name}()")

    def replay(*given: Any) -> None:
        (through_method(method, container, name, site) if site else method)(*given, **keywords)

    operation = operation_of(container, name)
    if operation is None or name == "elements":  # which reads the counts later, as it is stepped through
        raise unsupported
    if name in VIEW_NAMES.values() and not arguments and not keywords:
        attempt.record_read(container, name, replay)
        return method()
    if operation.effect is Effect.SNAPSHOT:
        copy, others = private(attempt, container), [private(attempt, each) for each in arguments]
        if operation.searches:
            _comparable(attempt, copy, *others)
        elif name != "copy" and not (has_plain_items(attempt, copy) and has_plain_items(attempt, others)):
            raise unsupported
        if keywords:
            raise unsupported
        attempt.record_read(container, name, replay, *others)
        return attempt.owned.adopt([getattr(copy, name)(*others)])
    if name == "clear" and not arguments and not keywords:
        attempt.perform(view_of(attempt, container), "clear")
        attempt.record(replay)
        return None
    if id(type(container)) in SEQUENCES:
        result = _on_sequence(attempt, method, site, replay, arguments, keywords)
    elif keywords or not arguments:
        raise unsupported
    elif name == "update" and len(arguments) == 1:
        result = _merge(attempt, container, arguments[0], replay)
    elif operation.keyed and operation.effect is not Effect.REORDER:
        result = _on_key(attempt, container, name, replay, *arguments)
    else:
        raise unsupported
    if result is NotImplemented:
        raise unsupported
    return result[0]


def _on_key(attempt: Attempt, container: Any, name: str, replay: Any, key: Any, *rest: Any) -> Any:
    """The result in a tuple, or NotImplemented."""
    is_set = type(container) is set
    if len(rest) > (0 if is_set else 1) or not is_key(key):
        return NotImplemented
    view, default = view_of(attempt, container, key), rest[0] if rest else None
    if name == "add" or name == "discard":
        attempt.perform(view, "put" if name == "add" else "del", key, True)
        attempt.record(replay, key, stores=key)
        return (None,)
    may_remove = attempt.may_remove(view, key) if is_set else attempt.engine.allows_removal()
    if name != "get" and not may_remove:
        return NotImplemented
    if name == "setdefault":
        attempt.perform(view, "fill", key, default)
    if name == "get" and is_number(default):
        value = attempt.perform(view, "get-or", key, default).result
    else:
        value = attempt.perform(view, "get", key).result
    attempt.last_read = None
    attempt.labels.setdefault(id(value), f"{view.label}[...]")
    if name == "get":
        attempt.record_read(container, key, replay, key, *rest)
        return (default if value is ABSENT else value,)
    if name != "setdefault" and value is not ABSENT:
        attempt.perform(view, "del", key)
    attempt.record(replay, key, *rest, stores=default)
    if value is ABSENT and not rest:
        raise KeyError(key)
    return (None if is_set else default if value is ABSENT else value,)


def _merge(attempt: Attempt, container: Any, source: Any, replay: Any) -> Any:
    cls, is_mapping = type(container), id(type(source)) in MAPPINGS
    if cls is set and (is_mapping or type(source) in (set, frozenset)):
        source = private(attempt, source).copy()  # the order of a set depends on the type that fills it
    elif is_mapping:
        source = dict(private(attempt, source))
    elif cls is set or cls is Counter:
        source = _listed(attempt, source)
    else:
        return NotImplemented
    if not are_keys(source):
        return NotImplemented
    view = view_of(attempt, container)
    if cls is Counter:
        counts = source if is_mapping else Counter(source)
        if not all(type(count) is int for count in counts.values()):
            return NotImplemented
        if not all(type(attempt.perform(view, "peek", key, 0).result) is int for key in counts):
            return NotImplemented
        for key, count in counts.items():
            attempt.perform(view, "fill", key, 0)
            attempt.perform(view, "add", key, count)
    else:
        for key in source:
            attempt.perform(view, "put", key, True if cls is set else source[key])
    attempt.record(replay, source, stores=tuple(source.values()) if type(source) is dict else None)
    return (None,)


def _on_sequence(
    attempt: Attempt, method: Any, site: str, replay: Any, arguments: Sequence[Any], keywords: dict[str, Any]
) -> Any:
    container, name = method.__self__, method.__name__
    if (type(container) is deque and container.maxlen is not None) or (keywords and name != "sort"):
        return NotImplemented
    if name in ("append", "appendleft", "extend", "extendleft") and len(arguments) == 1:
        given = arguments[0] if name.startswith("append") else _listed(attempt, arguments[0])
        view = view_of(attempt, container)
        for item in (given,) if name.startswith("append") else given:
            attempt.perform(view, name.replace("extend", "append"), WHOLE, item)
        attempt.record(replay, given, stores=given)
        if name == "append":
            view.appends.append((len(attempt.journal) - 1, site))
        else:
            view.appends.clear()
        return (None,)
    index = arguments[0] if len(arguments) == 1 and type(container) is list else ABSENT
    if name in ("pop", "popleft") and (not arguments or (type(index) is int and index in (-1, 0))):
        return _take(attempt, container, "popleft" if index == 0 else name, site, replay, arguments)
    if not BUILT_IN[type(container)][name].writes or not attempt.engine.allows_removal():
        return NotImplemented
    copy = private(attempt, container)
    if name == "remove":
        _comparable(attempt, copy, *arguments)
    elif not are_scalars((*arguments[:1], *keywords.values())):
        return NotImplemented
    elif name == "sort" and not has_plain_items(attempt, copy):
        return NotImplemented
    change = operator.methodcaller(name, *arguments, **keywords)
    return (_rearrange(attempt, container, change, replay, *arguments),)


def _take(
    attempt: Attempt, container: Any, name: str, site: str, replay: Any, arguments: Sequence[Any]
) -> Any:
    view = view_of(attempt, container)
    if attempt.engine.allows_removal():
        item = attempt.perform(view, name).result
        attempt.record(replay, *arguments)
        return NotImplemented if item is ABSENT else (item,)
    if name != "pop" or not view.appends:
        return NotImplemented
    # It takes back its own item. Neither step is replayed, since a thread outside could come between them.
    index, pushed_at = view.appends.pop()
    item = attempt.perform(view, name).result
    attempt.rewrite(index, _report_change, container, pushed_at, "append", item)
    attempt.record(_report_change, container, site, "pop")
    return (item,)


def _report_change(container: object, site: str, name: str, *arguments: Any) -> None:
    if site:
        through_method(lambda *arguments: None, container, name, site)(*arguments)
