"""Which variable a path names."""

from atomicity_analyzer.facts import MODULE_BODY, Function, Module
from atomicity_analyzer.linking.objects import Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.refs import Ref, is_attribute

# A class with both of these keeps its attributes somewhere else, often in a thread's own storage.
_HOOKS = ("__getattr__", "__setattr__")


def variable_at(resolver: Resolver, function: Function, place: Ref) -> Variable | None:
    """None if the path is no variable, belongs to something unknown, or is local to each thread."""
    root, name = place[0], place[-1]
    if len(place) == 1:
        if root[0] == "c":
            binder = function.binder(root)
            return Variable(binder, root[2:], "cell") if binder else None
        if root[0] == "i":
            return _imported(resolver, function.module, root[2:])
        return _global(resolver, function.module, root[2:]) if root[0] == "g" else None
    if not is_attribute(name) or name == "__class__":
        return None
    for end in range(1, len(place)):
        if any(resolver.kind(each) == "local" for each in resolver.objects(function, place[:end])):
            return None
    for holder in resolver.objects(function, place[:-1]):
        if holder.kind == "module":
            return _global(resolver, holder.of, name)
        if holder.kind == "function" and len(place) == 2 and root[0] in "gc" and function.key != MODULE_BODY:
            return Variable(holder.of, name, "cell" if holder.of.parent else "module")
        if holder.kind == "instance" and all(resolver.classes.method(holder.of, hook) for hook in _HOOKS):
            return None
        if holder.kind in ("instance", "class"):
            return resolver.classes.variable(holder.of, name, holder.kind == "class")
    return None


def _global(resolver: Resolver, module: Module, name: str, hops: int = 0) -> Variable | None:
    if resolver.index.get("stores", module, name):
        return Variable(module, name, "module")
    for ref in module.names.get(name, ()):
        if ref[0][0] == "i" and hops < 5:
            return _imported(resolver, module, ref[0][2:], hops + 1)
    return None


def _imported(resolver: Resolver, importer: Module, dotted: str, hops: int = 0) -> Variable | None:
    package, _, name = dotted.rpartition(".")
    if dotted.startswith(".") and not package.strip("."):
        package += "."
    module = resolver.modules.find(package, importer) if package else None
    return _global(resolver, module, name, hops) if module else None
