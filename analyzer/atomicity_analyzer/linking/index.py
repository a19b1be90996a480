"""Where to look: modules by import name, and events by the name that they store to or call."""

import sys
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, Event, Function, Module, Op
from atomicity_analyzer.linking.library import SUBMITTERS
from atomicity_analyzer.linking.memo import Memo
from atomicity_analyzer.linking.objects import Site
from atomicity_analyzer.operations import INSERTIONS, WRITES, container_call
from atomicity_analyzer.refs import Ref, is_attribute, last_name, shape, split_elements

_STORES = (Op.STORE, Op.DECLARE)


class Modules:
    def __init__(self, modules: Iterable[Module]) -> None:
        self._by_location: dict[Path, Module] = {}
        self._by_name: dict[str, list[Module]] = defaultdict(list)
        self._is_package: dict[Path, bool] = {}
        self._found: dict[tuple[str, str], Module | None] = {}
        roots: dict[Path, None] = {}
        for module in modules:
            location = _location(module)
            self._by_location[location] = module
            root = location.parent
            while self._has_init(root) and root != root.parent:
                root = root.parent
            roots[root] = None
            module.name = ".".join(location.relative_to(root).parts)
            self._by_name[module.name].append(module)
            # The folders above may be namespace packages.
            for above in (root, *root.parents)[:3]:
                self._by_name[".".join(location.relative_to(above.parent).parts)].append(module)
        self.roots = list(roots)
        self._prefixes = {name.rpartition(".")[0] for name in self._by_name}
        self._prefixes |= {name.rpartition(".")[0] for name in self._prefixes}

    def _has_init(self, folder: Path) -> bool:
        if folder not in self._is_package:
            self._is_package[folder] = (folder / "__init__.py").exists()
        return self._is_package[folder]

    def find(self, name: str, importer: Module) -> Module | None:
        """The checked module that an absolute or relative name means to `importer`."""
        key = name, importer.path
        if key not in self._found:
            self._found[key] = self._find(name, importer)
        return self._found[key]

    def _find(self, name: str, importer: Module) -> Module | None:
        if name.startswith("."):
            bare = name.lstrip(".")
            parents = Path(importer.path).parents
            base = parents[min(len(name) - len(bare), len(parents)) - 1]
            return self._by_location.get(base.joinpath(*filter(None, bare.split("."))))
        candidates = self._by_name.get(name, [])
        if name.partition(".")[0] in sys.stdlib_module_names:
            # A file that merely has the name of a standard module is not that module.
            candidates = [module for module in candidates if _root(module) == _root(importer)]
        here = Path(importer.path).parts

        def closeness(module: Module) -> int:
            there = Path(module.path).parts
            return next((n for n, (a, b) in enumerate(zip(here, there, strict=False)) if a != b), len(here))

        return max(candidates, key=closeness, default=None)

    def child(self, package: Module, name: str) -> Module | None:
        return self._by_location.get(_location(package) / name)

    def children(self, package: Module) -> list[Module]:
        location = _location(package)
        return [module for place, module in self._by_location.items() if place.parent == location]

    def is_namespace(self, name: str) -> bool:
        return name in self._prefixes and name not in sys.stdlib_module_names


def _location(module: Module) -> Path:
    path = Path(module.path)
    return path.parent if path.stem == "__init__" else path.with_suffix("")


def _root(module: Module) -> Path:
    return _location(module).parents[module.name.count(".")]


class Index:
    """Buckets of events. Reading one is noted in the memo, and `entries` says which a function fills."""

    def __init__(self, memo: Memo) -> None:
        self._memo = memo
        self._buckets: dict[Hashable, list[Site]] = defaultdict(list)

    def add(self, function: Function) -> None:
        for key, event in entries(function):
            self._buckets[key].append(Site(function, event))

    def remove(self, function: Function) -> None:
        for key in {key for key, _ in entries(function)}:
            self._buckets[key] = [site for site in self._buckets[key] if site.function is not function]

    def sort(self, keys: Iterable[Hashable]) -> None:
        """Restore the order of a fresh index, on which the choice among many candidates depends."""
        for key in keys:
            self._buckets[key].sort(key=lambda site: (site.function.module.path, site.function.line))

    def get(self, *key: object) -> list[Site]:
        self._memo.note(key)
        return self._buckets.get(key, [])

    def is_filled(self, key: Hashable) -> bool:
        return bool(self._buckets.get(key))

    def is_changed(self, name: str) -> bool:
        """Whether anything of this name is written once construction and import are over."""
        return bool(self.get("changes", name))


def entries(function: Function) -> Iterator[tuple[tuple[object, ...], Event]]:
    settled = function.key == MODULE_BODY
    constructs = function.receiver if function.name in CONSTRUCTORS else ""
    for event in function.events:
        op, ref = event.op, event.ref
        if op is Op.CALL:
            yield from ((key, event) for key in _call_keys(function, event))
            op, ref = container_call(event) or op, ref[:-1]
        if op in _STORES:
            yield ("stores", _scope(function, ref), last_name(ref)), event
        elif op in INSERTIONS or (
            op is Op.CALL and ref and event.ref[-1] in ("put", "put_nowait") and len(event.arguments) == 1
        ):
            container = split_elements(ref)[0]
            if container[0][0] != "t" and (len(container) == 1 or is_attribute(container[-1])):
                yield ("elements", _scope(function, container), last_name(container)), event
        elif op is Op.RETURN or op is Op.YIELD:
            yield ("results", function), event
        if op in WRITES and not settled:
            container = split_elements(ref)[0]
            if container[0] != constructs or (len(container) == 2 and op not in _STORES):
                yield ("changes", last_name(container)), event


def _call_keys(function: Function, call: Event) -> Iterator[tuple[object, ...]]:
    name = last_name(call.ref)
    if not call.arguments:
        return
    if name in ("__init__", "__class__") or (
        function.binding == "class" and call.ref == (function.receiver,)
    ):
        yield "calls", function.owner, "__init__"
    else:
        yield "calls", None, name
    hands_over = name in SUBMITTERS or name in ("Timer", "to_thread", "run_in_executor", "start_new_thread")
    for position, argument in enumerate(call.arguments):
        # A helper may hand over a function that comes before its arguments.
        is_first = (
            position == 0 and len(call.arguments) > 1 and argument.ref[0][0] in "gd" and not argument.ref[1:]
        )
        if argument.keyword in ("target", "function") or (hands_over and position < 2) or is_first:
            yield "spawns", last_name(argument.ref)


def _scope(function: Function, ref: Ref) -> object:
    """The class, module or function under which a store to `ref` is filed."""
    root = ref[0]
    if len(ref) == 1:
        return function.binder(root) if root[0] in "cp" else function.module
    if root[0] == "p" and (len(ref) == 2 or ref[1:-1] == ("__class__",)):
        method = function.binder(root)
        if method is not None and method.receiver == root:
            return method.owner
    return "others", function.module


def meaning(event: Event) -> tuple[object, ...]:
    """All that a reader of a bucket takes from an event, free of positions and numbering."""
    arguments = tuple((argument.keyword, shape(argument.ref), argument.text) for argument in event.arguments)
    return event.op, shape(event.ref), shape(event.value), arguments
