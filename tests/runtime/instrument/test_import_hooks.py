"""However a selected module is loaded, it gets probes and keeps the other tool's changes, or is named."""

import ast
import builtins
import importlib
import importlib.abc
import importlib.util
import sys
import zipfile
from importlib.machinery import SourceFileLoader

import pytest

from atomicity.core.stacks import PROBES
from atomicity.instrument.loader import finder
from programs import write

SOURCE = "def total(box):\n    return box.first + 1000\n"


class Box:
    first = 1


def doubled(source, path):
    """Another tool's rewriting."""
    tree = ast.parse(source)
    tree.body[0].body[0].value.right.value = 2000
    return compile(tree, path, "exec")


class RewritesTheTree(SourceFileLoader):
    def source_to_code(self, data, path, *rest):
        return doubled(data, path)


class RewritesTheText(SourceFileLoader):
    def get_data(self, path):
        return super().get_data(path).replace(b"1000", b"2000")


class RewritesTheBytecode(SourceFileLoader):
    def get_code(self, name):
        code = super().get_code(name)
        total = code.co_consts[0]
        changed = total.replace(
            co_consts=tuple(2000 if value == 1000 else value for value in total.co_consts)
        )
        return code.replace(co_consts=(changed, *code.co_consts[1:]))


class OnlyExecutes(importlib.abc.Loader):
    def __init__(self, name, path):
        self.path = path

    def exec_module(self, module):
        with open(self.path) as file:
            exec(doubled(file.read(), self.path), vars(module))


class Wraps(importlib.abc.Loader):
    def __init__(self, name, path):
        self.inner = RewritesTheTree(name, path)

    def exec_module(self, module):
        self.inner.exec_module(module)


@pytest.fixture
def sample(runtime, tmp_path, monkeypatch):
    """The path of a selected module."""
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    finder.selectors.append(lambda name, path: name == "sample")
    finder.install()
    yield str(write(tmp_path, {"sample.py": SOURCE}) / "sample.py")
    sys.modules.pop("sample", None)


def import_through(loader, path):
    class Hook:
        def find_spec(self, name, *rest):
            if name == "sample":
                return importlib.util.spec_from_file_location(name, path, loader=loader(name, path))

    sys.modules.pop("sample", None)
    sys.meta_path.insert(0, Hook())
    return importlib.import_module("sample")


def has_probes(module):
    return PROBES in module.total.__code__.co_names


@pytest.mark.parametrize("loader", [RewritesTheTree, RewritesTheText, OnlyExecutes, Wraps])
def test_both_rewritings_hold(sample, loader):
    original = builtins.compile
    module = import_through(loader, sample)
    assert (module.total(Box), has_probes(module), finder.left_out) == (2001, True, {})
    assert type(module.__loader__) is type(module.__spec__.loader) is loader
    assert builtins.compile is original


def test_the_other_tools_bytecode_cache_is_neither_read_nor_written(sample):
    assert has_probes(import_through(RewritesTheTree, sample))
    finder.uninstall()
    assert not has_probes(import_through(RewritesTheTree, sample))
    finder.install()
    assert has_probes(import_through(RewritesTheTree, sample))


def test_a_change_that_we_cannot_repeat_stays_and_is_named(sample):
    module = import_through(RewritesTheBytecode, sample)
    assert (module.total(Box), has_probes(module), sample in finder.loaded) == (2001, False, False)
    assert "RewritesTheBytecode rewrites its bytecode" in finder.left_out[sample]


def test_a_module_that_came_before_us_keeps_the_other_tools_changes(sample):
    finder.uninstall()
    module = import_through(RewritesTheTree, sample)
    finder.catch_up(finder.selectors[0])
    assert (module.total(Box), has_probes(module)) == (2001, True)


def test_one_whose_changes_went_unseen_is_left_as_it_is(sample):
    finder.uninstall()
    module = import_through(OnlyExecutes, sample)
    finder.catch_up(finder.selectors[0])
    assert (module.total(Box), has_probes(module), list(finder.left_out)) == (2001, False, [sample])


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_module_that_no_finder_was_asked_for(sample, is_lazy):
    spec = importlib.util.spec_from_file_location("sample", sample)
    spec.loader = importlib.util.LazyLoader(spec.loader) if is_lazy else spec.loader
    module = sys.modules["sample"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert (sample in finder.loaded) != is_lazy
    assert has_probes(module)


def test_a_module_in_an_archive(sample, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("sample.py", SOURCE)
    monkeypatch.syspath_prepend(tmp_path / "all.zip")
    assert has_probes(importlib.import_module("sample"))


def test_a_module_that_was_made_by_hand_is_named(sample):
    module = sys.modules["sample"] = type(sys)("sample")
    module.__file__ = sample
    exec(SOURCE, vars(module))
    finder.note_the_missed("the reason")
    assert finder.left_out == {sample: "the reason"}
