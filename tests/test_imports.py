"""What import-linter's contracts cannot say: no circle between modules, and no use of another's privates."""

import ast
import sys

import networkx

from programs import ROOT

FOLDERS = ("model", "runtime", "analyzer", "report", "rules", "harness", "pytest_plugin", "cli")
MODULES = {
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*.py")
}
PACKAGES = {name.partition(".")[0] for name in MODULES}


def imported_by(path):
    """The dotted names, wherever the import stands: in a function or under `TYPE_CHECKING` too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = [(module, name) for module, path in MODULES.items() for name in imported_by(path)]


def test_there_is_no_import_circle():
    edges = [(module, name if name in MODULES else name.rpartition(".")[0]) for module, name in IMPORTS]
    graph = networkx.DiGraph([(one, other) for one, other in edges if other in MODULES and other != one])
    assert graph.number_of_edges() > len(MODULES)
    assert [circle for circle in networkx.strongly_connected_components(graph) if len(circle) > 1] == []


def test_no_package_imports_anothers_private_module_or_name():
    crossing = [
        (module, name) for module, name in IMPORTS if name.split(".")[0] in PACKAGES - {module.split(".")[0]}
    ]
    assert crossing and [(module, name) for module, name in crossing if "._" in name] == []


def test_the_model_needs_only_the_standard_library():
    needed = {name.partition(".")[0] for module, name in IMPORTS if module.startswith("atomicity_model")}
    assert needed - sys.stdlib_module_names == {"atomicity_model"}
