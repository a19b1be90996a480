"""Puts together a module from one test and whatever it needs of the modules that it came from."""

from __future__ import annotations

import ast
import copy
import sys
from collections.abc import Sequence

from atomicity_harness.audit.sites import Function

_IMPLICIT = frozenset(
    "pytestmark setup_module teardown_module setup_function teardown_function "
    "setUpModule tearDownModule".split()
)


def names_in(node: ast.AST) -> set[str]:
    """Parameters count, since they name fixtures."""
    names = set()
    for part in ast.walk(node):
        if isinstance(part, ast.Name | ast.arg):
            names.add(part.id if isinstance(part, ast.Name) else part.arg)
        elif isinstance(part, ast.Call) and getattr(part.func, "attr", "") in (
            "usefixtures",
            "getfixturevalue",
        ):
            names.update(str(each.value) for each in part.args if isinstance(each, ast.Constant))
    return names


def module_for(
    modules: Sequence[tuple[str, str, ast.Module]], test: str, owner: str, helpers: list[ast.stmt]
) -> str:
    """`modules` are names, paths and trees. The first holds the test, and the earlier one's names win."""
    trees = [[_portable(node, name, path) for node in tree.body] for name, path, tree in modules]
    own = [_only(node, test.split(".")) for node in trees[0]]
    trees[0] = [part for node in own for part in _split(node)]
    trees[1:] = [[part for node in tree for part in _split(_only(node, []))] for tree in trees[1:]]
    needed = {test.partition(".")[0], owner.partition(".")[0]} | _IMPLICIT
    chosen = {id(node): node for tree in trees for node in tree if _is_autouse(node)}
    chosen.update((id(node), node) for node in trees[0] if _is_preparation(node))
    done: set[str] = set()
    while pending := (needed.union(*map(names_in, chosen.values())) - done):
        done |= pending
        for name in pending:
            found = next(
                filter(None, ([node for node in tree if name in _defines(node)] for tree in trees)), []
            )
            chosen.update((id(node), node) for node in found)
    ordered = [node for tree in trees[::-1] for node in tree if id(node) in chosen]
    if owner and not test.startswith(f"{owner}."):  # the test is inherited, so its own file comes first
        ordered = [node for tree in trees for node in tree if id(node) in chosen]
    position = next(
        (i for i, node in enumerate(ordered) if test.partition(".")[0] in _defines(node)), len(ordered)
    )
    ordered[position:position] = helpers
    imports = [node for node in ordered if isinstance(node, ast.Import | ast.ImportFrom)]
    # Imports move to the top unless something, such as a change of `sys.path`, must come before them.
    if any(_is_preparation(node) and not isinstance(node, ast.ImportFrom) for node in ordered):
        imports = [node for node in imports if _module_of(node) == "__future__"]
    groups = [_import_block([node for node in imports if _group(node) == group]) for group in range(3)]
    rest = dict.fromkeys(
        ast.unparse(ast.fix_missing_locations(node)) for node in ordered if node not in imports
    )
    return "\n\n\n".join(filter(None, ["\n\n".join(filter(None, groups)), *rest])) + "\n"


def _import_block(imports: Sequence[ast.Import | ast.ImportFrom]) -> str:
    names: dict[str, dict[str, None]] = {}
    for node in sorted(imports, key=_import_order):
        alias = ast.unparse(node.names[0])
        is_joined = isinstance(node, ast.ImportFrom) and alias != "*"
        start = f"from {_module_of(node)} import " if is_joined else ast.unparse(node)
        names.setdefault(start, {})[alias * is_joined] = None
    return "\n".join(start + ", ".join(aliases) for start, aliases in names.items())


def _module_of(node: ast.Import | ast.ImportFrom) -> str:
    return (node.module or "") if isinstance(node, ast.ImportFrom) else node.names[0].name


def _group(node: ast.Import | ast.ImportFrom) -> int:
    top = _module_of(node).partition(".")[0]
    return 0 if top == "__future__" else 1 if top in sys.stdlib_module_names else 2


def _import_order(node: ast.Import | ast.ImportFrom) -> tuple[bool, str]:
    return isinstance(node, ast.ImportFrom), _module_of(node)


def _split(node: ast.stmt) -> list[ast.stmt]:
    if isinstance(node, ast.Import):
        return [ast.Import([alias]) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [ast.ImportFrom(node.module, [alias], 0) for alias in node.names]
    return [node]


def _portable(node: ast.stmt, module: str, path: str) -> ast.stmt:
    """The new file lies elsewhere."""
    if not any(getattr(part, "level", 0) or getattr(part, "id", "") == "__file__" for part in ast.walk(node)):
        return node
    node = copy.deepcopy(node)
    for part in ast.walk(node):
        if isinstance(part, ast.ImportFrom) and part.level:
            package = module.split(".")[: -part.level]
            part.module, part.level = ".".join([*package, *filter(None, [part.module])]), 0
        elif isinstance(part, ast.Name) and part.id == "__file__":
            part.id = f"__import__('importlib').import_module({module!r}).__file__"
    return node


def _only(node: ast.stmt, test: list[str]) -> ast.stmt:
    """A class without its other tests."""
    if not isinstance(node, ast.ClassDef):
        return node
    node, inner = copy.copy(node), test[1:] if test[:1] == [node.name] else []
    node.body = [
        _only(part, inner)
        for part in node.body
        if not (isinstance(part, Function) and part.name.startswith("test") and [part.name] != inner)
    ] or [ast.Pass()]
    return node


def _defines(node: ast.stmt) -> set[str]:
    if isinstance(node, Function | ast.ClassDef):
        keywords = (keyword for each in node.decorator_list for keyword in getattr(each, "keywords", ()))
        return {
            node.name,
            *(str(getattr(each.value, "value", "")) for each in keywords if each.arg == "name"),
        }
    if isinstance(node, ast.Import | ast.ImportFrom):
        return {(alias.asname or alias.name).partition(".")[0] for alias in node.names}
    if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return {name for target in targets for name in names_in(target)}
    inner = (part for part in ast.walk(node) if isinstance(part, ast.stmt) and part is not node)
    return set() if isinstance(node, ast.Expr) else {name for part in inner for name in _defines(part)}


def _is_autouse(node: ast.stmt) -> bool:
    return any("autouse=True" in ast.unparse(each) for each in getattr(node, "decorator_list", ()))


def _is_preparation(node: ast.stmt) -> bool:
    """It defines nothing by name, and yet the test may depend on it."""
    if isinstance(node, ast.ImportFrom):
        return node.module == "__future__" or node.names[0].name == "*"
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Call)
