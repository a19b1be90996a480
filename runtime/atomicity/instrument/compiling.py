"""Source to instrumented code, through a cache of our own that plain runs never read."""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import importlib.util
import marshal
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from atomicity.core import stacks
from atomicity.instrument.comments import insert_annotations
from atomicity.instrument.rewriter import Module, Rewriter
from atomicity_model import disk
from atomicity_model.directives import find_directives

_OWN_FOLDERS = Path(__file__).parents[1], Path(disk.__file__).parent


def _parse(source: bytes, path: str) -> ast.Module:
    # The parser of 3.11 and 3.12 fails if a finalizer lets another thread into it, as two imports may.
    for _ in range(8):
        with contextlib.suppress(SystemError):
            return ast.parse(source, path)
    return ast.parse(source, path)


class Preparation(NamedTuple):
    """Another tool's rewriting, which comes before ours. `tag` changes whenever its result may."""

    tag: str
    apply: Callable[[ast.Module, bytes, str], None] = lambda tree, source, path: None
    parse: Callable[[bytes, str], ast.Module] = _parse


class Compiled(NamedTuple):
    code: CodeType
    complaints: tuple[str, ...]
    rebound: tuple[str, ...] = ()  # the attributes that it assigns outside initializers
    failure: str = ""  # why the code has no probes


def compile_module(
    source: bytes,
    path: str,
    rewriter: type[Rewriter] = Rewriter,
    *,
    preparation: Preparation | None = None,
    cache_folder: Path | None = None,
    is_script: bool = False,
) -> Compiled:
    """Raises what `compile` would for bad source. Code that we fail on is left as it is, with a complaint."""
    number = zlib.crc32(os.fsencode(path) + source)
    stacks.module_paths[number] = path
    variant = f"{path}|{rewriter.__module__}.{rewriter.__name__}|{sys.implementation.cache_tag}|{is_script}"
    recipe = (
        f"{variant}|{_own_version()}|{sys.version}|{sys.flags.optimize}|{preparation and preparation.tag}"
    )
    digest = hashlib.sha256(os.fsencode(recipe) + source).digest()
    entry = f"{cache_folder}/{hashlib.sha256(os.fsencode(variant)).hexdigest()[:32]}" if cache_folder else ""
    cached = entry and _read(entry, digest)
    if cached:
        return cached

    steps = preparation or Preparation("")
    tree = steps.parse(source, path)
    try:
        text = importlib.util.decode_source(source)
        directives = find_directives(text)
        complaints = tuple(f"{path}:{complaint}" for complaint in insert_annotations(tree, directives))
        steps.apply(tree, source, path)
        rewriting = rewriter(tree, Module(path, number, text.split("\n"), directives, is_script))
        code = compile(rewriting.rewrite(), path, "exec", dont_inherit=True)
        compiled = Compiled(code, complaints, tuple(rewriting.scopes.rebound))
    except Exception as error:
        cause = (
            "it is nested too deeply" if isinstance(error, RecursionError) else f"we failed with {error!r}"
        )
    else:
        if entry:
            _write(entry, digest, compiled)
        return compiled
    plain = steps.parse(source, path) if preparation else source
    if isinstance(plain, ast.Module):
        steps.apply(plain, source, path)
    code = compile(plain, path, "exec", dont_inherit=True)
    return Compiled(code, (f"{path} was not instrumented: {cause}",), failure=cause)


@functools.cache
def _own_version() -> str:
    """Changes with any file of the runtime, so that code never meets probes that it was not made for."""
    stats = (file.stat() for folder in _OWN_FOLDERS for file in disk.python_files(folder))
    return f"{zlib.crc32(repr([(stat.st_size, stat.st_mtime_ns) for stat in stats]).encode()):x}"


def _read(entry: str, digest: bytes) -> Compiled | None:
    try:
        data = disk.read(entry)
    except OSError:
        return None
    header, body = data[: len(digest) + 4], data[len(digest) + 4 :]
    if header != digest + zlib.crc32(body).to_bytes(4):
        return None
    return Compiled(*marshal.loads(body))


def _write(entry: str, digest: bytes, compiled: Compiled) -> None:
    body = marshal.dumps(tuple(compiled))
    disk.store(entry, digest + zlib.crc32(body).to_bytes(4) + body)
