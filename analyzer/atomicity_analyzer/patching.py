"""Bringing a module's facts up to date in place, so that what was linked to them stays valid."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from atomicity_analyzer.facts import MODULE_BODY, Class, Event, Function, Module
from atomicity_analyzer.linking.index import entries, meaning
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.refs import Ref, shape

# The answers in the resolver's memo that are read straight from one function's events.
_OWN_ANSWERS = ("body", "moves-locks", "spawner")


class Change(NamedTuple):
    # Functions to link again, and functions that are gone.
    stale: list[Function]
    removed: set[Function]


def patch(old: Module, new: Module, resolver: Resolver) -> Change | None:
    """Make `old` say what `new` says. None, with nothing touched, if more than function bodies changed."""
    if _skeleton(old) != _skeleton(new):
        return None
    edited = {
        _outermost(key, old, new) for key in {*old.functions, *new.functions} if not _same(key, old, new)
    }
    before = [f for key, f in old.functions.items() if _outermost(key, old, new) in edited]
    filled = _contributions(before)
    for function in before:
        resolver.index.remove(function)
    after = _adopt(old, new, edited)
    for function in after:
        resolver.index.add(function)
    refilled = _contributions(after)
    resolver.index.sort(refilled)
    dirty: list[Hashable] = [key for key in {*filled, *refilled} if filled.get(key) != refilled.get(key)]
    dirty += [(answer, function) for function in before for answer in _OWN_ANSWERS]
    removed = set(before) - set(after)
    dirty += [("root", f, "d:" + gone.key) for gone in removed for f in after]
    dirty += [("root", f, "d:" + made.key) for made in set(after) - set(before) for f in after]
    if removed or [f.cells for f in before] != [f.cells for f in after] or len(after) > len(edited):
        dirty += [("root", f, event.ref[0]) for f in after for event in f.events if event.ref]
    forgotten = resolver.memo.forget(dirty)
    stale = {key[1] for key in forgotten if isinstance(key, tuple) and key[0] == "body"} | set(after)
    return Change(sorted(stale, key=lambda f: (f.module.path, f.line, f.key)), removed)


def _adopt(old: Module, new: Module, edited: set[str]) -> list[Function]:
    """Move the new facts into the old records, and give the functions whose events were replaced."""
    replaced, functions = [], {}
    for key, fresh in new.functions.items():
        kept = functions[key] = old.functions.get(key, fresh)
        is_edited, events = _outermost(key, old, new) in edited, kept.events
        for field in dataclasses.fields(Function):
            setattr(kept, field.name, getattr(fresh, field.name))
        kept.module, kept.parent = old, fresh.parent and functions[fresh.parent.key]
        kept.owner = fresh.owner and old.classes[fresh.owner.key]
        if is_edited:
            replaced.append(kept)
            continue
        for event, moved in zip(events, fresh.events, strict=True):
            event.line, event.column, event.arguments = moved.line, moved.column, moved.arguments
            event.end_line, event.end_column = moved.end_line, moved.end_column
        kept.events = events
    for key, cls in old.classes.items():
        cls.line, cls.end_line, cls.lines = (
            new.classes[key].line,
            new.classes[key].end_line,
            new.classes[key].lines,
        )
        cls.attributes = new.classes[key].attributes
    old.functions, old.declarations, old.line_count = functions, new.declarations, new.line_count
    return replaced


def _outermost(key: str, old: Module, new: Module) -> str:
    function = new.functions.get(key) or old.functions[key]
    while function.parent is not None:
        function = function.parent
    return function.key


def _same(key: str, old: Module, new: Module) -> bool:
    one, other = old.functions.get(key), new.functions.get(key)
    if one is None or other is None or len(one.events) != len(other.events):
        return False
    if (_signature(one), one.cells, one.expects_lock) != (_signature(other), other.cells, other.expects_lock):
        return False
    if one.typed != other.typed:
        return False
    return all(_content(a) == _content(b) for a, b in zip(one.events, other.events, strict=True))


def _content(event: Event) -> tuple[object, ...]:
    arguments = [argument[:4] for argument in event.arguments]
    kept = shape(event.value) if event.value and event.value[-1][0] == "(" else ()
    return (
        event.op,
        event.ref,
        event.context,
        event.deps,
        event.copies,
        event.base,
        event.keyed,
        event.value,
        kept,
        event.key,
        event.test,
        arguments,
    )


def _shapes(refs: tuple[Ref, ...] | list[Ref]) -> list[object]:
    return [shape(ref) for ref in refs]


def _signature(function: Function) -> tuple[object, ...]:
    parameters = [(p.name, _shapes(p.hints), shape(p.default), p.kind) for p in function.parameters]
    traits = function.is_async, function.promises_safety, function.is_deprecated
    return parameters, _shapes(function.decorators), _shapes(function.returns), traits


def _outline(cls: Class) -> tuple[object, ...]:
    attributes = [(name, _shapes(refs)) for name, refs in cls.attributes.items()]
    return _shapes(cls.bases), attributes, cls.annotated, cls.promises_safety, cls.denies_safety


def _skeleton(module: Module) -> tuple[object, ...]:
    """All that other code can depend on without the memo knowing."""
    return (
        {
            key: _signature(f)
            for key, f in module.functions.items()
            if f.parent is None or f.owner or f.decorators
        },
        {key: _outline(cls) for key, cls in module.classes.items()},
        module.names,
        module.star_imports,
        bool(module.declarations),
        [meaning(event) for event in module.functions[MODULE_BODY].events],
    )


def _contributions(functions: list[Function]) -> dict[Hashable, object]:
    found: dict[Hashable, list[object]] = defaultdict(list)
    for function in functions:
        for key, event in entries(function):
            # Readers of this kind of bucket only ask whether it is empty.
            if key[0] != "changes":
                found[key].append((function.key, meaning(event)))
            elif key not in found:
                found[key].append(True)
    return dict(found)
