import subprocess
import sys


def test_the_builder_of_repairs_loads_no_third_party_library():
    script = (
        "import importlib, pkgutil, sys, atomicity_rules.repairs as package\n"
        "for module in pkgutil.iter_modules(package.__path__, package.__name__ + '.'):\n"
        "    importlib.import_module(module.name)\n"
        "print({'libcst', 'astroid', 'networkx', 'z3', 'rich'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)

    assert (done.stdout, done.stderr) == ("set()\n", "")
