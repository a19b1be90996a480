"""Other tools' loaders, such as typeguard's: lets them rewrite a module first, and takes their result.

They all end by calling `compile` on a tree or a text. That call is recorded and not changed, so nothing of
ours reaches their caches, and what they compiled becomes the input of our own rewriting.
"""

import __future__

import ast
import builtins
import contextlib
import hashlib
import marshal
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any, NamedTuple

from atomicity.core import real
from atomicity.instrument.compiling import Preparation

_compile = builtins.compile
_DEEPEST_WRAPPING = 4
_ABSENT = object()

_mutex = real.allocate_lock()
_recorders: list["Recorder"] = []
_displaced: list[Any] = []


class Rewritten(NamedTuple):
    """A loader's code for a module, and how to get the tree behind it, unless that is the source's own."""

    code: CodeType
    preparation: Preparation | None


class Recorder:
    """As a context manager, notes the first compilation of `path` on this thread."""

    def __init__(self, path: str, source: bytes) -> None:
        self.path, self._source = path, source
        self.thread = real.get_ident()
        self.result: Rewritten | None = None

    def __enter__(self) -> "Recorder":
        with _mutex:
            if not _recorders:
                _displaced[:] = [builtins.compile]
                vars(builtins)["compile"] = _recording_compile
            _recorders.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        with _mutex:
            if self in _recorders:
                _recorders.remove(self)
                if not _recorders:
                    vars(builtins)["compile"] = _displaced[0]

    def note(self, compiled: Any, code: CodeType) -> None:
        self.__exit__()  # before the module's body runs
        if type(compiled) is bytes and compiled == self._source:
            self.result = Rewritten(code, None)
            return
        with contextlib.suppress(Exception):  # the module is then left out, and said to be
            tree = compiled if isinstance(compiled, ast.AST) else ast.parse(compiled, self.path)
            frozen = pickle.dumps(tree)
            # Version 2 has no back references, which vary with reference counts.
            tag = hashlib.sha256(marshal.dumps(code, 2)).hexdigest()
            self.result = Rewritten(code, Preparation(tag, parse=lambda source, path: pickle.loads(frozen)))


def _recording_compile(
    source: Any, filename: Any, mode: str, flags: int = 0, dont_inherit: bool = False, *rest: Any, **more: Any
) -> Any:
    if not dont_inherit:
        flags |= sys._getframe(1).f_code.co_flags & __future__.annotations.compiler_flag
    code = _displaced[0](source, filename, mode, flags, True, *rest, **more)
    if type(code) is CodeType and mode == "exec":
        for recorder in tuple(_recorders):
            if recorder.thread == real.get_ident() and recorder.path == os.fsdecode(filename):
                recorder.note(source, code)
    return code


def plain(source: bytes, path: str) -> Rewritten:
    return Rewritten(_compile(source, path, "exec", dont_inherit=True), None)


def rewritten_by(loader: Any, name: str, path: str, source: bytes) -> tuple[CodeType, Rewritten | None]:
    """The loader's code, and the same again with its tree, unless it does not come from one that we saw."""
    # A loader that cannot tell the file's age neither reads nor writes its bytecode cache.
    with Recorder(path, source) as recorder, overriding(loader, "path_stats", _unknown_age):
        code = loader.get_code(name)
    result = recorder.result or plain(source, path)
    return code, result if result.code == code else None


def _unknown_age(path: str) -> None:
    raise OSError


@contextlib.contextmanager
def overriding(loader: Any, name: str, method: Callable[..., Any]) -> Iterator[Callable[[], None]]:
    """Gives a function that ends the override early."""
    fields = getattr(loader, "__dict__", None)
    own = fields if type(fields) is dict else {}
    before = own.get(name, _ABSENT)

    def restore() -> None:
        if own.get(name) is method:
            own.pop(name) if before is _ABSENT else own.update({name: before})

    own[name] = method
    try:
        yield restore
    finally:
        restore()


def innermost(loader: Any) -> Any:
    """Tools that act around an import, as wrapt does, keep the real loader in an attribute of theirs."""
    for _ in range(_DEEPEST_WRAPPING):
        held = [value for value in _fields(loader) if hasattr(type(value), "exec_module")]
        if len(held) != 1 or held[0] is loader:
            break
        loader = held[0]
    return loader


def _fields(loader: Any) -> Iterator[Any]:
    if not isinstance(loader, type):
        yield from list(getattr(loader, "__dict__", {}).values())
        yield from (getattr(loader, name, None) for name in getattr(type(loader), "__slots__", ()))


def source_of(loader: Any, path: str) -> bytes:
    """Raises OSError. A module in an archive can be read only through its loader."""
    if hasattr(loader, "get_data"):
        return bytes(loader.get_data(path))
    with open(path, "rb") as file:
        return file.read()


def describe(loader: Any) -> str:
    cls = loader if isinstance(loader, type) else type(loader)
    return f"{cls.__module__}.{cls.__qualname__}"


class Interposed:
    """Takes a loader's place in a spec until the module is run, which `execute` does."""

    def __init__(self, loader: Any, execute: Callable[[Any], None]) -> None:
        self._loader, self._execute = loader, execute

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._loader)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: Any) -> None:
        for holder, name in ((getattr(module, "__spec__", None), "loader"), (module, "__loader__")):
            if getattr(holder, name, None) is self:
                setattr(holder, name, self._loader)
        self._execute(module)
