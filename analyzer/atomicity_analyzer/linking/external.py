"""Names that lead out of the checked files. astroid reads their source, on demand, and runs none of it."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from atomicity_analyzer.linking.library import KINDS

# What astroid calls the primitives once it has followed the standard library's aliases.
_INFERRED = {
    **KINDS,
    "threading.lock": "lock",
    "_thread.allocate_lock": "lock",
    "asyncio.locks.Semaphore": "semaphore",
}


class Externals:
    def __init__(self, roots: Sequence[Path]) -> None:
        self._roots = roots
        self._answers: dict[tuple[str, str], str] = {}
        # The files that the answers came from, so that a cached result can tell when they change.
        self.consulted: set[str] = set()

    def kind(self, dotted: str, attribute: str = "") -> str:
        """The library kind of what calling `dotted` gives, or of that object's attribute; or ""."""
        if not attribute and dotted in KINDS:
            return KINDS[dotted]
        # The table has the standard library's primitives, so only its classes' attributes need reading.
        package = dotted.partition(".")[0]
        if package == "builtins" or (not attribute and package in sys.stdlib_module_names):
            return ""
        key = dotted, attribute
        if key not in self._answers:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    self._answers[key] = next(filter(None, self._kinds(dotted, attribute)), "")
            except Exception:
                # astroid fails in many ways on code that it cannot follow. The name stays unknown.
                self._answers[key] = ""
        return self._answers[key]

    def _kinds(self, dotted: str, attribute: str) -> Iterator[str]:
        for node in self._lookup(dotted):
            if not attribute:
                yield self._kind_of(node)
            elif hasattr(node, "instantiate_class"):
                for owner in (node, *node.ancestors()):
                    self._consult(owner)
                    for target in (
                        *owner.instance_attrs.get(attribute, ()),
                        *owner.locals.get(attribute, ()),
                    ):
                        factory = getattr(getattr(target.parent, "value", None), "func", None)
                        yield from map(self._kind_of, factory.infer() if factory else ())

    def _kind_of(self, node: Any) -> str:
        """Of a class, a factory function or an instance."""
        from astroid import nodes

        if isinstance(node, nodes.FunctionDef) and node.qname() not in _INFERRED:
            calls = (r.value for r in node.nodes_of_class(nodes.Return) if isinstance(r.value, nodes.Call))
            classes = [found for call in calls for found in call.func.infer() if found is not node]
        else:
            node = getattr(node, "_proxied", None) or node
            classes = [node, *node.ancestors()] if isinstance(node, nodes.ClassDef) else [node]
        for each in classes:
            if isinstance(each, nodes.ClassDef | nodes.FunctionDef):
                self._consult(each)
                if each.qname() in _INFERRED:
                    return _INFERRED[each.qname()]
        return ""

    def _lookup(self, dotted: str) -> list[Any]:
        parts = dotted.split(".")
        for split in range(len(parts) - 1, 0, -1):
            if (module := self._module(parts[:split])) is not None:
                self._consult(module)
                found = [module]
                for name in parts[split:]:
                    found = [value for node in found for value in node.igetattr(name)]
                return found
        return []

    def _module(self, parts: list[str]) -> Any:
        name = ".".join(parts)
        candidates = [root.joinpath(*parts) for root in self._roots]
        files = [file for base in candidates for file in (base / "__init__.py", base.with_suffix(".py"))]
        file = next((file for file in files if file.is_file()), None)
        if file is None and not _is_installed(parts[0]):
            return None
        import astroid

        try:
            if file is not None:
                return astroid.MANAGER.ast_from_file(str(file), name, source=True)
            return astroid.MANAGER.ast_from_module_name(name)
        except astroid.AstroidError:
            return None

    def _consult(self, node: Any) -> None:
        if file := node.root().file:
            self.consulted.add(file)


def _is_installed(package: str) -> bool:
    """Whether there is anything for astroid to read. Finding a top-level package does not import it."""
    import importlib.util

    return importlib.util.find_spec(package) is not None
